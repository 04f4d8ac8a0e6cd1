# Fits a trail's reflector to its detections.

cdef void fit_trail(TrailFit* fit, Track* track, Tracks tracks) noexcept:
    cdef Detection* detection
    cdef Mat3 information
    cdef Vec3 pull, misfit, scale
    cdef Sight s
    cdef double trust, nis
    cdef int attempt, i, k, row, j
    fit.detections, fit.count, fit.position = track.detections, track.count, track.position
    fit.knee = tracks.cloud.noise.robust_knee
    for attempt in range(2):
        information, pull, fit.nis = scalar(1e-6), uniform(0), 0
        for i in range(track.count):
            detection = &track.detections[i]
            s = sight(tracks.pose(detection.scan), fit.position, tracks.antenna)
            for k in range(3):
                scale[k] = 1 / sqrt(detection.variance[k])
            misfit = times(detection.polar - s.polar, scale)
            nis = dot(misfit, misfit)
            trust = sqrt(robust_weight(nis / 2, fit.knee))
            fit.nis += nis
            for k in range(3):
                row = 3 * i + k
                fit.residuals[row] = misfit[k] * trust
                fit.by_point[row] = s.by_point[k] * (scale[k] * trust)
                information = information + outer(fit.by_point[row], fit.by_point[row])
                pull = pull + fit.by_point[row] * fit.residuals[row]
                if attempt:
                    sight_by_antenna(&s, k, fit.by_state[row])
                    for j in range(ANTENNAS):
                        fit.by_state[row][j] *= scale[k] * trust
                    store(fit.by_state[row] + ANTENNAS, -fit.by_point[row])
                    store(fit.by_state[row] + ANTENNAS + 3, s.by_attitude[k] * (scale[k] * trust))
        fit.spread = inverse(information)
        pull = fit.spread * pull
        fit.position = fit.position + pull
    fit.last_step = pull
    for row in range(3 * track.count):
        fit.residuals[row] -= dot(fit.by_point[row], pull)
