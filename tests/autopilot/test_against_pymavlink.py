"""The compiled wire code against pymavlink, on random content."""

import random
from collections import Counter

import pytest

from riod._fast.wire import ImuStream
from riod.drivers.autopilot.wire import FrameParser, FrameWriter, mavlink


def test_every_message_of_the_dialect_is_framed_and_found_as_pymavlink_does():
    rng, writer, reference = random.Random(0), FrameWriter(7, 9), mavlink.MAVLink(None, 7, 9)
    frames = []
    for message_id, kind in mavlink.mavlink_map.items():
        size = kind.unpacker.size
        payload = rng.randbytes(rng.randint(0, size)).ljust(size, b"\0")
        expected = mavlink.MAVLink_message(message_id, "")._pack(reference, kind.crc_extra, payload)
        reference.seq = (reference.seq + 1) % 256
        assert writer.pack_payload(message_id, payload) == expected
        frames.append((message_id, 7, 9, expected))
    found = FrameParser().feed(b"".join(frame[3] for frame in frames))
    assert [(f.message_id, f.system, f.component, f.raw) for f in found] == frames


@pytest.mark.parametrize("version_1", [False, True])
@pytest.mark.parametrize("name", ["highres_imu", "raw_imu"])
def test_imu_samples_hold_what_pymavlink_decodes(name, version_1):
    rng, writer, pressures = random.Random(0), FrameWriter(1, 1), []
    stream = ImuStream(Counter(), lambda pressure, _: pressures.append(pressure), pytest.fail)
    for step in range(1, 50):
        values = [rng.choice((0, rng.randint(-32768, 32767))) for _ in range(9)]
        if name == "highres_imu":
            values = [value / 777 for value in values] + [1000.0 + step, 0, 0, 0, 0x1FFF]
        message = getattr(mavlink, f"MAVLink_{name}_message")(5000 * step, *values)
        raw, samples = writer.pack(message, version_1), []
        stream.take(raw, step / 200, False, samples)
        m = mavlink.MAVLink(None).decode(bytearray(raw))
        g, rad = (1, 1) if name == "highres_imu" else (9.80665e-3, 1e-3)
        assert samples[0].time_s == pytest.approx(m.time_usec / 1e6)
        assert samples[0].accel_mps2 == pytest.approx((g * m.xacc, -g * m.yacc, -g * m.zacc))
        assert samples[0].gyro_radps == pytest.approx(
            (rad * m.xgyro, -rad * m.ygyro, -rad * m.zgyro)
        )
    assert pressures == ([1000.0 + step for step in range(1, 50)] if name == "highres_imu" else [])
