"""What a formulation may change. Every other constant stands with its sensor."""

import math
from typing import Any, get_args

from msgspec import Struct

from riod.config import Config
from riod.config.estimator import Addition


class Tuning(Struct, frozen=True, kw_only=True):
    """Read by the kernels when they are made. One set serves every rig."""

    # The additions to the thesis, as `Addition` names them.
    point_noise: bool = True
    robust_loss: bool = True
    direction_fit: bool = True
    vibration: bool = True
    consistency: bool = True
    time_offset: bool = True
    antenna: bool = True
    joint_trails: bool = True
    bearings: bool = True
    persistence: bool = True
    grouping: bool = True
    standstill: bool = True
    airframe: bool = True
    unwrapping: bool = True
    surfaces: bool = True
    lasting_errors: bool = True
    static_matches: bool = True

    doppler: bool = True
    trails: bool = True
    window: int = 8  # earlier poses kept
    antenna_scans: int = 4  # whose Dopplers are summed for one update of the antenna alone
    landmarks: int = 30  # of each radar, as is the window

    # An autopilot's IMU at rest, per root hertz. The vibration that it shows is added to these.
    accel_density: float = 0.003
    gyro_density: float = 0.0002
    accel_bias_walk: float = 0.0008
    gyro_bias_walk: float = 0.00004

    # Per root second: a frame flexes and warms a little, and a clock fit moves.
    radar_position_walk: float = 1e-5
    radar_rotation_walk: float = 2e-5
    time_offset_walk: float = 2e-5

    # A single-chip radar's point of the usual SNR, before rounding to bins. Residuals refine these.
    range_sigma_m: float = 0.025
    cosine_sigmas: tuple[float, float] = (0.025, 0.05)
    doppler_sigma_mps: float = 0.02
    shared_doppler_sigma_mps: float = 0.001  # of all points alike, at least: keeps that invertible
    nearest_m: float = 0.25  # the antennas' leakage and the airframe lie within this
    # Of an uncalibrated board. A wider range bias would take reflectors that slide for one.
    antenna_sigmas: tuple[float, ...] = (0.03, 0.02, 0.03, 0.02, 0.01)

    gate_sigmas: float = 2.8  # on one side. Wide, as the robust weights do the rest
    promote_after: int = 5  # detections: fewer let ghosts into the state
    # A real reflector is no point: it seems to move by this much per root metre flown.
    radial_wander: float = 0.005
    sideways_wander: float = 0.01
    still_gain: float = 6.0  # further repeats of one view that together count as a new one

    # Errors that last, as shares of the way. docs/error-model.md says what each was fitted to.
    slope_sigma: float = 0.0045  # of the height, at least
    level_sigma: float = 0.002  # of the scale and of the course, at least
    turn_sigma: float = 0.0015  # of the heading, as a share of the turn

    @classmethod
    def from_config(cls, config: Config) -> "Tuning":
        """The defaults, with the thesis' constants in the place of each addition left out."""
        settings = config.estimator
        thesis = settings.formulation == "thesis"
        values: dict[str, Any] = dict(_THESIS) if thesis else {}
        for addition in get_args(Addition) if thesis else settings.without:
            values |= {addition: False} | _INSTEAD.get(addition, {})
        # Radars share the state's budget, so that a scan costs about the same with any number.
        radars = len(config.radars)
        if settings.window is not None:
            values["window"] = settings.window
        elif radars > 1:
            values["window"] = _SHARED_WINDOWS[radars]
        landmarks = math.ceil(settings.landmarks / radars)
        return cls(doppler=settings.doppler, trails=settings.trails, landmarks=landmarks, **values)


_SHARED_WINDOWS = {2: 6, 3: 4, 4: 4}  # with fewer, no trail grows long enough for a landmark
_THESIS = {"window": 10, "radar_position_walk": 0.0014, "radar_rotation_walk": 0.0014}
_INSTEAD: dict[str, dict[str, Any]] = {
    # The shared noise stands for the thesis code's RANSAC, which discards half of the good points.
    "point_noise": {
        "range_sigma_m": 0.04,
        "doppler_sigma_mps": 0.035,
        "shared_doppler_sigma_mps": 0.03,
        "still_gain": 0.0,
    },
    "robust_loss": {"gate_sigmas": 1.96},
    "vibration": {"accel_density": 0.0083, "gyro_density": 0.0013, "gyro_bias_walk": 0.00013},
    "antenna": {"antenna_sigmas": (0.0,) * 5},
    "lasting_errors": dict.fromkeys(["slope_sigma", "level_sigma", "turn_sigma"], 0.0),
    "persistence": {"promote_after": 8},
    "airframe": {"nearest_m": 0.14},
}
