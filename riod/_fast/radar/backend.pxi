# What the back ends share, and what the tracks ask of them. A back end never changes the tracks.

cdef int read_row(list row, double* out, int width) except -1:
    cdef int i
    if len(row) != width:
        raise ValueError("the row must have a number for each column")
    for i in range(width):
        out[i] = row[i]
    return 0


cdef class Backend:
    def __init__(self, tuning, layout, ImuHistory imu):
        self.imu, self.state = imu, layout.state()
        self.slots, self.most_landmarks = window_slots(tuning), tuning.landmarks
        self.consistent = tuning.consistency
        for i, walk in enumerate(layout.walks):
            self.walks[i] = square(walk)

    @property
    def ok(self):
        """False once the numbers have broken down."""
        cdef Core* x = self.state.core
        cdef double total = norm(x.position + x.velocity) + trace(x.attitude)
        cdef int i
        for i in range(self.state.size):
            total += self.p[i * (self.stride + 1)]
        return isfinite(total) and self.definite

    def fuse(self, columns, rows, residuals):
        """Take residuals = rows * the errors in these columns + noise of unit variance."""
        cdef int chosen[CORE_CAPACITY]
        cdef int width = self.choose(columns, chosen), count = len(residuals)
        if rows.shape != (count, width):
            raise ValueError("there must be a row for each residual, with a number for each column")
        self.fuse_rows(chosen, width, doubles(rows, count * width), doubles(residuals, count), count)

    def fuse_one(self, columns, row, double residual):
        """As `fuse`, for a single measurement whose row is a list."""
        cdef int chosen[CORE_CAPACITY]
        cdef double weights[CORE_CAPACITY]
        cdef int width = self.choose(columns, chosen)
        read_row(row, weights, width)
        self.fuse_rows(chosen, width, weights, &residual, 1)

    def variance(self, columns, row):
        """Of row * the errors in these columns. The row is a list."""
        cdef int chosen[CORE_CAPACITY]
        cdef double weights[CORE_CAPACITY]
        cdef int width = self.choose(columns, chosen), i, j
        cdef double total = 0
        read_row(row, weights, width)
        for i in range(width):
            for j in range(width):
                total += weights[i] * weights[j] * self.p[chosen[i] * self.stride + chosen[j]]
        return total

    cdef int choose(self, columns, int* chosen) except -1:
        cdef int i
        if len(columns) > self.state.size:
            raise ValueError("there are more columns than errors")
        for i in range(len(columns)):
            chosen[i] = columns[i]
            if not 0 <= chosen[i] < self.state.size:
                raise ValueError(f"the state has no error {chosen[i]}")
        return len(columns)

    def disturb(self, int error, double variance):
        """Add process noise to one error from the biases on. It counts from the next `predict`."""
        if not (ACCEL_BIAS <= error < self.state.size and 0 <= variance < INFINITY):
            raise ValueError(f"cannot add the variance {variance} to error {error}")
        self.disturbances[error] += variance

    cpdef void couple(self, int error, int source, double gain) except *:
        """In the next `predict`, an extra state gains this multiple of another, or of itself."""
        if min(error, source) < first_extra(self.state.core) or max(error, source) >= self.state.size:
            raise ValueError(f"errors {error} and {source} are not both extra states")
        if self.coupled == COUPLING_CAPACITY:
            raise ValueError("too many couplings for one prediction")
        self.couplings[self.coupled] = Coupling(error, source, gain)
        self.coupled += gain != 0

    cdef void move_extras(self, double* p, int stride, int size) noexcept:
        """Apply the couplings to the state, and to this covariance of it."""
        cdef Core* x = self.state.core
        cdef int first = first_extra(x)
        cdef Coupling c
        for c in self.couplings[: self.coupled]:
            x.extras[c.error - first] += c.gain * x.extras[c.source - first]
            add_multiple(p, stride, size, c.error, c.source, c.gain)
        self.coupled = 0

    cdef void begin(self, CoreState state) except *:
        if state.size != self.state.size or state.core.radar_count != self.state.core.radar_count:
            raise ValueError("the state has another layout than the back end")
        self.state.core[0] = state.core[0]
        self.starts += 1
        self.coupled, self.definite = 0, True
        memset(&self.excitation, 0, sizeof(Excitation))
        memset(self.disturbances, 0, sizeof(self.disturbances))

    cdef double take_noise(self, int error, double dt) noexcept:
        """The variance that an error gains in a prediction, beyond what the IMU adds."""
        cdef double variance = self.disturbances[error]
        self.disturbances[error] = 0
        return variance + self.walks[error] * dt if error >= INERTIAL else variance

    cdef Unexcited unexcited(self, Core* before, Blocks* noise) noexcept:
        """Of the step that has brought the state from there."""
        cdef Mat3 turn = load_block(self.p + ATTITUDE * (self.stride + 1), self.stride)
        cdef double tilt_variance = (turn.x.x + turn.y.y) / 2
        if not (self.consistent and self.state.core.time > before.time):
            return Unexcited(uniform(0), scalar(0))
        return follow_excitation(&self.excitation, before, self.state.core, noise, tilt_variance)

    cdef int fuse_rows(
        self, const int* columns, int width, const double* rows, const double* residuals, int count
    ) except -1:
        raise NotImplementedError

    cdef bint clone(self, int radar, long long scan) except -1:
        """Keep the radar's present pose, as that of this scan. False if the state is broken."""
        raise NotImplementedError

    cdef bint remembers(self, int radar, long long scan) noexcept:
        """Whether one of the radar's last `slots` scans still has its pose."""
        return True

    cdef Pose pose(self, int radar, long long scan) noexcept:
        """The radar's pose at a scan that is remembered."""

    cdef Vec3 landmark(self, int radar, int slot) noexcept:
        """Its place in the world."""

    cdef Mat3 spread(self, int radar, int slot, Mat3 wander) except *:
        """Let a landmark wander. Returns its covariance, as seen from the newest clone."""

    cdef int add_trail(self, int radar, TrailFit* fit, int slot, bint measures) except -1:
        """If it `measures`, it corrects the poses. Unless `slot` is -1, it becomes a landmark."""

    cdef double carried_variance(self, int radar, CarriedRange* carried) noexcept:
        """What the poses' errors add to the unit variance of its residual."""
        return 0

    cdef int add_carried(self, int radar, CarriedRange* carried, double nis) except -1:
        """Take one that has passed the gate."""

    cdef int add_lone_landmark(self, int radar, int slot, Detection* seen, Vec3 place) except -1:
        """The thesis' new landmark: where its newest detection is, within `lone_variance`."""

    cdef int see_landmark(self, int radar, int slot, LandmarkMatch* match) except -1:
        """Take a match that has passed the gate."""

    cdef void forget_landmark(self, int radar, int slot) noexcept:
        """Its slot is free."""

    cdef int finish_scan(self, int radar) except -1:
        """Bring the estimates up to date with this scan's trails and landmarks."""
