"""What a bench test found, as text, JSON and JUnit XML."""

import math
import re
from collections.abc import Iterable
from typing import Literal, Self
from xml.etree import ElementTree

import msgspec
from msgspec import UNSET, Struct, UnsetType

from riod import __version__

FORMAT_VERSION = 1
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")
_BUSY_STALL_S = 0.02
_BUSY_CLOCK_RATE = 0.95

Outcome = Literal["passed", "failed", "skipped"]


class Check(Struct, frozen=True):
    """One requirement. The name carries the unit. `message` says what is wrong, if anything."""

    name: str
    passed: bool
    value: float | None = None
    limit: float | None = None
    message: str = ""

    @classmethod
    def at_most(cls, name: str, value: float, limit: float, complaint: str) -> Self:
        """NaN fails."""
        return cls._measured(name, value <= limit, value, limit, complaint)

    @classmethod
    def at_least(cls, name: str, value: float, limit: float, complaint: str) -> Self:
        """NaN fails."""
        return cls._measured(name, value >= limit, value, limit, complaint)

    @classmethod
    def without(cls, name: str, problem: str) -> Self:
        """Passes if `problem` is empty."""
        return cls(name, not problem, message=problem)

    @classmethod
    def _measured(cls, name: str, passed: bool, value: float, limit: float, complaint: str) -> Self:
        if not math.isfinite(value):
            return cls(name, False, None, limit, f"{complaint}.")
        message = "" if passed else f"{complaint}: {name} is {value:.3g}, the limit {limit:g}."
        return cls(name, bool(passed), round(float(value), 4), limit, message)


Findings = tuple[list[Check], dict[str, float]]
"""Checks, and figures without a limit."""


class Case(Struct, frozen=True):
    """One stretch of the flight. `figures` are measured, but have no limit."""

    name: str
    description: str
    outcome: Outcome
    duration_s: float = 0.0
    checks: list[Check] = []
    figures: dict[str, float] = {}

    @classmethod
    def judged(
        cls,
        name: str,
        description: str,
        duration_s: float,
        checks: list[Check],
        figures: dict[str, float] | None = None,
    ) -> Self:
        """It passes if all its checks do."""
        outcome: Outcome = "passed" if all(check.passed for check in checks) else "failed"
        rounded = {key: round(float(value), 4) for key, value in (figures or {}).items()}
        return cls(name, description, outcome, round(duration_s, 2), checks, rounded)

    @property
    def complaints(self) -> list[str]:
        """The messages of the checks that failed."""
        return [check.message for check in self.checks if not check.passed]

    def value(self, check_name: str) -> float | None:
        """What a check measured, if it was made."""
        return next((check.value for check in self.checks if check.name == check_name), None)


class Report(Struct, frozen=True, kw_only=True):
    """A whole run."""

    version: int = FORMAT_VERSION
    riod_version: str = __version__
    setup: str  # "emulated", "serial", "px4" or "ardupilot"
    seed: int
    passed: bool
    cases: list[Case]
    # Only in closed loop.
    poses: str | UnsetType = UNSET  # "riod", "truth", or how riod was broken on purpose
    message: str | UnsetType = UNSET  # as autopilot.message

    def count(self, outcome: Outcome) -> int:
        """How many cases ended this way."""
        return sum(case.outcome == outcome for case in self.cases)


def to_json(report: Report) -> str:
    """One object."""
    return msgspec.json.format(msgspec.json.encode(report)).decode() + "\n"


def to_junit(report: Report) -> str:
    """One suite, with a test case for each case."""
    totals = {
        "name": f"riod.hil.{report.setup}",
        "tests": str(len(report.cases)),
        "failures": str(report.count("failed")),
        "errors": "0",
        "skipped": str(report.count("skipped")),
        "time": f"{sum(case.duration_s for case in report.cases):.2f}",
    }
    root = ElementTree.Element("testsuites")
    suite = ElementTree.SubElement(root, "testsuite", totals)
    for case in report.cases:
        names = {"classname": totals["name"], "name": case.name, "time": f"{case.duration_s:.2f}"}
        element = ElementTree.SubElement(suite, "testcase", names)
        if case.outcome == "skipped":
            ElementTree.SubElement(element, "skipped", message=case.description)
            continue
        if complaints := case.complaints:
            failure = ElementTree.SubElement(element, "failure", message=complaints[0])
            failure.text = "\n".join(complaints)
        values = {check.name: check.value for check in case.checks} | case.figures
        lines = [f"{name} = {value:g}" for name, value in values.items() if value is not None]
        ElementTree.SubElement(element, "system-out").text = "\n".join([case.description, *lines])
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="unicode")
    return f'<?xml version="1.0" encoding="utf-8"?>\n{_NOT_XML.sub("?", text)}\n'


_HEADLINES = {
    "first_pose_s": "first pose after {:.2f} s",
    "recovery_s": "recovered in {:.2f} s",
    "largest_gap_s": "largest gap {:.3f} s",
    "arming_s": "armed after {:.1f} s",
    "lurch_m": "moved {:.2f} m",
    "climb_m": "climbed or sank {:.2f} m",
    "turn_deg": "turned {:.1f}°",
    "height_error_m": "height within {:.2f} m",
    "gap_m": "kept {:.2f} m from the walls",
    "clearance_m": "kept {:.2f} m clear",
    "home_m": "ended {:.2f} m from its start",
    "moved_m": "held its place within {:.2f} m",
    "landed_m": "landed {:.2f} m from its start",
    "place_error_m": "on the Earth within {:.1f} m",
    "path_m": "flew {:.1f} m",
    "drift_percent": "drift {:.2f} %",
    "velocity_error_mps": "velocity within {:.2f} m/s",
}
_WORDS = {"passed": "PASS", "failed": "FAIL", "skipped": "SKIP"}


def to_text(case: Case) -> str:
    """A line with the main figures, and one more for each check that failed."""
    values = ((text, case.value(name)) for name, text in _HEADLINES.items())
    figures = ", ".join(text.format(value) for text, value in values if value is not None)
    line = f"{_WORDS[case.outcome]}  {case.name:<26} {figures or case.description}"
    return "\n      ".join([line, *case.complaints])


def overload_hint(cases: Iterable[Case]) -> str:
    """What shows that the bench's computer was too busy in the cases that failed, if anything."""
    failed = [case.figures for case in cases if case.outcome == "failed"]
    stall_s = max((figures.get("bench_stall_s", 0.0) for figures in failed), default=0.0)
    rate = min((figures.get("clock_rate", 1.0) for figures in failed), default=1.0)
    if rate < _BUSY_CLOCK_RATE:
        sign = f"The simulator ran at {rate:.0%} of real time"
    elif stall_s > _BUSY_STALL_S:
        sign = f"The bench itself was held up for up to {stall_s:.2f} s"
    else:
        return ""
    return f"{sign}: this computer may be too busy. Close other programs, and repeat the test."
