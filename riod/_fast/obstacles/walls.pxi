# The walls around the vehicle: new ones are tried, and all compete for the echoes.

cdef enum:
    WALLS = 12
    DRAWS = 6

cdef double FIT_PERIOD_S = 0.09
# The scores from which a wall is kept for a further fit, is accepted, and stays accepted.
cdef double KEPT = 0.3, ACCEPTED = 2.6, STAYS_ACCEPTED = 2.2
cdef double NEW_SHARE = 0.8  # of its score, so that a copy of a known wall does not displace it
# Most walls are parallel or at right angles. One within this angle of that is drawn towards it,
# and a corner adds to its score.
cdef double SQUARE_RAD = 0.1, CORNER_GAIN = 0.6


@cython.final
cdef class Walls:
    cdef Evidence evidence
    cdef Wall walls[WALLS]  # the best first
    cdef int count
    cdef unsigned int random  # a linear congruential generator, the same in each run
    cdef double fitted_s

    def __init__(self, Evidence evidence):
        self.evidence = evidence

    cdef void clear(self) noexcept nogil:
        self.count = 0
        self.evidence.clear()

    cdef void update(self, View* view, double floor_m) noexcept nogil:
        """If it is time, try new walls and fit all again, from the best down."""
        cdef double elapsed_s = fabs(view.time_s - self.fitted_s), rays_kept
        cdef Wall* w
        cdef int i, b, kept = 0
        if elapsed_s < FIT_PERIOD_S:
            return
        self.fitted_s, rays_kept = view.time_s, exp(-elapsed_s / RAY_FADING_S)
        self.evidence.weigh(elapsed_s, view.eye[2], floor_m)
        self.propose(view)
        for i in range(self.evidence.count):
            self.evidence.echoes[i].wall = -1
        for i in range(self.count):
            w = &self.walls[kept]
            w[0] = self.walls[i]
            for b in range(BINS):
                w.rays[b] *= rays_kept
            self.fit(w, view, kept)
            w.accepted = w.score >= (STAYS_ACCEPTED if w.accepted else ACCEPTED)
            if w.accepted:
                self.claim_echoes(kept)
            kept += w.score > KEPT
        self.count = 0
        for i in range(kept):
            self.insert(self.walls[i])

    cdef Echo* draw(self) noexcept nogil:
        """The heaviest of a few random echoes that lie on no wall, or NULL."""
        cdef Echo* best = NULL
        cdef Echo* e
        cdef int _
        for _ in range(DRAWS if self.evidence.count else 0):
            self.random = self.random * 1664525u + 1013904223u
            e = &self.evidence.echoes[(self.random >> 16) % self.evidence.count]
            if e.wall < 0 and e.weight > (best.weight if best else 0):
                best = e
        return best

    cdef void propose(self, View* view) noexcept nogil:
        """Walls that face the best specular echo, join two echoes, and are square to the best."""
        cdef Echo* specular = NULL
        cdef Echo* one = self.draw()
        cdef Echo* other = self.draw()
        cdef Echo* e
        cdef double x, y
        cdef int i
        for i in range(self.evidence.count):
            e = &self.evidence.echoes[i]
            if e.wall < 0 and e.specular > (specular.specular if specular else 0):
                specular = e
        if specular:
            self.consider(wall_through(specular, specular.ux, specular.uy), view)
        if one == NULL:
            return
        if other != NULL and fabs(other.x - one.x) + fabs(other.y - one.y) > BIN_M:
            self.consider(wall_through(one, one.y - other.y, other.x - one.x), view)
        for i in range(self.count):
            if self.walls[i].accepted:
                x, y = self.walls[i].normal_x, self.walls[i].normal_y
                if self.random >> 31:
                    x, y = -y, x
                self.consider(wall_through(one, x, y), view)
                return

    cdef void consider(self, Wall wall, View* view) noexcept nogil:
        self.fit(&wall, view, 0)
        wall.score *= NEW_SHARE
        if wall.score > KEPT:
            self.insert(wall)

    cdef void insert(self, Wall wall) noexcept nogil:
        """In the order of the scores. Beyond the capacity the worst is dropped."""
        cdef int i = self.count
        self.count = min(i + 1, WALLS)
        while i and self.walls[i - 1].score < wall.score:
            if i < WALLS:
                self.walls[i] = self.walls[i - 1]
            i -= 1
        if i < WALLS:
            self.walls[i] = wall

    cdef void claim_echoes(self, int index) noexcept nogil:
        cdef Wall* w = &self.walls[index]
        cdef Echo* e
        cdef int i
        for i in range(self.evidence.count):
            e = &self.evidence.echoes[i]
            if e.wall < 0 and closeness(w, e) > 0 and is_solid(w, e.x, e.y):
                e.wall = index

    cdef void fit(self, Wall* w, View* view, int better) noexcept nogil:
        """An echo on one of the first `better` walls counts only where the two make a corner."""
        cdef Profile p
        cdef Echo* e
        cdef double share, cosine, sine, square_rad = NAN
        cdef int i
        centre(w, view.eye[0], view.eye[1])
        memset(&p, 0, sizeof(p))
        for i in range(self.evidence.count):
            e = &self.evidence.echoes[i]
            share = closeness(w, e)
            if share > 0 and (
                not 0 <= e.wall < better
                or fabs(cosine_between(w, &self.walls[e.wall])) < 2 * SQUARE_RAD
            ):
                add_to_profile(&p, w, e, share)
        w.score, w.solid = 0, 0
        if weigh_profile(&p) < KEPT:
            return
        count_rays(w, self.evidence, view)
        count_opening(w, &p, view)
        divide(w, &p)
        extend(w, &p)
        for i in range(better):
            cosine = cosine_between(w, &self.walls[i])
            sine = self.walls[i].normal_y * w.normal_x - self.walls[i].normal_x * w.normal_y
            if self.walls[i].accepted and fabs(sine * cosine) < SQUARE_RAD and w.solid != 0:
                square_rad = sine * cosine
                if fabs(cosine) < fabs(sine):
                    square_rad, w.score = -square_rad, w.score + CORNER_GAIN
                break
        adjust(w, &p, square_rad)

    cdef void shorten(
        self, double* distances_m, double x, double y, double* ux, double* uy
    ) noexcept nogil:
        """Shorten the distance from this place along each direction to the walls on the way."""
        cdef Wall* w
        cdef double depth, slant, distance
        cdef int i, k
        for i in range(self.count):
            w = &self.walls[i]
            depth = -depth_of(w, x, y)
            for k in range(SECTORS if w.accepted else 0):
                slant = ux[k] * w.normal_x + uy[k] * w.normal_y
                if slant * depth > 0:
                    distance = depth / slant
                    if distance < distances_m[k]:
                        if is_solid(w, x + distance * ux[k], y + distance * uy[k]):
                            distances_m[k] = distance


cdef inline double cosine_between(Wall* one, Wall* other) noexcept nogil:
    return one.normal_x * other.normal_x + one.normal_y * other.normal_y
