"""A Kalman filter for where the odometry lies on the Earth. docs/gnss-model.md derives it.

Fixes that run astray slowly pass any test against a filter that follows them. So the filter keeps
checkpoints: earlier copies of itself, which have gone on with the odometry alone. Each fix is
tested against all of them. When fixes fail, the filter goes back to one from before the fault.
"""

import cmath
import copy
import math
from typing import Self

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from riod.gnss.earth import Plane
from riod.gnss.measurement import Measurement
from riod.gnss.motion import Step
from riod.samples import Array

# The states. The rotation is scale * exp(i turn), which keeps the model linear while the turn is
# unknown. The fixes' lasting errors are in units of their stated sigmas. The position is that of
# one delay ago, which the fixes measure, so only a change of velocity can seem to show the delay.
_POSITION, _ROTATION, _ERROR, _MARK = slice(0, 2), slice(2, 4), slice(4, 6), slice(6, 8)
_DELAY, _HEIGHT, _HEIGHT_ERROR, _TURN_RATE, _STATES = 8, 9, 10, 11, 12
_DIAGONAL = np.arange(_STATES)

ERROR_LASTS_S = 40.0
_DELAY_SIGMA_S = 0.15  # a fix is stamped when it reaches the autopilot or the computer
_TURN_RATE_SIGMA_RADPS, _TURN_RATE_LASTS_S = math.radians(0.04), 200.0  # a gyro that warms up
_SCALE_SIGMA = 0.015
_UNKNOWN_VARIANCE = 1e8
_KNOWN_TURN_RAD = 0.3
"""Once the turn's sigma is below this, the filter also uses that the scale is near one."""
_FAULT_CHI2 = 13.8  # a right fix exceeds it once in 1,000 times
_HEIGHT_FAULT_CHI2 = 16.0
_HEIGHT_RECOVERY_S = 300.0  # of an altitude that keeps failing; it is taken after 1/16 of this
_FAULT_FIXES = 3
"""Fewer failures in a row are outliers, which are only skipped."""
_CHECKPOINT_PERIOD_S, _OLDEST_CHECKPOINT_S, _CHECKPOINTS = 0.9, 35.0, 16
_WANDER_ROW = 3
_ONSET_FACTOR, _ONSET_S = 1.2, 1.0
"""A fault began before it showed. It is taken to be this many times as old, and this much more."""
_LONGEST_CREDIT_S = 2.0  # of the time between two fixes


class Support(Struct, frozen=True, gc=False):
    """For how long, and over what distance, fixes have agreed with the odometry."""

    duration_s: float = 0.0
    extent_m: float = 0.0


class _Row(Struct, frozen=True, gc=False):
    """What belongs to the filter or a checkpoint beside its mean and covariance."""

    fused_s: float  # the time of its last fix
    turn_known: bool = False
    position_m: complex = 0j  # at that time
    moved_m: complex = 0j  # likewise


