# Carries a state and its inertial errors along the IMU's samples.

cdef double GRAVITY = GRAVITY_MPS2

# The sums of a longer run are folded into the covariance, as the biases' walk is approximate.
cdef double LONGEST_RUN_S = 0.5

cdef enum:
    P, A, V, BA, BG


cdef Vec3 gravity() noexcept nogil:
    return vec(0, 0, -GRAVITY)


cdef void store_blocks(double* out, int stride, Blocks* matrix, int blocks) noexcept nogil:
    cdef int i, j
    for i in range(blocks):
        for j in range(blocks):
            store_block(out + 3 * i * stride + 3 * j, stride, matrix.at[i][j])


cdef inline Mat3 crossed(Vec3 v, Mat3 m) noexcept nogil:
    """skew(v) * m"""
    return mat(m.z * v.y - m.y * v.z, m.x * v.z - m.z * v.x, m.y * v.x - m.x * v.y)


cdef void step(Core* x, Sums* s, Reading* r, double dt) noexcept nogil:
    cdef Mat3 half = rotation((r.gyro - x.gyro_bias) * (dt / 2))
    cdef Mat3 middle = x.attitude * half
    cdef Vec3 force = middle * (r.accel - x.accel_bias)
    cdef Vec3 gain = (force + gravity()) * dt
    x.position = x.position + (x.velocity + gain * 0.5) * dt
    x.velocity = x.velocity + gain
    x.attitude = middle * half

    cdef Mat3 turn = middle * -dt
    cdef Mat3 mean_turn = s.turn + turn * 0.5
    cdef Mat3 by_gyro = crossed(force * -dt, mean_turn)
    cdef double when = s.span + dt / 2
    s.span += dt
    s.position = s.position + (s.velocity + force * (dt / 2)) * dt
    s.velocity = s.velocity + force * dt
    s.turn, s.turn_twice = s.turn + turn, s.turn_twice + mean_turn * dt
    s.position_by_gyro = s.position_by_gyro + (s.velocity_by_gyro + by_gyro * 0.5) * dt
    s.velocity_by_gyro = s.velocity_by_gyro + by_gyro

    # A turn now is the same as a turn at the start with these errors of velocity and position.
    cdef Vec3 lever = s.position - s.velocity * s.span
    cdef Mat3 shake = middle * scale_rows(middle.T(), r.accel_noise * dt)
    cdef Mat3 aa = middle * scale_rows(middle.T(), r.gyro_noise * dt)
    cdef Mat3 va = crossed(s.velocity, aa), pa = crossed(lever, aa)
    s.aa, s.va, s.pa = s.aa + aa, s.va + va, s.pa + pa
    s.vv = s.vv + shake + crossed(s.velocity, va.T())
    s.pv = s.pv - shake * when + crossed(lever, va.T())
    s.pp = s.pp + shake * (when * when + dt * dt / 12) + crossed(lever, pa.T())


cdef void carry(Sums* s, Blocks* m, int columns, bint biases) noexcept nogil:
    """Multiply the first columns from the left by the run's transition."""
    cdef Mat3 attitude, accel, gyro
    cdef int j
    for j in range(columns):
        attitude = m.at[<int>A][j]
        m.at[<int>P][j] = m.at[<int>P][j] + m.at[<int>V][j] * s.span - crossed(s.position, attitude)
        m.at[<int>V][j] = m.at[<int>V][j] - crossed(s.velocity, attitude)
        if biases:
            accel, gyro = m.at[<int>BA][j], m.at[<int>BG][j]
            m.at[<int>P][j] = m.at[<int>P][j] + s.turn_twice * accel + s.position_by_gyro * gyro
            m.at[<int>A][j] = attitude + s.turn * gyro
            m.at[<int>V][j] = m.at[<int>V][j] + s.turn * accel + s.velocity_by_gyro * gyro


cdef void transpose(Blocks* m) noexcept nogil:
    cdef Mat3 upper
    cdef int i, j
    for i in range(5):
        for j in range(i, 5):
            upper = m.at[i][j]
            m.at[i][j] = m.at[j][i].T()
            m.at[j][i] = upper.T()


cdef inline void add_pair(Blocks* m, int i, int j, Mat3 block) noexcept nogil:
    m.at[i][j] = m.at[i][j] + block
    if i != j:
        m.at[j][i] = m.at[j][i] + block.T()


