from riod.samples import Array, ImuSample, Vec3

INERTIAL_SIZE: int
RADAR_SIZE: int

class RadarState:
    position: Array
    rotation: Array
    antenna: Array
    time_offset_s: float

class CoreState:
    size: int
    values: Array
    time_s: float
    position: Array
    attitude: Array
    velocity: Array
    accel_bias: Array
    gyro_bias: Array
    radars: tuple[RadarState, ...]
    extras: Array
    def __init__(self, radars: int = 1, extras: int = 0) -> None: ...
    def copy(self) -> CoreState: ...
    def correct(self, error: Array) -> None: ...

class ImuHistory:
    accel_walk: float
    gyro_walk: float
    period_s: float
    newest_s: float
    oldest_s: float
    vibration_mps2: float
    clipped: int
    offered: int
    due_s: float
    def __init__(self, tuning: object) -> None: ...
    def clear(self) -> None: ...
    def add(self, time_s: float, accel_mps2: Vec3, gyro_radps: Vec3) -> bool: ...
    def add_ordinary(self, sample: ImuSample) -> bool: ...
    def summary(self, start_s: float, end_s: float) -> tuple[int, Vec3, Vec3, float, float]: ...

def propagate(imu: ImuHistory, state: CoreState, until_s: float) -> tuple[Array, Array]: ...

class Predictor:
    state: CoreState
    velocity_sigma_mps: float
    def __init__(self, imu: ImuHistory, state: CoreState) -> None: ...
    def restart(self, state: CoreState, covariance: Array) -> None: ...
    def skip_to(self, time_s: float) -> None: ...
    def advance(self) -> None: ...
    def snapshot(self) -> tuple[Array, Array, Array, Array, Array]: ...

def quaternion_of(rotation: Array) -> tuple[float, float, float, float]: ...
def snapshot(
    state: CoreState, covariance: Array, imu: ImuHistory
) -> tuple[Array, Array, Array, Array, Array]: ...
