# One radar's recent poses. Only every `stride`th, a knot, has errors in the state, as has the newest.
#
# Over a few scans the IMU leaves the poses' errors almost linear in time. So the errors of the
# poses between two knots are interpolated, while their estimates stay as the IMU gave them.

cdef enum:
    RING_CAPACITY = SLOT_CAPACITY + LONGEST_STRIDE

cdef struct Window:
    int stride, knots
    long long newest  # scan; -1 before the first
    Pose poses[RING_CAPACITY]
    double times[RING_CAPACITY]

cdef struct Blend:
    # A pose's errors are these shares of two knots'. Its turn also moves it, by `turn` x `offset`.
    int knots[2]
    double shares[2]
    Vec3 offset  # from the chord between them


cdef inline Pose* pose_at(Window* w, long long scan) noexcept nogil:
    return &w.poses[scan % RING_CAPACITY]


cdef inline long long next_knot(Window* w, long long scan) noexcept nogil:
    """Counted from the start. The newest pose takes the place of the knot that is to come."""
    return (scan + w.stride - 1) // w.stride


cdef inline int knot_slot(Window* w, long long scan) noexcept nogil:
    return next_knot(w, scan) % w.knots


cdef inline long long oldest_scan(Window* w) noexcept nogil:
    """Of those whose errors are still known."""
    return max(next_knot(w, w.newest) - w.knots + 1, 0) * w.stride


cdef Blend blend_at(Window* w, long long scan) noexcept nogil:
    cdef long long before = scan - scan % w.stride, after = min(before + w.stride, w.newest)
    cdef double since = w.times[before % RING_CAPACITY]
    cdef double span = max(w.times[after % RING_CAPACITY] - since, 1e-9)
    cdef double share = (w.times[scan % RING_CAPACITY] - since) / span
    cdef Blend b
    b.knots[0], b.knots[1] = knot_slot(w, before), knot_slot(w, after)
    b.shares[0], b.shares[1] = 1 - share, share
    b.offset = pose_at(w, scan).position - (
        pose_at(w, before).position * b.shares[0] + pose_at(w, after).position * b.shares[1]
    )
    return b


cdef void correct_window(Window* w, const double* errors) noexcept nogil:
    """Move the poses by their knots' errors, which are six each."""
    cdef long long scan, oldest = oldest_scan(w)
    cdef Vec3 shifts[RING_CAPACITY]
    cdef Vec3 turn
    cdef Blend b
    for scan in range(oldest, w.newest + 1):
        b = blend_at(w, scan)
        turn = blended(&b, errors + 3)
        shifts[scan - oldest] = blended(&b, errors) + cross(turn, b.offset)
        pose_at(w, scan).attitude = rotation(turn) * pose_at(w, scan).attitude
    for scan in range(oldest, w.newest + 1):
        pose_at(w, scan).position = pose_at(w, scan).position + shifts[scan - oldest]


cdef inline Vec3 blended(Blend* b, const double* errors) noexcept nogil:
    return load(errors + 6 * b.knots[0]) * b.shares[0] + load(errors + 6 * b.knots[1]) * b.shares[1]


cdef inline void add_by_pose(double* row, Blend* b, Vec3 by_position, Vec3 by_attitude) noexcept nogil:
    """Add a derivative by one pose to a row of derivatives by the knots."""
    cdef double* knot
    cdef int k
    by_attitude = by_attitude + cross(b.offset, by_position)
    for k in range(2):
        knot = row + 6 * b.knots[k]
        store(knot, load(knot) + by_position * b.shares[k])
        store(knot + 3, load(knot + 3) + by_attitude * b.shares[k])
