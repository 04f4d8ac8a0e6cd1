# The errors are the core state's, then six for each knot in each radar's window, then three for
# each landmark. A cloned pose is the radar's at the scan's true time, so the mounting and the time
# offset enter once, when it is cloned, and the models of trails and landmarks need neither.


cdef class Ekf(Backend):
    cdef Covariance errors
    cdef TrailEquations trails
    cdef Rows rows[3]
    cdef bint measured  # since the estimates were last corrected
    cdef int radar  # of the newest scan
    cdef int newest_clone  # the first error of that scan's pose
    cdef Vec3 newest_position
    cdef int knots, first_clone, first_landmark
    cdef Window windows[RADAR_CAPACITY]
    cdef Vec3 landmarks[RADAR_CAPACITY * LANDMARK_CAPACITY]
    cdef bint held[RADAR_CAPACITY * LANDMARK_CAPACITY]

    def __init__(self, tuning, layout, ImuHistory imu):
        Backend.__init__(self, tuning, layout, imu)
        cdef int radars = self.state.core.radar_count, stride = window_stride(tuning), i
        self.knots = (self.slots - 2) // stride + 2
        for i in range(radars):
            self.windows[i].stride, self.windows[i].knots = stride, self.knots
        self.trails = TrailEquations(self.knots)
        self.first_clone = self.state.size
        self.first_landmark = self.first_clone + 6 * radars * self.knots
        size = self.first_landmark + 3 * radars * self.most_landmarks
        self.errors = Covariance(self.state.size, size)
        self.covariance = self.errors.corner
        self.p, self.stride = self.errors.core, self.errors.core_stride

    def start(self, CoreState state, covariance):
        """Begin from this core state and its covariance, with no poses and no landmarks."""
        self.begin(state)
        self.errors.restart(covariance)
        self.trails.clear()
        for i in range(RADAR_CAPACITY):
            self.windows[i].newest = -1
        memset(self.held, 0, sizeof(self.held))

    def predict(self, double time_s, int radar=0):
        """Move the state on to the time of this radar's scan."""
        cdef Blocks transition, noise
        cdef double dense[INERTIAL * INERTIAL]
        cdef Core before = self.state.core[0]
        cdef double dt = time_s - before.time
        cdef int i, j
        self.errors.commit()
        self.radar = checked_radar(self.state.core, radar)
        integrate(self.imu, self.state.core, time_s, &noise, &transition)
        for i in range(3):
            self.rows[i].count = 0
            for j in range(5):
                put_block(&self.rows[i], 3 * j, transition.at[i][j])
        cdef Unexcited unexcited = self.unexcited(&before, &noise)
        cdef Mat3 shear = mounting_shear(&before, self.state.core, &unexcited)
        put_block(&self.rows[2], view_column(radar, RADAR_ROTATION), shear)
        self.errors.assign(0, self.rows, 3)
        store_blocks(dense, INERTIAL, &noise, 5)
        self.errors.add_noise_matrix(0, dense, INERTIAL)
        self.move_extras(self.errors.p, self.errors.stride, self.errors.width)
        for i in range(ACCEL_BIAS, self.state.size):
            self.errors.add_noise(i, self.take_noise(i, dt))
        self.errors.show_corner()

    def fuse_velocity(self, EgoVelocity ego):
        """Take a scan's Dopplers."""
        cdef int columns[VIEW]
        cdef int radar = checked_radar(self.state.core, ego.radar), i
        for i in range(VIEW):
            columns[i] = view_column(radar, i)
        self.fuse_rows(columns, VIEW, ego.jacobian_data, ego.residual_data, ego.rows)

    cdef int fuse_rows(
        self, const int* columns, int width, const double* rows, const double* residuals, int count
    ) except -1:
        cdef int i, j
        for i in range(0, count, 3):
            self.rows[0].count = 0
            for j in range(width):
                put(self.rows, columns[j], column_of(rows + i * width + j, width, count - i))
            self.errors.measure(self.rows, column_of(residuals + i, 1, count - i), min(3, count - i))
            self.errors.show_measured(min(3, count - i))
        self.correct()
        if not self.errors.single:
            self.errors.commit()
        return 0

    cdef bint clone(self, int radar, long long scan) except -1:
        cdef Core* x = self.state.core
        cdef Motion motion = self.imu.motion(x.time)
        cdef double jacobian[6 * VIEW]
        cdef Window* window = &self.windows[radar]
        cdef int i, j
        pose_at(window, scan)[0] = radar_pose(x, radar, &motion, jacobian)
        window.newest, window.times[scan % RING_CAPACITY] = scan, x.time
        self.newest_clone = self.first_knot(radar) + 6 * knot_slot(window, scan)
        self.newest_position = pose_at(window, scan).position
        for i in range(2):
            self.rows[i].count = 0
            for j in range(ANTENNA):
                put(&self.rows[i], view_column(radar, j), column_of(jacobian + 3 * i * VIEW + j, VIEW, 3))
        self.errors.assign(self.newest_clone, self.rows, 2)
        return True

    cdef Pose pose(self, int radar, long long scan) noexcept:
        return pose_at(&self.windows[radar], scan)[0]

    cdef Vec3 landmark(self, int radar, int slot) noexcept:
        return self.landmarks[radar * self.most_landmarks + slot]

    cdef Mat3 spread(self, int radar, int slot, Mat3 wander) except *:
        cdef int index = radar * self.most_landmarks + slot, at = self.first_landmark + 3 * index
        self.errors.add_noise3(at, wander)
        cdef Mat3 arm = skew(self.landmarks[index] - self.newest_position)
        return self.errors.relative(at, self.newest_clone, arm)

    cdef int add_trail(self, int radar, TrailFit* fit, int slot, bint measures) except -1:
        cdef int i
        self.trails.take_fit(&self.windows[radar], fit, measures)
        if slot >= 0:
            self.rows[0].count = 0
            for i in range(self.trails.size):
                put(self.rows, self.trail_error(radar, i), -(fit.spread * self.trails.coupled(i)))
            # A turn must swing it about where it now is, or each landmark would reveal some yaw.
            if self.consistent:
                put_block(self.rows, self.newest_clone + 3, skew(-fit.last_step))
            self.add_landmark(radar, slot, fit.position, fit.spread)
        return 0

    cdef double carried_variance(self, int radar, CarriedRange* carried) noexcept:
        cdef int i
        self.trails.set_carried(&self.windows[radar], carried)
        self.rows[0].count = 0
        for i in range(self.trails.size):
            put(self.rows, self.trail_error(radar, i), vec(self.trails.rows[0][i], 0, 0))
        self.errors.commit()
        return self.errors.variance(self.rows)

    cdef int add_carried(self, int radar, CarriedRange* carried, double nis) except -1:
        self.trails.set_carried(&self.windows[radar], carried)
        self.trails.add_rows(vec(carried.residual, 0, 0))
        return 0

    cdef int add_lone_landmark(self, int radar, int slot, Detection* seen, Vec3 place) except -1:
        cdef int clone = self.newest_clone
        self.rows[0].count = 0
        put_block(self.rows, clone, scalar(1))
        put_block(self.rows, clone + 3, skew(self.newest_position - place))
        self.add_landmark(radar, slot, place, scalar(lone_variance()))
        return 0

    cdef int see_landmark(self, int radar, int slot, LandmarkMatch* match) except -1:
        cdef Sight* s = &match.sight
        cdef int clone = self.newest_clone, k
        cdef int at = self.first_landmark + 3 * (radar * self.most_landmarks + slot)
        cdef double by_antenna[3][ANTENNAS]
        cdef Vec3 scale = uniform(0)
        cdef Rows* rows = self.rows
        self.measure_trails(radar)
        for k in range(3):
            scale[k] = sqrt(match.weight / match.point.variance[k]) if k < match.rows else 0
            sight_by_antenna(s, k, by_antenna[k])
        rows.count = 0
        for k in range(ANTENNAS):
            put(rows, view_column(radar, ANTENNA + k), times(column_of(&by_antenna[0][k], ANTENNAS, 3), scale))
        put_block(rows, clone, scale_rows(s.by_point, -scale))
        put_block(rows, clone + 3, scale_rows(s.by_attitude, scale))
        put_block(rows, at, scale_rows(s.by_point, scale))
        self.errors.measure(rows, times(match.point.polar - s.polar, scale), match.rows)
        self.measured = True
        return 0

    cdef void forget_landmark(self, int radar, int slot) noexcept:
        self.held[radar * self.most_landmarks + slot] = False

    cdef int finish_scan(self, int radar) except -1:
        self.measure_trails(radar)
        if self.measured:
            self.correct()
        self.errors.commit()
        return 0

    cdef inline int first_knot(self, int radar) noexcept:
        return self.first_clone + 6 * radar * self.knots

    cdef inline int trail_error(self, int radar, int unknown) noexcept:
        """Where one of the trail equations' unknowns is among the errors."""
        if unknown < ANTENNAS:
            return view_column(radar, ANTENNA + unknown)
        return self.first_knot(radar) + unknown - ANTENNAS

    cdef void add_landmark(self, int radar, int slot, Vec3 place, Mat3 noise) noexcept:
        """Its error is `rows` times the present errors, plus noise."""
        cdef int index = radar * self.most_landmarks + slot
        self.landmarks[index], self.held[index] = place, True
        self.errors.assign(self.first_landmark + 3 * index, self.rows, 1)
        self.errors.add_noise3(self.first_landmark + 3 * index, noise)

    cdef void measure_trails(self, int radar) noexcept:
        """Those that have been added since the last call."""
        if self.trails.empty:
            return
        cdef int size = self.trails.size, count = 0, i, j
        cdef double* matrix = self.trails.information
        cdef double* vector = self.trails.vector
        cdef int firsts[TRAIL_COLUMNS]
        square_root(matrix, vector, size)
        for i in range(size):  # those that carry information move up
            if matrix[i * size + i] != 0:
                memset(matrix + count * size, 0, i * sizeof(double))
                memmove(matrix + count * size + i, matrix + i * size + i, (size - i) * sizeof(double))
                vector[count], firsts[count] = vector[i], i
                count += 1
        for i in range(0, count, 3):
            self.rows[0].count = 0
            for j in range(firsts[i], size):
                put(self.rows, self.trail_error(radar, j), column_of(matrix + i * size + j, size, count - i))
            self.errors.measure(self.rows, column_of(vector + i, 1, count - i), min(3, count - i))
        self.measured = True
        self.trails.clear()

    cdef void correct(self) noexcept:
        """Move every estimate by the pending update.

        The radar cannot tell if it is turned together with all positions and velocities, nor a
        time offset from a shift along its path. In the errors, these are directions that depend on
        the estimates. When those move, the covariance is sheared to follow, as the invariant EKF's
        is; otherwise the next Jacobians would find information on yaw, the mounting and the time
        offset that is not there.
        """
        cdef Covariance errors = self.errors
        cdef double* error = errors.correction
        cdef int radars = self.state.core.radar_count, i
        move_core(self.state.core, error)
        self.follow(POSITION)
        self.follow(VELOCITY)
        if self.consistent:
            errors.add_delay_shear(POSITION, -load(error + VELOCITY))
        for i in range(radars):
            correct_window(&self.windows[i], error + self.first_knot(i))
        for i in range(radars * self.knots):
            self.follow(self.first_clone + 6 * i)
        for i in range(radars * self.most_landmarks):
            if self.held[i]:
                self.landmarks[i] = self.landmarks[i] + self.follow(self.first_landmark + 3 * i)
        errors.pivots[0].count = errors.pivots[1].count = 0
        put_block(&errors.pivots[0], ATTITUDE, scalar(1))
        put_block(&errors.pivots[0], view_column(self.radar, RADAR_ROTATION), self.state.core.attitude)
        put(&errors.pivots[1], view_column(self.radar, TIME_OFFSET), vec(1, 0, 0))
        memset(error, 0, errors.stride * sizeof(double))
        self.measured, self.definite = False, errors.definite

    cdef Vec3 follow(self, int at) noexcept:
        """The correction of a vector in the world."""
        cdef Vec3 change = load(self.errors.correction + at)
        if self.consistent:
            self.errors.add_shear(at, change)
        return change
