"""`riod run` and `riod demo` as processes, against the emulators at real pace."""

import asyncio
import contextlib
import importlib.util
import json
import os
import signal
import socket
import time

import numpy as np
import pytest
from msgspec.structs import replace

from riod import telemetry
from riod.bench.rig import Rig
from riod.config import load_config
from riod.ground.subscriber import Subscriber
from riod.sim import SCENARIOS
from tests.daemon.flying import error_step

PATIENCE_S = 60
BRISK = replace(
    SCENARIOS["hall"], duration_s=90.0, rest_s=1.5, yaw_rate_radps=0.5, agility_mps2=1.0
)

# For machines without systemd-python, which needs libsystemd's headers to build.
NOTIFY_STAND_IN = """
import os, socket

def notify(message):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.sendto(message.encode(), os.environ["NOTIFY_SOCKET"])
"""


def rig_in(folder, *settings, **options):
    config = load_config(overrides=["telemetry.endpoint=", *settings])
    return Rig(BRISK, folder, config, seed=1, **options)


async def more_poses(rig, count=10):
    count += len(rig.poses)
    await rig.until(lambda: len(rig.poses) >= count, PATIENCE_S)


def test_a_flight_through_trouble_that_only_a_process_can_have(tmp_path, riod):
    endpoint = f"ipc://{tmp_path}/telemetry"
    rig = rig_in(tmp_path, f"telemetry.endpoint={endpoint}", f"recorder.directory={tmp_path}/log")

    async def fly(subscriber):
        messages = []

        def told(state, words=""):
            messages.extend(subscriber.receive(0))
            statuses = [m for m in messages if isinstance(m, telemetry.StatusMessage)]
            return statuses and statuses[-1].state == state and words in statuses[-1].reason

        async with contextlib.AsyncExitStack() as stack:
            daemon = await stack.enter_async_context(rig.daemon())
            await rig.until(lambda: told("waiting", "autopilot does not exist"), PATIENCE_S)
            await rig.until(lambda: "radar-cli does not exist" in rig.log, PATIENCE_S)
            await stack.enter_async_context(rig)
            await rig.until(lambda: told("tracking") and rig.time_s > 4, PATIENCE_S)

            daemon.send_signal(signal.SIGSTOP)
            await asyncio.sleep(1)
            woken_s = time.monotonic()
            daemon.send_signal(signal.SIGCONT)
            await more_poses(rig)
            assert all(p.stamp_s > woken_s - 0.1 for p in rig.poses if p.arrival_s > woken_s)

            for device, name in ((rig.autopilot, "autopilot"), (rig.radar, "radar")):
                device.inject("unplug", PATIENCE_S)
                await rig.until(lambda name=name: told("lost", name), PATIENCE_S)
                device.inject("unplug", 0)
                await rig.until(lambda: told("tracking"), PATIENCE_S)

            await more_poses(rig, 40)
            daemon.kill()
            await daemon.wait()
            await asyncio.sleep(0.1)
            count = len(rig.poses)
            async with rig.daemon() as second:
                await more_poses(rig, 25)
            assert second.returncode == 0
        kinds = {type(message).__name__.removesuffix("Message") for message in messages}
        assert kinds == {"Pose", "Scan", "Status", "Calibration", "Trail"}
        return rig.poses[count - 1], rig.poses[count]

    with Subscriber(endpoint) as subscriber:
        last, resumed = asyncio.run(fly(subscriber))
    assert resumed.resets == last.resets + 1 > 1
    assert np.less(error_step(rig.flight.truth, last, resumed), (0.4, 5)).all()
    assert "found PX4 1.15.4" in rig.log and "continuing from the last pose" in rig.log
    assert rig.firmware.texts[-1][2] == "riod lost: riod was stopped"

    for flight in sorted((tmp_path / "log").iterdir()):
        out = tmp_path / flight.stem
        riod("replay", flight, "--out", out)
        sent = json.loads((out / "summary.json").read_text())["sent_poses"]
        assert sent["bit_for_bit"] and sent["recorded"] >= 25


def test_systemd_is_told_and_a_dead_disk_and_log_stop_no_pose(tmp_path):
    (tmp_path / "file").touch()
    rig = rig_in(
        tmp_path, f"recorder.directory={tmp_path}/file/log", kind="ardupilot", link="udpin"
    )
    reader, clogged = os.pipe2(os.O_NONBLOCK)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(clogged, bytes(4096))
    os.set_blocking(clogged, True)
    environment = os.environ | {"NOTIFY_SOCKET": f"{tmp_path}/notify", "WATCHDOG_USEC": "400000"}
    if not importlib.util.find_spec("systemd"):
        (tmp_path / "systemd").mkdir()
        (tmp_path / "systemd" / "daemon.py").write_text(NOTIFY_STAND_IN)
        paths = (os.environ.get("PYTHONPATH"), str(tmp_path))
        environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    notes = []

    def listen(manager):
        with contextlib.suppress(BlockingIOError):
            while True:
                notes.append(manager.recv(4096).decode())
        return notes

    async def fly(manager):
        async with rig, rig.daemon(env=environment, stderr=clogged) as daemon:
            await rig.until(lambda: "STATUS=tracking" in listen(manager), PATIENCE_S)
            await rig.until(lambda: listen(manager).count("WATCHDOG=1") > 20, PATIENCE_S)
            await more_poses(rig)
            listen(manager)
        assert daemon.returncode == 0

    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as manager:
        manager.bind(environment["NOTIFY_SOCKET"])
        asyncio.run(fly(manager))
        assert (listen(manager)[0], notes[-1]) == ("READY=1", "STOPPING=1")
    os.close(reader)
    os.close(clogged)


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("autopilot.mesage=x", "The nearest is autopilot.message"),
        ("autopilot.baud=fast", "autopilot.baud"),
        ("radar.profile=none.cfg", "none.cfg"),
    ],
)
def test_bad_settings_end_it_with_one_message(riod, tmp_path, setting, words):
    stderr = riod("run", "-c", rig_in(tmp_path).config_path, "--set", setting, code=2).stderr
    assert words in stderr and stderr.count("\n") == 1


def test_the_demo_ends_with_the_error_that_riod_eval_finds(riod, tmp_path):
    result = riod(
        "demo", "--duration", 6, "--json", "--out", tmp_path, "--set", "telemetry.endpoint="
    )
    metrics = json.loads(result.stdout)
    assert "tracking" in result.stderr and "5 of 6 s" in result.stderr
    assert metrics["path_m"] > 0.3 and metrics["mae_m"] < 0.2
    again = json.loads(riod("eval", tmp_path, tmp_path, "--json").stdout)
    assert again["mae_m"] == pytest.approx(metrics["mae_m"])
    assert "not empty" in riod("demo", "--out", tmp_path, code=2).stderr
