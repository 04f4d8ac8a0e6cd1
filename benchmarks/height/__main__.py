"""Prints how well height is held, and how honest its covariance is.

Run: python -m benchmarks.height [TABLE ...] [--set TABLE.KEY=VALUE]
"""

import argparse
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks.estimator.flights import print_table
from benchmarks.height import kart, tables

TABLES = {
    "kart": kart.alone,
    "kart-barometer": kart.with_barometer,
    "kart-both": kart.both_radars,
    "walk": tables.thinned_walk,
    "shared": tables.shared,
    "simulated": tables.simulated,
    "uncalibrated": tables.uncalibrated,
    "aids": tables.aids,
    "pair": tables.pair,
    "hours": tables.hours,
}
NEED_RECORDINGS = {"kart", "kart-barometer", "kart-both", "walk", "shared"}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; default: not hours")
    parser.add_argument("--set", action="append", default=[], help="a config key for every run")
    parser.add_argument("--draws", type=int, help="fewer or more seeds than each table's own")
    parser.add_argument("--first", type=int, default=301, help="the first seed; default: 301")
    args = parser.parse_args()
    names = args.tables or [name for name in TABLES if name != "hours"]
    if unknown := set(names) - set(TABLES):
        parser.error(f"there is no table {', '.join(sorted(unknown))}")
    options = tables.Options(args.set, args.draws, args.first)
    for name in names:
        print_table(name, TABLES[name](options), name in NEED_RECORDINGS)
