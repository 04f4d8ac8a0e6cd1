# The last seconds of IMU samples, each with the noise that the IMU showed at the time.

# No IMU on a drone measures more. Beyond it a sample is corrupt.
cdef double LARGEST_ACCEL = 1000.0, LARGEST_GYRO = 100.0
cdef double ORDINARY_STEP_S = 0.1  # a longer one is for the timeline to judge
# Vibration changes with the throttle within a second; its spectrum changes more slowly.
cdef double SHAKE_MEMORY_S = 0.3, STEADY_MEMORY_S = 1.5
# Means over this long pass the band near 15 Hz, between the flight and the rotors.
cdef double BLOCK_S = 0.025
# Of a sample's variance, the part that adds up: measured in that band, with a margin, and bounded.
cdef double SHAKE_GAIN = 1.5, LEAST_LASTING_SHARE = 0.05, MOST_LASTING_SHARE = 6
# What is left of scale and alignment errors after an autopilot's own calibration.
cdef double ACCEL_SCALE_ERROR = 0.005, GYRO_SCALE_ERROR = 0.002
# The acceleration in a derivative by time is smoothed until its noise is down to this.
cdef double SMOOTH_ACCEL = 0.05
# What the vehicle may do unseen while samples are missing.
cdef double UNSEEN_JERK = 10.0, UNSEEN_ANGULAR_ACCEL = 5.0
# The smallest full scales in use are 2 g and 250 degrees a second.
cdef double CLIP_ACCEL = 19.0, CLIP_GYRO = 4.3
# A sample this far from those before is a blow, which the sensor cannot have measured well.
cdef double SHOCK_ACCEL = 50.0, SHOCK_GYRO = 8.0


cdef inline Vec3 clipping(Vec3 now, Vec3 before, double least) noexcept nogil:
    """The squares of those readings that are large and stuck."""
    cdef Vec3 result = uniform(0)
    cdef int i
    for i in range(3):
        if fabs(now[i]) > least and fabs(now[i] - before[i]) < 1e-5 * least:
            result[i] = square(now[i])
    return result


cdef inline double largest(Vec3 v) noexcept nogil:
    return max(v.x, v.y, v.z)


cdef inline Vec3 blend(Vec3 mean, Vec3 new, double share) noexcept nogil:
    return mean + (new - mean) * share


cdef inline Vec3 lasting(Shake* shake, double gain) noexcept nogil:
    """The part of a sample's variance that adds up. The rotors' tones cancel themselves."""
    cdef Vec3 share
    cdef double ratio
    cdef int i
    for i in range(3):
        ratio = shake.slow[i] / (shake.steady[i] + 1e-12)
        share[i] = clamp(gain * ratio, LEAST_LASTING_SHARE, 1)
        # Noise that the autopilot has smoothed adds up to more than its second difference shows.
        share[i] = max(share[i], min(ratio - 1, MOST_LASTING_SHARE))
    return times(shake.recent, share)


