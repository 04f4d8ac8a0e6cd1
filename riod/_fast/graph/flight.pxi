# A whole flight as one graph: every factor that passed through the window, solved together.

# A landmark becomes a new variable, linked to the last, each time that it may have wandered this
# far: a summed variance, in square metres.
cdef double WANDER_STEP = 1e-4


@cython.final
cdef class Flight(Problem):
    cdef unordered_map[long long, int] feature_of  # by the window's serial
    cdef bint solved

    def __len__(self):
        return self.nodes.size()

    def follow(self, Graph graph):
        """Copy the graph's newest state and factors. Call it once for each state, when that has
        all its factors."""
        cdef Window window = graph.window
        if graph.failed or window.nodes.empty():
            return
        cdef long long newest = window.newest(), shift = self.nodes.size() - newest, number
        cdef size_t i
        # What a later start knows of the rig, it has from the factors that are already here.
        cdef bint restarted = self.nodes.size() and not window.nodes.back().follows
        cdef size_t repeated = window.rig if restarted else 0
        self.solved = False
        self.nodes.resize(self.nodes.size() + 1)
        for number in range(window.first, newest + 1):
            self.nodes[number + shift] = window.node(number)[0]
        for i in range(repeated, window.linear.size()):
            if window.linear[i].node == newest:
                self.linear.push_back(window.linear[i])
                self.linear.back().node += shift
        for i in range(window.carried.size()):
            if window.carried[i].now == newest:
                self.carried.push_back(window.carried[i])
                self.carried.back().then += shift
                self.carried.back().now += shift
        for i in range(window.sightings.size()):
            if window.sightings[i].added == newest:
                self.add_sighting(window.sightings[i], &window.features[window.sightings[i].feature])
                self.sightings.back().node += shift

    def solve(self, int most_iterations, double tolerance):
        """False if the equations have no solution."""
        cdef Core* last = &self.nodes.at(self.nodes.size() - 1).x
        cdef size_t i
        for i in range(self.nodes.size() - 1):
            memcpy(self.nodes[i].x.radars, last.radars, sizeof(last.radars))
        self.solved = self.optimise(most_iterations, tolerance)
        return self.solved

    def state(self, size_t index):
        """A copy of one state."""
        cdef Core* x = &self.nodes.at(index).x
        cdef CoreState result = CoreState(x.radar_count, x.extra_count)
        result.core[0] = x[0]
        return result

    def reflectors(self):
        """Each sighting: the numbers of its state and its reflector, its polar coordinates, one
        over their standard deviations, where the reflector is, and the front end's weight."""
        result = np.empty((self.sightings.size(), 12))
        cdef double* out = doubles(result, 0)
        cdef Sighting seen
        for seen in self.sightings:
            out[0], out[1] = seen.node, seen.feature
            store(out + 2, seen.polar)
            store(out + 5, seen.scale)
            store(out + 8, self.features[seen.feature].position)
            out[11] = seen.credit
            out += 12
        return result

    def covariance(self):
        """Of the last state and the rig, after `solve`."""
        if not self.solved:
            raise RuntimeError("the flight has not been solved")
        result = np.empty((core_size(&self.nodes.back().x),) * 2)
        self.marginal(&self.nodes.back(), doubles(result, 0))
        return result

    cdef int add_sighting(self, Sighting seen, Feature* live) except -1:
        cdef int index = self.feature_of[live.serial] if self.feature_of.count(live.serial) else -1
        cdef Mat3 wander
        cdef Link link
        if index >= 0:
            wander = live.wander - self.features[index].wander
        if index < 0 or trace(wander) > WANDER_STEP:
            link.earlier, link.later = index, self.features.size()
            if index >= 0:
                invert_root(&wander.x.x, 3, &link.whitening.x.x)
                self.links.push_back(link)
            index = self.feature_of[live.serial] = link.later
            self.features.push_back(live[0])
        seen.feature, self.features[index].position = index, live.position
        self.sightings.push_back(seen)
        return 0

    cdef int arrange(self) except -1 nogil:
        # In the order of time, each point after the last node that saw it: no row is longer than
        # a point's life, but for the rig's.
        cdef vector[int] last, columns
        cdef int size = node_size(&self.nodes.back().x), column = 0, width
        cdef size_t i
        last.resize(self.features.size())
        columns.resize(self.nodes.size())
        for i in range(self.sightings.size()):
            last[self.sightings[i].feature] = max(last[self.sightings[i].feature], self.sightings[i].node)
        for i in range(self.features.size()):
            columns[last[i]] += 3
        for i in range(self.nodes.size()):
            self.nodes[i].pose_column, self.nodes[i].rest_column = column, column + POSE
            width, columns[i] = columns[i], column + size
            column += size + width
        for i in range(self.features.size()):
            self.features[i].column = columns[last[i]]
            columns[last[i]] += 3
        self.rig_column = column
        return column + rig_size(&self.nodes.back().x)
