"""The daemon's CPU, memory, latency and time to the first pose, measured from outside.

`riod run` flies the emulated rig with a 200 Hz IMU, a 15 Hz radar, the recorder and a telemetry
subscriber, all at one priority. Latency runs from just before the write of an IMU frame to the read
of its pose, so it includes two passes through a pseudo-terminal and the waking of both processes.
Memory is that of the daemon and its child processes; its slope leaves out the first five minutes,
or the first half of a shorter run.

With --everything there is a second radar that looks ahead, the map, the obstacles, and a satellite
receiver at 5 Hz, for which the poses also go back as fixes.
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
from riod.bench.hil.parameter_file import read_parameter_file
from riod.bench.rig import Rig
from riod.config import load_config
from riod.drivers.autopilot.wire import FrameWriter, mavlink
from riod.gnss.earth import Px4Plane
from riod.ground.metrics import evaluate
from riod.ground.subscriber import Subscriber
from riod.sim import SCENARIOS
from riod.sim.gnss import FixErrors, Receiver

REST_S = 4.0
SERVICE_PRIORITY = 20
ROOT = Path(__file__).parents[1]
BYTECODE = ROOT / "build" / "bytecode"
SETTLING_MIN = 5
EVERYTHING = """
[radar]
profile = "awr1843-pair-low.cfg"
[[extra_radar]]
profile = "awr1843-pair-high.cfg"
rotation_deg = [0, 10, 0]
[map]
enabled = true
[obstacles]
enabled = true
[gnss]
enabled = true
"""
ORIGIN = (47.4, 8.5, 488.0)
FIX_PERIOD_S = 0.2


def radar_side(rig, streaming_s):
    """Runs in a process of its own, so that simulating a scan does not delay reading a pose."""

    async def serve():
        radar = asyncio.gather(*(each.run() for each in rig.radars))
        with Subscriber(rig.config.telemetry.endpoint) as subscriber:
            while not radar.done():
                subscriber.receive(0)
                if rig.radar.streaming and not streaming_s.value:
                    streaming_s.value = time.monotonic()
                await asyncio.sleep(0.02)
        radar.result()

    asyncio.run(serve())


def add_receiver(rig):
    """Give the emulated PX4 an origin, riod's parameters for GNSS, and fixes of the truth."""
    firmware, advance, due_s = rig.firmware, rig.firmware.advance, 0.0
    for name in ("px4.params", "px4-gnss.params"):
        for key, value in read_parameter_file(ROOT / "deploy" / name).items():
            firmware.parameters[key] = int(value) if value.is_integer() else value
    firmware.origin = (round(1e7 * ORIGIN[0]), round(1e7 * ORIGIN[1]), round(1e3 * ORIGIN[2]))
    receiver = Receiver(FixErrors(), Px4Plane(*ORIGIN[:2]), np.random.default_rng(1))
    writer = FrameWriter(firmware.system, mavlink.MAV_COMP_ID_AUTOPILOT1)

    def with_fixes(now_s):
        nonlocal due_s
        frames, time_s = advance(now_s), firmware.flight_time(now_s)
        if time_s < due_s:
            return frames
        due_s, (x, y, z) = max(due_s + FIX_PERIOD_S, time_s), rig.flight.state(time_s)[0]
        fix = receiver.fix(time_s, complex(x, y), ORIGIN[2] + z)
        place = (1e7 * fix.latitude_deg, 1e7 * fix.longitude_deg, 1e3 * fix.altitude_m)
        fields = (1e6 * (time_s + firmware.uptime_at_start_s), 3, *place, 80, 150, 0, 0, 12, 0)
        message = mavlink.MAVLink_gps_raw_int_message(*map(round, fields), 1100, 1600)
        return [writer.pack(message), *frames]

    firmware.advance = with_fixes


def family(pid):
    children = Path(f"/proc/{pid}/task").glob("*/children")
    return [pid, *(int(child) for file in children for child in file.read_text().split())]


def cpu_s(pid):
    """Of all threads and of the loop's, to the nanosecond."""
    files = [file for p in family(pid) for file in Path(f"/proc/{p}/task").glob("*/schedstat")]
    threads = {int(file.parent.name): int(file.read_text().split()[0]) for file in files}
    return np.array([sum(threads.values()), threads[pid]]) / 1e9


def memory_mb(pid, field):
    statuses = (Path(f"/proc/{member}/status").read_text() for member in family(pid))
    return sum(int(re.search(rf"{field}:\s*(\d+)", text)[1]) for text in statuses) * 1024 / 1e6


def with_bytecode(python):
    """An environment in which the daemon starts from compiled modules, as after pip install."""
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(BYTECODE), "PYTHONDONTWRITEBYTECODE": ""}
    imports = "import riod.cli.run, riod.daemon.loop"
    subprocess.run([python, "-Pc", imports], env=environment, check=True)
    return environment


