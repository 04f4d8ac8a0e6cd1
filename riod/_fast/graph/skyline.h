// Cholesky's method on a symmetric matrix whose rows begin where their first non-zero is.
//
// Four rows make a panel, stored by columns, so that each column is one vector. Every sum
// keeps its order on every processor.
#pragma once
#include <algorithm>
#include <cmath>
#include <vector>

#include "../core/vectors.h"

typedef Lanes<double, 4>::type Four;

class Skyline {
  public:
    int size = 0;  // a multiple of four
    std::vector<double> rhs;  // the right-hand side

    // Begin a new shape: `join` each set of unknowns that a factor ties together, then `clear`.
    void reshape(int rows) {
        size = (rows + 3) / 4 * 4;
        used = rows;
        first.resize(size / 4);
        inverses.resize(size);
        for (int i = 0; i < size; i += 4) first[i / 4] = i;
    }

    void join(const int *unknowns, int count) {
        int lowest = *std::min_element(unknowns, unknowns + count) / 4 * 4;
        for (int i = 0; i < count; i++) first[unknowns[i] / 4] = std::min(first[unknowns[i] / 4], lowest);
    }

    void clear() {
        long long total = 0;
        base.resize(size / 4);
        for (int i = 0; i < size; i += 4) {
            base[i / 4] = total - 4LL * first[i / 4];
            total += 4LL * (i + 4 - first[i / 4]);
        }
        numbers.assign(total, 0);
        rhs.assign(size, 0);
        for (int i = used; i < size; i++) at(i, i) = 1;
    }

    // To an entry and its mirror image. The two unknowns must have been joined.
    void add(int a, int b, double value) { at(std::max(a, b), std::min(a, b)) += value; }

    void add(int a, const int *others, const double *values, int count) {
        double *row = numbers.data() + base[a >> 2] + (a & 3);
        for (int k = 0; k < count; k++) (others[k] <= a ? row[4LL * others[k]] : at(others[k], a)) += values[k];
    }

    // Add weight * J' J to the matrix and weight * J' r to `rhs`. The rows of J are `stride` apart,
    // and each has room for a multiple of four numbers.
    void add_rows(const int *unknowns, int width, const double *jacobian, long stride,
                  const double *residuals, int count, double weight) {
        accumulate(*this, unknowns, width, jacobian, stride, residuals, count, weight);
    }

    double get(int row, int column) {
        if (row < column) std::swap(row, column);
        return column < first[row / 4] ? 0 : at(row, column);
    }

    // Eliminate the first `count` unknowns, a multiple of four. The rest of the matrix and of the
    // vector become their Schur complement. False if the matrix is not positive definite.
    bool eliminate(int count) { return factorise(*this, count); }

    // After all are eliminated, turn `rhs` into the solution.
    void substitute() {
        for (int i = size - 1; i >= 0; i--) {
            double value = rhs[i] *= inverses[i];
            for (int j = first[i / 4]; j < i; j++) rhs[j] -= at(i, j) * value;
        }
    }

    // After all are eliminated, divide four columns by the factor. `x` holds their rows from `from`
    // on, and the earlier ones are zero. The results' products are the columns' covariances.
    void whiten(double *x, int from) { forward(*this, (Four *)x, from); }

  private:
    int used = 0;
    std::vector<int> first;
    std::vector<long long> base;
    std::vector<double> numbers;
    std::vector<double> inverses;  // of the factor's diagonal

    double &at(int row, int column) { return numbers[base[row >> 2] + 4LL * column + (row & 3)]; }
    Four *column(int row, int j) { return (Four *)&at(row, j); }

    WIDEST_VECTORS static void accumulate(Skyline &m, const int *unknowns, long width, const double *jacobian,
                                          long stride, const double *residuals, long count, double weight) {
        const double *end = jacobian + count * stride;
        for (long i = 0; i < width; i += 4) {
            Four pull = {};
            for (long k = 0; k < count; k++) pull += *(const Four *)(jacobian + k * stride + i) * residuals[k];
            long rows = std::min(4L, width - i);
            for (long r = 0; r < rows; r++) m.rhs[unknowns[i + r]] += pull[r] * weight;
            for (long j = 0; j <= i; j += 4) {
                Four sums[4] = {};
                for (const double *row = jacobian; row < end; row += stride)
                    for (int r = 0; r < 4; r++) sums[r] += *(const Four *)(row + j) * row[i + r];
                for (int r = 0; r < 4; r++) sums[r] *= weight;
                for (long r = 0; r < rows; r++)
                    m.add(unknowns[i + r], unknowns + j, (const double *)&sums[r], j < i ? 4 : r + 1);
            }
        }
    }

    WIDEST_VECTORS static bool factorise(Skyline &m, int count) {
        for (int i = 0; i < m.size; i += 4) {
            int start = m.first[i / 4];
            for (int j = start; j <= i; j += 4) {
                int from = std::max(start, m.first[j / 4]), length = std::min(j, count) - from;
                const Four *left = m.column(i, from), *end = left + std::max(length, 0);
                const double *right = &m.at(j, from);
                Four *out = m.column(i, j), sum[4] = {out[0], out[1], out[2], out[3]};
                for (; left < end; left++, right += 4)
                    for (int c = 0; c < 4; c++) sum[c] -= *left * right[c];
                const double *pivots = &m.at(j, j);
                for (int c = 0; c < 4; c++) {
                    if (j < count) {
                        for (int k = 0; k < c; k++) sum[c] -= sum[k] * pivots[4 * k + c];
                        if (i == j) {
                            if (!(sum[c][c] > 0)) return false;
                            m.inverses[j + c] = 1 / std::sqrt(sum[c][c]);
                        }
                        sum[c] *= m.inverses[j + c];
                    }
                    out[c] = sum[c];
                }
            }
            double *b = m.rhs.data();
            Four rest = *(Four *)(b + i);
            for (int k = start; k < std::min(i, count); k++) rest -= *m.column(i, k) * b[k];
            *(Four *)(b + i) = rest;
            for (int r = i; r < i + 4 && i < count; r++) {
                for (int k = i; k < r; k++) b[r] -= m.at(r, k) * b[k];
                b[r] *= m.inverses[r];
            }
        }
        return true;
    }

    WIDEST_VECTORS static void forward(Skyline &m, Four *x, int from) {
        for (int i = from / 4 * 4; i < m.size; i += 4) {
            Four sum[4] = {};
            const double *panel = m.numbers.data() + m.base[i / 4];
            for (long k = std::max(from, m.first[i / 4]); k < i; k++)
                for (int r = 0; r < 4; r++) sum[r] += x[k - from] * panel[4 * k + r];
            for (int r = std::max(i, from); r < i + 4; r++) {
                for (int k = std::max(i, from); k < r; k++) sum[r - i] += x[k - from] * m.at(r, k);
                x[r - from] = (x[r - from] - sum[r - i]) * m.inverses[r];
            }
        }
    }
};
