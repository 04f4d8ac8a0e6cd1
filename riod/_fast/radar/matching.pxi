# The geometric matcher, and the optimal assignment that every matcher ends with.

cdef enum:
    MOST_CANDIDATES = 8  # of one track
    COLUMN_CAPACITY = 2048

cdef double THESIS_REACH_M = 0.3
cdef double MATCH_SIGMAS = 2.7  # just inside the gate, which a match must pass later
# Candidates whose costs differ by less than this share of the limit count as tied.
cdef double TIE = 0.1

cdef struct Edge:
    int column
    double cost

cdef struct Bipartite:
    # Each row's candidates. A row may also stay single, at no cost: so worthwhile edges are negative.
    int rows, columns
    int* first  # of each row's edges, and the end of the last
    Edge* edges


cdef void solve(Bipartite* graph, int* chosen) noexcept nogil:
    """The assignment of least cost, by shortest augmenting paths over the edges that exist."""
    cdef double price[COLUMN_CAPACITY]
    cdef double distance[COLUMN_CAPACITY]
    cdef int owner[COLUMN_CAPACITY]
    cdef int came_from[COLUMN_CAPACITY]
    cdef double cost_of[COLUMN_CAPACITY]  # of the edge by which a column was reached
    cdef double paid[COLUMN_CAPACITY]  # of the edge by which it is owned
    cdef int reached[COLUMN_CAPACITY]  # the settled ones first
    cdef int start, row, column, e, k, nearest, settled, count
    cdef double base, cost, length
    for column in range(graph.columns + graph.rows):
        price[column], distance[column], owner[column] = 0, INFINITY, -1
    for start in range(graph.rows):
        chosen[start] = -1
        if graph.first[start] == graph.first[start + 1]:
            continue
        row, base, settled, count = start, 0, 0, 0
        while True:
            # One edge more than the row has: staying single is a column of its own.
            for e in range(graph.first[row], graph.first[row + 1] + 1):
                if e < graph.first[row + 1]:
                    column, cost = graph.edges[e].column, graph.edges[e].cost
                else:
                    column, cost = graph.columns + row, 0
                length = base + cost - price[column]
                if distance[column] == INFINITY:
                    reached[count] = column
                    count += 1
                if length < distance[column] - 1e-12:
                    distance[column], came_from[column], cost_of[column] = length, row, cost
            nearest = settled
            for k in range(settled, count):
                if distance[reached[k]] < distance[reached[nearest]]:
                    nearest = k
            column = reached[nearest]
            reached[nearest], reached[settled] = reached[settled], column
            settled += 1
            if owner[column] < 0:
                break
            row = owner[column]
            base = distance[column] - (paid[column] - price[column])
        length = distance[column]
        for k in range(count):
            if k < settled:
                price[reached[k]] += distance[reached[k]] - length
            distance[reached[k]] = INFINITY
        while column >= 0:
            row = came_from[column]
            owner[column], paid[column] = row, cost_of[column]
            chosen[row], column = column, chosen[row]
    for row in range(graph.rows):
        if chosen[row] >= graph.columns:
            chosen[row] = -1


