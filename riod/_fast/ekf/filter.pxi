# The errors are the core state's, then six for each pose in each radar's window, then three for
# each landmark. A cloned pose is the radar's at the scan's true time, so the mounting and the time
# offset enter once, when it is cloned, and the models of trails and landmarks need neither.

cdef enum:
    PIVOTS = 4  # the radar's attitude, and the time offset


cdef class Ekf(Backend):
    cdef Covariance errors
    cdef TrailEquations trails
    cdef Row rows[ACCEL_BIAS]
    cdef object shear_memory
    cdef double* shear
    cdef int radar  # of the newest scan
    cdef int newest_clone  # the index of that scan's pose
    cdef int first_clone, first_landmark
    cdef Pose poses[RADAR_CAPACITY * SLOT_CAPACITY]
    cdef bint cloned[RADAR_CAPACITY * SLOT_CAPACITY]
    cdef Vec3 landmarks[RADAR_CAPACITY * LANDMARK_CAPACITY]
    cdef bint held[RADAR_CAPACITY * LANDMARK_CAPACITY]

    def __init__(self, tuning, layout, ImuHistory imu):
        Backend.__init__(self, tuning, layout, imu)
        cdef int radars = self.state.core.radar_count
        self.trails = TrailEquations(self.slots)
        self.first_clone = self.state.size
        self.first_landmark = self.first_clone + 6 * radars * self.slots
        self.errors = Covariance(self.first_landmark + 3 * radars * self.most_landmarks)
        self.covariance = self.errors.matrix[: self.state.size, : self.state.size]
        self.p, self.stride = self.errors.p, self.errors.stride
        self.shear_memory = np.zeros((PIVOTS, self.stride))
        self.shear = doubles(self.shear_memory, 0)

    def start(self, CoreState state, covariance):
        """Begin from this core state and its covariance, with no poses and no landmarks."""
        self.begin(state)
        self.errors.restart(np.array(covariance))
        self.trails.clear()
        memset(self.cloned, 0, sizeof(self.cloned))
        memset(self.held, 0, sizeof(self.held))

    def predict(self, double time_s, int radar=0):
        """Move the state on to the time of this radar's scan."""
        cdef Blocks transition, noise
        cdef double dense[INERTIAL * INERTIAL]
        cdef Core before = self.state.core[0]
        cdef double dt = time_s - before.time
        cdef int i
        self.radar = checked_radar(self.state.core, radar)
        set_identity(&transition, 1)
        set_identity(&noise, 0)
        integrate(self.imu, self.state.core, time_s, &noise, &transition)
        store_blocks(dense, INERTIAL, &transition, 5)
        for i in range(ACCEL_BIAS):
            self.rows[i].count = 0
            put_all(&self.rows[i], 0, dense + i * INERTIAL, INERTIAL, 1)
        cdef Mat3 shear = mounting_shear(&before, self.state.core, self.unexcited(&before, &noise))
        for i in range(3):
            put3(&self.rows[VELOCITY + i], view_column(radar, RADAR_ROTATION), shear[i])
        self.errors.assign(0, self.rows, ACCEL_BIAS)
        store_blocks(dense, INERTIAL, &noise, 5)
        self.errors.add_noise_matrix(0, dense, INERTIAL)
        for i in range(ACCEL_BIAS, self.state.size):
            self.errors.add_noise(i, self.take_noise(i, dt))
        self.slip(self.take_noise(HEIGHT, dt))

    def fuse(self, columns, rows, residuals):
        """Take residuals = rows * the errors in these columns + noise of unit variance."""
        cdef int chosen[CORE_CAPACITY]
        cdef int width = self.check(columns, rows, residuals, chosen), count = len(residuals), i, j
        cdef double* jacobian = doubles(rows, count * width)
        cdef double* values = doubles(residuals, count)
        for i in range(count):
            self.rows[0].count = 0
            for j in range(width):
                put(self.rows, chosen[j], jacobian[i * width + j])
            self.errors.measure(self.rows, values[i])
        self.correct()

    def fuse_velocity(self, EgoVelocity ego):
        """Take a scan's Dopplers."""
        cdef int i
        for i in range(ego.rows):
            put_view(self.rows, ego.radar, ego.jacobian_data + i * VIEW)
            self.errors.measure(self.rows, ego.residual_data[i])
        self.correct()

    cdef bint clone(self, int radar, long long scan) except -1:
        cdef Core* x = self.state.core
        cdef Motion motion = self.imu.motion(x.time)
        cdef double jacobian[6 * VIEW]
        cdef int index = self.pose_index(radar, scan), i
        self.poses[index], self.cloned[index] = radar_pose(x, radar, &motion, jacobian), True
        self.newest_clone = index
        for i in range(6):
            put_view(&self.rows[i], radar, jacobian + i * VIEW)
        self.errors.assign(self.first_clone + 6 * index, self.rows, 6)
        return True

    cdef Pose pose(self, int radar, long long scan) noexcept:
        return self.poses[self.pose_index(radar, scan)]

    cdef Vec3 landmark(self, int radar, int slot) noexcept:
        return self.landmarks[radar * self.most_landmarks + slot]

    cdef Mat3 spread(self, int radar, int slot, Mat3 wander) except *:
        cdef int index = radar * self.most_landmarks + slot, at = self.first_landmark + 3 * index
        cdef int clone = self.first_clone + 6 * self.newest_clone
        self.errors.add_noise3(at, wander)
        # The landmark's error as seen from the radar is e_point - e_position + arm e_attitude.
        cdef Mat3 arm = skew(self.landmarks[index] - self.poses[self.newest_clone].position)
        cdef Mat3 mixed = (
            arm * (self.errors.block(clone + 3, at) - self.errors.block(clone + 3, clone))
            - self.errors.block(clone, at)
        )
        return (
            self.errors.block(at, at)
            + self.errors.block(clone, clone)
            + sandwich(arm, self.errors.block(clone + 3, clone + 3))
            + mixed
            + mixed.T()
        )

    cdef int add_trail(self, int radar, TrailFit* fit, int slot, bint measures) except -1:
        cdef Vec3 slope
        cdef int i, k
        self.trails.couple(fit)
        if measures:
            self.trails.add_fit(fit)
        if slot < 0:
            return 0
        for k in range(3):
            self.rows[k].count = 0
        for i in range(self.trails.size):
            slope = fit.spread * self.trails.coupling[i]
            for k in range(3):
                put(&self.rows[k], self.trail_error(radar, i), -slope[k])
        self.add_landmark(radar, slot, fit.position, fit.spread)
        return 0

    cdef double carried_variance(self, int radar, CarriedRange* carried) noexcept:
        cdef int first = self.trail_error(radar, ANTENNAS) - ANTENNAS
        self.put_carried(carried, first)
        return self.errors.variance(self.rows)

    cdef int add_carried(self, int radar, CarriedRange* carried, double nis) except -1:
        cdef Row* row = self.rows
        self.put_carried(carried, 0)
        self.trails.add_row(row.columns, row.values, row.count, carried.residual)
        return 0

    cdef int add_lone_landmark(self, int radar, int slot, Detection* seen, Vec3 place) except -1:
        cdef int clone = self.first_clone + 6 * self.newest_clone, k
        cdef Mat3 arm = skew(self.poses[self.newest_clone].position - place)
        for k in range(3):
            self.rows[k].count = 0
            put(&self.rows[k], clone + k, 1)
            put3(&self.rows[k], clone + 3, arm[k])
        self.add_landmark(radar, slot, place, scalar(lone_variance()))
        return 0

    cdef int see_landmark(self, int radar, int slot, LandmarkMatch* match) except -1:
        cdef Sight* s = &match.sight
        cdef Vec3 residual = match.point.polar - s.polar
        cdef int clone = self.first_clone + 6 * self.newest_clone, k
        cdef int at = self.first_landmark + 3 * (radar * self.most_landmarks + slot)
        cdef double by_antenna[ANTENNAS]
        cdef double scale
        cdef Row* row = self.rows
        self.measure_trails(radar)
        for k in range(match.rows):
            scale = sqrt(match.weight / match.point.variance[k])
            sight_by_antenna(s, k, by_antenna)
            row.count = 0
            put_all(row, view_column(radar, ANTENNA), by_antenna, ANTENNAS, scale)
            put3(row, clone, s.by_point[k] * -scale)
            put3(row, clone + 3, s.by_attitude[k] * scale)
            put3(row, at, s.by_point[k] * scale)
            self.errors.measure(row, residual[k] * scale)
        return 0

    cdef void forget_landmark(self, int radar, int slot) noexcept:
        self.held[radar * self.most_landmarks + slot] = False

    cdef int finish_scan(self, int radar) except -1:
        self.measure_trails(radar)
        self.correct()
        return 0

    cdef inline int pose_index(self, int radar, long long scan) noexcept:
        return radar * self.slots + scan % self.slots

    cdef inline int trail_error(self, int radar, int unknown) noexcept:
        """Where one of the trail equations' unknowns is among the errors."""
        if unknown < ANTENNAS:
            return view_column(radar, ANTENNA + unknown)
        return self.first_clone + 6 * radar * self.slots + unknown - ANTENNAS

    cdef void slip(self, double variance) noexcept:
        """Add one noise to every height in the state."""
        if variance == 0:
            return
        cdef int heights[1 + RADAR_CAPACITY * (SLOT_CAPACITY + LANDMARK_CAPACITY)]
        cdef int count = 1, radars = self.state.core.radar_count, i
        heights[0] = HEIGHT
        for i in range(radars * self.slots):
            heights[count] = self.first_clone + 6 * i + HEIGHT
            count += self.cloned[i]
        for i in range(radars * self.most_landmarks):
            heights[count] = self.first_landmark + 3 * i + HEIGHT
            count += self.held[i]
        self.errors.add_common_noise(heights, count, variance)

    cdef void put_carried(self, CarriedRange* carried, int first) noexcept:
        """Into the first row, over the trail equations' unknowns counted from `first`."""
        cdef Row* row = self.rows
        row.count = 0
        put_all(row, first + self.trails.column(carried.then), carried.jacobian, 6, carried.scale)
        put_all(row, first + self.trails.column(carried.now), carried.jacobian + 6, 3, carried.scale)

    cdef void add_landmark(self, int radar, int slot, Vec3 place, Mat3 noise) noexcept:
        """Its error is `rows` times the present errors, plus noise."""
        cdef int index = radar * self.most_landmarks + slot
        self.landmarks[index], self.held[index] = place, True
        self.errors.assign(self.first_landmark + 3 * index, self.rows, 3)
        self.errors.add_noise3(self.first_landmark + 3 * index, noise)

    cdef void measure_trails(self, int radar) noexcept:
        """Those that have been added since the last call."""
        if self.trails.empty:
            return
        cdef int size = self.trails.size, i, j
        cdef double* row
        square_root(self.trails.information, self.trails.vector, size)
        for i in range(size):
            row = self.trails.information + i * size
            if row[i] != 0:
                self.rows[0].count = 0
                for j in range(i, size):
                    put(self.rows, self.trail_error(radar, j), row[j])
                self.errors.measure(self.rows, self.trails.vector[i])
        self.trails.clear()

    cdef void correct(self) noexcept:
        """Move every estimate by the pending update.

        The radar cannot tell if it is turned together with all positions and velocities, nor a
        time offset from a shift along its path. In the errors, these are directions that depend on
        the estimates. When those move, the covariance is sheared to follow, as the invariant EKF's
        is; otherwise the next Jacobians would find information on yaw, the mounting and the time
        offset that is not there.
        """
        if not self.errors.pending:
            return
        cdef double* error = self.errors.correction
        cdef int radars = self.state.core.radar_count, stride = self.stride, i, at
        move_core(self.state.core, error)
        memset(self.shear, 0, PIVOTS * stride * sizeof(double))
        self.follow(POSITION)
        self.follow(VELOCITY)
        store(self.shear + 3 * stride + POSITION, -load(error + VELOCITY))
        for i in range(radars * self.slots):
            at = self.first_clone + 6 * i
            if self.cloned[i]:
                self.poses[i].position = self.poses[i].position + self.follow(at)
                self.poses[i].attitude = rotation(load(error + at + 3)) * self.poses[i].attitude
        for i in range(radars * self.most_landmarks):
            if self.held[i]:
                self.landmarks[i] = self.landmarks[i] + self.follow(self.first_landmark + 3 * i)
        for i in range(PIVOTS):
            self.rows[i].count = 0
            put(&self.rows[i], ATTITUDE + i if i < 3 else view_column(self.radar, TIME_OFFSET), 1)
        for i in range(3):
            put3(&self.rows[i], view_column(self.radar, RADAR_ROTATION), self.state.core.attitude[i])
        self.errors.commit(self.rows, self.shear, PIVOTS if self.consistent else 0)
        memset(error, 0, stride * sizeof(double))

    cdef Vec3 follow(self, int at) noexcept:
        """The correction of a vector in the world. Notes how a turn's effect on it changes."""
        cdef Vec3 change = load(self.errors.correction + at)
        store_block(self.shear + at, self.stride, skew(change))
        return change


cdef void put_view(Row* row, int radar, const double* values) noexcept nogil:
    """Make this the row."""
    row.count = 0
    put_all(row, 0, values, INERTIAL, 1)
    put_all(row, view_column(radar, INERTIAL), values + INERTIAL, RADAR_ERRORS, 1)
