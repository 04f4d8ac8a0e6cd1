"""Several radars on one vehicle."""

from functools import cache

import numpy as np
import pytest
from msgspec.structs import replace

from riod.estimates import State
from riod.estimator.graph_smoother import smooth
from riod.ground.metrics import evaluate
from riod.samples import RadarScan
from riod.sim import SCENARIOS, simulate
from riod.sim.scenarios import Outage
from tests.estimator.flying import alone

PAIR = replace(SCENARIOS["pair"], outages=(), points_per_scan=25.0)
REAR = replace(PAIR.extra_radars[0], points_per_scan=25.0)


@cache
def flown(first=(), second=(), duration_s=20.0, **changes):
    rear = replace(REAR, outages=second, **changes)
    return simulate(replace(PAIR, outages=first, extra_radars=(rear,)), 1, duration_s)


def until(flight, at_s):
    return alone(flight, samples=[s for s in flight.samples if s.time_s < at_s]).estimator


@pytest.mark.parametrize("backend", ["ekf", "graph"])
def test_each_has_its_own_rate_delay_and_calibration(backend):
    flight = flown(
        radar_rate_hz=9.0, latency_s=(0.15, 0.25), time_offset_s=-0.05, mounting_error_deg=5.0
    )
    run = alone(flight, f"estimator.backend={backend}")
    used = np.bincount([report.scan.radar for report in run.reports if report.pose])
    assert used / np.bincount([scan.radar for scan in flight.scans]) == pytest.approx(1, abs=0.08)
    assert np.all(np.diff([report.time_s for report in run.reports]) > 0)
    assert run.states(2, 20) == {State.TRACKING}
    assert run.metrics.mae_m < {"ekf": 0.03, "graph": 0.041}[backend]
    first, second = run.estimator.calibrations
    assert (first.time_offset_s, second.time_offset_s) == pytest.approx((0, -0.05), abs=0.015)
    assert run.estimator.radar_problems == ("", "")


@pytest.mark.parametrize("backend", ["ekf", "graph"])
@pytest.mark.parametrize(
    ("kind", "words"), [("absent", "no scans"), ("blind", "too few"), ("nonsense", "set aside")]
)
def test_they_fail_in_turn_and_come_back(backend, kind, words):
    flight = flown((Outage(kind, 0, 7),), (Outage(kind, 11, 14),))
    run = alone(flight, f"estimator.backend={backend}")
    assert run.states(2, 20) == {State.TRACKING}
    assert run.estimator.resets == 0
    assert run.metrics.mae_m < {"absent": 0.028, "blind": 0.021, "nonsense": 0.039}[kind]
    if backend == "ekf":
        early, late = (until(flight, at_s).radar_problems for at_s in (6.5, 13.5))
        assert words in early[0] and not early[1]
        assert words in late[1] and not late[0]
        assert run.estimator.radar_problems == ("", "")


def test_poses_stop_when_all_have_failed():
    gone = (Outage("absent", 8, 13),)
    run = alone(flown(gone, gone))
    assert run.states(10.1, 13) == {State.LOST}
    assert run.states(15, 20) == {State.TRACKING}


@pytest.mark.parametrize("wrong", [0, 1])
@pytest.mark.parametrize(
    "turn_deg", [(0, 0, 30), (0, 0, 90), (0, 0, 180), (0, -60, 0), (180, 0, 0)]
)
def test_a_wrongly_mounted_radar_is_named_and_does_no_harm(wrong, turn_deg):
    flight = flown()
    rotation = np.add(flight.config.radars[wrong].rotation_deg, turn_deg).tolist()
    run = alone(flight, f"{('radar', 'extra_radar.1')[wrong]}.rotation_deg={rotation}")
    found = run.estimator.radar_problems
    assert found[wrong] and not found[1 - wrong]
    assert State.LOST not in run.states(2, 20)
    assert run.metrics.mae_m < 0.25


@pytest.mark.parametrize("backend", ["ekf", "graph"])
def test_four_radars_that_share_their_stamps(backend):
    sides = [
        replace(REAR, radar_rotation_deg=(0.0, 30.0, yaw), radar_rate_hz=PAIR.radar_rate_hz)
        for yaw in (90.0, 180.0, -90.0)
    ]
    flight = simulate(replace(PAIR, extra_radars=tuple(sides)), 2, 8.0)
    rate = PAIR.radar_rate_hz
    samples = [
        replace(s, time_s=round(s.time_s * rate) / rate) if isinstance(s, RadarScan) else s
        for s in flight.samples
    ]
    run = alone(flight, f"estimator.backend={backend}", samples=samples)
    assert len(run.reports) > 0.9 * len(flight.scans)
    assert run.states(2, 8) == {State.TRACKING}
    assert run.metrics.mae_m < 0.008


def test_a_scan_of_an_unlisted_radar_is_counted():
    flight = flown(duration_s=4.0)
    run = alone(replace(flight, config=replace(flight.config, extra_radar=())))
    others = sum(scan.radar for scan in flight.scans)
    assert run.estimator.counters["dropped_scans_of_unlisted_radar"] == others > 0


def test_a_whole_flight_is_smoothed_with_both():
    flight = flown(duration_s=10.0)
    whole = smooth(flight.samples, flight.config, 0.0, 0.0)
    assert len(whole.calibrations) == 2
    assert evaluate(whole.trajectory, flight.truth).mae_m < 0.032
