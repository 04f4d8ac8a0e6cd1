# A factor graph and its solver, for the sliding window and for a whole flight alike.

cdef extern from "graph/skyline.h" nogil:
    cdef cppclass Skyline:
        int size
        vector[double] rhs
        void reshape(int) except +
        void join(const int*, int)
        void clear() except +
        void add(int, int, double)
        void add(int, const int*, const double*, int)
        void add_rows(const int*, int, const double*, long, const double*, int, double)
        double get(int, int)
        bint eliminate(int)
        void substitute()
        void whiten(double*, int)


# What a pass over the factors is for.
cdef enum Purpose:
    OUTLINE, BUILD, COST


# Levenberg's damping, as information on every unknown. Marquardt's, which scales with the
# diagonal, would freeze whatever the IMU's very stiff factors tie together.
cdef double LEAST_DAMPING = 100, MOST_DAMPING = 1e14


cdef int invert_root(const double* covariance, int size, double* out) except -1:
    """The lower triangular W with W covariance W' = 1; NaN if there is none."""
    cdef Skyline matrix
    cdef vector[double] columns
    cdef vector[int] everything
    cdef int i, j, k
    matrix.reshape(size)
    for i in range(size):
        everything.push_back(i)
    matrix.join(everything.data(), size)
    matrix.clear()
    for i in range(size):
        matrix.add(i, everything.data(), covariance + i * size, i + 1)
    cdef double unit = 1 if matrix.eliminate(matrix.size) else NAN
    for j in range(0, size, 4):
        columns.assign(4 * matrix.size, 0)
        for k in range(4):
            columns[4 * (j + k) + k] = unit
        matrix.whiten(&columns[4 * j], j)
        for i in range(size):
            for k in range(min(4, size - j)):
                out[i * size + j + k] = columns[4 * i + k]
    return 0


cdef inline double rescale(Robust* robust) noexcept nogil:
    """Returns about how much the next step could gain from the new weight."""
    cdef double before = robust.weight
    robust.weight = scaling(robust.misfit, robust.knee)
    return square(robust.weight - before) * robust.misfit


