// The loops in which a filter update spends its time.
//
// They alone fuse multiply and add, which aarch64 and every x86-64 since 2013 round alike. Rows are
// padded with zeros to a multiple of TILE numbers, and `width` to a quarter of that.
// T is the type of the pending rows.
#pragma once
#include "../core/vectors.h"

#pragma GCC push_options
#pragma GCC optimize("fp-contract=fast")
#define INLINED template <typename T> static inline __attribute__((always_inline)) void
#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)

enum { TILE = 16, MOST_PENDING = 63, PIVOTS = 4, DOUBLES = VECTOR_BYTES / 8 };
typedef Lanes<double, DOUBLES>::type Doubles;
template <typename T> using Vector = typename Lanes<T, VECTOR_BYTES / sizeof(T)>::type;
// The numbers that one pass keeps in registers, for each row: as many as leave none to spill.
template <typename T> constexpr int WIDE = 64 / sizeof(T);
constexpr int VECTORS = 64 / VECTOR_BYTES;

INLINED add_widened(double *out, const Vector<T> (&sums)[VECTORS]) {
    constexpr int LANES = VECTOR_BYTES / sizeof(T);
    EACH(c, VECTORS) {
        auto wide = __builtin_convertvector(sums[c], typename Lanes<double, LANES>::type);
        EACH(k, LANES / DOUBLES) ((Doubles *)(out + c * LANES))[k] += ((const Doubles *)&wide)[k];
    }
}

// For r < 3, row r of `out` += the sum over k of weights[k][r] times the row at `offsets[k]`.
INLINED combine(double *out, int stride, int width, const T *matrix, const long *offsets,
                const T (*weights)[4], int count) {
    for (int j = 0; j < width; j += WIDE<T>) {
        Vector<T> sums[3][VECTORS];
        EACH(r, 3) EACH(c, VECTORS) sums[r][c] = Vector<T>{};
        for (int k = 0; k < count; k++) {
            const Vector<T> *values = (const Vector<T> *)(matrix + j + offsets[k]);
            EACH(r, 3) EACH(c, VECTORS) sums[r][c] += values[c] * weights[k][r];
        }
        EACH(r, 3) add_widened<T>(out + r * stride + j, sums[r]);
    }
}

INLINED subtract_pending(double *out, int stride, int width, const int *columns,
                         const double (*values)[4], int count, const T *w, int pending) {
    typedef typename Lanes<T, 4>::type Four;
    T weights[MOST_PENDING + 3][4];
    long offsets[MOST_PENDING + 3];
    for (int k = 0; k < pending; k += 4) {  // W has rows to spare
        Four sums[4];
        EACH(m, 4) sums[m] = Four{};
        for (int i = 0; i < count; i++) {
            Four row = __builtin_convertvector(*(const Lanes<double, 4>::type *)values[i], Four);
            EACH(m, 4) sums[m] -= row * w[(k + m) * stride + columns[i]];
        }
        EACH(m, 4) *(Four *)weights[k + m] = sums[m], offsets[k + m] = (k + m) * stride;
    }
    combine<T>(out, stride, width, w, offsets, weights, pending);
}

// Three rows of H (P - W'W). H has these values in these columns.
WIDEST_VECTORS static void gather(double *out, const double *p, int stride, int width,
                                  const int *columns, const double (*values)[4], int count,
                                  const void *w, int pending, bool single) {
    long offsets[count + 1];
    for (int i = 0; i < count; i++) offsets[i] = columns[i] * stride;
    EACH(r, 3) __builtin_memset(out + r * stride, 0, width * sizeof(double));
    combine<double>(out, stride, width, p, offsets, values, count);
    if (pending && single)
        subtract_pending(out, stride, width, columns, values, count, (const float *)w, pending);
    else if (pending)
        subtract_pending(out, stride, width, columns, values, count, (const double *)w, pending);
}

// Three rows become `mix` times themselves, and are added to `correction` with these weights.
WIDEST_VECTORS static void whiten(double *rows, int stride, int width, const double *mix,
                                  const double *weights, double *correction) {
    for (int j = 0; j < width; j += DOUBLES) {
        Doubles row[3], sum = *(Doubles *)(correction + j);
        EACH(r, 3) row[r] = *(Doubles *)(rows + r * stride + j);
        EACH(r, 3) {
            Doubles mixed = row[0] * mix[3 * r];
            EACH(k, r) mixed += row[k + 1] * mix[3 * r + k + 1];
            sum += mixed * weights[r];
            *(Doubles *)(rows + r * stride + j) = mixed;
        }
        *(Doubles *)(correction + j) = sum;
    }
}

// Row `index` of W becomes this. In single precision, what is too small to matter becomes zero:
// its products would be subnormal, which some processors take a hundred times as long for.
WIDEST_VECTORS static void keep(void *w, int index, int stride, int width, const double *row,
                                bool single) {
    typedef Lanes<float, DOUBLES>::type Floats;
    if (!single) __builtin_memcpy((double *)w + index * stride, row, width * sizeof(double));
    for (int j = 0; j < width * single; j += DOUBLES) {
        Doubles rounded = *(const Doubles *)(row + j) + 0x1p-4;  // to multiples of 2^-56
        *(Floats *)((float *)w + index * stride + j) = __builtin_convertvector(rounded - 0x1p-4, Floats);
    }
}

INLINED downdate_as(double *p, long stride, int width, const T *w, int count, bool shears) {
    typedef Lanes<double, 2>::type Two;
    const T *pairs = w + count * stride;
    for (int j = 0; j < width; j += WIDE<T>) {
        for (int i = j; i < width; i += 4) {
            Vector<T> sums[4][VECTORS];
            EACH(r, 4) EACH(c, VECTORS) sums[r][c] = Vector<T>{};
            for (const T *row = w; row < pairs; row += stride)
                EACH(r, 4) EACH(c, VECTORS) sums[r][c] -= ((const Vector<T> *)(row + j))[c] * (row + i)[r];
            for (int k = 0; k < 2 * PIVOTS * shears; k++) {
                const T *left = pairs + k * stride + i, *right = pairs + (k ^ PIVOTS) * stride + j;
                EACH(r, 4) EACH(c, VECTORS) sums[r][c] += ((const Vector<T> *)right)[c] * left[r];
            }
            double *from = p + i * stride + j, *to = p + j * stride + i;
            EACH(r, 4) add_widened<T>(from + r * stride, sums[r]);
            if (i < j + WIDE<T>) continue;
            for (int c = 0; c < WIDE<T>; c += 2, from += 2, to += 2 * stride)
                EACH(half, 2) {
                    Two a = *(Two *)(from + 2 * half * stride), b = *(Two *)(from + (2 * half + 1) * stride);
                    ((Two *)to)[half] = Two{a[0], b[0]}, ((Two *)(to + stride))[half] = Two{a[1], b[1]};
                }
        }
        for (int i = j + 1; i < j + WIDE<T>; i++)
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
