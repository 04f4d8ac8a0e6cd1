"""Finds a first state, at rest or in motion, and proves it before anything is sent.

A rough guess, from one scan's ego-velocity and the mean acceleration, goes into an EKF that takes
Dopplers only. It passes once the scans keep agreeing with it and its tilt and velocity are known.
"""

import math
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from riod import rotations
from riod._fast.core import ImuHistory, Predictor
from riod._fast.ekf import Ekf
from riod.estimator.gauge import carry_hint, heading, levelled, relocated, velocities_agree
from riod.estimator.layout import LASTING, TILT, VELOCITY, Layout
from riod.estimator.protocols import Belief, Past, Place, Start
from riod.estimator.sensors.radar.dopplers import NOT_STATIC, Dopplers
from riod.estimator.tuning import Tuning
from riod.samples import GRAVITY_MPS2, RadarScan

# Levelling: long enough to average the vibration, short enough for the tilt to stay the same.
_LEAST_IMU_S, _LEVELLING_S = 0.15, 0.4
_LEVELLING_SIGMA_MPS2 = 1.5  # of the mean: the guess' tilt sigma, with a margin
_SHORTEST_TRIAL_S = 0.4
_LONGEST_TRIAL_S = 2.0  # one that began on junk must end in time for a recovery within 3 s
_LEAST_GOOD_SCANS = 4
# A point's noise grows with the speed, so a speed far beyond the Doppler limit fits any junk.
_MOST_CHANCE_SHARE = 0.45
# The guess takes the vehicle's acceleration for gravity, and one scan's velocity for the truth.
_GUESS_TILT_SIGMA_RAD, _GUESS_VELOCITY_SIGMA_MPS = 0.25, 0.5
# Below these the filter is linear enough to finish the job while it gives poses.
_PASS_TILT_SIGMA_RAD, _PASS_VELOCITY_SIGMA_MPS = 0.06, 0.3
# At speed, the mounting and the antenna leave this share open on top. It is granted once the trial
# has had the time to do better.
_PASS_SPEED_SHARE, _PATIENT_TRIAL_S = 0.15, 1.2


def _own_origin(time_s: float, hinted: bool) -> Place:
    return Place(np.zeros(3), 0.0, np.zeros(4))


