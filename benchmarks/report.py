"""The peak memory of `riod report` for a simulated flight, and for one ten times as long.

Each is replayed with obstacles, and reported with its truth.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path


def peak_mb(*arguments: object) -> float:
    command = [sys.executable, "-m", "riod", *map(str, arguments)]
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"Failed: {' '.join(command)}")
    return usage.ru_maxrss * 1024 / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=90, help="of the shorter flight")
    seconds, peaks_mb = parser.parse_args().seconds, []
    for duration_s in (seconds, 10 * seconds):
        with tempfile.TemporaryDirectory() as folder:
            flown, out = Path(folder, "flown"), Path(folder, "out")
            peak_mb("sim", "sparse", "--seed", 1, "--duration", duration_s, "--out", flown)
            recording = flown / "recording.mcap"
            peak_mb("replay", recording, "--set", "obstacles.enabled=true", "--out", out)
            peaks_mb.append(peak_mb("report", out, "--truth", flown))
        print(f"{duration_s:.0f} s: {peaks_mb[-1]:.0f} MB", flush=True)
    print(f"ratio: {peaks_mb[1] / peaks_mb[0]:.2f}")


if __name__ == "__main__":
    main()
