"""The daemon with two radars and the map, for half an hour over ever new ground.

Run: python -m benchmarks.mapping.daemon [--minutes 30]

The recorder and a telemetry subscriber run too. Latency is measured as in benchmarks/daemon.py.
A pose is late if it takes longer than the 20 ms until the next one is due. The machine delays
the emulators as well: `late_poses_alone` leaves out those that came while a bare timer beside the
emulators was over 5 ms late.
"""

import argparse
import asyncio
import gc
import itertools
import multiprocessing
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.daemon import cpu_s, memory_mb
from riod.bench.rig import Rig
from riod.config import load_config
from riod.ground.subscriber import Subscriber
from riod.mapping.file import load_map
from riod.sim.scenarios import Scenario

LATE_MS = 20.0
SPEED_MPS, LANE_M = 0.7, 18.0


def spiral(minutes):
    """Outwards over a field, in lanes that are too far apart to close a loop."""
    corners, way_m = [0j], 0.0
    for leg in itertools.count():
        length_m = LANE_M * (leg // 2 + 1)
        corners.append(corners[-1] + length_m * 1j**leg)
        if (way_m := way_m + length_m) > 60 * minutes * SPEED_MPS:
            break
    return Scenario(
        duration_s=60 * minutes + 15,
        route_m=tuple((corner.real, corner.imag) for corner in corners),
        extent_m=(length_m / 2, length_m / 2),
        speed_mps=SPEED_MPS,
        rest_s=8.0,
        wall_margin_m=None,
        reflectors_per_m2=0.7,
        points_per_scan=45.0,
    )


def radar_side(rig):
    async def serve():
        radars = asyncio.gather(*(radar.run() for radar in rig.radars))
        with Subscriber(rig.config.telemetry.endpoint) as subscriber:
            while not radars.done():
                subscriber.receive(0)
                await asyncio.sleep(0.05)
        radars.result()

    asyncio.run(serve())


async def measure(rig):
    written_s, rate_hz = {}, rig.flight.scenario.imu_rate_hz

    def note_write(sample):
        written_s[round(sample.time_s * rate_hz)] = time.monotonic()
        return sample

    rig.firmware.alter_imu = note_write
    autopilot, stalls = asyncio.create_task(rig.autopilot.run()), [0.0]
    async with rig.daemon() as daemon:
        await rig.until(lambda: rig.poses, 60)
        await asyncio.sleep(5)
        first, began_s, began_cpu_s = len(rig.poses), time.monotonic(), cpu_s(daemon.pid)
        early_mb = memory_mb(daemon.pid, "VmRSS")
        while rig.time_s < rig.flight.scenario.duration_s - 1:
            due_s = time.monotonic() + 0.02
            await asyncio.sleep(0.02)
            if time.monotonic() - due_s > 0.005:
                stalls.append(time.monotonic())
        elapsed_s, used_s = time.monotonic() - began_s, cpu_s(daemon.pid) - began_cpu_s
        poses, peak_mb = rig.poses[first:], memory_mb(daemon.pid, "VmHWM")
    autopilot.cancel()
    latencies_ms = np.array([p.arrival_s - written_s[round(p.time_s * rate_hz)] for p in poses])
    latencies_ms *= 1e3
    late_s = [pose.arrival_s for pose in itertools.compress(poses, latencies_ms > LATE_MS)]
    thirds = np.array_split(latencies_ms, 3)
    stalls_s = np.array(stalls)
    return {
        "cpu_percent": 100 * used_s[0] / elapsed_s,
        "loop_cpu_percent": 100 * used_s[1] / elapsed_s,
        "early_memory_mb": early_mb,
        "peak_memory_mb": peak_mb,
        "poses": len(poses),
        "longest_gap_ms": 1e3 * np.diff([pose.time_s for pose in poses]).max(),
        "latency_p99_first_third_ms": np.percentile(thirds[0], 99),
        "latency_p99_last_third_ms": np.percentile(thirds[2], 99),
        "latency_max_ms": latencies_ms.max(),
        "late_poses": len(late_s),
        "late_poses_alone": sum(abs(stalls_s - time_s).min() > 0.05 for time_s in late_s),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--set", action="append", default=[], metavar="TABLE.KEY=VALUE")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"telemetry.endpoint=ipc://{folder}/telemetry", f"recorder.directory={folder}"]
        settings += ["map.enabled=true", "autopilot.pose=map"]
        settings += ["extra_radar.1.rotation_deg=[0,47,150]", *args.set]
        config = load_config(overrides=settings)
        rig = Rig(spiral(args.minutes), Path(folder), config, seed=1, cleared=True)
        gc.disable()  # a collection among the flight's samples would count as the daemon's delay
        rig.firmware.start_s = time.monotonic()
        radars = multiprocessing.get_context("fork").Process(target=radar_side, args=(rig,))
        radars.start()
        try:
            figures = asyncio.run(measure(rig))
        finally:
            radars.terminate()
            radars.join()
        for path in Path(folder).glob("*.map"):
            figures |= {"submaps": len(load_map(path).points), "map_mb": path.stat().st_size / 1e6}
        print(*(f"{name:<28}{value:10.2f}" for name, value in figures.items()), sep="\n")
        print(rig.log)


if __name__ == "__main__":
    main()
