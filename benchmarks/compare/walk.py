"""Feeds the walk to whichever riod this Python has, through the public API.

    walk.py FOLDER REPEATS [TABLE.KEY=VALUE ...]

Like a replay it takes an estimate after each scan. Prints JSON: the CPU time of each repeat, and
where the kernels lie in memory.
"""

import json
import os
import sys
from pathlib import Path
from time import process_time

from riod.config import load_config
from riod.estimator import Estimator
from riod.recording import open_recording
from riod.samples import RadarScan


def fly(config, samples):
    estimator = Estimator(config)
    for sample in samples:
        estimator.add(sample)
        if type(sample) is RadarScan:
            estimator.estimate()
    if estimator.estimate() is None:
        sys.exit(f"The walk ended without a pose: {estimator.health}")


if __name__ == "__main__":
    folder, repeats = Path(sys.argv[1]), int(sys.argv[2])
    config = load_config(folder / "walk.toml", sys.argv[3:])
    samples = list(open_recording(folder / "walk.bag", config))
    cpu_s = []
    for _ in range(repeats):
        os.getppid()  # count.c counts from one such call to the next
        started_s = process_time()
        fly(config, samples)
        cpu_s.append(process_time() - started_s)
        os.getppid()
    starts = {}
    for line in Path("/proc/self/maps").read_text().splitlines():
        if "/riod/_fast/" in line:
            starts.setdefault(line.split(maxsplit=5)[5], int(line.partition("-")[0], 16))
    print(json.dumps({"cpu_s": cpu_s, "kernels": starts}))
