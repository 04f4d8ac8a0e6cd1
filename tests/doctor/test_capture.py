"""`riod doctor --capture`, and what becomes of its file."""

import asyncio
import gzip
import json
import random
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace

from riod.bench.emulators.radar_rules import Hang, Settings
from riod.cli import main
from riod.doctor import mounting
from riod.drivers import capture
from riod.drivers.autopilot import Autopilot
from riod.drivers.capture import AUTOPILOT, CaptureReader, CaptureWriter, radar_source
from riod.drivers.radar.driver import RadarDriver
from riod.drivers.radar.profile import load_profile
from riod.errors import InputError
from riod.replay.capture import PortCapture, is_port_capture
from riod.samples import ImuSample, RadarScan
from tests.doctor.support import PAIR, WAVED, Disarmed, command

pytestmark = pytest.mark.usefixtures("clock")

SAMPLE = Path(__file__).parent / "data" / "capture-1.gz"
STILL = replace(WAVED, duration_s=4.0, rest_s=3.0)


def plain(samples):
    return [
        (s.time_s, s.radar, s.resolution, s.points.tobytes()) if isinstance(s, RadarScan) else s
        for s in samples
    ]


def test_the_playback_gives_the_live_samples_bit_for_bit_through_faults(tmp_path):
    rig, live = Disarmed(STILL, tmp_path, PAIR), []
    radars = rig.config.radars
    writer = CaptureWriter(tmp_path / "c.gz", rig.config, [load_profile(r.profile) for r in radars])
    autopilot = Autopilot(rig.config.autopilot, live.extend, tap=writer.tap(AUTOPILOT))

    def on_scan(scan):
        if autopilot.session.chosen:
            live.append(replace(scan, time_s=autopilot.session.clock.to_imu(scan.time_s)))

    first, second = (
        RadarDriver(radar, on_scan, index, radars, tap=writer.tap(radar_source(index)))
        for index, radar in enumerate(radars)
    )

    async def scenario():
        async with rig, autopilot, first, second:
            for faults in (("corrupt", "hold"), ("reboot", "burst"), ("cut", "unplug")):
                await asyncio.sleep(1.2)
                for radar, fault in zip(rig.radars, faults, strict=True):
                    radar.inject(fault, 0.5)
            await asyncio.sleep(1.5)

    asyncio.run(scenario())
    writer.close()
    played = PortCapture(tmp_path / "c.gz")
    assert plain(played) == plain(live)
    assert sum(isinstance(sample, RadarScan) for sample in live) > 80
    found = played.findings()
    assert found["radar_1"]["frames_cut"] == first.counters["frames_cut"] > 0
    assert found["autopilot"]["round_trip_s"] == autopilot.session.vehicle.round_trips.typical_s
    assert "rebooted" in found["radar_1_problems"][0]
    assert "disconnected" in found["radar_2_problems"][0]


def test_a_hang_is_found_again_from_the_bytes_alone(tmp_path, monkeypatch):
    def hang(_):
        raise Hang

    monkeypatch.setattr(Settings, "start", hang)
    rig, path = Disarmed(STILL, tmp_path), tmp_path / "c.gz"
    assert command(rig, "doctor", "-c", rig.config_path, "--capture", path) == 1
    path.write_bytes(gzip.decompress(path.read_bytes()).replace(b"\xa7problem", b"\xa7unknown"))
    played = PortCapture(path)
    assert {type(sample) for sample in played} >= {ImuSample}
    found = played.findings()
    assert "silent at sensorStart" in found["radar_1_problems"][0]
    assert any(check.startswith("fail radar firmware") for check in found["checks"])


