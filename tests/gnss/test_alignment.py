import cmath
import math

import numpy as np
import pytest

from riod.gnss import FixUse
from riod.gnss.earth import ArduPilotPlane, Plane, Px4Plane
from riod.samples import GnssFix, PoseHint
from riod.sim.gnss import smooth_step
from tests.gnss.flights import Flight, pose_at


@pytest.mark.parametrize("kind", [Plane, Px4Plane, ArduPilotPlane])
@pytest.mark.parametrize("origin", [(47.4, 8.5), (-33.9, 179.999), (78.2, -15.6)])
def test_a_plane_leads_there_and_back(kind, origin):
    plane, place_m = kind(*origin), complex(3000, -4000)
    latitude, longitude = plane.coordinates_deg(place_m)
    assert latitude > origin[0]
    assert 0 < math.remainder(longitude - origin[1], 360) < 1
    assert abs(plane.position_m(latitude, longitude) - place_m) < 1e-5


def test_each_plane_has_the_length_of_a_degree_that_its_user_has():
    assert Plane(45, 0).position_m(45.001, 0).real == pytest.approx(111.132, abs=0.001)
    assert Plane(45, 0).position_m(45, 0.001).imag == pytest.approx(-78.847, abs=0.001)
    assert Px4Plane(45, 0).position_m(45.001, 0).real == pytest.approx(111.195, abs=0.001)
    assert ArduPilotPlane(45, 0).position_m(45.001, 0).real == pytest.approx(111.319, abs=0.001)


@pytest.mark.parametrize("turn_deg", [0, 100, 180, 290])
def test_motion_shows_the_turn(turn_deg):
    flight = Flight(turn_deg, math.radians(turn_deg))
    flight.fly(5)
    assert flight.alignment.locate().bearing_deg is None
    errors_m, sigmas_m = flight.fly(30, 1.5 + 0j)
    found = flight.alignment.locate()
    assert abs(math.remainder(found.bearing_deg + turn_deg, 360)) < 3 * found.bearing_sigma_deg < 9
    assert found.altitude_m == pytest.approx(489.5, abs=4)
    assert (errors_m < 3 * sigmas_m).all()
    assert sigmas_m.max() < 1.6


def test_the_receivers_velocity_shows_the_turn_within_seconds():
    flight = Flight(turn_rad=math.radians(100))
    flight.with_velocity = True
    flight.fly(3, 1.5 + 0j)
    found = flight.alignment.locate()
    assert abs(found.bearing_deg - 260) < 3 * found.bearing_sigma_deg < 9


def test_standing_still_does_not_average_a_lasting_error_away():
    assert Flight().fly(60)[1][-1] > 0.8


@pytest.mark.parametrize("rise_s", [0.2, 3, 12])
def test_fixes_that_run_astray_are_left_out_and_taken_again_when_they_agree(rise_s):
    flight = Flight(seed=3)
    flight.fly(20, 1.5 + 0j)
    errors_m, _ = flight.fly(15, 0.3j, lambda time_s: 8j * smooth_step(time_s / rise_s))
    assert flight.use is FixUse.ASTRAY
    assert errors_m.max() < 3
    assert errors_m[-1] < 2.5
    assert flight.alignment.fix_offset_m == pytest.approx(8, abs=2)
    uses = []
    flight.on_pose = lambda pose: uses.append(flight.use)
    flight.fly(15)
    assert uses[uses.index(FixUse.USED) - 24 :][:24] == [FixUse.ON_TRIAL] * 24
    assert uses[-1] is FixUse.USED


def test_time_without_fixes_does_not_count_towards_a_trial():
    flight = Flight()
    for duration_s, astray_m in ((10, 0j), (10, None), (3, 0j), (10, None), (1, 0j)):
        flight.fly(duration_s, astray=lambda _, astray_m=astray_m: astray_m)
    assert flight.use is FixUse.ON_TRIAL


def test_hovering_beside_a_wall_does_not_make_its_fixes_right():
    flight = Flight()
    flight.fly(20, 1.5 + 0j)
    assert flight.fly(70, astray=lambda _: 8 + 0j)[0].max() < 2.5


def test_fixes_that_come_back_50_m_wrong_are_not_followed():
    flight = Flight()
    flight.fly(20, 1.5 + 0j)
    flight.fly(20, 0.5j, lambda _: None)
    assert flight.use is FixUse.ABSENT
    assert flight.fly(20, -2 + 0j, lambda time_s: 50j * (time_s < 10))[0].max() < 2.5
    assert (flight.use, flight.alignment.replacements) == (FixUse.USED, 0)