def run_command(riod, rig, settings):
    """The rig's config file may hold keys that another checkout does not know."""
    if rig.config.extra_radar:
        return [*riod, "run", "-c", str(rig.config_path)]
    radar, autopilot = rig.config.radar, rig.config.autopilot
    ports = {
        "radar.cli_port": radar.cli_port,
        "radar.data_port": radar.data_port,
        "autopilot.url": autopilot.url,
        "autopilot.state_file": autopilot.state_file,
    }
    settings = [*settings, *(f"{key}={value}" for key, value in ports.items())]
    return [*riod, "run", *(word for setting in settings for word in ("--set", setting))]


async def measure(rig, streaming_s, command, environment):
    written_s = {}
    rate_hz = rig.flight.scenario.imu_rate_hz

    def note_write(sample):
        written_s[round(sample.time_s * rate_hz)] = time.monotonic()
        return sample

    rig.firmware.alter_imu = note_write
    autopilot = asyncio.create_task(rig.autopilot.run())
    launched_s = time.monotonic()
    with rig.log_path.open("ab") as log:
        daemon = await asyncio.create_subprocess_exec(*command, env=environment, stderr=log)
    try:
        await rig.until(lambda: rig.poses, 60)
        await asyncio.sleep(max(REST_S + 1 - rig.time_s, 1))
        first, began_s, began_cpu_s = len(rig.poses), time.monotonic(), cpu_s(daemon.pid)
        memory = []
        while (left_s := rig.flight.scenario.duration_s - 0.5 - rig.time_s) > 0:
            memory.append((rig.time_s / 60, memory_mb(daemon.pid, "VmRSS")))
            await asyncio.sleep(min(left_s, 2))
        elapsed_s, used_s = time.monotonic() - began_s, cpu_s(daemon.pid) - began_cpu_s
        poses = rig.poses[first:]
        peak_mb = memory_mb(daemon.pid, "VmHWM")
    finally:
        daemon.terminate()
        await daemon.wait()
    autopilot.cancel()
    if not (poses and memory):
        sys.exit("No pose came in the time measured. Give more --seconds, or stop other programs.")
    error = evaluate(trajectory_of(rig.poses), rig.flight.truth)
    latencies_ms = [1e3 * (p.arrival_s - written_s[round(p.time_s * rate_hz)]) for p in poses]
    settled = min(SETTLING_MIN, memory[-1][0] / 2)
    minutes, sizes_mb = np.transpose([row for row in memory if row[0] >= settled])
    return {
        "cpu_percent": 100 * used_s[0] / elapsed_s,
        "loop_cpu_percent": 100 * used_s[1] / elapsed_s,
        "peak_memory_mb": peak_mb,
        "memory_kb_per_min": 1e3 * np.polyfit(minutes, sizes_mb, 1)[0],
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
    parser.add_argument("--seconds", type=float, default=60, help="how long to measure; 6 or more")
    parser.add_argument(
        "--python", default=sys.executable, help="run the riod that is installed for this Python"
    )
    parser.add_argument(
        "--realtime", action="store_true", help="the service's priority; needs root"
    )
    parser.add_argument("--link", choices=("pty", "udpin", "tcp"), default="pty")
    parser.add_argument("--set", action="append", default=[], metavar="TABLE.KEY=VALUE")
    parser.add_argument("--everything", action="store_true", help="all features at once")
    parser.add_argument("--json", action="store_true")
    args = parser.parse_args()

    scenario = replace(SCENARIOS["hall"], rest_s=REST_S, duration_s=REST_S + 1.5 + args.seconds)
    riod = [args.python, "-P", "-m", "riod"]
    environment = with_bytecode(args.python)
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"telemetry.endpoint=ipc://{folder}/telemetry", f"recorder.directory={folder}"]
        settings += args.set
        stated = Path(folder, "stated.toml")
        stated.write_text(EVERYTHING if args.everything else "")
        config = load_config(stated, overrides=settings)
        rig = Rig(scenario, Path(folder), config, seed=1, link=args.link, cleared=True)
        if config.gnss.enabled:
            add_receiver(rig)
        rig.firmware.start_s = time.monotonic()
        if args.realtime:
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(SERVICE_PRIORITY))
        forking = multiprocessing.get_context("fork")
        streaming_s = forking.Value("d", 0.0)
        radar = forking.Process(target=radar_side, args=(rig, streaming_s), daemon=True)
        radar.start()
        if args.realtime:  # a real radar takes none of the computer's time
            os.sched_setparam(radar.pid, os.sched_param(1))
        try:
            command = run_command(riod, rig, settings)
            figures = asyncio.run(measure(rig, streaming_s, command, environment))
        finally:
            radar.terminate()
            radar.join()

    if args.json:
        print(json.dumps(figures))
    else:
        print(*(f"{name:<24}{value:8.2f}" for name, value in figures.items()), sep="\n")


if __name__ == "__main__":
    main()
