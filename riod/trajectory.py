"""A sequence of poses, and its TUM text form: `t x y z qx qy qz qw` on each line."""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from riod import rotations
from riod.errors import InputError
from riod.estimates import Estimate
from riod.samples import Array
from riod.textfile import read_lines

_COLUMNS = "t x y z qx qy qz qw"
_PART_POSES = 4096
# Loose enough for two decimals, tight enough to notice columns that hold something else.
_QUATERNION_TOLERANCE = 0.05


class Trajectory(Struct, frozen=True, eq=False):
    """The body in the world. Orientations are unit quaternions, x y z w."""

    times_s: Array  # (poses,)
    positions_m: Array  # (poses, 3)
    orientations: Array  # (poses, 4)
    velocities_mps: Array | None = None  # (poses, 3) along world axes, where known

    @classmethod
    def from_estimates(cls, estimates: Sequence[Estimate]) -> "Trajectory":
        """The poses and velocities of these estimates."""
        return cls(
            np.array([e.time_s for e in estimates], dtype=np.float64),
            np.array([e.position_m for e in estimates]).reshape(-1, 3),
            np.array([e.orientation for e in estimates]).reshape(-1, 4),
            np.array([e.velocity_mps for e in estimates]).reshape(-1, 3),
        )

    def __len__(self) -> int:
        return len(self.times_s)

    def distances_m(self) -> Array:
        """The length of the path up to each pose."""
        steps = np.diff(self.positions_m, axis=0, prepend=self.positions_m[:1])
        return np.cumsum(np.linalg.norm(steps, axis=1))

    def at(self, times_s: ArrayLike) -> "Trajectory":
        """Interpolate at other times; beyond its ends the trajectory holds still.

        Its own times must not run backwards.
        """
        times = np.atleast_1d(np.asarray(times_s, dtype=np.float64))
        last = len(self) - 1
        before = np.clip(np.searchsorted(self.times_s, times, side="right") - 1, 0, last)
        after = np.minimum(before + 1, last)
        span = self.times_s[after] - self.times_s[before]
        share = np.clip((times - self.times_s[before]) / np.where(span > 0, span, np.inf), 0, 1)

        def blend(values: Array) -> Array:
            return values[before] + share[:, None] * (values[after] - values[before])

        start = rotations.matrix_from_quat(self.orientations[before])
        end = rotations.matrix_from_quat(self.orientations[after])
        turn = rotations.log(start.swapaxes(1, 2) @ end)
        return Trajectory(
            times,
            blend(self.positions_m),
            rotations.quat_from_matrix(start @ rotations.exp(share[:, None] * turn)),
            None if self.velocities_mps is None else blend(self.velocities_mps),
        )


def tum_line(time_s: float, position_m: Iterable[float], orientation: Iterable[float]) -> str:
    """One line with its ending, in digits that read back to the same numbers."""
    return " ".join(repr(float(value)) for value in (time_s, *position_m, *orientation)) + "\n"


def write_tum(path: Path, trajectory: Trajectory) -> None:
    """Write one line for each pose."""
    columns = (trajectory.times_s, trajectory.positions_m, trajectory.orientations)
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.writelines(map(tum_line, *(column.tolist() for column in columns)))


def read_tum(path: Path | str) -> Trajectory:
    """Read poses in file order, also from a spreadsheet's export with a title and a header."""
    parts = [(part.times_s, part.positions_m, part.orientations) for part in read_tum_parts(path)]
    return Trajectory(*map(np.concatenate, zip(*parts, strict=True)))


def read_tum_parts(path: Path | str) -> Iterator[Trajectory]:
    """As `read_tum`, a few thousand poses at a time."""
    rows = _tum_rows(Path(path))
    while part := list(islice(rows, _PART_POSES)):
        table = np.array(part)
        quaternions = table[:, 4:] / np.linalg.norm(table[:, 4:], axis=1, keepdims=True)
        yield Trajectory(table[:, 0], table[:, 1:4], quaternions)


def _tum_rows(path: Path) -> Iterator[list[float]]:
    begun = False
    for number, line in enumerate(read_lines(path, "trajectory"), 1):
        fields = _fields(line)
        if not fields:
            continue
        try:
            if begun or _is_number(fields[0]) or sum(map(_is_number, fields)) > 3:
                begun = True
                yield _pose(fields)
            else:
                _check_header(fields)
        except ValueError as error:
            raise InputError(
                f"{path}, line {number}: {error}. Each line must be '{_COLUMNS}'."
            ) from error
    if not begun:
        raise InputError(f"{path} holds no poses. Give a TUM file, with '{_COLUMNS}' on each line.")


def _fields(line: str) -> list[str]:
    line = line.replace("−", "-").strip()
    if line.lstrip('"').startswith(("#", "%", "//")):
        return []
    line = line.partition("#")[0]
    if '"' in line:  # a comma between digits inside quotes is a decimal comma
        line = re.sub(r'"(-?\d+),(\d+(?:[eE][-+]?\d+)?)"', r"\1.\2", line).replace('"', " ")
    fields = [field.strip(",") for field in line.replace(";", " ").split()]
    if len(fields) == 8:  # commas do not separate the columns, so any left are decimal
        return [field.replace(",", ".") for field in fields if field]
    return " ".join(fields).replace(",", " ").split()


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _check_header(names: list[str]) -> None:
    """A header is skipped, unless it shows that the columns would be misread."""
    axes = [name[-1].lower() for name in names]
    if len(names) == 8 and set("xyzw") <= set(axes) and axes[1:] != list("xyzxyzw"):
        raise ValueError(f"the columns are in another order ({' '.join(names)})")


def _pose(fields: list[str]) -> list[float]:
    if len(fields) != 8:
        raise ValueError(f"found {len(fields)} values instead of 8")
    for field in fields:
        if not (_is_number(field) and math.isfinite(float(field))):
            raise ValueError(f"{field[:40]!r} is not a finite number")
    values = [float(field) for field in fields]
    length = math.hypot(*values[4:])
    if abs(length - 1) > _QUATERNION_TOLERANCE:
        raise ValueError(f"the quaternion has length {length:.3g} instead of 1")
    return values
