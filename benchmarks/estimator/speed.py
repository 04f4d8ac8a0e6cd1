"""The estimator's time and memory, called from Python on one thread. Run it on an idle computer."""

import gc
import os
from collections.abc import Iterable
from pathlib import Path
from time import perf_counter_ns

import numpy as np
from msgspec.structs import replace

from benchmarks.estimator.flights import Table, walk
from riod.estimator import Estimator
from riod.replay.run import replay
from riod.samples import Array, ImuSample, RadarScan, Sample
from riod.sim import SCENARIOS, simulate

REPEATS = 11


def _timed(estimator: Estimator, samples: Iterable[Sample]) -> tuple[Array, Array]:
    """Microseconds for each IMU sample and for each scan, while there is an estimate."""
    imu, scans = [], []
    for sample in samples:
        running = estimator.estimate() is not None
        started = perf_counter_ns()
        estimator.add(sample)
        elapsed = perf_counter_ns() - started
        if running and isinstance(sample, ImuSample):
            imu.append(elapsed)
        elif running and isinstance(sample, RadarScan):
            scans.append(elapsed)
    return np.array(imu) / 1e3, np.array(scans) / 1e3


def on_the_walk() -> Table:
    samples, config, _ = walk()
    cpu_s = np.median([replay(samples, config).estimator_cpu_s for _ in range(REPEATS)])
    runs = [_timed(Estimator(config), samples) for _ in range(REPEATS)]
    imu_us, scan_us = (np.concatenate(times) for times in zip(*runs, strict=True))
    p50, p99 = np.percentile(scan_us, [50, 99])
    yield ["What", "Time"]
    yield ["`estimator_cpu_s`", f"{cpu_s:.2g} s"]
    yield ["IMU sample, p50", f"{np.median(imu_us):.2g} µs"]
    yield ["Scan, p50 and p99", f"{p50 / 1e3:.2g} and {p99 / 1e3:.2g} ms"]


def by_points() -> Table:
    yield ["Points a scan", "Scan p50, ms", "Scan p99, ms"]
    for points in (40, 130, 500):
        scenario = replace(SCENARIOS["hall"], points_per_scan=points, reflectors_per_m2=points / 15)
        flight = simulate(scenario, 1, 60.0)
        _, scan_us = _timed(Estimator(flight.config), flight.samples)
        mean = np.mean([len(scan.points) for scan in flight.scans])
        yield [f"{mean:.0f}", *(f"{p / 1e3:.2f}" for p in np.percentile(scan_us, [50, 99]))]


def _resident_mb() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def by_duration() -> Table:
    length_s = SCENARIOS["hall"].duration_s
    flight = simulate("hall", 1, 10 * length_s)
    ends = np.searchsorted(flight.arrivals_s, length_s * np.arange(11))
    estimator, first_mb = Estimator(flight.config), 0.0
    yield ["Part of the flight, s", "Scan p50, ms", "Scan p99, ms", "Memory grown, MB"]
    for part in range(10):
        _, scan_us = _timed(estimator, flight.samples[ends[part] : ends[part + 1]])
        first_mb = first_mb or _resident_mb()
        if part in (0, 4, 9):
            times = [f"{p / 1e3:.2f}" for p in np.percentile(scan_us, [50, 99])]
            span = f"{part * length_s:.0f} to {(part + 1) * length_s:.0f}"
            yield [span, *times, f"{_resident_mb() - first_mb:.1f}"]
