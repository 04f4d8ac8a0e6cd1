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
    cdef double rows[3][TRAIL_COLUMNS]  # of the Jacobian of one detection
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
        """Make the first of `rows` its Jacobian, and the others zero."""
        cdef Blend then = blend_at(window, carried.then), now = blend_at(window, carried.now)
        cdef Mat3 by = load_block(carried.jacobian, 3) * carried.scale
        cdef int k
        for k in range(3):
            memset(self.rows[k], 0, self.size * sizeof(double))
        add_by_pose(self.rows[0] + ANTENNAS, &then, by.x, by.y)
        add_by_pose(self.rows[0] + ANTENNAS, &now, by.z, uniform(0))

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
        for i in range(0, 3 * fit.count, 3):
            blend = blend_at(window, fit.detections[i // 3].scan)
            for k in range(3):
                by_state = fit.by_state[i + k]
                memcpy(self.rows[k], by_state, ANTENNAS * sizeof(double))
                memset(self.rows[k] + ANTENNAS, 0, (size - ANTENNAS) * sizeof(double))
                by_state += ANTENNAS
                add_by_pose(self.rows[k] + ANTENNAS, &blend, load(by_state), load(by_state + 3))
            for k in range(3):
                self.add_mix(self.coupling[k], column_of(&fit.by_point[i].x + k, 3, 3), 0)
            if measures:
                self.add_rows(load(fit.residuals + i))
        for i in range(size if measures else 0):
            weighted = fit.spread * self.coupled(i)
            for j in range(i, size):
                self.information[i * size + j] -= dot(weighted, self.coupled(j))

    cdef inline Vec3 coupled(self, int unknown) noexcept nogil:
        return column_of(&self.coupling[0][unknown], TRAIL_COLUMNS, 3)

    cdef void add_rows(self, Vec3 residuals) noexcept nogil:
        """Add `rows` as equations with unit noise. Only the upper triangle is kept."""
        cdef Vec3 column
        cdef int i
        self.add_mix(self.vector, residuals, 0)
        for i in range(self.size):
            column = column_of(&self.rows[0][i], TRAIL_COLUMNS, 3)
            if dot(column, column) != 0:
                self.add_mix(self.information + i * self.size, column, i)
        self.empty = False

    cdef inline void add_mix(self, double* out, Vec3 weights, int first) noexcept nogil:
        """Add the weighted sum of `rows`, from this column on."""
        cdef int size = self.size, j
        for j in range(first, size):
            out[j] = (
                out[j]
                + weights.x * self.rows[0][j]
                + weights.y * self.rows[1][j]
                + weights.z * self.rows[2][j]
            )
