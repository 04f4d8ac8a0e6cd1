import json
import re

import numpy as np
import pytest
from msgspec.structs import replace

from riod import rotations
from riod.config import load_config
from riod.config.radar import RadarConfig
from riod.doctor.mounting import check_mounting, check_position, is_moving
from riod.recording import open_recording
from riod.samples import ImuSample, RadarScan
from tests.doctor.waving import wave

STATED = RadarConfig()


@pytest.mark.parametrize(
    "changes",
    [{}, {"points_per_scan": 12.0}, {"time_offset_s": -0.08}, {"people": 2, "ghost_share": 0.2}],
    ids=["plain", "sparse", "late", "crowded"],
)
def test_a_right_mounting_passes_and_one_15_degrees_off_fails(changes):
    imu, scans = wave(4, **changes)
    assert check_mounting(STATED, imu, scans).status == "pass"
    assert check_mounting(RadarConfig(rotation_deg=(0, 32, 0)), imu, scans).status == "fail"


@pytest.mark.parametrize("true_deg", [(0, -47, 0), (180, 47, 0), (0, 0, 90), (0, 90, 0)])
def test_the_advice_for_a_wrong_mounting_is_the_right_one(true_deg):
    imu, scans = wave(1, radar_rotation_deg=true_deg)
    check = check_mounting(STATED, imu, scans)
    assert check.status == "fail"
    advised_deg = json.loads(re.search(r"rotation_deg = (\[.*\])", check.advice[0])[1])
    advised, true = rotations.matrix_from_rpy(np.radians([advised_deg, true_deg]))
    assert np.degrees(np.linalg.norm(rotations.log(advised @ true.T))) < 3


@pytest.mark.parametrize("reach_m", [(0, 0, 0), (0.003, 0.003, 0.003), (0.25, 0, 0)])
def test_too_little_motion_neither_passes_nor_fails(reach_m):
    check = check_mounting(STATED, *wave(2, reach_m))
    assert check.status == "warn"
    assert check.found.startswith("not checked")


def test_a_radar_that_does_not_move_with_the_imu_does_not_pass():
    check = check_mounting(STATED, wave(1)[0], wave(2)[1])
    assert check.found.startswith("not checked")


def test_mirrored_points_fail():
    imu, scans = wave(1)
    scans = [replace(s, points=s.points * np.float32([1, -1, 1, 1, 1])) for s in scans]
    check = check_mounting(STATED, imu, scans)
    assert (check.status, check.found) == ("fail", "the radar's points are a mirror image")


def test_no_data_is_not_checked():
    assert check_mounting(STATED, [], []).status == "warn"


def test_a_position_in_centimetres_fails():
    assert check_position(STATED) is None
    assert "in metres" in check_position(RadarConfig(position_m=(7.5, -1, -4))).advice[0]


def test_on_the_real_walk_rest_is_told_from_motion_and_a_wrong_mounting_fails(shared_data):
    config = load_config(shared_data / "walk/walk.toml")
    samples = list(open_recording(shared_data / "walk/walk.bag", config))
    imu = [s for s in samples if isinstance(s, ImuSample)]
    scans = [s for s in samples if isinstance(s, RadarScan)]
    assert not is_moving(imu[:200])
    assert is_moving(imu[4000:4200])
    assert check_mounting(config.radar, imu[3000:5000], scans).status != "fail"
    wrong = replace(config.radar, rotation_deg=(-179.61, 9.09, 0.0))
    assert check_mounting(wrong, imu[3000:5000], scans).status == "fail"
