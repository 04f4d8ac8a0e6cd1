"""Decides which fixes to believe, and places each pose on the Earth.

One filter is in use. While it takes no fixes, two others may take its place. A copy of it is on
*trial* if the fixes seem to agree with it again. A *rival* begins anew from the fixes that it
refuses, in case that it rests on wrong ones itself.
"""

import cmath
import math
from collections import Counter, deque
from enum import StrEnum

from msgspec import Struct

from riod.estimates import Estimate
from riod.gnss.filter import GeoFilter
from riod.gnss.measurement import Measurement, NoiseModel, horizontal_sigma_m
from riod.gnss.motion import Odometer, Step
from riod.samples import GnssFix, PoseHint

COMPASS_SIGMA_RAD = math.radians(10)
_FIX_PERIOD_S = 0.18
"""Fixes that come faster than about 5 Hz share their errors, and add only work."""
_STEP_PERIOD_S = 0.5  # of the filter, while no fixes come
_OLDEST_FIX_S = 1.5
_SILENCE_S = 3.0
_TRIAL_CHI2 = 6.0  # 19 of 20 right fixes are below it
_SETTLING_S, _TRIAL_S = 2.0, 5.0
_LOST_SIGMAS = 2.0
# A rival must last longer than the filter in use has, within these limits. A wall's echoes mislead
# for as long as the vehicle stays, so it must also have moved half as far.
_RIVAL_FACTOR, _LONGEST_RIVAL_S, _LONGEST_RIVAL_M = 1.25, 45.0, 15.0
_AT_REST_M = 1.0
_EARLIER_KEPT_S = 120.0
_UNSEEN_SHARE = 0.4
"""This share of the fixes' stated error lasts longer than a flight, so no averaging removes it."""


class FixUse(StrEnum):
    """Whether the fixes are used, or why not."""

    USED = "used"
    ABSENT = "no fixes arrive"
    NO_FIX = "the receiver has no fix"
    NO_ODOMETRY = "there is no odometry to compare them with"
    ON_TRIAL = "the fixes are back, and on trial for 5 s"
    ASTRAY = "the fixes disagree with the odometry"


class GeoPose(Struct, frozen=True, gc=False):
    """Where the vehicle is on the Earth, with the altitude as the receiver defines it.

    The horizontal sigma covers both axes together. The bearing is that of the odometry's x axis,
    clockwise from north. It is None until the vehicle's motion or a compass has shown it.
    """

    time_s: float
    latitude_deg: float
    longitude_deg: float
    altitude_m: float
    horizontal_sigma_m: float
    bearing_deg: float | None = None
    bearing_sigma_deg: float | None = None


