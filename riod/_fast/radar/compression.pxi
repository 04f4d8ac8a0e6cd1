# Many measurements as a few.

cdef void square_root(double* information, double* vector, int size) noexcept nogil:
    """Compress many measurements into at most `size` rows of unit noise, in place.

    In: the upper triangle of H'H, and H'r. Out: a triangular Jacobian and its residuals. The
    diagonal is zero in the rows that would carry no information; ignore those.
    """
    cdef double least[ANTENNAS + 6 * SLOT_CAPACITY]
    cdef double* row
    cdef double* below
    cdef double scale
    cdef int i, j, k
    for i in range(size):
        least[i] = 1e-7 * information[i * size + i] + 1e-9
    for i in range(size):
        row = information + i * size
        if not row[i] > least[i]:
            row[i] = 0
            continue
        scale = 1 / sqrt(row[i])
        for j in range(i, size):
            row[j] *= scale
        vector[i] *= scale
        for k in range(i + 1, size):
            below, scale = information + k * size, row[k]
            for j in range(k, size):
                below[j] -= scale * row[j]
            vector[k] -= scale * vector[i]
