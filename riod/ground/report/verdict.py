"""The replay's verdict, with what the truth adds to it."""

from collections.abc import Iterator

import numpy as np

from riod.ground.report.facts import Facts
from riod.replay import verdict
from riod.replay.causes import Cause, Level
from riod.replay.sensors import median
from riod.replay.verdict import Outcome, Verdict

# An error is large when it exceeds both a length and a share of the path.
_DOUBTFUL_ERROR = (0.5, 0.01)
_BAD_ERROR = (1.0, 0.03)
_OVERCONFIDENT_NEES = 9.0  # the errors are three times what the filter claims


def judge(facts: Facts) -> Verdict:
    """Without truth, it is the one that `riod replay` printed."""
    return verdict.judge(facts.seen, _accuracy(facts), _truth_clock(facts))


def _accuracy(facts: Facts) -> Iterator[Outcome]:
    if not len(facts.trajectory):
        return
    if (accuracy := facts.accuracy) is None:
        ends_m = facts.trajectory.positions_m[[0, -1]]
        yield (
            Level.GOOD,
            "Without truth, its accuracy is not measured. "
            f"It ended {np.linalg.norm(ends_m[1] - ends_m[0]):.2f} m from where it started, "
            f"with a 3σ of {3 * np.linalg.norm(facts.sigmas[-1, :3]):.2f} m.",
        )
        return
    m = accuracy.figures
    exceeded = (m.max_error_m > max(a, b * m.path_m) for a, b in (_DOUBTFUL_ERROR, _BAD_ERROR))
    yield (
        (Level.GOOD, Level.DOUBTFUL, Level.BAD)[sum(exceeded)],
        f"Over {m.path_m:.0f} m, the position was at most {m.max_error_m:.2f} m from the truth, "
        f"and {m.final_error_m:.2f} m at the end.",
    )
    if m.poses_without_truth > m.poses:
        poses = len(facts.curves.motion)
        covered = round(poses * m.poses / len(facts.trajectory))
        yield Level.DOUBTFUL, f"The truth covers only {covered} of {poses} poses."
    if (nees := median(accuracy.nees)) > _OVERCONFIDENT_NEES:
        yield (
            Level.DOUBTFUL,
            f"It was overconfident: its errors were about {np.sqrt(nees):.0f} times its own σ.",
        )


def _truth_clock(facts: Facts) -> Iterator[Cause]:
    if facts.accuracy and (shift_s := facts.accuracy.truth_shift_s) is not None:
        yield Cause(
            Level.DOUBTFUL,
            "Truth on another clock",
            f"Most of the error goes away when the truth is moved by {shift_s:+.2f} s.",
            "Add that to the truth's times, which must be on the IMU's clock, and report again.",
        )
