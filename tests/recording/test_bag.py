import numpy as np
import pytest

from riod.config import load_config
from riod.errors import InputError
from riod.recording import open_recording
from riod.samples import BaroSample, ImuSample, RadarScan
from tests.recording.bags import START_NS, BagBuilder, table
from tests.recording.helpers import bits

POINTS = np.array([[2, 1, 0.5, -0.25, 12], [3, -2, -1, 0.5, 20.5], [1, 0.5, 0, 0, 9]], np.float32)
X, Y, Z, DOPPLER, SNR = POINTS.T
ROS, TI = {"x": X, "y": Y, "z": Z}, {"x": -Y, "y": X, "z": Z}
TENTHS = (SNR * 10).astype(int)
LAYOUTS = {
    "ti_mmwave_rospkg": table(**ROS, _pad=X * 0 + 1, intensity=SNR, velocity=DOPPLER),
    "ntnu": table(**ROS, intensity=SNR, velocity=DOPPLER),
    "reve": table(**TI, snr_db=SNR, noise_db=SNR + 1, v_doppler_mps=DOPPLER),
    "reve in ROS axes": table(**ROS, snr_db=SNR, noise_db=SNR + 1, v_doppler_mps=DOPPLER),
    "aaucns_rio": table(**ROS, _doppler=DOPPLER, intensity=SNR),
    "mav_sensors_ros": table(**TI, doppler=DOPPLER, snr=TENTHS, noise=TENTHS + 3),
    "coloradar": table(**ROS, intensity=SNR, doppler=DOPPLER),
    "big-endian doubles": table(">f8", **ROS, SNR=SNR, Doppler=DOPPLER),
}
START_S = START_NS / 1e9


def rig(cloud=LAYOUTS["ntnu"], kind="ros1", stamp=lambda t: t, logged=0.0, **imu):
    """One second of a 100 Hz IMU, and of scans that arrive 55 ms late."""
    bag = BagBuilder(kind)
    for t in np.arange(100) / 100:
        bag.imu(t + logged, t, **imu)
    for t in np.arange(10) / 10:
        bag.cloud(t + 0.055 + logged, stamp(t), cloud)
    return bag


def read(bag, folder, *overrides):
    config = load_config(overrides=[f"bag.{text}" for text in overrides])
    return open_recording(bag.write(folder), config)


def only(kind, samples):
    return [sample for sample in samples if isinstance(sample, kind)]


def scan_times(recording):
    return np.array([scan.time_s - START_S for scan in only(RadarScan, recording)])


@pytest.mark.parametrize("name", LAYOUTS)
def test_every_layout_gives_the_same_points(name, tmp_path):
    scans = only(RadarScan, read(rig(LAYOUTS[name]), tmp_path))
    assert len(scans) == 10
    np.testing.assert_array_equal(scans[3].points, POINTS, strict=True)


@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
def test_every_storage_gives_samples_in_arrival_order(kind, tmp_path):
    recording = read(rig(kind=kind), tmp_path)
    samples = list(recording)
    assert [type(s) for s in samples[:8]] == [ImuSample] * 6 + [RadarScan, ImuSample]
    assert scan_times(samples) == pytest.approx(np.arange(10) / 10, abs=1e-6)
    assert not recording.notes
    if kind != "ros1":
        (storage,) = (p for p in recording.path.iterdir() if p.suffix != ".yaml")
        (recording.path / "metadata.yaml").unlink()
        assert (
            len(list(open_recording(storage))) == len(list(open_recording(storage.parent))) == 110
        )


@pytest.mark.parametrize("stamp", [lambda t: None, lambda t: 5.0, lambda t: t - 9000])
def test_zero_frozen_and_foreign_stamps_move_to_the_imu_clock(stamp, tmp_path):
    recording = read(rig(stamp=stamp, logged=338_525.0), tmp_path)
    assert scan_times(recording) == pytest.approx(np.arange(10) / 10 + 0.055, abs=1e-6)
    assert "time_offset_s" in recording.notes[0]


def test_failed_reads_and_cut_clouds_are_counted_but_empty_scans_stay(tmp_path):
    bag, cloud = rig(), LAYOUTS["ntnu"]
    bag.cloud(0.0, None, cloud[:0])
    bag.cloud(2.0, 1.95, cloud[:0])
    bag.cloud(2.1, 2.05, cloud, cut=8)
    recording = read(bag, tmp_path)
    assert [len(scan.points) for scan in only(RadarScan, recording)] == [3] * 10 + [0]
    assert recording.dropped == {"empty_unstamped_clouds": 1, "malformed_clouds": 1}


