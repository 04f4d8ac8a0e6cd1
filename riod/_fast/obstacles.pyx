"""The reflectors and walls around the vehicle, and the paths that echoes have come along."""

cimport cython
from libc.math cimport (
    INFINITY, M_PI, NAN, atan2, cos, exp, fabs, floor, fmax, fmin, log10, pow, sin, sqrt,
)
from libc.string cimport memset

import numpy as np

include "obstacles/view.pxi"
include "obstacles/evidence.pxi"
include "obstacles/wall.pxi"
include "obstacles/walls.pxi"

cdef enum:
    CAPACITY = 256
    OUTLIER = 2  # as in PointUse

# Points are kept this far beyond the ring's range, so that they are confirmed when they enter it.
cdef double LEAD_M = 1.5
# How far a point may lie from its reflector. A radar measures range far better than direction.
cdef double ACROSS_GATE_M = 0.2, ACROSS_GATE_RAD = 0.12
cdef double UP_GATE_M = 0.3, UP_GATE_RAD = 0.2
# The error of one point's elevation: a part that averaging leaves, and the noise at 20 dB.
cdef double LASTING_RAD = 0.04, NOISE_RAD = 0.06
cdef double HEIGHT_MEMORY = 0.95  # the share of its weight that a height keeps at each new point
# A reflector's score gains one for each scan that shows it, and falls while it is missed.
cdef double CONFIRMED = 5.5, BEST = 12, LOSS_PER_S = 4
cdef double MEMORY_S = 3, MOVING_MEMORY_S = 0.7  # since its last echo
cdef double ABOVE_M = 0.2  # what is just above the layer mostly stands on the floor, and crosses it
cdef double PERSON_M = 0.5  # what moves reaches this far above and below its echoes
cdef double HALF_WIDTH_M = 0.08
# The floor is a low quantile of the near points' heights.
cdef double FLOOR_STEP_M = 0.02, FLOOR_QUANTILE = 0.25, FLOOR_RANGE_M = 4
cdef double START_M = 0.5  # this near to its first place, the vehicle may stand on the floor
# A reflector's image in a wall is this much weaker, and this near to where it is due.
cdef double IMAGE_LOSS_DB = 3, IMAGE_GATE_M = 0.15, IMAGE_GATE_RAD = 0.25

# An echo shows its direction to be clear for this long, and this far to each side of its path.
cdef double CLEAR_S = 1.5, CLEAR_ACROSS_M = 0.5
cdef int CLEAR_SECTORS = 1


cdef struct Reflector:
    double x, y, z
    double weight  # the inverse of the variance of z
    double score, seen_s
    double snr_db  # the recent mean
    double moving  # the recent share of its points whose Doppler fits no static world
    long scan


cdef struct Sight:  # the level path of an echo
    double x, y, length_m, time_s


