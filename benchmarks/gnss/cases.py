"""Ways in which fixes go wrong, each drawn anew for every run."""

import cmath
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from riod.sim.gnss import FixErrors, smooth_step

Fault = Callable[[float, float], tuple[complex, float] | None]
"""From the time and the true x: the further error, and how far the claim rises. None is no fix."""


class Case(NamedTuple):
    """Poses count from `from_s` on. With a door, only those outside and within 3 m of it do."""

    description: str
    flight: str
    fault: Callable[[np.random.Generator, float], Fault]
    errors: Callable[[np.random.Generator], FixErrors]
    from_s: float = 20.0
    rate_hz: float = 5.0
    velocity: bool = False  # whether the fixes have one, as those of an autopilot do


def _direction(rng):
    return cmath.rect(1, rng.uniform(0, math.tau))


def usual(rng):
    wander_m = rng.uniform(0.4, 1.0)
    claimed_m = wander_m * rng.uniform(0.85, 1.5)
    return FixErrors(
        wander_m=wander_m,
        lasts_s=rng.uniform(15, 90),
        jitter_m=rng.uniform(0.01, 0.2),
        claimed_m=claimed_m,
        claimed_astray_m=claimed_m * rng.uniform(1, 2),
    )


def _fixed(**errors):
    return lambda rng: FixErrors(**errors)


def none(rng, door_m):
    return lambda time_s, x_m: (0j, 0.0)


def wall(rng, door_m, sizes_m=(8, 8), lengths_m=(3, 5)):
    """The error grows towards the door, and the fixes end 3 m inside."""
    error_m, length_m = rng.uniform(*sizes_m) * _direction(rng), rng.uniform(*lengths_m)

    def fault(time_s, x_m):
        share = smooth_step((x_m - door_m - 1) / length_m + 1)
        return None if x_m > door_m + 3 else (share * error_m, share)

    return fault


def other_wall(rng, door_m):
    return wall(rng, door_m, (4, 20), (2, 9))


def wrong_return(rng, door_m):
    """As `wall`, and the fixes come back 50 m wrong for 10 s."""
    at_wall, error_m, ended_s = wall(rng, door_m), 50 * _direction(rng), [-math.inf]

    def fault(time_s, x_m):
        if (found := at_wall(time_s, x_m)) is None:
            ended_s[0] = time_s
        return (error_m, 0.0) if found and time_s - ended_s[0] < 10 else found

    return fault


def _spell(size_m, rise_s, stay_s):
    def draw(rng, door_m):
        error_m, start_s = rng.uniform(*size_m) * _direction(rng), rng.uniform(40, 60)
        rising_s, staying_s = rng.uniform(*rise_s), rng.uniform(*stay_s)

        def fault(time_s, x_m):
            rise = smooth_step((time_s - start_s) / rising_s)
            fall = smooth_step((time_s - start_s - staying_s) / rising_s - 1)
            return (rise - fall) * error_m, 0.0

        return fault

    return draw


def _wrong_start(fading_s):
    def draw(rng, door_m):
        error_m, end_s = rng.uniform(8, 50) * _direction(rng), rng.uniform(5, 25)
        return lambda time_s, x_m: (smooth_step((end_s - time_s) / fading_s + 1) * error_m, 0.0)

    return draw


def spikes(rng, door_m):
    return lambda time_s, x_m: ((rng.random() < 0.05) * rng.uniform(5, 100) * _direction(rng), 0.0)


CASES = {
    "door": Case("8 m astray at the door", "entry", wall, usual),
    "doors": Case("4 to 20 m astray, over 2 to 9 m", "entry", other_wall, usual),
    "door-velocity": Case("8 m astray, with velocities", "entry", wall, usual, velocity=True),
    "door-1hz": Case("8 m astray, one fix a second", "entry", wall, usual, rate_hz=1.0),
    "return": Case("back 50 m wrong for 10 s", "entry", wrong_return, usual),
    "jump": Case(
        "a jump of 5 to 50 m for 5 to 30 s", "field", _spell((5, 50), (0.01, 0.01), (5, 30)), usual
    ),
    "slow": Case("8 m astray within 10 to 20 s", "field", _spell((8, 8), (10, 20), (5, 15)), usual),
    "slower": Case(
        "8 m astray within 30 to 40 s", "field", _spell((8, 8), (30, 40), (0, 5)), usual
    ),
    "start": Case("the first 5 to 25 s wrong; from 70 s", "field", _wrong_start(0.01), usual, 70.0),
    "settling": Case("the same, fading in 10 s; from 80 s", "field", _wrong_start(10), usual, 80.0),
    "spikes": Case("one fix in 20 is wild", "field", spikes, usual),
    "gap": Case("good fixes, 20 s without radar", "gap", none, usual),
    "km": Case("1 km, good fixes", "kilometre", none, usual),
    "km-velocity": Case("1 km, with velocities", "kilometre", none, usual, velocity=True),
    "km-white": Case("1 km, white errors", "kilometre", none, _fixed(wander_m=0.0, jitter_m=0.8)),
    "km-boastful": Case("1 km, twice the claimed error", "kilometre", none, _fixed(wander_m=1.6)),
    "km-rtk": Case(
        "1 km, RTK", "kilometre", none, _fixed(wander_m=0.02, jitter_m=0.005, claimed_m=0.02)
    ),
}
