# Trails and landmarks: the reflectors that the front end follows from scan to scan.
#
# For each scan come `predict`, a matcher, and `fuse`. A back end is given measurements, and
# asked for estimates; it never touches a track.

# Nearer than this, a reflector may be the airframe, and is no point anyway.
cdef double NEAREST_M = 0.5
# A track that is known worse than this would catch other reflectors' points.
cdef double VAGUEST_RANGE_M = 0.2, VAGUEST_COSINE = 0.2
# Presence remembers about a dozen scans. A landmark that falls below a fifth may be replaced.
cdef double PRESENCE_RATE = 0.08, STALE_PRESENCE = 0.2
cdef double COUNT_RATE = 0.02  # the usual count remembers about fifty trails
# The echo of a wall, or of its foot, comes from abeam and slides along with the radar. So no trail
# starts from a point whose direction has less than this cosine with the velocity.
cdef double ABEAM_COSINE = 0.2
# After a longer gap all tracks share one large error, and would agree on wrong points together.
cdef double LONGEST_GAP_S = 2.0
cdef int PATIENCE = 3  # scans that a trail may miss in a row: CFAR drops a reflector that often
cdef int SHORTEST_TRAIL = 3  # two detections may be a chance pair
cdef int WANDERING_SCANS = 30  # a reflector that is out of view for longer stays where it was


