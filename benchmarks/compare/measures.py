"""One run of one side, for each part that runs on this computer's own processor."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from statistics import median

from benchmarks.compare.sides import ROOT, Side, run

WALK = ROOT.parent / "shared/data/walk"
DRIVER = Path(__file__).with_name("walk.py")
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1"}

Figures = dict[str, float]


def estimator(side: Side, backend: str) -> Figures:
    setting = f"estimator.backend={backend}"
    result = json.loads(run(side.python, "-P", DRIVER, WALK, 5, setting, env=ONE_THREAD))
    return {f"Estimator's CPU on the walk, {backend}, s": median(result["cpu_s"])}


def daemon(side: Side, seconds: float, everything: Side | None = None) -> Figures:
    """The side that is `everything` has two radars, the map, the obstacles and GNSS."""
    options = ["--python", side.python, "--seconds", seconds, "--json"]
    options += ["--everything"] * (side == everything)
    output = run(sys.executable, "-m", "benchmarks.daemon", *options, cwd=ROOT)
    figures = json.loads(output.splitlines()[-1])
    return {
        "Daemon's CPU, % of a core": figures["cpu_percent"],
        "IMU in to pose out, p50, ms": figures["latency_p50_ms"],
        "IMU in to pose out, p99, ms": figures["latency_p99_ms"],
        "Daemon's peak memory, MB": figures["peak_memory_mb"],
        "Error of those flights, m": figures["mae_m"],
    }


def compiling(side: Side) -> Figures:
    """Cython and the compilers, from nothing. The memory is that of all of them at once."""
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        for name in ("riod", "configs"):
            shutil.copytree(side.source / name, Path(folder, name))
        for name in ("setup.py", "pyproject.toml", "README.md"):
            shutil.copy(side.source / name, folder)
        command = [sys.executable, "setup.py", "build_ext"]
        environment = os.environ | {"CCACHE_DISABLE": "1"}
        before, peak_mb = os.times(), 0.0
        build = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
        while build.poll() is None:
            peak_mb = max(peak_mb, _resident_mb(build.pid))
            time.sleep(0.05)
        after = os.times()
        if build.returncode:
            log.seek(0)
            sys.exit(f"{log.read()[-4000:]}The kernels of {side.source} do not compile.")
    cpu_s = (
        after.children_user + after.children_system - before.children_user - before.children_system
    )
    return {"Compiling, CPU s": cpu_s, "Compiling, peak memory, MB": peak_mb}


def _resident_mb(pid: int) -> float:
    """Of a process and all that it started."""
    total = 0.0
    with suppress(OSError):  # it has just ended
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        total = pages * os.sysconf("SC_PAGE_SIZE") / 1e6
        for file in Path(f"/proc/{pid}/task").glob("*/children"):
            total += sum(_resident_mb(int(child)) for child in file.read_text().split())
    return total
