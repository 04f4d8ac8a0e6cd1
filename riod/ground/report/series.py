"""Summaries of a long flight's values, which take the same memory at any length."""

from collections.abc import Iterable, Sequence
from typing import Generic, TypeVar

import numpy as np

from riod.samples import Array

Item = TypeVar("Item")
_MOST_GROUPS = 1500
_BATCH = 256
_SUM, _LOW, _HIGH = range(3)


class Thinned(Generic[Item]):
    """Evenly spaced items of a stream, with its first and its last. A short stream stays whole."""

    def __init__(self, most: int, items: Iterable[Item] = ()) -> None:
        self._most, self._every, self._count = most, 1, 0
        self._kept: list[Item] = []
        self._last: list[Item] = []
        for item in items:
            self.add(item)

    def add(self, item: Item) -> None:
        """Take the next."""
        if len(self._kept) > self._most:
            self._kept, self._every = self._kept[::2], 2 * self._every
        self._last = [item]
        if not self._count % self._every:
            self._kept.append(self._last.pop())
        self._count += 1

    @property
    def items(self) -> list[Item]:
        """In their order."""
        return self._kept + self._last


class Series:
    """Rows of a time and some values. Once there are many, neighbours are merged into groups.

    A group has the time of its first row, and keeps each column's mean and both its extremes.
    """

    def __init__(self, columns: int) -> None:
        self._rows: list[Sequence[float]] = []
        self._size = 1  # of a group
        self._times_s, self._counts = np.empty(0), np.empty(0, np.int64)
        self._groups = np.empty((0, 3, columns))

    def __len__(self) -> int:
        return int(self._counts.sum()) + len(self._rows)

    def add(self, *row: float) -> None:
        """Take a time and its values."""
        self._rows.append(row)
        if len(self._rows) == _BATCH:
            self._flush()

    def extend(self, rows: Array) -> None:
        """Take many such rows."""
        self._flush()
        self._merge(rows)

    def extremes(self, column: int) -> tuple[Array, Array]:
        """Times and values for a line that hides no spike."""
        self._flush()
        if self._size == 1:
            return self._times_s, self._groups[:, _LOW, column]
        return self._times_s.repeat(2), self._groups[:, _LOW:, column].ravel()

    def means(self) -> tuple[Array, Array]:
        """Each group's time and its means."""
        self._flush()
        return self._times_s, self._groups[:, _SUM] / self._counts[:, None]

    def sums(self) -> Array:
        """Of each column, over all rows."""
        self._flush()
        sums: Array = self._groups[:, _SUM].sum(axis=0)
        return sums

    def _flush(self) -> None:
        if self._rows:
            self._merge(np.array(self._rows, float))
            self._rows = []

    def _merge(self, rows: Array) -> None:
        if not len(rows):
            return
        times_s = np.concatenate([self._times_s, rows[:, 0]])
        counts = np.concatenate([self._counts, np.ones(len(rows), np.int64)])
        groups = np.concatenate([self._groups, rows[:, None, 1:].repeat(3, axis=1)])
        while counts.sum() > _MOST_GROUPS * self._size:
            self._size *= 2
        starts = np.flatnonzero((counts.cumsum() - counts) % self._size == 0)
        self._times_s, self._counts = times_s[starts], np.add.reduceat(counts, starts)
        with np.errstate(all="ignore"):
            merges = enumerate((np.add, np.fmin, np.fmax))
            self._groups = np.stack([how.reduceat(groups[:, k], starts) for k, how in merges], 1)
