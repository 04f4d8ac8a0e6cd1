cdef struct Blocks:
    # A matrix over the inertial errors: position, attitude, velocity and the two biases.
    Mat3 at[5][5]

cdef Vec3 gravity() noexcept nogil
cdef void set_identity(Blocks* matrix, double scale) noexcept nogil
cdef void store_blocks(double* out, int stride, Blocks* matrix, int blocks) noexcept nogil
cdef void integrate(
    ImuHistory imu, Core* x, double until, Blocks* covariance, Blocks* transition
) noexcept nogil
