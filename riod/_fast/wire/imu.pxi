# The autopilot's IMU messages to samples: which sensor, which clock, and at what rate.
#
# Uses framing.pxi: HIGHRES_IMU, MOST_PAYLOAD_BYTES, message_of, unpad
# Uses clock.pxi: DeviceClock, JUMP_S

from libc.math cimport INFINITY, fmax, fmin, isfinite, remainder
from libc.stdint cimport int16_t, uint8_t, uint16_t, uint64_t
from libc.string cimport memcmp, memcpy

from riod.samples import ImuSample, ImuSwitch

# Some firmware fills `time_usec` from a 32-bit counter.
cdef double IMU_WRAP_S = 4294967296 / 1e6
WRAP_S = IMU_WRAP_S
# Samples beyond 2500 Hz are dropped.
cdef double LEAST_STEP_S = 1 / 2500.0
cdef double SILENCE_OF_A_REBOOT_S = 1.0
cdef double MOST_LOST_S = 600.0
cdef double RATE_WINDOW_S = 1.0
cdef double GAP_PERIODS = 1.6
cdef double MILLI_G = 9.80665e-3

cdef enum:
    STAMPS_TO_CONFIRM = 3
    FEWEST_STEPS = 4  # that give a rate
    MOST_STEPS = 2560  # more than a window holds
    NEW_PRESSURE = 1 << 9
    # No working IMU repeats all six of its values this often while the motors turn.
    FROZEN_SAMPLES = 40

cdef packed struct HighresImu:
    uint64_t time_usec
    float motion[6]
    float field[3]
    float pressure, differential_pressure, altitude, temperature
    uint16_t updated
    uint8_t sensor

cdef packed struct RawImu:
    uint64_t time_usec
    int16_t motion[6]
    int16_t field[3]
    uint8_t sensor


cdef class ImuClock:
    cdef readonly DeviceClock fit
    cdef readonly double time_s, stamp_s, arrival_s
    cdef object counters
    cdef double offset_s, jump_stamp_s
    cdef int jumps_seen

    def __cinit__(self, counters):
        self.fit, self.counters, self.arrival_s = DeviceClock(IMU_WRAP_S), counters, -INFINITY

    @property
    def ready(self):
        return self.fit.ready

    def at_stamp(self, double stamp_s):
        return self.time_s + remainder(stamp_s - self.stamp_s, IMU_WRAP_S)

    def to_imu(self, double host_s):
        return self.fit.device_at(host_s) + self.offset_s

    def to_host(self, double time_s):
        return self.fit.host_at(time_s - self.offset_s)

    cdef bint accept(self, double stamp_s, double arrival_s) except -1:
        """Advance to a stamp. False: it is a repeat, or a jump that is not yet confirmed."""
        cdef double step_s = remainder(stamp_s - self.stamp_s, IMU_WRAP_S)
        if not self.fit.ready:
            self.fit.take(stamp_s, arrival_s)
        elif -JUMP_S < step_s < LEAST_STEP_S:
            return count_event(self.counters, "imu_repeated")
        elif not self.is_jump(step_s, arrival_s):
            self.fit.take(self.fit.device_s + step_s, arrival_s)
        else:
            # One stray stamp is an old frame or a corrupt one. A run of them is a new clock.
            self.jumps_seen = self.jumps_seen + 1 if stamp_s > self.jump_stamp_s else 1
            self.jump_stamp_s = stamp_s
            if self.jumps_seen < STAMPS_TO_CONFIRM:
                return count_event(self.counters, "imu_bad_stamps")
            self.follow_jump(stamp_s, arrival_s)
        self.jumps_seen, self.time_s = 0, self.fit.device_s + self.offset_s
        self.stamp_s, self.arrival_s = stamp_s, arrival_s
        return True

    cdef void follow_jump(self, double stamp_s, double arrival_s) noexcept:
        cdef double step_s = stamp_s - self.stamp_s
        cdef double resume_s = self.fit.device_at(arrival_s) + self.offset_s
        if 0 < step_s < MOST_LOST_S and self.fit.host_at(self.fit.device_s + step_s) > arrival_s:
            # No reboot puts a stamp ahead. What came before had waited in a buffer that overran.
            self.fit.ready = False
            self.fit.take(self.fit.device_s + step_s, arrival_s)
        else:
            self.fit.restart()
            self.fit.take(stamp_s, arrival_s)
            self.offset_s = fmax(resume_s, self.time_s + LEAST_STEP_S) - stamp_s

    cdef bint is_jump(self, double step_s, double arrival_s) noexcept:
        cdef double delay_s = arrival_s - self.fit.host_at(self.fit.device_s + step_s)
        if step_s < 0 or delay_s < -JUMP_S:
            return True
        # An early reboot can end on a later stamp than before. Unlike data that was only held up,
        # it does not join on to the last message.
        return step_s > JUMP_S and fmin(delay_s, arrival_s - self.arrival_s) > SILENCE_OF_A_REBOOT_S


