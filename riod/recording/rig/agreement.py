"""How well the radar's velocities fit the IMU under any linear map, to rank guesses quickly.

No mounting, mirror or unit of Doppler changes this measure. A wrong gyro or time offset does.
"""

from collections.abc import Iterable

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from riod.recording.rig.motion import BIAS_SIGMAS, FEWEST_TRIPLES, Motion
from riod.samples import Array

_SPANS_S = (0.7, 2.0)
_NOISE_MPS = 0.1
_SIGMAS = np.r_[np.full(9, 1e3), BIAS_SIGMAS, np.full(3, 0.05)]
REACH_S = 1.1
FITTING_SHARE = 0.6
"""A radar whose `Agreement.share` is below this counts as moving with the IMU."""


class Agreement(Struct, frozen=True):
    """How well one fit matches.

    `miss_mps` is its mean residual, and `signal_mps` the mean velocity change of the IMU. `gain` is
    the factor by which the fit scales the radar's velocities.
    """

    miss_mps: float
    signal_mps: float
    gain: float

    @property
    def share(self) -> float:
        """The share of the IMU's velocity changes that the radar's do not account for."""
        return self.miss_mps / self.signal_mps


def agreement(
    motion: Motion, known: Array, position_m: ArrayLike, offset_s: float = 0.0
) -> Agreement | None:
    """Fit `known`, which has rows of a time and the radar's velocity, to the IMU's motion.

    `offset_s` is added to those times. Returns None if there are too few rows.
    """
    known = known + np.r_[offset_s, 0, 0, 0]
    design, target = motion.equations(known, position_m, _SPANS_S)
    if len(target) < FEWEST_TRIPLES:
        return None
    weights, prior = np.ones(len(target)), np.diag((_NOISE_MPS / _SIGMAS) ** 2)
    rows = design.reshape(-1, len(_SIGMAS))
    for _ in range(3):
        weighted = rows.T * np.repeat(weights, 3)
        solution = np.linalg.solve(weighted @ rows + prior, weighted @ target.ravel())
        squares = ((design @ solution - target) ** 2).sum(axis=1)
        weights = 1 / (1 + squares / (np.quantile(squares, 0.75) + 1e-6)) ** 2
    signal = target - design[..., 9:] @ solution[9:]
    left, _, right = np.linalg.svd(solution[:9].reshape(3, 3))
    radar = np.linalg.norm(design[..., :9] @ (left @ right).ravel(), axis=1)
    explained = np.linalg.norm(design[..., :9] @ solution[:9], axis=1)
    return Agreement(
        miss_mps=float(np.sqrt(squares).mean()) + 1e-4,
        signal_mps=float(np.linalg.norm(signal, axis=1).mean()) + 1e-4,
        gain=float(explained.mean() / (radar.mean() + 1e-12)),
    )


def best_offset(
    motion: Motion, known: Array, position_m: ArrayLike, reach_s: float = REACH_S
) -> tuple[float, Agreement] | None:
    """What to add to the scans' times, within `reach_s` either way, for the best agreement."""

    def best(offsets_s: Iterable[float]) -> tuple[float, Agreement] | None:
        tried = ((float(s), agreement(motion, known, position_m, s)) for s in offsets_s)
        return min(((s, a) for s, a in tried if a), key=lambda pair: pair[1].share, default=None)

    found = best(np.linspace(-reach_s, reach_s, round(20 * reach_s) + 1))
    for step_s in (0.04, 0.015, 0.005):
        found = found and best(found[0] + step_s * np.array([0, -1, 1]))
    return found