def assign(costs):
    """For each row a column or -1, so that the chosen costs sum to the least.

    Only negative costs are ever chosen.
    """
    costs = np.ascontiguousarray(costs, dtype=float)
    cdef Bipartite graph
    graph.rows, graph.columns = costs.shape
    if graph.rows + graph.columns > COLUMN_CAPACITY:
        raise ValueError(f"rows and columns together may be at most {COLUMN_CAPACITY}")
    cdef int worthwhile = np.count_nonzero(costs < 0), row, column, count = 0
    first, chosen = np.zeros(graph.rows + 1, np.intc), np.empty(graph.rows, np.intc)
    edges = np.empty(worthwhile * sizeof(Edge) // sizeof(double))
    cdef double* cost = doubles(costs, 0)
    graph.first, graph.edges = ints(first, 0), <Edge*>doubles(edges, 0)
    for row in range(graph.rows):
        for column in range(graph.columns):
            if cost[0] < 0:
                graph.edges[count] = Edge(column, max(cost[0], -1e12))
                count += 1
            cost += 1
        graph.first[row + 1] = count
    solve(&graph, ints(chosen, 0))
    return chosen


cdef inline Vec3 cartesian(Vec3 polar) noexcept nogil:
    return ahead(polar.y, polar.z) * polar.x


@cython.final
cdef class GeometricMatcher:
    """Matches points to where the predicted motion puts the tracks."""

    cdef Edge edges[TRACK_CAPACITY * MOST_CANDIDATES]
    cdef int first[TRACK_CAPACITY + 1]
    cdef int chosen[TRACK_CAPACITY]
    cdef bint taken[POINT_CAPACITY]
    cdef bint polar
    cdef double limit

    def __init__(self, tuning):
        self.polar = tuning.point_noise
        self.limit = chi_squared_limit(3, MATCH_SIGMAS)

    def match(self, Tracks tracks):
        cdef Bipartite graph = Bipartite(
            tracks.count, tracks.cloud.count, &self.first[0], &self.edges[0]
        )
        cdef int i
        for i in range(tracks.count):
            self.first[i + 1] = self.first[i]
            if tracks.live[i].visible:
                self.first[i + 1] += self.candidates(
                    tracks.live[i], tracks.cloud, self.edges + self.first[i]
                )
        solve(&graph, self.chosen)
        self.break_ties(tracks)
        tracks.take_matches(self.chosen)

    cdef int candidates(self, Track* track, Cloud cloud, Edge* out) noexcept:
        """A track's best few points. Their costs run from -1 or so to 0 at the threshold."""
        cdef double reach = THESIS_REACH_M, cost
        if self.polar:
            reach = sqrt(self.limit * (track.polar_variance.x + cloud.noise.polar_variance(3).x))
        cdef double farthest = track.polar.x + reach + 2 * cloud.noise.range_step_m
        cdef Vec3 apart, variance
        cdef Point* point
        cdef int count = 0, i, k
        for i in range(cloud.first_beyond(track.polar.x - reach), cloud.count):
            point = &cloud.points[i]
            if point.polar.x > farthest:
                break
            if self.polar:
                apart, variance = point.polar - track.polar, point.variance + track.polar_variance
                if (square(apart.y) > self.limit * variance.y) | (not point.trackable):
                    continue
                cost = square(apart.y) / variance.y
                cost += square(apart.x) / variance.x + square(apart.z) / variance.z
                cost = cost / self.limit - 1
            elif point.trackable:
                cost = norm(cartesian(point.polar) - cartesian(track.polar)) / reach - 1
            else:
                continue
            if not cost < 0:
                continue
            # A reflector that is seen often is the likelier source than one seen once.
            cost -= track.presence * 0.5 + (0.25 if track.landmark >= 0 else 0)
            k = count
            if count == MOST_CANDIDATES:
                k = 0
                for count in range(MOST_CANDIDATES):
                    k = count if out[count].cost > out[k].cost else k
                count = MOST_CANDIDATES
                if cost > out[k].cost:
                    continue
            else:
                count += 1
            out[k] = Edge(i, cost)
        return count

    cdef void break_ties(self, Tracks tracks) noexcept:
        """Where a free point fits a track about as well as its match, take the one that keeps
        the track's distances to the other matches: the thesis' geometric consistency."""
        cdef Vec3 before[TRACK_CAPACITY]
        cdef Vec3 now[TRACK_CAPACITY]
        cdef Point* points = tracks.cloud.points
        cdef int pairs = 0, i, e, k, rival, me = -1
        cdef double cost = 0, best, change
        for i in range(tracks.cloud.count):
            self.taken[i] = False
        for i in range(tracks.count):
            if self.chosen[i] >= 0:
                self.taken[self.chosen[i]] = True
                before[pairs] = cartesian(tracks.live[i].polar)
                now[pairs] = cartesian(points[self.chosen[i]].polar)
                pairs += 1
        for i in range(tracks.count):
            if self.chosen[i] < 0:
                continue
            me += 1
            for e in range(self.first[i], self.first[i + 1]):
                if self.edges[e].column == self.chosen[i]:
                    cost = self.edges[e].cost
            best = -1
            for e in range(self.first[i], self.first[i + 1]):
                rival = self.edges[e].column
                if self.taken[rival] or self.edges[e].cost > cost + TIE:
                    continue
                if best < 0:
                    best = distortion(before, now, pairs, me, now[me])
                change = distortion(before, now, pairs, me, cartesian(points[rival].polar))
                if change < best:
                    self.taken[self.chosen[i]], self.taken[rival] = False, True
                    self.chosen[i], best = rival, change
                    now[me] = cartesian(points[rival].polar)


cdef double distortion(Vec3* before, Vec3* now, int pairs, int me, Vec3 candidate) noexcept nogil:
    cdef double total = 0
    cdef int k
    for k in range(pairs):
        if k != me:
            total += norm(candidate - now[k]) - norm(before[me] - before[k])
    return fabs(total)
