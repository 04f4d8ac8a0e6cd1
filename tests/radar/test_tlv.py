import struct
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from riod.bench.emulators.radar_firmware import encode_frame
from riod.drivers.radar.describe import describe_capture, is_capture
from riod.drivers.radar.profile import load_profile
from riod.drivers.radar.tlv import MAGIC, MAX_FRAME_BYTES, FrameParser
from riod.errors import InputError
from tests.radar.support import INDOOR, cloud, variant

CAPTURES = {
    "awr1843-dense": (199, 27981),
    "awr1843-empty-frames": (440, 411),
    "awr1843-noise-profile": (196, 1109),
    "awr1642-sdk2": (99, 551),
    "iwr1443-sdk2": (44, 508),
}


def frame(number, count=5, profile=INDOOR):
    return encode_frame(profile, cloud(count, number), number, 1000 * number, 0.004)


def patched(data, offset, value):
    return data[:offset] + struct.pack("<I", value) + data[offset + 4 :]


def parse(data, cuts=()):
    parser, frames = FrameParser(0.1), []
    for start, end in pairwise([0, *sorted(cuts), len(data)]):
        frames += parser.feed(data[start:end])
        assert parser.pending_bytes <= MAX_FRAME_BYTES
    return [(f.number, f.cycles, f.points.tobytes()) for f in frames], parser.counters


def numbers(data):
    return [number for number, *_ in parse(data)[0]]


@pytest.mark.parametrize("name", CAPTURES)
def test_real_captures_give_their_counts_whole_and_byte_by_byte(shared_data, name):
    path = shared_data / f"uart/{name}.dat"
    data = path.read_bytes()
    assert parse(data) == parse(data, range(len(data)))
    described = describe_capture(path)
    assert is_capture(data[:8192])
    assert (described["frames"], described["points"]) == CAPTURES[name]
    assert (described["rate_hz"], described["dropped_frames"]) == (10.0, {})


def test_real_points_lie_on_the_bins_that_their_profile_gives(shared_data):
    profile = load_profile(shared_data / "profiles/awr1843-dense.cfg")
    frames = FrameParser().feed((shared_data / "uart/awr1843-dense.dat").read_bytes())
    points = np.concatenate([f.points for f in frames])
    assert points[:, 0].min() >= 0
    for bins in (
        np.linalg.norm(points[:, :3], axis=1) / profile.range_step_m,
        points[:, 3] / profile.doppler_step_mps,
    ):
        assert np.abs(bins).max() > 1
        assert np.abs(bins - bins.round()).max() < 0.02


def test_the_encoder_lays_frames_out_as_the_real_radar_does(shared_data):
    profile = load_profile(shared_data / "profiles/awr1843-dense.cfg")
    data = (shared_data / "uart/awr1843-dense.dat").read_bytes()
    real = FrameParser().feed(data)[0]
    ours = encode_frame(profile, real.points, real.number, real.cycles, real.processing_s)
    through_points = 48 + 16 * len(real.points) + 8
    assert data[data.find(MAGIC) :][:through_points] == ours[:through_points]


@pytest.mark.parametrize(("platform", "subframe"), [(0xA1642, bytes(4)), (0xA1443, b"")])
def test_sdk_2_points_are_scaled_and_turned(platform, subframe):
    payload = struct.pack("<2H" + "HhH3h", 1, 9, 50, -3, 99, 256, 1024, -128)
    header = struct.pack("<7I", 0x02010004, 64, platform, 7, 0, 1, 1) + subframe
    data = (MAGIC + header + struct.pack("<2I", 1, len(payload)) + payload).ljust(64, b"\x0f")
    (parsed,) = FrameParser(0.125).feed(data)
    np.testing.assert_array_equal(parsed.points, [[2.0, -0.5, -0.25, -0.375, np.nan]])


@pytest.mark.parametrize("platform", [0xA1642, 0xA1843, 0xA6843])
def test_sdk_3_points_turn_from_right_forward_up_to_forward_left_up(platform):
    data = patched(frame(1, count=1), 16, platform)
    data = data[:48] + struct.pack("<4f", 0.5, 2.0, -0.25, 1.5) + data[64:]
    (parsed,) = FrameParser().feed(data)
    np.testing.assert_allclose(parsed.points, [[2.0, -0.5, -0.25, 1.5, 0.75 * cloud(1, 1)[0, 4]]])
    assert (parsed.processing_s, parsed.counter_hz) == (0.004, 200e6)


def test_an_empty_frame_may_have_an_empty_point_list_or_none():
    without = variant(("guiMonitor -1 1", "guiMonitor -1 0"))
    frames = FrameParser().feed(frame(1, 0) + frame(2, 0, without))
    assert [f.points.shape for f in frames] == [(0, 5), (0, 5)]


@pytest.mark.parametrize(
    ("offset", "value", "reason"),
    [
        (8, 0x05050000, "unsupported"),
        (12, 2**31, "too_large"),
        (12, 60000, "cut"),
        (12, 8, "bad_header"),
        (12, 96, "bad_tlv"),
        (16, 0, "bad_header"),
        (28, 5000, "too_large"),
        (28, 4, "bad_tlv"),
        (32, 2**30, "bad_header"),
        (32, 5, "bad_tlv"),
        (44, 2**32 - 1, "bad_tlv"),
    ],
)
def test_a_bad_frame_is_counted_and_does_not_hold_up_the_next(offset, value, reason):
    frames, counters = parse(patched(frame(1), offset, value) + frame(2))
    assert [number for number, *_ in frames] == [2]
    assert {k: n for k, n in counters.items() if k.startswith("frames_") and n} == {
        f"frames_{reason}": 1
    }
    assert counters["skipped_bytes"] == len(frame(1))


@pytest.mark.parametrize("count", [0, 1, 5, 8])
def test_a_frame_cut_anywhere_gives_no_wrong_points_and_spares_the_next(count):
    whole = frame(1, count)
    for length in range(len(whole)):
        frames, _ = parse(whole[:length] + frame(2))
        assert frames in (parse(frame(2))[0], parse(whole + frame(2))[0])


def test_a_file_without_frames_is_explained(tmp_path):
    (tmp_path / "log.dat").write_bytes(b"mmwDemo:/>" * 100)
    with pytest.raises(InputError, match="not the command port"):
        describe_capture(tmp_path / "log.dat")
    (tmp_path / "new.dat").write_bytes(patched(frame(1), 8, 0x05050000))
    with pytest.raises(InputError, match="another firmware"):
        describe_capture(tmp_path / "new.dat")


FRAMES = st.builds(frame, st.integers(1, 1000), st.integers(0, 12))
JUNK = st.binary(max_size=60) | st.sampled_from([MAGIC, MAGIC[:5], MAGIC + bytes(40)])
DAMAGED = st.builds(lambda f, n: f[:n], FRAMES, st.integers(0, 300)) | st.builds(
    patched, FRAMES, st.integers(0, 120), st.integers(0, 2**32 - 1) | st.integers(0, 400)
)


@given(st.lists(FRAMES | JUNK | DAMAGED, max_size=8), st.lists(st.integers(0, 2000)))
def test_chunking_never_changes_the_result(pieces, cuts):
    data = b"".join(pieces)
    assert parse(data) == parse(data, [min(cut, len(data)) for cut in cuts])
    assert parse(data) == parse(data, range(len(data)))


@given(st.lists(JUNK | DAMAGED, max_size=5))
def test_the_first_whole_frame_after_any_damage_is_found(pieces):
    assert numbers(b"".join(pieces) + frame(5000))[-1:] == [5000]
