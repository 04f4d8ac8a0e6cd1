# The evidence for and against walls: recent echoes from about the vehicle's height, and the rays
# along which echoes from any height have come.

cdef enum:
    ECHOES = 512
    RAYS = 1024

cdef double ECHO_RANGE_M = 8
# Echoes count from this far below the layer to this far above it. Further down is furniture, and
# further up the ceiling. Both limits are blurred by the error of an echo's height.
cdef double BELOW_M = 0.08, OVER_M = 0.9
cdef double BLUR_M = 0.1, BLUR_RAD = 0.035
cdef double SAME_PLACE_M = 0.2, SAME_DIRECTION_RAD = 0.06  # such echoes are averaged
cdef double LEAST_COUNT = 0.15, MOST_COUNT = 8
# The time constants with which a count fades: always, and while the echo is due again.
cdef double FADING_S = 4.5, MISSED_S = 2.2
cdef double DUE_RAD = 0.15  # it is due while the radar sees its place from so nearly the same side
# A specular echo is level and strong. Strengths hold at 3 m, and for ten times that lose RANGE_DB.
cdef double LEVEL_RAD = 0.1
cdef double WEAK_DB = 13, STRONG_DB = 25, RANGE_DB = 13
# A bearing gets a new ray after this time, or for an echo from this much further.
cdef double RAY_PERIOD_S = 0.2, RAY_STEP_M = 0.35


cdef struct Echo:  # the mean of those that came from one place in one direction
    double x, y, z
    double ux, uy, range_m  # the level line of sight
    double elevation_rad
    double strength  # from 0 to 1
    double count
    double weight, specular  # the shares of the count that speak for a wall, and for a smooth one
    int wall  # the best that it lies on, or -1


cdef struct Ray:  # from the radar to an echo, seen from above
    double x0, y0, x1, y1, time_s


@cython.final
cdef class Evidence:
    cdef Echo echoes[ECHOES]
    cdef Ray rays[RAYS]  # a ring buffer
    cdef double ray_s[SECTORS]  # the time and the length of each bearing's last ray
    cdef double ray_m[SECTORS]
    cdef double half_height_m
    cdef int count
    cdef long ray_count, displaced

    def __init__(self, double half_height_m):
        self.half_height_m = half_height_m

    cdef void clear(self) noexcept nogil:
        self.count = self.ray_count = 0

    cdef double height_share(self, double z, double range_m) noexcept nogil:
        cdef double inside_m = self.half_height_m + min(z + BELOW_M, OVER_M - z)
        return clamped(0.5 + 0.5 * inside_m / (BLUR_M + BLUR_RAD * range_m))

    cdef void add_ray(self, View* view, double x, double y, double z, double level) noexcept nogil:
        """Offsets are from the radar. A ray that ends above the layer may pass over a wall."""
        cdef int k = wrapped(sector_of(atan2(y, x)))
        if z < self.half_height_m + BLUR_RAD * level and (
            level > self.ray_m[k] + RAY_STEP_M or fabs(view.time_s - self.ray_s[k]) > RAY_PERIOD_S
        ):
            self.ray_s[k], self.ray_m[k] = view.time_s, level
            self.rays[self.ray_count % RAYS] = Ray(
                view.eye[0], view.eye[1], view.eye[0] + x, view.eye[1] + y, view.time_s
            )
            self.ray_count += 1

    cdef void add_echo(
        self, View* view, double x, double y, double z, double level, double snr_db
    ) noexcept nogil:
        if not (AIRFRAME_M < level < ECHO_RANGE_M and self.height_share(z, level) > 0):
            return
        cdef double ux = x / level, uy = y / level, elevation_rad = z / level, gain
        cdef double strength = clamped(
            (snr_db + RANGE_DB * log10(level / 3) - WEAK_DB) / (STRONG_DB - WEAK_DB)
        )
        cdef Echo* e
        cdef int i, weakest = 0
        x, y, z = view.eye[0] + x, view.eye[1] + y, view.eye[2] + z
        for i in range(self.count):
            e = &self.echoes[i]
            if (
                fabs((e.x - x) * ux + (e.y - y) * uy) < RANGE_GATE_M
                and fabs((e.y - y) * ux - (e.x - x) * uy) < SAME_PLACE_M
                and ux * e.ux + uy * e.uy > 0
                and fabs(uy * e.ux - ux * e.uy) < SAME_DIRECTION_RAD
                and fabs(e.z - z) < 2 * (BLUR_M + BLUR_RAD * level)
            ):
                e.count, e.range_m = min(e.count + 1, MOST_COUNT), level
                gain = 1 / e.count
                e.x, e.y = e.x + gain * (x - e.x), e.y + gain * (y - e.y)
                e.z += gain * (z - e.z)
                e.ux, e.uy = e.ux + gain * (ux - e.ux), e.uy + gain * (uy - e.uy)
                e.elevation_rad += gain * (elevation_rad - e.elevation_rad)
                e.strength += gain * (strength - e.strength)
                return
            if e.count < self.echoes[weakest].count:
                weakest = i
        if self.count < ECHOES:
            weakest = self.count
            self.count += 1
        else:
            self.displaced += 1
        self.echoes[weakest] = Echo(x, y, z, ux, uy, level, elevation_rad, strength, 1, 0, 0, -1)

    cdef void fade_due(self, View* view, double period_s) noexcept nogil:
        """For each scan. What is still there makes up for it with new echoes."""
        cdef double kept = exp(-period_s / MISSED_S), x, y
        cdef Echo* e
        cdef int i
        for i in range(self.count):
            e = &self.echoes[i]
            x, y = e.x - view.eye[0], e.y - view.eye[1]
            if fabs(y * e.ux - x * e.uy) < DUE_RAD * (x * e.ux + y * e.uy):
                if in_view(view, x, y, e.z - view.eye[2]):
                    e.count *= kept

    cdef void weigh(self, double elapsed_s, double height_m, double floor_m) noexcept nogil:
        """Fade all echoes, and weigh them for a vehicle at this height."""
        cdef double kept = exp(-elapsed_s / FADING_S), tilt
        cdef Echo* e
        cdef int i = 0
        while i < self.count:
            e = &self.echoes[i]
            e.count *= kept
            if e.count < LEAST_COUNT:
                self.count -= 1
                e[0] = self.echoes[self.count]
                continue
            e.weight = e.count * self.height_share(e.z - height_m, e.range_m)
            tilt = e.elevation_rad / LEVEL_RAD
            e.specular = e.weight * e.strength * clamped(1 - tilt * tilt)
            if e.z < floor_m + FLOOR_M:
                e.weight = e.specular
            i += 1
