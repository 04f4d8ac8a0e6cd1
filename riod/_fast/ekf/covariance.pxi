# The filter's covariance, and the only code that changes it.
#
# Every part of the state keeps its place. To marginalise one is to leave it unused, until `assign`
# writes over it.


cdef extern from "core/dense.h" nogil:
    void combine(double*, const double*, int, int, const int*, const double*, int)
    void downdate(double*, int, int, const double*, int, const double*, const double*, int)

cdef enum:
    SCRATCH_ROWS = 16
    ROW_CAPACITY = CORE_CAPACITY + 6 * SLOT_CAPACITY

cdef struct Row:
    # One sparse row of a Jacobian.
    int count
    int columns[ROW_CAPACITY]
    double values[ROW_CAPACITY]


cdef inline void put(Row* row, int column, double value) noexcept nogil:
    if value != 0:
        row.columns[row.count] = column
        row.values[row.count] = value
        row.count += 1


cdef inline void put3(Row* row, int column, Vec3 values) noexcept nogil:
    put(row, column, values.x)
    put(row, column + 1, values.y)
    put(row, column + 2, values.z)


cdef inline void put_all(
    Row* row, int column, const double* values, int count, double scale
) noexcept nogil:
    cdef int i
    for i in range(count):
        put(row, column + i, values[i] * scale)


cdef inline double along(Row* row, const double* vector) noexcept nogil:
    cdef double total = 0
    cdef int k
    for k in range(row.count):
        total += row.values[k] * vector[row.columns[k]]
    return total


