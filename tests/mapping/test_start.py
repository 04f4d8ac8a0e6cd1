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
    up, down = (
        mapped(
            moved(revisit[0][:400], frame, found.times_s[0] + 3, resets=1, restarts=restarts),
            passage_map,
        ).poses
        for frame in (Place((0, 0, 1.0), 0.0), Place((0, 0, -1.0), 0.0))
    )
    assert (len(up) < len(found)) == bool(restarts)
    assert up.positions_m[-1, 2] == pytest.approx(down.positions_m[-1, 2], abs=0.1)