cdef bint count_event(counters, str name) except -1:
    """Count an event. Returns False, for a caller that drops what it counts."""
    counters[name] += 1
    return False


cdef class ImuStream:
    cdef readonly ImuClock clock
    cdef readonly int message_id
    cdef object counters, on_pressure, on_reboot
    cdef int sensor, last_sensor  # which of its IMUs is followed, and which sent last
    cdef int16_t raw_motion[6]
    cdef int raw_repeats
    # A ring of the steps between the last second's stamps.
    cdef double steps_s[MOST_STEPS]
    cdef int first, steps
    cdef double total_s, rate_hz

    def __cinit__(self, counters, on_pressure, on_reboot):
        self.clock, self.counters = ImuClock(counters), counters
        self.on_pressure, self.on_reboot = on_pressure, on_reboot
        self.sensor = self.last_sensor = -1

    @property
    def frozen(self):
        return self.raw_repeats >= FROZEN_SAMPLES

    def measure(self):
        cdef double longest_s = 0.0
        cdef int i
        self.total_s = self.rate_hz = 0.0
        for i in range(self.first, self.first + self.steps):
            self.total_s += self.steps_s[i % MOST_STEPS]
            longest_s = fmax(longest_s, self.steps_s[i % MOST_STEPS])
        if self.steps >= FEWEST_STEPS:
            self.rate_hz = (self.steps - 1) / (self.total_s - longest_s)
        return self.rate_hz

    def take(self, bytes raw not None, double arrival_s, bint armed, list samples not None):
        cdef uint8_t payload[MOST_PAYLOAD_BYTES]
        unpad(raw, payload)
        cdef HighresImu* highres = <HighresImu*>payload
        cdef RawImu* coarse = <RawImu*>payload
        cdef int message_id = message_of(raw), i
        cdef int sensor = highres.sensor if message_id == HIGHRES_IMU else coarse.sensor
        cdef double m[6]
        # ArduPilot sends whichever IMU it flies on. Several that take turns are no failover.
        cdef bint secondary = sensor != self.sensor >= 0 and sensor != self.last_sensor
        self.last_sensor = sensor
        if secondary:
            return count_event(self.counters, "imu_secondary")
        if message_id == HIGHRES_IMU:
            self.raw_repeats = 0
            for i in range(6):
                m[i] = highres.motion[i]
        else:
            if armed and not memcmp(self.raw_motion, &coarse.motion, sizeof(self.raw_motion)):
                self.raw_repeats = min(self.raw_repeats + 1, <int>FROZEN_SAMPLES)
            else:
                self.raw_repeats = 0
            memcpy(self.raw_motion, &coarse.motion, sizeof(self.raw_motion))
            if self.raw_repeats >= FROZEN_SAMPLES:
                return count_event(self.counters, "imu_frozen")
            for i in range(6):
                m[i] = coarse.motion[i] * MILLI_G if i < 3 else coarse.motion[i] / 1e3
        if not isfinite(m[0] + m[1] + m[2] + m[3] + m[4] + m[5]):
            return count_event(self.counters, "imu_not_finite")
        if not self.advance(highres.time_usec / 1e6, arrival_s, sensor, samples):
            return False
        self.message_id = message_id
        if message_id == HIGHRES_IMU and highres.updated & NEW_PRESSURE:
            self.on_pressure(highres.pressure, samples)
        samples.append(ImuSample(self.clock.time_s, (m[0], -m[1], -m[2]), (m[3], -m[4], -m[5])))
        return True

    cdef bint advance(self, double stamp_s, double arrival_s, int sensor, list samples) except -1:
        cdef ImuClock clock = self.clock
        cdef bint ready = clock.fit.ready
        cdef double before_s = clock.time_s
        cdef int reboots = clock.fit.restarts
        if not clock.accept(stamp_s, arrival_s):
            return False
        if clock.fit.restarts != reboots:
            self.steps, self.total_s, self.rate_hz = 0, 0.0, 0.0
            self.on_reboot()
        elif ready:
            self.count_step(clock.time_s - before_s)
            if (clock.time_s - before_s) * self.rate_hz > GAP_PERIODS:
                count_event(self.counters, "imu_gaps")
        if ready and (sensor != self.sensor or clock.fit.restarts != reboots):
            count_event(self.counters, "imu_switches")  # a reboot calibrates it anew
            samples.append(ImuSwitch(clock.time_s))
        self.sensor = sensor
        return True

    cdef void count_step(self, double step_s) noexcept:
        self.steps_s[(self.first + self.steps) % MOST_STEPS] = step_s
        self.steps += 1
        self.total_s += step_s
        while self.steps == MOST_STEPS or (
            self.steps > FEWEST_STEPS and self.total_s - self.steps_s[self.first] > RATE_WINDOW_S
        ):
            self.total_s -= self.steps_s[self.first]
            self.first, self.steps = (self.first + 1) % MOST_STEPS, self.steps - 1