@cython.final
cdef class Covariance:
    """An update is any number of calls to `measure`, then one to `commit`.

    Each measurement leaves one row of W, with P_after = P - W'W. Subtracting them together costs
    a fraction of what one at a time would.
    """

    cdef readonly object matrix
    cdef object memory
    cdef double* p
    cdef double* correction
    cdef double* scratch
    cdef int stride, width, pending, most_pending
    cdef int* gathered_rows
    cdef double* gathered_weights

    def __init__(self, int size):
        self.stride = (size + 7) // 8 * 8
        self.stride += 8 if self.stride % 32 == 0 else 0  # spreads a column over the cache
        self.most_pending = 48
        cdef int rows = self.stride + self.most_pending + SCRATCH_ROWS + 1
        numbers = np.zeros(rows * self.stride + 8)
        cdef int skip = -(<size_t>doubles(numbers, 0) // sizeof(double)) % 8  # to a cache line
        self.p = doubles(numbers, 0) + skip
        self.scratch = self.p + (self.stride + self.most_pending) * self.stride
        self.correction = self.scratch + SCRATCH_ROWS * self.stride
        self.matrix = numbers[skip : skip + size * self.stride].reshape(size, -1)[:, :size]
        self.matrix.flags.writeable = False
        cdef int most = ROW_CAPACITY + self.most_pending
        self.memory = numbers, np.zeros(most, np.intc), np.zeros(most)
        self.gathered_rows = ints(self.memory[1], most)
        self.gathered_weights = doubles(self.memory[2], most)

    def restart(self, corner):
        """Forget everything, and begin with this covariance of the first errors."""
        cdef int size = len(corner), i, j
        if size > len(self.matrix):
            raise ValueError("the covariance is larger than the state")
        corner = np.ascontiguousarray(corner, dtype=float)
        cdef double* values = doubles(corner, size * size)
        self.memory[0].fill(0)
        self.width = (size + 7) // 8 * 8
        self.pending = 0
        for i in range(size):
            for j in range(i + 1):
                self.p[i * self.stride + j] = self.p[j * self.stride + i] = values[i * size + j]

    cdef Mat3 block(self, int row, int column) noexcept nogil:
        return load_block(self.p + row * self.stride + column, self.stride)

    cdef double variance(self, Row* row) noexcept nogil:
        """Of row . error, before the pending measurements."""
        cdef double total = 0
        cdef int k
        for k in range(row.count):
            total += row.values[k] * along(row, self.p + row.columns[k] * self.stride)
        return total

    cdef void add_noise(self, int index, double variance) noexcept nogil:
        self.p[index * self.stride + index] += variance

    cdef void add_common_noise(self, const int* errors, int count, double variance) noexcept nogil:
        cdef int i, j
        for i in range(count):
            for j in range(count):
                self.p[errors[i] * self.stride + errors[j]] += variance

    cdef void add_noise3(self, int index, Mat3 noise) noexcept nogil:
        self.add_noise_matrix(index, &noise.x.x, 3)

    cdef void add_noise_matrix(self, int first, const double* noise, int size) noexcept nogil:
        """From the lower triangle, which keeps the covariance symmetric to the bit."""
        cdef double* corner = self.p + first * self.stride + first
        cdef int i, j
        for i in range(size):
            for j in range(i + 1):
                corner[i * self.stride + j] += noise[i * size + j]
                corner[j * self.stride + i] = corner[i * self.stride + j]

    cdef void assign(self, int first, Row* rows, int count) noexcept nogil:
        """Make the errors from `first` on these functions of the present errors.

        This propagates, clones a pose and adds a landmark. No measurement may be pending.
        """
        cdef int stride = self.stride, i, j
        cdef double corner[SCRATCH_ROWS]
        cdef double* new
        self.width = max(self.width, (first + count + 7) // 8 * 8)
        for i in range(count):
            new = self.scratch + i * stride
            combine(new, self.p, stride, self.width, rows[i].columns, rows[i].values, rows[i].count)
        for i in range(count):
            new = self.scratch + i * stride
            for j in range(i + 1):
                corner[j] = along(&rows[j], new)
            for j in range(i + 1):
                new[first + j] = corner[j]
        for i in range(count):
            for j in range(i):
                self.scratch[j * stride + first + i] = self.scratch[i * stride + first + j]
        for j in range(self.width):
            for i in range(count):
                self.p[j * stride + first + i] = self.scratch[i * stride + j]
        for i in range(count):
            new = self.scratch + i * stride
            memcpy(self.p + (first + i) * stride, new, self.width * sizeof(double))

    cdef void gather(self, Row* row, double* out) noexcept nogil:
        """out = row (P - W'W): the row's covariance with each error, as things stand."""
        cdef int stride = self.stride, count = row.count, pending = self.pending, i, k
        cdef double* w = self.p + stride * stride
        cdef double* weights = self.gathered_weights
        cdef double* column
        cdef double value
        memcpy(self.gathered_rows, row.columns, count * sizeof(int))
        memcpy(weights, row.values, count * sizeof(double))
        for k in range(pending):
            self.gathered_rows[count + k] = stride + k
            weights[count + k] = 0
        for i in range(count):
            column, value = w + row.columns[i], row.values[i]
            for k in range(pending):
                weights[count + k] -= value * column[k * stride]
        combine(out, self.p, stride, self.width, self.gathered_rows, weights, count + pending)

    cdef void measure(self, Row* row, double residual) noexcept nogil:
        """Take in residual = row . error + noise, where the noise has unit variance."""
        if self.pending == self.most_pending:
            self.commit(NULL, NULL, 0)
        cdef double* new = self.p + (self.stride + self.pending) * self.stride
        cdef double* correction = self.correction
        cdef int k
        self.gather(row, new)
        cdef double scale = 1 / sqrt(1 + max(along(row, new), 0))
        cdef double innovation = (residual - along(row, correction)) * scale
        for k in range(self.width):
            new[k] *= scale
            correction[k] += new[k] * innovation
        self.pending += 1

    cdef void commit(self, Row* pivots, double* shear, int count) noexcept nogil:
        """Subtract the pending measurements, then map the errors by
        error += the sum over k of (row k of `shear`) * (pivots[k] . error)."""
        cdef int stride = self.stride, i, j, k
        cdef double half[SCRATCH_ROWS]
        cdef double* column
        for i in range(count):
            column = self.scratch + i * stride
            self.gather(&pivots[i], column)
            for j in range(count):
                half[j] = along(&pivots[j], column) / 2
            for j in range(count):
                for k in range(self.width):
                    column[k] += half[j] * shear[j * stride + k]
        cdef double* w = self.p + stride * stride
        downdate(self.p, stride, self.width, w, self.pending, shear, self.scratch, count)
        self.pending = 0
