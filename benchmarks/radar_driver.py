"""The radar driver against the emulator: its CPU time, its stamps, and its recovery from faults.

python benchmarks/radar_driver.py
"""

import asyncio
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from riod.bench.emulators.radar_emulator import FAULTS, RadarEmulator
from riod.config.radar import RadarConfig
from riod.drivers.gathering import new_loop
from riod.drivers.radar.driver import RadarDriver

POINTS = np.random.default_rng(0).uniform([1, -4, -3, -1, 10], [9, 4, 3, 1, 30], (60, 5))
STEADY_S = 20.0
FAULT_S = 2.0


async def measure(folder):
    true_s, stamps_s = [], []
    radar = RadarEmulator(lambda time_s: true_s.append(time_s) or POINTS, folder)
    # On its own thread, the emulator stays out of this thread's CPU time.
    radar_loop = asyncio.new_event_loop()
    threading.Thread(target=radar_loop.run_until_complete, args=[radar.run()], daemon=True).start()
    config = RadarConfig(radar.cli_path, radar.data_path)
    driver = RadarDriver(config, lambda scan: stamps_s.append(scan.time_s))
    task = asyncio.create_task(driver.run())

    async def wait_for_scan(after_s):
        while not stamps_s or stamps_s[-1] < after_s:  # noqa: ASYNC110
            await asyncio.sleep(0.005)
        return time.monotonic() - after_s

    await wait_for_scan(time.monotonic() + 2.0)
    for packet_bytes in (64, 512):
        radar.packet_bytes = packet_bytes
        first, cpu_s = len(stamps_s), time.thread_time()
        await asyncio.sleep(STEADY_S)
        cpu_s = time.thread_time() - cpu_s
        errors_ms = 1e3 * np.abs(np.array(stamps_s[first:])[:, None] - true_s).min(axis=1)
        print(
            f"15 Hz, {len(POINTS)} points, packets of {radar.packet_bytes} bytes: "
            f"{100 * cpu_s / STEADY_S:.2f} % of a core; "
            f"stamp error median {np.median(errors_ms):.2f} ms, worst {errors_ms.max():.2f} ms"
        )

    print(f"from the end of a {FAULT_S:g} s fault to the next fresh scan:")
    for fault in FAULTS:
        radar_loop.call_soon_threadsafe(radar.inject, fault, FAULT_S)
        print(f"  {fault:<9}{await wait_for_scan(time.monotonic() + FAULT_S):.2f} s")
    task.cancel()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(measure(Path(name)))
