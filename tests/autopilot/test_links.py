import asyncio
import contextlib
import os
import socket
import time

import pytest

from riod.bench.emulators.autopilot_emulator import AutopilotEmulator
from riod.config.autopilot import AutopilotConfig
from riod.drivers.autopilot import Autopilot
from riod.drivers.autopilot.links import Link
from riod.drivers.autopilot.wire import FrameWriter, mavlink
from tests.autopilot.bench import estimate_at, steady_samples


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.01)


@contextlib.asynccontextmanager
async def running(device):
    task = asyncio.create_task(device.run())
    try:
        yield device
    finally:
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task


def echoing(url):
    def offer(samples):
        autopilot.session.send_pose(estimate_at(samples[-1].time_s), 0, time.monotonic())

    autopilot = Autopilot(AutopilotConfig(url=url), offer)
    return autopilot


@pytest.mark.parametrize("link", ["pty", "udpin", "udpout", "tcp"])
def test_absent_at_first_then_pulled_and_replugged(link, tmp_path):
    async def main():
        emulator = AutopilotEmulator(steady_samples(), link=link, directory=tmp_path)
        async with echoing(emulator.url) as autopilot:

            def problem():
                return autopilot.session.problem(time.monotonic())

            await until(lambda: "not open yet" not in problem())
            assert emulator.url in problem()
            async with running(emulator):
                await until(lambda: len(emulator.poses) > 5)
                emulator.inject("unplug", 0.8)
                await until(problem)
                emulator.poses.clear()
                await until(lambda: len(emulator.poses) > 5)
                found = await autopilot.read_parameters(["EKF2_EV_CTRL", "NOPE"], timeout_s=0.7)
                assert "NOPE" not in found
                assert await autopilot.read_parameters(["EKF2_EV_CTRL"], 20) == {"EKF2_EV_CTRL": 11}

    asyncio.run(main())


def test_the_emulator_drives_a_port_that_it_did_not_make():
    async def main(wire, port):
        async with running(AutopilotEmulator(steady_samples(), link=os.ttyname(port))):
            assert b"\xfd" in await asyncio.to_thread(os.read, wire, 4096)

    ends = os.openpty()
    asyncio.run(main(*ends))
    for end in ends:
        os.close(end)


def test_a_full_port_drops_poses_and_keeps_reading(tmp_path):
    async def main():
        emulator = AutopilotEmulator(steady_samples(), directory=tmp_path)
        async with running(emulator), echoing(emulator.url) as autopilot:
            await until(lambda: emulator.poses)
            emulator.inject("full", 60)
            await until(lambda: autopilot.session.counters["poses_link_full"] > 10)
            emulator.poses.clear()
            freed_s = time.monotonic()
            emulator.inject("full", 0)
            await until(lambda: emulator.poses)
            assert emulator.poses[0].stamp_s > freed_s - 0.1

    asyncio.run(main())


def test_a_tcp_peer_that_does_not_read_blocks_nothing():
    async def main(port):
        async with running(Link(f"tcp:127.0.0.1:{port}", 1, lambda *_: None)) as link:
            await until(lambda: not link.problem)
            assert not all(link.write(bytes(250)) for _ in range(100_000))

    with socket.create_server(("127.0.0.1", 0)) as server:
        asyncio.run(main(server.getsockname()[1]))


def test_a_second_sender_does_not_take_over_a_listening_link():
    async def main(station):
        emulator = AutopilotEmulator(steady_samples(), link="udpin")
        heartbeat = FrameWriter(255, 190).pack(mavlink.MAVLink_heartbeat_message(6, 8, 0, 0, 4, 3))
        async with running(emulator), echoing(emulator.url) as autopilot:
            await until(lambda: emulator.poses)
            while autopilot.session.counters["foreign_messages"] < 300:
                station.sendto(heartbeat, ("127.0.0.1", int(emulator.url.rpartition(":")[2])))
                await asyncio.sleep(0.001)
        with pytest.raises(BlockingIOError):
            station.recv(999)

    with socket.socket(type=socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as station:
        asyncio.run(main(station))
