# What a scan's trails say about one radar's window, summed into one set of normal equations.
#
# A trail's detections all depend on where its reflector really is. Eliminating that point leaves
# equations on the poses alone, in which every detection's noise counts once.

cdef enum:
    TRAIL_COLUMNS = ANTENNAS + 6 * SLOT_CAPACITY


@cython.final
cdef class TrailEquations:
    """The unknowns are the antenna, then six for each slot of the window."""

    cdef int slots, size
    cdef double information[TRAIL_COLUMNS * TRAIL_COLUMNS]
    cdef double vector[TRAIL_COLUMNS]
    cdef bint empty
    cdef Vec3 coupling[TRAIL_COLUMNS]

    def __init__(self, int slots):
        self.slots, self.size, self.empty = slots, ANTENNAS + 6 * slots, True

    cdef void clear(self) noexcept nogil:
        if not self.empty:
            memset(self.information, 0, self.size * self.size * sizeof(double))
            memset(self.vector, 0, self.size * sizeof(double))
        self.empty = True

    cdef int column(self, long long scan) noexcept nogil:
        return ANTENNAS + 6 * (scan % self.slots)

    cdef void locate(self, Detection* detection, int* columns) noexcept nogil:
        cdef int first = self.column(detection.scan), j
        for j in range(TRAIL_WIDTH):
            columns[j] = j if j < ANTENNAS else first + j - ANTENNAS

    cdef void locate_carried(self, CarriedRange* carried, int* columns, double* row) noexcept nogil:
        cdef int j
        for j in range(9):
            columns[j] = self.column(carried.then if j < 6 else carried.now) + j % 6
            row[j] = carried.jacobian[j] * carried.scale

    cdef void couple(self, TrailFit* fit) noexcept nogil:
        """Leaves `coupling`: the point's error is -spread * coupling * the unknowns' errors."""
        cdef int columns[TRAIL_WIDTH]
        cdef int row, j, k
        memset(self.coupling, 0, self.size * sizeof(Vec3))
        for row in range(3 * fit.count):
            self.locate(&fit.detections[row // 3], columns)
            for j in range(TRAIL_WIDTH):
                k = columns[j]
                self.coupling[k] = self.coupling[k] + fit.by_point[row] * fit.by_state[row][j]

    cdef void add_fit(self, TrailFit* fit) noexcept nogil:
        """Add the equations of the trail that was last coupled."""
        cdef int columns[TRAIL_WIDTH]
        cdef double transposed[3][TRAIL_COLUMNS]
        cdef double* out
        cdef Vec3 weighted
        cdef int row, i, j
        for row in range(3 * fit.count):
            self.locate(&fit.detections[row // 3], columns)
            self.add_row(columns, fit.by_state[row], TRAIL_WIDTH, fit.residuals[row])
        for j in range(self.size):
            for i in range(3):
                transposed[i][j] = self.coupling[j][i]
        for i in range(self.size):
            if dot(self.coupling[i], self.coupling[i]) == 0:
                continue
            weighted, out = fit.spread * self.coupling[i], self.information + i * self.size
            for j in range(i, self.size):
                out[j] -= dot(weighted, vec(transposed[0][j], transposed[1][j], transposed[2][j]))

    cdef void add_row(self, int* columns, double* row, int count, double residual) noexcept nogil:
        """Add one equation with unit noise."""
        cdef double* out
        cdef int i, j
        for i in range(count):
            if row[i] == 0:
                continue
            self.vector[columns[i]] += row[i] * residual
            out = self.information + columns[i] * self.size
            for j in range(count):
                out[columns[j]] += row[i] * row[j]
        self.empty = False
