# The points of a scan that may lie on the floor or the ceiling.

# Further to the side, an error of elevation is too large an error of height.
cdef double SURFACE_REACH_M = 1.5
# Sines of elevation. A floor is rough and shows at a slant; a ceiling is smooth and overhead.
cdef double FLOOR_SINE = -0.3, CEILING_SINE = 0.8
# So its Doppler is the climb's, to within this and the rounding. That tells it from a floor whose
# elevation has folded over, and which would turn every climb into a descent.
cdef double OVERHEAD_MPS = 0.15


def gather_steep_points(
    Cloud cloud not None,
    CoreState state not None,
    int radar,
    double shift_m,
    list below not None,
    list above not None,
):
    """Append the body's height over each such static point, plus `shift_m`, to its side's list."""
    cdef Radar* mounted = &state.core.radars[checked_radar(state.core, radar)]
    cdef Vec3 up = mounted.rotation.back(state.core.attitude.z)
    cdef double base_m = shift_m - dot(state.core.attitude.z, mounted.position), sine, distance
    cdef double slack_mps = OVERHEAD_MPS + cloud.noise.doppler_step_mps / 2
    cdef Point* point
    cdef int i
    for i in range(cloud.count if cloud.noise.has_elevation else 0):
        point = &cloud.points[i]
        distance = point.polar.x
        # Without Doppler, the airframe would pass for a floor that follows every slow climb.
        if not point.trackable or (point.doppler == 0 and distance < SELF_RETURN_REACH_M):
            continue
        sine = dot(up, true_direction(point.polar, mounted.antenna))
        if square(distance) * (1 - square(sine)) < square(SURFACE_REACH_M):
            if sine < FLOOR_SINE:
                below.append(base_m - sine * distance)
            elif sine > CEILING_SINE and fabs(point.doppler + state.core.velocity.z) < slack_mps:
                above.append(base_m - sine * distance)
