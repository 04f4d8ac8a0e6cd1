"""The message types and the kinds of bag beyond a closed file of Imu and PointCloud2."""

import gzip
import shutil
import sqlite3
import struct
from contextlib import closing

import numpy as np
import pytest

from riod.config import parse_config
from riod.errors import InputError
from riod.recording import open_recording
from riod.samples import ImuSample, RadarScan, RangefinderSample
from tests.recording.bags import START_NS, BagBuilder, store_with, table
from tests.recording.helpers import bits
from tests.recording.test_bag import DOPPLER, LAYOUTS, POINTS, SNR, X, Y, Z, only, read, rig

RANGE = np.linalg.norm(POINTS[:, :3], axis=1)
AZIMUTH, ELEVATION = np.arctan2(Y, X), np.arcsin(Z / RANGE)
TIMES = np.arange(10) / 10
VEHICLE_IMU = (
    "uint64 timestamp, uint64 timestamp_sample, uint32 a, uint32 b, float32[3] delta_angle, "
    "float32[3] delta_velocity, {0} delta_angle_dt, {0} delta_velocity_dt, uint8[4] flags"
)


@pytest.fixture(scope="module")
def stores():
    return {kind: store_with(kind) for kind in ("ros1", "sqlite3")}


def imu_only(kind, store):
    bag = BagBuilder(kind, store)
    for t in np.arange(100) / 100:
        bag.imu(t, t)
    return bag


def without_definitions(path):
    """As Humble writes them."""
    with closing(sqlite3.connect(next(path.glob("*.db3")))) as database:
        database.execute("DROP TABLE message_definitions")
    return path


def channels(bag, t):
    points = [bag.new("geometry_msgs/Point32", *xyz) for xyz in POINTS[:, :3]]
    named = {"Alpha": AZIMUTH, "Doppler": DOPPLER, "Range": RANGE, "Power": SNR}
    listed = [bag.new("sensor_msgs/ChannelFloat32", n, v.copy()) for n, v in named.items()]
    bag.add("/radar", "PointCloud", t, t, points, listed)


def returns(bag, t):
    rows = zip(RANGE, AZIMUTH, ELEVATION, DOPPLER, SNR, strict=True)
    listed = [bag.new("radar_msgs/RadarReturn", *row) for row in rows]
    bag.add("/radar", "radar_msgs/RadarScan", t, t, listed)


def targets(bag, t):
    rows = zip(SNR, RANGE, DOPPLER, *np.degrees([AZIMUTH, ELEVATION]), strict=True)
    listed = [bag.new("maker/RadarTarget", 7, *row) for row in rows]
    bag.add("/radar", "maker/RadarTargetArray", t, t, listed)


def each_point(bag, t):
    """The driver has filtered point 0 out of every other scan."""
    for n, (x, y, z, doppler, snr) in enumerate(POINTS, round(10 * t) % 2):
        at = t + 1e-5 * (n - round(10 * t) % 2)
        bag.add("/radar", "ti_mmwave_rospkg/RadarScan", at, at, n, x, y, z, 0, doppler, 0, 0, snr)
    bag.cloud(t, t, table(x=X, y=Y, z=Z, intensity=SNR), "/without_doppler")


def polar_cloud(bag, t):
    bag.cloud(t, t, table(range=RANGE, azimuth=AZIMUTH, elevation=ELEVATION, vr=DOPPLER, snr=SNR))


@pytest.mark.parametrize(
    ("kind", "add"),
    [("ros1", add) for add in (channels, returns, targets, each_point, polar_cloud)]
    + [("sqlite3", add) for add in (returns, each_point)],
)
def test_every_radar_message_gives_the_same_scans(kind, add, stores, tmp_path):
    bag = imu_only(kind, stores[kind])
    for t in TIMES:
        add(bag, t)
    path = bag.write(tmp_path)
    scans = only(RadarScan, open_recording(path if kind == "ros1" else without_definitions(path)))
    assert [scan.time_s - START_NS / 1e9 for scan in scans] == pytest.approx(TIMES, abs=1e-6)
    for scan in scans:
        np.testing.assert_allclose(scan.points, POINTS, atol=1e-6)


