"""Prints the accuracy and speed tables of docs/results.md.

Run: python -m benchmarks.estimator [TABLE ...]
"""

import argparse
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks.estimator import accuracy, speed
from benchmarks.estimator.flights import print_table

TABLES = {
    "recorded": accuracy.recorded,
    "simulated": accuracy.simulated,
    "mounting": accuracy.mounting,
    "ablation": accuracy.ablation,
    "speed": speed.on_the_walk,
    "points": speed.by_points,
    "duration": speed.by_duration,
}
NEED_RECORDINGS = {"recorded", "ablation", "speed"}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
    names = parser.parse_args().tables or list(TABLES)
    if unknown := set(names) - set(TABLES):
        parser.error(f"there is no table {', '.join(sorted(unknown))}")
    for name in names:
        print_table(name, TABLES[name](), name in NEED_RECORDINGS)
