"""Finds whether a radar's clock runs at another rate than the IMU's, by the clock search's score.

A rounded frame period does that, and so does an autopilot's software build that runs slow.
"""

from collections.abc import Sequence

import numpy as np

from riod.recording.rig.clock_search import LEAST_LEAD, PRECISION_S, Match, find_offsets
from riod.recording.rig.series import STEP_S
from riod.samples import Array

_DRIFTS = (-0.02, -0.015, -0.01, -0.005, 0.005, 0.01, 0.015, 0.02)
_MOST_DRIFT = 0.025
_LEAST_GAIN_SHARE = 0.1  # of the score


def match_clocks(imu: Array, radars: Sequence[Array], starts_s: Sequence[float]) -> Match:
    """Like `find_offsets`, but with a drift of the radars' clock if that fits far better.

    The drift counts from `starts_s`, which holds each radar's first stamp.
    """

    def at(drift: float, doubted: bool = False, near_s: float | None = None) -> Match:
        """Search with this drift.

        The stamps are shifted so that the offset `near_s` falls on the search's grid, where its
        peak has its full height.
        """
        shift_s = (near_s or 0) % STEP_S
        stretched = [
            rows + np.outer(shift_s + drift * (rows[:, 0] - start_s), [1, 0, 0, 0])
            for rows, start_s in zip(radars, starts_s, strict=True)
        ]
        offsets_s, score, _ = find_offsets(imu, stretched, doubted, near_s)
        return Match([s if s is None else s + shift_s for s in offsets_s], score, drift)

    def centred(drift: float, near: Match) -> Match:
        rough = at(drift, near_s=near.first_s)
        return rough if rough.first_s is None else at(drift, near_s=rough.first_s)

    def rank(match: Match) -> tuple[bool, float]:
        return match.first_s is not None, match.score

    steady = start = at(0.0)
    span_s = max((float(np.ptp(rows[:, 0])) for rows in radars if len(rows)), default=0.0)
    if span_s * _MOST_DRIFT < PRECISION_S:
        return steady
    if steady.first_s is None:  # a drift smears the peak
        start = max((at(drift, doubted=True) for drift in _DRIFTS), key=rank)
    if start.first_s is None:
        return steady
    best = first = at(start.drift, near_s=start.first_s)
    step_s = PRECISION_S  # of the drift over the whole log
    while step_s > STEP_S / 2:
        near = (best.drift + side * step_s / span_s for side in (-1, 1))
        found = max([best, *(centred(d, best) for d in near if abs(d) <= _MOST_DRIFT)], key=rank)
        if found is first and start is steady:
            break
        best, step_s = found, step_s * (0.5 if found is best else 2)
    least_gain = max(2 * LEAST_LEAD, _LEAST_GAIN_SHARE * best.score)
    if start is steady and best.score - first.score < least_gain:
        return steady
    return max(start, at(best.drift), key=rank)
