import json
import random
from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from riod.drivers.autopilot import describe_capture
from riod.drivers.autopilot.wire import LAYOUTS, MAX_FRAME_BYTES, FrameParser, FrameWriter, mavlink
from tests.autopilot.bench import Bench

CAPTURES = [("px4", "HIGHRES_IMU", 680), ("ardupilot", "RAW_IMU", 63)]


def parse(data, sizes=(1 << 30,)):
    parser, frames, at, turn = FrameParser(), [], 0, 0
    while at < len(data):
        size = sizes[turn % len(sizes)]
        frames += parser.feed(data[at : at + size])
        at, turn = at + size, turn + 1
    return frames


def some_frames(seed, count):
    rng, writer = random.Random(seed), FrameWriter(1, 1)
    kinds = [
        lambda: mavlink.MAVLink_timesync_message(rng.getrandbits(60), rng.getrandbits(8)),
        lambda: mavlink.MAVLink_attitude_message(1, *[rng.uniform(-3, 3) for _ in range(6)]),
        lambda: mavlink.MAVLink_statustext_message(6, b"\xfd\xfe" * rng.randrange(20)),
    ]
    return [writer.pack(rng.choice(kinds)(), version_1=rng.random() < 0.3) for _ in range(count)]


@pytest.mark.parametrize(("kind", "message", "count"), CAPTURES)
def test_real_captures_whole_and_byte_by_byte(shared_data, kind, message, count):
    data = (shared_data / "mavlink" / f"{kind}.raw").read_bytes()
    whole = parse(data)
    assert Counter(frame.name for frame in whole)[message] == count
    assert parse(data, [1]) == whole
    found = json.loads(json.dumps(describe_capture(data)))
    assert (found["autopilot"], found["imu_message"], found["imu_samples"]) == (
        kind,
        message,
        count,
    )
    assert "too slow" in found["warnings"][0]


@pytest.mark.parametrize("kind", ["px4", "ardupilot"])
def test_real_captures_agree_with_pymavlink(shared_data, kind):
    data = (shared_data / "mavlink" / f"{kind}.raw").read_bytes()
    reference = mavlink.MAVLink(None)
    reference.robust_parsing = True
    theirs = [bytes(m.get_msgbuf()) for m in reference.parse_buffer(data) if m.get_msgId() >= 0]
    assert [f.raw for f in parse(data) if not f.name.startswith("UNKNOWN")] == theirs


def test_noise_is_not_mavlink():
    assert describe_capture(b"")["frames"] == 0
    assert describe_capture(random.Random(1).randbytes(100_000))["frames"] == 0


@given(st.integers(0, 999), st.lists(st.integers(1, 300), min_size=1, max_size=8))
def test_any_chunking_gives_the_frames(seed, sizes):
    frames = some_frames(seed, 20)
    assert [frame.raw for frame in parse(b"".join(frames), sizes)] == frames


@given(st.integers(0, 999), st.binary(max_size=400), st.lists(st.integers(1, 99), min_size=1))
def test_noise_costs_no_frame(seed, noise, sizes):
    frames = some_frames(seed, 20)
    data = b"".join([*frames[:3], noise, *frames[3:], bytes(MAX_FRAME_BYTES)])
    assert [f.raw for f in parse(data, sizes) if not f.name.startswith("UNKNOWN")] == frames


@given(st.integers(0, 999), st.integers(0, 99), st.integers(1, 255), st.booleans())
def test_damage_costs_only_its_own_frame(seed, at, flip, cut):
    frames = some_frames(seed, 20)
    victim = bytearray(frames[2])
    victim[at % len(victim)] ^= flip
    damaged = frames[2][: at % (len(victim) - 2)] if cut else bytes(victim)
    data = b"".join([*frames[:2], damaged, *frames[3:], bytes(MAX_FRAME_BYTES)])
    found = [f.raw for f in parse(data) if not f.name.startswith("UNKNOWN")]
    assert found == frames[:2] + frames[3:]


def test_signed_frames_are_read():
    sender = mavlink.MAVLink(None, 1, 1)
    sender.signing.secret_key, sender.signing.sign_outgoing = bytes(32), True
    frame = mavlink.MAVLink_timesync_message(1, 2).pack(sender)
    assert [found.unpack() for found in parse(frame * 3)] == [(1, 2)] * 3


def test_packing_fields_matches_pymavlink():
    message = mavlink.MAVLink_attitude_message(7, 0.5, -0.25, 1.0, 0, 0, 0)
    quick = FrameWriter(3, 197).pack_fields(message.id, 7, 0.5, -0.25, 1.0, 0, 0, 0)
    assert quick == FrameWriter(3, 197).pack(message)


@settings(max_examples=30)
@given(st.integers(0, 9999), st.sampled_from(["px4", "ardupilot"]))
def test_any_content_with_a_good_checksum_is_survived(seed, kind):
    rng, writer = random.Random(seed), FrameWriter(1, 1)
    bench = Bench(kind).run(0.6)
    bench.session.request_parameter("A")
    for _ in range(60):
        message_id = rng.choice([0, 22, 27, 29, 30, 32, 77, 105, 105, 105, 111, 132, 148])
        layout = LAYOUTS[message_id]
        payload = bytes(
            rng.choice([0, 0, 0, 65, 255, rng.getrandbits(8)]) for _ in range(layout.size)
        )
        frame = writer.pack_fields(message_id, *layout.unpack(payload))
        bench.samples += bench.session.receive(frame, bench.now_s)
        if rng.random() < 0.3:
            bench.step()
    times_s = [sample.time_s for sample in bench.imu]
    assert times_s == sorted(set(times_s))
    assert all(pose.stamp_s <= pose.arrival_s + 1e-6 for pose in bench.poses)
