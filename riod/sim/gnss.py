"""A satellite receiver, whose errors last."""

import math

import numpy as np
from msgspec import Struct

from riod.gnss.earth import Plane
from riod.samples import GnssFix, Vec3

_VERTICAL_FACTOR = 2.0
_CLAIMED_MPS = 0.25
_JUMP_MPS = 10.0
_ASTRAY_VELOCITY_SHARE = 0.2
"""A receiver takes its velocity from Doppler shifts, which show this much of a false motion."""


class FixErrors(Struct, frozen=True, kw_only=True):
    """Of a receiver under an open sky. Each sigma is that of one level axis."""

    wander_m: float = 0.7  # a Gauss-Markov error
    lasts_s: float = 30.0
    jitter_m: float = 0.05  # white noise
    claimed_m: float = 0.8
    claimed_astray_m: float = 1.5  # where a wall's echoes mislead it most
    velocity_mps: float = 0.05  # a Gauss-Markov error that lasts for a second


class Receiver:
    """Gives the fixes of true positions, which are north + i west of `plane`'s origin."""

    def __init__(self, errors: FixErrors, plane: Plane, rng: np.random.Generator) -> None:
        self._errors, self._plane, self._rng = errors, plane, rng
        self._wander = rng.standard_normal(3)
        self._velocity_error = 0j
        self._time_s: float | None = None

    def fix(
        self,
        time_s: float,
        level_m: complex,
        altitude_m: float,
        astray_m: Vec3 = (0.0, 0.0, 0.0),
        admitted: float = 0.0,
        velocity_mps: complex | None = None,
    ) -> GnssFix:
        """`astray_m` is a further error, and `admitted`, from 0 to 1, how far the claim rises.

        Without the true `velocity_mps`, the fix has none.
        """
        errors, rng = self._errors, self._rng
        step_s = 0.0 if self._time_s is None else time_s - self._time_s
        self._time_s, kept = time_s, math.exp(-step_s / errors.lasts_s)
        self._wander = kept * self._wander + math.sqrt(1 - kept**2) * rng.standard_normal(3)
        error_m = errors.wander_m * self._wander + errors.jitter_m * rng.standard_normal(3)
        north_m, west_m, up_m = (error_m * (1, 1, _VERTICAL_FACTOR) + astray_m).tolist()
        claimed_m = errors.claimed_m + admitted * (errors.claimed_astray_m - errors.claimed_m)
        velocity: tuple[float, ...] = ()
        if velocity_mps is not None:
            kept, noise = math.exp(-step_s), complex(*rng.standard_normal(2))
            self._velocity_error = kept * self._velocity_error + math.sqrt(1 - kept**2) * noise
            velocity_mps += errors.velocity_mps * self._velocity_error
            velocity = (velocity_mps.real, -velocity_mps.imag, _CLAIMED_MPS)
        return GnssFix(
            time_s,
            *self._plane.coordinates_deg(level_m + complex(north_m, west_m)),
            altitude_m + up_m,
            math.sqrt(2) * claimed_m,
            _VERTICAL_FACTOR * claimed_m,
            *velocity,
        )


def smooth_step(share: float) -> float:
    """From 0 to 1 without a kink, as `share` goes from 0 to 1."""
    share = min(max(share, 0.0), 1.0)
    return share**2 * (3 - 2 * share)


def false_velocity_mps(astray_m: complex, before_m: complex, step_s: float) -> complex:
    """What a changing error adds to a receiver's velocity. A jump adds nothing."""
    rate_mps = (astray_m - before_m) / step_s
    return _ASTRAY_VELOCITY_SHARE * rate_mps if abs(rate_mps) < _JUMP_MPS else 0j
