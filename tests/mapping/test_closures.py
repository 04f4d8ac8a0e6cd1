"""Whole flights. `python -m benchmarks.mapping sites` flies a hundred more."""

import numpy as np
import pytest
from msgspec.structs import replace

from benchmarks.mapping import tables
from benchmarks.mapping.flights import (
    building_flight,
    errors_m,
    false_closures,
    mapped,
    reports_of,
    site_flight,
)
from riod import rotations
from riod.mapping import closures, mapper
from riod.mapping.places import heading
from riod.trajectory import read_tum


def test_the_way_back_closes_on_the_way_out(passage):
    _, truth, flown = passage
    assert len(flown.mapper.graph.closures) >= 5 and not false_closures(flown, truth)
    assert flown.errors_m(truth)[-1] < 0.2
    before = flown.poses.times_s < 35  # it turns about then
    assert np.array_equal(flown.poses.positions_m[before], flown.odometry.positions_m[before])


@pytest.mark.parametrize("place", ["stairs", "shaft", "storeys"])
def test_loops_close_in_height_and_storeys_stay_apart(place):
    reports, truth = building_flight(place, 2)
    final_m, _, _, closed, false = tables.homecoming(reports, truth)
    assert closed >= 6 and not false and final_m < 0.15


def test_the_maps_pose_has_its_own_covariance(passage):
    reports, truth, flown = passage
    errors_m = flown.poses.positions_m - truth.at(flown.poses.times_s).positions_m
    assert (abs(errors_m) < 3 * flown.sigmas_m)[100:].all()
    assert flown.sigmas_m[-1].max() < 0.15 < np.sqrt(reports[-1].pose.covariance[2, 2])


def updated(reports, shifts_m):
    """With updates of the filter's position that its velocity does not explain."""
    return [
        replace(
            r,
            pose=replace(r.pose, position_m=r.pose.position_m + shift_m),
            points_world_m=r.points_world_m + shift_m,
        )
        for r, shift_m in zip(reports, shifts_m, strict=True)
    ]


def test_drift_that_closures_have_mended_is_not_mended_again_by_the_filter(passage):
    reports, _, flown = passage
    again = mapped([*reports[:-3], *updated(reports[-3:], [np.array([0, 0.3, 0.3])] * 3)])
    assert np.linalg.norm(again.poses.positions_m[-1] - flown.poses.positions_m[-1]) < 0.08


def test_a_velocity_that_is_biased_at_rest_does_not_move_the_pose(passage):
    reports, _, flown = passage
    last, bias_mps = reports[-1], np.array([0, 0, 0.01])
    rest = [
        replace(
            last, pose=replace(last.pose, time_s=last.time_s + step / 10, velocity_mps=bias_mps)
        )
        for step in range(1, 1000)
    ]
    rested = mapped([*reports, *rest])
    assert np.linalg.norm(rested.poses.positions_m[-1] - flown.poses.positions_m[-1]) < 0.08


def test_it_finds_itself_on_a_saved_map_and_says_so_until_then(passage, passage_map, revisit):
    reports, truth = revisit
    early = mapped(reports[:60], passage_map)
    assert "not found on the map" in early.mapper.problem and not len(early.poses)
    assert len(early.mapper.map().points) == len(passage[2].mapper.map().points)

    flown = mapped(reports, passage_map)
    assert not flown.mapper.problem and tables.found_after_s(flown) < 20
    assert not false_closures(flown, truth, passage[2], passage[1])
    assert tables.rms(flown.errors_m(truth)) < 0.4
    last = flown.mapper.locate(reports[-1].pose)
    cruising = flown.mapper.locate(reports[-150].pose)
    assert cruising.velocity_mps == pytest.approx([1.2, 0, 0], abs=0.15)
    assert heading(last.orientation) == pytest.approx(heading(truth.orientations[-1]), abs=0.05)
    assert last.resets == flown.mapper.correction.jumps > 0
    assert flown.mapper.locate(replace(reports[-1].pose, resets=1, restarts=1)) is None


def test_a_restart_metres_away_is_mended(passage):
    reports, truth, _ = passage
    shift_m = np.array([3, -2, 1])

    def restarted(report):
        pose = replace(report.pose, position_m=report.pose.position_m + shift_m, resets=1)
        return replace(report, pose=pose, points_world_m=report.points_world_m + shift_m)

    flown = mapped([restarted(r) if r.time_s > 40 else r for r in reports])
    assert errors_m(flown.odometry, truth)[-1] > 3 and flown.errors_m(truth)[-1] < 0.3