@pytest.mark.parametrize("periods", [None, "uint16", "uint32"])
def test_px4_messages_are_turned_to_z_up(periods, stores, tmp_path):
    store = stores["sqlite3"]
    if periods:
        store = store_with("sqlite3", px4_msgs__VehicleImu=VEHICLE_IMU.format(periods))
    bag, gyro, accel = BagBuilder("sqlite3", store), np.float32([1, 2, 3]), np.float32([1, 2, -9])
    for n in range(100):
        us = START_NS // 1000 + 10_000 * n
        if periods:
            fields = us + 700, us, 1, 1, gyro / 100, accel / 200, 10_000, 5000, np.zeros(4, "u1")
        else:
            fields = us, gyro, 10_000, (2**31 - 1) * (n == 50), accel, 10_000, 0, 0, 0, 0
        name = "px4_msgs/VehicleImu" if periods else "px4_msgs/SensorCombined"
        bag.log("/fmu/out/imu", n / 100, bag.new(name, *fields))
        bag.cloud(n / 100, n / 100, LAYOUTS["ntnu"])
    samples = only(ImuSample, open_recording(without_definitions(bag.write(tmp_path))))
    assert len(samples) == (100 if periods else 99)
    assert samples[1].time_s - START_NS / 1e9 == pytest.approx(0.01, abs=1e-6)
    assert (*samples[1].accel_mps2, *samples[1].gyro_radps) == pytest.approx((1, -2, 9, 1, -2, -3))


def test_the_rangefinder_that_looks_down_is_read(tmp_path):
    bag = rig()
    for t, distance_m in zip(TIMES, [1.5, 0.05, 8.0, np.inf, np.nan, 2.5], strict=False):
        for topic in ("/sonar_front", "/lidar"):
            bag.add(topic, "Range", t, t, 0, 0.1, 0.1, 8.0, distance_m if "lid" in topic else 3.0)
    distances = [s.distance_m for s in only(RangefinderSample, read(bag, tmp_path))]
    np.testing.assert_array_equal(distances, [1.5, *[np.nan] * 4, 2.5])
    bag.messages = [m for m in bag.messages if m[1] != "/lidar"]
    recording = open_recording(bag.write(tmp_path, "front"))
    assert not only(RangefinderSample, recording)
    assert "bag.rangefinder_topic" in recording.notes[0]


def test_several_radars_by_their_topics_or_in_order_of_name(tmp_path):
    bag = rig()
    for t in TIMES:
        bag.cloud(t, t, table(x=-Y[:2], y=X[:2] + 1, z=Z[:2], doppler=DOPPLER[:2]), "/radar_2")
    path = bag.write(tmp_path)

    def sizes(text):
        scans = only(RadarScan, open_recording(path, parse_config(text)))
        assert all(scan.points[1, 1] == -2 for scan in scans)  # each in its own axes
        return {(scan.radar, len(scan.points)) for scan in scans}

    assert sizes("") == {(0, 3)}
    assert sizes("[[extra_radar]]") == {(0, 3), (1, 2)}
    assert sizes("[[extra_radar]]\ntopic = '/radar'") == {(0, 2), (1, 3)}
    with pytest.raises(InputError, match=r"no topic for extra_radar\.2"):
        sizes("[[extra_radar]]\n[[extra_radar]]")
    with pytest.raises(InputError, match="same topic"):
        sizes("[bag]\nradar_topic = '/radar'\n[[extra_radar]]\ntopic = 'radar'")


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return bits(list(open_recording(rig().write(tmp_path_factory.mktemp("whole")))))


@pytest.mark.parametrize(
    ("kind", "compression"),
    [
        ("ros1", "BZ2"),
        ("ros1", "LZ4"),
        ("sqlite3", "FILE"),
        ("sqlite3", "MESSAGE"),
        ("mcap", "FILE"),
    ],
)
def test_compressed_bags_even_without_their_metadata(kind, compression, whole, tmp_path):
    path = rig(kind=kind).write(tmp_path, compression=compression)
    if kind == "ros1":
        (path := tmp_path / "packed.bag.gz").write_bytes(
            gzip.compress((tmp_path / "test.bag").read_bytes())
        )
    else:
        (path / "metadata.yaml").unlink()
    assert bits(list(open_recording(path))) == whole


@pytest.mark.parametrize("kind", ["ros1", "mcap"])
def test_a_bag_in_parts(kind, whole, tmp_path):
    folder, messages = tmp_path / "parts", sorted(rig(kind=kind).messages, key=lambda m: m[0])
    folder.mkdir()
    for number in range(11):
        part = BagBuilder(kind)
        part.messages = messages[10 * number :][:10]
        path = part.write(tmp_path, f"run_2026-01-01-12-00-{number:02}_{number}")
        shutil.move(path if path.is_file() else next(path.glob("*.mcap")), folder)
    assert bits(list(open_recording(folder))) == whole
    (second,) = folder.glob("*_1.*")
    assert "one of 11 parts" in open_recording(next(folder.glob("*_0.*"))).notes[0]
    second.unlink()
    assert open_recording(folder).notes[0] == "The bag lacks its part 1."


