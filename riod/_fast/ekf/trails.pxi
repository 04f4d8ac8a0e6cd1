# What a scan's trails say about one radar's window, summed into one set of normal equations.
#
# A trail's detections all depend on where its reflector really is. Eliminating that point leaves
# equations on the poses alone, in which every detection's noise counts once.

cdef enum:
    TRAIL_COLUMNS = ANTENNAS + 6 * SLOT_CAPACITY


@cython.final
cdef class TrailEquations:
    """The unknowns are the antenna, then six for each knot of the window."""

    cdef int size
    cdef object memory
    cdef double* information
    cdef double vector[TRAIL_COLUMNS]
    cdef bint empty
    cdef double row[TRAIL_COLUMNS]
    cdef double coupling[3][TRAIL_COLUMNS]

    def __init__(self, int knots):
        self.size, self.empty = ANTENNAS + 6 * knots, True
        self.memory = np.zeros(self.size * self.size)
        self.information = doubles(self.memory, 0)

    cdef void clear(self) noexcept nogil:
        if not self.empty:
            memset(self.information, 0, self.size * self.size * sizeof(double))
            memset(self.vector, 0, self.size * sizeof(double))
        self.empty = True

    cdef void set_carried(self, Window* window, CarriedRange* carried) noexcept nogil:
        """Make `row` its Jacobian."""
        cdef Blend then = blend_at(window, carried.then), now = blend_at(window, carried.now)
        cdef Mat3 by = load_block(carried.jacobian, 3) * carried.scale
        memset(self.row, 0, self.size * sizeof(double))
        add_by_pose(self.row + ANTENNAS, &then, by.x, by.y)
        add_by_pose(self.row + ANTENNAS, &now, by.z, uniform(0))

    cdef void take_fit(self, Window* window, TrailFit* fit, bint measures) noexcept nogil:
        """Leaves `coupling`: the point's error is -spread * coupling * the unknowns' errors.

        If it `measures`, its equations are added too.
        """
        cdef int size = self.size, i, j, k
        cdef double* by_state
        cdef Vec3 weighted
        cdef Blend blend
        for k in range(3):
            memset(self.coupling[k], 0, size * sizeof(double))
        for i in range(3 * fit.count):
            if i % 3 == 0:
                blend = blend_at(window, fit.detections[i // 3].scan)
            by_state = fit.by_state[i]
            memcpy(self.row, by_state, ANTENNAS * sizeof(double))
            memset(self.row + ANTENNAS, 0, (size - ANTENNAS) * sizeof(double))
            add_by_pose(
                self.row + ANTENNAS, &blend, load(by_state + ANTENNAS), load(by_state + ANTENNAS + 3)
            )
            for k in range(3):
                add_scaled(self.coupling[k], self.row, fit.by_point[i][k], size)
            if measures:
                self.add_row(fit.residuals[i])
        for i in range(size if measures else 0):
            weighted = fit.spread * self.coupled(i)
            for j in range(i, size):
                self.information[i * size + j] -= dot(weighted, self.coupled(j))

    cdef inline Vec3 coupled(self, int unknown) noexcept nogil:
        return column_of(&self.coupling[0][unknown], TRAIL_COLUMNS, 3)

    cdef void add_row(self, double residual) noexcept nogil:
        """Add `row` as an equation with unit noise. Only the upper triangle is kept."""
        cdef int size = self.size, i
        for i in range(size):
            if self.row[i] != 0:
                self.vector[i] += self.row[i] * residual
                add_scaled(self.information + i * (size + 1), self.row + i, self.row[i], size - i)
        self.empty = False


cdef inline void add_scaled(double* out, const double* row, double scale, int size) noexcept nogil:
    cdef int j
    for j in range(size):
        out[j] += scale * row[j]