@cython.final
cdef class Surroundings:
    cdef Reflector reflectors[CAPACITY]
    cdef Evidence evidence
    cdef Walls walls
    cdef Sight sights[SECTORS]  # by their bearing in the world, anticlockwise
    cdef double cosines[SECTORS]
    cdef double sines[SECTORS]
    cdef View view  # of the newest scan
    cdef double start[3]  # the place of the first scan's radar
    cdef double range_m, half_height_m, floor_m
    cdef long scans
    cdef readonly int count
    cdef long displaced_reflectors

    def __init__(self, double range_m, double half_height_m):
        cdef int k
        self.range_m, self.half_height_m = range_m, half_height_m
        self.evidence = Evidence(half_height_m)
        self.walls = Walls(self.evidence)
        for k in range(SECTORS):
            self.cosines[k], self.sines[k] = cos(k * SECTOR_RAD), sin(k * SECTOR_RAD)
        self.clear()

    @property
    def displaced(self):
        return self.displaced_reflectors + self.evidence.displaced

    def clear(self):
        cdef int k
        self.count, self.floor_m = 0, NAN
        self.walls.clear()
        for k in range(SECTORS):
            self.sights[k].time_s = -INFINITY

    def add(
        self,
        double time_s,
        double period_s,
        const double[::1] position_m,
        const double[::1] orientation,
        const double[:, :] mounting,
        const double[:, :] points_m,
        const float[:, :] rows,
        const unsigned char[::1] uses,
    ):
        cdef double body[9]
        cdef int i, j, k
        if not points_m.shape[0] == rows.shape[0] == uses.shape[0]:
            raise ValueError("a scan's points, rows and uses differ in number")
        rotation_of(orientation, body)
        for i in range(3):
            self.view.eye[i] = position_m[i]
            for j in range(3):
                self.view.eye[i] += body[3 * i + j] * mounting[j, 3]
                self.view.axes[3 * j + i] = 0
                for k in range(3):
                    self.view.axes[3 * j + i] += body[3 * i + k] * mounting[k, j]
        if not self.scans:
            self.start = self.view.eye
        self.view.time_s = time_s
        self.scans += 1
        for i in range(uses.shape[0]):
            if uses[i] >= OUTLIER:
                self.take(
                    points_m[i, 0], points_m[i, 1], points_m[i, 2], rows[i, 4], uses[i] == OUTLIER
                )
        self.forget_reflectors(period_s)
        self.evidence.fade_due(&self.view, period_s)
        self.walls.update(&self.view, self.floor_m)

    cdef void take(self, double x, double y, double z, double snr_db, bint moving) noexcept nogil:
        x, y, z = x - self.view.eye[0], y - self.view.eye[1], z - self.view.eye[2]
        cdef double level = sqrt(x * x + y * y), distance = sqrt(level * level + z * z)
        if not 0.1 < level < INFINITY or z != z:
            return
        if not moving and not self.is_image(x, y, distance, snr_db):
            self.note_sight(x, y, level)
            self.evidence.add_ray(&self.view, x, y, z, level)
            self.evidence.add_echo(&self.view, x, y, z, level, snr_db)
            if distance < FLOOR_RANGE_M:
                self.note_floor(self.view.eye[2] + z)
        if distance < self.range_m + LEAD_M:
            self.note_reflector(x, y, z, level, distance, snr_db, moving)

    cdef bint is_image(self, double x, double y, double distance, double snr_db) noexcept nogil:
        """Whether an echo from behind a wall fits a stronger reflector that the wall mirrors.

        The wave may meet the wall on its way out and back, or on only one of the two.
        """
        cdef double* eye = self.view.eye
        cdef double wall_m, behind_m, before_m, rx, ry, rz, ix, iy, direct_m, image_m
        cdef Reflector* r
        cdef Wall* w
        cdef int i, j
        for j in range(self.walls.count):
            w = &self.walls.walls[j]
            wall_m, behind_m = depth_of(w, eye[0], eye[1]), depth_of(w, eye[0] + x, eye[1] + y)
            if not w.accepted or wall_m * behind_m > 0 or fabs(behind_m) < BEHIND_M:
                continue
            for i in range(self.count):
                r = &self.reflectors[i]
                before_m = depth_of(w, r.x, r.y)
                if not r.snr_db > snr_db + IMAGE_LOSS_DB or before_m * wall_m < 0:
                    continue
                rx, ry, rz = r.x - eye[0], r.y - eye[1], r.z - eye[2]
                ix, iy = rx - 2 * before_m * w.normal_x, ry - 2 * before_m * w.normal_y
                if fabs(ix * y - iy * x) < IMAGE_GATE_RAD * (ix * x + iy * y):
                    direct_m = sqrt(rx * rx + ry * ry + rz * rz)
                    image_m = sqrt(ix * ix + iy * iy + rz * rz)
                    if (
                        fabs(distance - image_m) < IMAGE_GATE_M
                        or fabs(distance - (direct_m + image_m) / 2) < IMAGE_GATE_M
                    ):
                        return True
        return False

    cdef void note_floor(self, double z) noexcept nogil:
        """Except at the take-off, it never rises into the layer, where it would hide obstacles."""
        cdef double* eye = self.view.eye
        cdef double top_m = eye[2] - self.half_height_m - FLOOR_M
        if fabs(eye[0] - self.start[0]) + fabs(eye[1] - self.start[1]) < START_M:
            top_m = fmax(top_m, self.start[2])
        if self.floor_m != self.floor_m:
            self.floor_m = fmin(z, top_m)
        elif z < self.floor_m:
            self.floor_m -= FLOOR_STEP_M * (1 - FLOOR_QUANTILE)
        elif self.floor_m < top_m:
            self.floor_m += FLOOR_STEP_M * FLOOR_QUANTILE

    cdef double clear_m(self, int k, double x, double y, double time_s) noexcept nogil:
        """How far from this place the bearing is known to be clear."""
        cdef Sight* sight = &self.sights[k]
        if not fabs(time_s - sight.time_s) < CLEAR_S:
            return 0
        x, y = x - sight.x, y - sight.y
        if fabs(y * self.cosines[k] - x * self.sines[k]) > CLEAR_ACROSS_M:
            return 0
        return sight.length_m - x * self.cosines[k] - y * self.sines[k]

    cdef void note_sight(self, double x, double y, double level) noexcept nogil:
        """No wall stands before an echo. Anything smaller would show, if the layer is in view."""
        cdef double* eye = self.view.eye
        cdef int middle = sector_of(atan2(y, x)), k, j
        cdef double known_m
        for j in range(middle - CLEAR_SECTORS, middle + CLEAR_SECTORS + 1):
            k = wrapped(j)
            known_m = fmin(self.clear_m(k, eye[0], eye[1], self.view.time_s), self.range_m + 1)
            if level >= known_m - RANGE_GATE_M and in_view(
                &self.view, self.cosines[k], self.sines[k], 0
            ):
                self.sights[k] = Sight(eye[0], eye[1], level, self.view.time_s)

    cdef void note_reflector(
        self, double x, double y, double z, double level, double distance, double snr_db,
        bint moving,
    ) noexcept nogil:
        """Elevation hardly counts in the match, so that its errors average out in a reflector."""
        cdef double* eye = self.view.eye
        cdef double ux = x / level, uy = y / level, least = 1, rx, ry, rz, a, b, c, cost
        cdef double across_m = ACROSS_GATE_M + ACROSS_GATE_RAD * distance
        cdef double up_m = UP_GATE_M + UP_GATE_RAD * distance
        cdef double range_m = RANGE_GATE_M * (2 if moving else 1)
        cdef Reflector* best = NULL
        cdef Reflector* r
        cdef int i
        for i in range(self.count):
            r = &self.reflectors[i]
            rx, ry, rz = r.x - eye[0], r.y - eye[1], r.z - eye[2]
            b = (ry * ux - rx * uy) / across_m
            if fabs(b) < 1 and rx * ux + ry * uy > 0:
                a, c = (sqrt(rx * rx + ry * ry + rz * rz) - distance) / range_m, (rz - z) / up_m
                cost = a * a + b * b + c * c
                if cost < least:
                    best, least = r, cost

        cdef double noise = NOISE_RAD * (pow(10, (20 - snr_db) / 20) if 0 < snr_db < 200 else 1)
        cdef double weight = 1 / (distance * distance * (noise * noise + LASTING_RAD * LASTING_RAD))
        if best == NULL:
            if distance > AIRFRAME_M:
                self.vacancy()[0] = Reflector(
                    eye[0] + x, eye[1] + y, eye[2] + z, weight, 1, self.view.time_s,
                    snr_db, moving, self.scans,
                )
            return
        r = best
        r.weight = HEIGHT_MEMORY * r.weight + weight
        r.z += (eye[2] + z - r.z) * weight / r.weight
        rx, ry, rz = r.x - eye[0], r.y - eye[1], r.z - eye[2]
        rx, ry = rx + 0.4 * (x - rx), ry + 0.4 * (y - ry)
        a = sqrt(rx * rx + ry * ry)
        ux, uy, level = rx / a, ry / a, sqrt(fmax(distance * distance - rz * rz, 0.01))
        r.x, r.y = eye[0] + ux * level, eye[1] + uy * level
        r.snr_db += 0.25 * (snr_db - r.snr_db)
        r.moving += 0.25 * (moving - r.moving)
        if r.scan == self.scans:
            return
        r.scan, r.seen_s, r.score = self.scans, self.view.time_s, fmin(r.score + 1, BEST)

    cdef Reflector* vacancy(self) noexcept nogil:
        """When the memory is full, the reflector with the least evidence gives way."""
        cdef Reflector* weakest = &self.reflectors[0]
        cdef Reflector* r
        cdef int i
        if self.count < CAPACITY:
            self.count += 1
            return &self.reflectors[self.count - 1]
        for i in range(CAPACITY):
            r = &self.reflectors[i]
            if r.score + r.seen_s < weakest.score + weakest.seen_s:
                weakest = r
        self.displaced_reflectors += 1
        return weakest

    cdef void forget_reflectors(self, double period_s) noexcept nogil:
        cdef double* eye = self.view.eye
        cdef Reflector* r
        cdef int i = 0
        while i < self.count:
            r = &self.reflectors[i]
            if r.scan != self.scans and (
                r.score < CONFIRMED
                or in_view(&self.view, r.x - eye[0], r.y - eye[1], r.z - eye[2])
            ):
                r.score -= LOSS_PER_S * period_s
            if r.score > 0 and is_fresh(r, self.view.time_s):
                i += 1
            else:
                self.count -= 1
                r[0] = self.reflectors[self.count]

    cdef bint in_layer(self, Reflector* r, double z) noexcept nogil:
        cdef double off_m = fabs(r.z - z)
        if r.z < self.floor_m + FLOOR_M:
            return False
        if r.moving > 0.5:
            return off_m < self.half_height_m + PERSON_M
        return off_m < self.half_height_m + (ABOVE_M if r.z > z else 0)

    def ring(self, double time_s, const double[::1] position_m, const double[::1] orientation):
        cdef double body[9]
        cdef double ux[SECTORS]
        cdef double uy[SECTORS]
        result = np.empty((2, SECTORS))
        cdef double[:, ::1] out = result
        cdef double x, y, distance, bearing, half, clear
        cdef Reflector* r
        cdef int i, j, k
        rotation_of(orientation, body)
        cdef double yaw = atan2(body[3], body[0]), c = cos(yaw), s = sin(yaw)
        for k in range(SECTORS):
            ux[k] = c * self.cosines[k] + s * self.sines[k]
            uy[k] = s * self.cosines[k] - c * self.sines[k]
            out[0, k] = INFINITY
        for i in range(self.count):
            r = &self.reflectors[i]
            if r.score < CONFIRMED or not is_fresh(r, time_s):
                continue
            x, y = r.x - position_m[0], r.y - position_m[1]
            distance = sqrt(x * x + y * y)
            if not self.in_layer(r, position_m[2]):
                continue
            bearing, half = yaw - atan2(y, x), atan2(HALF_WIDTH_M, distance)
            for j in range(sector_of(bearing - half), sector_of(bearing + half) + 1):
                out[0, wrapped(j)] = fmin(out[0, wrapped(j)], distance)
        self.walls.shorten(&out[0, 0], position_m[0], position_m[1], ux, uy)
        j = sector_of(yaw)
        for k in range(SECTORS):
            clear = self.clear_m(wrapped(j - k), position_m[0], position_m[1], time_s)
            for i in range(k - 1, k + 2):  # an obstacle's edge is uncertain by a sector
                clear = fmin(clear, out[0, wrapped(i)])
            out[1, k] = fmax(fmin(clear, self.range_m), 0)
        for k in range(SECTORS):
            if out[0, k] > self.range_m:
                out[0, k] = INFINITY if out[1, k] >= self.range_m else NAN
        return result


cdef inline bint is_fresh(Reflector* r, double time_s) noexcept nogil:
    return fabs(time_s - r.seen_s) < (MOVING_MEMORY_S if r.moving > 0.3 else MEMORY_S)


def centimetres(
    const double[::1] distances_m, const double[::1] clear_m, double least_m, int nearest, int most
):
    cdef unsigned char packed[2 * SECTORS]
    cdef double distance
    cdef int k, value
    if not distances_m.shape[0] == clear_m.shape[0] == SECTORS:
        raise ValueError("a ring has 72 sectors")
    for k in range(SECTORS):
        distance = distances_m[k]
        if distance != distance and clear_m[k] >= least_m:
            distance = clear_m[k]
        if distance != distance:
            value = 0xFFFF
        elif distance == INFINITY:
            value = most + 1
        else:  # both autopilots drop a distance at or beyond the limits
            value = <int>fmin(fmax(100 * distance + 0.5, nearest + 1), most - 1)
        packed[2 * k], packed[2 * k + 1] = value & 0xFF, value >> 8
    return packed[: 2 * SECTORS]
