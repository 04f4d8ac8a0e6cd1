"""The daemon's CPU, memory, latency and time to the first pose, measured from outside.

`riod run` flies the emulated rig with a 200 Hz IMU, a 15 Hz radar, the recorder and a telemetry
subscriber. Latency runs from just before the write of an IMU frame to the read of its pose, so it
includes two passes through a pseudo-terminal and the waking of both processes.
"""

import argparse
import asyncio
import json
import multiprocessing
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from riod.bench.emulators.autopilot_fusion import trajectory_of
from riod.bench.rig import Rig
from riod.config import load_config
from riod.ground.metrics import evaluate
from riod.ground.subscriber import Subscriber
from riod.sim import SCENARIOS

TARGETS = {"cpu_percent": 6, "peak_memory_mb": 80, "latency_p99_ms": 2, "first_pose_s": 3}
REST_S = 6.0
SERVICE_PRIORITY = 20


def radar_side(rig, streaming_s):
    """Runs in a process of its own, so that simulating a scan does not delay reading a pose."""

    # A real radar takes none of the computer's time, so this one gives way to everything.
    if os.sched_getscheduler(0) == os.SCHED_OTHER:
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))

    async def serve():
        radar = asyncio.create_task(rig.radar.run())
        with Subscriber(rig.config.telemetry.endpoint) as subscriber:
            while not radar.done():
                subscriber.receive(0)
                if rig.radar.streaming and not streaming_s.value:
                    streaming_s.value = time.monotonic()
                await asyncio.sleep(0.02)
        radar.result()

    asyncio.run(serve())


def cpu_s(pid):
    """Of all threads and of the loop's, to the nanosecond."""
    files = Path(f"/proc/{pid}/task").glob("*/schedstat")
    threads = {int(file.parent.name): int(file.read_text().split()[0]) for file in files}
    return np.array([sum(threads.values()), threads[pid]]) / 1e9


def peak_memory_mb(pid):
    status = Path(f"/proc/{pid}/status").read_text()
    return int(re.search(r"VmHWM:\s*(\d+)", status)[1]) * 1024 / 1e6


def with_bytecode(folder):
    """An environment in which the daemon starts from compiled modules, as after pip install."""
    environment = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
    command = [sys.executable, "-m", "riod", "run", "--help"]
    subprocess.run(command, env=environment, check=True, stdout=subprocess.DEVNULL)
    return environment


async def measure(rig, streaming_s, environment):
    written_s = {}
    rate_hz = rig.flight.scenario.imu_rate_hz

    def note_write(sample):
        written_s[round(sample.time_s * rate_hz)] = time.monotonic()
        return sample

    rig.firmware.alter_imu = note_write
    autopilot = asyncio.create_task(rig.autopilot.run())
    launched_s = time.monotonic()
    async with rig.daemon(env=environment) as daemon:
        await rig.until(lambda: rig.poses, 60)
        await asyncio.sleep(REST_S + 1 - rig.time_s)
        first, began_s, began_cpu_s = len(rig.poses), time.monotonic(), cpu_s(daemon.pid)
        await asyncio.sleep(rig.flight.scenario.duration_s - 0.5 - rig.time_s)
        elapsed_s, used_s = time.monotonic() - began_s, cpu_s(daemon.pid) - began_cpu_s
        poses = rig.poses[first:]
        peak_mb = peak_memory_mb(daemon.pid)
    autopilot.cancel()
    error = evaluate(trajectory_of(rig.poses), rig.flight.truth)
    latencies_ms = [1e3 * (p.arrival_s - written_s[round(p.time_s * rate_hz)]) for p in poses]
    return {
        "cpu_percent": 100 * used_s[0] / elapsed_s,
        "loop_cpu_percent": 100 * used_s[1] / elapsed_s,
        "peak_memory_mb": peak_mb,
        "latency_p50_ms": np.median(latencies_ms),
        "latency_p90_ms": np.percentile(latencies_ms, 90),
        "latency_p99_ms": np.percentile(latencies_ms, 99),
        "latency_max_ms": max(latencies_ms),
        "first_pose_s": rig.poses[0].arrival_s - streaming_s.value,
        "launch_to_first_pose_s": rig.poses[0].arrival_s - launched_s,
        "pose_rate_hz": len(poses) / elapsed_s,
        "mae_m": error.mae_m,  # to show that the work measured was that of a sound flight
        "load_average": os.getloadavg()[0],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=60, help="how long to measure")
    parser.add_argument(
        "--realtime", action="store_true", help="the service's priority; needs root"
    )
    parser.add_argument("--link", choices=("pty", "udpin", "tcp"), default="pty")
    parser.add_argument("--set", action="append", default=[], metavar="TABLE.KEY=VALUE")
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()

    scenario = replace(SCENARIOS["hall"], rest_s=REST_S, duration_s=REST_S + 1.5 + args.seconds)
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"telemetry.endpoint=ipc://{folder}/telemetry", f"recorder.directory={folder}"]
        config = load_config(overrides=settings + args.set)
        rig = Rig(scenario, Path(folder), config, seed=1, link=args.link, cleared=True)
        environment = with_bytecode(f"{folder}/bytecode")
        rig.firmware.start_s = time.monotonic()
        if args.realtime:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(SERVICE_PRIORITY))
        forking = multiprocessing.get_context("fork")
        streaming_s = forking.Value("d", 0.0)
        radar = forking.Process(target=radar_side, args=(rig, streaming_s), daemon=True)
        radar.start()
        if args.realtime:
            os.sched_setparam(radar.pid, os.sched_param(1))
        try:
            figures = asyncio.run(measure(rig, streaming_s, environment))
        finally:
            radar.terminate()
            radar.join()

    missed = [name for name, limit in TARGETS.items() if not figures[name] < limit]
    if args.json:
        print(json.dumps(figures))
    else:
        for name, value in figures.items():
            target = f"  under {TARGETS[name]}" if name in TARGETS else ""
            print(f"{name:<24}{value:8.2f}{target}{'  MISSED' * (name in missed)}")
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
