"""Fixes in recordings, bags and the autopilots' logs, and what a replay makes of them."""

import cmath
import json
import math
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import astuple, replace

from riod.cli import main
from riod.config import Config, load_config
from riod.errors import InputError
from riod.recording import open_recording, write_recording
from riod.recording.formats.folder import open_autopilot_log
from riod.recording.imported.topics import choose_gnss
from riod.samples import GnssFix, ImuSample
from riod.sim import simulate
from riod.sim.gnss import FixErrors, Receiver
from tests.gnss.flights import PLANE
from tests.recording.autopilot_logs import dataflash, ulog
from tests.recording.bags import BagBuilder, table

ENABLED = load_config(overrides=["gnss.enabled=true"])
BUILDINGS = Path(__file__).parents[3] / "shared" / "data" / "buildings"
EVENTS = [
    ImuSample(0.5, (0, 0, 9.81), (0, 0, 0)),
    GnssFix(0.6, 47.123456789012, -8.5, 488.25, 1.2, math.nan, 0.5, -1.5, 0.25),
    GnssFix(0.8),
]


def bits(fixes):
    return np.array([astuple(fix) for fix in fixes if isinstance(fix, GnssFix)]).tobytes()


def test_version_3_holds_fixes_bit_for_bit(tmp_path):
    write_recording(tmp_path / "a.mcap", ENABLED, EVENTS)
    for file in (tmp_path / "a.mcap", Path(__file__).parent / "data" / "version-3.mcap"):
        recording = open_recording(file)
        assert recording.details["format_version"] == "3"
        assert bits(recording) == bits(EVENTS)


def test_without_gnss_a_recording_keeps_version_2_and_takes_no_fix(tmp_path):
    write_recording(tmp_path / "a.mcap", Config(), EVENTS[:1])
    assert open_recording(tmp_path / "a.mcap").details["format_version"] == "2"
    with pytest.raises(InputError, match=r"gnss\.enabled"):
        write_recording(tmp_path / "a.mcap", Config(), EVENTS)


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_a_bag_gives_its_receivers_own_fixes_and_only_if_asked(tmp_path, kind):
    bag = BagBuilder(kind)

    def fix(topic, time_s, status, variances, covariance_type):
        status, covariance = bag.new("sensor_msgs/NavSatStatus", status, 1), np.diag(variances)
        fields = status, 47.4, 8.5, 488.0, covariance.ravel(), covariance_type
        bag.add(topic, "NavSatFix", time_s, time_s, *fields)

    for count in range(1, 101):
        bag.imu(count / 100, count / 100)
        fix("/mavros/global_position/global", count / 100, 0, [1.0, 1, 1], 2)
        if count % 10 == 0:
            points = table(x=[1.0], y=[0.0], z=[0.5], doppler=[0.1])
            bag.cloud(count / 100, count / 100, points)
    fix("/gps/fix", 0.2, 0, [9.0, 16, 4], 2)
    fix("/gps/fix", 0.4, 2, [9.0, 16, 4], 0)
    fix("/gps/fix", 0.6, -1, [9.0, 16, 4], 2)
    path = bag.write(tmp_path)
    assert not bits(open_recording(path))
    fixes = [astuple(s)[1:6] for s in open_recording(path, ENABLED) if isinstance(s, GnssFix)]
    expected = [(47.4, 8.5, 488, 5, 2), (47.4, 8.5, 488, math.nan, math.nan), [math.nan] * 5]
    np.testing.assert_equal(np.array(fixes), np.array(expected))


_IN_LOGS = {
    "new.ulg": lambda t, n, kind: [
        (t, "sensor_gps", n, 47.4 + n, 8.5, 488.0, 1.5, 2.5, kind, 0, -2, 0.25, 1)
    ],
    "old.ulg": lambda t, n, kind: [
        (
            t,
            "vehicle_gps_position",
            n,
            474000000 + n,
            85000000,
            488000,
            1.5,
            2.5,
            kind,
            0,
            -2,
            0.25,
            1,
        )
    ],
    "log.bin": lambda t, n, kind: [
        (t, "GPS", n, kind, 474000000 + n * 10**7, 85000000, 48800, 2, 270),
        (t, "GPA", n, 150 + n, 250, 25),
    ],
}