def test_wrong_first_fixes_are_given_up_and_the_sigma_admits_the_dispute():
    flight = Flight()
    flight.fly(10, astray=lambda _: 30j)
    errors_m, sigmas_m = flight.fly(16, 1 + 0j)
    assert errors_m[40] > 15
    assert errors_m[40] < 3 * sigmas_m[40]
    assert errors_m[-1] < 2
    assert (flight.use, flight.alignment.replacements) == (FixUse.USED, 1)


def test_a_compass_that_is_far_off_is_overruled():
    flight = Flight(turn_rad=math.radians(120))
    flight.alignment.add(PoseHint(0, (0, 0, 0), 0))
    flight.fly(20)
    assert flight.alignment.locate().bearing_deg == pytest.approx(0, abs=0.1)
    assert flight.fly(20, 1.5 + 0j)[0][-1] < 2
    assert flight.alignment.locate().bearing_deg == pytest.approx(240, abs=10)


def test_a_jump_of_the_odometry_moves_nothing_on_the_earth():
    flight = Flight()
    flight.fly(20, 1.5 + 0j)
    flight.odometry_m, flight.resets = flight.odometry_m + 40j, 1
    assert flight.fly(5, 1.5 + 0j)[0].max() < 2
    assert flight.alignment.counters["fixes_left_out"] == 0


def test_after_a_restart_the_place_and_the_turn_are_found_anew():
    flight = Flight()
    flight.fly(20, 1.5 + 0j)
    flight.time_s, flight.true_m, flight.turn_rad = flight.time_s + 10, flight.true_m + 15, -1.0
    flight.resets = flight.restarts = 1
    errors_m, sigmas_m = flight.fly(20, 1.5 + 0j)
    assert (errors_m < 3 * sigmas_m).all()
    assert errors_m[-40:].max() < 2.5
    # The filter that the restart has left without a place must not vouch for wrong fixes.
    assert flight.fly(10, 1.5 + 0j, lambda _: 50j)[0].max() < 2.5


@pytest.mark.parametrize(
    ("errors", "most"), [({"jitter_m": 0.8, "wander_m": 0}, 0.6), ({"wander_m": 0.7}, 1.03)]
)
@pytest.mark.parametrize("seed", [0, 2])
def test_a_fast_kilometre_with_drift_is_as_good_as_its_fixes(errors, most, seed):
    """At a steady speed the fixes' delay cannot be seen, and must not seem to be."""
    flight = Flight(seed, **errors)
    errors_m, _ = flight.fly(100, 10 + 0j, drift_mps=0.15j)
    assert np.linalg.norm(errors_m) < most * np.linalg.norm(flight.fix_errors_m)
    assert flight.alignment.counters["fixes_used"] > 490


def test_nonsense_in_a_fix_does_no_harm():
    flight = Flight()
    flight.fly(20, 1.5 + 0j)
    before = flight.alignment.locate()
    here = before.latitude_deg, before.longitude_deg
    wild = (math.nan, math.inf, -1.0, 0.0, 1e300, 1e-300)
    fixes = [(*here, a, s, s, a, s, s) for a in wild for s in wild] + [
        (a, b) for a in wild for b in wild
    ]
    for fields in fixes:
        flight.alignment.add(GnssFix(flight.time_s + 0.2, *fields))
        flight.fly(0.2, 0.6j * (-1) ** round(5 * flight.time_s), astray=lambda _: None)
    flight.alignment.add(GnssFix(math.nan, *here))
    errors_m, sigmas_m = flight.fly(10)
    assert errors_m.max() < 2.5
    assert sigmas_m[-1] < 2
    assert flight.alignment.locate().altitude_m == pytest.approx(before.altitude_m, abs=3)


def test_a_swing_of_the_far_position_is_not_taken_for_motion():
    flight = Flight()
    flight.fly(20, 1.5 + 0j)
    before = flight.alignment.locate()
    flight.alignment.follow(pose_at(20.02, flight.odometry_m + 0.03 + cmath.rect(0.8, 1), 1.5 + 0j))
    after = flight.alignment.locate()
    moved_m = Plane(before.latitude_deg, before.longitude_deg).position_m(
        after.latitude_deg, after.longitude_deg
    )
    assert abs(moved_m) == pytest.approx(0.03, abs=0.005)
