from pathlib import Path

import numpy as np
import pytest
from mcap.reader import make_reader
from rosbags.highlevel import AnyReader

from riod.config import load_config, parse_config
from riod.errors import InputError
from riod.recording import open_recording, write_recording, writer
from riod.recording.base import Gap
from riod.samples import ImuSample, Sample
from tests.recording.helpers import added_in_version_2, bits, every_kind, noise

CONFIG = load_config(overrides=["radar.time_offset_s=-0.125"])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "recording.mcap"


def write_unfinished(path, batches):
    with path.open("wb", buffering=0) as file:
        out = writer.RecordingWriter(file, CONFIG)
        sequence = 0
        for batch in batches:
            for item in batch:
                out.add(sequence, item)
                sequence += 1
            out.commit()


def test_every_kind_comes_back_bit_for_bit(path):
    write_recording(path, CONFIG, every_kind())
    recording = open_recording(path)
    assert bits(list(recording.events())) == bits(every_kind())
    assert bits(list(recording)) == bits([e for e in every_kind() if isinstance(e, Sample)])
    assert recording.config == CONFIG
    assert not recording.notes


def test_version_1_still_reads():
    recording = open_recording(Path(__file__).parent / "data" / "version-1.mcap")
    assert bits(list(recording.events())) == bits(every_kind())
    assert recording.config.radar.time_offset_s == -0.125


def test_version_2_holds_further_radars_the_rangefinder_and_imu_switches(path):
    events = every_kind() + added_in_version_2()
    write_recording(path, parse_config("[[extra_radar]]\n[[extra_radar]]"), events)
    for file in (path, Path(__file__).parent / "data" / "version-2.mcap"):
        assert bits(list(open_recording(file).events())) == bits(events)
    with AnyReader([path]) as bag:
        last = {c.topic: bag.deserialize(data, c.msgtype) for c, _, data in bag.messages()}
    assert (last["/rangefinder"].time_s, last["/imu_switch"].time_s) == (0.9, 1.1)
    assert last["/radar_2"].points[1].doppler_mps == -4
    with pytest.raises(InputError, match="extra_radar"):
        write_recording(path, CONFIG, events)


def test_a_newer_version_is_refused(path, monkeypatch):
    monkeypatch.setattr(writer, "VERSION_WITHOUT_GNSS", 99)
    write_recording(path, CONFIG, [])
    with pytest.raises(InputError, match=r"version '99'.*Upgrade"):
        open_recording(path)


def test_the_same_samples_give_the_same_bytes(path, tmp_path):
    write_recording(path, CONFIG, noise(15_000))
    write_recording(tmp_path / "again.mcap", CONFIG, open_recording(path))
    assert path.read_bytes() == (tmp_path / "again.mcap").read_bytes()


@pytest.mark.parametrize("finished", [True, False])
def test_a_ros_reader_decodes_it_from_its_schemas_alone(path, finished):
    if finished:
        write_recording(path, CONFIG, every_kind())
    else:
        write_unfinished(path, [every_kind()[:4], every_kind()[4:]])
    with AnyReader([path]) as bag:
        messages = [bag.deserialize(data, c.msgtype) for c, _, data in bag.messages()]
    assert len(messages) == len(every_kind())
    by_type = {}
    for message in messages:
        by_type.setdefault(message.__msgtype__.rpartition("/")[2], []).append(message)
    assert by_type["Health"][0].reason == "no radar: plug it in ✓"
    assert by_type["ImuSample"][0].gyro_radps.z == -2
    assert by_type["BaroSample"][0].pressure_pa == 101_325.25
    assert [[p.doppler_mps for p in s.points] for s in by_type["RadarScan"]] == [[0, -4], []]
    assert [(len(s.ranges_m), s.time_s) for s in by_type["RangeScan"]] == [(2, 0.5), (0, -1)]
    assert by_type["PoseHint"][0].yaw_rad == -0.5
    pose = by_type["SentPose"][0]
    assert (pose.orientation.w, pose.resets, pose.state) == (0.8, 3, "degraded")
    assert pose.covariance_upper[-1] == 16 / 7


def test_an_unfinished_file_is_whole_and_its_log_times_never_run_back(path):
    rebooted = noise(400, first=2000) + noise(400)
    write_unfinished(path, [rebooted[:500], rebooted[500:]])
    with path.open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        statistics = reader.get_summary().statistics
        times = [m.log_time for _, _, m in reader.iter_messages(log_time_order=False)]
    assert (statistics.message_count, statistics.chunk_count) == (800, 2)
    assert (statistics.message_start_time, statistics.message_end_time) == (times[0], times[-1])
    assert np.diff(times).min() >= 0
    assert times[-1] - times[0] == pytest.approx(4e9, rel=0.01)


def test_a_file_cut_anywhere_gives_its_start(path):
    samples = noise(60)
    write_unfinished(path, [samples[:20], samples[20:40], samples[40:]])
    data, lengths = path.read_bytes(), set()
    for size in range(0, len(data), 41):
        path.write_bytes(data[:size])
        try:
            recording = open_recording(path)
        except InputError:
            assert not lengths
            continue
        got = list(recording)
        assert got == samples[: len(got)]
        assert len(got) == 60 or "cut short" in recording.notes[0]
        lengths.add(len(got))
    assert lengths == {0, 20, 40, 60}


def test_damage_never_yields_a_wrong_sample(path):
    samples = noise(60)
    write_unfinished(path, [samples[:20], samples[20:40], samples[40:]])
    data, skipped = path.read_bytes(), 0
    for offset in range(0, len(data), 23):
        path.write_bytes(data[:offset] + bytes([data[offset] ^ 0x55]) + data[offset + 1 :])
        try:
            events = list(open_recording(path).events())
        except InputError:
            continue
        assert {e for e in events if isinstance(e, ImuSample)} <= set(samples)
        skipped += events == [*samples[:20], Gap(20), *samples[40:]]
    assert skipped > 10


def test_folders_and_wrong_files(path, tmp_path):
    with pytest.raises(InputError, match="holds no recording"):
        open_recording(tmp_path)
    write_recording(path, CONFIG, noise(3))
    assert list(open_recording(tmp_path)) == noise(3)
    (tmp_path / "other.bag").write_text("hello")
    with pytest.raises(InputError, match=r"other\.bag, recording\.mcap"):
        open_recording(tmp_path)
    with pytest.raises(InputError, match="is no recording"):
        open_recording(tmp_path / "other.bag")
