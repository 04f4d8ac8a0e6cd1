# The filter's covariance, and the only code that changes it.
#
# Every part of the state keeps its place. To marginalise one is to leave it unused, until `assign`
# writes over it.

cdef extern from "ekf/dense.h" nogil:
    const int TILE, MOST_PENDING
    void gather(double*, const double*, int, int, const int*, double[][4], int, void*, int, bint)
    void whiten(double*, int, int, const double*, const double*, double*)
    void keep(void*, int, int, int, const double*, bint)
    void downdate(double*, int, int, void*, int, bint, bint)

cdef enum:
    PIVOTS = 4  # the radar's attitude, and the time offset
    PIVOT_COLUMNS = 7
    MOST_ASSIGNED = 9
    COLUMN_CAPACITY = CORE_CAPACITY + 6 * SLOT_CAPACITY + 3 + PIVOT_COLUMNS

# A measurement's pivot is its own unit variance plus the state's. Rounding cannot take this much.
cdef double LEAST_PIVOT = 0.5

cdef struct Rows:
    # Three sparse rows of a Jacobian, which share their columns. A column may stand twice.
    int count
    int columns[COLUMN_CAPACITY]
    double values[COLUMN_CAPACITY][4]


cdef inline void put(Rows* rows, int column, Vec3 values) noexcept nogil:
    if values.x != 0 or values.y != 0 or values.z != 0:
        rows.columns[rows.count] = column
        store(rows.values[rows.count], values)
        rows.count += 1


cdef inline void put_block(Rows* rows, int column, Mat3 block) noexcept nogil:
    block = block.T()
    put(rows, column, block.x)
    put(rows, column + 1, block.y)
    put(rows, column + 2, block.z)


cdef inline Vec3 column_of(const double* first, int stride, int rows) noexcept nogil:
    """The top three numbers of a matrix' column, or zeros for the rows that it lacks."""
    return vec(first[0], first[stride] if rows > 1 else 0, first[2 * stride] if rows > 2 else 0)


cdef inline Vec3 along(Rows* rows, const double* vector) noexcept nogil:
    cdef Vec3 total = uniform(0)
    cdef int k
    for k in range(rows.count):
        total = total + load(rows.values[k]) * vector[rows.columns[k]]
    return total


cdef inline int padded(int size, int multiple) noexcept nogil:
    return (size + multiple - 1) // multiple * multiple