def test_numbered_runs_are_no_parts(tmp_path):
    rig().write(tmp_path, "run_1")
    rig(logged=500).write(tmp_path, "run_2")
    with pytest.raises(InputError, match=r"several recordings.*run_1\.bag, run_2\.bag"):
        open_recording(tmp_path)


def test_a_ros1_bag_whose_recorder_was_killed(whole, tmp_path):
    """Its header names no index, and its last chunk has no length."""
    data = bytearray(rig().write(tmp_path).read_bytes())
    at = data.index(b"index_pos=") + 10
    del data[struct.unpack_from("<Q", data, at)[0] :]
    data[at : at + 8] = bytes(8)
    at = data.rindex(b"size=") + 5
    data[at : at + 8] = bytes(8)
    (tmp_path / "test.bag.active").write_bytes(data)
    recording = open_recording(tmp_path / "test.bag.active")
    assert bits(list(recording)) == whole
    assert recording.notes == ["test.bag.active was never closed, and is read without its index."]


def test_a_ros2_bag_whose_messages_are_still_in_its_journal(whole, tmp_path):
    (file,) = rig(kind="sqlite3").write(tmp_path).glob("*.db3")
    with closing(sqlite3.connect(file, isolation_level=None)) as database:
        rows = database.execute("SELECT * FROM messages").fetchall()
        database.executescript("DELETE FROM messages; PRAGMA journal_mode = WAL")
        database.executemany("INSERT INTO messages VALUES (?, ?, ?, ?)", rows)
        killed = shutil.copytree(file.parent, tmp_path / "killed")
    before = {path: path.read_bytes() for path in killed.iterdir()}
    assert bits(list(open_recording(killed))) == whole
    assert {path: path.read_bytes() for path in killed.iterdir()} == before


def test_a_bag_written_topic_by_topic_is_read_by_time(whole, tmp_path):
    assert bits(list(open_recording(rig().write(tmp_path, in_order=True)))) == whole


def test_a_damaged_bag_is_read_in_part_or_refused(tmp_path):
    path, outcomes = rig().write(tmp_path), set()
    data = path.read_bytes()
    for at in range(13, len(data), 1499):
        path.write_bytes(data[:at] + b"\xff" * 6 + data[at + 6 :])
        try:
            outcomes.add(len(list(open_recording(path))) == 110)
        except InputError:
            outcomes.add(None)
    assert outcomes >= {True, False}


@pytest.mark.parametrize("in_order", [True, False])
def test_a_step_back_of_the_clock_even_if_the_bag_was_then_sorted(in_order, tmp_path):
    bag, times = BagBuilder(), np.arange(800) / 100
    for n, t in enumerate(times):
        clock_s = t - 600 * (t > 4)
        bag.imu(clock_s, clock_s, gyro=(np.sin(t), np.cos(t * t / 4), t))
        if n % 10 == 0:
            bag.cloud(clock_s, clock_s, LAYOUTS["ntnu"])
    recording = open_recording(bag.write(tmp_path, in_order=in_order))
    imu = only(ImuSample, recording)
    assert [s.gyro_radps[2] for s in imu] == times.tolist()
    assert [s.time_s - START_NS / 1e9 for s in imu] == pytest.approx(times, abs=1e-6)
    assert "steps back by 600.000 s after 4.0 s" in recording.notes[0]


def test_a_step_forward_between_two_rests_swaps_nothing(tmp_path):
    bag, times = BagBuilder(), np.arange(1200) / 100
    for n, t in enumerate(times):
        clock_s, moved_s = t + 600 * (t > 6), np.clip(t - 2, 0, 2 * np.pi)
        bag.imu(clock_s, clock_s, gyro=(np.sin(moved_s), 1 - np.cos(moved_s), 0))
        if n % 50 == 0:
            bag.cloud(clock_s, clock_s, LAYOUTS["ntnu"])
    recording = open_recording(bag.write(tmp_path))
    assert only(ImuSample, recording)[300].gyro_radps[0] == np.sin(1)
    assert "steps forward by 600.000 s after 6.0 s" in recording.notes[0]
