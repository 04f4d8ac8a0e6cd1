# The odometry's drift: what the radar's lasting errors have added to the pose. The derivation is
# in docs/error-model.md.
#
# The errors of height are states of the back end, as the aids measure them. Nothing measures the
# level errors, so their mean stays zero and only their covariance is kept, here.

# Part of each error lasts for about this way, and part changes from reflector to reflector. The
# second part adds up like white noise: to the size of the first within these ways.
cdef double LASTING_M = 100.0, HEIGHT_WHITE_M = 4.0, LEVEL_WHITE_M = 12.0
cdef double MOST_WHITE = 0.25  # of the second part's slope: with more, a door would pass for it
cdef double LEVEL_SHARE = 0.15  # of the slope's sigma: a radar that errs in height errs level too

cdef enum:
    DRIFT_X, DRIFT_Y, DRIFT_YAW, SCALE_ERROR, SIDE_ERROR, TURN_ERROR, LEVEL_ERRORS


@cython.final
cdef class Drift:
    """`first` is the back end's state for the height's drift. The next two are the slopes along
    the body's x and y, in units of `slope_sigmas`.

    After `apply`, `state` and `covariance` are the back end's with the drift added.
    """

    cdef readonly CoreState state
    cdef readonly object covariance
    cdef readonly double height_m
    cdef public (double, double) slope_sigmas
    cdef int first
    cdef bint cleared  # the back end's drift is void, and is zeroed by the next prediction
    cdef double level[LEVEL_ERRORS][LEVEL_ERRORS]
    cdef double level_sigma, turn_sigma
    cdef Mat3 attitude

    def __init__(self, tuning, CoreState state, int first):
        self.state, self.first = state, first
        self.covariance = np.zeros((INERTIAL, INERTIAL))
        self.level_sigma, self.turn_sigma = tuning.level_sigma, tuning.turn_sigma

    def clear(self, Backend backend):
        """The back end's pose is the true one now: a run begins, or anchors have fixed it."""
        cdef int i
        memset(self.level, 0, sizeof(self.level))
        for i in range(SCALE_ERROR, LEVEL_ERRORS):
            self.level[i][i] = 1
        self.attitude, self.cleared = backend.state.core.attitude, True

    def predict(self, Backend backend, double time_s):
        """Follow the way to this time. Call it before the back end's own `predict`."""
        cdef Core* x = backend.state.core
        cdef Vec3 step = x.velocity * (time_s - x.time), slopes = self.slopes(x, step)
        cdef double way = norm(step), decay = min(way / LASTING_M, 1)
        cdef Mat3 turned = x.attitude * self.attitude.T()
        cdef int i
        self.attitude = x.attitude
        # The sigma of this step's error: of its height, and of its level parts.
        cdef double size = max(norm(slopes), self.level_sigma * way) / max(way, 1e-12)
        cdef double level_size = sqrt(square(self.level_sigma) + square(LEVEL_SHARE * size))
        if self.cleared:
            backend.couple(self.first, self.first, -1)
            self.cleared = False
        backend.disturbances[self.first] += square(min(size, MOST_WHITE)) * HEIGHT_WHITE_M * way
        for i in range(2):
            backend.couple(self.first, self.first + 1 + i, slopes[i])
            backend.couple(self.first + 1 + i, self.first + 1 + i, -decay)
            backend.disturbances[self.first + 1 + i] += decay * (2 - decay)

        for i in range(2):
            self.couple(DRIFT_X + i, SCALE_ERROR, step[i] * level_size)
            self.couple(DRIFT_X + i, SIDE_ERROR, leftwards(step)[i] * level_size)
            self.couple(DRIFT_X + i, DRIFT_YAW, leftwards(step)[i])
            self.level[DRIFT_X + i][DRIFT_X + i] += square(level_size) * LEVEL_WHITE_M * way
            self.couple(SCALE_ERROR + i, SCALE_ERROR + i, -decay)
            self.level[SCALE_ERROR + i][SCALE_ERROR + i] += decay * (2 - decay)
        self.couple(DRIFT_YAW, TURN_ERROR, (turned.y.x - turned.x.y) / 2 * self.turn_sigma)

    def apply(self, Backend backend):
        """Bring `state`, `covariance` and `height_m` up to date."""
        cdef Core* x = self.state.core
        cdef double* out = doubles(self.covariance, 0)
        cdef double* p = backend.p
        cdef int stride = backend.stride, first = self.first, i, j
        x[0] = backend.state.core[0]
        cdef Vec3 drift = load(x.extras + first - first_extra(x)), slopes = self.slopes(x, x.velocity)
        # The height gains the first of the three states, and the climb rate the other two.
        cdef Vec3 by[INERTIAL]
        memset(by, 0, sizeof(by))
        by[<int>HEIGHT], by[VELOCITY + 2] = vec(not self.cleared, 0, 0), vec(0, slopes.x, slopes.y)
        self.height_m = dot(by[<int>HEIGHT], drift)
        x.position.z += self.height_m
        x.velocity.z += dot(by[VELOCITY + 2], drift)
        cdef Mat3 own = load_block(p + first * (stride + 1), stride)
        for i in range(INERTIAL):
            memcpy(out + i * INERTIAL, p + i * stride, INERTIAL * sizeof(double))
        for i in (HEIGHT, VELOCITY + 2):
            for j in range(INERTIAL):
                add_both(out, i, j, dot(by[i], load(p + j * stride + first) + own * by[j] * 0.5))

        # A drift of the heading turns the velocity too.
        cdef Vec3 swing = leftwards(x.velocity)
        cdef int errors[5]
        cdef int sources[5]
        cdef double gains[5]
        errors[:] = [POSITION, POSITION + 1, YAW, VELOCITY, VELOCITY + 1]
        sources[:] = [DRIFT_X, DRIFT_Y, DRIFT_YAW, DRIFT_YAW, DRIFT_YAW]
        gains[:] = [1, 1, 1, swing.x, swing.y]
        for i in range(5):
            for j in range(5):
                out[errors[i] * INERTIAL + errors[j]] += (
                    gains[i] * gains[j] * self.level[sources[i]][sources[j]]
                )

    cdef inline Vec3 slopes(self, Core* x, Vec3 motion) noexcept:
        """What each slope state adds to the height, for this motion in the world."""
        cdef Vec3 along = x.attitude.back(vec(motion.x, motion.y, 0))
        return vec(along.x * self.slope_sigmas[0], along.y * self.slope_sigmas[1], 0)

    cdef void couple(self, int error, int source, double gain) noexcept:
        add_multiple(&self.level[0][0], LEVEL_ERRORS, LEVEL_ERRORS, error, source, gain)


cdef inline Vec3 leftwards(Vec3 v) noexcept nogil:
    """Turned by a right angle about the vertical."""
    return vec(-v.y, v.x, 0)


cdef inline void add_both(double* matrix, int i, int j, double value) noexcept nogil:
    matrix[i * INERTIAL + j] += value
    matrix[j * INERTIAL + i] += value
