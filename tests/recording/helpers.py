import time

import numpy as np
from msgspec import structs

from riod.estimates import Estimate, Health, State
from riod.samples import (
    BaroSample,
    ImuSample,
    ImuSwitch,
    PoseHint,
    RadarResolution,
    RadarScan,
    RangefinderSample,
    RangeScan,
)


def every_kind():
    """One or two of each message, with values that a careless encoding would change."""
    points = np.array([[1, 2, 3, -0.0, np.nan], [0.1, np.inf, 1e-40, -4, 12.5]], np.float32)
    covariance = np.add.outer(np.arange(9.0), np.arange(9.0)) / 7
    vectors = ([1, 2, 3], [0, 0.6, 0, 0.8], [4, 5, 6], [7, 8, 9])
    return [
        Health(State.WAITING, "no radar: plug it in ✓"),
        ImuSample(1 / 3, (0.1, -0.0, 9.81), (1e-300, float("nan"), -2.0)),
        BaroSample(0.4, 101_325.25),
        RadarScan(0.25, points, RadarResolution(0.04, 0.09, float("inf"))),
        RadarScan(float("nan"), np.empty((0, 5), np.float32)),
        RangeScan(0.5, np.array([1.5, 2 / 3])),
        RangeScan(-1.0, np.empty(0)),
        PoseHint(0.6, (1.0, 2.0, 3.0), -0.5),
        Estimate(0.7, *(np.array(v, float) for v in vectors), covariance, State.DEGRADED, 3),
        Health(State.TRACKING),
    ]


def added_in_version_2():
    scan = every_kind()[3]
    further = [structs.replace(scan, radar=radar) for radar in (2, 0, 1)]
    return [RangefinderSample(0.8, 1 / 3), RangefinderSample(0.9, np.nan), ImuSwitch(1.1), *further]


def bits(value):
    """A form that compares equal only if every bit is."""
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, float):
        return value.hex()
    if isinstance(value, list | tuple):
        return [bits(item) for item in value]
    if hasattr(value, "__struct_fields__"):
        return type(value).__name__, bits(structs.astuple(value))
    return value


def noise(count, first=0):
    """IMU samples at 200 Hz that do not compress."""
    values = np.random.default_rng(first).normal(size=(count, 6)).tolist()
    return [ImuSample(i / 200, tuple(v[:3]), tuple(v[3:])) for i, v in enumerate(values, first)]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.01)
