"""Scan times, on a made-up arrival schedule."""

import numpy as np
import pytest
from msgspec.structs import replace

from riod.drivers.radar.profile import load_profile
from riod.drivers.radar.scans import ScanBuilder
from riod.drivers.radar.tlv import Frame, FrameParser
from tests.radar.support import INDOOR


def flight(seconds=50, jitter_s=0.0, period_s=INDOOR.frame_period_s, counts=None):
    """Frames of varying size, their true times and their arrivals. Point 0 holds the index."""
    rng, frames, true_s, arrival_s = np.random.default_rng(1), [], [], []
    for index in range(15 * seconds):
        count = counts[index] if counts else int(rng.integers(1, 150))
        points = np.full((count, 5), [1, 0, 0, 0, index * INDOOR.snr_scale], np.float32)
        true_s.append(1000 + index * period_s + rng.uniform(0, jitter_s))
        processing_s, size = 0.004 + 5e-6 * count, -(-(124 + 20 * count) // 32) * 32
        sent_s = true_s[-1] + INDOOR.active_s / 2 + processing_s
        cycles = round(sent_s * 200e6 * 1.00005) % 2**32
        frames.append(Frame(index + 1, cycles, 0x03060000, 0xA1843, size, processing_s, points))
        arrival_s.append(sent_s + size * 11.2e-6 + rng.exponential(0.001))
    return frames, np.array(true_s), np.array(arrival_s)


def stamp(frames, true_s, arrival_s):
    """Each scan's error by frame index, and the builder."""
    builder, scans = ScanBuilder(INDOOR), []
    arrival_s = np.maximum.accumulate(arrival_s)
    for when_s in np.unique(arrival_s):
        scans += builder.build([frames[i] for i in np.flatnonzero(arrival_s == when_s)], when_s)
    assert np.all(np.diff([scan.time_s for scan in scans]) > 0)
    indices = [round(scan.points[0, 4]) for scan in scans]
    return {i: abs(s.time_s - true_s[i]) for i, s in zip(indices, scans, strict=True)}, builder


def worst(errors, after=30):
    return max(error for index, error in errors.items() if index > after)


def test_stamps_are_the_middle_of_the_chirps_through_wraps():
    errors, _ = stamp(*flight())
    assert len(errors) == 749
    assert worst(errors) < 0.001


@pytest.mark.parametrize(("from_s", "limit_s"), [(1010, 0.001), (0, 0.02)])
def test_usb_bursts_do_not_move_the_stamps(from_s, limit_s):
    frames, true_s, arrival_s = flight()
    held = (true_s > from_s) & (true_s < from_s + 10 if from_s else True)
    arrival_s[held] = np.ceil(arrival_s[held] / 0.307) * 0.307
    errors, builder = stamp(frames, true_s, arrival_s)
    assert len(errors) > 740
    assert worst(errors, after=100) < limit_s
    assert from_s or builder.delay_spread_s > 0.25


@pytest.mark.parametrize("hold_s", [(0.015, 0.015), (0.015, 0.03)])
@pytest.mark.parametrize("buffer_bytes", [512, 1024])
def test_a_bridge_that_holds_all_but_full_buffers_gives_one_steady_delay(hold_s, buffer_bytes):
    rng = np.random.default_rng(2)
    counts = (45 + 25 * np.sin(np.arange(750) / 75) + rng.normal(0, 4, 750)).astype(int).tolist()
    counts[400:600] = [45] * 200  # a hover in which every frame fills the buffer
    frames, true_s, arrival_s = flight(counts=counts)
    held = np.array([frame.size_bytes % buffer_bytes > 0 for frame in frames])
    assert 200 < np.count_nonzero(~held) < 300
    errors, _ = stamp(frames, true_s, arrival_s + held * rng.uniform(*hold_s, 750))
    assert np.ptp([error for index, error in errors.items() if index > 45]) < 0.004


@pytest.mark.parametrize("field", ["cycles", "number", "processing_s", "version"])
def test_one_wrong_bit_in_a_header_never_gives_a_badly_wrong_stamp(field):
    frames, true_s, arrival_s = flight(20)
    for bit in range(32):
        index = 60 + 7 * bit
        old = getattr(frames[index], field)
        new = (round(old * 1e6) ^ 1 << bit) / 1e6 if field == "processing_s" else old ^ 1 << bit
        frames[index] = replace(frames[index], **{field: new})
    errors, _ = stamp(frames, true_s, arrival_s)
    assert len(errors) >= 299 - 32
    assert worst(errors) < 0.015
    assert np.median(list(errors.values())) < 0.001


def test_old_frames_that_come_again_are_dropped():
    frames, true_s, arrival_s = flight(10)
    frames[100:105] = frames[80:85]
    errors, builder = stamp(frames, true_s, arrival_s)
    assert builder.counters["frames_repeated"] == builder.counters["frames_missing"] == 5
    assert worst(errors) < 0.001


@pytest.mark.parametrize("jump_s", [-7.0, -0.2, 0.2, 9.0])
@pytest.mark.parametrize("renumbered", [False, True])
def test_a_jump_of_the_counter_costs_one_frame(jump_s, renumbered):
    frames, true_s, arrival_s = flight(10)
    for i in range(75, 150):
        cycles = (frames[i].cycles + round(jump_s * 200e6)) % 2**32
        frames[i] = replace(frames[i], cycles=cycles, number=i + 1 - 75 * renumbered)
    errors, _ = stamp(frames, true_s, arrival_s)
    assert len(errors) == 148
    assert worst(errors) < 0.005


@pytest.mark.parametrize("period_s", [INDOOR.frame_period_s, 0.2])
def test_an_uneven_or_slow_trigger_is_followed(period_s):
    errors, _ = stamp(*flight(10, jitter_s=0.015, period_s=period_s))
    assert len(errors) > 145
    assert worst(errors) < 0.008


@pytest.mark.parametrize(
    ("name", "jitter_s"), [("awr1843-dense", 1e-5), ("awr1642-sdk2", 1e-4), ("iwr1443-sdk2", 2e-4)]
)
def test_real_frames_keep_the_beat_and_their_points(shared_data, name, jitter_s):
    profile = load_profile(shared_data / "profiles/awr1843-dense.cfg")
    frames = FrameParser(0.12).feed((shared_data / f"uart/{name}.dat").read_bytes())
    if name != "awr1843-dense":  # their profiles are unknown, but for the period
        profile = replace(profile, sample_rate_hz=1e7)
    builder, times_s = ScanBuilder(profile), []
    for index, frame in enumerate(frames):
        arrival_s = index / 10 + frame.processing_s + frame.size_bytes * profile.byte_s
        times_s += [scan.time_s for scan in builder.build([frame], arrival_s)]
    assert len(times_s) == len(frames) - 1
    assert np.abs(np.diff(times_s) - 0.1).max() < jitter_s
    assert builder.counters["points_impossible"] == 0


@pytest.mark.parametrize(("masks", "true_db"), [((1, 4, 2), 20.0), ((1, 2), 15.0)])
def test_the_snr_of_twelve_antennas_is_reported_a_quarter_low(masks, true_db):
    frames, _, arrival_s = flight(1)
    frames[1].points[:, 4] = 15.0
    (scan,) = ScanBuilder(replace(INDOOR, tx_masks=masks)).build(frames[:2], arrival_s[1])
    assert scan.points[:, 4] == pytest.approx(true_db)
