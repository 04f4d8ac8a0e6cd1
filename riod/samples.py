"""What goes into the estimator, from a device, a recording or the simulator alike.

Body frame: at the IMU, x forward, y left, z up. Radar frame: x boresight, y left, z up.
Times are seconds on the IMU's clock.
"""

import math

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Vec3 = tuple[float, float, float]
Array = NDArray[np.float64]

GRAVITY_MPS2 = 9.81
_FASTEST_MPS = 300.0
MAX_POINTS = 1024
"""The estimator uses at most this many points of a scan."""


class ImuSample(Struct, frozen=True, gc=False):
    """Specific force and angular rate in the body frame, over the period ending at `time_s`."""

    time_s: float
    accel_mps2: Vec3
    gyro_radps: Vec3


class BaroSample(Struct, frozen=True, gc=False):
    """Static pressure."""

    time_s: float
    pressure_pa: float


class RangefinderSample(Struct, frozen=True, gc=False):
    """The distance to whatever lies along the body's -z axis. NaN if the sensor disowns it."""

    time_s: float
    distance_m: float


class GnssFix(Struct, frozen=True, gc=False):
    """What a satellite receiver reports. Latitude and longitude are NaN while it has no fix.

    The sigmas are the receiver's own claims, and the horizontal one covers both axes together.
    Whatever else it does not state is NaN. The estimator ignores fixes: `riod.gnss`
    uses them to place the estimator's poses on the Earth.
    """

    time_s: float
    latitude_deg: float = math.nan
    longitude_deg: float = math.nan
    altitude_m: float = math.nan
    horizontal_sigma_m: float = math.nan
    vertical_sigma_m: float = math.nan
    north_mps: float = math.nan
    east_mps: float = math.nan
    speed_sigma_mps: float = math.nan

    @property
    def velocity_mps(self) -> complex | None:
        """As north + i west, if the receiver states one."""
        stated = abs(self.north_mps) + abs(self.east_mps) < _FASTEST_MPS
        return complex(self.north_mps, -self.east_mps) if stated else None

    @property
    def has_position(self) -> bool:
        """Receivers without a fix may also report zero for both coordinates."""
        latitude, longitude = abs(self.latitude_deg), abs(self.longitude_deg)
        return latitude < 90 and longitude <= 360 and bool(latitude or longitude)


class ImuSwitch(Struct, frozen=True, gc=False):
    """The IMU samples that follow come from another sensor, whose biases are not yet known."""

    time_s: float


class RadarResolution(Struct, frozen=True, gc=False):
    """What the chirp profile says about a scan's bins."""

    range_step_m: float
    doppler_step_mps: float
    doppler_max_mps: float


class RadarScan(Struct, frozen=True, eq=False):
    """One frame of detections, measured at `time_s` plus the radar's time offset.

    `points` is float32 with five columns: x, y, z in metres in the radar frame, Doppler in m/s
    (positive receding) and SNR in dB (NaN if unknown). Without `resolution`, the estimator
    learns the bin sizes from the points. `radar` is 0 for [radar], and from 1 for [[extra_radar]].
    """

    time_s: float
    points: NDArray[np.float32]
    resolution: RadarResolution | None = None
    radar: int = 0


class RangeScan(Struct, frozen=True, eq=False):
    """Ranges to unidentified reflectors, from a radar that measures no angles."""

    time_s: float
    ranges_m: Array


class PoseHint(Struct, frozen=True, gc=False):
    """Where the vehicle is believed to be, in the world frame.

    It is never fused. When the estimator starts or restarts, the newest hint gives it position
    and heading, so that the poses continue in the frame that the vehicle is flying in.
    """

    time_s: float
    position_m: Vec3
    yaw_rad: float


Sample = (
    ImuSample
    | ImuSwitch
    | BaroSample
    | RangefinderSample
    | RadarScan
    | RangeScan
    | PoseHint
    | GnssFix
)
