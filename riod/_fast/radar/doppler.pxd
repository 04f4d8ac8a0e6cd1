cdef enum:
    UNKNOWNS = 3 + COSINES  # the radar's velocity, then the antenna

cdef struct Belief:
    Vec3 mean
    Mat3 information

cdef struct Misfit:
    double residual  # after unwrapping
    double variance
    double wraps
    Vec3 slope  # of the Doppler, by range and the two cosines

cdef struct Consensus:
    Vec3 velocity
    double cost
    int count


cdef void square_root(double* information, double* vector, int size) noexcept nogil


@cython.final
cdef class EgoVelocity:
    cdef readonly int radar
    cdef Cloud cloud
    cdef RadarNoise noise
    cdef Vec3 directions[POINT_CAPACITY]
    cdef double antenna[ANTENNAS]
    cdef Vec3 antenna_variance
    cdef unsigned long long random
    cdef double gate, wrap_fit, least_shared
    cdef bint unwraps, corrects_directions
    cdef Vec3 found, last_miss
    cdef Mat3 spread
    cdef double last_jitter, jitter  # the square of `direction_noise`: this scan's, and its median
    cdef long long moving_scans
    cdef double held[COSINES][COSINES]  # normal equations of the antenna, not yet given out
    cdef double held_vector[COSINES]
    cdef int held_scans, antenna_scans
    cdef Tally tally
    cdef double by_state[3 * VIEW]
    cdef readonly object jacobian, residuals
    cdef double* jacobian_data
    cdef double* residual_data
    cdef readonly int rows, wrapped, usable
    cdef readonly bint disputed, refuted, all_zero
    cdef readonly double nis, chance_inliers

    cdef double shared_variance(
        self, double speed2, double swing2, double turn2, double velocity2, double delay2,
        double unmodelled_accel2,
    ) noexcept nogil
    cdef void prepare(self, const double* antenna) noexcept nogil
    cdef int draw(self, int count) noexcept nogil
    cdef Misfit misfit(self, int index, Vec3 velocity) noexcept nogil
    cdef Consensus score(self, Vec3 velocity, Belief* prior) noexcept nogil
    cdef Consensus ransac(self, Belief* prior, int draws, bint guess_wraps) noexcept nogil
    cdef Vec3 refine(self, Vec3 velocity, Belief* prior) noexcept nogil
    cdef Consensus unaided(self) noexcept nogil
    cdef bint refutes(self, Vec3 expected, Mat3 expected_spread) noexcept nogil
    cdef double fitting_by_chance(self, Vec3 velocity) noexcept nogil
    cdef void classify(self, Vec3 expected, double* information, double* vector) noexcept nogil
    cdef void compress(
        self, double* information, double* vector, Mat3 common, bint defers
    ) noexcept nogil
    cdef void defer_antenna(self, double* rows, double* residuals) noexcept nogil
