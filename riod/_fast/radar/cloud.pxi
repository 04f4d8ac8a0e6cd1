# The usable points of one scan, in polar coordinates, each with its noise.

cdef double FARTHEST_M = 1000.0, FASTEST_MPS = 200.0  # beyond these a point is corrupt
cdef double LEAST_FORWARD_COSINE = 0.25  # further off boresight, a direction is ill-defined
# Differences below these are the rounding of the coordinates, and no bins.
cdef double LEAST_RANGE_STEP_M = 0.008, LEAST_DOPPLER_STEP_MPS = 0.004
# Differences above these are taken for several bins.
cdef double COARSEST_RANGE_STEP_M = 0.15, COARSEST_DOPPLER_STEP_MPS = 0.7
# The airframe's size, and the scores at which an echo of it is certain and stops rising.
cdef double SELF_RETURN_REACH_M = 1.5, SELF_RETURN_CERTAIN = 3, SELF_RETURN_BEST = 30
# This near, a point is presumed to be the airframe, whose echoes could outvote the world before
# they are learnt.
cdef double AIRFRAME_REACH_M = 0.6
# Without peak grouping, TI's firmware reports one reflector in a few neighbouring range bins.
cdef double GROUP_BINS = 3.5, GROUP_COSINE = 0.07


cdef inline bint is_nearer(const Point& a, const Point& b) noexcept nogil:
    return a.source < b.source if a.polar.x == b.polar.x else a.polar.x < b.polar.x


