"""What a bag and a folder of logs have in common: topics of stamped readings."""

import heapq
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from numpy.typing import NDArray

from riod.config.recording import BagConfig, named_columns
from riod.samples import RadarResolution

Role = Literal["imu", "radar", "barometer", "rangefinder", "gnss", ""]
Columns = dict[str, NDArray[Any]]
"""One scan's fields, by their names in the log."""

SECOND_NS = 1_000_000_000
STEP_BACK_NS = SECOND_NS // 10
"""Logging that goes back by more than this is no jitter."""


class Reading(NamedTuple):
    """One message. A stamp of zero is none.

    `value` is six numbers (acceleration, angular rate), `Columns`, a pressure, a distance, or the
    leading fields of a `GnssFix` after its time. An accelerometer or a gyro alone has NaN or zeros
    for the other.
    """

    topic: str
    logged_ns: int
    stamp_ns: int
    value: Any


class Topic(NamedTuple):
    """A topic of a bag, or a file. Without a role it is only listed."""

    role: Role
    kind: str
    messages: int
    # By the format's definition: an IMU's axes, "ti" for a radar, "down" for a rangefinder.
    axes: str = "flu"
    # Whose times `logged_ns` holds: those of a logger that also logged the IMU; those of its own
    # file, which may be on the IMU's clock; or a count of frames, which is not.
    clock: Literal["logger", "file", "frames"] = "logger"
    origin: str = ""  # topics of one origin, such as an autopilot's log, share its clock
    steady: bool = False  # whether its clock is known never to step, as an autopilot's
    faster_imu: str = ""  # for an autopilot's log, how to make it log its IMU faster
    half: bool = False  # whether it is known to be an accelerometer or a gyro alone
    resolution: RadarResolution | None = None


class Log(ABC):
    """Readings as they were logged. Each call of `readings` streams the files anew."""

    def __init__(self, path: Path, kind: str) -> None:
        self.path = path
        self.kind = kind
        self.topics: dict[str, Topic] = {}
        self.details: dict[str, str] = {}
        self.notes: list[str] = []
        self.unused: dict[str, str] = {}
        """Files that are no topic, and the reasons why files or topics cannot be used."""
        self.dropped: Counter[str] = Counter()
        self.leap_ns: int | None = None
        """Where the logging leaps forward, if it does so once and never goes back."""

    @abstractmethod
    def readings(self, topics: Sequence[str]) -> Iterator[Reading]:
        """Those of some topics, in their order of arrival."""

    @abstractmethod
    def lacks(self, role: Role) -> str:
        """What a topic of this role would be, and what there is instead."""

    def radar_columns(self, bag: BagConfig) -> dict[str, str]:
        """The fields of a scan that the user has named, by quantity."""
        named = named_columns(bag.radar_columns)
        return {
            quantity: named[quantity] for quantity in named if quantity not in ("time", "frame")
        }

    def unused_beside(self, read: Sequence[str]) -> dict[str, str]:
        """`Recording.unused`, given the topics that are read."""
        present = dict.fromkeys(sorted(self.topics), "") | self.unused
        return {name: why for name, why in present.items() if name not in read}

    def complaint(self, file: Path) -> Callable[[str], None]:
        """What notes the rest of a sentence about a file."""
        return lambda text: self.note(f"{file.name} {text}.")

    def note(self, text: str) -> None:
        """Add a note, once."""
        if text not in self.notes:
            self.notes.append(text)


def interleave(streams: Iterable[Iterator[Reading]]) -> Iterator[Reading]:
    """Merge by the time of logging, also across a step back of that clock."""
    keyed = (_with_rising_time(stream) for stream in streams)
    return (reading for _, reading in heapq.merge(*keyed, key=lambda pair: pair[0]))


def _with_rising_time(stream: Iterator[Reading]) -> Iterator[tuple[int, Reading]]:
    """Each step back counts as the step before it. So one wild time moves nothing else."""
    reading = next(stream, None)
    previous_ns, shift_ns, step_ns = reading.logged_ns if reading else 0, 0, 0
    while reading:
        following = next(stream, None)
        now_ns = reading.logged_ns
        if following and abs(following.logged_ns - previous_ns) < abs(now_ns - previous_ns) / 10:
            now_ns = previous_ns
        if now_ns < previous_ns - STEP_BACK_NS:
            shift_ns += previous_ns + step_ns - now_ns
        else:
            step_ns = min(now_ns - previous_ns, STEP_BACK_NS)
        yield now_ns + shift_ns, reading
        reading, previous_ns = following, now_ns
