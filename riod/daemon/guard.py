"""Keeps a defect in an optional part, such as the telemetry, from stopping the poses."""

from collections import Counter
from collections.abc import Callable
from typing import Any, TypeVar

_WARNS_S = 60.0
T = TypeVar("T")


class Guard:
    """Each exception is counted, and is a warning for a minute. The first in that time is told."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.counters: Counter[str] = Counter()
        self.on_failure: Callable[[str, Exception], None] = lambda part, error: None
        self._clock = clock
        self._failures: dict[str, tuple[float, str]] = {}  # the time and text of each part's last

    def call(self, part: str, function: Callable[..., T], *arguments: Any) -> T | None:
        """The function's result, or None if it raises."""
        try:
            return function(*arguments)
        except Exception as error:
            self.note(part, error)
            return None

    def note(self, part: str, error: Exception) -> None:
        """Take an exception that was caught elsewhere."""
        now_s, last = self._clock(), self._failures.get(part)
        self.counters[f"{part.lower().replace(' ', '_')}_failures"] += 1
        self._failures[part] = (now_s, type(error).__name__)
        if not last or now_s - last[0] > _WARNS_S:
            self.on_failure(part, error)

    @property
    def problems(self) -> list[str]:
        """One for each part that has failed lately."""
        return [
            f"the {part} has failed ({name}), and the poses go on. Report the log."
            for part, (failed_s, name) in self._failures.items()
            if self._clock() - failed_s < _WARNS_S
        ]
