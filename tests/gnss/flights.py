"""Poses and fixes of a straight flight, made without a radar or an estimator."""

import cmath

import numpy as np

from riod.estimates import Estimate, State
from riod.gnss import GeoAlignment
from riod.gnss.earth import Plane
from riod.sim.gnss import FixErrors, Receiver

PLANE = Plane(47.4, 8.5)
STEP_S = 0.2
_COVARIANCE = np.diag([0.01] * 3 + [1e-5] * 3 + [0.02**2] * 3)


def pose_at(time_s, level_m, velocity_mps, yaw_rad=0.0, resets=0, restarts=0):
    half = cmath.rect(1, yaw_rad / 2)
    return Estimate(
        time_s,
        np.array([level_m.real, level_m.imag, 1.5]),
        np.array([0, 0, half.imag, half.real]),
        np.array([velocity_mps.real, velocity_mps.imag, 0]),
        np.zeros(3),
        _COVARIANCE,
        State.TRACKING,
        resets,
        restarts,
    )


class Flight:
    """The odometry's x axis points `turn_rad` anticlockwise from north."""

    with_velocity = False

    def __init__(self, seed=0, turn_rad=2.0, **errors):
        self.alignment = GeoAlignment()
        self.receiver = Receiver(FixErrors(**errors), PLANE, np.random.default_rng(seed))
        self.turn_rad, self.time_s = turn_rad, 0.0
        self.odometry_m = self.true_m = 0j
        self.resets = self.restarts = 0
        self.fix_errors_m = []
        self.on_pose = lambda pose: None

    def fly(self, duration_s, velocity_mps=0j, astray=lambda time_s: 0j, drift_mps=0j):
        """`astray` takes the time since the call, and gives None for no fix.

        Returns rows of the error and its stated sigma.
        """
        rows = []
        for count in range(1, round(duration_s / STEP_S) + 1):
            self.time_s += STEP_S
            self.odometry_m += velocity_mps * STEP_S
            true_mps = velocity_mps * cmath.rect(1, self.turn_rad) - drift_mps
            self.true_m += true_mps * STEP_S
            if (astray_m := astray(count * STEP_S)) is not None:
                astray_m = (astray_m.real, astray_m.imag, 0)
                fix = self.receiver.fix(
                    self.time_s,
                    self.true_m,
                    489.5,
                    astray_m,
                    0,
                    true_mps if self.with_velocity else None,
                )
                self.alignment.add(fix)
                fix_m = PLANE.position_m(fix.latitude_deg, fix.longitude_deg)
                self.fix_errors_m.append(abs(fix_m - self.true_m))
            counts = {"resets": self.resets, "restarts": self.restarts}
            pose = pose_at(self.time_s, self.odometry_m, velocity_mps, **counts)
            self.alignment.follow(pose)
            self.on_pose(pose)
            if found := self.alignment.locate():
                error_m = PLANE.position_m(found.latitude_deg, found.longitude_deg) - self.true_m
                rows.append((abs(error_m), found.horizontal_sigma_m))
        return np.array(rows).reshape(-1, 2).T

    @property
    def use(self):
        return self.alignment.use(self.time_s)