@cython.final
cdef class ImuHistory:
    def __init__(self, tuning):
        self.adaptive = tuning.vibration
        self.accel_floor = square(tuning.accel_density)
        self.gyro_floor = square(tuning.gyro_density)
        self.accel_walk = square(tuning.accel_bias_walk)
        self.gyro_walk = square(tuning.gyro_bias_walk)
        self.clear()

    def clear(self):
        self.first = self.end = self.next_block = 0
        self.newest_s = -INFINITY
        self.period_s = 0
        memset(&self.accel_shake, 0, sizeof(Shake))
        memset(&self.gyro_shake, 0, sizeof(Shake))

    @property
    def oldest_s(self):
        return self.at(self.first).time if self.end else INFINITY

    @property
    def vibration_mps2(self):
        """The accelerometer's noise per sample, on its worst axis."""
        return sqrt(largest(self.accel_shake.recent))

    def add(self, double time_s, accel_mps2, gyro_radps):
        """Keep a sample that is newer than the last. False if its numbers are impossible."""
        return self.take(time_s, accel_mps2, gyro_radps)

    def add_ordinary(self, sample):
        """Keep a sample that needs no attention: valid, on time, and earlier than `due_s`."""
        cdef double time_s = sample.time_s
        self.offered += 1
        if not (0 < time_s - self.newest_s < ORDINARY_STEP_S and time_s < self.due_s):
            return False
        return self.take(time_s, sample.accel_mps2, sample.gyro_radps)

    cdef bint take(self, double time_s, accel_mps2, gyro_radps) except -1:
        cdef Reading new
        new.time = time_s
        new.accel.x, new.accel.y, new.accel.z = accel_mps2
        new.gyro.x, new.gyro.y, new.gyro.z = gyro_radps
        if not (norm(new.accel) < LARGEST_ACCEL and norm(new.gyro) < LARGEST_GYRO):
            return False
        if self.end:
            self.measure_shake(&new, time_s - self.newest_s)
            self.set_noise(&new, time_s - self.newest_s)
        else:
            self.slow_accel = new.accel
            new.accel_noise = uniform(self.accel_floor)
            new.gyro_noise = uniform(self.gyro_floor)
        self.at(self.end)[0] = new
        self.end += 1
        self.first = max(0, self.end - CAPACITY)
        self.newest_s = time_s
        if self.end >= self.next_block and self.end > 1:
            self.measure_slow_shake()
        return True

    def summary(self, double start_s, double end_s):
        """Count, mean accel, mean gyro, and the worst axis' variance of each, in a span of time."""
        cdef Span w = self.window(start_s, end_s)
        return (
            w.count,
            (w.accel.x, w.accel.y, w.accel.z),
            (w.gyro.x, w.gyro.y, w.gyro.z),
            w.accel_variance,
            w.gyro_variance,
        )

    cdef void measure_shake(self, Reading* new, double dt) noexcept nogil:
        # A second difference removes the motion, and leaves six times the variance of white noise.
        cdef double share = max(min(dt, 2 * self.period_s) / SHAKE_MEMORY_S, 1.0 / self.end)
        share = min(share, 1)
        self.period_s += (min(dt, 3 * self.period_s) - self.period_s) * max(0.02, 1.0 / self.end)
        if self.end == 1:
            self.period_s = dt
            return
        cdef Reading* last = self.at(self.end - 1)
        cdef Reading* before = self.at(self.end - 2)
        cdef Vec3 a = new.accel - last.accel * 2.0 + before.accel
        cdef Vec3 g = new.gyro - last.gyro * 2.0 + before.gyro
        self.accel_shake.recent = blend(self.accel_shake.recent, times(a, a) * (1.0 / 6), share)
        self.gyro_shake.recent = blend(self.gyro_shake.recent, times(g, g) * (1.0 / 6), share)
        self.slow_accel = blend(self.slow_accel, new.accel, share)

    cdef void measure_slow_shake(self) noexcept nogil:
        # A third difference of triangular means: neither the flight nor the rotors pass it.
        cdef int block = <int>clamp(BLOCK_S / self.period_s + 0.5, 2, LONGEST_BLOCK), i, k
        cdef double share = min(1, block * self.period_s / STEADY_MEMORY_S)
        cdef double gain = 0, tap
        cdef Vec3 a = uniform(0), g = uniform(0)
        cdef double[4] signs = [1, -3, 3, -1]
        cdef Reading* r
        self.next_block = self.end + block
        if self.end < 5 * block:
            return
        for i in range(1, 5 * block):
            tap = 0
            for k in range(4):
                tap += signs[k] * max(0, block - abs(i - (k + 1) * block))
            r = self.at(self.end - i)
            a, g, gain = a + r.accel * tap, g + r.gyro * tap, gain + tap * tap
        self.accel_shake.slow = blend(self.accel_shake.slow, times(a, a) * (1 / gain), share)
        self.gyro_shake.slow = blend(self.gyro_shake.slow, times(g, g) * (1 / gain), share)
        self.accel_shake.steady = blend(self.accel_shake.steady, self.accel_shake.recent, share)
        self.gyro_shake.steady = blend(self.gyro_shake.steady, self.gyro_shake.recent, share)

    cdef void set_noise(self, Reading* new, double dt) noexcept nogil:
        cdef Reading* last = self.at(self.end - 1)
        cdef double missing = dt - self.period_s if dt > 1.5 * self.period_s else 0
        cdef double accel = self.accel_floor + square(UNSEEN_JERK * dt / 2) * missing
        cdef double gyro = self.gyro_floor + square(UNSEEN_ANGULAR_ACCEL * dt / 2) * missing
        cdef Vec3 change = new.accel - self.slow_accel
        cdef Vec3 lost_accel = clipping(new.accel, last.accel, CLIP_ACCEL)
        cdef Vec3 lost_gyro = clipping(new.gyro, last.gyro, CLIP_GYRO)
        cdef double shock = largest(times(change, change))
        shock *= shock > square(SHOCK_ACCEL)
        cdef double wrench = largest(times(new.gyro - last.gyro, new.gyro - last.gyro))
        wrench *= wrench > square(SHOCK_GYRO)
        self.clipped += largest(lost_accel + lost_gyro) + shock + wrench > 0
        new.accel_noise = uniform(accel + shock * self.period_s) + lost_accel * 0.05
        new.gyro_noise = uniform(gyro + wrench * self.period_s) + lost_gyro * 0.01
        if self.adaptive:
            # Errors of scale and alignment grow with the motion, and count as noise too.
            new.accel_noise = (
                new.accel_noise
                + lasting(&self.accel_shake, SHAKE_GAIN) * self.period_s
                + self.accel_shake.recent * missing
                + uniform(square(ACCEL_SCALE_ERROR) * dot(change, change))
            )
            new.gyro_noise = (
                new.gyro_noise
                + lasting(&self.gyro_shake, SHAKE_GAIN) * self.period_s
                + self.gyro_shake.recent * missing
                + uniform(square(GYRO_SCALE_ERROR) * dot(new.gyro, new.gyro))
            )

    cdef Reading* at(self, long long index) noexcept nogil:
        return &self.readings[index & (CAPACITY - 1)]

    cdef long long after(self, double time) noexcept nogil:
        """The index of the first sample later than this, or `end`."""
        cdef long long low = self.first, high = self.end, middle
        while low < high:
            middle = (low + high) // 2
            if self.at(middle).time > time:
                high = middle
            else:
                low = middle + 1
        return low

    cdef Span window(self, double start, double end) noexcept nogil:
        """Over the samples whose periods overlap the span: at least one."""
        cdef long long first = min(self.after(start), self.end - 1), index
        cdef long long last = max(first, min(self.after(end), self.end - 1))
        cdef Vec3 accel_squares = uniform(0), gyro_squares = uniform(0)
        cdef Reading* r
        cdef Span w
        w.count = last - first + 1
        w.accel = w.gyro = uniform(0)
        cdef double share = 1.0 / w.count
        for index in range(first, last + 1):
            r = self.at(index)
            w.accel = w.accel + r.accel * share
            w.gyro = w.gyro + r.gyro * share
            accel_squares = accel_squares + times(r.accel, r.accel) * share
            gyro_squares = gyro_squares + times(r.gyro, r.gyro) * share
        w.accel_variance = max(0, largest(accel_squares - times(w.accel, w.accel)))
        w.gyro_variance = max(0, largest(gyro_squares - times(w.gyro, w.gyro)))
        return w

    cdef Motion motion(self, double time) noexcept nogil:
        cdef Span near = self.window(time - 0.01, time + 0.01)
        cdef double density = dot(lasting(&self.accel_shake, 1), uniform(self.period_s))
        cdef double reach = clamp(density / square(SMOOTH_ACCEL), 0.04, 0.2)
        # Centred on the time where the samples allow it, else ending at the newest.
        cdef double middle = min(time + self.period_s / 2, self.newest_s - reach / 2)
        cdef double total = 0, moment = 0, spread = 0, squares = 0, offset, weight
        cdef long long index = min(self.after(middle - reach), self.end - 1)
        cdef Reading* r
        cdef Motion m
        m.gyro = near.gyro
        m.gyro_variance = dot(self.gyro_shake.recent, uniform(1.0 / near.count))
        m.smooth_gyro = m.smooth_accel = m.gyro_change = uniform(0)
        while index < self.end and (total == 0 or self.at(index).time < middle + reach):
            r = self.at(index)
            offset = r.time - middle
            weight = max(1e-3, 1 - fabs(offset) / reach)
            m.smooth_accel = m.smooth_accel + r.accel * weight
            m.smooth_gyro = m.smooth_gyro + r.gyro * weight
            m.gyro_change = m.gyro_change + r.gyro * (weight * offset)
            total, squares = total + weight, squares + weight * weight
            moment, spread = moment + weight * offset, spread + weight * offset * offset
            index += 1
        m.smooth_accel = m.smooth_accel * (1 / total)
        m.smooth_gyro = m.smooth_gyro * (1 / total)
        spread = max(spread - moment * moment / total, 1e-4)
        m.gyro_change = (m.gyro_change - m.smooth_gyro * moment) * (1 / spread)
        m.accel_variance = dot(lasting(&self.accel_shake, 1), uniform(squares / square(total)))
        return m
