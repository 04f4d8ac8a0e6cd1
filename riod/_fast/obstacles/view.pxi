# Where a radar is and what it can see, and the sectors of the ring.

cdef enum:
    SECTORS = 72

cdef double SECTOR_RAD = 2 * M_PI / SECTORS
# This near to a radar, only a reflector that came from further away is taken for real.
cdef double AIRFRAME_M = 0.6
# The sines of the angles from boresight within which a radar is relied on to see an obstacle.
cdef double VIEW_ACROSS = 0.82, VIEW_UP = 0.57
cdef double RANGE_GATE_M = 0.14  # two echoes of one place differ by less in range
cdef double FLOOR_M = 0.3  # the floor's echoes scatter this far above it


cdef struct View:  # of a radar, at one scan
    double time_s
    double eye[3]
    double axes[9]  # the rows are the radar's axes, in the world


cdef inline bint in_view(View* view, double x, double y, double z) noexcept nogil:
    """Whether this offset from the radar is well within its field of view."""
    cdef double* a = view.axes
    cdef double across = (a[3] * x + a[4] * y + a[5] * z) / VIEW_ACROSS
    cdef double up = (a[6] * x + a[7] * y + a[8] * z) / VIEW_UP
    return a[0] * x + a[1] * y + a[2] * z > 0 and across * across + up * up < x * x + y * y + z * z


cdef inline int wrapped(int sector) noexcept nogil:
    return (sector % SECTORS + SECTORS) % SECTORS


cdef inline int sector_of(double angle_rad) noexcept nogil:
    return <int>floor(angle_rad / SECTOR_RAD + 0.5)


cdef inline double clamped(double value) noexcept nogil:
    """To between 0 and 1. NaN gives 0."""
    return 0 if not value > 0 else 1 if value > 1 else value


cdef void rotation_of(const double[::1] q, double* r) noexcept nogil:
    cdef double x = q[0], y = q[1], z = q[2], w = q[3]
    r[0], r[1], r[2] = 1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)
    r[3], r[4], r[5] = 2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)
    r[6], r[7], r[8] = 2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)
