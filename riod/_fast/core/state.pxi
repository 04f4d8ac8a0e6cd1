# The state that every back end estimates: the body's motion, and the rig's calibration.

# For riod.estimator.layout, which must lay the errors as the kernels do.
INERTIAL_SIZE, RADAR_SIZE = <int>INERTIAL, <int>RADAR_ERRORS


cdef object view_of(object memory, void* first, int count):
    cdef int start = <double*>first - doubles(memory, 0)
    return memory[start : start + count]


@cython.final
cdef class RadarState:
    """One radar's mounting, time offset and antenna.

    `antenna` is scale and bias of the direction cosine along y, then along z, with
    measured = (1 + scale) true + bias; and then the bias of the range.
    """

    cdef Radar* radar
    cdef readonly object position, rotation, antenna

    @property
    def time_offset_s(self):
        return self.radar.time_offset

    @time_offset_s.setter
    def time_offset_s(self, double value):
        self.radar.time_offset = value


cdef RadarState radar_state(object memory, Radar* radar):
    cdef RadarState state = RadarState()
    state.radar = radar
    state.position = view_of(memory, &radar.position, 3)
    state.rotation = view_of(memory, &radar.rotation, 9).reshape(3, 3)
    state.antenna = view_of(memory, radar.antenna, ANTENNAS)
    radar.rotation = scalar(1)
    return state


@cython.final
cdef class CoreState:
    """The arrays are views of `values`: write into them.

    Errors add to the estimate; those of rotations multiply from the left, R_true = Exp(e) R.
    """

    def __init__(self, int radars=1, int extras=0):
        if not (0 < radars <= RADAR_CAPACITY and 0 <= extras <= EXTRA_CAPACITY):
            raise ValueError(
                f"the state holds up to {<int>RADAR_CAPACITY} radars and {<int>EXTRA_CAPACITY} "
                "extras; raise the capacity in riod/_fast/core/state.pxd"
            )
        memory = np.zeros(sizeof(Core) // sizeof(double))
        cdef Core* x = <Core*>doubles(memory, 0)
        x.attitude, x.radar_count, x.extra_count = scalar(1), radars, extras
        self.core, self.size = x, core_size(x)
        self.values = view_of(memory, x, <double*>&x.radars[radars] - <double*>x)
        self.position = view_of(memory, &x.position, 3)
        self.attitude = view_of(memory, &x.attitude, 9).reshape(3, 3)
        self.velocity = view_of(memory, &x.velocity, 3)
        self.accel_bias = view_of(memory, &x.accel_bias, 3)
        self.gyro_bias = view_of(memory, &x.gyro_bias, 3)
        self.extras = view_of(memory, x.extras, extras)
        self.radars = tuple([radar_state(memory, &x.radars[i]) for i in range(radars)])

    @property
    def time_s(self):
        return self.core.time

    @time_s.setter
    def time_s(self, double value):
        self.core.time = value

    def copy(self):
        cdef CoreState twin = CoreState(self.core.radar_count, self.core.extra_count)
        twin.core[0] = self.core[0]
        return twin

    def correct(self, error):
        """Add an error vector."""
        move_core(self.core, doubles(error, self.size))


cdef void move_core(Core* x, const double* error) noexcept nogil:
    cdef const double* own
    cdef Radar* radar
    cdef int i, k
    x.position = x.position + load(error + POSITION)
    x.attitude = rotation(load(error + ATTITUDE)) * x.attitude
    x.velocity = x.velocity + load(error + VELOCITY)
    x.accel_bias = x.accel_bias + load(error + ACCEL_BIAS)
    x.gyro_bias = x.gyro_bias + load(error + GYRO_BIAS)
    for i in range(x.radar_count):
        radar, own = &x.radars[i], error + i * RADAR_ERRORS
        radar.position = radar.position + load(own + RADAR_POSITION)
        radar.rotation = rotation(load(own + RADAR_ROTATION)) * radar.rotation
        radar.time_offset += own[<int>TIME_OFFSET]
        for k in range(ANTENNAS):
            radar.antenna[k] += own[ANTENNA + k]
    for i in range(x.extra_count):
        x.extras[i] += error[first_extra(x) + i]
