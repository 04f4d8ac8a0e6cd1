# One wall: an upright plane, divided into bins along its length, and how it fits the evidence.
#
# A rough wall returns weak echoes from all along it. A smooth one returns one specular echo, from
# the foot of the perpendicular, which gives its direction too. Echoes speak for a bin, and rays
# that pass through it speak against it.

cdef enum:
    BINS = 64  # as many as `solid` has bits
    FOOT_BINS = 2  # to each side of the foot of the perpendicular

cdef double BIN_M = 0.2
# How far an echo may lie from its wall, by the errors of its range and of its bearing.
cdef double DEPTH_GATE_M = 0.3, BEARING_GATE_RAD = 0.055
cdef double GRAZING_RAD = 0.36  # at a flatter angle a wall returns little, so echoes count less
cdef double NORMAL_GATE_RAD = 0.08  # of a specular echo
# A corner or a post is as strong and level as a wall, but from other directions too. Each such echo
# cancels this many specular ones.
cdef double OFF_NORMAL = 2.5
cdef double BEHIND_M = 0.33  # a ray has passed a wall if it ends this far behind it
cdef double RAY_FADING_S = 18
cdef double SILENT_RAYS = 2  # a fit without the specular echo that is due counts as so many rays
# The counts at which echoes, specular echoes and rays have half of their full effect on a bin.
cdef double HALF_ECHOES = 1.15, HALF_SPECULAR = 2.1, HALF_RAYS = 2.9
# The score gains 1 for a bin that is full of echoes. These are the other gains and costs.
cdef double SPECULAR_GAIN = 5.7, RAY_COST = 1.5, BIN_COST = 0.02, PIECE_COST = 0.9
# How far a wall is taken to go on beyond a full bin, and how much of that one full of rays takes.
cdef double ROUGH_REACH_M = 3.2, SMOOTH_REACH_M = 8, RAY_REACH_M = 8
# A direction weighs as much in the fit as a full bin at the root of this from the middle.
cdef double NORMAL_WEIGHT_M2 = 3.2, SQUARE_WEIGHT_M2 = 0.5, DAMPING_M2 = 0.1


cdef struct Wall:
    double x, y  # where its middle bin begins
    double normal_x, normal_y  # the bins run to the left, seen along the normal
    double score
    bint accepted
    unsigned long long solid  # a bit for each bin
    long rays_counted
    float rays[BINS]  # that have passed through each bin


cdef struct Profile:  # of the echoes along a wall
    double echoes[BINS]
    double depth_m[BINS]  # the sum of their offsets along the normal
    double specular[BINS]
    double turn_rad[BINS]  # the sum of the specular ones' angles from the normal
    double off_normal[BINS]
    double rough[BINS]  # the effects, from 0 to 1, of echoes, specular echoes and rays
    double smooth[BINS]
    double passed[BINS]


cdef inline Wall wall_through(Echo* e, double x, double y) noexcept nogil:
    """With its normal along this vector."""
    cdef Wall w
    cdef double length = sqrt(x * x + y * y)
    memset(&w, 0, sizeof(w))
    w.x, w.y, w.normal_x, w.normal_y = e.x, e.y, x / length, y / length
    return w


cdef inline double depth_of(Wall* w, double x, double y) noexcept nogil:
    return (x - w.x) * w.normal_x + (y - w.y) * w.normal_y


cdef inline double left_of(Wall* w, double x, double y) noexcept nogil:
    return (y - w.y) * w.normal_x - (x - w.x) * w.normal_y


cdef inline int bin_of(Wall* w, double x, double y) noexcept nogil:
    """-1 beyond the last bins."""
    cdef double place = left_of(w, x, y) / BIN_M + BINS // 2
    return <int>place if 0 <= place < BINS else -1


cdef inline bint is_solid(Wall* w, double x, double y) noexcept nogil:
    cdef int b = bin_of(w, x, y)
    return b >= 0 and w.solid >> b & 1


