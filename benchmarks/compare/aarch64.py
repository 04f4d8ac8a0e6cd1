"""Counts the instructions of the walk under qemu, with kernels built as for the bundle."""

import json
import os
import re
import sys
import tempfile
from collections import Counter, defaultdict
from functools import cache
from pathlib import Path

from benchmarks.compare.measures import DRIVER, ONE_THREAD, WALK, Figures
from benchmarks.compare.sides import ROOT, Side, run

CROSS = [ROOT / "deploy/cross.sh", 12]
PROCESSORS = {"cortex-a72": "Pi 4", "cortex-a53": "Pi Zero 2 W"}
OUTSIDE = "Python, NumPy and the C library"
Profile = dict[str, Counter[str]]
"""For each function of the kernels, its instructions: all, and vector and scalar arithmetic."""
_ARITHMETIC = re.compile(r"f(add|sub|n?mul|div|sqrt|n?madd|n?msub|mla|mls)p?\s+(\w)")


def instructions(side: Side) -> Figures:
    figures = {}
    for processor, counts in _profiles(side).items():
        total = sum(count["all"] for count in counts.values())
        name = f"{processor}, as in a {PROCESSORS[processor]}"
        figures[f"Millions of instructions on the walk: {name}"] = total / 1e6
        figures[f"Of those, in the kernels: {name}"] = (total - counts[OUTSIDE]["all"]) / 1e6
    return figures


def print_hot_spots(side: Side) -> None:
    print("\n| Function | Millions of instructions | Float arithmetic | Of that, NEON |")
    print(f"{'|---' * 4}|")
    counts = _profiles(side)["cortex-a53"]
    for name, count in sorted(counts.items(), key=lambda item: -item[1]["all"])[:16]:
        floats = count["vector"] + count["scalar"]
        shares = f"{floats / count['all']:.0%} | {count['vector'] / floats:.0%}" if floats else "|"
        print(f"| {name[-70:]} | {count['all'] / 1e6:.1f} | {shares} |")


@cache
def _profiles(side: Side) -> dict[str, Profile]:
    """On each processor."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = ONE_THREAD | {"PATH": path, "PYTHONHASHSEED": "0"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(*CROSS, "wheel", side.source, folder, env=environment)
        (wheel,) = folder.glob("*.whl")
        drone = ["--python-version", "3.11", "--python-platform", "aarch64-manylinux_2_36"]
        install = ["uv", "pip", "install", "--constraints", ROOT / "constraints.txt", *drone]
        run(*install, "--target", folder / "site", f"{wheel}[bags]", env=environment)
        major = re.search(r"version (\d+)", run("qemu-aarch64", "--version"))[1]
        plugin = folder / "count.so"
        source = Path(__file__).with_name("count.c")
        run("gcc", "-O2", "-shared", "-fPIC", f"-DQEMU_MAJOR={major}", source, "-o", plugin)
        environment |= {
            "PYTHONPATH": str(folder / "site"),
            "QEMU_PLUGIN": str(plugin),
            "BLOCKS": str(folder / "blocks"),
        }
        return {name: _profile(environment | {"QEMU_CPU": name}) for name in PROCESSORS}


def _profile(environment: dict[str, str]) -> Profile:
    kernels = json.loads(run(*CROSS, "python", DRIVER, WALK, 1, env=environment))["kernels"]
    code = {start + at: line for file, start in kernels.items() for at, *line in _code(file)}
    counts = defaultdict(Counter)
    for line in Path(environment["BLOCKS"]).read_text().splitlines():
        first, length, runs = map(int, line.split())
        for address in range(first, first + 4 * length, 4):
            function, kind = code.get(address, (OUTSIDE, "other"))
            counts[function].update({"all": runs, kind: runs})
    return counts


def _code(file: str):
    """The offset, function and kind of each instruction in a library."""
    function = ""
    for line in run("aarch64-linux-gnu-objdump", "-dC", "--no-show-raw-insn", file).splitlines():
        if heading := re.match(r"\w+ <(.+)>:$", line):
            function = re.sub(r"^__pyx_\w+?_fast_\d+|\(.*", "", heading[1])
        elif found := re.match(r"\s+(\w+):\s+(.+)", line):
            arithmetic = _ARITHMETIC.match(found[2])
            kind = "other" if not arithmetic else "vector" if arithmetic[2] == "v" else "scalar"
            yield int(found[1], 16), function, kind