cdef void spread(ImuHistory imu, Sums* s, Blocks* m, int blocks, bint biases) noexcept nogil:
    """Carry a covariance along the run, with its noise. Only the first blocks are finished."""
    add_pair(m, P, P, s.pp)
    add_pair(m, P, A, s.pa)
    add_pair(m, P, V, s.pv)
    add_pair(m, A, A, s.aa)
    add_pair(m, V, A, s.va)
    add_pair(m, V, V, s.vv)
    carry(s, m, 5 if biases else 3, biases)
    transpose(m)
    carry(s, m, blocks if biases else 3, biases)
    # The biases' walk, as if the attitude had not changed meanwhile.
    cdef double accel = imu.accel_walk * s.span, gyro = imu.gyro_walk * s.span
    add_pair(m, BA, BA, scalar(accel))
    add_pair(m, BG, BG, scalar(gyro))
    add_pair(m, V, BA, s.turn * (accel / 2))
    add_pair(m, A, BG, s.turn * (gyro / 2))
    add_pair(m, V, V, scalar(accel * square(s.span) / 3))
    add_pair(m, A, A, scalar(gyro * square(s.span) / 3))


cdef inline void straighten(Core* x) noexcept nogil:
    """Rounding would otherwise let the attitude drift away from a rotation."""
    x.attitude = x.attitude * (scalar(1.5) - x.attitude.T() * x.attitude * 0.5)


cdef void integrate(
    ImuHistory imu, Core* x, double until, Blocks* noise, Blocks* transition
) noexcept nogil:
    """Up to `until`, or to the newest sample. Leaves the errors' transition and added noise."""
    cdef long long index = imu.after(x.time)
    cdef double time
    cdef Sums s
    cdef int i
    memset(&s, 0, sizeof(s))
    while x.time < until and index < imu.end:
        time = min(imu.at(index).time, until)
        step(x, &s, imu.at(index), time - x.time)
        x.time = time
        index += 1
    straighten(x)
    memset(noise, 0, sizeof(Blocks))
    spread(imu, &s, noise, 5, False)
    memset(transition, 0, sizeof(Blocks))
    for i in range(5):
        transition.at[i][i] = scalar(1)
    carry(&s, transition, 5, True)


def propagate(ImuHistory imu, CoreState state, double until_s):
    """Move `state` on. Returns the transition of its 15 inertial errors, and the noise added."""
    cdef Blocks transition, noise
    integrate(imu, state.core, until_s, &noise, &transition)
    result = np.empty((2, INERTIAL, INERTIAL))
    cdef double* out = doubles(result, 0)
    store_blocks(out, INERTIAL, &transition, 5)
    store_blocks(out + INERTIAL * INERTIAL, INERTIAL, &noise, 5)
    return result[0], result[1]


cdef void store_quaternion(double* q, Mat3 m) noexcept nogil:
    # From the largest of the four components, which is the best conditioned.
    cdef int i = 0 if m.x.x >= max(m.y.y, m.z.z) else 1 if m.y.y >= m.z.z else 2
    cdef int j = (i + 1) % 3, k = (i + 2) % 3
    if trace(m) >= m[i][i]:
        store(q, vec(m.z.y - m.y.z, m.x.z - m.z.x, m.y.x - m.x.y))
        q[3] = 1 + trace(m)
    else:
        q[i] = 1 + 2 * m[i][i] - trace(m)
        q[j] = m[i][j] + m[j][i]
        q[k] = m[i][k] + m[k][i]
        q[3] = m[k][j] - m[j][k]
    cdef double length = sqrt(dot(load(q), load(q)) + q[3] * q[3])
    for i in range(4):
        q[i] /= -length if q[3] < 0 else length


def quaternion_of(rotation):
    """As a tuple of x, y, z and w."""
    cdef double q[4]
    store_quaternion(q, load_block(doubles(rotation, 9), 3))
    return q[0], q[1], q[2], q[3]