cdef inline double closeness(Wall* w, Echo* e) noexcept nogil:
    """1 for an echo on the wall's plane, and 0 for one outside the gate."""
    cdef double depth = depth_of(w, e.x, e.y)
    cdef double across = BEARING_GATE_RAD * e.range_m * (e.uy * w.normal_x - e.ux * w.normal_y)
    cdef double gate = DEPTH_GATE_M * DEPTH_GATE_M + across * across
    return 1 - depth * depth / gate if depth * depth < gate else 0


cdef inline double saturated(double count, double half) noexcept nogil:
    """Errors last as long as the view does, so each repetition says less."""
    return count / (count + half) if count > 0 else 0


cdef void centre(Wall* w, double x, double y) noexcept nogil:
    """Slide the bins along the wall, so that the middle one is the nearest to this place."""
    cdef float rays[BINS]
    cdef int b, bins = <int>floor(fmax(fmin(left_of(w, x, y) / BIN_M + 0.5, BINS), -BINS))
    if bins:
        w.x, w.y = w.x - bins * BIN_M * w.normal_y, w.y + bins * BIN_M * w.normal_x
        rays = w.rays
        for b in range(BINS):
            w.rays[b] = rays[b + bins] if 0 <= b + bins < BINS else 0


cdef inline void add_to_profile(Profile* p, Wall* w, Echo* e, double share) noexcept nogil:
    cdef double facing = e.ux * w.normal_x + e.uy * w.normal_y
    cdef double turn_rad = (e.uy * w.normal_x - e.ux * w.normal_y) * (1 if facing > 0 else -1)
    cdef double off = turn_rad / NORMAL_GATE_RAD, specular = e.specular * clamped(1 - off * off)
    cdef int b = bin_of(w, e.x, e.y)
    if b < 0:
        return
    share *= clamped(fabs(facing) / GRAZING_RAD)
    p.echoes[b] += share * e.weight
    p.depth_m[b] += share * e.weight * depth_of(w, e.x, e.y)
    p.specular[b] += share * specular
    p.turn_rad[b] += share * specular * turn_rad
    if specular == 0:
        p.off_normal[b] += e.weight * e.strength


cdef double weigh_profile(Profile* p) noexcept nogil:
    """Turns the counts of echoes into effects. No score can exceed the result."""
    cdef double total = -PIECE_COST, specular
    cdef int b, i
    for b in range(BINS):
        if p.echoes[b] > 0:
            specular = p.specular[b]
            for i in range(max(b - 1, 0), min(b + 2, BINS)):
                specular -= OFF_NORMAL * p.off_normal[i]
            p.rough[b] = saturated(p.echoes[b], HALF_ECHOES)
            p.smooth[b] = saturated(specular, HALF_SPECULAR)
            total += p.rough[b] + SPECULAR_GAIN * p.smooth[b]
    return total


cdef void count_rays(Wall* w, Evidence evidence, View* view) noexcept nogil:
    """Those that the wall has not met yet. A new wall meets all that are remembered."""
    cdef Ray* r
    cdef double start, end, share
    cdef long i
    cdef int b
    for i in range(max(evidence.ray_count - RAYS, w.rays_counted), evidence.ray_count):
        r = &evidence.rays[i & (RAYS - 1)]
        start, end = depth_of(w, r.x0, r.y0), depth_of(w, r.x1, r.y1)
        if start * end < 0 and fabs(end) > BEHIND_M:
            share = start / (start - end)
            b = bin_of(w, r.x0 + share * (r.x1 - r.x0), r.y0 + share * (r.y1 - r.y0))
            if b >= 0:
                w.rays[b] += exp(-fabs(view.time_s - r.time_s) / RAY_FADING_S)
    w.rays_counted = evidence.ray_count


