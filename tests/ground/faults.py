"""Simulated flights that each have one fault, replayed through the real estimator."""

import numpy as np
from msgspec.structs import replace

from riod.replay.history import FILE_NAME, HistoryWriter, read_history
from riod.replay.run import replay
from riod.samples import BaroSample, ImuSample, RadarScan
from riod.sim import SCENARIOS, simulate

DURATION_S = 25


def replayed(folder, seed=1, scenario="hall", damage=None, radar=None, source="flight", **changes):
    """The history and the flight. `radar` changes the config, and `damage` each sample."""
    flight = simulate(replace(SCENARIOS[scenario], **changes), seed, DURATION_S)
    config = replace(flight.config, radar=replace(flight.config.radar, **(radar or {})))
    with HistoryWriter(folder / FILE_NAME, config, source) as history:
        replay(filter(None, map(damage or (lambda s: s), flight.samples)), config, history)
    return read_history(folder / FILE_NAME), flight


def scaled(*factors):
    """Multiplies x, y, z and Doppler."""
    row = np.array([*factors, 1], np.float32)
    return lambda s: replace(s, points=s.points * row) if isinstance(s, RadarScan) else s


def without(kind, start_s=-np.inf, end_s=np.inf):
    return lambda s: None if isinstance(s, kind) and start_s < s.time_s < end_s else s


def flat_without_pressure(s):
    return without(BaroSample)(scaled(1, 1, 0, 1)(s))


def clipped(s):
    if not isinstance(s, ImuSample):
        return s
    return replace(s, accel_mps2=tuple(min(max(a, -15.7), 15.7) for a in s.accel_mps2))


def haunted(s):
    """Two points of three get a Doppler of their own."""
    if isinstance(s, RadarScan):
        random = np.random.default_rng(round(1000 * s.time_s))
        ghosts = np.arange(len(s.points)) % 3 > 0
        s.points[ghosts, 3] += random.normal(0, 0.5, ghosts.sum())
    return s


FAULTS = {
    "none": ({}, []),
    "none, hovering": ({"scenario": "hover"}, []),
    "none, agile": ({"scenario": "agile"}, []),
    "turned 9 degrees": ({"mounting_error_deg": 9}, ["Wrong mounting"]),
    "pitch of the wrong sign": ({"radar": {"rotation_deg": (0, -47, 0)}}, ["Wrong mounting"]),
    "upside down": ({"radar": {"rotation_deg": (180, 47, 0)}}, ["Wrong mounting"]),
    "facing backwards": ({"radar": {"rotation_deg": (0, 47, 180)}}, ["Wrong mounting"]),
    "20 cm further forward": (
        {"scenario": "agile", "radar": {"position_m": (-0.125, -0.01, -0.04)}},
        ["Wrong radar position"],
    ),
    "Doppler reversed": ({"damage": scaled(1, 1, 1, -1)}, ["Reversed axis or Doppler sign"]),
    "planar": ({"damage": flat_without_pressure}, ["No elevation"]),
    "12 points": ({"points_per_scan": 12}, ["Too few points"]),
    "5 points": ({"points_per_scan": 5}, ["Too few points"]),
    "ghosts": ({"damage": haunted}, ["Ghosts or moving objects"]),
    "wrap": ({"scenario": "fast"}, ["Doppler wrap"]),
    "wrap, limit not given": (
        {"scenario": "fast", "states_resolution": False, "radar": {"doppler_max_mps": None}},
        ["Doppler wrap"],
    ),
    "vibration": ({"vibration_mps2": 7}, ["Vibration"]),
    "clipping": ({"vibration_mps2": 3.2, "damage": clipped}, ["Vibration"]),
    "late stamps": ({"scenario": "agile", "time_offset_s": -0.08}, ["Wrong time offset"]),
    "slow IMU": ({"imu_rate_hz": 50, "vibration_mps2": 0.3}, ["Slow IMU"]),
    "radar gap": ({"damage": without(RadarScan, 10, 15)}, ["Gaps in the radar data"]),
    "IMU gap": ({"damage": without(ImuSample, 10, 11)}, ["Gaps in the IMU data"]),
    "no radar": ({"damage": without(RadarScan)}, ["No radar data"]),
    "no IMU": ({"damage": without(ImuSample)}, ["No IMU data"]),
}
