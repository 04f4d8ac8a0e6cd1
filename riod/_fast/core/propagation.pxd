cdef struct Blocks:
    # A matrix over the inertial errors: position, attitude, velocity and the two biases.
    Mat3 at[5][5]

cdef struct Sums:
    # All that a run of IMU samples does to the errors. Noises are mapped back to the run's start,
    # where they simply add up.
    double span
    Vec3 velocity, position  # what the specific force added
    Mat3 turn, turn_twice  # the integrals of the attitude, negated
    Mat3 velocity_by_gyro, position_by_gyro
    Mat3 pp, pa, pv, aa, va, vv  # the noise's blocks

cdef Vec3 gravity() noexcept nogil
cdef void store_blocks(double* out, int stride, Blocks* matrix, int blocks) noexcept nogil
cdef void integrate(
    ImuHistory imu, Core* x, double until, Blocks* noise, Blocks* transition
) noexcept nogil


@cython.final
cdef class Predictor:
    cdef ImuHistory imu
    cdef CoreState carried
    cdef Blocks covariance  # where the sums begin
    cdef Sums sums
    cdef long long next  # the index of the first sample that it has not taken, or -1
    cdef double sigma  # negative if it is out of date

    cdef void catch_up(self) noexcept
    cdef void fold(self, Blocks* out, int blocks) noexcept