def test_doppler_in_the_padding_is_found_after_a_long_rest(tmp_path):
    bag = rig(table(**ROS, _doppler=DOPPLER * 0, intensity=SNR))
    for t in 1 + np.arange(100) / 10:
        moving = DOPPLER * (t > 8)
        bag.cloud(t + 0.055, t, table(**ROS, _doppler=moving, intensity=SNR))
    np.testing.assert_array_equal(only(RadarScan, read(bag, tmp_path))[-1].points, POINTS)


@pytest.mark.parametrize("padding", [0.0, 1.0, 4e-41])
def test_a_cloud_without_doppler_is_refused_with_its_fields(padding, tmp_path):
    bag = rig(table(**ROS, _pad=X * 0 + padding, intensity=SNR))
    with pytest.raises(InputError, match=r"no Doppler field.*x, y, z, intensity.*doppler_field"):
        read(bag, tmp_path)


def test_overrides_of_field_sign_and_axes(tmp_path):
    bag = rig(table(**TI, snr=SNR, speed=-DOPPLER), accel=(1, 2, -9), gyro=(1, 2, 3))
    settings = ("doppler_field=speed", "doppler_sign=-1", "radar_axes=ti", "imu_axes=frd")
    samples = list(read(bag, tmp_path, *settings))
    np.testing.assert_array_equal(only(RadarScan, samples)[0].points, POINTS)
    assert (samples[0].accel_mps2, samples[0].gyro_radps) == ((1, -2, 9), (1, -2, -3))


def test_the_right_topics_are_found_among_others(tmp_path):
    bag = rig(accel=(0, 0, 1))
    for t in np.arange(150) / 150:
        bag.imu(t, t, accel=(0, 0, 0), topic="/attitude")
        bag.cloud(t, t, table(**ROS, intensity=SNR), topic="/lidar")
    for t in np.arange(10) / 10:
        bag.cloud(t, t, LAYOUTS["ntnu"][:1], topic="/inliers")
        bag.add("/baro", "FluidPressure", t, t, 1013.25, 0.0)
        bag.add("/airspeed", "FluidPressure", t, t, 12.0, 0.0)
    recording = read(bag, tmp_path)
    chosen = [recording.details[f"{role}_topic"] for role in ("imu", "radar", "barometer")]
    assert chosen == ["/imu", "/radar", "/baro"]
    assert only(ImuSample, recording)[0].accel_mps2 == (0, 0, 9.81)
    assert only(BaroSample, recording)[0].pressure_pa == 101_325

    other = open_recording(recording.path, load_config(overrides=["bag.radar_topic=inliers"]))
    assert len(only(RadarScan, other)[0].points) == 1
    with pytest.raises(InputError, match=r"bag\.imu_topic.*/attitude \(Imu\)"):
        open_recording(recording.path, load_config(overrides=["bag.imu_topic=/typo"]))


@pytest.mark.parametrize("kind", ["ros1", "sqlite3", "mcap"])
def test_a_bag_cut_short_gives_its_start_or_the_cure(kind, tmp_path):
    path = rig(kind=kind).write(tmp_path)
    whole = bits(list(open_recording(path)))
    file = path if path.is_file() else next(p for p in path.iterdir() if p.suffix != ".yaml")
    data = file.read_bytes()
    if kind != "mcap":  # whose only chunk is lost
        file.write_bytes(data[: len(data) * 2 // 3])
        recording = open_recording(path)
        start = bits(list(recording))
        assert 20 < len(start) < len(whole) and start == whole[: len(start)]
        assert "cut short" in recording.notes[0]
    file.write_bytes(data[:200])
    with pytest.raises(InputError, match="reindex"):
        open_recording(path)


def test_the_walk(shared_data):
    samples = list(open_recording(shared_data / "walk" / "walk.bag"))
    assert [len(only(kind, samples)) for kind in (ImuSample, RadarScan, BaroSample)] == [
        8270,
        412,
        2057,
    ]
    times = np.array([sample.time_s for sample in samples])
    assert np.abs(np.diff(times)).max() < 0.05
