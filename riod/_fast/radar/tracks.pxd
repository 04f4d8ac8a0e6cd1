cdef enum:
    TRAIL_CAPACITY = 160
    TRACK_CAPACITY = TRAIL_CAPACITY + LANDMARK_CAPACITY

cdef struct Track:
    # One reflector, followed from scan to scan: a trail, or a landmark in the back end's state.
    int landmark  # its slot, or -1 for a trail
    int count  # of detections that no back end has used yet
    Detection detections[SLOT_CAPACITY]
    Vec3 position  # in the world
    Mat3 spread  # the covariance of that, relative to the radar's present pose
    Vec3 polar  # how it should look in this scan
    Vec3 polar_variance
    double snr
    double presence  # the share of recent scans in which it was found
    long long last_seen
    int source  # its row in that scan
    int streak  # of scans without a miss
    int point  # its match in this scan, or -1
    bint visible
    bint due  # its detections are to be used now
    bint dropped


@cython.final
cdef class Tracks:
    cdef readonly Cloud cloud
    cdef readonly int radar
    cdef Track pool[TRACK_CAPACITY]
    cdef Track* live[TRACK_CAPACITY]
    cdef readonly int count, slots, most_landmarks
    cdef readonly long long scan
    cdef long long starts  # of the back end, when these tracks began
    cdef Track* holders[LANDMARK_CAPACITY]
    cdef Pose poses[SLOT_CAPACITY]  # copies of the back end's, as are the landmarks' positions
    cdef double antenna[ANTENNAS]
    cdef int patience, stride, promote_after, shortest
    cdef bint persistent, joint, uses_trails, bearings
    cdef double time, travel, radial_wander, sideways_wander, gate_sigmas, still_gain
    cdef double usual_count  # of the detections of the trails that have asked for a slot
    cdef double novelty  # of the views since the landmarks were last fused: one for a new view
    cdef Tally trail_tally, landmark_tally
    cdef TrailFit fit

    cdef Pose* pose(self, long long scan) noexcept nogil
    cdef void copy_estimates(self, Backend backend) noexcept
    cdef void take_matches(self, const int* chosen) noexcept
    cdef bint wanders(self, Track* track) noexcept nogil
    cdef Mat3 wander(self, Track* track) noexcept nogil
    cdef void extend(self, Backend backend) noexcept
    cdef void absorb(self, Track* track, Point* point) noexcept nogil
    cdef void start_trails(self) noexcept nogil
    cdef int claim_slot(self, Backend backend, Track* track) noexcept
    cdef void drop(self, Backend backend, Track* track) noexcept
    cdef void tidy(self) noexcept