class GeoFilter:
    """Begins at a fix, with any turn. Positions are in its `plane`, as north + i west."""

    def __init__(self, first: Measurement) -> None:
        self.plane = Plane(first.fix.latitude_deg, first.fix.longitude_deg)
        self.lasting_sigma_m = first.lasting_sigma_m
        """Of the last fix that it has fused."""
        self.support = Support()
        """Of the fixes that it has taken."""
        self.wander_chi2: float | None = None
        """Of the last fix, against the checkpoint of about two seconds before."""
        self._stated_m = first.lasting_sigma_m
        variances = np.ones(_STATES)
        variances[_POSITION] = variances[_HEIGHT] = _UNKNOWN_VARIANCE
        variances[_ROTATION], variances[_DELAY] = 0.5, _DELAY_SIGMA_S**2
        variances[_TURN_RATE] = _TURN_RATE_SIGMA_RADPS**2
        # Row 0 is the filter, and the checkpoints follow from the newest to the oldest.
        self._means, self._covariances = np.zeros((1, _STATES)), np.diag(variances)[None]
        self._rows = [_Row(first.time_s)]
        self._moved_m = 0j  # since the first fix, along the odometry's axes
        self._velocity_mps = first.velocity_mps
        self._failures = 0
        self._fuse(first, *self._compare(first))
        self.mark()

    @property
    def position_m(self) -> complex:
        """Where the vehicle was after the last step."""
        return complex(*self._means[0, _POSITION].tolist()) + self.rotation * self._delayed_m

    @property
    def position_variance_m2(self) -> float:
        """Of both axes together."""
        item, speed_mps = self._covariances.item, abs(self._velocity_mps)
        return item(0, 0, 0) + item(0, 1, 1) + speed_mps**2 * item(0, _DELAY, _DELAY)

    @property
    def marked_m(self) -> complex:
        """Where the vehicle was at the last `mark`, as all fixes so far show it."""
        return complex(*self._means[0, _MARK].tolist())

    @property
    def altitude_m(self) -> float:
        """NaN until a fix has had one."""
        known = self._covariances.item(0, _HEIGHT, _HEIGHT) < _UNKNOWN_VARIANCE / 2
        return self._means.item(0, _HEIGHT) if known else math.nan

    @property
    def rotation(self) -> complex:
        """What a step of the odometry is multiplied by. It is short while the turn is unsure."""
        return complex(*self._means[0, _ROTATION].tolist())

    @property
    def rotation_variance(self) -> float:
        """Of both its parts together. Once the turn is known, it is nearly the turn's."""
        return self._covariances.item(0, 2, 2) + self._covariances.item(0, 3, 3)

    @property
    def turn_known(self) -> bool:
        """Whether the turn is known to within about 17 degrees."""
        return self._rows[0].turn_known

    @property
    def fused_s(self) -> float:
        """The time of the last fix that it rests on."""
        return self._rows[0].fused_s

    @property
    def _delayed_m(self) -> complex:
        """The odometry's way during one delay."""
        return self._velocity_mps * self._means.item(0, _DELAY)

    def fork(self) -> Self:
        """A copy that goes its own way, without the checkpoints."""
        other = copy.copy(self)
        other._means, other._covariances = self._means[:1].copy(), self._covariances[:1].copy()
        other._rows, other._failures = self._rows[:1], 0
        other._keep_checkpoint()
        return other

    def assume_turn(self, turn_rad: float, sigma_rad: float) -> None:
        """Take the turn from another source, before the vehicle has moved far."""
        rotation = cmath.rect(1, turn_rad)
        axes = _matrix(rotation)
        self._means[:, _ROTATION] = rotation.real, rotation.imag
        self._covariances[:, _ROTATION] = self._covariances[:, :, _ROTATION] = 0
        spread = axes @ np.diag([_SCALE_SIGMA**2, sigma_rad**2]) @ axes.T
        self._covariances[:, _ROTATION, _ROTATION] = spread
        self._rows = [replace(row, turn_known=True) for row in self._rows]

    def mark(self, ahead_m: complex = 0j) -> None:
        """Remember a position as a state, which later fixes go on correcting.

        `ahead_m` is the odometry's way to it from the last step.
        """
        transition = np.eye(_STATES)
        transition[_MARK] = transition[_POSITION]
        transition[_MARK, _ROTATION] = _matrix(ahead_m + self._delayed_m)
        self._means = self._means @ transition.T
        self._covariances = transition @ self._covariances @ transition.T

    def predict(self, step: Step) -> None:
        """Move the filter and its checkpoints by a step of the odometry."""
        kept = math.exp(-step.duration_s / ERROR_LASTS_S)
        transition = np.eye(_STATES)
        transition[_POSITION, _ROTATION] = _matrix(step.level_m)
        transition[4, 4] = transition[5, 5] = transition[_HEIGHT_ERROR, _HEIGHT_ERROR] = kept
        transition[_TURN_RATE, _TURN_RATE] = math.exp(-step.duration_s / _TURN_RATE_LASTS_S)
        if step.axes != 1:
            transition[_ROTATION, _ROTATION] = _matrix(1 / step.axes)
        self._moved_m = (self._moved_m + step.level_m) * step.axes
        # The way during one delay grows with the velocity, so the delayed position falls behind.
        gained_mps, self._velocity_mps = (
            step.velocity_mps / step.axes - self._velocity_mps,
            step.velocity_mps,
        )
        transitions = np.repeat(transition[None], len(self._rows), axis=0)
        transitions[:, _POSITION, _DELAY] = self._means[:, _ROTATION] @ _matrix(-gained_mps).T
        turning = _matrix(1j * step.duration_s / step.axes)
        transitions[:, _ROTATION, _TURN_RATE] = self._means[:, _ROTATION] @ turning.T
        self._means = means = (transitions @ self._means[:, :, None])[:, :, 0]
        means[:, _HEIGHT] += step.climb_m
        covariances = transitions @ self._covariances @ transitions.transpose(0, 2, 1)
        self._covariances = covariances

        level_m2, turn_rad2, fresh = step.level_variance_m2, step.turn_variance_rad2, 1 - kept**2
        noise = (level_m2, level_m2, turn_rad2, turn_rad2, fresh, fresh, 0, 0, 0)
        rate_rad2 = (1 - transition.item(_TURN_RATE, _TURN_RATE) ** 2) * _TURN_RATE_SIGMA_RADPS**2
        covariances[:, _DIAGONAL, _DIAGONAL] += (*noise, step.height_variance_m2, fresh, rate_rad2)
        if turn_rad2 > _KNOWN_TURN_RAD**2:  # the odometry has lost its heading, and its place
            self._rows = [_Row(row.fused_s) for row in self._rows]
            self.support, self._moved_m = Support(), 0j
            return
        # Along the rotation, the noise is the scale's and not the turn's.
        rotations = means[:, _ROTATION]
        along = rotations[:, :, None] * rotations[:, None]
        lengths_2 = np.maximum(along[:, :1, :1] + along[:, 1:, 1:], 1.0)
        covariances[:, _ROTATION, _ROTATION] += (
            (step.scale_variance - turn_rad2) / lengths_2 * along
        )

    def restate(self, lasting_sigma_m: float) -> None:
        """Take the next fix's sigma. A larger one adds a new error, and a smaller one ends one."""
        if lasting_sigma_m != self._stated_m:
            kept = min(lasting_sigma_m, self._stated_m) / max(lasting_sigma_m, self._stated_m)
            self._stated_m, errors = lasting_sigma_m, [4, 5, _HEIGHT_ERROR]
            self._means[:, errors] *= kept
            self._covariances[:, errors] *= kept
            self._covariances[:, :, errors] *= kept
            self._covariances[:, errors, errors] += 1 - kept**2

    def chi_square(self, measurement: Measurement) -> float:
        """The squared distance of a fix from what the filter expects, in sigmas."""
        return _chi_squares(*self._compare(measurement)[1:]).item(0)

    def fits_another_turn(self, measurement: Measurement) -> bool:
        """Whether a fix is as far from the last one that it fused as the odometry has moved."""
        row, fix = self._rows[0], measurement.fix
        way_m = self.plane.position_m(fix.latitude_deg, fix.longitude_deg) - row.position_m
        moved_m = self._moved_m + measurement.back_m - row.moved_m
        return (abs(way_m) - abs(moved_m)) ** 2 < _FAULT_CHI2 * measurement.lasting_sigma_m**2

    def update(self, measurement: Measurement) -> bool:
        """Fuse a fix, unless it fails. False if the fixes have run astray, and it has gone back."""
        jacobian, residuals, spreads = self._compare(measurement)
        squares = _chi_squares(residuals, spreads)
        passed = squares < _FAULT_CHI2
        self.wander_chi2 = squares.item(_WANDER_ROW) if len(squares) > _WANDER_ROW else None
        if passed.all():
            self._failures = 0
            self._fuse(measurement, jacobian, residuals, spreads)
            return True
        self._failures += 1
        if self._failures < _FAULT_FIXES:
            return True
        failed = int(passed.argmin())
        age_s = self.fused_s - self._rows[failed].fused_s
        before_s = self.fused_s - _ONSET_FACTOR * age_s - _ONSET_S
        first = min(sum(row.fused_s > before_s for row in self._rows), len(self._rows) - 1)
        # A checkpoint from before the turn was known may be further off than the fault has led.
        variances_m2 = self._covariances[:, 0, 0] + self._covariances[:, 1, 1]
        most_m2 = variances_m2[0] + residuals[failed] @ residuals[failed] / 2
        while variances_m2[first] > most_m2:
            first -= 1
        self._means, self._covariances = self._means[first:], self._covariances[first:]
        self._rows, self._failures = self._rows[first:], 0
        return False

    def _compare(self, measurement: Measurement) -> tuple[Array, Array, Array]:
        """The Jacobian, and for each row the residual and its covariance."""
        means, fix = self._means, measurement.fix
        jacobian = np.zeros((2, _STATES))
        jacobian[0, 0] = jacobian[1, 1] = 1
        jacobian[0, 4] = jacobian[1, 5] = measurement.lasting_sigma_m
        jacobian[:, _ROTATION] = _matrix(measurement.back_m)
        fix_m = self.plane.position_m(fix.latitude_deg, fix.longitude_deg)
        residuals = (fix_m.real, fix_m.imag) - means @ jacobian.T
        spreads = jacobian @ self._covariances @ jacobian.T
        spreads[:, 0, 0] += measurement.white_variance_m2
        spreads[:, 1, 1] += measurement.white_variance_m2
        return jacobian, residuals, spreads

    def _fuse(
        self, measurement: Measurement, jacobian: Array, residuals: Array, spreads: Array
    ) -> None:
        mean, covariance, row = self._means[0], self._covariances[0], self._rows[0]
        before, shared = self.rotation, covariance @ jacobian.T
        (a, b), (_, d) = spreads[0].tolist()
        gain = shared @ (np.array(((d, -b), (-b, a))) / (a * d - b * b))
        mean += gain @ residuals[0]
        covariance -= gain @ shared.T
        self._fuse_velocity(measurement)
        self._fuse_altitude(measurement)
        if row.turn_known:
            self._keep_scale(before)
        most = 2 * (_KNOWN_TURN_RAD * abs(self.rotation)) ** 2
        if known := row.turn_known or self.rotation_variance < most:
            self._fuse_scale()
        covariance[:] = (covariance + covariance.T) / 2

        credit_s = min(max(measurement.time_s - row.fused_s, 0.0), _LONGEST_CREDIT_S)
        extent_m = max(self.support.extent_m, abs(self._moved_m))
        self.support = Support(self.support.duration_s + credit_s, extent_m)
        self._rows[0] = _Row(measurement.time_s, known, self.position_m, self._moved_m)
        self.lasting_sigma_m = measurement.lasting_sigma_m
        newest_s = self._rows[1].fused_s if len(self._rows) > 1 else -math.inf
        if not 0 <= measurement.time_s - newest_s < _CHECKPOINT_PERIOD_S:
            self._keep_checkpoint()

    def _fuse_velocity(self, measurement: Measurement) -> None:
        """A receiver takes it from Doppler shifts. It shows the turn sooner than positions do."""
        fix_mps, variance = measurement.fix.velocity_mps, measurement.velocity_variance
        if fix_mps is None or math.isinf(variance):
            return
        # Divided by the odometry's velocity, it measures the rotation itself.
        rotation = fix_mps / measurement.earlier_mps
        variance /= abs(measurement.earlier_mps) ** 2
        if abs(rotation - self.rotation) ** 2 < _FAULT_CHI2 * (variance + self.rotation_variance):
            for index, value in ((2, rotation.real), (3, rotation.imag)):
                shared = self._covariances[0, index].copy()
                self._correct(
                    shared, value - self._means.item(0, index), shared.item(index) + variance
                )

    def _fuse_altitude(self, measurement: Measurement) -> None:
        """It has its own test, as a wrong altitude says little about the level position."""
        altitude_m, sigma_m = measurement.fix.altitude_m, measurement.vertical_sigma_m
        if not abs(altitude_m) < math.sqrt(_UNKNOWN_VARIANCE) * 3:
            return
        mean, covariance = self._means[0], self._covariances[0]
        expected_m = mean.item(_HEIGHT) + sigma_m * mean.item(_HEIGHT_ERROR)
        residual_m = altitude_m - measurement.back_height_m - expected_m
        shared = covariance[_HEIGHT] + sigma_m * covariance[_HEIGHT_ERROR]
        white_m2 = measurement.white_variance_m2 * (sigma_m / measurement.lasting_sigma_m) ** 2
        spread_m2 = shared.item(_HEIGHT) + sigma_m * shared.item(_HEIGHT_ERROR) + 4 * white_m2
        if residual_m**2 < _HEIGHT_FAULT_CHI2 * spread_m2:
            self._correct(shared, residual_m, spread_m2)
        else:
            waited_s = min(abs(measurement.time_s - self.fused_s), _LONGEST_CREDIT_S)
            covariance[_HEIGHT, _HEIGHT] += residual_m**2 * waited_s / _HEIGHT_RECOVERY_S

    def _fuse_scale(self) -> None:
        """A radar measures true metres, so the rotation's length is one.

        That is a circle, and the filter can only take its tangent. So the length is told only as
        surely as the circle stays near that tangent, and again as the turn becomes surer.
        """
        length = abs(self.rotation)
        along = self._means[0, _ROTATION] / length
        shared = along @ self._covariances[0, _ROTATION]
        variance = float(shared[_ROTATION] @ along)
        wanted = _SCALE_SIGMA**2 + ((self.rotation_variance - variance) / length**2) ** 2
        if variance > 2 * wanted:
            self._correct(shared, 1 - length, variance**2 / (variance - wanted))

    def _keep_scale(self, before: complex) -> None:
        """A correction across the rotation turns it, with its covariance, and keeps its length."""
        change = self.rotation / before - 1
        rotation = before * cmath.exp(change)
        turn, covariance = _matrix(cmath.rect(1, change.imag)), self._covariances[0]
        self._means[0, _ROTATION] = rotation.real, rotation.imag
        covariance[_ROTATION] = turn @ covariance[_ROTATION]
        covariance[:, _ROTATION] = covariance[:, _ROTATION] @ turn.T

    def _correct(self, shared: Array, residual: float, spread: float) -> None:
        """A scalar update. `shared` is the covariance of the states with the measurement."""
        gain = shared / spread
        self._means[0] += gain * residual
        self._covariances[0] -= gain[:, None] * shared

    def _keep_checkpoint(self) -> None:
        """The older ones are thinned out, so that each gap is about the same share of its age."""
        kept = [0, *range(len(self._rows))]
        ages_s = [abs(self.fused_s - self._rows[index].fused_s) for index in kept]
        if len(kept) > 2 and ages_s[-2] > _OLDEST_CHECKPOINT_S:
            kept.pop()
        elif len(kept) > _CHECKPOINTS:
            inner = range(_WANDER_ROW + 1, len(kept) - 1)
            kept.pop(min(inner, key=lambda n: ages_s[n + 1] / (ages_s[n - 1] + _ONSET_S)))
        self._means, self._covariances = self._means[kept], self._covariances[kept]
        self._rows = [self._rows[index] for index in kept]


def _matrix(factor: complex) -> Array:
    """Multiplies a pair of real numbers as `factor` multiplies a complex one."""
    return np.array(((factor.real, -factor.imag), (factor.imag, factor.real)))


def _chi_squares(residuals: Array, spreads: Array) -> Array:
    (x, y), a, b, d = residuals.T, spreads[:, 0, 0], spreads[:, 0, 1], spreads[:, 1, 1]
    squares: Array = (d * x * x - 2 * b * x * y + a * y * y) / (a * d - b * b)
    return squares