@cython.final
cdef class Tracks:
    def __init__(self, tuning, Cloud cloud, int radar=0):
        self.cloud, self.radar = cloud, radar
        self.slots = window_slots(tuning)
        self.most_landmarks = tuning.landmarks
        self.persistent = tuning.persistence
        self.joint = tuning.joint_trails
        self.patience = PATIENCE if self.persistent else 0
        self.stride = window_stride(tuning)
        self.promote_after = min(tuning.promote_after, self.slots)
        self.shortest = min(SHORTEST_TRAIL, self.slots)
        self.radial_wander = square(tuning.radial_wander) if self.persistent else 0
        self.sideways_wander = square(tuning.sideways_wander) if self.persistent else 0
        self.bearings, self.gate_sigmas = tuning.bearings, tuning.gate_sigmas
        self.uses_trails, self.still_gain = tuning.trails, tuning.still_gain
        self.usual_count = self.promote_after
        self.clear()

    def clear(self):
        cdef int i
        self.count = 0
        self.scan = -1
        clear_tally(&self.trail_tally)
        clear_tally(&self.landmark_tally)
        for i in range(TRACK_CAPACITY):
            self.live[i] = &self.pool[i]
        for i in range(LANDMARK_CAPACITY):
            self.holders[i] = NULL

    @property
    def innovations(self):
        """Of the last scan's trails and landmarks."""
        return {"trail": summarise(&self.trail_tally), "landmark": summarise(&self.landmark_tally)}

    def positions(self, double lift_m):
        """Of the trails with more than one detection, and of the landmarks, raised by `lift_m`."""
        result = np.empty((self.count, 3))
        cdef double* out = doubles(result, 0)
        cdef int trails = 0, landmarks = self.count, i
        for i in range(self.count):
            if self.live[i].landmark >= 0:
                landmarks -= 1
                store(out + 3 * landmarks, self.live[i].position + vec(0, 0, lift_m))
            elif self.live[i].count > 1:
                store(out + 3 * trails, self.live[i].position + vec(0, 0, lift_m))
                trails += 1
        return result[:trails], result[landmarks:]

    def table(self):
        """The tracks, as riod.estimator.tables.TrackColumn lays them."""
        result = np.empty((self.count, 15), np.float32)
        cdef float* out = floats(result, 0)
        cdef Pose* radar = self.pose(self.scan)
        cdef Track* track
        cdef Vec3 xyz
        cdef int i, k
        for i in range(self.count):
            track = self.live[i]
            xyz = radar.attitude.back(track.position - radar.position)
            out[3], out[4], out[5] = track.snr, self.scan - track.last_seen, track.visible
            for k in range(3):
                out[k], out[6 + k] = xyz[k], track.polar_variance[k] ** 0.5
                out[9 + k] = track.polar[k]
            out[12], out[13], out[14] = track.presence, track.landmark >= 0, track.source
            out += 15
        return result

    @property
    def matches(self):
        """For each track its point in the cloud, or -1. A matcher sets this before `fuse`."""
        return np.array([self.live[i].point for i in range(self.count)], np.intc)

    @matches.setter
    def matches(self, points):
        cdef int* chosen = ints(points, self.count)
        cdef int i
        taken = [chosen[i] for i in range(self.count) if chosen[i] != -1]
        if len(set(taken)) < len(taken) or not all([0 <= i < self.cloud.count for i in taken]):
            raise ValueError("matches must be distinct points of the cloud, or -1")
        self.take_matches(chosen)

    cdef void take_matches(self, const int* chosen) noexcept:
        cdef int i
        for i in range(self.count):
            self.live[i].point = chosen[i]

    cdef Pose* pose(self, long long scan) noexcept nogil:
        return &self.poses[scan % self.slots]

    cdef void copy_estimates(self, Backend backend) noexcept:
        cdef long long scan
        cdef int i
        for scan in range(max(0, self.scan - self.slots + 1), self.scan + 1):
            if backend.remembers(self.radar, scan):
                self.pose(scan)[0] = backend.pose(self.radar, scan)
        for i in range(self.most_landmarks):
            if self.holders[i] != NULL:
                self.holders[i].position = backend.landmark(self.radar, i)

    cdef bint wanders(self, Track* track) noexcept nogil:
        return self.scan - track.last_seen <= WANDERING_SCANS

    cdef Mat3 wander(self, Track* track) noexcept nogil:
        """A real reflector is no point: where it seems to be moves as the radar does."""
        cdef Vec3 offset = track.position - self.pose(self.scan).position
        cdef Mat3 along = outer(offset, offset) * (1 / max(dot(offset, offset), 1e-6))
        cdef double travel = self.travel if self.wanders(track) else 0
        return (along * self.radial_wander + (scalar(1) - along) * self.sideways_wander) * travel

    def predict(self, Backend backend):
        """Begin a scan, at the back end's time: work out how each track should look in it.

        False if the back end has broken down.
        """
        cdef Core* x = backend.state.core
        cdef Track* track
        if (backend.slots, backend.most_landmarks) != (self.slots, self.most_landmarks):
            raise ValueError("the back end has another window or number of landmarks")
        if backend.starts != self.starts:
            self.clear()
            self.starts, self.time = backend.starts, x.time
        if x.time - self.time > LONGEST_GAP_S:
            for track in self.live[: self.count]:
                self.drop(backend, track)
            self.count = 0
        if not backend.clone(checked_radar(x, self.radar), self.scan + 1):
            return False
        self.scan += 1
        self.copy_estimates(backend)
        memcpy(self.antenna, x.radars[self.radar].antenna, sizeof(self.antenna))
        cdef Pose* radar = self.pose(self.scan)
        self.travel = norm(radar.position - self.pose(self.scan - 1).position) if self.scan else 0
        # The variance of the radar's movement since the last scan.
        cdef double drift = trace(
            load_block(backend.p + VELOCITY * (backend.stride + 1), backend.stride)
        ) / 3 * square(x.time - self.time)
        self.time = x.time

        cdef Sight s
        cdef int i
        for i in range(self.count):
            track = self.live[i]
            s = sight(radar, track.position, self.antenna)
            track.polar, track.point, track.visible = s.polar, -1, False
            if track.landmark < 0:
                track.spread = track.spread + scalar(drift) + self.wander(track)
            elif s.direction.x > LEAST_FORWARD_COSINE or self.wanders(track):
                track.spread = backend.spread(self.radar, track.landmark, self.wander(track))
            else:
                continue
            track.polar_variance = diagonal_of(sandwich(s.by_point, track.spread))
            track.visible = (
                s.direction.x > LEAST_FORWARD_COSINE
                and (track.landmark >= 0 or self.scan - track.last_seen <= self.patience + 1)
                and track.polar_variance.x < square(VAGUEST_RANGE_M)
                and track.polar_variance.y < square(VAGUEST_COSINE)
            )
        return True

    def fuse(self, Backend backend):
        """End the scan: give the back end the trails that are due and the landmarks' matches."""
        if backend.starts != self.starts or self.scan < 0:
            raise RuntimeError("the tracks have not been predicted with this back end")
        self.extend(backend)
        admit_tracks(self, backend)
        backend.finish_scan(self.radar)
        self.copy_estimates(backend)
        self.tidy()

    cdef void extend(self, Backend backend) noexcept:
        """Give the matched points to their tracks, and start trails from the others."""
        cdef bint batch = self.scan % self.stride == 0
        cdef long long leaving = self.scan + self.stride - self.slots
        cdef Track* track
        cdef Point* point
        cdef int i
        for i in range(self.count):
            track = self.live[i]
            if track.point >= 0 and not self.cloud.points[track.point].trackable:
                track.point = -1
            track.presence += PRESENCE_RATE * ((track.point >= 0) - track.presence)
            if track.point >= 0:
                point = &self.cloud.points[track.point]
                point.use = ON_TRAIL if track.landmark < 0 else ON_LANDMARK
                self.absorb(track, point)
            else:
                track.streak = 0
                if track.landmark >= 0 and not self.persistent:
                    self.drop(backend, track)
            if track.landmark >= 0:
                track.due = False
            elif self.joint:  # each detection is used once
                track.due = batch and track.count > 0 and track.detections[0].scan <= leaving
            else:
                track.due = track.point >= 0
        self.start_trails()

    cdef void absorb(self, Track* track, Point* point) noexcept nogil:
        cdef Pose* radar = self.pose(self.scan)
        cdef Detection* detection
        cdef Sight s
        cdef Mat3 gain
        track.last_seen, track.snr, track.source = self.scan, point.snr, point.source
        track.streak += 1
        if track.landmark >= 0:
            return
        if track.streak == 1 and track.presence == 0 or not self.joint:
            track.position = place(radar, point.polar, self.antenna)
            s = sight(radar, track.position, self.antenna)
            track.spread = sandwich(inverse(s.by_point), diagonal(point.variance))
        else:
            s = sight(radar, track.position, self.antenna)
            gain = track.spread * s.by_point.T() * inverse(
                sandwich(s.by_point, track.spread) + diagonal(point.variance)
            )
            track.position = track.position + gain * (point.polar - s.polar)
            track.spread = track.spread - gain * s.by_point * track.spread
        while track.count and track.detections[0].scan <= self.scan - self.slots:
            track.count -= 1
            memmove(track.detections, track.detections + 1, track.count * sizeof(Detection))
        detection = &track.detections[track.count]
        detection.polar, detection.variance, detection.scan = point.polar, point.variance, self.scan
        track.count += 1

    cdef void start_trails(self) noexcept nogil:
        cdef int room = TRAIL_CAPACITY + self.most_landmarks - self.count, wanted = 0, i
        cdef Point* point
        cdef Track* track
        for i in range(self.cloud.count):
            wanted += self.cloud.points[i].trackable and self.cloud.points[i].use < ON_TRAIL
        # With too many to follow, take the stronger ones, evenly over the ranges.
        cdef double abeam_mps = ABEAM_COSINE * self.cloud.speed_mps * (not self.cloud.tracks_all)
        cdef double weakest = 1 if wanted > 3 * room else 100, credit = 0
        cdef double share = min(1, (2 if weakest == 1 else 1) * room / max(wanted, 1.0))
        for i in range(self.cloud.count):
            point = &self.cloud.points[i]
            if point.use >= ON_TRAIL or not point.trackable or point.polar.x < NEAREST_M:
                continue
            if point.weakness > weakest or fabs(point.doppler) < abeam_mps:
                continue
            credit += share
            if credit < 1 or not room:
                continue
            credit -= 1
            room -= 1
            track = self.live[self.count]
            self.count += 1
            track.landmark, track.point = -1, i
            track.count = track.streak = 0
            track.presence = 0
            track.due = track.dropped = track.visible = False
            self.absorb(track, point)
            track.presence = PRESENCE_RATE

    cdef int claim_slot(self, Backend backend, Track* track) noexcept:
        """Make a trail a landmark; else -1. One that is rarely seen gives way to it, but only if
        it was seen more often than most: the others are too often chance chains of clutter."""
        cdef int slot = -1, i
        self.usual_count += COUNT_RATE * (track.count - self.usual_count)
        cdef bint strong = track.count >= min(self.usual_count + 0.5, self.slots)
        cdef double lowest = STALE_PRESENCE if strong else 0
        for i in range(self.most_landmarks):
            if self.holders[i] == NULL:
                slot = i
                break
            if self.holders[i].presence < lowest and self.holders[i].point < 0:
                slot, lowest = i, self.holders[i].presence
        if slot >= 0:
            if self.holders[slot] != NULL:
                self.drop(backend, self.holders[slot])
            self.holders[slot], track.landmark = track, slot
            track.presence = max(track.presence, <double>track.count / self.slots)
            track.count = 0
        return slot

    cdef void drop(self, Backend backend, Track* track) noexcept:
        if track.landmark >= 0:
            backend.forget_landmark(self.radar, track.landmark)
            self.holders[track.landmark] = NULL
        track.landmark, track.count, track.dropped = -1, 0, True

    cdef void tidy(self) noexcept:
        """Forget the detections that were used, and the tracks that have ended."""
        cdef Track* track
        cdef int kept = 0, i
        for i in range(self.count):
            track = self.live[i]
            if track.due and self.joint:
                track.count = 0
            if track.dropped or (
                track.landmark < 0
                and self.scan - track.last_seen > self.patience
                and (track.count < self.shortest or not self.joint)
            ):
                continue
            self.live[kept], self.live[i] = track, self.live[kept]
            kept += 1
        self.count = kept