cdef class Problem:
    cdef vector[Node] nodes
    cdef long long first  # the number of the oldest node
    cdef vector[Feature] features
    cdef vector[Sighting] sightings
    cdef vector[Carried] carried
    cdef vector[Linear] linear
    cdef vector[Link] links
    cdef Skyline normal
    cdef int rig_column
    cdef bint leaving_only  # whether passes keep to the factors on what is being marginalised
    cdef Rows rows
    cdef vector[double] columns
    cdef readonly int iterations

    cdef Node* node(self, long long number) noexcept nogil:
        return &self.nodes[number - self.first]

    cdef int arrange(self) except -1 nogil:
        """Give every variable its columns, and return their number. The order decides the cost."""
        raise NotImplementedError

    cdef int outline(self, int unknowns) except -1 nogil:
        self.normal.reshape(unknowns)
        self.visit(OUTLINE)
        return 0

    cdef double visit(self, Purpose purpose) noexcept nogil:
        """One pass over the factors. Returns their weighted squared residuals."""
        cdef Rows* rows = &self.rows
        cdef bint derive = purpose == BUILD, every = not self.leaving_only
        cdef int rig = self.rig_column
        cdef double cost = 0
        cdef Node* node
        cdef Feature* feature
        cdef Sighting* seen
        cdef Carried* trail
        cdef Link* link
        cdef size_t i
        for i in range(self.nodes.size()):
            node = &self.nodes[i]
            locate_radar(node)
            if i and node.follows and (every or i == 1):
                imu_rows(rows, node - 1, node, rig, derive)
                cost += self.take(purpose, NULL, 1)
            if node.dopplers.count and (every or i == 0):
                doppler_rows(rows, node, rig)
                cost += self.take(purpose, &node.dopplers.robust, 1)
        for i in range(self.sightings.size()):
            seen = &self.sightings[i]
            feature = &self.features[seen.feature]
            if every or seen.node == self.first or feature.leaving:
                sighting_rows(rows, seen, self.node(seen.node), feature, rig, derive)
                cost += self.take(purpose, &seen.robust, seen.credit)
        for i in range(self.carried.size()):
            trail = &self.carried[i]
            if every or trail.then == self.first:
                carried_rows(rows, trail, self.node(trail.then), self.node(trail.now), rig)
                cost += self.take(purpose, &trail.robust, 1)
        for i in range(self.linear.size()):
            if every or self.linear[i].node == self.first:
                linear_rows(rows, &self.linear[i], self.node(self.linear[i].node), rig)
                cost += self.take(purpose, NULL, 1)
        for i in range(self.links.size()):
            link = &self.links[i]
            link_rows(rows, link, &self.features[link.earlier], &self.features[link.later])
            cost += self.take(purpose, NULL, 1)
        return cost

    cdef double take(self, Purpose purpose, Robust* robust, double credit) noexcept nogil:
        """Add `rows` to the normal equations, or to their outline."""
        cdef Rows* rows = &self.rows
        cdef double misfit = 0, weight = credit
        cdef int k
        if purpose == OUTLINE:
            self.normal.join(rows.columns, rows.width)
            return 0
        for k in range(rows.count):
            misfit += square(rows.residuals[k])
        if robust != NULL:
            robust.misfit = misfit
            weight *= robust.weight
        if purpose == BUILD:
            self.normal.add_rows(
                rows.columns, rows.width, rows.jacobian[0], WIDEST_FACTOR, rows.residuals, rows.count,
                weight,
            )
        return weight * misfit

    cdef void move(self) noexcept nogil:
        """By the solution of the normal equations."""
        cdef double* step = self.normal.rhs.data()
        cdef double error[CORE_CAPACITY]
        cdef Node* node
        cdef Feature* feature
        cdef size_t i
        cdef int j
        for i in range(self.nodes.size()):
            node = &self.nodes[i]
            for j in range(core_size(&node.x)):
                error[j] = step[core_column(node, self.rig_column, j)]
            node.before = node.x
            move_core(&node.x, error)
        for i in range(self.features.size()):
            feature = &self.features[i]
            if feature.serial >= 0:
                feature.before = feature.position
                feature.position = feature.position + load(step + feature.column)

    cdef void move_back(self) noexcept nogil:
        cdef size_t i
        for i in range(self.nodes.size()):
            self.nodes[i].x = self.nodes[i].before
        for i in range(self.features.size()):
            self.features[i].position = self.features[i].before

    cdef double reweigh(self) noexcept nogil:
        cdef double gain = 0
        cdef size_t i
        for i in range(self.nodes.size()):
            gain += rescale(&self.nodes[i].dopplers.robust)
        for i in range(self.sightings.size()):
            gain += rescale(&self.sightings[i].robust)
        for i in range(self.carried.size()):
            gain += rescale(&self.carried[i].robust)
        return gain

    cdef bint optimise(self, int most_iterations, double tolerance) except -1 nogil:
        """Levenberg-Marquardt, until a step brings what the linear model promised.

        False if the equations have no solution. Otherwise `normal` is left factorised, undamped.
        """
        cdef double damping = 0, used = 0, before, after, promised, left
        cdef int unknowns = self.arrange(), i
        self.outline(unknowns)
        for _ in range(most_iterations):
            self.iterations += 1
            self.normal.clear()
            before, used = self.visit(BUILD), damping
            for i in range(unknowns):
                self.normal.add(i, i, damping)
            if not (before < INFINITY and self.normal.eliminate(self.normal.size)):
                return False
            promised = 0
            for i in range(unknowns):
                promised += square(self.normal.rhs[i])
            self.normal.substitute()
            for i in range(unknowns):
                promised += damping * square(self.normal.rhs[i])
            self.move()
            after = self.visit(COST)
            if not after < before + tolerance:
                self.move_back()
                self.visit(COST)
                damping = clamp(30 * damping, LEAST_DAMPING, MOST_DAMPING)
                continue
            left = fabs(before - promised - after) + self.reweigh() + (promised if damping else 0)
            if left < tolerance:
                break
            damping = damping / 10 if damping > LEAST_DAMPING else 0
        if used == 0:
            return True
        self.normal.clear()
        self.visit(BUILD)
        return self.normal.eliminate(self.normal.size)

    cdef int marginal(self, Node* node, double* covariance) except -1 nogil:
        """The covariance of a node's core state: cheap if its columns are among the last."""
        cdef int start = min(node.pose_column, node.rest_column), i, j, k
        cdef int length = self.normal.size - start, size = core_size(&node.x)
        cdef double total
        cdef double* left
        cdef double* right
        self.columns.assign((size + 3) * length, 0)
        for i in range(size):
            k = core_column(node, self.rig_column, i) - start
            self.columns[4 * (i // 4 * length + k) + i % 4] = 1
        for i in range(0, size, 4):
            self.normal.whiten(&self.columns[i * length], start)
        for i in range(size):
            left = &self.columns[i // 4 * 4 * length + i % 4]
            for j in range(i + 1):
                right, total = &self.columns[j // 4 * 4 * length + j % 4], 0
                for k in range(0, 4 * length, 4):
                    total += left[k] * right[k]
                covariance[i * size + j] = covariance[j * size + i] = total
        return 0