@cython.final
cdef class Predictor:
    """Carries a back end's state, which is as old as the last scan, to the newest IMU sample.

    It works only when asked, and its answers do not depend on how often that is. It must be asked,
    or told to `advance`, before the IMU's history has moved on beyond it.
    """

    def __init__(self, ImuHistory imu, CoreState state):
        """It writes into `state`, and takes only states of the same layout."""
        self.imu, self.carried, self.next, self.sigma = imu, state, -1, -1

    def restart(self, CoreState state, covariance):
        cdef int stride, i, j
        if state.size != self.carried.size:
            raise ValueError("the state has another layout than the predictor")
        cdef double* p = square_matrix(covariance, INERTIAL, &stride)
        for i in range(5):
            for j in range(5):
                self.covariance.at[i][j] = load_block(p + 3 * i * stride + 3 * j, stride)
        self.carried.core[0] = state.core[0]
        memset(&self.sums, 0, sizeof(Sums))
        self.next = self.sigma = -1

    def skip_to(self, double time_s):
        """Nothing is known of the way to this time, which may be on another clock."""
        self.carried.core.time, self.next = time_s, -1

    def advance(self):
        """Take in the new samples."""
        self.catch_up()

    @property
    def state(self):
        self.catch_up()
        return self.carried

    @property
    def velocity_sigma_mps(self):
        """The root of the velocity's summed variances; NaN if anything is not finite.

        The error of the heading is left out. It turns the velocity together with the vehicle, so
        it grows with the speed and does no harm to the control.
        """
        self.catch_up()
        if not self.sigma < 0:
            return self.sigma
        cdef Sums* s = &self.sums
        cdef Blocks* p = &self.covariance
        cdef Mat3 by[4]  # the velocity's derivatives by attitude, velocity and the biases
        cdef Mat3 row
        cdef int i, j
        by[0], by[1], by[2], by[3] = skew(-s.velocity), scalar(1), s.turn, s.velocity_by_gyro
        cdef double total = trace(s.vv + (s.va * 2.0 + by[0] * s.aa) * by[0].T())
        total += self.imu.accel_walk * s.span * square(s.span)
        cdef Vec3 up = vec(0, 0, 1)
        by[0] = by[0] - outer(cross(up, self.carried.core.velocity), up)
        for j in range(4):
            row = scalar(0)
            for i in range(4):
                row = row + by[i] * p.at[1 + i][1 + j]
            total += dot(row.x, by[j].x) + dot(row.y, by[j].y) + dot(row.z, by[j].z)
        cdef double rest = norm(self.carried.core.position) + trace(p.at[<int>P][<int>P])
        self.sigma = sqrt(total) + (rest - rest)
        return self.sigma

    def snapshot(self):
        """Position, quaternion, velocity, body rate, and the 9x9 covariance."""
        cdef Blocks now
        self.catch_up()
        self.fold(&now, 3)
        return pose_of(self.carried.core, self.imu, &now)

    cdef void catch_up(self) noexcept:
        cdef Core* x = self.carried.core
        cdef Reading* reading
        if not self.imu.first <= self.next <= self.imu.end:
            self.next = self.imu.after(x.time)
        while self.next < self.imu.end:
            reading = self.imu.at(self.next)
            step(x, &self.sums, reading, reading.time - x.time)
            x.time, self.sigma = reading.time, -1
            self.next += 1
            if self.sums.span > LONGEST_RUN_S:
                self.fold(&self.covariance, 5)
                memset(&self.sums, 0, sizeof(Sums))
                straighten(x)

    cdef void fold(self, Blocks* out, int blocks) noexcept:
        out[0] = self.covariance
        spread(self.imu, &self.sums, out, blocks, True)


def snapshot(CoreState state, covariance, ImuHistory imu):
    """As `Predictor.snapshot`, at the state's own time."""
    cdef Blocks blocks
    cdef int stride, i, j
    cdef double* p = square_matrix(covariance, INERTIAL, &stride)
    for i in range(3):
        for j in range(3):
            blocks.at[i][j] = load_block(p + 3 * i * stride + 3 * j, stride)
    return pose_of(state.core, imu, &blocks)


cdef object empty = np.empty
cdef tuple MOTION_SHAPE = (9, 9)


cdef tuple pose_of(Core* x, ImuHistory imu, Blocks* blocks):
    position, orientation, velocity, rate = empty(3), empty(4), empty(3), empty(3)
    covariance = empty(MOTION_SHAPE)
    store(doubles(position, 3), x.position)
    store_quaternion(doubles(orientation, 4), x.attitude)
    store(doubles(velocity, 3), x.velocity)
    store(doubles(rate, 3), imu.at(min(imu.after(x.time), imu.end - 1)).gyro - x.gyro_bias)
    cdef double* out = doubles(covariance, 0)
    cdef int i, j
    store_blocks(out, 9, blocks, 3)
    for i in range(9):
        for j in range(i):
            out[9 * j + i] = out[9 * i + j]
    return position, orientation, velocity, rate, covariance
