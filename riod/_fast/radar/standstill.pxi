# Notices that the vehicle stands still, and then measures zero velocity and the gyro's bias.

cdef double REST_WINDOW_S = 0.3
cdef int SETTLING_WINDOWS = 6  # longer than a hovering vehicle keeps tilting one way
# A flying multirotor's IMU is never this quiet, however slowly it flies.
cdef double QUIET_ACCEL_MPS2 = 0.12, QUIET_GYRO_RADPS = 0.012
# Smooth motion shows as a change of the IMU's means: by these, and five of their sigmas.
cdef double STEADY_ACCEL_MPS2 = 0.015, STEADY_GYRO_RADPS = 0.001, STEADY_SIGMAS = 5
cdef double CREEPING_MPS = 0.03  # what the filter's velocity may be at rest, beyond its sigma
# A frame on its legs sways, and the earth turns.
cdef double REST_SIGMA_MPS = 0.003, REST_SIGMA_RADPS = 1e-4
cdef double REST_GATE = 16.0  # 999 in 1000 pass, with three degrees of freedom


@cython.final
cdef class Standstill:
    """Zero Dopplers are not enough, as they are the same below half a Doppler step. The IMU must
    also be quiet and steady, and the filter's own velocity and gyro bias must agree."""

    cdef ImuHistory imu
    cdef bint resting
    cdef Vec3 resting_accel
    cdef double last_s

    def __init__(self, ImuHistory imu):
        self.imu, self.last_s = imu, -INFINITY

    def update(self, Backend backend, bint zero_doppler):
        """Call at each scan."""
        cdef Core* x = backend.state.core
        cdef double since_s = self.last_s, start_s = x.time - REST_WINDOW_S
        cdef bint was_resting = self.resting
        self.last_s, self.resting = x.time, False
        cdef double known_s = x.time - self.imu.at(self.imu.first).time
        if not zero_doppler or known_s < REST_WINDOW_S / 2:
            return
        cdef Span span = self.imu.window(start_s, x.time)
        if span.accel_variance > square(QUIET_ACCEL_MPS2):
            return
        if span.gyro_variance > square(QUIET_GYRO_RADPS):
            return
        cdef double steady = STEADY_ACCEL_MPS2 + STEADY_SIGMAS * sqrt(span.accel_variance / span.count)
        cdef bint proved = known_s > (SETTLING_WINDOWS + 1) * REST_WINDOW_S
        cdef bint tilts = was_resting and norm(span.accel - self.resting_accel) > steady
        if tilts or not (was_resting and proved or self.has_settled(&span, start_s)):
            if was_resting and not proved:
                self.doubt_bias(backend)
            return

        cdef Span new = self.imu.window(since_s if start_s < since_s < x.time else start_s, x.time)
        cdef double variance = span.gyro_variance / max(new.count - 1, 1) + square(REST_SIGMA_RADPS)
        cdef Vec3 rate = new.gyro - x.gyro_bias
        cdef double turning = 0, moving = 0
        cdef int next = backend.stride + 1, i
        for i in range(3):
            turning += square(rate[i]) / (backend.p[(GYRO_BIAS + i) * next] + variance)
            moving += square(x.velocity[i]) / (
                REST_GATE * backend.p[(VELOCITY + i) * next] + square(CREEPING_MPS)
            )
        if turning > REST_GATE or moving > 1:
            if was_resting and not proved:
                self.doubt_bias(backend)
            return

        self.resting, self.resting_accel = True, self.resting_accel if was_resting else span.accel
        cdef int columns[9]
        cdef double rows[6][9]
        cdef double residuals[6]
        memset(rows, 0, sizeof(rows))
        for i in range(3):
            columns[i], columns[3 + i], columns[6 + i] = VELOCITY + i, GYRO_BIAS + i, ATTITUDE + i
            rows[i][i], rows[3 + i][3 + i] = 1 / REST_SIGMA_MPS, 1 / sqrt(variance)
            residuals[i], residuals[3 + i] = -x.velocity[i] * rows[i][i], rate[i] * rows[3 + i][3 + i]
        # Along the body's axes, in effect. Along the world's, it would seem to reveal the yaw.
        store_block(&rows[0][6], 9, skew(x.velocity) * (1 / REST_SIGMA_MPS))
        backend.fuse_rows(columns, 9, &rows[0][0], residuals, 6)

    cdef void doubt_bias(self, Backend backend) noexcept:
        """What a short rest gave for the gyro's bias may have been a hover's slow turn."""
        cdef int i
        for i in range(3):
            backend.disturbances[GYRO_BIAS + i] += square(QUIET_GYRO_RADPS)

    cdef bint has_settled(self, Span* span, double start_s) noexcept:
        """Whether the rate of turn was the same in the windows before, as far as they exist.

        A vehicle that hovers keeps tilting to and fro, even if its IMU shows no vibration.
        """
        cdef double steady = STEADY_GYRO_RADPS + STEADY_SIGMAS * sqrt(2 * span.gyro_variance / span.count)
        cdef Span before
        for _ in range(SETTLING_WINDOWS):
            if start_s - REST_WINDOW_S / 2 < self.imu.at(self.imu.first).time:
                break
            before = self.imu.window(start_s - REST_WINDOW_S, start_s)
            if norm(before.gyro - span.gyro) > steady:
                return False
            start_s -= REST_WINDOW_S
        return True
