# From a scan's Dopplers: which points are static, and what they say of the radar's velocity.

# The thesis' draws suffice with a prediction. Without one, wraps must be guessed as well.
cdef int DRAWS = 17, UNAIDED_DRAWS = 200
cdef double FASTEST_SIGMA_MPS = 5.0  # a prior that says next to nothing
# A velocity refutes the state if it is this far off, in all three measures.
cdef double REFUTING_MPS = 0.3, REFUTING_SHARE = 0.1, REFUTING_NIS = 30.0
# Errors that a scan's points share: of the speed's scale, and near rest in Doppler steps.
cdef double SPEED_ERROR = 0.005, CREEP_STEPS = 0.5
# An acceleration says something of the time offset once it is this many times its own noise.
cdef double LEAST_ACCEL_SIGMAS = 2.0
# Half of a brisk manoeuvre's jerk, in m/s³: times the time offset's error squared, a velocity.
cdef double HALF_JERK = 5.0
# A product of two normal errors has a heavy tail, so its variance counts twice.
cdef double PRODUCT_MARGIN = 2.0
# The antenna's scale acts on a direction cosine, whose square is about this.
cdef double MEAN_SQUARE_COSINE = 0.25
# A wrap corrupts the direction on TI's firmware unless it is told to resolve wraps. Wrapped points
# are used once this share of them is seen to fit, which corrupt ones do only by chance.
cdef double WRAP_TRUSTED = 0.66, WRAP_VOTE = 0.02
# The corruption moves the middle half of the elevations to beyond this. There, a wrapped point can
# pass for one that has not wrapped.
cdef double FLIPPED_COSINE = 0.5
# The velocity's relative variance: that of a good rig, and the steps of its median.
cdef double USUAL_JITTER = square(0.02), JITTER_GAIN = 5, JITTER_STEP = 0.02


cdef Mat3 project(const double* jacobian, int radar, const double* p, int stride) noexcept nogil:
    """The covariance of the radar's velocity, from its Jacobian by a view."""
    cdef Mat3 result = scalar(0)
    cdef Vec3 column, product
    cdef int i, j
    for i in range(ATTITUDE, ANTENNA):
        column = vec(jacobian[i], jacobian[VIEW + i], jacobian[2 * VIEW + i])
        product = uniform(0)
        for j in range(ATTITUDE, ANTENNA):
            product = product + (
                vec(jacobian[j], jacobian[VIEW + j], jacobian[2 * VIEW + j])
                * p[view_column(radar, i) * stride + view_column(radar, j)]
            )
        result = result + outer(column, product)
    return result


