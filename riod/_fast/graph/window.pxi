# The sliding window: what leaves it becomes a prior on what stays, by the Schur complement.

cdef extern from "graph/products.h" nogil:
    void subtract_products(double* matrix, int size, const double* vectors, int count)

cdef enum:
    PIVOTS = 4  # the radar's attitude, and the time offset

# A landmark's wander reaches the prior in portions of this summed variance, in square metres.
cdef double WANDER_PORTION = 5e-5


cdef inline double inner(const double* a, const double* b, int count) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(count):
        total += a[i] * b[i]
    return total


@cython.final
cdef class Window(Problem):
    cdef long long serials
    cdef int rest, rig  # their sizes
    cdef bint consistent
    cdef bint solved  # whether the newest node has been through a solve
    # The prior: its cost is d' information d - 2 d' pull, where d leads from the fixed points to
    # the estimates of the poses, the oldest node's rest, the landmarks in it and the rig.
    cdef int prior_size, prior_poses
    cdef vector[double] information, pull
    cdef vector[int] prior_columns
    cdef vector[double] moved, shears, gradient, scratch
    cdef vector[double] losses  # vectors v, for each of which the information is yet to lose v v'

    def __init__(self, tuning, CoreState state):
        self.consistent = tuning.consistency
        self.rest, self.rig = node_size(state.core) - POSE, rig_size(state.core)

    cdef void clear(self) noexcept:
        self.first += self.nodes.size()
        self.nodes.clear()
        self.features.clear()
        self.sightings.clear()
        self.carried.clear()
        self.linear.clear()
        self.prior_size = 0

    cdef long long newest(self) noexcept:
        return self.first + self.nodes.size() - 1

    cdef int add_feature(self, Vec3 position, int slot) except -1:
        cdef size_t i = 0
        while i < self.features.size() and self.features[i].serial >= 0:
            i += 1
        if i == self.features.size():
            self.features.resize(i + 1)
        cdef Feature* feature = &self.features[i]
        memset(feature, 0, sizeof(Feature))
        feature.position, feature.slot, feature.serial = position, slot, self.serials
        self.serials += 1
        return i

    cdef int arrange(self) except -1 nogil:
        # First what is tied to little, so that the rows stay short; last what needs a covariance.
        cdef int newest = self.nodes.size() - 1, column = 0, i
        for i in range(<int>self.features.size()):
            if self.features[i].serial >= 0 and self.features[i].slot < 0 and not self.features[i].in_prior:
                self.features[i].column = column
                column += 3
        for i in range(newest - 1, -1, -1):
            self.nodes[i].rest_column = column
            column += self.rest
        for i in range(newest):
            self.nodes[i].pose_column = column
            column += POSE
        for i in range(<int>self.features.size()):
            if self.features[i].serial >= 0 and (self.features[i].slot >= 0 or self.features[i].in_prior):
                self.features[i].column = column
                column += 3
        self.nodes[newest].pose_column, self.nodes[newest].rest_column = column, column + POSE
        self.rig_column = column + POSE + self.rest
        return self.rig_column + self.rig

    cdef double visit(self, Purpose purpose) noexcept nogil:
        return Problem.visit(self, purpose) + (self.visit_prior(purpose) if self.prior_size else 0)

    cdef bint marginalise(self, const double* rig_variances) except -1 nogil:
        """Drop the oldest node, and the points that only it kept. False if that fails.

        The rig's errors and the landmarks wander. They are constant within the window, and the
        prior is made vaguer instead: for the rig, by these variances.
        """
        cdef int real = self.arrange_leaving(), gone = (real + 3) // 4 * 4, i
        cdef int unknowns = self.rig_column + self.rig
        self.leaving_only = True
        self.outline(unknowns)
        self.normal.clear()
        self.visit(BUILD)
        self.leaving_only = False
        for i in range(real, gone):
            self.normal.add(i, i, 1)
        cdef bint solved = self.normal.eliminate(gone)
        self.forget()
        self.keep_prior(gone, unknowns)
        self.loosen(rig_variances)
        return solved

    cdef int arrange_leaving(self) except -1 nogil:
        """What leaves, and from the next multiple of four what stays. Returns the former's size."""
        cdef int column = 0, leaving
        cdef Feature* feature
        cdef size_t i
        for i in range(self.sightings.size()):
            if self.sightings[i].node == self.first:
                self.features[self.sightings[i].feature].leaving = True
        for i in range(self.features.size()):
            feature = &self.features[i]
            feature.leaving = feature.serial >= 0 and feature.slot < 0 and (feature.leaving or feature.in_prior)
            if feature.leaving:
                feature.column = column
                column += 3
        self.nodes[0].rest_column, self.nodes[0].pose_column = column, column + self.rest
        leaving = column + POSE + self.rest
        column = (leaving + 3) // 4 * 4
        for i in range(1, self.nodes.size()):
            self.nodes[i].pose_column = column
            column += POSE
        self.nodes[1].rest_column = column
        column += self.rest
        for i in range(self.features.size()):
            if self.features[i].serial >= 0 and self.features[i].slot >= 0:
                self.features[i].column = column
                column += 3
        self.rig_column = column
        return leaving

    cdef void forget(self) noexcept nogil:
        cdef size_t kept = 0, i
        for i in range(self.sightings.size()):
            self.sightings[kept] = self.sightings[i]
            kept += not (
                self.sightings[i].node == self.first or self.features[self.sightings[i].feature].leaving
            )
        self.sightings.erase(self.sightings.begin() + kept, self.sightings.end())
        kept = 0
        for i in range(self.carried.size()):
            self.carried[kept] = self.carried[i]
            kept += self.carried[i].then != self.first
        self.carried.erase(self.carried.begin() + kept, self.carried.end())
        kept = 0
        while kept < self.linear.size() and self.linear[kept].node == self.first:
            kept += 1
        self.linear.erase(self.linear.begin(), self.linear.begin() + kept)
        for i in range(self.features.size()):
            if self.features[i].leaving:
                self.features[i].serial = -1
        self.nodes.erase(self.nodes.begin())
        self.first += 1

    cdef int keep_prior(self, int gone, int unknowns) except -1 nogil:
        cdef int size = unknowns - gone, i, j
        cdef Feature* feature
        self.prior_size, self.prior_poses = size, self.nodes.size()
        self.information.resize(size * size)
        self.prior_columns.resize(size)
        self.pull.resize(size)
        self.moved.resize(size)
        self.shears.resize(PIVOTS * size)
        self.gradient.resize(size)
        self.scratch.resize(size)
        for i in range(size):
            self.pull[i] = self.normal.rhs[gone + i]
            for j in range(i + 1):
                self.information[i * size + j] = self.normal.get(gone + i, gone + j)
                self.information[j * size + i] = self.information[i * size + j]
        for i in range(self.prior_poses):
            self.nodes[i].fixed = self.nodes[i].x
        for i in range(<int>self.features.size()):
            feature = &self.features[i]
            feature.in_prior, feature.fixed = feature.serial >= 0 and feature.slot >= 0, feature.position
        return 0

    cdef int loosen(self, const double* rig_variances) except -1 nogil:
        cdef int index = POSE * self.prior_poses + self.rest, i, k
        cdef Feature* feature
        cdef Mat3 unapplied
        cdef Vec3 direction
        cdef double sigma
        self.losses.clear()
        for i in range(<int>self.features.size()):
            feature = &self.features[i]
            if not feature.in_prior:
                continue
            unapplied = feature.wander - feature.wander_in_prior
            if trace(unapplied) > WANDER_PORTION:
                feature.wander_in_prior = feature.wander
                for k in range(3):  # by the columns of its Cholesky factor
                    if unapplied[k][k] > 1e-12:
                        direction = unapplied[k] * (1 / sqrt(unapplied[k][k]))
                        unapplied = unapplied - outer(direction, direction)
                        self.add_process_noise(index, &direction.x, 3)
            index += 3
        for i in range(self.rig):
            if rig_variances[i] > 0:
                sigma = sqrt(rig_variances[i])
                self.add_process_noise(index + i, &sigma, 1)
        cdef int count = self.losses.size() // self.prior_size
        if count:
            self.losses.resize(self.losses.size() + 15)
            subtract_products(self.information.data(), self.prior_size, self.losses.data(), count)
        return 0

    cdef int add_process_noise(self, int index, const double* noise, int width) except -1 nogil:
        """Add unit noise times this vector to the prior's variables from `index` on.

        What the information loses by that waits in `losses`, as all are quicker to subtract at once.
        """
        cdef int size = self.prior_size, earlier = self.losses.size() // size, i, j
        self.losses.resize((earlier + 1) * size)
        cdef double* column = &self.losses[earlier * size]
        cdef double* row
        cdef double value
        for i in range(width + earlier):
            if i < width:
                row, value = &self.information[(index + i) * size], noise[i]
            else:
                row = &self.losses[(i - width) * size]
                value = -inner(row + index, noise, width)
            for j in range(size):
                column[j] += value * row[j]
        cdef double scale = 1 / sqrt(1 + inner(noise, column + index, width))
        cdef double pull = inner(noise, &self.pull[index], width) * scale
        for j in range(size):
            column[j] *= scale
            self.pull[j] -= column[j] * pull
        return 0

    cdef void locate_prior(self) noexcept nogil:
        """For each of its variables: the column, the way from the fixed point, and the shears."""
        cdef int size = self.prior_size, index = 0, i
        cdef double moved[CORE_CAPACITY]
        cdef Node* node
        cdef Feature* feature
        memset(self.shears.data(), 0, PIVOTS * size * sizeof(double))
        for i in range(self.prior_poses):
            node = &self.nodes[i]
            difference(&node.x, &node.fixed, moved)
            store(&self.shears[3 * size + index], -load(moved + VELOCITY))
            self.place(&index, node.pose_column, moved, POSE, True)
        node = &self.nodes[0]
        difference(&node.x, &node.fixed, moved)
        self.place(&index, node.rest_column, moved + VELOCITY, INERTIAL - POSE, True)
        i = first_extra(&node.x)
        self.place(&index, core_column(node, 0, i), moved + i, node.x.extra_count, False)
        for i in range(<int>self.features.size()):
            feature = &self.features[i]
            if feature.in_prior:
                store(moved, feature.position - feature.fixed)
                self.place(&index, feature.column, moved, 3, True)
        self.place(&index, self.rig_column, moved + INERTIAL, self.rig, False)

    cdef void place(self, int* index, int column, double* moved, int count, bint turns) noexcept nogil:
        """A block of variables. If it `turns`, its first three are a vector in the world."""
        cdef int i
        if turns:
            store_block(&self.shears[index[0]], self.prior_size, skew(load(moved)))
        for i in range(count):
            self.prior_columns[index[0] + i], self.moved[index[0] + i] = column + i, moved[i]
        index[0] += count

    cdef void weigh(self, const double* values, double* out) noexcept nogil:
        """Multiply by the prior's information."""
        cdef Py_ssize_t size = self.prior_size, i, j
        cdef double* row
        cdef double value
        memset(out, 0, size * sizeof(double))
        for i in range(size):
            row, value = &self.information[i * size], values[i]
            for j in range(size if value != 0 else 0):
                out[j] += value * row[j]

    cdef double visit_prior(self, Purpose purpose) noexcept nogil:
        self.locate_prior()
        cdef int size = self.prior_size, i
        cdef int* columns = self.prior_columns.data()
        cdef double* gradient = self.gradient.data()
        cdef double cost = 0
        if purpose == OUTLINE:
            self.normal.join(columns, size)
            return 0
        self.weigh(self.moved.data(), gradient)
        for i in range(size):
            gradient[i] = self.pull[i] - gradient[i]
            cost -= self.moved[i] * (self.pull[i] + gradient[i])
        if purpose == COST:
            return cost
        for i in range(size):
            self.normal.rhs[columns[i]] += gradient[i]
            self.normal.add(columns[i], columns, &self.information[i * size], i + 1)
        if self.consistent:
            self.shear_prior()
        return cost

    cdef void shear_prior(self) noexcept nogil:
        """Keep the prior as blind as the factors that it replaced.

        The radar cannot tell if it is turned together with all positions and velocities, nor a time
        offset from a shift along its path. These directions depend on the estimates, and the prior
        has them as they were at its fixed points. So its Jacobian is not the identity, but
        1 - the sum of shear * pivot', which maps today's directions onto those. The EKF shears its
        covariance in the same way.
        """
        cdef int size = self.prior_size, i, j, k, m
        cdef int rig = radar_column(&self.nodes.back(), size - self.rig)
        cdef int* columns = self.prior_columns.data()
        cdef double* column = self.scratch.data()
        cdef int pivots[PIVOTS][4]
        cdef double shares[PIVOTS][4]
        cdef double half[PIVOTS]
        cdef double pull
        for k in range(PIVOTS):
            pivots[k][0], shares[k][0] = ATTITUDE + k if k < 3 else rig + MOUNTING - 1, 1
            for j in range(3):
                pivots[k][1 + j] = rig + 3 + j
                shares[k][1 + j] = self.nodes[0].x.attitude[k][j] if k < 3 else 0
        for k in range(PIVOTS):
            self.weigh(&self.shears[k * size], column)
            pull = inner(&self.shears[k * size], self.gradient.data(), size)
            for m in range(PIVOTS):
                half[m] = inner(&self.shears[m * size], column, size) / 2
            for m in range(PIVOTS):
                for j in range(4):
                    column[pivots[m][j]] -= half[m] * shares[m][j]
            for j in range(4):
                m = pivots[k][j]
                self.normal.rhs[columns[m]] -= shares[k][j] * pull
                for i in range(size):
                    self.normal.add(columns[m], columns[i], -shares[k][j] * column[i] * (1 + (i == m)))

    cdef Mat3 spread(self, Feature* feature) except *:
        """The covariance of a landmark's place, as seen from the radar at the newest node."""
        cdef Node* node = &self.nodes.back()
        cdef Mat3 arm = skew(feature.position - node.radar.position)
        cdef Mat3 result = feature.wander - feature.wander_in_prior
        cdef int length = self.normal.size - feature.column, j, k, column
        cdef int mounting = radar_column(node, self.rig_column)
        cdef double row[POSE_INPUTS]
        self.columns.assign(4 * length, 0)
        cdef double* x = self.columns.data()
        for k in range(3):
            x[5 * k] = 1
            through_radar(node, scalar(-1)[k], arm[k], row)
            for j in range(POSE_INPUTS):
                column = j + (node.pose_column if j < POSE else mounting - POSE)
                x[4 * (column - feature.column) + k] = row[j]
        self.normal.whiten(x, feature.column)
        for j in range(length):
            result = result + outer(load(x + 4 * j), load(x + 4 * j))
        return result
