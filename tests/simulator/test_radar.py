import itertools

import numpy as np
import pytest
from msgspec.structs import replace

from riod import rotations
from riod.samples import RadarResolution
from riod.sim import SCENARIOS, Radar, Scenario, Spurious, simulate
from riod.sim.board import UNCALIBRATED
from riod.sim.scenarios import Outage

LEVEL = (0, 0, 0, 1)
FORWARD = Scenario(
    radar_position_m=(0, 0, 0),
    radar_rotation_deg=(0, 0, 0),
    mounting_error_m=0,
    mounting_error_deg=0,
    radar_noise=0,
)


def views(flight):
    """Each scan's points, where their reflectors truly are, places and Doppler residuals."""
    times_s = np.array([scan.time_s for scan in flight.scans]) + flight.time_offset_s
    mounting = rotations.matrix_from_rpy(np.radians(flight.radar_rotation_deg))

    def radar_at(times_s):
        body = flight.truth.at(times_s)
        attitudes = rotations.matrix_from_quat(body.orientations)
        return body.positions_m + attitudes @ flight.radar_position_m, attitudes @ mounting

    velocities = (radar_at(times_s + 0.005)[0] - radar_at(times_s - 0.005)[0]) / 0.01
    rows = zip(flight.scans, flight.identities, *radar_at(times_s), velocities, strict=True)
    for scan, identities, position, attitude, velocity in rows:
        offsets = scan.points[:, :3] @ attitude.T
        residuals = scan.points[:, 3] + offsets @ velocity / np.linalg.norm(offsets, axis=1)
        reflectors = (flight.reflectors_m[identities] - position) @ attitude
        yield scan.points, reflectors, position + offsets, residuals


def bins(points):
    """Range, y/range and z/range, in steps."""
    ranges = np.linalg.norm(points[:, :3], axis=1, keepdims=True)
    return np.hstack([ranges / 0.0395, 32 * points[:, 1:3] / ranges])


def test_points_lie_where_their_identities_say_given_the_true_calibration():
    flight = simulate(replace(SCENARIOS["rough"], radar_noise=0), 1, 20)
    points, reflectors, _, residuals = map(np.concatenate, zip(*views(flight), strict=True))
    identities = np.concatenate(flight.identities)
    real = identities >= 0
    misses = np.abs(bins(points[real]) - bins(reflectors[real]))
    assert misses.max() < 0.51
    ahead = points[:, 0] > np.linalg.norm(points[:, :3], axis=1) / 2  # steps widen beyond 60 deg
    assert np.abs(residuals[ahead & (real | (identities == Spurious.SLIDING))]).max() < 0.1
    assert np.median(np.abs(residuals[identities == Spurious.PERSON])) > 0.3
    assert not points[np.isin(identities, [Spurious.LEAKAGE, Spurious.AIRFRAME]), 3].any()
    assert np.mean(identities == Spurious.GHOST) == pytest.approx(0.15, abs=0.03)
    assert all(len(set(ids[ids >= 0])) == sum(ids >= 0) for ids in flight.identities)


def test_points_are_quantised():
    points = np.vstack([scan.points for scan in simulate("hall", 1, 10).scans])
    steps = np.c_[bins(points), points[:, 3] / 0.094]
    assert np.abs(steps - np.round(steps)).max() < 1e-3


def test_with_the_bins_of_a_real_walk_it_is_as_unkind_as_that_walk():
    walk = Scenario(
        resolution=RadarResolution(0.078, 0.125, 4), radar_rate_hz=10, points_per_scan=40
    )
    moving = list(views(simulate(walk, 2, 60)))[100:-100]
    residuals, nearest = [], []
    for (points, _, places, residual), (_, _, later, _) in itertools.pairwise(moving):
        far = np.linalg.norm(points[:, :3], axis=1) > 0.5
        residuals.extend(np.abs(residual[far]))
        nearest.extend(np.linalg.norm(places[far, None] - later, axis=2).min(axis=1))
    assert np.percentile(residuals, [50, 90]) == pytest.approx([0.028, 0.088], rel=0.3)
    assert np.percentile(residuals, 99) > 0.9
    assert [np.mean(np.less(nearest, m)) for m in (0.2, 0.5)] == pytest.approx(
        [0.32, 0.62], abs=0.05
    )


