"""What the fixes do to the poses that the autopilot flies on."""

import math

import numpy as np

from riod.frame import Place
from riod.frame.place import ORIGIN
from riod.gnss.steering import Steering
from riod.samples import PoseHint
from riod.sim.gnss import smooth_step
from tests.gnss.flights import PLANE, STEP_S, Flight


class Steered(Flight):
    """The odometry begins with a compass's heading, which is wrong by `turn_rad`."""

    with_velocity = True

    def __init__(self, seed=0, turn_rad=0.0, **errors):
        super().__init__(seed, turn_rad, **errors)
        self.alignment.add(PoseHint(0, (0, 0, 0), 0))
        self.steering, self.armed, self.errors_m = Steering(self.alignment), False, []
        self.on_pose = self._steer

    @property
    def transform(self):
        return self.steering.correction.transform if self.steering.correction else ORIGIN

    def take_off(self, **keys):
        self.fly(10, **keys)
        self.armed = True
        self.errors_m.clear()
        return self

    @property
    def moved_m(self):
        """How far the sent position's error has changed since the take-off."""
        return abs(np.array(self.errors_m) - self.errors_m[0])

    def _steer(self, pose):
        self.steering.update(pose, self.transform, PLANE, self.armed)
        self.errors_m.append(
            complex(*self.transform.carry(Place.of(pose)).position_m[:2]) - self.true_m
        )


def test_a_hovering_vehicle_does_not_follow_the_fixes_wander():
    flight = Steered(wander_m=0.8).take_off()
    flight.fly(60)
    assert np.ptp(flight.fix_errors_m) > 1
    assert flight.moved_m.max() < 0.3


def test_fixes_that_run_astray_do_not_move_it():
    flight = Steered().take_off()
    flight.fly(20, 1.5 + 0j)
    flight.fly(15, 0.3 + 0j, lambda time_s: 8j * smooth_step(time_s / 8))
    assert flight.moved_m.max() < 0.3


def test_drift_is_removed_slowly_and_the_way_home_ends_at_the_start():
    flight = Steered(turn_rad=math.radians(5)).take_off()
    flight.fly(60, 3 + 0j, drift_mps=0.04j)
    assert flight.moved_m[-1] < 5  # of 13 m
    flight.fly(60, -3 + 0j, drift_mps=0.04j)
    flight.fly(20)
    assert flight.moved_m[-1] < 1.5  # of 4.8 m
    assert abs(np.diff(flight.errors_m[-90:])).max() < 0.051 * STEP_S


def test_wrong_first_fixes_are_mended_on_the_ground_and_left_as_they_are_in_flight():
    flight = Steered().take_off(astray=lambda _: 30j)
    flight.fly(30, 1 + 0j)
    assert flight.alignment.replacements == 1
    assert flight.moved_m.max() < 0.5
    assert flight.steering.error_m > 25
    flight.armed = False
    flight.fly(1)
    assert abs(flight.errors_m[-1]) < 2.5
    assert flight.steering.is_settled
