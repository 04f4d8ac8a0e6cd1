# The factor-graph back end: it turns each scan into factors, and solves the window anew.
#
# The window is solved once for each state: when the state has its first measurement, which is
# mostly the Dopplers, because the front end then needs it for matching. The scan's matches take
# effect in the next solve. Further rows correct the newest state at once, as in a Kalman filter.

cdef int MOST_ITERATIONS = 4  # of one solve; the next goes on from there
# Beyond those that a trail can span: ten in all, with the same trails as the EKF gets.
cdef int SPARE_STATES = 1
cdef double TOLERANCE = 0.5  # of the summed squared residuals
cdef double KNEE_SIGMAS = 2.0  # where dynamic covariance scaling begins
# The walk of one of the rig's errors reaches the prior in portions of this share of its variance.
cdef double WALK_PORTION = 0.005
# Variances of zero cannot be inverted: those of a fixed calibration, or of two states at one time.
cdef double LEAST_VARIANCE = 1e-14, LEAST_STEP_VARIANCE = 1e-11


cdef class Graph(Backend):
    cdef readonly Window window
    cdef int landmark_features[RADAR_CAPACITY * LANDMARK_CAPACITY]  # -1 for a free slot
    cdef double knees[UNKNOWNS + 1]  # by the number of rows
    cdef double rig_walks[RADAR_CAPACITY * RADAR_ERRORS]  # variances that the prior has yet to gain
    cdef bint confirmed, failed

    def __init__(self, tuning, layout, ImuHistory imu):
        Backend.__init__(self, tuning, layout, imu)
        self.window = Window(tuning, self.state)
        self.stride = self.state.size
        self.covariance = np.zeros((self.stride, self.stride))
        self.p = doubles(self.covariance, 0)
        self.covariance.flags.writeable = False
        self.failed = True  # until it is started
        for i in range(1, UNKNOWNS + 1):
            self.knees[i] = chi_squared_limit(i, KNEE_SIGMAS) if tuning.robust_loss else INFINITY

    def start(self, CoreState state, covariance):
        """Begin from this core state and its covariance, with no other states and no landmarks."""
        cdef int size = self.stride
        self.begin(state)
        # Each of the start's rows is on one error, given those before it: so the first are on the
        # rig alone, and the last three say what the velocity is, and nothing else.
        order = np.r_[<int>INERTIAL : size, <int>ACCEL_BIAS : <int>INERTIAL, : <int>ACCEL_BIAS]
        corner = covariance + LEAST_VARIANCE * np.eye(size)
        ordered = np.ascontiguousarray(corner[np.ix_(order, order)])
        root = np.empty((size, size))
        invert_root(doubles(ordered, size * size), size, doubles(root, 0))
        rows = np.ascontiguousarray(root[:, np.argsort(order)])
        self.window.clear()
        memset(self.rig_walks, 0, sizeof(self.rig_walks))
        self.add_node(0)
        for i in range(size):
            self.add_row(doubles(rows[i], size), 0)
        memcpy(self.p, doubles(corner, 0), size * size * sizeof(double))
        self.confirmed = self.failed = False

    def predict(self, double time_s, int radar=0):
        """Add a state for this radar's scan, tied to the last by the IMU. The oldest may go."""
        cdef Core* x = self.state.core
        cdef Core before = x[0]
        cdef double dt = time_s - before.time, variance
        cdef double transition[INERTIAL * INERTIAL]
        cdef double noise[INERTIAL * INERTIAL]
        cdef Blocks blocks, noise_blocks
        cdef int i, j
        checked_radar(x, radar)
        if self.failed or not dt > 0:
            return
        integrate(self.imu, x, time_s, &noise_blocks, &blocks)
        store_blocks(noise, INERTIAL, &noise_blocks, 5)
        for i in range(INERTIAL):
            variance = self.take_noise(i, dt) if i >= ACCEL_BIAS else 0
            noise[i * (INERTIAL + 1)] += variance + LEAST_STEP_VARIANCE
        store_blocks(transition, INERTIAL, &blocks, 5)
        cdef Unexcited unexcited = self.unexcited(&before, &noise_blocks)
        carry(self.p, self.stride, transition, noise)

        cdef Node* node = self.add_node(radar)
        self.compose(&node.imu)
        self.move_extras(self.p, self.stride, self.stride)
        node.x = x[0]
        node.follows, node.imu.unexcited, node.imu.rotation = True, unexcited, x.radars[radar].rotation
        preintegrate(&node.imu, &before, &node.x)
        for i in range(3):
            for j in range(2):
                node.imu.by_bias[i][j] = blocks.at[i][3 + j]
        invert_root(noise, INERTIAL, node.imu.whitening)
        for i in range(x.extra_count):
            variance = self.take_noise(first_extra(x) + i, dt) + LEAST_STEP_VARIANCE
            node.imu.extra_scales[i] = 1 / sqrt(variance)
            self.p[(first_extra(x) + i) * (self.stride + 1)] += variance
        if <int>self.window.nodes.size() > x.radar_count * self.slots + SPARE_STATES:
            self.marginalise()

    def fuse_velocity(self, EgoVelocity ego):
        """Take a scan's Dopplers."""
        if self.failed:
            return
        cdef Node* node = self.node_for(checked_radar(self.state.core, ego.radar))
        cdef Radar* radar = radar_of(node)
        cdef Dopplers* d = &node.dopplers
        cdef Mat3 to_world = node.x.attitude * radar.rotation
        cdef double by_state[3 * VIEW]
        cdef double* row
        cdef int i
        d.velocity = radar_velocity(&node.x, node.source, &node.motion, by_state)
        # Where Dopplers wrap, half of them may fit a wrong velocity: so count those of its rival.
        cdef Consensus rival
        rival.count = 0
        if not self.confirmed:
            rival = ego.unaided()
            rival.count *= rival.count >= 2 * ego.fitting_by_chance(rival.velocity)
        if rival.count >= max(5, 1.2 * ego.tally.used + 2):
            self.doubt_start(to_world * (rival.velocity - d.velocity))
        else:
            self.confirmed |= 2 * ego.tally.used > ego.usable >= 5
            d.count, d.robust = ego.rows, self.robust(ego.rows, 0)
        memcpy(d.antenna, radar.antenna, sizeof(d.antenna))
        for i in range(3):
            d.acceleration[i] = ego.by_state[i * VIEW + TIME_OFFSET]
        d.velocity = d.velocity + d.acceleration * (radar.time_offset - node.stamp_offset)
        for i in range(d.count):
            row = ego.jacobian_data + i * VIEW
            d.by_velocity[i] = to_world.back(load(row + VELOCITY))
            memcpy(d.by_antenna[i], row + ANTENNA, sizeof(d.antenna))
            d.residuals[i] = ego.residual_data[i]
        self.solve()

    cdef int fuse_rows(
        self, const int* columns, int width, const double* rows, const double* residuals, int count
    ) except -1:
        cdef double row[CORE_CAPACITY]
        cdef int i, j
        if self.failed:
            return 0
        for i in range(count):
            memset(row, 0, sizeof(row))
            for j in range(width):
                row[columns[j]] += rows[i * width + j]
            self.add_row(row, residuals[i])
        if not self.window.solved:
            return self.solve()
        self.correct(count)
        return 0

    cdef void correct(self, int count) noexcept:
        """The newest state and its covariance, by the last rows. The next solve moves the rest."""
        cdef double error[CORE_CAPACITY]
        cdef double gain[CORE_CAPACITY]
        cdef int size = self.stride, i, j
        cdef double variance, residual
        cdef Window window = self.window
        cdef Linear* row
        cdef size_t k
        memset(error, 0, sizeof(error))
        for k in range(window.linear.size() - count, window.linear.size()):
            row = &window.linear[k]
            for i in range(size):
                gain[i] = inner(self.p + i * size, row.jacobian, size)
            variance = 1 + inner(gain, row.jacobian, size)
            residual = row.residual - inner(error, row.jacobian, size)
            for i in range(size):
                error[i] += gain[i] * residual / variance
                for j in range(size):
                    self.p[i * size + j] -= gain[i] * gain[j] / variance
        cdef Core* x = &window.nodes.back().x
        move_core(x, error)
        self.state.core[0] = x[0]
        for k in range(window.nodes.size() - 1):
            memcpy(window.nodes[k].x.radars, x.radars, sizeof(x.radars))
        locate_radar(&window.nodes.back())

    cdef bint clone(self, int radar, long long scan) except -1:
        if self.failed:
            return False
        self.node_for(radar).scan = scan
        self.finish_scan(radar)
        return not self.failed

    cdef bint remembers(self, int radar, long long scan) noexcept:
        return self.node_of(radar, scan) != NULL

    cdef Pose pose(self, int radar, long long scan) noexcept:
        return self.node_of(radar, scan).radar

    cdef Vec3 landmark(self, int radar, int slot) noexcept:
        return self.window.features[self.feature_of(radar, slot)[0]].position

    cdef Mat3 spread(self, int radar, int slot, Mat3 wander) except *:
        cdef Feature* feature = &self.window.features[self.feature_of(radar, slot)[0]]
        feature.wander = feature.wander + wander
        return self.window.spread(feature)

    cdef int add_trail(self, int radar, TrailFit* fit, int slot, bint measures) except -1:
        """Its reflector becomes a variable, with a factor for each detection."""
        cdef int feature = self.add_feature(radar, slot, fit.position), i
        cdef Detection* seen
        cdef Node* node
        cdef Sighting* factor
        cdef Vec3 misfit
        # A single detection places a landmark, and says nothing of the poses.
        for i in range(0 if measures else fit.count - 1, fit.count):
            seen = &fit.detections[i]
            node = self.node_of(radar, seen.scan)
            if node == NULL:
                continue
            factor = self.add_sighting(node, feature, seen.polar, seen.variance)
            misfit = seen.polar - sight(&node.radar, fit.position, radar_of(node).antenna).polar
            misfit = times(misfit, factor.scale)
            factor.credit = robust_weight(dot(misfit, misfit) / 2, fit.knee)
        return 0

    cdef int add_carried(self, int radar, CarriedRange* carried, double nis) except -1:
        cdef Carried trail
        trail.then = self.number(self.node_of(radar, carried.then))
        trail.now, trail.polar = self.window.newest(), carried.polar
        trail.distance, trail.scale = carried.distance, carried.scale
        trail.robust = self.robust(1, nis)
        self.window.carried.push_back(trail)
        return 0

    cdef int add_lone_landmark(self, int radar, int slot, Detection* seen, Vec3 place) except -1:
        cdef double angular = lone_variance() / square(seen.polar.x)
        cdef Vec3 variance = vec(lone_variance(), angular, angular)
        cdef int feature = self.add_feature(radar, slot, place)
        self.add_sighting(&self.window.nodes.back(), feature, seen.polar, variance)
        return 0

    cdef int see_landmark(self, int radar, int slot, LandmarkMatch* match) except -1:
        cdef Sighting* seen = self.add_sighting(
            &self.window.nodes.back(),
            self.feature_of(radar, slot)[0],
            match.point.polar,
            match.point.variance,
        )
        seen.credit, seen.robust = match.weight, self.robust(match.rows, 0)
        if match.rows == 1:
            seen.scale.y = seen.scale.z = 0
        return 0

    cdef void forget_landmark(self, int radar, int slot) noexcept:
        self.feature_of(radar, slot)[0] = -1

    cdef int finish_scan(self, int radar) except -1:
        return 0 if self.window.solved else self.solve()

    cdef int marginalise(self) except -1:
        cdef Window window = self.window
        cdef double variances[RADAR_CAPACITY * RADAR_ERRORS]
        cdef double dt = window.nodes[1].x.time - window.nodes[0].x.time
        cdef int i, slot
        for i in range(window.rig):
            self.rig_walks[i] += self.take_noise(INERTIAL + i, dt)
            variances[i] = 0
            if self.rig_walks[i] > WALK_PORTION * self.p[(INERTIAL + i) * (self.stride + 1)]:
                variances[i], self.rig_walks[i] = self.rig_walks[i], 0
        for i in range(<int>window.features.size()):
            slot = window.features[i].slot
            if slot >= 0 and self.landmark_features[slot] != i:
                window.features[i].slot = -1
        with nogil:
            self.failed |= not window.marginalise(variances)
        self.confirmed = True
        return self.solve() if self.failed else 0

    cdef void compose(self, Preintegral* step) noexcept:
        """The extra states' transition, from the couplings that are pending."""
        cdef int first = first_extra(self.state.core), count = self.state.core.extra_count, i
        cdef Coupling c
        memset(step.extra_transition, 0, sizeof(step.extra_transition))
        for i in range(count):
            step.extra_transition[i][i] = 1
        for c in self.couplings[: self.coupled]:
            for i in range(count):
                step.extra_transition[c.error - first][i] += (
                    c.gain * step.extra_transition[c.source - first][i]
                )

    cdef Node* add_node(self, int radar) except NULL:
        cdef Core* x = self.state.core
        self.window.nodes.resize(self.window.nodes.size() + 1)
        self.window.solved = False
        cdef Node* node = &self.window.nodes.back()
        node.x, node.motion, node.scan = x[0], self.imu.motion(x.time), -1
        node.source, node.stamp_offset = radar, x.radars[radar].time_offset
        return node

    cdef Node* node_for(self, int radar) except NULL:
        """The newest node. That of a start learns only here whose scan it is."""
        cdef Node* node = &self.window.nodes.back()
        if node.source != radar:
            if node.scan >= 0 or node.dopplers.count:
                raise ValueError("two radars' scans cannot share one state")
            node.source, node.stamp_offset = radar, node.x.radars[radar].time_offset
            self.window.solved = False
        return node

    cdef Node* node_of(self, int radar, long long scan) noexcept:
        """NULL if other states have pushed it out of the window."""
        cdef size_t i
        for i in range(self.window.nodes.size()):
            if self.window.nodes[i].scan == scan and self.window.nodes[i].source == radar:
                return &self.window.nodes[i]
        return NULL

    cdef long long number(self, Node* node) noexcept:
        return self.window.newest() - (&self.window.nodes.back() - node)

    cdef int* feature_of(self, int radar, int slot) noexcept:
        return &self.landmark_features[radar * self.most_landmarks + slot]

    cdef int add_feature(self, int radar, int slot, Vec3 position) except -1:
        if slot < 0:
            return self.window.add_feature(position, -1)
        cdef int feature = self.window.add_feature(position, radar * self.most_landmarks + slot)
        self.feature_of(radar, slot)[0] = feature
        return feature

    cdef int add_row(self, const double* jacobian, double residual) except -1:
        cdef Linear row
        row.node, row.at, row.residual = self.window.newest(), self.window.nodes.back().x, residual
        memcpy(row.jacobian, jacobian, self.stride * sizeof(double))
        self.window.linear.push_back(row)
        return 0

    cdef Sighting* add_sighting(self, Node* node, int feature, Vec3 polar, Vec3 variance) except NULL:
        cdef Sighting seen
        cdef int k
        seen.node, seen.added = self.number(node), self.window.newest()
        seen.feature, seen.polar, seen.credit, seen.robust = feature, polar, 1, self.robust(3, 0)
        for k in range(3):
            seen.scale[k] = 1 / sqrt(variance[k])
        self.window.sightings.push_back(seen)
        return &self.window.sightings.back()

    cdef Robust robust(self, int rows, double misfit) noexcept:
        """A new factor's first weight is from its innovation: its residual is not yet fitted."""
        return Robust(misfit, self.knees[rows], scaling(misfit, self.knees[rows]))

    cdef void doubt_start(self, Vec3 error) noexcept:
        """Until a scan confirms it, the start's velocity is a measurement like any other.

        This scan's points agree on a velocity that far from it, so its covariance is scaled.
        """
        cdef Linear* rows = &self.window.linear[self.stride - 3]
        cdef double misfit = 0, scale
        cdef int i, j
        for i in range(3):
            misfit += square(dot(load(rows[i].jacobian + VELOCITY), error))
        scale = min(1, 2 * self.knees[3] / (self.knees[3] + misfit))
        for i in range(3 if misfit > self.knees[3] else 0):
            for j in range(self.stride):
                rows[i].jacobian[j] *= max(scale, 1 / sqrt(misfit))

    cdef int solve(self) except -1:
        """Optimise, and show the results. After a failure the covariance is NaN."""
        cdef Window window = self.window
        cdef int i
        with nogil:  # the daemon sends poses meanwhile
            self.failed = self.failed or not window.optimise(MOST_ITERATIONS, TOLERANCE)
            if not self.failed:
                window.marginal(&window.nodes.back(), self.p)
        window.solved = True
        if self.failed:
            for i in range(self.stride * self.stride):
                self.p[i] = NAN
        else:
            self.state.core[0] = window.nodes.back().x
        return 0


cdef void carry(double* p, int size, const double* transition, const double* noise) noexcept nogil:
    """Move the core's covariance on. The front end needs it before there is anything to solve."""
    cdef double moved[CORE_CAPACITY * CORE_CAPACITY]
    cdef int i, j, k
    for _ in range(2):  # multiply from the left, and transpose
        memcpy(moved, p, size * size * sizeof(double))
        memset(moved, 0, INERTIAL * size * sizeof(double))
        for i in range(INERTIAL):
            for k in range(INERTIAL):
                for j in range(size):
                    moved[i * size + j] += transition[i * INERTIAL + k] * p[k * size + j]
        for i in range(size):
            for j in range(size):
                p[j * size + i] = moved[i * size + j]
    for i in range(INERTIAL):
        for j in range(INERTIAL):
            p[i * size + j] += noise[i * INERTIAL + j]
