cdef enum:
    CAPACITY = 4096  # a power of two

cdef enum:
    LONGEST_BLOCK = 25

cdef struct Shake:
    # Of one sensor, per axis. `recent` and `steady` are the variance of a sample; `slow` is that
    # of the white noise which would leave as much near 15 Hz.
    Vec3 recent
    Vec3 steady
    Vec3 slow

cdef struct Reading:
    double time
    Vec3 accel
    Vec3 gyro
    Vec3 accel_noise  # squared noise densities along the body's axes
    Vec3 gyro_noise

cdef struct Span:
    int count
    Vec3 accel
    Vec3 gyro
    double accel_variance  # of one sample about the mean, on the worst axis
    double gyro_variance

cdef struct Motion:
    # The IMU's readings at one instant, with their biases still in them.
    Vec3 gyro
    double gyro_variance  # of that, summed over the axes
    # Smoothed until their noise is small, for derivatives by time.
    Vec3 smooth_gyro
    Vec3 smooth_accel
    Vec3 gyro_change
    double accel_variance


@cython.final
cdef class ImuHistory:
    cdef Reading readings[CAPACITY]
    cdef long long first, end
    cdef Shake accel_shake, gyro_shake
    cdef Vec3 slow_accel
    cdef long long next_block
    cdef bint adaptive
    cdef double accel_floor, gyro_floor
    cdef readonly double accel_walk, gyro_walk
    cdef readonly double period_s, newest_s
    cdef readonly long long clipped
    cdef public long long offered
    cdef public double due_s

    cdef bint take(self, double time_s, accel_mps2, gyro_radps) except -1
    cdef Reading* at(self, long long index) noexcept nogil
    cdef long long after(self, double time) noexcept nogil
    cdef Span window(self, double start, double end) noexcept nogil
    cdef Motion motion(self, double time) noexcept nogil
    cdef void measure_shake(self, Reading* new, double dt) noexcept nogil
    cdef void measure_slow_shake(self) noexcept nogil
    cdef void set_noise(self, Reading* new, double dt) noexcept nogil
