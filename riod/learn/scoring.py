"""Precision and recall of matches."""

from typing import Self

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod._fast.radar import assign
from riod.learn.watching import Integers


class Score(Struct):
    """Counts, over any number of scans."""

    made: int = 0
    right: int = 0
    possible: int = 0

    def add(self, chosen: Integers | NDArray[np.intc], right_pairs: NDArray[np.bool_]) -> None:
        """Count one scan, from each track's point or -1, and the pairs that would be right."""
        tracks = np.flatnonzero(chosen >= 0)
        self.made += len(tracks)
        self.right += int(right_pairs[tracks, chosen[tracks]].sum())
        self.possible += int((assign(-1.0 * right_pairs) >= 0).sum())

    def __iadd__(self, other: Self) -> Self:
        self.made += other.made
        self.right += other.right
        self.possible += other.possible
        return self

    @property
    def precision(self) -> float:
        """The share of the matches that are right."""
        return self.right / max(self.made, 1)

    @property
    def recall(self) -> float:
        """The right matches, as a share of the most that could have been made."""
        return self.right / max(self.possible, 1)

    def __str__(self) -> str:
        return f"precision {self.precision:.1%}, recall {self.recall:.1%}"
