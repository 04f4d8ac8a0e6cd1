# Tells manoeuvres from the IMU's noise, so that the mounting is learnt from manoeuvres alone.
#
# Only a change of the velocity along the body's axes tells a turned radar from a turned velocity.
# The IMU's noise changes the estimate too, and a filter takes that for manoeuvres: it grows sure
# of a mounting that it has fitted to vibration. So for the noise's share of each change, the
# velocity's error is made to follow the mounting's, as it does in an update. The smoothed change
# always counts: it holds most of a manoeuvre, and little of the noise.
#
# This is done for the radar's tilt, which decides the height. For its yaw it costs more than it buys.

cdef double EXCITATION_MEMORY_S = 1.0, SMOOTHING_S = 0.4  # about a manoeuvre, and its onset


cdef Unexcited follow_excitation(
    Excitation* e, Core* before, Core* x, Blocks* noise, double tilt_variance
) noexcept nogil:
    cdef double dt = x.time - before.time, share = min(1, dt / EXCITATION_MEMORY_S), own
    cdef Mat3 changes = velocity_change(before, x).T(), axes = x.attitude.T(), shake = noise.at[2][2]
    cdef double by_tilt = dot(gravity(), gravity()) * tilt_variance * square(dt)
    cdef double by_gyro = dot(x.velocity, x.velocity) * trace(noise.at[1][1]) / 3
    # From earlier steps alone, so that it owes nothing to this one's noise.
    cdef Unexcited result = Unexcited(uniform(0), e.slow.T() * dt)
    cdef int i
    for i in range(2):
        own = trace(shake) - dot(axes[i], shake * axes[i]) + by_gyro + by_tilt
        e.noise[i] += (own - e.noise[i]) * share
        e.power[i] += (dot(changes[i], changes[i]) - e.power[i]) * share
        # Squared, so that a quiet IMU loses next to nothing of what it does show.
        result.shares[i] = square(min(1, e.noise[i] / max(e.power[i], 1e-30)))
        e.slow[i] = e.slow[i] + (changes[i] - e.slow[i] * dt) * (1 / max(SMOOTHING_S, dt))
    return result