@pytest.mark.parametrize("corrupt", [False, True])
def test_doppler_wraps_and_corrupts_the_direction(corrupt):
    scenario = replace(
        FORWARD,
        reflectors_per_m2=0,
        bright_reflectors_m=((4, 0, 0.5),),
        wrap_corrupts_angles=corrupt,
    )
    scan, identities = Radar(scenario, 0).scan(0, (0, 0, 0), LEVEL, (2, 0, 0))
    ((_, y, z, doppler, _),) = scan.points[identities == (Spurious.WRAPPED if corrupt else 0)]
    assert doppler == pytest.approx(-1.985 + 2 * 1.504, abs=0.05)
    expected = (0.125, 0.124 - 1) if corrupt else (0, 0.124)
    assert (y / 4.03, z / 4.03) == pytest.approx(expected, abs=0.02)


def test_a_wall_reflects_straight_ahead_wherever_the_radar_is():
    radar = Radar(replace(FORWARD, reflectors_per_m2=0, sliding_share=0.5), 0)
    wall_x = 1.3 * 4 + 3
    for position in ((0, 0, 0), (1, 2, 0.5)):
        scan, identities = radar.scan(0, position, LEVEL, (0, 1, 0))
        (point,) = scan.points[identities == Spurious.SLIDING]
        assert point[:4] == pytest.approx([wall_x - position[0], 0, 0, 0], abs=0.03)


def test_without_peak_grouping_reflectors_show_as_runs_of_range_bins():
    scenario = replace(FORWARD, neighbour_share=0.6, sliding_share=0, ghost_share=0)
    scan, identities = Radar(scenario, 0).scan(0, (0, 0, 0), LEVEL, (1, 0, 0))
    cells = np.c_[np.linalg.norm(scan.points[:, :3], axis=1) / 0.0395, scan.points[:, 3]]
    apart = np.abs(cells[identities == Spurious.NEIGHBOUR, None] - cells[identities >= 0])
    assert len(apart) > 20
    assert ((apart[..., 0] < 2.1) & (apart[..., 1] == 0)).any(axis=1).all()


def test_an_empty_world_gives_empty_scans():
    empty = replace(FORWARD, points_per_scan=0, leakage_points=0, airframe_points=0)
    assert Radar(empty, 0).scan(0, (0, 0, 0), LEVEL, (0, 0, 0))[0].points.shape == (0, 5)


def test_each_seed_has_its_own_board():
    places = []
    for seed in range(12):
        scenario = replace(FORWARD, radar_noise=1, bright_reflectors_m=((3, 0, 0),))
        radar = Radar(replace(scenario, reflectors_per_m2=0, boards=UNCALIBRATED), seed)
        seen = [radar.scan(0, (0, 0, 0), LEVEL, (0, 0, 0)) for _ in range(10)]
        places.append(np.vstack([scan.points[kinds == 0, :3] for scan, kinds in seen]).mean(axis=0))
    ranges_m = np.linalg.norm(places, axis=1)
    elevations_deg = np.degrees(np.arcsin(np.array(places)[:, 2] / ranges_m))
    assert ranges_m.mean() == pytest.approx(3.06, abs=0.02)
    assert elevations_deg.mean() == pytest.approx(-11.5, abs=1.5)
    assert np.ptp(elevations_deg) > 2


def test_a_radar_without_elevation_keeps_its_ranges():
    points = np.vstack([scan.points for scan in simulate("flat", 1, 5).scans])
    assert not points[:, 2].any()
    assert bins(points)[:, 0] == pytest.approx(np.round(bins(points)[:, 0]), abs=1e-3)


def test_several_radars_keep_their_own_rates_mountings_and_outages():
    outages = (Outage("blind", 4, 6), Outage("absent", 6, 8), Outage("nonsense", 8, 10))
    flight = simulate(replace(SCENARIOS["pair"], outages=outages), 1, 12)
    alone = simulate(replace(SCENARIOS["pair"], outages=outages, extra_radars=()), 1, 12)
    assert flight.config.extra_radar[0].rotation_deg == (0, 47, 150)
    assert flight.mountings[1].rotation_deg == pytest.approx((0, 47, 150), abs=2)
    first, second = ([s for s in flight.scans if s.radar == index] for index in (0, 1))
    assert np.diff([scan.time_s for scan in second]) == pytest.approx(1 / 12)
    assert [s.points.tobytes() for s in first] == [s.points.tobytes() for s in alone.scans]

    def kinds(start_s, end_s):
        rows = zip(flight.scans, flight.identities, strict=True)
        return {k for s, ks in rows if s.radar == 0 and start_s < s.time_s < end_s for k in ks}

    riders = {Spurious.LEAKAGE, Spurious.AIRFRAME}
    assert (kinds(4, 6), kinds(6, 8), kinds(8, 10)) == (riders, set(), riders | {Spurious.GHOST})
    assert max(kinds(10, 12)) > 0
