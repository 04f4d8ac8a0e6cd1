"""What waits for the next pose, and what does not. A pose that is due in an hour never comes."""

import math
import os
import socket
import threading
import time
from functools import partial

import numpy as np
import pytest

from riod._fast.wire import Gatherer
from riod.bench.emulators.radar_firmware import encode_frame
from riod.drivers.autopilot.wire import FrameWriter, mavlink
from riod.drivers.radar.profile import load_profile
from riod.drivers.serial_port import open_serial
from tests.recording.helpers import wait_for

pytestmark = pytest.mark.skipif(os.uname().sysname != "Linux", reason="only Linux gathers")
WRITER = FrameWriter(1, 1)
IMU = WRITER.pack_fields(mavlink.MAVLINK_MSG_ID_HIGHRES_IMU, 7, *[0.5] * 13, 1, 0)
REQUEST, REPLY = (WRITER.pack_fields(mavlink.MAVLINK_MSG_ID_TIMESYNC, n, 5) for n in (0, 9))
OLD_REQUEST = WRITER.pack(mavlink.MAVLink_timesync_message(0, 5), version_1=True)
FRAME = encode_frame(load_profile("awr1843-indoor.cfg"), np.ones((20, 5)), 1, 1, 0.004)
HOUR_S = 3600.0


class Ports:
    """An autopilot's and a radar's terminal, served by a thread."""

    def __init__(self, byte_s=1e-5):
        self.on_read = lambda: None
        self._near, self._ports, self._fds = {}, [], list(os.pipe())
        self.gatherer, self.reads, self.ends = Gatherer(self._fds[0]), [], []
        for name, times in (("radar", (byte_s, HOUR_S)), ("autopilot", ())):
            self._near[name], device = os.openpty()
            self._ports.append(open_serial(os.ttyname(device), 921600))
            self._fds.append(device)
            far = self._ports[-1].fileno()
            self.gatherer.add(far, partial(self._read, name), partial(self._end, far), *times)
        self.gatherer.expect_pose(time.monotonic() + HOUR_S)

    def __enter__(self):
        self._thread = threading.Thread(target=self.gatherer.wait, args=[math.inf])
        self._thread.start()
        return self

    def __exit__(self, *_):
        os.write(self._fds[1], b"!")
        self._thread.join()
        for fd in (*self._fds, *self._near.values()):
            os.close(fd)
        for port in self._ports:
            port.close()

    def send(self, name, *pieces):
        for piece in pieces:
            os.write(self._near[name], piece)
            time.sleep(0.01)

    def unplug(self, name):
        os.close(self._near.pop(name))

    def got(self, name):
        return b"".join(data for port, data, _ in self.reads if port == name)

    def _read(self, name, data, arrival_s):
        self.reads.append((name, data, arrival_s))
        self.on_read()

    def _end(self, fd, code):
        self.gatherer.remove(fd)
        self.ends.append(code)


@pytest.mark.parametrize("request_", [REQUEST, OLD_REQUEST])
def test_only_a_timesync_request_is_handed_over_before_the_pose_is_due(request_):
    with Ports() as ports:
        ports.send("radar", FRAME)
        began_s = time.monotonic()
        ports.send("autopilot", IMU, b"noise", REPLY, IMU[:9], IMU[9:], request_[:-1])
        assert not ports.reads
        ports.send("autopilot", request_[-1:])
        wait_for(lambda: ports.got("autopilot") == IMU + b"noise" + REPLY + IMU + request_)
        first, *_ = ports.reads
        assert first[1].startswith(IMU + b"noise" + REPLY) and first[2] > began_s
        assert not ports.got("radar")


def test_a_radars_frame_follows_the_pose_with_the_time_of_its_arrival():
    with Ports() as ports:
        ports.send("radar", FRAME)
        time.sleep(0.3)
        asked_s = time.monotonic()
        ports.on_read = lambda: ports.gatherer.expect_pose(asked_s + HOUR_S)
        ports.send("autopilot", REQUEST)
        wait_for(lambda: ports.got("radar") == FRAME)
        assert [name for name, _, _ in ports.reads] == ["autopilot", "radar"]
        assert ports.reads[1][2] < asked_s


def test_the_sample_that_is_due_ends_the_wait_and_nothing_waits_for_a_pose_that_fails():
    ports = Ports()
    ports.gatherer.expect_pose(time.monotonic())
    with ports:
        ports.send("autopilot", IMU, IMU[:9])
        ports.send("radar", FRAME[:400])
        wait_for(
            lambda: (ports.got("autopilot"), ports.got("radar")) == (IMU + IMU[:9], FRAME[:400])
        )


def test_a_timeout_waits_for_the_pose_but_not_for_ever():
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as silent:
        gatherer, due_s = Gatherer(silent.fileno()), time.monotonic() + 0.05
        gatherer.expect_pose(due_s)
        assert not gatherer.wait(0.001)
    assert time.monotonic() > due_s


def test_small_packets_are_slept_through():
    ports = Ports(byte_s=0.5 / len(FRAME))
    ports.gatherer.expect_pose(-math.inf)
    with ports:
        ports.send("radar", FRAME[:64])
        wait_for(lambda: ports.reads)
        ports.send("radar", *(FRAME[at : at + 64] for at in range(64, len(FRAME), 64)))
        wait_for(lambda: ports.got("radar") == FRAME)
    assert len(ports.reads) <= 3 < len(FRAME) / 64


def test_a_flood_and_a_hang_up_do_not_wait():
    flood = np.random.default_rng(0).bytes(100_000)
    with Ports() as ports:
        ports.send("radar", flood)
        wait_for(lambda: len(ports.got("radar")) > 80_000)
        assert flood.startswith(ports.got("radar")) and not ports.ends
        ports.unplug("radar")
        wait_for(lambda: len(ports.ends) == 1)


def test_a_port_that_a_large_read_has_emptied_stays_open():
    with Ports() as ports:
        ports.send("autopilot", IMU * 40)
        time.sleep(0.05)
        ports.send("autopilot", REQUEST)
        wait_for(lambda: ports.ends or ports.got("autopilot") == IMU * 40 + REQUEST)
        assert not ports.ends
