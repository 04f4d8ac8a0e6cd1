# The four things that the radar measures of a point.
cdef enum:
    RANGE, COSINE_Y, COSINE_Z, DOPPLER

cdef enum:
    STEP_MEMORY = 64  # scans

cdef struct Steps:
    # The smallest difference in each of the last scans that had one.
    double smallest[STEP_MEMORY]
    long long count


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
    cdef readonly bint has_elevation
    cdef bint limit_stated
    cdef Steps range_steps, doppler_steps
    cdef double points_seen, elevated_share

    cdef void see_elevations(self, int points, int elevated) noexcept nogil
    cdef double weakness(self, double snr) noexcept nogil
    cdef Vec3 polar_variance(self, double weakness) noexcept nogil
    cdef double doppler_variance(self, double weakness) noexcept nogil
    cdef double trust(self, double nis) noexcept nogil
    cdef void observe(self, int kind, double share, double nis) noexcept nogil
    cdef void learn(self) noexcept nogil
