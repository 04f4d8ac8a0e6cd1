# The measurement models, written once for every back end. models.pxi shows them to Python.


cdef struct Sight:
    # How a point looks to the radar, and the derivatives of that.
    Vec3 polar  # range, then the direction cosines along y and z, as the radar reports them
    Vec3 direction
    Mat3 by_point  # by the radar's position it is the negative
    Mat3 by_attitude


cdef inline Vec3 radar_velocity(Core* x, int radar, Motion* m, double* jacobian) noexcept nogil:
    """The radar's velocity along its own axes. The Jacobian is 3 by VIEW."""
    cdef Vec3 rate = m.gyro - x.gyro_bias
    cdef Vec3 body = x.attitude.back(x.velocity)
    cdef Vec3 mounted = body + cross(rate, x.radars[radar].position)
    cdef Mat3 to_radar = x.radars[radar].rotation.T()
    cdef Mat3 from_world = to_radar * x.attitude.T()
    cdef Vec3 change = to_radar * (
        m.smooth_accel - x.accel_bias + x.attitude.back(gravity())
        - cross(m.smooth_gyro - x.gyro_bias, body)
        + cross(m.gyro_change, x.radars[radar].position)
    )
    cdef int i
    memset(jacobian, 0, 3 * VIEW * sizeof(double))
    store_block(jacobian + ATTITUDE, VIEW, from_world * skew(x.velocity))
    store_block(jacobian + VELOCITY, VIEW, from_world)
    store_block(jacobian + GYRO_BIAS, VIEW, to_radar * skew(x.radars[radar].position))
    store_block(jacobian + RADAR_POSITION, VIEW, to_radar * skew(rate))
    store_block(jacobian + RADAR_ROTATION, VIEW, to_radar * skew(mounted))
    for i in range(3):
        jacobian[i * VIEW + TIME_OFFSET] = change[i]
    return to_radar * mounted


cdef inline Pose radar_pose(Core* x, int radar, Motion* m, double* jacobian) noexcept nogil:
    """The radar in the world. The Jacobian is 6 by VIEW: position, then attitude."""
    cdef Vec3 lever = x.attitude * x.radars[radar].position
    cdef Vec3 rate = x.attitude * (m.smooth_gyro - x.gyro_bias)
    cdef Vec3 velocity = x.velocity + cross(rate, lever)
    cdef Pose pose
    cdef int i
    pose.position = x.position + lever
    pose.attitude = x.attitude * x.radars[radar].rotation
    memset(jacobian, 0, 6 * VIEW * sizeof(double))
    store_block(jacobian + POSITION, VIEW, scalar(1))
    store_block(jacobian + ATTITUDE, VIEW, skew(-lever))
    store_block(jacobian + RADAR_POSITION, VIEW, x.attitude)
    store_block(jacobian + 3 * VIEW + ATTITUDE, VIEW, scalar(1))
    store_block(jacobian + 3 * VIEW + RADAR_ROTATION, VIEW, x.attitude)
    for i in range(3):
        jacobian[i * VIEW + TIME_OFFSET] = velocity[i]
        jacobian[(3 + i) * VIEW + TIME_OFFSET] = rate[i]
    return pose


cdef inline Vec3 ahead(double y, double z) noexcept nogil:
    """The unit vector with these cosines. Near the antennas' plane x is too ill-defined to use."""
    return vec(sqrt(max(1 - y * y - z * z, 0.01)), y, z)


cdef inline Vec3 true_direction(Vec3 polar, const double* antenna) noexcept nogil:
    return ahead(
        (polar.y - antenna[1]) / (1 + antenna[0]), (polar.z - antenna[3]) / (1 + antenna[2])
    )


cdef inline Vec3 doppler_by_cosines(Vec3 direction, Vec3 velocity) noexcept nogil:
    """How a static point's Doppler, -direction . velocity, changes with range and the cosines."""
    cdef double lean = velocity.x / direction.x
    return vec(0, lean * direction.y - velocity.y, lean * direction.z - velocity.z)


cdef inline void doppler_jacobian(
    Vec3 direction, Vec3 velocity, const double* antenna, double* row
) noexcept nogil:
    """By the radar's velocity, then by the antenna's errors in the cosines."""
    cdef Vec3 slope = doppler_by_cosines(direction, velocity)
    store(row, -direction)
    row[4] = -slope.y / (1 + antenna[0])
    row[3] = row[4] * direction.y
    row[6] = -slope.z / (1 + antenna[2])
    row[5] = row[6] * direction.z


cdef inline Sight sight(Pose* radar, Vec3 point, const double* antenna) noexcept nogil:
    cdef Vec3 offset = point - radar.position
    cdef double distance = max(norm(offset), 1e-6)
    cdef Vec3 line = offset * (1 / distance)
    cdef Mat3 axes = radar.attitude.T()
    cdef Sight s
    s.direction = axes * line
    s.polar = vec(
        distance + antenna[<int>RANGE_BIAS],
        (1 + antenna[0]) * s.direction.y + antenna[1],
        (1 + antenna[2]) * s.direction.z + antenna[3],
    )
    s.by_point = mat(
        line,
        (axes.y - line * s.direction.y) * ((1 + antenna[0]) / distance),
        (axes.z - line * s.direction.z) * ((1 + antenna[2]) / distance),
    )
    s.by_attitude = mat(uniform(0), cross(s.by_point.y, offset), cross(s.by_point.z, offset))
    return s


cdef inline void sight_by_antenna(Sight* s, int row, double* out) noexcept nogil:
    """One row of the Jacobian by the antenna."""
    memset(out, 0, ANTENNAS * sizeof(double))
    if row:
        out[2 * row - 2] = s.direction[row]
        out[2 * row - 1] = 1
    else:
        out[<int>RANGE_BIAS] = 1


cdef inline Vec3 place(Pose* radar, Vec3 polar, const double* antenna) noexcept nogil:
    """The point in the world that looks like this: the inverse of `sight`."""
    cdef double distance = polar.x - antenna[<int>RANGE_BIAS]
    return radar.position + radar.attitude * (true_direction(polar, antenna) * distance)


cdef inline double carried_range(
    Pose* then, Pose* now, Vec3 polar, const double* antenna, double* jacobian
) noexcept nogil:
    """The thesis' trail model: how far an earlier detection is from the radar now.

    The Jacobian is by the earlier position, the earlier attitude, and the position now.
    """
    cdef Vec3 point = place(then, polar, antenna)
    cdef double distance = max(norm(point - now.position), 1e-6)
    cdef Vec3 line = (point - now.position) * (1 / distance)
    store(jacobian, line)
    store(jacobian + 3, cross(point - then.position, line))
    store(jacobian + 6, -line)
    return distance + antenna[<int>RANGE_BIAS]


cdef inline double chi_squared_limit(int freedom, double sigmas) noexcept nogil:
    """The quantile that a normal variable has at `sigmas`, after Wilson and Hilferty."""
    cdef double spread = 2.0 / (9 * freedom)
    cdef double root = 1 - spread + sigmas * sqrt(spread)
    return freedom * root * root * root
