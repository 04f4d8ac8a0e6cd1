# Carries a state and its inertial errors along the IMU's samples.

cdef double GRAVITY = GRAVITY_MPS2

cdef enum:
    P, A, V, BA, BG


cdef Vec3 gravity() noexcept nogil:
    return vec(0, 0, -GRAVITY)


cdef void set_identity(Blocks* matrix, double scale) noexcept nogil:
    cdef int i, j
    for i in range(5):
        for j in range(5):
            matrix.at[i][j] = scalar(scale if i == j else 0)


cdef void store_blocks(double* out, int stride, Blocks* matrix, int blocks) noexcept nogil:
    cdef int i, j
    for i in range(blocks):
        for j in range(blocks):
            store_block(out + 3 * i * stride + 3 * j, stride, matrix.at[i][j])


cdef inline void advance_errors(Blocks* m, Mat3 turn, Mat3 push, double dt) noexcept nogil:
    """Multiply from the left by one step's transition, whose few blocks are written out."""
    cdef Mat3 attitude, velocity
    cdef int j
    for j in range(5):
        attitude = turn * m.at[<int>BG][j]
        velocity = push * (m.at[<int>A][j] + attitude * 0.5) + turn * m.at[<int>BA][j]
        m.at[<int>P][j] = m.at[<int>P][j] + (m.at[<int>V][j] + velocity * 0.5) * dt
        m.at[<int>A][j] = m.at[<int>A][j] + attitude
        m.at[<int>V][j] = m.at[<int>V][j] + velocity


cdef inline void transpose(Blocks* m) noexcept nogil:
    cdef Mat3 upper
    cdef int i, j
    for i in range(5):
        for j in range(i, 5):
            upper = m.at[i][j]
            m.at[i][j] = m.at[j][i].T()
            m.at[j][i] = upper.T()


cdef inline void add(Blocks* m, int i, int j, Mat3 block) noexcept nogil:
    m.at[i][j] = m.at[i][j] + block


cdef void step(
    ImuHistory imu, Core* x, Reading* r, double dt, Blocks* covariance, Blocks* transition
) noexcept nogil:
    cdef Mat3 half = rotation((r.gyro - x.gyro_bias) * (dt / 2))
    cdef Mat3 middle = x.attitude * half
    cdef Vec3 force = middle * (r.accel - x.accel_bias)
    cdef Vec3 gain = (force + gravity()) * dt
    x.position = x.position + (x.velocity + gain * 0.5) * dt
    x.velocity = x.velocity + gain
    x.attitude = middle * half

    cdef Mat3 turn = middle * -dt, push = skew(force * -dt)
    if transition != NULL:
        advance_errors(transition, turn, push, dt)
    advance_errors(covariance, turn, push, dt)
    transpose(covariance)
    advance_errors(covariance, turn, push, dt)
    cdef Mat3 shake = middle * scale_rows(middle.T(), r.accel_noise * dt)
    add(covariance, P, P, shake * (dt * dt / 3))
    add(covariance, P, V, shake * (dt / 2))
    add(covariance, V, P, shake * (dt / 2))
    add(covariance, V, V, shake)
    add(covariance, A, A, middle * scale_rows(middle.T(), r.gyro_noise * dt))
    add(covariance, BA, BA, scalar(imu.accel_walk * dt))
    add(covariance, BG, BG, scalar(imu.gyro_walk * dt))


cdef void integrate(
    ImuHistory imu, Core* x, double until, Blocks* covariance, Blocks* transition
) noexcept nogil:
    """Up to `until`, or to the newest sample. `transition` may be NULL."""
    cdef long long index = imu.after(x.time)
    cdef double time
    while x.time < until and index < imu.end:
        time = min(imu.at(index).time, until)
        step(imu, x, imu.at(index), time - x.time, covariance, transition)
        x.time = time
        index += 1
    # Rounding would otherwise let the matrix drift away from a rotation.
    x.attitude = x.attitude * (scalar(1.5) - x.attitude.T() * x.attitude * 0.5)


def propagate(ImuHistory imu, CoreState state, double until_s):
    """Move `state` on. Returns the transition of its 15 inertial errors, and the noise added."""
    cdef Blocks transition, noise
    set_identity(&transition, 1)
    set_identity(&noise, 0)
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


@cython.final
cdef class Predictor:
    """Carries a back end's state, which is as old as the last scan, to the newest IMU sample."""

    cdef ImuHistory imu
    cdef Blocks covariance
    cdef readonly CoreState state

    def __init__(self, ImuHistory imu, CoreState state):
        """It keeps `state` up to date, and takes only states of the same layout."""
        self.imu, self.state = imu, state

    def restart(self, CoreState state, covariance):
        """Stand at this state until `advance`."""
        cdef int stride, i, j
        if state.size != self.state.size:
            raise ValueError("the state has another layout than the predictor")
        cdef double* p = square_matrix(covariance, INERTIAL, &stride)
        for i in range(5):
            for j in range(5):
                self.covariance.at[i][j] = load_block(p + 3 * i * stride + 3 * j, stride)
        self.state.core[0] = state.core[0]

    cpdef double advance(self):
        """Take in the new samples. Returns `velocity_sigma_mps`."""
        integrate(self.imu, self.state.core, self.imu.newest_s, &self.covariance, NULL)
        return self.sigma()

    @property
    def velocity_sigma_mps(self):
        """The root of the velocity's summed variances; NaN if anything is not finite."""
        return self.sigma()

    cdef double sigma(self) noexcept:
        cdef Core* x = self.state.core
        cdef double rest = (
            norm(x.position + x.velocity)
            + trace(x.attitude + self.covariance.at[<int>P][<int>P])
            + trace(self.covariance.at[<int>A][<int>A])
        )
        return sqrt(trace(self.covariance.at[<int>V][<int>V])) + (rest - rest)

    def snapshot(self):
        """Position, quaternion, velocity, body rate, and the 9x9 covariance."""
        cdef Core* x = self.state.core
        values = np.empty(13)
        covariance = np.empty((9, 9))
        cdef double* out = doubles(values, 0)
        store(out, x.position)
        store_quaternion(out + 3, x.attitude)
        store(out + 7, x.velocity)
        cdef Reading* reading = self.imu.at(min(self.imu.after(x.time), self.imu.end - 1))
        store(out + 10, reading.gyro - x.gyro_bias)
        out = doubles(covariance, 0)
        store_blocks(out, 9, &self.covariance, 3)
        cdef int i, j
        for i in range(9):
            for j in range(i):
                out[9 * j + i] = out[9 * i + j]
        return values[:3], values[3:7], values[7:10], values[10:], covariance