cdef void count_opening(Wall* w, Profile* p, View* view) noexcept nogil:
    """The foot of the perpendicular lies in an opening if the vehicle passes through it, or if
    the radar faces a smooth wall and gets no echo from there. Both count as rays."""
    cdef double depth_m = -depth_of(w, view.eye[0], view.eye[1]), echoes = 0, smooth = 0, rays = 0
    cdef int b
    if fabs(depth_m) < BIN_M:
        rays = 3 * HALF_RAYS
    elif in_view(view, depth_m * w.normal_x, depth_m * w.normal_y, 0):
        for b in range(BINS):
            smooth = max(smooth, p.smooth[b])
        for b in range(BINS // 2 - FOOT_BINS, BINS // 2 + FOOT_BINS):
            echoes += p.echoes[b]
        rays = SILENT_RAYS * smooth * clamped(1 - echoes)
    for b in range(BINS // 2 - FOOT_BINS, BINS // 2 + FOOT_BINS):
        w.rays[b] += rays


cdef void divide(Wall* w, Profile* p) noexcept nogil:
    """Into the pieces and openings with the best score, by the Viterbi algorithm.

    The echoes in the openings are dropped from the profile.
    """
    cdef double inside = -INFINITY, outside = 0  # the best scores that end in a piece, and at all
    cdef bint begins[BINS]
    cdef bint ends[BINS]
    cdef bint within = False
    cdef int b
    for b in range(BINS):
        p.passed[b] = saturated(w.rays[b], HALF_RAYS)
        begins[b] = outside - PIECE_COST > inside
        inside = max(inside, outside - PIECE_COST) - BIN_COST
        inside += p.rough[b] + SPECULAR_GAIN * p.smooth[b] - RAY_COST * p.passed[b]
        ends[b] = inside > outside
        outside = max(inside, outside)
    w.score = outside
    for b in range(BINS - 1, -1, -1):
        within = within or ends[b]
        if within:
            w.solid |= 1ULL << b
        else:
            p.rough[b] = p.smooth[b] = 0
        within = within and not begins[b]


cdef void extend(Wall* w, Profile* p) noexcept nogil:
    """Most of a wall returns nothing, so its pieces go on to both sides until rays pass them."""
    cdef double reach_m
    cdef int b, i, leftwards
    for leftwards in range(2):
        reach_m = 0
        for i in range(BINS):
            b = i if leftwards else BINS - 1 - i
            reach_m = max(
                reach_m - BIN_M, ROUGH_REACH_M * p.rough[b] + SMOOTH_REACH_M * p.smooth[b]
            )
            reach_m -= RAY_REACH_M * p.passed[b]
            if reach_m > 0 and w.rays[b] < HALF_RAYS:
                w.solid |= 1ULL << b


cdef void adjust(Wall* w, Profile* p, double square_rad) noexcept nogil:
    """Shift and turn it by one step of least squares.

    `square_rad` is the turn that would make it square to a better wall, or NaN.
    """
    # The weighted sums of 1, of the place s along the wall and of the depth d, and of products
    cdef double total = 0.01, sum_s = 0, sum_d = 0, sum_ss = DAMPING_M2, sum_sd = 0
    cdef double s, d, weight, turn_rad, shift_m, x, y
    cdef int b
    if square_rad == square_rad:
        sum_ss, sum_sd = sum_ss + SQUARE_WEIGHT_M2, -SQUARE_WEIGHT_M2 * square_rad
    for b in range(BINS):
        if p.rough[b] > 0:
            s, d, weight = (b - BINS // 2 + 0.5) * BIN_M, p.depth_m[b] / p.echoes[b], p.rough[b]
            total, sum_s, sum_d = total + weight, sum_s + weight * s, sum_d + weight * d
            sum_ss, sum_sd = sum_ss + weight * s * s, sum_sd + weight * s * d
        if p.smooth[b] > 0:
            weight = NORMAL_WEIGHT_M2 * p.smooth[b]
            sum_ss, sum_sd = sum_ss + weight, sum_sd - weight * p.turn_rad[b] / p.specular[b]
    turn_rad = (sum_s * sum_d - total * sum_sd) / (total * sum_ss - sum_s * sum_s)
    shift_m = (sum_d + turn_rad * sum_s) / total
    w.x, w.y = w.x + shift_m * w.normal_x, w.y + shift_m * w.normal_y
    x, y = w.normal_x - turn_rad * w.normal_y, w.normal_y + turn_rad * w.normal_x
    w.normal_x, w.normal_y = x / sqrt(x * x + y * y), y / sqrt(x * x + y * y)
