"""Prints the map's tables. benchmarks.mapping.daemon measures its cost in the daemon.

Run: python -m benchmarks.mapping [TABLE ...]
"""

import argparse
import os
import tempfile
from pathlib import Path

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from benchmarks.mapping import tables

RECORDED, SIMULATED = ("shared", "echoes", "walk", "kart"), ("buildings", "revisits", "sites")

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of {', '.join(RECORDED + SIMULATED)}")
    parser.add_argument("--seeds", type=int, nargs=2, default=(100, 109), metavar=("FROM", "TO"))
    args = parser.parse_args()
    if unknown := set(args.tables) - {*RECORDED, *SIMULATED}:
        parser.error(f"there is no table {', '.join(sorted(unknown))}")
    for name in args.tables or RECORDED + SIMULATED:
        print(f"\n## {name}\n")
        if name in RECORDED and not tables.SHARED.is_dir():
            print(f"Skipped: the recordings are not in {tables.SHARED}.")
            continue
        with tempfile.TemporaryDirectory() as folder:
            for number, cells in enumerate(getattr(tables, name)(Path(folder), range(*args.seeds))):
                print("|", " | ".join(cells), "|", flush=True)
                if not number:
                    print("|", " | ".join(["---"] * len(cells)), "|")