@cython.final
cdef class EgoVelocity:
    """The radar's velocity, from the Dopplers of one scan.

    After `fit`, the first `rows` rows of `jacobian` and `residuals` hold all that the static points
    say about the radar's view of the state, with unit noise. `nis` is the normalised square of
    their velocity's distance from the prediction. `chance_inliers` is how many points would fit
    if their Dopplers were random.
    """

    def __init__(self, tuning, Cloud cloud, int radar=0):
        self.radar, self.cloud, self.noise = radar, cloud, cloud.noise
        self.random = 0x9E3779B97F4A7C15
        self.gate = chi_squared_limit(1, tuning.gate_sigmas)
        self.unwraps = tuning.unwrapping
        self.corrects_directions = tuning.direction_fit and tuning.point_noise
        self.least_shared = square(tuning.shared_doppler_sigma_mps)
        self.antenna_scans = tuning.antenna_scans
        self.jitter = USUAL_JITTER
        self.wrap_fit = WRAP_TRUSTED + 0.05
        self.jacobian = np.zeros((UNKNOWNS, VIEW))
        self.residuals = np.zeros(UNKNOWNS)
        self.jacobian_data = doubles(self.jacobian, 0)
        self.residual_data = doubles(self.residuals, 0)

    @property
    def innovations(self):
        return summarise(&self.tally)

    @property
    def used(self):
        return self.tally.used

    @property
    def velocity_mps(self):
        """The radar's velocity along its own axes that `fit` found."""
        return np.array((self.found.x, self.found.y, self.found.z))

    @property
    def direction_noise(self):
        """The usual sigma of the velocity's direction, in radians: the geometric mean of the
        prediction's and of one scan's. Zero until the radar has moved, and for one without
        elevation, which says nothing of the slope."""
        return sqrt(self.jitter) if self.moving_scans else 0.0

    def learn_direction_noise(self):
        """Count the last fit towards `direction_noise`. That of a start would overstate it."""
        if self.cloud.moving and self.noise.has_elevation:
            # A running median, which a fault's few scans hardly move. Its steps shrink with time.
            self.moving_scans += 1
            step = 1 + max(JITTER_GAIN / (self.moving_scans + 4 * JITTER_GAIN), JITTER_STEP)
            self.jitter *= step if self.last_jitter > self.jitter else 1 / step

    def search(self):
        """The velocity that most points agree on, with no prediction to go by, and their number."""
        cdef double ideal[ANTENNAS]
        memset(ideal, 0, sizeof(ideal))
        self.prepare(ideal)
        self.antenna_variance = uniform(0)
        cdef Consensus best = self.unaided()
        return np.array((best.velocity.x, best.velocity.y, best.velocity.z)), best.count

    def fit(self, CoreState state, covariance, ImuHistory imu, bint defers=False):
        """Judge the cloud's points against a state at the scan's time.

        If it `defers`, the rows on the antenna alone come with a later fit that does so too.
        """
        cdef int radar = checked_radar(state.core, self.radar), stride, i
        cdef double* p = square_matrix(covariance, state.size, &stride)
        cdef double* own = p + radar * RADAR_ERRORS * (stride + 1)  # as if it were the first radar
        cdef Core* x = state.core
        cdef Motion motion = imu.motion(x.time)
        cdef Vec3 expected = radar_velocity(x, radar, &motion, self.by_state)

        # Vibration in the Jacobian would look like information on the time offset.
        cdef double change2 = 0
        for i in range(3):
            change2 += square(self.by_state[i * VIEW + TIME_OFFSET])
        cdef double noise2 = square(LEAST_ACCEL_SIGMAS) * motion.accel_variance
        cdef double kept = max(0, 1 - noise2 / max(change2, 1e-12))
        for i in range(3):
            self.by_state[i * VIEW + TIME_OFFSET] *= kept

        cdef Mat3 predicted = project(self.by_state, radar, p, stride)
        cdef Mat3 common = scalar(self.shared_variance(
            dot(expected, expected),
            motion.gyro_variance * dot(x.radars[radar].position, x.radars[radar].position) / 3,
            trace(load_block(own + RADAR_ROTATION * (stride + 1), stride)) / 3,
            trace(predicted),
            own[TIME_OFFSET * (stride + 1)],
            change2 * square(1 - kept),
        ))
        cdef Belief prior
        prior.mean, prior.information = expected, inverse(predicted + common)

        self.prepare(x.radars[radar].antenna)
        own += ANTENNA * (stride + 1)
        self.antenna_variance = vec(
            0,
            own[0] * MEAN_SQUARE_COSINE + own[stride + 1],
            own[2 * (stride + 1)] * MEAN_SQUARE_COSINE + own[3 * (stride + 1)],
        )
        cdef Consensus best = self.ransac(&prior, DRAWS, False), other
        if trace(predicted) > square(self.noise.doppler_max_mps):
            # So vague a prediction cannot tell how often a Doppler has wrapped.
            other = self.score(self.unaided().velocity, &prior)
            if other.cost < best.cost:
                best = other
        self.found = self.refine(best.velocity, &prior)
        cdef double information[UNKNOWNS * UNKNOWNS]
        cdef double vector[UNKNOWNS]
        self.classify(expected, information, vector)
        cdef Mat3 alone = load_block(information, UNKNOWNS) + scalar(1 / square(FASTEST_SIGMA_MPS))
        self.last_jitter = sqrt(trace(predicted) * trace(inverse(alone))) / 3
        self.last_jitter /= max(dot(self.found, self.found), 1)
        self.compress(information, vector, common, defers)
        cdef Vec3 change = self.found - expected
        self.nis = dot(change, prior.information * change) / 3
        self.chance_inliers = self.fitting_by_chance(self.found) * self.usable / max(self.cloud.count, 1)
        self.disputed = self.refuted = False
        if not self.unwraps and norm(expected) > self.noise.doppler_max_mps:
            return  # the wrapped points agree on a velocity of their own
        cdef Consensus rival
        if self.usable >= 5 and 2 * self.tally.used <= self.usable:
            rival = self.unaided()
            self.disputed = (
                rival.count >= max(5, 1.5 * self.tally.used + 2)
                and rival.count >= 2 * self.fitting_by_chance(rival.velocity)
            )
        self.refuted = self.cloud.count >= 6 and self.refutes(expected, predicted + common)

    cdef double shared_variance(
        self, double speed2, double swing2, double turn2, double velocity2, double delay2,
        double unmodelled_accel2,
    ) noexcept nogil:
        """Of the error that all points share, on each axis of the velocity.

        The arguments are squares and variances: the speed, the gyro's noise over the lever arm,
        the errors of the mounting's rotation, of the predicted velocity and of the time offset,
        and the acceleration that the Jacobian leaves out. The terms of second order matter while
        the calibration is far off.
        """
        cdef double step2 = square(self.noise.doppler_step_mps), rounding = 0, scale = 0
        if self.noise.per_point:  # below one step, all Dopplers round the same way
            rounding = step2 * square(CREEP_STEPS) / (1 + square(speed2 / step2))
            scale = square(SPEED_ERROR) * speed2
        cdef double by_mounting = turn2 * (turn2 * speed2 + velocity2) * PRODUCT_MARGIN
        cdef double by_delay = delay2 * (delay2 * square(HALF_JERK) + unmodelled_accel2)
        return rounding + scale + swing2 + by_mounting + by_delay + self.least_shared

    cdef void prepare(self, const double* antenna) noexcept nogil:
        cdef int i
        memcpy(self.antenna, antenna, sizeof(self.antenna))
        for i in range(self.cloud.count):
            self.directions[i] = true_direction(self.cloud.points[i].polar, antenna)

    cdef int draw(self, int count) noexcept nogil:
        self.random = self.random * 6364136223846793005ULL + 1442695040888963407ULL
        return <int>((self.random >> 32) * count >> 32)

    cdef Misfit misfit(self, int index, Vec3 velocity) noexcept nogil:
        cdef Point* point = &self.cloud.points[index]
        cdef double span = 2 * self.noise.doppler_max_mps
        cdef Misfit m
        m.residual = point.doppler + dot(self.directions[index], velocity)
        m.wraps = 0
        if self.unwraps and fabs(m.residual) > span / 2:
            m.wraps = -floor(m.residual / span + 0.5)
            m.residual += m.wraps * span
        m.slope = doppler_by_cosines(self.directions[index], velocity)
        m.variance = point.doppler_variance
        if self.noise.per_point:
            m.variance += dot(times(m.slope, m.slope), point.variance + self.antenna_variance)
        return m

    cdef Consensus score(self, Vec3 velocity, Belief* prior) noexcept nogil:
        cdef Vec3 innovation = velocity - prior.mean
        cdef Consensus c
        cdef Misfit m
        cdef double nis
        cdef int i
        c.velocity, c.cost, c.count = velocity, dot(innovation, prior.information * innovation), 0
        for i in range(self.cloud.count):
            m = self.misfit(i, velocity)
            # A faster velocity explains anything with its larger noise; it pays for that.
            nis = square(m.residual) / m.variance
            nis += 2 - 2 * sqrt(self.cloud.points[i].doppler_variance / m.variance)
            if m.wraps and self.wrap_fit < WRAP_TRUSTED:
                nis = INFINITY
            c.cost += min(nis + fabs(m.wraps), self.gate)
            c.count += nis < self.gate
        return c

    cdef Consensus ransac(self, Belief* prior, int draws, bint guess_wraps) noexcept nogil:
        """Three points at a time. The prior fills in what they leave open."""
        cdef Consensus best = self.score(prior.mean, prior), other
        cdef int count = self.cloud.count, done, k, i
        cdef double missed = 1, doppler, span = 2 * self.noise.doppler_max_mps
        cdef Mat3 information
        cdef Vec3 pull, u
        cdef Misfit m
        for done in range(draws if count else 0):
            information, pull = prior.information, uniform(0)
            for k in range(3):
                i = self.draw(count)
                m, u = self.misfit(i, prior.mean), self.directions[i]
                if guess_wraps and done % 2:
                    doppler = self.cloud.points[i].doppler
                    m.residual -= self.draw(2) * (span if doppler >= 0 else -span)
                information = information + outer(u, u) * (1 / m.variance)
                pull = pull - u * (m.residual / m.variance)
            other = self.score(prior.mean + inverse(information) * pull, prior)
            if other.cost < best.cost:
                best = other
            # The chance that every draw so far held an outlier, or a wrong wrap.
            missed *= 1 - square(best.count) * best.count / (square(count) * count) * (
                0.1 if guess_wraps else 0.9
            )
            if missed < 0.01:
                break
        return best

    cdef Vec3 refine(self, Vec3 velocity, Belief* prior) noexcept nogil:
        """Robust least squares from there. Leaves its covariance in `spread`."""
        cdef Mat3 information
        cdef Vec3 pull, u
        cdef Misfit m
        cdef double nis, weight
        cdef int i
        self.spread = scalar(0)
        for _ in range(2):
            information = prior.information
            pull = prior.information * (prior.mean - velocity)
            for i in range(self.cloud.count):
                m, u = self.misfit(i, velocity), self.directions[i]
                nis = square(m.residual) / (m.variance + dot(u, self.spread * u))
                if nis < self.gate and not (m.wraps and self.wrap_fit < WRAP_TRUSTED):
                    weight = self.noise.trust(nis) / m.variance
                    information = information + outer(u, u * weight)
                    pull = pull - u * (m.residual * weight)
            self.spread = inverse(information)
            velocity = velocity + self.spread * pull
        return velocity

    cdef Consensus unaided(self) noexcept nogil:
        cdef Belief vague
        cdef Mat3 spread = self.spread
        vague.mean, vague.information = uniform(0), scalar(1 / square(FASTEST_SIGMA_MPS))
        cdef bint wraps = self.unwraps and isfinite(self.noise.doppler_max_mps)
        cdef Vec3 velocity = self.refine(self.ransac(&vague, UNAIDED_DRAWS, wraps).velocity, &vague)
        self.spread = spread
        return self.score(velocity, &vague)

    cdef bint refutes(self, Vec3 expected, Mat3 expected_spread) noexcept nogil:
        """Whether the very points that fit the state fit another velocity far better, once more.

        A state that runs away still fits the points that lie across its error, but so does the
        true velocity. The velocity of something that moves would leave the static points out.
        """
        cdef Belief vague
        cdef Mat3 spread = self.spread
        vague.mean, vague.information = expected, scalar(1 / square(FASTEST_SIGMA_MPS))
        cdef Vec3 free = self.refine(self.found, &vague)
        if norm(free - expected) > REFUTING_MPS / 2:
            free = self.refine(self.ransac(&vague, DRAWS, False).velocity, &vague)
        expected_spread, self.spread = expected_spread + self.spread, spread
        cdef Vec3 miss = free - expected, before = self.last_miss
        self.last_miss = miss
        if (
            norm(miss) < REFUTING_MPS + REFUTING_SHARE * norm(free)
            or dot(miss, before) < norm(miss) * max(REFUTING_MPS / 2, 0.8 * norm(before))
            or dot(miss, inverse(expected_spread) * miss) < REFUTING_NIS
            or self.score(expected, &vague).cost - self.score(free, &vague).cost < REFUTING_NIS
        ):
            return False
        cdef int i, fitting = 0, deserted = 0
        cdef Misfit m
        for i in range(self.cloud.count):
            m = self.misfit(i, free)
            if square(m.residual) < self.gate * m.variance:
                fitting += not m.wraps
            elif self.cloud.points[i].use == STATIC:
                deserted += 1
        return (
            fitting >= max(6, self.tally.used, self.cloud.count / 2.0)
            and 5 * deserted <= self.tally.used
        )

    cdef double fitting_by_chance(self, Vec3 velocity) noexcept nogil:
        """How many points would pass the gate if their Dopplers were random."""
        cdef double total = 0, reach
        cdef int i
        for i in range(self.cloud.count):
            reach = sqrt(self.gate * self.misfit(i, velocity).variance)
            total += min(1, reach / self.noise.doppler_max_mps)
        return total

    cdef void classify(self, Vec3 expected, double* information, double* vector) noexcept nogil:
        """Gate each point, and sum the normal equations of those that pass."""
        cdef double step = self.noise.doppler_step_mps, limit = self.noise.doppler_max_mps
        cdef double speed = norm(self.found)
        cdef bint moving = speed > 2 * step, flipped
        cdef double row[UNKNOWNS]
        cdef double nis, weight, static, residual, share
        cdef int i, j, k, zeros = 0
        cdef Point* point
        cdef Vec3 u, shift
        cdef Misfit m
        memset(information, 0, UNKNOWNS * UNKNOWNS * sizeof(double))
        memset(vector, 0, UNKNOWNS * sizeof(double))
        clear_tally(&self.tally)
        self.wrapped = 0
        self.usable = self.cloud.count
        for i in range(self.cloud.count):
            point, m, u = &self.cloud.points[i], self.misfit(i, self.found), self.directions[i]
            nis = square(m.residual) / (m.variance + dot(u, self.spread * u))
            static = -dot(u, self.found)
            zeros += fabs(point.doppler) < step / 2
            self.wrapped += fabs(static) > limit
            # Its direction has no say in whether it votes, as that is what the vote is about.
            if m.wraps and fabs(point.doppler + 2 * limit * m.wraps) < speed + step:
                self.wrap_fit += WRAP_VOTE * ((nis < 4) - self.wrap_fit)
            flipped = speed > limit and fabs(point.polar.z) > FLIPPED_COSINE
            if (m.wraps or flipped) and self.wrap_fit < WRAP_TRUSTED:
                self.usable -= flipped or fabs(static) > limit
                self.tally.rejected += 1
                continue
            if not admit(&self.tally, nis, 1, self.gate):
                if fabs(point.doppler) < step / 2:
                    self.cloud.suspect_airframe(point)
                continue
            if m.wraps:
                point.doppler += 2 * limit * m.wraps
            point.use, point.trackable = STATIC, True
            if moving:
                share = point.weakness / m.variance
                shift = times(times(m.slope, m.slope), load(self.noise.variance)) * share
                self.noise.observe(COSINE_Y, shift.y, nis)
                self.noise.observe(COSINE_Z, shift.z, nis)
                self.noise.observe(DOPPLER, self.noise.variance[<int>DOPPLER] * share, nis)
            if self.corrects_directions:
                # Noise in the direction would shrink the velocity, as in any regression on a
                # noisy variable. So linearise where the residual says that the point really is.
                shift = times(m.slope, point.variance) * (m.residual / m.variance)
                u = ahead(u.y + shift.y, u.z + shift.z * self.noise.has_elevation)
            doppler_jacobian(u, self.found, self.antenna, row)
            if not self.noise.has_elevation:  # its zeros would teach that the scale is nil
                row[5] = row[6] = 0
            residual = m.residual + dot(load(row), self.found - expected)
            weight = self.noise.trust(nis) / m.variance
            for j in range(UNKNOWNS):
                vector[j] += weight * row[j] * residual
                for k in range(UNKNOWNS):
                    information[j * UNKNOWNS + k] += weight * row[j] * row[k]
        self.all_zero = zeros > 0 and 4 * zeros >= 3 * self.cloud.count
        self.cloud.fade_airframe()
        self.cloud.moving, self.cloud.speed_mps = speed > step / 2, speed * moving

    cdef void compress(
        self, double* information, double* vector, Mat3 common, bint defers
    ) noexcept nogil:
        """Marginalise the error that all points share, and make rows over the radar's view."""
        cdef Mat3 gain = inverse(inverse(common) + load_block(information, UNKNOWNS))
        cdef Vec3 columns[UNKNOWNS]
        cdef Vec3 pull = gain * load(vector)
        cdef double* row
        cdef double* out
        cdef int i, j
        for i in range(UNKNOWNS):
            columns[i] = load(information + i * UNKNOWNS)
        for i in range(UNKNOWNS):
            vector[i] -= dot(columns[i], pull)
            for j in range(UNKNOWNS):
                information[i * UNKNOWNS + j] -= dot(columns[i], gain * columns[j])
        square_root(information, vector, UNKNOWNS)
        if defers:
            self.defer_antenna(information + 3 * (UNKNOWNS + 1), vector + 3)
        else:
            self.held_scans = 0
        self.rows = 0
        for i in range(UNKNOWNS):
            row, out = information + i * UNKNOWNS, self.jacobian_data + self.rows * VIEW
            if row[i] == 0:
                continue
            memset(row, 0, i * sizeof(double))
            for j in range(ANTENNA):
                out[j] = dot(
                    load(row),
                    vec(self.by_state[j], self.by_state[VIEW + j], self.by_state[2 * VIEW + j]),
                )
            memcpy(out + ANTENNA, row + 3, COSINES * sizeof(double))
            self.residual_data[self.rows] = vector[i]
            self.rows += 1

    cdef void defer_antenna(self, double* rows, double* residuals) noexcept nogil:
        """Sum the rows on the antenna alone over several scans, and give them out with the last.

        The antenna is constant, so nothing is lost, and most scans need three rows and not seven.
        """
        cdef double* row
        cdef int i, j, k
        if not self.held_scans:
            memset(self.held, 0, sizeof(self.held))
            memset(self.held_vector, 0, sizeof(self.held_vector))
        for i in range(COSINES):
            row = rows + i * UNKNOWNS
            for j in range(i, COSINES if row[i] else 0):
                residuals[i] += row[j] * self.antenna[j]  # as the estimate will move meanwhile
            for j in range(i, COSINES if row[i] else 0):
                self.held_vector[j] += row[j] * residuals[i]
                for k in range(j, COSINES):
                    self.held[j][k] += row[j] * row[k]
            row[i] = 0
        self.held_scans = (self.held_scans + 1) % self.antenna_scans
        if self.held_scans:
            return
        square_root(&self.held[0][0], self.held_vector, COSINES)
        for i in range(COSINES):
            residuals[i] = self.held_vector[i]
            for j in range(i, COSINES):
                rows[i * UNKNOWNS + j] = self.held[i][j]
                residuals[i] -= self.held[i][j] * self.antenna[j]
