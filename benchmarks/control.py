"""Compares closed-loop flights of riod with the control's, which fly on the true poses.

    python benchmarks/control.py [--write] RESULT.json...

The results are those of `riod hil`, with and without `--control`. Where the control's are left out,
the stored ones serve. `--write` stores the given ones, and with that sets the bench's limits.
It exits with 1 if riod's median lurch in an outage, or its median distance from home after
`--course building`, is too far above the control's.
"""

import argparse
import json
import re
import statistics
import sys
from collections import defaultdict
from pathlib import Path

import msgspec

from riod.bench.hil import limits
from riod.bench.hil.results import Report


def read_reports(paths: list[Path]) -> dict[tuple[str, str, str], list[Report]]:
    """By the autopilot, the message and the source of the poses."""
    groups = defaultdict(list)
    for path in paths:
        try:
            report = msgspec.json.decode(path.read_bytes(), type=Report)
        except (OSError, msgspec.DecodeError) as error:
            sys.exit(f"cannot read {path} as a result of riod hil: {error}")
        if not (report.poses and report.message):
            sys.exit(f"{path} is not a closed-loop result of this version. Fly it again.")
        groups[report.setup, report.message, report.poses].append(report)
    for (kind, message, poses), reports in groups.items():
        if (seeds := len({report.seed for report in reports})) < limits.LEAST_SEEDS:
            sys.exit(
                f"{kind} on {message} from {poses} has {seeds} seeds. Fly {limits.LEAST_SEEDS}."
            )
    return groups


def spread(values_m: list[float]) -> str:
    """The median, the range and the count."""
    low, high = min(values_m), max(values_m)
    return f"{statistics.median(values_m):.2f} ({low:.2f} to {high:.2f}; {len(values_m)})"


def main() -> int:
    """Prints a table, and returns the exit code."""
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("results", type=Path, nargs="+", metavar="RESULT.json")
    parser.add_argument("--write", action="store_true", help="store the control's lurches")
    args = parser.parse_args()
    groups, control = read_reports(args.results), limits.read_control()
    for (kind, message, poses), reports in groups.items():
        if poses == "truth":
            control[kind][message] |= limits.control_from(reports)
    if args.write:
        text = json.dumps(control, indent=2, sort_keys=True)
        limits.CONTROL_FILE.write_text(re.sub(r"\s+(?=[\d\]])", " ", text) + "\n")  # a list a line

    passed = True
    print("| Autopilot | Message | Poses | Event | Off by, m | Control | Limit of the median | |")
    print("|---" * 8 + "|")
    for (kind, message, poses), reports in sorted(groups.items()):
        flown, own = limits.control_from(reports), control[kind][message]
        for fault, check in limits.judge_medians(reports, own).items():
            verdict = "pass" if check.passed else "FAIL"
            cells = (kind, message, poses, fault, spread(flown[fault]), spread(own[fault]))
            print(f"| {' | '.join(cells)} | {check.limit:.2f} | {verdict} |")
            passed &= check.passed
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
