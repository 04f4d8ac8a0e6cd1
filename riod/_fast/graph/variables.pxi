# The graph's variables, and what its factors keep.
#
# A node is the state at one scan: its pose, and its rest, which is the velocity, the IMU's biases
# and the extras. The rig, which is every radar's errors, is shared by all nodes.

cdef enum:
    POSE = 6
    NODE_CAPACITY = INERTIAL + EXTRA_CAPACITY
    POSE_INPUTS = POSE + MOUNTING  # what the radar's pose depends on
    # It holds a core state, and so two nodes. The solver reads rows in fours.
    WIDEST_FACTOR = (CORE_CAPACITY + NODE_CAPACITY + 3) // 4 * 4

cdef struct Rows:
    int count, width
    int columns[WIDEST_FACTOR]
    double jacobian[NODE_CAPACITY][WIDEST_FACTOR]
    double residuals[NODE_CAPACITY]

cdef struct Robust:
    # Dynamic covariance scaling. The weight follows the misfit between steps, not during one.
    double misfit  # the normalised squared residual
    double knee
    double weight

cdef struct Preintegral:
    # The IMU's samples since the state before, along the world's axes as they were then.
    Mat3 attitude_before, attitude_after
    Vec3 accel_bias, gyro_bias
    Vec3 position, velocity  # what the specific force added
    Mat3 by_bias[3][2]
    Unexcited unexcited
    Mat3 rotation  # the radar's, as it was estimated then
    double whitening[INERTIAL * INERTIAL]
    double extra_transition[EXTRA_CAPACITY][EXTRA_CAPACITY]
    double extra_scales[EXTRA_CAPACITY]  # one over how far each may have wandered

cdef struct Dopplers:
    # The front end's sum of a scan's points: linear in the radar's velocity and in the antenna.
    int count
    Vec3 by_velocity[UNKNOWNS]
    double by_antenna[UNKNOWNS][COSINES]
    double residuals[UNKNOWNS]  # at the velocity and antenna below
    Vec3 velocity
    double antenna[COSINES]
    Vec3 acceleration
    Robust robust

cdef struct Node:
    # Every node holds the same copy of the rig.
    Core x
    Core before  # the last step
    Core fixed  # where the prior was linearised
    int pose_column, rest_column
    int source  # the radar whose scan it is
    long long scan  # as that radar's tracks count, or -1
    double stamp_offset  # the time offset that gave it its time
    Motion motion
    bint follows  # whether `imu` ties it to the node before
    Preintegral imu
    Dopplers dopplers
    Pose radar
    double radar_jacobian[POSE][POSE_INPUTS]

cdef struct Feature:
    # A reflector: a landmark, or the point of a trail.
    Vec3 position, before, fixed
    int column
    long long serial  # -1 while this one is free
    int slot  # among the landmarks of all radars, or -1
    bint in_prior, leaving
    Mat3 wander  # its covariance since the first sighting
    Mat3 wander_in_prior

cdef struct Sighting:
    long long node, added  # the numbers of the node that saw it, and of the newest at the time
    int feature
    Vec3 polar
    Vec3 scale  # one over each standard deviation; zero for what is not used
    double credit  # below one for a repeat of the last view
    Robust robust

cdef struct Carried:
    # The thesis' trail factor: the range at which an earlier detection is seen again.
    long long then, now
    Vec3 polar
    double distance, scale
    Robust robust

cdef struct Linear:
    # One row on a node's core state.
    long long node
    Core at
    double jacobian[CORE_CAPACITY]
    double residual

cdef struct Link:
    # Where a wandering landmark was, and where it is next.
    int earlier, later
    Mat3 whitening


cdef inline int node_size(Core* x) noexcept nogil:
    return INERTIAL + x.extra_count


cdef inline int rig_size(Core* x) noexcept nogil:
    return x.radar_count * RADAR_ERRORS
