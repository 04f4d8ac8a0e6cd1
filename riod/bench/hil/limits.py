"""How far a vehicle may lurch, from how far the same autopilot does on its true poses.

control.json holds the control's lurches. `benchmarks/control.py --write` makes it.
"""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

import msgspec

from riod.bench.hil.plan import OUTAGES
from riod.bench.hil.results import Check, Report
from riod.bench.hil.tampering import MAP_SHIFT_M, SIGNALS

CONTROL_FILE = Path(__file__).with_name("control.json")
OUTAGE_MARGIN_M = 0.25
WANDER_MARGIN_M = 0.5
HOME_MARGIN_M = 0.1
WANDER, HOME = "wander", "home"
LEAST_SEEDS = 5

Lurches = dict[str, list[float]]
"""In metres, for each outage, and under WANDER for stretches without one.

Under HOME is how far from its start the vehicle hovered at the end of the building's course.
"""


def read_control() -> dict[str, dict[str, Lurches]]:
    """By the autopilot's kind, and then by the pose message."""
    return msgspec.json.decode(CONTROL_FILE.read_bytes(), type=dict[str, dict[str, Lurches]])


def lurch_limit_m(control: Lurches, mode: str, fault: str) -> float:
    """For one flight. An outage's lurch is left to chance, so the control's worst counts."""
    wander_m = statistics.median(control[WANDER]) + WANDER_MARGIN_M
    if fault in OUTAGES:
        return round(max(max(control[fault]) + OUTAGE_MARGIN_M, wander_m), 2)
    # Waypoints and setpoints are places on the map, so the vehicle may follow the map's shift.
    shift_m = MAP_SHIFT_M if fault == "map_correction" and mode in ("mission", "offboard") else 0.0
    return round(wander_m + shift_m, 2)


def lurches(reports: Iterable[Report]) -> dict[tuple[str, str], list[float]]:
    """By mode and fault, from the cases that were flown to their end."""
    found = defaultdict(list)
    for case in (case for report in reports for case in report.cases):
        mode, _, fault = case.name.rpartition("/")
        lurch_m = case.value("lurch_m")
        if lurch_m is not None and all(c.passed for c in case.checks if c.name == "flown"):
            found[mode, fault].append(lurch_m)
    return found


def control_from(reports: Sequence[Report]) -> Lurches:
    """From the control's flights. Nothing happens in their corrections, which show the wander."""
    control: Lurches = defaultdict(list)
    for case in (case for report in reports for case in report.cases):
        if case.name == HOME and (home_m := case.value("home_m")) is not None:
            control[HOME].append(home_m)
    for (_, fault), values_m in sorted(lurches(reports).items()):
        if fault in (*OUTAGES, *SIGNALS):
            control[fault if fault in OUTAGES else WANDER] += values_m
    return {name: sorted(round(value, 2) for value in values) for name, values in control.items()}


def judge_medians(reports: Sequence[Report], control: Lurches) -> dict[str, Check]:
    """For each outage and for HOME, whether riod's median over all seeds keeps to the control's."""
    flown = control_from(reports)
    margins_m = dict.fromkeys(OUTAGES, OUTAGE_MARGIN_M) | {HOME: HOME_MARGIN_M}
    return {
        name: Check.at_most(
            "median_lurch_m",
            statistics.median(flown[name]),
            round(statistics.median(control[name]) + margin_m, 2),
            "the vehicle strays further than on true poses",
        )
        for name, margin_m in margins_m.items()
        if name in flown and name in control
    }
