cdef enum:
    SLOT_CAPACITY = 21  # the longest window, and the present scan
    LONGEST_STRIDE = 4  # scans
    LANDMARK_CAPACITY = 100
    TRAIL_ROWS = 3 * SLOT_CAPACITY
    TRAIL_WIDTH = ANTENNAS + 6  # what one detection depends on: the antenna, then its pose

cdef struct Detection:
    Vec3 polar
    Vec3 variance
    long long scan

cdef struct TrailFit:
    # A trail's reflector, fitted to its detections with the poses held.
    Detection* detections
    int count
    double knee  # of the robust weights
    Vec3 position
    Vec3 last_step  # to there, from where the rows are linearised
    Mat3 spread
    double nis
    # Three rows a detection, robustly weighted, with unit noise.
    double residuals[TRAIL_ROWS]
    Vec3 by_point[TRAIL_ROWS]
    double by_state[TRAIL_ROWS][TRAIL_WIDTH]


cdef inline int window_slots(object tuning) except -1:
    if not (0 < tuning.window < SLOT_CAPACITY and 0 <= tuning.landmarks <= LANDMARK_CAPACITY):
        raise ValueError("the window or the number of landmarks is beyond the capacity")
    return tuning.window + 1


cdef inline int window_stride(object tuning) except -1:
    """Trails are fused at every so many scans, as an update's cost hardly grows with their number."""
    return max(1, min(tuning.window // 2, <int>LONGEST_STRIDE)) if tuning.joint_trails else 1


cdef inline double lone_variance() noexcept nogil:
    """Of each axis of a new landmark in the thesis' filter, as its code has it."""
    return square(0.1)
