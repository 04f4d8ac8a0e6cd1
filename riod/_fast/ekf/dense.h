// The loops in which a filter update spends its time.
//
// They alone fuse multiply and add, which aarch64 and every x86-64 since 2013 round alike. Rows are
// padded with zeros to a multiple of TILE numbers. T is the type of the pending rows.
#pragma once
#include "../core/vectors.h"

#pragma GCC push_options
#pragma GCC optimize("fp-contract=fast")
#define INLINED template <typename T> static inline __attribute__((always_inline)) void

enum { TILE = 16, MOST_PENDING = 63, PIVOTS = 4, DOUBLES = VECTOR_BYTES / 8 };
typedef Lanes<double, DOUBLES>::type Doubles;

// For r < 3, sum[r] = the sum over k of weights[k][r] times a tile of the row that `row(k)` gives.
template <typename T, typename Row>
static inline __attribute__((always_inline)) void
combine(double *out, int stride, bool add, const T (*weights)[4], int count, Row row) {
    enum { N = VECTOR_BYTES / sizeof(T) };
    typedef typename Lanes<T, N>::type V;
    V sum[3][TILE / N] = {};
    for (int k = 0; k < count; k++) {
        const V *values = (const V *)row(k);
        for (int c = 0; c < TILE / N; c++)
            for (int r = 0; r < 3; r++) sum[r][c] += values[c] * weights[k][r];
    }
    for (int r = 0; r < 3; r++)
        for (int c = 0; c < TILE; c++)
            out[r * stride + c] = (add ? out[r * stride + c] : 0) + sum[r][c / N][c % N];
}

INLINED gather_as(double *out, const double *p, int stride, int width, const int *columns,
                  const double (*values)[4], int count, const T *w, int pending) {
    T weights[MOST_PENDING][4], rounded[4];
    for (int k = 0; k < pending; k++)
        for (int r = 0; r < 4; r++) weights[k][r] = 0;
    for (int i = 0; i < (pending ? count : 0); i++) {
        for (int r = 0; r < 4; r++) rounded[r] = values[i][r];
        typedef typename Lanes<T, 4>::type Four;
        for (int k = 0; k < pending; k++)
            *(Four *)weights[k] -= *(Four *)rounded * w[k * stride + columns[i]];
    }
    for (int j = 0; j < width; j += TILE) {
        combine(out + j, stride, false, values, count, [&](int k) { return p + columns[k] * stride + j; });
        if (pending)
            combine(out + j, stride, true, weights, pending, [&](int k) { return w + k * stride + j; });
    }
}

// Three rows of H (P - W'W). H has these values in these columns.
WIDEST_VECTORS static void gather(double *out, const double *p, int stride, int width,
                                  const int *columns, const double (*values)[4], int count,
                                  const void *w, int pending, bool single) {
    if (single)
        gather_as(out, p, stride, width, columns, values, count, (const float *)w, pending);
    else
        gather_as(out, p, stride, width, columns, values, count, (const double *)w, pending);
}

// Three rows become `mix` times themselves, and are added to `correction` with these weights.
WIDEST_VECTORS static void whiten(double *rows, int stride, int width, const double *mix,
                                  const double *weights, double *correction) {
    for (int j = 0; j < width; j += DOUBLES) {
        Doubles *row[3], mixed[3] = {}, sum = *(Doubles *)(correction + j);
        for (int r = 0; r < 3; r++) row[r] = (Doubles *)(rows + r * stride + j);
        for (int r = 0; r < 3; r++) {
            for (int k = 0; k <= r; k++) mixed[r] += *row[k] * mix[3 * r + k];
            sum += mixed[r] * weights[r];
        }
        for (int r = 0; r < 3; r++) *row[r] = mixed[r];
        *(Doubles *)(correction + j) = sum;
    }
}

// Row `index` of W becomes this.
WIDEST_VECTORS static void keep(void *w, int index, int stride, int width, const double *row, bool single) {
    if (single)
        for (int j = 0; j < width; j++) ((float *)w)[index * stride + j] = row[j];
    else
        for (int j = 0; j < width; j++) ((double *)w)[index * stride + j] = row[j];
}

INLINED downdate_as(double *p, int stride, int width, const T *w, int count, bool shears) {
    enum { N = VECTOR_BYTES / sizeof(T), WIDE = sizeof(T) == 4 ? TILE : TILE / 2 };
    typedef typename Lanes<T, N>::type V;
    typedef Lanes<double, 2>::type Two;
    const T *pairs = w + count * stride;
    for (int j = 0; j < width; j += WIDE) {
        for (int i = j; i < width; i += 4) {
            V sum[4][WIDE / N] = {};
            for (const T *row = w; row < pairs; row += stride)
                for (int r = 0; r < 4; r++)
                    for (int c = 0; c < WIDE / N; c++) sum[r][c] -= ((const V *)(row + j))[c] * row[i + r];
            for (int k = 0; k < 2 * PIVOTS * shears; k++) {
                const T *left = pairs + k * stride + i, *right = pairs + (k ^ PIVOTS) * stride + j;
                for (int r = 0; r < 4; r++)
                    for (int c = 0; c < WIDE / N; c++) sum[r][c] += ((const V *)right)[c] * left[r];
            }
            for (int r = 0; r < 4; r++)
                for (int c = 0; c < WIDE; c++) p[(i + r) * stride + j + c] += sum[r][c / N][c % N];
            if (i < j + WIDE) continue;
            for (int c = 0; c < WIDE; c += 2)
                for (int r = 0; r < 4; r += 2) {
                    const double *from = p + (i + r) * stride + j + c;
                    double *to = p + (j + c) * stride + i + r;
                    Two a = *(const Two *)from, b = *(const Two *)(from + stride);
                    *(Two *)to = Two{a[0], b[0]}, *(Two *)(to + stride) = Two{a[1], b[1]};
                }
        }
        for (int i = j + 1; i < j + WIDE; i++)
            for (int k = j; k < i; k++) p[k * stride + i] = p[i * stride + k];
    }
}

// The symmetric P -= W'W. With `shears`, PIVOTS rows of A and then of B follow W: P += A'B + B'A.
WIDEST_VECTORS static void downdate(double *p, int stride, int width, const void *w, int count,
                                    bool shears, bool single) {
    if (single)
        downdate_as(p, stride, width, (const float *)w, count, shears);
    else
        downdate_as(p, stride, width, (const double *)w, count, shears);
}

#pragma GCC pop_options
