"""A fix as the filter takes it: with the vehicle's motion at its time, and its noise."""

import math
from collections import deque

from msgspec import Struct

from riod.estimates import Estimate
from riod.gnss.earth import Plane
from riod.gnss.motion import Odometer, level_velocity_of, velocity_variance
from riod.samples import GnssFix

_UNSTATED_SIGMA_M = 2.5
"""The horizontal sigma of a receiver that states none: a usual data sheet's figure."""
_WIDEST_SIGMA_M = 1000.0
_ANTENNA_M = 0.15
"""The antenna's unknown distance from the IMU, which is an error of even the best fix."""
_ACCELERATION_MPS2 = 2.0
_USUAL_DELAY_S = 0.1
# A receiver states several times the error of its velocity, which lasts for only about a second.
_LEAST_VELOCITY_SIGMA_MPS, _VELOCITY_SIGMA_SHARE = 0.15, 0.6
_SLOWEST_MPS = 0.5
"""In slower flight, the odometry's velocity has more noise than direction."""
_LEAST_JITTER_SHARE = 0.15  # of the lasting error
_JITTER_FIXES = 30
_JITTER_CLIP = 6.0  # of a squared difference, in its means, so that a jump teaches little
_JITTER_SPAN_S = 2.5
_WANDER_MEMORY_S, _WANDER_CLIP, _MOST_EXCESS = 20.0, 7.0, 3.0
_SAME_SIGMA = 0.1
"""A stated sigma that changes by less than this share is taken to be the same."""


class Measurement(Struct, frozen=True, gc=False):
    """A fix that is taken at a later pose. Level quantities are along the odometry's axes."""

    fix: GnssFix
    time_s: float  # of that pose
    back_m: complex  # from the pose to where the odometry was at the fix's time
    back_height_m: float
    velocity_mps: complex
    lasting_sigma_m: float  # of each level axis
    white_variance_m2: float
    vertical_sigma_m: float
    earlier_mps: complex  # the odometry's velocity when the receiver measured its own
    velocity_variance: float  # of each axis; infinite if the two are not to be compared


def horizontal_sigma_m(fix: GnssFix) -> float:
    """Of both axes together."""
    sigma_m = fix.horizontal_sigma_m
    sigma_m = min(sigma_m, _WIDEST_SIGMA_M) if sigma_m > 0 else _UNSTATED_SIGMA_M
    return math.hypot(sigma_m, _ANTENNA_M, _ANTENNA_M)


class NoiseModel:
    """Learns how much the fixes jitter, and whether they wander further than the receiver states.

    Three successive fixes bend as the odometry's path does, but for their white noise. The size of
    the bend does not depend on the turn between the two frames.
    """

    def __init__(self) -> None:
        self._recent: deque[tuple[GnssFix, complex]] = deque(maxlen=3)
        self._share_2 = 0.5  # the white variance over the lasting one
        self._count = 1
        self._motion = (-math.inf, 0j)  # the time and velocity of the last fix's pose
        self._excess_2 = 1.0  # the lasting variance over the stated one
        self._lasting_m = math.inf

    def note_wander(self, chi_square: float, step_s: float) -> None:
        """Take how far a fix was from what the fixes of a few seconds before led to expect."""
        surprise = min(chi_square, _WANDER_CLIP) / 2 - 1
        excess_2 = self._excess_2 * math.exp(surprise * step_s / _WANDER_MEMORY_S)
        self._excess_2 = min(max(excess_2, 1.0), _MOST_EXCESS**2)

    def measurement(self, fix: GnssFix, odometer: Odometer) -> Measurement:
        """Take the next fix, which has a position."""
        pose = odometer.pose
        age_s, velocity_mps = pose.time_s - fix.time_s, level_velocity_of(pose)
        lasting_m = horizontal_sigma_m(fix) * math.sqrt(self._excess_2 / 2)
        if not abs(lasting_m / self._lasting_m - 1) < _SAME_SIGMA:
            self._lasting_m = lasting_m
        lasting_m = self._lasting_m
        self._recent.append((fix, odometer.total_m - velocity_mps * age_s))
        self._learn(lasting_m)
        white_m2 = max(self._share_2, _LEAST_JITTER_SHARE**2) * lasting_m**2
        vertical_m = min(fix.vertical_sigma_m, _WIDEST_SIGMA_M)
        return Measurement(
            fix,
            pose.time_s,
            -velocity_mps * age_s,
            -pose.velocity_mps.item(2) * age_s,
            velocity_mps,
            lasting_m,
            white_m2 + (_ACCELERATION_MPS2 * age_s**2 / 2) ** 2,
            math.hypot(vertical_m if vertical_m > 0 else 2 * lasting_m, _ANTENNA_M),
            *self._earlier_velocity(fix, pose),
        )

    def _earlier_velocity(self, fix: GnssFix, pose: Estimate) -> tuple[complex, float]:
        (last_s, last_mps), velocity_mps = self._motion, level_velocity_of(pose)
        self._motion, step_s = (pose.time_s, velocity_mps), pose.time_s - last_s
        if (
            fix.velocity_mps is None
            or abs(velocity_mps) < _SLOWEST_MPS
            or not 0 < step_s < _JITTER_SPAN_S
        ):
            return velocity_mps, math.inf
        gained_mps = (
            (velocity_mps - last_mps) / step_s * (pose.time_s - fix.time_s + _USUAL_DELAY_S)
        )
        stated_mps = _VELOCITY_SIGMA_SHARE * min(fix.speed_sigma_mps, _WIDEST_SIGMA_M)
        sigma_mps = (
            stated_mps if stated_mps > _LEAST_VELOCITY_SIGMA_MPS else _LEAST_VELOCITY_SIGMA_MPS
        )
        variance = sigma_mps**2 + abs(gained_mps) ** 2 + 4 * velocity_variance(pose)
        return velocity_mps - gained_mps, variance

    def _learn(self, lasting_m: float) -> None:
        if len(self._recent) < 3:
            return
        (first, first_m), (middle, middle_m), (last, last_m) = self._recent
        if not first.time_s < middle.time_s < last.time_s < first.time_s + _JITTER_SPAN_S:
            return
        late = (middle.time_s - first.time_s) / (last.time_s - first.time_s)
        plane = Plane(middle.latitude_deg, middle.longitude_deg)
        before_m, after_m = (
            plane.position_m(f.latitude_deg, f.longitude_deg) for f in (first, last)
        )
        of_fixes_m = (1 - late) * before_m + late * after_m
        of_odometry_m = (1 - late) * first_m + late * last_m - middle_m
        bend_m2 = max(abs(of_fixes_m) ** 2 - abs(of_odometry_m) ** 2, 0.0)
        share_2 = bend_m2 / (2 * (1 + late**2 + (1 - late) ** 2)) / lasting_m**2
        most = _JITTER_CLIP * max(self._share_2, _LEAST_JITTER_SHARE**2)
        self._count = min(self._count + 1, _JITTER_FIXES)
        self._share_2 += (min(share_2, most) - self._share_2) / self._count
