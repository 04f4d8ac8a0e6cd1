// The update of a dense symmetric matrix by a few vectors. Every sum keeps its order on every processor.
#pragma once
#include <algorithm>

#include "../core/vectors.h"

// Subtracts v v' for each of `count` vectors of the matrix's size. They follow each other in
// `vectors`, and 15 further numbers after the last may be read.
WIDEST_VECTORS static void subtract_products(double *matrix, int size, const double *vectors, int count) {
    typedef Lanes<double, 4>::type Four;
    for (int i = 0; i < size; i++)
        for (int j = 0; j <= i; j += 16) {
            Four sums[4] = {};
            for (const double *v = vectors; v < vectors + count * size; v += size)
                for (int c = 0; c < 4; c++) sums[c] += ((const Four *)(v + j))[c] * v[i];
            for (int c = 0; c < std::min(16, i + 1 - j); c++)
                matrix[(j + c) * size + i] = matrix[i * size + j + c] -= ((const double *)sums)[c];
        }
}
