"""The result of one check."""

from collections.abc import Iterable
from typing import Literal

from msgspec import Struct

Status = Literal["pass", "warn", "fail", "skip"]


class Check(Struct, frozen=True):
    """What was found, and for each thing that is wrong, what to change."""

    name: str
    status: Status
    found: str
    advice: tuple[str, ...] = ()


def judged(
    name: str, found: str, failures: Iterable[str] = (), warnings: Iterable[str] = ()
) -> Check:
    """A check that is as bad as the worst of its advice."""
    failures, warnings = tuple(failures), tuple(warnings)
    status: Status = "fail" if failures else "warn" if warnings else "pass"
    return Check(name, status, found, failures + warnings)


def skipped(why: str, *names: str) -> list[Check]:
    return [Check(name, "skip", why) for name in names]