class GeoAlignment:
    """Give it the fixes with `add`, and each pose with `follow`. Then ask `locate`."""

    def __init__(self) -> None:
        self.filter: GeoFilter | None = None
        """The one in use."""
        self.replacements = 0
        """How often a filter that rests on other fixes has taken over."""
        self.fix_offset_m = 0.0
        """How far the last fix was from the filter in use."""
        self.counters: Counter[str] = Counter()
        self._trial: GeoFilter | None = None
        self._rival: GeoFilter | None = None
        self._earlier: GeoFilter | None = None  # that was in use before, in case that it was right
        self._agreed_s: float | None = None  # since when fixes have agreed again
        self._replaced_s = 0.0
        self._trial_replaces = self._rival_continues = self._refusing = self._interrupted = False
        self._noise = NoiseModel()
        self._waiting: deque[GnssFix] = deque(maxlen=16)
        self._newest: GnssFix | None = None
        self._taken_s = -math.inf
        self._odometer: Odometer | None = None
        self._measured_s = -math.inf
        self._has_compass = False

    def add(self, sample: GnssFix | PoseHint) -> None:
        """Take a fix, or a hint. One before the first pose says that yaw is zero at north."""
        if isinstance(sample, PoseHint):
            self._has_compass |= self._odometer is None
            return
        self._newest = sample
        if sample.has_position and not 0 <= sample.time_s - self._taken_s < _FIX_PERIOD_S:
            self._taken_s = sample.time_s
            self._waiting.append(sample)

    def interrupt(self) -> None:
        """The poses that follow are a new estimator's."""
        self._interrupted = True

    def follow(self, pose: Estimate) -> None:
        """Take the next pose, and use the fixes that have come since the last."""
        if (odometer := self._odometer) is None:
            self._odometer = odometer = Odometer(pose)
        for step in odometer.follow(pose, self._interrupted):
            self._predict(step)
        self._interrupted = False
        if self._waiting or pose.time_s - odometer.began.time_s >= _STEP_PERIOD_S:
            self._predict(odometer.take())
        while self._waiting:
            fix = self._waiting.popleft()
            if abs(pose.time_s - fix.time_s) < _OLDEST_FIX_S:
                self._use(self._noise.measurement(fix, odometer))
            else:
                self.counters["fixes_without_pose"] += 1

    def locate(self) -> GeoPose | None:
        """The newest pose on the Earth, or None before the first fix."""
        used, odometer = self.filter, self._odometer
        if not (used and odometer):
            return None
        pose, since_m = odometer.pose, odometer.level_m
        rotation, spread = used.rotation, math.sqrt(used.rotation_variance)
        sigma_m = math.hypot(
            math.sqrt(used.position_variance_m2) + spread * abs(since_m),
            _UNSEEN_SHARE * math.sqrt(2) * used.lasting_sigma_m,
            self.fix_offset_m * self._rival_progress() / math.sqrt(2),
        )
        return GeoPose(
            pose.time_s,
            *used.plane.coordinates_deg(used.position_m + rotation * since_m),
            used.altitude_m + pose.position_m.item(2) - odometer.began.position_m.item(2),
            sigma_m,
            -math.degrees(cmath.phase(rotation)) % 360 if used.turn_known else None,
            math.degrees(spread) if used.turn_known else None,
        )

    def locate_without_pose(self, fix: GnssFix) -> GeoPose:
        """For a time without odometry: the fix alone, with the doubt that was last found in it."""
        sigma_m = math.hypot(horizontal_sigma_m(fix), self.fix_offset_m * self._refusing)
        longitude_deg = math.remainder(fix.longitude_deg, 360)
        return GeoPose(fix.time_s, fix.latitude_deg, longitude_deg, fix.altitude_m, sigma_m)

    def mark(self) -> None:
        """Have every filter remember the newest pose's position."""
        for each in self._filters():
            each.mark(self._odometer.level_m if self._odometer else 0j)

    def marked_deg(self) -> tuple[float, float]:
        """The latitude and longitude at the last `mark`, as all fixes so far show them."""
        assert self.filter
        return self.filter.plane.coordinates_deg(self.filter.marked_m)

    def use(self, time_s: float) -> FixUse:
        """What becomes of the fixes at this time."""
        newest, odometer = self._newest, self._odometer
        if not newest or abs(time_s - newest.time_s) > _SILENCE_S:
            return FixUse.ABSENT
        if not newest.has_position:
            return FixUse.NO_FIX
        if not (self.filter and odometer) or abs(time_s - odometer.pose.time_s) > _OLDEST_FIX_S:
            return FixUse.NO_ODOMETRY
        if self._agreed_s is not None:
            return FixUse.ON_TRIAL
        return FixUse.ASTRAY if self._refusing else FixUse.USED

    def _filters(self) -> list[GeoFilter]:
        return [each for each in (self.filter, self._trial, self._rival, self._earlier) if each]

    def _predict(self, step: Step) -> None:
        for each in self._filters():
            each.predict(step)

    def _use(self, measurement: Measurement) -> None:
        used, time_s, fix = self.filter, measurement.time_s, measurement.fix
        if used:
            fix_m = used.plane.position_m(fix.latitude_deg, fix.longitude_deg)
            self.fix_offset_m = abs(fix_m - used.position_m - used.rotation * measurement.back_m)
        for each in self._filters():
            each.restate(measurement.lasting_sigma_m)
        if used is None:
            self.filter = used = GeoFilter(measurement)
            if self._has_compass:
                used.assume_turn(0.0, COMPASS_SIGMA_RAD)
        elif (
            self._refusing
            or abs(time_s - used.fused_s) > _SILENCE_S
            or not used.update(measurement)
        ):
            self._refusing = True
            self._try_again(used, measurement)
            if self._refusing:
                self._try_rival(used, measurement)
        elif abs(time_s - self._replaced_s) > _EARLIER_KEPT_S:
            self._earlier = None
        following = self._rival or self.filter
        if following and following.wander_chi2 is not None:
            step_s = min(abs(time_s - self._measured_s), _OLDEST_FIX_S)
            self._noise.note_wander(following.wander_chi2, step_s)
        self._measured_s = time_s
        fused = self.filter and self.filter.fused_s == time_s
        self.counters["fixes_used" if fused else "fixes_left_out"] += 1

    def _try_again(self, used: GeoFilter, measurement: Measurement) -> None:
        """Fixes count again after they have agreed for a while, as the first may by chance."""
        time_s = measurement.time_s
        if abs(time_s - self._measured_s) > _TRIAL_S + _SILENCE_S:  # a gap ends a trial
            self._trial = self._agreed_s = None
        if not self._trial:
            known = [used, *(f for f in [self._earlier] if f and not _is_lost(f))]
            chi2, best = min(((f.chi_square(measurement), f) for f in known), key=lambda p: p[0])
            if not chi2 < _TRIAL_CHI2:
                self._agreed_s = None
            elif self._agreed_s is None:
                self._agreed_s = time_s
            # Those that only just agree still hold the end of the fault, and would teach a turn.
            if self._agreed_s is None or abs(time_s - self._agreed_s) < _SETTLING_S:
                return
            lost = _is_lost(best)
            self._trial = GeoFilter(measurement) if lost else best.fork()
            self._trial_replaces = lost or best is not used
        if not self._trial.update(measurement):
            self._trial = self._agreed_s = None
        elif self._trial.fused_s == time_s and abs(time_s - (self._agreed_s or 0)) >= _TRIAL_S:
            self._take_over(self._trial, self._trial_replaces, time_s)

    def _try_rival(self, used: GeoFilter, measurement: Measurement) -> None:
        rival = self._rival
        if not (rival and rival.update(measurement)):
            self._rival = GeoFilter(measurement)
            self._rival_continues = used.fits_another_turn(measurement)
        elif self._rival_progress() >= 1 and (not self._trial or self._trial_replaces):
            if used.turn_known and rival.support.extent_m < _AT_REST_M:
                sigma_rad = max(math.sqrt(used.rotation_variance), COMPASS_SIGMA_RAD)
                rival.assume_turn(cmath.phase(used.rotation), sigma_rad)
            self._take_over(rival, True, measurement.time_s)

    def _rival_progress(self) -> float:
        """The share of the support that the rival needs to take over, from 0 to 1."""
        if not (self._rival and self.filter):
            return 0.0
        has, against = self._rival.support, self.filter.support
        if self._rival_continues and self._rival.turn_known and has.extent_m > 2 * against.extent_m:
            # The two differ only in their turns, and the rival has seen its own over twice the way.
            return min(has.duration_s / _TRIAL_S, 1.0)
        needed_s = min(max(_RIVAL_FACTOR * against.duration_s, _TRIAL_S), _LONGEST_RIVAL_S)
        needed_m = min(max(against.extent_m / 2, _AT_REST_M), _LONGEST_RIVAL_M)
        return min(has.duration_s / needed_s, (has.extent_m + _AT_REST_M) / needed_m, 1.0)

    def _take_over(self, successor: GeoFilter, replaces: bool, time_s: float) -> None:
        if self.filter and (replaces or not self._earlier):
            self._earlier, self._replaced_s = self.filter.fork(), time_s
        self.filter, self._trial, self._rival, self._refusing = successor, None, None, False
        self._agreed_s = None
        self.replacements += replaces


def _is_lost(candidate: GeoFilter) -> bool:
    """Whether it has moved without knowing its turn. It would then agree with any fix."""
    most_m2 = 2 * (_LOST_SIGMAS * candidate.lasting_sigma_m) ** 2
    return not candidate.turn_known and candidate.position_variance_m2 > most_m2