def test_smoothing_spreads_the_closures_over_the_flight(passage):
    reports, truth, _ = passage
    flown = mapped(reports)
    drift_m = np.outer(truth.times_s / truth.times_s[-1], (0.0, 0.5, 0.8))
    bent = flown.mapper.smooth(replace(truth, positions_m=truth.positions_m + drift_m))
    assert errors_m(bent, truth)[[0, -1]].max() < 0.3 < np.linalg.norm(drift_m[-1])
    assert np.linalg.norm(np.diff(bent.positions_m, axis=0), axis=1).max() < 0.02


@pytest.mark.parametrize("site", ["corridor", "shelves"])
def test_places_that_all_look_alike_are_refused(site, tmp_path):
    first = mapped(site_flight(site, 1)[0][:500])
    second = mapped(site_flight(site, 1, again=True)[0][:400], first.save(tmp_path / "a.map"))
    assert len(first.mapper.map().points) > 5 and not len(second.poses)


def test_a_bare_corridor_fixes_the_place_across_it_and_not_along_it():
    reports, truth = site_flight("corridor", 1)
    flown = mapped(reports)
    informations = np.linalg.inv([edge.covariance for edge in flown.mapper.graph.closures])
    sigmas_m = informations.diagonal(axis1=1, axis2=2) ** -0.5
    assert len(sigmas_m) >= 5 and not false_closures(flown, truth)
    assert np.median(sigmas_m[:, 0]) > 0.3 and np.median(sigmas_m[:, 1]) < 0.1
    along_m = flown.poses.positions_m[:, 0] - flown.odometry.positions_m[:, 0]
    assert abs(along_m).max() < 0.1


def test_another_bare_room_is_refused_though_three_walls_fit(tmp_path, monkeypatch):
    wrong = mapped(site_flight("bare", 6)[0][:520]).save(tmp_path / "a.map")
    reports, _ = site_flight("bare", 0, again=True)
    assert not len(mapped(reports, wrong).poses)
    monkeypatch.setattr(closures, "_is_unchanged", lambda *_: True)
    assert len(mapped(reports, wrong).poses)  # so the case is a hard one


def test_furniture_that_was_pushed_does_not_take_the_pose_along():
    reports, truth = site_flight("moved", 0)
    flown = mapped(reports)
    assert not false_closures(flown, truth) and flown.errors_m(truth).max() < 0.8


def test_standing_still_and_flying_on_are_both_bounded(passage, monkeypatch):
    reports, _, _ = passage
    rest = [report for report in reports if report.pose and report.time_s < 2]
    waited = [
        replace(report, pose=replace(report.pose, time_s=report.time_s + 2 * lap))
        for lap in range(30)
        for report in rest
    ]
    assert len(mapped(waited).mapper.odometry.times_s) == 3
    monkeypatch.setattr(mapper, "MOST_SUBMAPS", 6)
    full = mapped(reports)
    assert len(full.mapper.map().path) == 6 and "full" in full.mapper.problem
    assert len(full.poses) == len(full.odometry)


def test_scans_without_static_points_make_an_empty_map(passage):
    reports = [replace(report, use=0 * report.use) for report in passage[0][:200]]
    drawn = mapped(reports).mapper.map()
    assert len(drawn.path) > 2 and drawn.cloud().shape == (0, 4)


def test_home_is_placed_anew_when_a_second_radar_learns_its_mounting(passage):
    right = [r for r in passage[0][:150] if r.pose]
    right = [replace(r, scan=replace(r.scan, radar=n % 2)) for n, r in enumerate(right)]

    def tilted(report):
        mounting = rotations.exp([0, 0.2, 0]) @ report.mounting
        body = report.scan.points[:, :3] @ mounting[:, :3].T + mounting[:, 3]
        world = body @ rotations.matrix_from_quat(report.pose.orientation).T
        return replace(report, mounting=mounting, points_world_m=world + report.pose.position_m)

    early = [tilted(r) if r.scan.radar and r.time_s < 6 else r for r in right]
    homes = [mapped(reports).mapper.map().points[0] for reports in (right, early, early[:80])]
    heights_m = [np.average(home[:, 2], weights=home[:, 3]) for home in homes]
    assert abs(heights_m[1] - heights_m[0]) < 0.05 < abs(heights_m[2] - heights_m[0]) / 2


def test_the_circuit_ends_at_home_and_its_revisit_finds_the_map(shared_data, tmp_path):
    def flown(name, file=""):
        result = mapped(reports_of(*tables.recording(f"echoes/{name}", "echoes/echoes")), file)
        return result, result.errors_m(read_tum(shared_data / f"echoes/{name}.truth.tum"))

    circuit, gaps_m = flown("circuit-1")
    assert gaps_m[-1] < 0.08
    again, gaps_m = flown("revisit-1", circuit.save(tmp_path / "circuit.map"))
    assert tables.found_after_s(again) < 25 and tables.rms(gaps_m) < 0.3
