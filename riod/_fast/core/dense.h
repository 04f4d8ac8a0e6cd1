// The two loops in which a filter update spends its time.
//
// GCC's vector types become AVX2, SSE2 or NEON. Each sum keeps its order on all of them, so the
// results agree to the bit. Rows are padded with zeros to a multiple of eight numbers.
#pragma once

#if defined(__x86_64__) && defined(__GLIBC__)
#define WIDEST_VECTORS __attribute__((target_clones("avx2", "default")))
#else
#define WIDEST_VECTORS
#endif

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));

// out = the sum over k of weights[k] times row rows[k] of the matrix.
WIDEST_VECTORS static void combine(double *out, const double *matrix, int stride, int width,
                                   const int *rows, const double *weights, int count) {
    int j = 0;
    for (; j + 32 <= width; j += 32) {
        Four sum[8] = {};
        for (int k = 0; k < count; k++) {
            const Four *row = (const Four *)(matrix + rows[k] * stride + j);
            for (int c = 0; c < 8; c++) sum[c] += row[c] * weights[k];
        }
        for (int c = 0; c < 8; c++) ((Four *)(out + j))[c] = sum[c];
    }
    for (; j < width; j += 8) {
        Four sum[2] = {};
        for (int k = 0; k < count; k++) {
            const Four *row = (const Four *)(matrix + rows[k] * stride + j);
            for (int c = 0; c < 2; c++) sum[c] += row[c] * weights[k];
        }
        for (int c = 0; c < 2; c++) ((Four *)(out + j))[c] = sum[c];
    }
}

// The symmetric p += a' b + b' a - w' w. `w` has `count` rows; `a` and `b` have `pairs`.
WIDEST_VECTORS static void downdate(double *p, int stride, int width, const double *w, int count,
                                    const double *a, const double *b, int pairs) {
    for (int j = 0; j < width; j += 8) {
        for (int i = j; i < width; i += 4) {
            Four sum[4][2] = {};
            for (const double *row = w; row < w + count * stride; row += stride) {
                const Four *right = (const Four *)(row + j);
                for (int r = 0; r < 4; r++)
                    for (int c = 0; c < 2; c++) sum[r][c] -= right[c] * row[i + r];
            }
            for (int k = 0; k < pairs * stride; k += stride) {
                const Four *aj = (const Four *)(a + k + j), *bj = (const Four *)(b + k + j);
                for (int r = 0; r < 4; r++)
                    for (int c = 0; c < 2; c++)
                        sum[r][c] += bj[c] * a[k + i + r] + aj[c] * b[k + i + r];
            }
            for (int r = 0; r < 4; r++) {
                Four *out = (Four *)(p + (i + r) * stride + j);
                for (int c = 0; c < 2; c++) out[c] = sum[r][c] = out[c] + sum[r][c];
            }
            if (i < j + 8) continue;
            for (int c = 0; c < 8; c++)
                *(Four *)(p + (j + c) * stride + i) =
                    Four{sum[0][c / 4][c % 4], sum[1][c / 4][c % 4], sum[2][c / 4][c % 4],
                         sum[3][c / 4][c % 4]};
        }
    }
}
