# The measurement models of models.pxd for Python: each returns a prediction and its Jacobian.
#
# A pose is 12 numbers: the position, then the rotation matrix by rows. Its error is the position's,
# then the attitude's.


cdef object array(Vec3 v):
    return np.array((v.x, v.y, v.z))


def predict_radar_velocity(CoreState state, ImuHistory imu, int radar=0):
    """The radar's velocity along its own axes, and the Jacobian by its view of the state."""
    cdef Motion motion = imu.motion(state.core.time)
    jacobian = np.empty((3, VIEW))
    checked_radar(state.core, radar)
    return array(radar_velocity(state.core, radar, &motion, doubles(jacobian, 0))), jacobian


def predict_radar_pose(CoreState state, ImuHistory imu, int radar=0):
    """The radar's pose in the world, and the Jacobian by its view of the state."""
    cdef Motion motion = imu.motion(state.core.time)
    pose, jacobian = np.empty(12), np.empty((6, VIEW))
    checked_radar(state.core, radar)
    (<Pose*>doubles(pose, 0))[0] = radar_pose(state.core, radar, &motion, doubles(jacobian, 0))
    return pose, jacobian


def predict_doppler(polar, velocity, antenna):
    """A static point's Doppler, and the Jacobian by the radar's velocity and the antenna."""
    cdef double* a = doubles(antenna, ANTENNAS)
    cdef Vec3 direction = true_direction(load(doubles(polar, 3)), a)
    cdef Vec3 v = load(doubles(velocity, 3))
    jacobian = np.zeros(3 + ANTENNAS)
    doppler_jacobian(direction, v, a, doubles(jacobian, 0))
    return -dot(direction, v), jacobian


def predict_sight(pose, point, antenna):
    """A point's range and two cosines, and the Jacobian by pose, point and antenna."""
    cdef Sight s = sight(
        <Pose*>doubles(pose, 12), load(doubles(point, 3)), doubles(antenna, ANTENNAS)
    )
    cdef int width = 9 + ANTENNAS, row
    jacobian = np.empty((3, width))
    cdef double* out = doubles(jacobian, 0)
    store_block(out, width, -s.by_point)
    store_block(out + 3, width, s.by_attitude)
    store_block(out + 6, width, s.by_point)
    for row in range(3):
        sight_by_antenna(&s, row, out + row * width + 9)
    return array(s.polar), jacobian


def predict_carried_range(pose_then, pose_now, polar, antenna):
    """An earlier detection's range now, and the Jacobian by the pose then and the position now."""
    jacobian = np.empty(9)
    cdef double distance = carried_range(
        <Pose*>doubles(pose_then, 12),
        <Pose*>doubles(pose_now, 12),
        load(doubles(polar, 3)),
        doubles(antenna, ANTENNAS),
        doubles(jacobian, 0),
    )
    return distance, jacobian


def place_points(CoreState state, int radar, points):
    """A scan's points in the world; and 3 by 4, the way from the radar's frame to the body's, with
    the antenna's errors to first order."""
    cdef Core* x = state.core
    cdef Radar* own = &x.radars[checked_radar(x, radar)]
    cdef double* a = own.antenna
    cdef Pose pose = Pose(x.position + x.attitude * own.position, x.attitude * own.rotation)
    cdef Vec3 p
    cdef double r
    cdef int count = len(points), i
    cdef float* row = floats(points, 5 * count)
    placed, mounting = np.empty((count, 3)), np.empty((3, 4))
    cdef double* out = doubles(placed, 0)
    for i in range(count):
        p = vec(row[5 * i], row[5 * i + 1], row[5 * i + 2])
        r = norm(p)
        if r < FARTHEST_M and p.x > LEAST_FORWARD_COSINE * r:
            store(out + 3 * i, place(&pose, vec(r, p.y / r, p.z / r), a))
        else:
            store(out + 3 * i, pose.position + pose.attitude * p)
    out = doubles(mounting, 0)
    store_block(out, 4, own.rotation * mat(
        vec(1, a[1], a[3]), vec(-a[1], 1 / (1 + a[0]), 0), vec(-a[3], 0, 1 / (1 + a[2]))
    ))
    for i in range(3):
        out[4 * i + 3] = own.position[i]
    return placed, mounting