@cython.final
cdef class Cloud:
    def __init__(self, tuning, RadarNoise noise):
        self.noise = noise
        self.finds_airframe = tuning.airframe
        self.tracks_all = not tuning.static_matches
        self.groups = tuning.grouping
        self.nearest = tuning.nearest_m
        self.fate_memory = ()

    def load(self, points, resolution=None):
        """Take a scan's rows of x, y, z, Doppler and SNR."""
        cdef int rows = len(points), usable = 0, i
        cdef float* values = floats(points, 5 * rows)
        cdef RadarNoise noise = self.noise
        cdef Point* point
        cdef Vec3 xyz
        cdef double distance
        if rows > len(self.fate_memory):
            self.fate_memory = np.empty(max(rows, POINT_CAPACITY), np.intc)
            self.fate = ints(self.fate_memory, rows)
        self.rows = rows
        noise.learn()
        for i in range(rows):
            xyz = vec(values[5 * i], values[5 * i + 1], values[5 * i + 2])
            distance = norm(xyz)
            self.fate[i] = -1 - FILTERED
            if not (distance < FARTHEST_M and fabs(values[5 * i + 3]) < FASTEST_MPS):
                continue
            if distance < self.nearest:
                self.fate[i] = -1 - AIRFRAME
            elif xyz.x > LEAST_FORWARD_COSINE * distance:
                self.fate[i] = 0
                usable += 1
        self.take(values, usable)
        if resolution is None:
            self.learn_bins()
        else:
            noise.range_step_m = resolution.range_step_m
            noise.doppler_step_mps = resolution.doppler_step_mps
            if not noise.limit_stated:
                noise.doppler_max_mps = resolution.doppler_max_mps
        self.group()
        for i in range(self.count):
            point = &self.points[i]
            point.weakness = noise.weakness(point.snr)
            point.variance = noise.polar_variance(point.weakness)
            point.doppler_variance = noise.doppler_variance(point.weakness)
            point.use, point.trackable = OUTLIER, self.tracks_all

    def uses(self, int rows):
        """A PointUse for each of the scan's rows."""
        result = np.zeros(rows, np.uint8)
        cdef unsigned char* out = octets(result, self.rows)
        cdef int i
        for i in range(self.rows):
            out[i] = self.points[self.fate[i]].use if self.fate[i] >= 0 else -1 - self.fate[i]
        return result

    def table(self):
        """The usable points by range, as riod.estimator.tables.PointColumn lays them."""
        result = np.empty((self.count, 11), np.float32)
        cdef float* out = floats(result, 0)
        cdef Point* point
        cdef Vec3 xyz
        cdef int i, k
        for i in range(self.count):
            point = &self.points[i]
            xyz = ahead(point.polar.y, point.polar.z) * point.polar.x
            out[0], out[1], out[2], out[3], out[4] = xyz.x, xyz.y, xyz.z, point.doppler, point.snr
            out[5], out[6] = point.trackable, point.source
            for k in range(3):
                out[7 + k] = point.variance[k] ** 0.5
            out[10] = point.doppler_variance ** 0.5
            out += 11
        return result

    cdef void take(self, const float* values, int usable) noexcept nogil:
        """Make points of the usable rows. Of too many, one from each equal run of them: at a
        place in it that the golden ratio picks, so that no order of the rows is favoured."""
        cdef int wanted = min(usable, POINT_CAPACITY), seen = 0, chosen = 0, elevated = 0, i
        cdef long long first, end
        cdef const float* row
        cdef Point* point
        cdef double distance
        self.count, self.thinned = 0, usable - wanted
        for i in range(self.rows):
            if self.fate[i] < 0:
                continue
            seen += 1
            if seen - 1 != chosen:
                self.fate[i] = -1 - FILTERED
                continue
            row, point = values + 5 * i, &self.points[self.count]
            distance = norm(vec(row[0], row[1], row[2]))
            point.polar = vec(distance, row[1] / distance, row[2] / distance)
            point.doppler, point.snr, point.source = row[3], row[4], i
            elevated += row[2] != 0
            self.count += 1
            first = <long long>self.count * usable // wanted
            end = <long long>(self.count + 1) * usable // wanted
            chosen = first + ((self.count * 40503) % 65536 * (end - first) >> 16)
        self.noise.see_elevations(self.count, elevated)
        for i in range(0 if self.noise.has_elevation else self.count):
            self.points[i].polar.z = 0
        sort(&self.points[0], &self.points[0] + self.count, is_nearer)

    cdef void learn_bins(self) noexcept nogil:
        cdef double in_range = COARSEST_RANGE_STEP_M, in_doppler = COARSEST_DOPPLER_STEP_MPS, step
        cdef int i
        for i in range(self.count):
            step = self.points[i].polar.x - self.points[i - 1].polar.x if i else 0
            if step > LEAST_RANGE_STEP_M:
                in_range = min(in_range, step)
            step = fabs(self.points[i].doppler)
            if step > LEAST_DOPPLER_STEP_MPS:
                in_doppler = min(in_doppler, step)
            step = fabs(self.points[i].doppler - self.points[i - 1].doppler) if i else 0
            if step > LEAST_DOPPLER_STEP_MPS:
                in_doppler = min(in_doppler, step)
        if in_range < COARSEST_RANGE_STEP_M:
            self.noise.range_step_m = learnt_step(
                &self.noise.range_steps, in_range, self.noise.range_step_m
            )
        if in_doppler < COARSEST_DOPPLER_STEP_MPS:
            self.noise.doppler_step_mps = learnt_step(
                &self.noise.doppler_steps, in_doppler, self.noise.doppler_step_mps
            )

    cdef void group(self) noexcept nogil:
        """Drop what rides with the airframe, and make one point of each run of range bins."""
        cdef double range_step = self.noise.range_step_m, doppler_step = self.noise.doppler_step_mps
        cdef double start[POINT_CAPACITY]
        cdef double end[POINT_CAPACITY]
        cdef int members[POINT_CAPACITY]
        cdef Point* run
        cdef Point point
        cdef SelfReturn* echo
        cdef bint known
        cdef int kept = 0, i, k
        for i in range(self.count):
            point = self.points[i]
            if self.finds_airframe and fabs(point.doppler) < doppler_step / 2:
                echo = self.self_return_at(&point)
                known = echo != NULL and echo.score >= SELF_RETURN_CERTAIN
                if known:
                    echo.score = min(echo.score + 1, SELF_RETURN_BEST)
                elif self.moving and point.polar.x < AIRFRAME_REACH_M:
                    self.suspect_airframe(&point)
                    known = True
                if known:
                    self.fate[point.source] = -1 - AIRFRAME
                    continue
            k = kept - 1 if self.groups else -1
            while k >= 0 and point.polar.x - start[k] < GROUP_BINS * range_step:
                run = &self.points[k]
                if (
                    point.polar.x - end[k] < 1.5 * range_step
                    and fabs(point.polar.y - run.polar.y) < GROUP_COSINE
                    and fabs(point.polar.z - run.polar.z) < GROUP_COSINE
                    and fabs(point.doppler - run.doppler) < 1.5 * doppler_step
                ):
                    members[k] += 1
                    run.polar = run.polar + (point.polar - run.polar) * (1.0 / members[k])
                    run.doppler += (point.doppler - run.doppler) / members[k]
                    run.snr = max(run.snr, point.snr)
                    break
                k -= 1
            else:
                k = kept
                kept += 1
                self.points[k], start[k], members[k] = point, point.polar.x, 1
            end[k] = point.polar.x
            self.fate[point.source] = k
        self.count, self.moving = kept, False

    cdef SelfReturn* self_return_at(self, Point* point) noexcept nogil:
        cdef Vec3 apart
        cdef int i
        if point.polar.x > SELF_RETURN_REACH_M:
            return NULL
        for i in range(SELF_RETURN_CAPACITY):
            apart = point.polar - self.self_returns[i].polar
            if (
                self.self_returns[i].score > 0
                and fabs(apart.x) < 0.6 * self.noise.range_step_m + 0.01
                and square(apart.y) + square(apart.z) < square(0.15)
            ):
                return &self.self_returns[i]
        return NULL

    cdef void suspect_airframe(self, Point* point) noexcept nogil:
        """This point shows no Doppler where the world around would."""
        if not self.finds_airframe or point.polar.x > SELF_RETURN_REACH_M:
            return
        cdef SelfReturn* echo = self.self_return_at(point)
        cdef int i
        if echo == NULL:
            echo = &self.self_returns[0]
            for i in range(SELF_RETURN_CAPACITY):
                if self.self_returns[i].score < echo.score:
                    echo = &self.self_returns[i]
            echo.polar, echo.score = point.polar, 0
        echo.score += 1

    cdef void fade_airframe(self) noexcept nogil:
        cdef int i
        for i in range(SELF_RETURN_CAPACITY):
            self.self_returns[i].score = max(0, self.self_returns[i].score - 0.2)

    cdef int first_beyond(self, double distance) noexcept nogil:
        """No point before this one is as far. Grouping leaves the order a few bins loose."""
        cdef int low = 0, count = self.count, half
        distance -= GROUP_BINS * self.noise.range_step_m / 2
        while count > 1:  # a bisection without branches, which would be mispredicted
            half = count // 2
            low += half * (self.points[low + half - 1].polar.x < distance)
            count -= half
        return low
