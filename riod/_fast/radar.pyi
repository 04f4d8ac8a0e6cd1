from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from riod._fast.core import CoreState, ImuHistory
from riod.estimates import Innovations
from riod.samples import Array, RadarResolution

class Backend:
    """Estimates the state at the newest scan's time. `Tracks` gives it trails and landmarks."""

    state: CoreState
    covariance: Array
    starts: int
    ok: bool
    def __init__(self, tuning: object, layout: object, imu: ImuHistory) -> None: ...
    def start(self, state: CoreState, covariance: Array) -> None:
        """Forget everything, and begin from here."""
    def predict(self, time_s: float, radar: int = 0) -> None:
        """Follow the IMU to the time of this radar's scan."""
    def fuse_velocity(self, ego: EgoVelocity) -> None:
        """Take the scan's Dopplers."""
    def fuse(self, columns: Sequence[int], rows: Array, residuals: Array) -> None:
        """Take residuals = rows @ errors[columns] + noise of unit variance."""
    def fuse_one(self, columns: Sequence[int], row: list[float], residual: float) -> None:
        """As `fuse`, for a single measurement."""
    def variance(self, columns: Sequence[int], row: list[float]) -> float:
        """Of row @ errors[columns]."""
    def disturb(self, error: int, variance: float) -> None:
        """Add process noise to an error from the biases on, in the next `predict`."""
    def couple(self, error: int, source: int, gain: float) -> None:
        """In the next `predict`, an extra state gains this multiple of another, or of itself."""

class Drift:
    state: CoreState
    covariance: Array
    height_m: float
    slope_sigmas: tuple[float, float]
    def __init__(self, tuning: object, state: CoreState, first: int) -> None: ...
    def clear(self, backend: Backend) -> None: ...
    def predict(self, backend: Backend, time_s: float) -> None: ...
    def apply(self, backend: Backend) -> None: ...

class RadarNoise:
    per_point: bool
    has_elevation: bool
    range_step_m: float
    doppler_step_mps: float
    doppler_max_mps: float
    sigmas: tuple[float, float, float, float]
    def __init__(self, tuning: object, doppler_max_mps: float | None) -> None: ...

class Cloud:
    noise: RadarNoise
    thinned: int
    count: int
    def __init__(self, tuning: object, noise: RadarNoise) -> None: ...
    def load(
        self, points: NDArray[np.float32], resolution: RadarResolution | None = None
    ) -> None: ...
    def uses(self, rows: int) -> NDArray[np.uint8]: ...
    def table(self) -> NDArray[np.float32]: ...

class EgoVelocity:
    jacobian: Array
    residuals: Array
    radar: int
    rows: int
    wrapped: int
    usable: int
    used: int
    nis: float
    chance_inliers: float
    disputed: bool
    refuted: bool
    all_zero: bool
    innovations: Innovations
    velocity_mps: Array
    direction_noise: float
    def __init__(self, tuning: object, cloud: Cloud, radar: int = 0) -> None: ...
    def learn_direction_noise(self) -> None: ...
    def search(self) -> tuple[Array, int]: ...
    def fit(
        self, state: CoreState, covariance: Array, imu: ImuHistory, defers: bool = False
    ) -> None: ...

class Tracks:
    cloud: Cloud
    count: int
    slots: int
    most_landmarks: int
    scan: int
    innovations: dict[str, Innovations]
    matches: NDArray[np.intc]
    def __init__(self, tuning: object, cloud: Cloud, radar: int = 0) -> None: ...
    def clear(self) -> None: ...
    def positions(self, lift_m: float) -> tuple[Array, Array]: ...
    def table(self) -> NDArray[np.float32]: ...
    def predict(self, backend: Backend) -> bool: ...
    def fuse(self, backend: Backend) -> None: ...

def gather_steep_points(
    cloud: Cloud,
    state: CoreState,
    radar: int,
    shift_m: float,
    below: list[float],
    above: list[float],
) -> None: ...
def assign(costs: ArrayLike) -> NDArray[np.intc]: ...

class GeometricMatcher:
    def __init__(self, tuning: object) -> None: ...
    def match(self, tracks: Tracks) -> None: ...

def predict_radar_velocity(
    state: CoreState, imu: ImuHistory, radar: int = 0
) -> tuple[Array, Array]: ...
def predict_radar_pose(
    state: CoreState, imu: ImuHistory, radar: int = 0
) -> tuple[Array, Array]: ...
def predict_doppler(polar: Array, velocity: Array, antenna: Array) -> tuple[float, Array]: ...
def predict_sight(pose: Array, point: Array, antenna: Array) -> tuple[Array, Array]: ...
def predict_carried_range(
    pose_then: Array, pose_now: Array, polar: Array, antenna: Array
) -> tuple[float, Array]: ...
def place_points(
    state: CoreState, radar: int, points: NDArray[np.float32]
) -> tuple[Array, Array]: ...

class Standstill:
    def __init__(self, imu: ImuHistory) -> None: ...
    def update(self, backend: Backend, zero_doppler: bool) -> None: ...
