"""A saved map is found whatever heading the odometry starts with, and kept over a correction."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from benchmarks.mapping.flights import mapped
from riod.frame import Place
from riod.mapping.file import load_map, save_map


def moved(reports, frame, since_s=-math.inf, **counts):
    """As an estimator would report them whose poses are in another frame from then on."""
    cos, sin = math.cos(frame.yaw_rad), math.sin(frame.yaw_rad)
    turn = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]])
    return [
        replace(
            report,
            pose=replace(frame.carry_pose(report.pose), **counts),
            points_world_m=report.points_world_m @ turn + frame.position_m,
        )
        if report.pose and report.time_s >= since_s
        else report
        for report in reports
    ]


@pytest.fixture(scope="module")
def found(revisit, passage_map):
    return mapped(revisit[0][:400], passage_map).poses


@pytest.mark.parametrize("frame", [Place((0, 0, 0), math.pi / 2), Place((30, -9, 4), -3.0)])
def test_a_saved_map_is_found_from_any_first_heading(revisit, passage_map, found, frame):
    poses = mapped(moved(revisit[0][:400], frame), passage_map).poses
    assert abs(len(poses) - len(found)) < 70 < len(found)
    assert math.dist(poses.positions_m[-1], found.positions_m[-1]) < 0.15


def test_a_map_keeps_its_start_and_one_without_is_found_too(revisit, passage, tmp_path):
    frame = Place((0, 0, 0), 2.0)
    turned = mapped(moved(passage[0][:500], frame)).save(tmp_path / "turned.map")
    again = mapped(revisit[0][:400], turned)
    assert len(again.poses) and again.mapper.map().start[3] == pytest.approx(2.0, abs=0.01)
    save_map(tmp_path / "old.map", replace(load_map(turned), start=None))
    old = mapped(revisit[0][:400], tmp_path / "old.map")
    assert math.dist(old.poses.positions_m[-1], again.poses.positions_m[-1]) < 0.15


@pytest.mark.parametrize("restarts", [0, 1])
def test_a_correction_keeps_the_place_and_a_restart_loses_it(revisit, passage_map, found, restarts):
    for jump_m in (1.0, -1.0):
        frame, since_s = Place((0, 0, jump_m), 0.0), found.times_s[0] + 3
        reports = moved(revisit[0][:400], frame, since_s, resets=1, restarts=restarts)
        poses = mapped(reports, passage_map).poses
        assert (len(poses) < len(found)) == bool(restarts)
        assert poses.positions_m[-1, 2] == pytest.approx(found.positions_m[-1, 2], abs=0.1)


def test_a_drone_that_starts_facing_the_other_way_finds_the_map(passage, revisit, found, tmp_path):
    poses = mapped(revisit[0][:400], passage[2].save(tmp_path / "a.map", turn_rad=3.0)).poses
    assert math.dist(poses.positions_m[-1], found.positions_m[-1]) < 0.15


def test_a_poor_radars_heights_are_not_passed_on(revisit, passage_map, found, tmp_path):
    """The map sags by 4 %. Only if it admits that is the flight's own height kept."""
    saved = load_map(passage_map)
    sag_m = np.outer(saved.places[:, 0] / 25, [0, 0, 1, 0])
    heights_m = []
    for sigmas in (saved.sigmas, saved.sigmas + abs(sag_m)):
        save_map(tmp_path / "a.map", replace(saved, places=saved.places - sag_m, sigmas=sigmas))
        heights_m.append(mapped(revisit[0][:400], tmp_path / "a.map").poses.positions_m[-1, 2])
    assert heights_m[0] < found.positions_m[-1, 2] - 0.8
    assert heights_m[1] == pytest.approx(revisit[0][399].pose.position_m[2], abs=0.15)


def test_a_wrong_fix_loses_its_weight_once_later_closures_contradict_it(passage, passage_map):
    """For the first 10 s, everything that the radar sees stands 1.5 m further on."""
    reports, truth, _ = passage
    shifted = [
        replace(r, points_world_m=r.points_world_m + np.array([1.5, 0, 0])) if r.time_s < 10 else r
        for r in reports
    ]
    flown = mapped(shifted, passage_map)
    errors_m, graph = flown.errors_m(truth), flown.mapper.graph
    assert errors_m[0] > 1.2 and errors_m[-1] < 0.5
    assert not graph.held[0] and graph.held[-1]
    assert len(flown.mapper.map().closures) == graph.held.sum()