class DopplerStarter:
    """A `Starter` for point clouds."""

    def __init__(self, tuning: Tuning, layout: Layout, imu: ImuHistory, dopplers: Dopplers) -> None:
        self._imu, self._dopplers, self._radar = imu, dopplers, dopplers.ego.radar
        self._filter = Ekf(replace(tuning, window=1, landmarks=0), layout, imu)
        self._predictor = Predictor(imu, layout.state())
        self._since_s = 0.0
        self._good = self._bad = 0
        self.trial: Ekf | None = None
        self.start_problem = ""
        self.origin: Callable[[float, bool], Place] = _own_origin
        """Told of each start's time and whether it has a hint. Says where a first one is."""

    def interrupt(self) -> None:
        """End the trial."""
        self.trial = None

    def propose(self, scan: RadarScan, time_s: float, past: Past) -> Start | None:
        """Take a scan, while there is no estimate."""
        self._dopplers.load(scan)
        if self.trial and time_s - self._filter.state.time_s > _LONGEST_TRIAL_S:
            self.trial = None  # another radar has won it, or this one was silent
        if not self.trial and not self._guess(time_s, past.rig):
            return None
        self._filter.predict(time_s, self._radar)
        outcome = self._dopplers.measure(self._filter, starting=True)
        ego = self._dopplers.ego
        fault = outcome.findings[0].reason if outcome.findings else ""
        if ego.chance_inliers > _MOST_CHANCE_SHARE * ego.usable:
            fault = fault or NOT_STATIC
        self._good += not fault
        self._bad += bool(fault)
        variances = self._filter.covariance.diagonal()
        elapsed_s = time_s - self._since_s
        speed_mps = math.hypot(*self._filter.state.velocity) * (elapsed_s > _PATIENT_TRIAL_S)
        allowed_mps = math.hypot(_PASS_VELOCITY_SIGMA_MPS, _PASS_SPEED_SHARE * speed_mps)
        if self._bad > 1 + self._good / 2 or elapsed_s > _LONGEST_TRIAL_S:
            self.trial = None
            self.start_problem = (
                fault or "the radar's points do not fix the velocity in all directions"
            )
        elif (
            not fault
            and math.sqrt(sum(variances[VELOCITY])) < allowed_mps
            and (self._is_proved(elapsed_s) or self._is_witnessed(past.coasting))
        ):
            self.trial, self.start_problem = None, ""
            return Start(self._placed(time_s, past), outcome)
        return None

    def _is_proved(self, elapsed_s: float) -> bool:
        return (
            elapsed_s >= _SHORTEST_TRIAL_S
            and self._good >= _LEAST_GOOD_SCANS
            and math.sqrt(max(self._filter.covariance.diagonal()[TILT])) < _PASS_TILT_SIGMA_RAD
        )

    def _is_witnessed(self, coasting: Belief | None) -> bool:
        """A coasting filter has the tilt already, and if it agrees, it counts as one more scan."""
        found = Belief(self._filter.state, self._filter.covariance)
        enough = self._good + 1 >= _LEAST_GOOD_SCANS and not self._bad
        return enough and coasting is not None and velocities_agree(found, coasting)

    def _guess(self, time_s: float, rig: Belief) -> bool:
        if time_s - self._imu.oldest_s < _LEAST_IMU_S:
            return False
        radar_velocity, agreeing = self._dopplers.ego.search()
        points = self._dopplers.cloud.count
        if agreeing < max(2, points / 4):
            self.start_problem = (
                f"only {agreeing} of the radar's {points} usable points agree on a velocity; "
                "point it at something solid, more than 0.3 m away"
            )
            return False
        count, accel, gyro, variance, _ = self._imu.summary(time_s - _LEVELLING_S, time_s)
        if variance > count * _LEVELLING_SIGMA_MPS2**2:
            # From a tilt that is far off, the filter would grow sure of a wrong state.
            self.start_problem = "the accelerometer clips or shakes too much to find the tilt"
            return False
        state = rig.state.copy()
        force = math.hypot(*(accel - state.accel_bias))
        if not 0.5 < force / GRAVITY_MPS2 < 1.5:
            self.start_problem = f"the accelerometer reads {force:.1f} m/s², far from gravity"
            return False

        radar = state.radars[self._radar]
        state.time_s = time_s
        state.position[:] = 0
        state.attitude[:] = levelled(accel - state.accel_bias)
        swing = np.cross(gyro - state.gyro_bias, radar.position)
        state.velocity[:] = state.attitude @ (radar.rotation @ radar_velocity - swing)
        sigmas = np.zeros(state.size)
        sigmas[TILT], sigmas[VELOCITY] = _GUESS_TILT_SIGMA_RAD, _GUESS_VELOCITY_SIGMA_MPS
        covariance = np.diag(sigmas**2)
        covariance[LASTING, LASTING] = rig.covariance[LASTING, LASTING]
        self._filter.start(state, covariance)
        self.trial, self._since_s = self._filter, time_s
        self._good = self._bad = 0
        return True

    def _placed(self, time_s: float, past: Past) -> Belief:
        """The trial's state in the world frame, so that the next pose is the wanted one."""
        self._filter.predict(time_s, self._radar)  # which takes in the process noise that waits
        origin = self.origin(time_s, past.hint is not None)
        position_m, yaw_rad, variances = past.last or origin
        found = Belief(self._filter.state, self._filter.covariance)
        if past.hint:
            now = found.state
            position_m, yaw_rad = carry_hint(past.hint, now, self._imu)
        else:
            self._predictor.restart(*found)
            now = self._predictor.state
        turn_rad = yaw_rad - heading(now.attitude)
        shift_m = position_m - rotations.exp([0, 0, turn_rad]) @ now.position
        return relocated(found, turn_rad, shift_m, variances)