@cython.final
cdef class Covariance:
    """It is S (P - W'W) S', until `commit` makes that P.

    Each measurement leaves a row of W. S adds to the errors the sum over k of (row k of `shear`)
    times (pivot k . error). A pass over P costs far more than a row does, so there is one a scan.
    Once there are poses in the state, W is kept in single precision, which halves that cost: it
    holds the change of P alone, and rounds that by a ten-millionth.

    `corner` is the core state's part. It is up to date, but for a pending shear.
    """

    cdef readonly object corner
    cdef object memory
    cdef double* p
    cdef double* core
    cdef void* w
    cdef double* correction  # of the estimates, by the measurements since it was cleared
    cdef double* shear
    cdef double* scratch
    cdef Rows pivots[2]  # the first three, and the fourth
    cdef int size, stride, width, core_size, core_stride, pending
    cdef bint single, sheared
    cdef bint definite  # False once a pivot has shown that it is not positive definite

    def __init__(self, int core_size, int size):
        self.size, self.core_size, self.core_stride = size, core_size, padded(core_size, TILE // 2)
        self.stride = padded(size, TILE)
        self.stride += TILE if self.stride % 64 == 0 else 0  # spreads a column over the cache
        cdef int rows = self.stride + MOST_PENDING + 3 * PIVOTS + MOST_ASSIGNED + 1
        self.memory = numbers = np.zeros(rows * self.stride + self.core_stride**2 + 8)
        cdef int skip = -(<size_t>doubles(numbers, 0) // sizeof(double)) % 8  # to a cache line
        self.p = doubles(numbers, 0) + skip
        self.correction = self.p + self.stride * self.stride
        self.shear = self.correction + self.stride
        self.scratch = self.shear + PIVOTS * self.stride
        self.w = self.scratch + MOST_ASSIGNED * self.stride
        self.core = self.p + rows * self.stride
        corner = numbers[skip + rows * self.stride :][: core_size * self.core_stride]
        self.corner = corner.reshape(core_size, -1)[:, :core_size]
        self.corner.flags.writeable = False

    def restart(self, corner):
        """Forget everything, and begin with this covariance of the core state."""
        cdef int size = self.core_size, i, j
        if corner.shape != (size, size):
            raise ValueError("the covariance has another size than the state")
        corner = np.array(corner, dtype=float, order="C")
        cdef double* values = doubles(corner, size * size)
        self.memory.fill(0)
        self.width = self.core_stride
        self.pending, self.single, self.sheared, self.definite = 0, False, False, True
        for i in range(size):
            for j in range(i + 1):
                self.p[i * self.stride + j] = self.p[j * self.stride + i] = values[i * size + j]
        self.show_corner()

    cdef void show_corner(self) noexcept nogil:
        """Nothing may be pending."""
        cdef int i
        for i in range(self.core_size):
            memcpy(
                self.core + i * self.core_stride,
                self.p + i * self.stride,
                self.core_size * sizeof(double),
            )

    cdef inline double pending_at(self, int row, int column) noexcept nogil:
        if self.single:
            return (<float*>self.w)[row * self.stride + column]
        return (<double*>self.w)[row * self.stride + column]

    cdef inline Vec3 pending_block(self, int row, int column) noexcept nogil:
        return vec(
            self.pending_at(row, column),
            self.pending_at(row, column + 1),
            self.pending_at(row, column + 2),
        )

    cdef inline Mat3 block(self, int row, int column) noexcept nogil:
        return load_block(self.p + row * self.stride + column, self.stride)

    cdef Mat3 relative(self, int point, int pose, Mat3 arm) noexcept nogil:
        """The covariance of e_point - e_position + arm e_attitude, but for a pending shear."""
        cdef Mat3 mixed = (
            arm * (self.block(pose + 3, point) - self.block(pose + 3, pose)) - self.block(pose, point)
        )
        cdef Mat3 result = (
            self.block(point, point)
            + self.block(pose, pose)
            + sandwich(arm, self.block(pose + 3, pose + 3))
            + mixed
            + mixed.T()
        )
        cdef Vec3 u
        cdef int k
        for k in range(self.pending):
            u = self.pending_block(k, point) - self.pending_block(k, pose)
            u = u + arm * self.pending_block(k, pose + 3)
            result = result - outer(u, u)
        return result

    cdef double variance(self, Rows* rows) noexcept nogil:
        """Of the first row . error, as at the last commit."""
        cdef double total = 0
        cdef int k
        for k in range(rows.count):
            total += rows.values[k][0] * along(rows, self.p + rows.columns[k] * self.stride).x
        return total

    cdef void add_noise(self, int index, double variance) noexcept nogil:
        self.p[index * self.stride + index] += variance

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

    cdef void assign(self, int first, Rows* rows, int blocks) noexcept nogil:
        """Make the errors from `first` on these functions of the present errors, three a block.

        This propagates, clones a pose and adds a landmark. `correction` must be clear.
        """
        cdef int stride = self.stride, count = 3 * blocks, i, j, k
        cdef double corner[MOST_ASSIGNED][MOST_ASSIGNED]
        cdef Vec3 values[3]
        cdef float* row
        if first >= self.core_size and not self.single:
            self.commit()
            memset(self.w, 0, (MOST_PENDING + 2 * PIVOTS) * stride * sizeof(double))
            self.single = True
        self.width = max(self.width, padded(first + count, TILE // 4))
        for i in range(blocks):
            self.unshear(&rows[i])
            self.project(self.scratch + 3 * i * stride, &rows[i], 0)
        for k in range(self.pending):  # which is in single precision, as propagation has none
            row = <float*>self.w + k * stride
            for i in range(blocks):
                values[i] = uniform(0)
                for j in range(rows[i].count):
                    values[i] = values[i] + load(rows[i].values[j]) * <double>row[rows[i].columns[j]]
            for i in range(count):
                row[first + i] = values[i // 3][i % 3]
        for i in range(count):
            for j in range(i // 3 + 1):
                store(corner[i] + 3 * j, along(&rows[j], self.scratch + i * stride))
        for i in range(count):
            for j in range(count):
                self.scratch[i * stride + first + j] = corner[max(i, j)][min(i, j)]
            for k in range(PIVOTS):
                self.shear[k * stride + first + i] = 0
        for j in range(self.width):
            for i in range(count):
                self.p[j * stride + first + i] = self.scratch[i * stride + j]
        for i in range(count):
            memcpy(self.p + (first + i) * stride, self.scratch + i * stride, self.width * sizeof(double))

    cdef void measure(self, Rows* rows, Vec3 residuals, int height) noexcept nogil:
        """Take in residuals = rows . error + noise of unit variance. Rows from `height` are zero."""
        cdef int stride = self.stride, i
        if self.pending + height > MOST_PENDING:
            self.subtract(False)
        residuals = residuals - along(rows, self.correction)
        self.unshear(rows)
        self.project(self.scratch, rows, self.pending)
        cdef Mat3 s = scalar(1) + mat(
            along(rows, self.scratch),
            along(rows, self.scratch + stride),
            along(rows, self.scratch + 2 * stride),
        )
        # The inverse of its Cholesky factor. Each pivot is at least the noise's, but for rounding.
        cdef Mat3 mix = scalar(1)
        cdef double pivot
        for i in range(3):
            if i > 0:
                mix[i] = mix[i] - mix.x * dot(mix.x, s[i])
            if i > 1:
                mix[i] = mix[i] - mix.y * dot(mix.y, s[i])
            pivot = dot(mix[i], s * mix[i])
            self.definite &= pivot > LEAST_PIVOT
            mix[i] = mix[i] * (1 / sqrt(max(pivot, 1)))
        residuals = mix * residuals
        whiten(self.scratch, stride, self.width, &mix.x.x, &residuals.x, self.correction)
        for i in range(height):
            keep(self.w, self.pending, stride, self.width, self.scratch + i * stride, self.single)
            self.pending += 1

    cdef void show_measured(self, int height) noexcept nogil:
        """Subtract the last `measure` from the corner, where a commit would be too dear."""
        cdef int i
        if self.single:
            for i in range(height):
                memmove(
                    self.scratch + i * self.core_stride,
                    self.scratch + i * self.stride,
                    self.core_stride * sizeof(double),
                )
            downdate(self.core, self.core_stride, self.core_stride, self.scratch, height, False, False)

    cdef void add_shear(self, int at, Vec3 change) noexcept nogil:
        """A vector in the world has been corrected, and so has the effect of a turn on it."""
        cdef double* block = self.shear + at
        store_block(block, self.stride, load_block(block, self.stride) + skew(change))
        self.sheared = True

    cdef void add_delay_shear(self, int at, Vec3 change) noexcept nogil:
        """The effect of the time offset on three errors has changed."""
        store(self.shear + 3 * self.stride + at, load(self.shear + 3 * self.stride + at) + change)

    cdef void commit(self) noexcept nogil:
        if self.pending or self.sheared:
            self.subtract(self.sheared)
            self.show_corner()

    cdef void subtract(self, bint shears) noexcept nogil:
        cdef int stride = self.stride, j, k
        cdef double half[PIVOTS + 2]
        cdef double* column
        if shears:
            self.project(self.scratch, &self.pivots[0], self.pending)
            self.project(self.scratch + 3 * stride, &self.pivots[1], self.pending)
        for k in range(PIVOTS if shears else 0):
            column = self.scratch + k * stride
            store(half, along(&self.pivots[0], column) * 0.5)
            store(half + 3, along(&self.pivots[1], column) * 0.5)
            for j in range(self.width):
                column[j] += (
                    half[0] * self.shear[j]
                    + half[1] * self.shear[stride + j]
                    + half[2] * self.shear[2 * stride + j]
                    + half[3] * self.shear[3 * stride + j]
                )
            keep(self.w, self.pending + k, stride, self.width, self.shear + k * stride, self.single)
            keep(self.w, self.pending + PIVOTS + k, stride, self.width, column, self.single)
        downdate(self.p, stride, self.width, self.w, self.pending, shears, self.single)
        self.pending = 0
        if shears:
            memset(self.shear, 0, PIVOTS * stride * sizeof(double))
            self.sheared = False

    cdef void unshear(self, Rows* rows) noexcept nogil:
        """Multiply by S, so that they are rows on the errors that P and W describe."""
        if not self.sheared:
            return
        cdef Mat3 turns = mat(
            along(rows, self.shear),
            along(rows, self.shear + self.stride),
            along(rows, self.shear + 2 * self.stride),
        )
        cdef Vec3 delay = along(rows, self.shear + 3 * self.stride)
        cdef int i
        for i in range(self.pivots[0].count):
            put(rows, self.pivots[0].columns[i], turns.back(load(self.pivots[0].values[i])))
        put(rows, self.pivots[1].columns[0], delay)

    cdef void project(self, double* out, Rows* rows, int pending) noexcept nogil:
        gather(
            out, self.p, self.stride, self.width, rows.columns, rows.values, rows.count, self.w,
            pending, self.single,
        )
