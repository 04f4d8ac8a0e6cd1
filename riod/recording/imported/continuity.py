"""Tells a step of the clock from a pause in the logging, by whether the data run on."""

from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from riod.recording.imported.log import SECOND_NS, Reading
from riod.samples import Array

_AVERAGED = 8  # IMU samples
_COMPARED = 40 * _AVERAGED
_MOST_IMU_SURPRISE = 2.0  # times the largest change on either side
_SAME_POINT_M = 0.4
_COMPARED_SCANS = 6
_MOST_POINTS = 200
_LONGEST_DROPOUT_NS = 60 * SECOND_NS


def runs_on(readings: Sequence[Reading], split_ns: int, imu: str, jump_ns: int) -> bool:
    """Whether the sensors change no more across a jump of time than they do on either side."""
    sides = [[r for r in readings if (r.logged_ns > split_ns) == later] for later in (False, True)]
    before, after = (np.array([r.value for r in side if r.topic == imu]) for side in sides)
    if not _imu_runs_on(before[-_COMPARED:], after[:_COMPARED]):
        return False
    # Steady motion leaves no mark in an IMU, but it does in the scene.
    radars = {reading.topic for reading in readings if isinstance(reading.value, np.ndarray)}
    for radar in radars:
        old, new = ([r.value[:_MOST_POINTS, :3] for r in s if r.topic == radar] for s in sides)
        old, new = old[-_COMPARED_SCANS:], new[:_COMPARED_SCANS]
        usual = [_recurring(a, b) for side in (old, new) for a, b in pairwise(side)]
        share = 0.5 if jump_ns < _LONGEST_DROPOUT_NS else 0.25
        if old and new and usual and _recurring(old[-1], new[0]) < share * np.mean(usual):
            return False
    return True


def is_swapped(imu: Iterator[Reading], leap_ns: int) -> bool:
    """Whether the end runs on into the start amid motion, and the two sides of the leap do not."""
    starts: tuple[list[Any], list[Any]] = ([], [])
    ends = (deque[Any](maxlen=_COMPARED), deque[Any](maxlen=_COMPARED))
    for reading in imu:
        side = reading.logged_ns >= leap_ns
        ends[side].append(reading.value)
        if len(starts[side]) < _COMPARED:
            starts[side].append(reading.value)
    if min(map(len, starts)) < _COMPARED:
        return False
    around, across = (np.array([ends[side], starts[1 - side]]) for side in (1, 0))
    return _meet_in_motion(*around) and not _meet_in_motion(*across)


def _meet_in_motion(before: Array, after: Array) -> bool:
    """A rig at rest meets any other. One that turns changes far more in a while than at once."""
    old, new = (rows[:, 3:].reshape(-1, _AVERAGED, 3).mean(axis=1) for rows in (before, after))
    at_once = np.linalg.norm(new[0] - old[-1])
    swings = [np.linalg.norm(rates.std(axis=0)) for rates in (old, new)]
    steps = [np.linalg.norm(np.diff(rates, axis=0), axis=1).mean() for rates in (old, new)]
    turning = all(swing > 1.5 * step for swing, step in zip(swings, steps, strict=True))
    return bool(turning and at_once < min(swings) and _imu_runs_on(before, after))


def _imu_runs_on(before: Array, after: Array) -> bool:
    if min(len(before), len(after)) < 2 * _AVERAGED:
        return True  # so little lies on one side that nothing can be lost
    kernel = np.r_[np.ones(_AVERAGED), -np.ones(_AVERAGED)]

    def changes(rows: Array) -> Array:
        windows = np.lib.stride_tricks.sliding_window_view(np.nan_to_num(rows), len(kernel), axis=0)
        sums: Array = np.abs(windows @ kernel)
        return sums

    across = changes(np.r_[before[-_AVERAGED:], after[:_AVERAGED]])[0]
    usual = np.r_[changes(before), changes(after)].max(axis=0)
    return bool((across <= _MOST_IMU_SURPRISE * usual).all())


def _recurring(old: Array, new: Array) -> float:
    if not len(old) or not len(new):
        return 0.0
    with np.errstate(all="ignore"):
        apart_m = np.linalg.norm(new[:, None] - old, axis=2)
    return float((apart_m < _SAME_POINT_M).any(axis=1).mean())
