# The four things that the radar measures of a point.
cdef enum:
    RANGE, COSINE_Y, COSINE_Z, DOPPLER


cdef inline double robust_weight(double nis, double knee) noexcept nogil:
    """Near one for ordinary residuals, then falling fast."""
    return 1 / (1 + square(nis / knee))


@cython.final
cdef class RadarNoise:
    cdef double variance[4]
    cdef double start[4]
    cdef double evidence[4]
    cdef double weight[4]
    cdef double mean_snr, snr_count, robust_knee
    cdef readonly bint per_point
    cdef readonly double range_step_m, doppler_step_mps, doppler_max_mps
    cdef bint doppler_step_known, has_elevation

    cdef double weakness(self, double snr) noexcept nogil
    cdef Vec3 polar_variance(self, double weakness) noexcept nogil
    cdef double doppler_variance(self, double weakness) noexcept nogil
    cdef double trust(self, double nis) noexcept nogil
    cdef void observe(self, int kind, double share, double nis) noexcept nogil
    cdef void learn(self) noexcept nogil
