# How noisy the radar is: from its bin sizes and each point's SNR, and learnt from residuals.

cdef double COSINE_STEP = 1.0 / 32  # of TI's 64-point angle FFT
# A radar without elevation reports z = 0 for everything in its beam.
cdef double BEAM_COSINE = 0.25
# One with elevation does so too, for the points in one bin. So this share of them must differ.
cdef double LEAST_ELEVATED_SHARE = 0.1, ELEVATION_MEMORY_POINTS = 300
# Per dB below the mean of so many points. Real errors grow more slowly than thermal noise would.
cdef double SNR_SLOPE = 0.035, SNR_MEMORY_POINTS = 2000
cdef double LEARNING_RATE = 0.02  # per scan: a few seconds of memory
cdef double ROBUST_KNEE = 4.5  # the normalised squared residual that gets half weight
# Residuals beyond this are counted as this, which leaves a normal variable the mean below.
cdef double NIS_CAP = 6.0, CAPPED_MEAN = 0.95


@cython.final
cdef class RadarNoise:
    def __init__(self, tuning, doppler_max_mps):
        self.per_point = tuning.point_noise
        self.robust_knee = ROBUST_KNEE if tuning.robust_loss else INFINITY
        sigmas = tuning.range_sigma_m, *tuning.cosine_sigmas, tuning.doppler_sigma_mps
        for kind, sigma in enumerate(sigmas):
            self.start[kind] = self.variance[kind] = square(sigma)
        # Until the scans show better.
        self.range_step_m, self.doppler_step_mps = 0.15, 0.25
        self.limit_stated = doppler_max_mps is not None
        self.doppler_max_mps = doppler_max_mps if self.limit_stated else INFINITY

    @property
    def sigmas(self):
        """Of range, the two cosines and Doppler, for a point of the usual SNR, without rounding."""
        return tuple([sqrt(self.variance[kind]) for kind in range(4)])

    cdef void see_elevations(self, int points, int elevated) noexcept nogil:
        if points:
            self.points_seen = min(self.points_seen, ELEVATION_MEMORY_POINTS) + points
            self.elevated_share += (elevated - points * self.elevated_share) / self.points_seen
            self.has_elevation = self.elevated_share > LEAST_ELEVATED_SHARE

    cdef double weakness(self, double snr) noexcept nogil:
        """A point's variance over the usual. Only the difference in SNR counts, and only so far,
        since drivers differ in what they report."""
        if not (self.per_point and isfinite(snr)):
            return 1
        self.snr_count = min(self.snr_count + 1, SNR_MEMORY_POINTS)
        self.mean_snr += (snr - self.mean_snr) / self.snr_count
        cdef double half = clamp((self.mean_snr - snr) * SNR_SLOPE, -0.3, 0.25)
        return square((1 + half) / (1 - half))

    cdef Vec3 polar_variance(self, double weakness) noexcept nogil:
        cdef Vec3 variance = load(self.variance)
        cdef Vec3 steps = vec(self.range_step_m, COSINE_STEP, 0)
        if self.per_point:
            variance = variance * weakness + times(steps, steps) * (1.0 / 12)
        if not self.has_elevation:
            variance.z = square(BEAM_COSINE)
        return variance

    cdef double doppler_variance(self, double weakness) noexcept nogil:
        """Without the part that comes from the error of the point's direction."""
        if not self.per_point:
            return self.variance[<int>DOPPLER]
        return self.variance[<int>DOPPLER] * weakness + square(self.doppler_step_mps) / 12

    cdef double trust(self, double nis) noexcept nogil:
        return robust_weight(nis, self.robust_knee)

    cdef void observe(self, int kind, double share, double nis) noexcept nogil:
        """A residual of whose expected variance this kind of noise makes up `share`."""
        self.evidence[kind] += share * (min(nis, NIS_CAP) - CAPPED_MEAN)
        self.weight[kind] += share * share

    cdef void learn(self) noexcept nogil:
        """Take a small step towards the variances that make the last scan's residuals most likely."""
        cdef int kind
        cdef double step
        for kind in range(4 if self.per_point else 0):
            step = LEARNING_RATE * self.evidence[kind] / (self.weight[kind] + 3)
            self.variance[kind] = clamp(
                self.variance[kind] * (1 + step), self.start[kind] / 4, self.start[kind] * 25
            )
            self.evidence[kind] = self.weight[kind] = 0


cdef double learnt_step(Steps* steps, double smallest, double last) noexcept nogil:
    """A bin's size is the smallest difference that recurs: an eighth of the scans may show less.

    Once the memory is full, that is worked out at every eighth scan only.
    """
    cdef double ordered[STEP_MEMORY]
    steps.smallest[steps.count % STEP_MEMORY] = smallest
    steps.count += 1
    if steps.count > STEP_MEMORY and steps.count % 8:
        return last
    cdef int count = min(steps.count, <long long>STEP_MEMORY), rank = min(count // 8 + 1, count - 1)
    memcpy(ordered, steps.smallest, count * sizeof(double))
    nth_element(&ordered[0], &ordered[rank], &ordered[0] + count)
    return ordered[rank]
