"""The obstacles' part of a replay: obstacles.csv."""

from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from riod.config import Config
from riod.errors import InputError
from riod.obstacles import ObstacleMemory
from riod.replay.run import Step
from riod.ring import SECTOR_DEG, SECTORS
from riod.samples import Array
from riod.textfile import read_lines

FILE_NAME = "obstacles.csv"
_HEADER = ",".join(["time_s", *(f"cw_{k * SECTOR_DEG:03.0f}_deg_m" for k in range(SECTORS))])
_ROW = "%.6f" + ",%.2f" * SECTORS + "\n"


class ObstacleReplay:
    """Writes a row for each message that the daemon would have sent."""

    def __init__(self, config: Config, folder: Path) -> None:
        self._memory, self._path = ObstacleMemory(config.obstacles), folder / FILE_NAME
        self._path.write_text(f"{_HEADER}\n", encoding="ascii", newline="\n")
        self._messages = self._occupied = self._free = 0

    def add(self, steps: Sequence[Step]) -> None:
        """Take the next steps, and append their rings."""
        memory = self._memory
        with self._path.open("a", encoding="ascii", newline="\n") as file:
            for step in steps:
                for _, report in step.reports:
                    memory.add(report)
                if step.estimate and memory.is_due(step.estimate.time_s):
                    ring = memory.ring(step.estimate)
                    file.write(_ROW % (ring.time_s, *ring.distances_m.tolist()))
                    self._messages += 1
                    self._occupied += int(np.isfinite(ring.distances_m).sum())
                    self._free += int(np.isinf(ring.distances_m).sum())

    def summary(self) -> dict[str, Any]:
        """Its part of the replay's summary. The shares are of all sectors of all messages."""
        sectors = max(self._messages * SECTORS, 1)
        return {
            "messages": self._messages,
            "occupied_share": self._occupied / sectors,
            "free_share": self._free / sectors,
            **self._memory.counters,
        }


def obstacle_rows(summary: dict[str, Any] | None) -> dict[str, str]:
    """For the table that the command prints."""
    if not summary:
        return {}
    shares = f"{summary['occupied_share']:.0%} occupied, {summary['free_share']:.0%} free"
    return {"obstacles": f"{summary['messages']} rings; sectors {shares}, the others unknown"}


def read_obstacles(path: Path) -> Array:
    """The rows of such a file: the time, then the distances."""
    return np.reshape(list(stream_obstacles(path)), (-1, 1 + SECTORS))


def stream_obstacles(path: Path) -> Iterator[Array]:
    """The same rows, one at a time."""
    try:
        for line in islice(read_lines(path, "table of obstacles"), 1, None):
            if line.strip():
                yield np.array(line.split(","), np.float64).reshape(1 + SECTORS)
    except ValueError as error:
        raise InputError(
            f"{path} is damaged: each row needs {1 + SECTORS} numbers. Run 'riod replay' again."
        ) from error
