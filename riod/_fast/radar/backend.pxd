cdef struct CarriedRange:
    # The thesis' trail measurement: the range at which an earlier detection is seen again.
    long long then, now  # the scans
    Vec3 polar  # then
    double distance  # now
    double scale  # one over its standard deviation
    double residual  # times `scale`
    double jacobian[9]  # by the pose then, and the position now

cdef struct LandmarkMatch:
    Point* point
    Sight sight
    int rows  # the range, or the two cosines too
    double weight  # robust, and less for a repeat of the last view


cdef inline Vec3 slipped(int error, Vec3 offset) noexcept nogil:
    """How a place at this offset from the body moves when the frame slips in height or in yaw."""
    return vec(0, 0, 1) if error == HEIGHT else vec(-offset.y, offset.x, 0)


cdef class Backend:
    cdef readonly CoreState state
    cdef readonly object covariance
    cdef double* p
    cdef int stride
    cdef ImuHistory imu
    cdef int slots, most_landmarks  # of each radar
    cdef double walks[CORE_CAPACITY]  # variances a second
    cdef double disturbances[CORE_CAPACITY]  # variances for the next prediction
    cdef readonly long long starts
    cdef bint consistent
    cdef Excitation excitation

    cdef void begin(self, CoreState state) except *
    cdef double take_noise(self, int error, double dt) noexcept
    cdef Unexcited unexcited(self, Core* before, Blocks* noise) noexcept
    cdef int fuse_rows(
        self, const int* columns, int width, const double* rows, const double* residuals, int count
    ) except -1

    # For the tracks. A radar's scans are counted from the start, and its landmarks by their slot.
    cdef bint clone(self, int radar, long long scan) except -1
    cdef bint remembers(self, int radar, long long scan) noexcept
    cdef Pose pose(self, int radar, long long scan) noexcept
    cdef Vec3 landmark(self, int radar, int slot) noexcept
    cdef Mat3 spread(self, int radar, int slot, Mat3 wander) except *
    cdef int add_trail(self, int radar, TrailFit* fit, int slot, bint measures) except -1
    cdef double carried_variance(self, int radar, CarriedRange* carried) noexcept
    cdef int add_carried(self, int radar, CarriedRange* carried, double nis) except -1
    cdef int add_lone_landmark(self, int radar, int slot, Detection* seen, Vec3 place) except -1
    cdef int see_landmark(self, int radar, int slot, LandmarkMatch* match) except -1
    cdef void forget_landmark(self, int radar, int slot) noexcept
    cdef int finish_scan(self, int radar) except -1