@pytest.mark.parametrize("name", _IN_LOGS)
def test_an_autopilots_log_gives_its_first_receiver_and_not_riod(tmp_path, name):
    rows = _IN_LOGS[name](1.0, 0, 3) + _IN_LOGS[name](1.2, 0, 1)
    rows += [row for count in range(9) for row in _IN_LOGS[name](1 + count / 10, 1, 3)]
    (tmp_path / name).write_bytes((dataflash if name == "log.bin" else ulog)(rows))
    log = open_autopilot_log(tmp_path / name)
    first, second = choose_gnss(log, ENABLED.bag).readings(log)
    assert first.value == pytest.approx((47.4, 8.5, 488, 1.5, 2.5, 0, -2, 0.25), abs=1e-9)
    assert np.isnan(second.value).all()


def _errors_m(folder, true_m, true_s):
    lines = (folder / "geo_trajectory.csv").read_text().splitlines()
    assert lines[0] == "time_s,latitude_deg,longitude_deg,altitude_m,horizontal_sigma_m"
    rows = np.loadtxt(lines[1:], delimiter=",")
    assert (np.diff(rows[:, 0]) > 0).all()
    found_m = np.array([PLANE.position_m(*row[1:3]) for row in rows])
    return rows, abs(found_m - np.interp(rows[:, 0], true_s, true_m))


def test_a_replay_writes_the_table_the_geojson_and_the_reports_part(tmp_path, capsys):
    flight = simulate("sparse", 1, 10.0)
    receiver, truth = Receiver(FixErrors(), PLANE, np.random.default_rng(0)), flight.truth
    true_m, samples = 1j * (truth.positions_m @ [1, 1j, 0]), []
    for sample in flight.samples:
        samples.append(sample)
        if isinstance(sample, ImuSample) and round(200 * sample.time_s) % 40 == 1:
            level_m = complex(np.interp(sample.time_s, truth.times_s, true_m))
            samples.append(
                receiver.fix(sample.time_s, level_m, 488, (30 * (sample.time_s > 8), 0, 0))
            )
    write_recording(tmp_path / "a.mcap", replace(flight.config, gnss=ENABLED.gnss), samples)
    replay = ["replay", str(tmp_path / "a.mcap"), "--out", str(tmp_path)]
    assert main(replay) == 0
    assert "the fixes disagree with the odometry" in capsys.readouterr().out
    rows, errors_m = _errors_m(tmp_path, true_m, truth.times_s)
    assert rows[0, 0] == pytest.approx(0.005)
    assert errors_m.max() < 3
    drawn = json.loads((tmp_path / "geo_trajectory.geojson").read_text())
    assert drawn["type"] == "FeatureCollection"
    for feature in drawn["features"]:
        places = np.array(feature["geometry"]["coordinates"])
        assert len(places) > 1
        assert abs(places - (8.5, 47.4)).max() < 1e-3
    assert main(["report", str(tmp_path)]) == 0
    assert "<td>no</td><td>the fixes disagree" in (tmp_path / "report.html").read_text()

    with_fixes = (tmp_path / "trajectory.tum").read_bytes()
    assert main([*replay, "--set", "gnss.enabled=false"]) == 0
    assert (tmp_path / "trajectory.tum").read_bytes() == with_fixes
    assert not list(tmp_path.glob("geo*"))
    assert "gnss" not in json.loads((tmp_path / "summary.json").read_text())


@pytest.mark.skipif(not BUILDINGS.is_dir(), reason="the shared recordings are absent")
def test_the_fixes_at_the_door_of_the_shared_building_do_not_lead_it_astray(tmp_path):
    options = ["-c", str(BUILDINGS / "good.toml"), "--set", "gnss.enabled=true"]
    assert main(["replay", str(BUILDINGS / "entry-1.bag"), *options, "--out", str(tmp_path)]) == 0
    truth = np.loadtxt(BUILDINGS / "entry-1.truth.tum")
    true_m = (truth[:, 1] + 1j * truth[:, 2]) * cmath.rect(1, math.radians(130 - 90))
    rows, errors_m = _errors_m(tmp_path, true_m, truth[:, 0])
    outside = np.interp(rows[:, 0], truth[:, 0], truth[:, 1]) < 17
    assert errors_m[outside & (rows[:, 0] > truth[0, 0] + 20)].max() < 2.5
    assert np.mean(errors_m < 3 * rows[:, 4]) > 0.97
