# Which trails and landmarks a back end is given: the gates, the weights and the promotion.

# Within this travel between scans the radar repeats its errors, as speckle stays the same.
cdef double STILL_TRAVEL_M = 0.01
cdef double MOST_REPETITION_TO_LEARN = 0.2
# Repeats count for little each, so one is fused for all when they add up to this.
cdef double LEAST_NOVELTY = 0.5


cdef int admit_tracks(Tracks tracks, Backend backend) except -1:
    cdef bint fresh[LANDMARK_CAPACITY]
    cdef Track* track
    cdef int i, length
    memset(fresh, 0, sizeof(fresh))
    clear_tally(&tracks.trail_tally)
    clear_tally(&tracks.landmark_tally)
    for length in range(tracks.slots, 1, -1):  # the longest trails get the free slots
        for i in range(tracks.count):
            track = tracks.live[i]
            if not (track.due and track.count == length):
                continue
            if tracks.joint:
                admit_trail(tracks, backend, track)
            else:
                admit_carried_ranges(tracks, backend, track)
            if track.landmark >= 0:
                fresh[track.landmark] = True
    cdef double repetition = 1 / (1 + square(tracks.travel / STILL_TRAVEL_M))
    tracks.novelty += 1 / (1 + tracks.still_gain * repetition)
    for i in range(tracks.most_landmarks):
        track = tracks.holders[i]
        if track != NULL and track.point >= 0 and not fresh[i]:
            admit_landmark(tracks, backend, track, repetition)
    if tracks.novelty >= LEAST_NOVELTY:
        tracks.novelty = 0
    return 0


cdef bint is_ripe(Tracks tracks, Track* track) noexcept:
    """Whether a trail that is due has earned a place in the state."""
    if tracks.persistent:
        return track.count >= tracks.promote_after and tracks.scan - track.last_seen <= 1
    return track.streak >= tracks.promote_after


cdef int admit_trail(Tracks tracks, Backend backend, Track* track) except -1:
    cdef bint ripe = is_ripe(tracks, track), measures = tracks.uses_trails
    if not (ripe or measures and track.count >= tracks.shortest):
        return 0
    if not backend.remembers(tracks.radar, track.detections[track.count - 1].scan):
        return 0
    cdef TrailFit* fit = &tracks.fit
    cdef int freedom = 3 * track.count - 3, slot = -1
    cdef double limit = chi_squared_limit(freedom, tracks.gate_sigmas)
    fit_trail(fit, track, tracks)
    if measures and not admit(&tracks.trail_tally, fit.nis, freedom, limit):
        return 0
    if ripe and fit.nis < limit:
        slot = tracks.claim_slot(backend, track)
    if measures or slot >= 0:
        backend.add_trail(tracks.radar, fit, slot, measures)
    return 0


cdef int admit_carried_ranges(Tracks tracks, Backend backend, Track* track) except -1:
    """The thesis' way: one range for each earlier detection, as if their noises were independent."""
    cdef Detection* now = &track.detections[track.count - 1]
    cdef double nis, limit = chi_squared_limit(1, tracks.gate_sigmas)
    cdef CarriedRange carried
    cdef int i
    carried.now, carried.distance, carried.scale = tracks.scan, now.polar.x, 1 / sqrt(now.variance.x)
    for i in range(track.count - 1 if tracks.uses_trails else 0):
        carried.then, carried.polar = track.detections[i].scan, track.detections[i].polar
        if not backend.remembers(tracks.radar, carried.then):
            continue
        carried.residual = carried.scale * (carried.distance - carried_range(
            tracks.pose(carried.then), tracks.pose(tracks.scan), carried.polar, tracks.antenna,
            carried.jacobian,
        ))
        nis = square(carried.residual) / (1 + backend.carried_variance(tracks.radar, &carried))
        if admit(&tracks.trail_tally, nis, 1, limit):
            backend.add_carried(tracks.radar, &carried, nis)
    if is_ripe(tracks, track) and tracks.claim_slot(backend, track) >= 0:
        backend.add_lone_landmark(tracks.radar, track.landmark, now, track.position)
    return 0


cdef int admit_landmark(Tracks tracks, Backend backend, Track* track, double repetition) except -1:
    """If its match passes the gate, the noise model learns from it too."""
    cdef RadarNoise noise = tracks.cloud.noise
    cdef LandmarkMatch match
    cdef Point* point = &tracks.cloud.points[track.point]
    match.point, match.rows = point, 3 if tracks.bearings else 1
    match.sight = sight(tracks.pose(tracks.scan), track.position, tracks.antenna)
    cdef Vec3 residual = point.polar - match.sight.polar
    cdef Mat3 expected = sandwich(match.sight.by_point, track.spread) + diagonal(point.variance)
    cdef double nis = square(residual.x) / expected.x.x
    cdef int k
    if tracks.bearings:
        nis = dot(residual, inverse(expected) * residual)
    cdef double limit = chi_squared_limit(match.rows, tracks.gate_sigmas)
    if not admit(&tracks.landmark_tally, nis, match.rows, limit):
        return 0
    if tracks.novelty < LEAST_NOVELTY:
        return 0
    match.weight = noise.trust(nis / (2 if tracks.bearings else 1)) * min(tracks.novelty, 1)
    for k in range(match.rows if repetition < MOST_REPETITION_TO_LEARN else 0):
        noise.observe(
            k,
            noise.variance[k] * point.weakness / expected[k][k],
            square(residual[k]) / expected[k][k],
        )
    return backend.see_landmark(tracks.radar, track.landmark, &match)