def test_the_doctors_own_work_leaves_no_gap_in_its_capture(tmp_path, monkeypatch, clock):
    def slow_fit(*_):
        clock.now_s += 2.0
        return mounting.not_moved()

    monkeypatch.setattr(mounting, "check_mounting", slow_fit)
    rig, path = Disarmed(WAVED, tmp_path), tmp_path / "c.gz"
    assert command(rig, "doctor", "-c", rig.config_path, "--wave", 4, "--capture", path) == 0
    times_s = [record.time_s for record in CaptureReader(path) if record.source != "doctor"]
    assert clock.now_s - 2.0 >= times_s[-1] > times_s[0] + 7.0


def test_inspect_and_replay_take_the_sample_of_version_1(tmp_path, capsys):
    assert main(["inspect", "--json", str(SAMPLE)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["kind"], found["imu_samples"], found["scans"]) == ("port_capture", 610, 92)
    assert found["radar_2"]["firmware"] == "xWR18xx, SDK 3.6.0.0"
    assert (found["radar_1"]["points"], found["radar_2"]["points"]) == (480, 452)
    assert found["radar_2_profile"][7].startswith("profileCfg 0 79.1 ")
    assert (found["parameters"]["EKF2_EV_CTRL"], found["versions"]["riod"]) == (11, "0.1.0")
    assert found["config"]["extra_radar"][0]["rotation_deg"] == [0, 20, 180]
    assert main(["replay", str(SAMPLE), "--out", str(tmp_path / "out")]) == 0
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["poses"] > 20
    assert summary["start_to_end_m"] < 0.1


def test_the_size_is_bounded_and_the_checks_still_kept(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(capture, "MAX_TRAFFIC_BYTES", 40_000)
    rig, path = Disarmed(STILL, tmp_path), tmp_path / "c.gz"
    assert command(rig, "doctor", "-c", rig.config_path, "--wave", 0, "--capture", path) == 0
    assert "size limit" in capsys.readouterr().err
    assert 40_000 < len(gzip.decompress(path.read_bytes())) < 45_000
    played = PortCapture(path)
    assert list(played)
    assert "size limit" in played.notes[0]
    assert len(played.findings()["checks"]) == 12


def test_a_cut_file_is_read_as_far_as_it_goes(tmp_path):
    (tmp_path / "cut").write_bytes(SAMPLE.read_bytes()[:30_000])
    cut, whole = PortCapture(tmp_path / "cut"), plain(PortCapture(SAMPLE))
    kept = plain(cut)
    assert kept == whole[: len(kept)]
    assert len(kept) > len(whole) / 2
    assert "cut short" in cut.notes[0]


def test_damage_gives_samples_or_one_clear_error(tmp_path):
    rng, content = random.Random(0), gzip.decompress(SAMPLE.read_bytes())[:40_000]
    for _ in range(60):
        damaged = bytearray(content)
        for _ in range(3):
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        (tmp_path / "damaged").write_bytes(damaged)
        try:
            played = PortCapture(tmp_path / "damaged")
        except InputError as error:
            assert "damaged" in str(error) or "awr1843-pair" in str(error)
        else:
            list(played)
            assert msgspec.json.encode(played.findings())
            assert played.notes


def test_a_later_version_and_an_endless_file_are_not_read(tmp_path):
    (tmp_path / "later").write_bytes(gzip.compress(b"riod capture 2\n"))
    with pytest.raises(InputError, match="Upgrade riod"):
        PortCapture(tmp_path / "later")
    padded = gzip.decompress(SAMPLE.read_bytes()) + bytes(22_000_000)
    (tmp_path / "endless").write_bytes(gzip.compress(padded, 1))
    assert not CaptureReader(tmp_path / "endless").intact


def test_no_other_file_is_overwritten(tmp_path, capsys):
    (tmp_path / "riod.toml").write_text("version = 1\n")
    assert not is_port_capture(tmp_path / "riod.toml")
    assert main(["doctor", "--capture", str(tmp_path / "riod.toml")]) == 2
    assert main(["doctor", "--capture", str(tmp_path / "none" / "c.gz")]) == 2
    assert "is no capture" in capsys.readouterr().err
    assert (tmp_path / "riod.toml").read_text() == "version = 1\n"
