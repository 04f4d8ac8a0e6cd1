"""Streams a table of numbers as loggers and spreadsheets write it."""

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path

from riod.errors import InputError
from riod.textfile import text_lines

Number = int | float
"""Whole numbers stay whole, as a float cannot hold a date in nanoseconds."""

_SAMPLED_LINES = 400
_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENTS = ("#", "%", "//", "```")
_BLANKS = {"", "-", "na", "n/a", "#n/a", "null", "none"}
_DECIMAL_COMMA = re.compile(r"[-+−]?(\d+|\d{1,3}([. ']\d{3})+),\d+([eE][-+]?\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_DATE = re.compile(r"(\d{4}[-/]\d\d[-/]\d\d[T _])?(\d\d?:\d\d:\d\d)(?:[.,](\d+))?(Z|[-+][\d:]+)?")


class CsvTable:
    """`names` are the header's, or "1", "2" and so on if there is none."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._decimal = "."
        lines = list(islice(self._lines(), _SAMPLED_LINES))
        self._delimiter, width = max(
            ((delimiter, _usual_width(lines, delimiter)) for delimiter in _DELIMITERS),
            key=lambda pair: self._numbers_in(lines, *pair),
        )
        rows = [_split(line, self._delimiter) for _, line in lines]
        self._decimal = _decimal_mark(rows)
        is_data = [
            not line.startswith(_COMMENTS) and self._is_data(row)
            for (_, line), row in zip(lines, rows, strict=True)
        ]
        wide = [data and len(row) >= width for data, row in zip(is_data, rows, strict=True)]
        if width < 2 or not any(wide):
            raise InputError("holds no table of numbers.")
        first = wide.index(True)
        while first and is_data[first - 1] and len(rows[first - 1]) == len(rows[first]):
            first -= 1
        self._first_line = lines[first][0]
        above = (row for row, data in zip(rows[:first], is_data, strict=False) if not data)
        headers = [row for row in above if sum(map(bool, row)) >= max(2, 0.6 * width)]
        self._header = headers[-1] if headers else []
        self.names = _names(headers, width)
        self.rows_estimate = path.stat().st_size // (len(lines[-1][1]) + 1) + 1

    def rows(self, columns: list[int], on_bad: Callable[[str], None]) -> Iterator[list[Number]]:
        """These columns of each row. A blank is NaN. `on_bad` is told of rows that are left out."""
        number, width = self.number, max(columns) + 1
        for line_number, line in self._lines():
            if line_number < self._first_line or line.startswith(_COMMENTS):
                continue
            cells = _split(line, self._delimiter)
            if not any(cells) or cells == self._header:
                continue
            if len(cells) < width or any(cells[len(self.names) :]):
                on_bad(f"line {line_number} has {len(cells)} values instead of {len(self.names)}")
                continue
            try:
                yield [number(cells[column]) for column in columns]
            except ValueError as error:
                on_bad(f"line {line_number} has {error}, which is no number")

    def sample(self, rows: int, every: int = 1) -> list[list[Number]]:
        """Some rows with all columns. Whatever is no number is NaN."""
        lines = (line for number, line in self._lines() if number >= self._first_line)
        cells = (_split(line, self._delimiter) for line in islice(lines, 0, None, every))
        padded = (row + [""] * len(self.names) for row in cells if self._is_data(row))
        return [[self._or_nan(c) for c in row[: len(self.names)]] for row in islice(padded, rows)]

    def number(self, cell: str) -> Number:
        """A date or a time of day is given in nanoseconds."""
        try:
            if cell.isdigit():
                return int(cell)
            if self._decimal == "." or "." not in cell:
                return float(cell.replace(",", ".") if self._decimal == "," else cell)
        except ValueError:
            pass
        text = unicodedata.normalize("NFKC", cell).replace("−", "-").lstrip("'=").strip('"')
        if text.lower() in _BLANKS:
            return math.nan
        try:
            if date := _DATE.fullmatch(text):
                return _date_ns(*date.groups(""))
            if _GROUPED[self._decimal].fullmatch(text):
                text = re.sub(rf"[^-\d{self._decimal}]", "", text)
            text = text.replace(self._decimal, ".")
            return int(text) if text.isdigit() else float(text)
        except ValueError:
            raise ValueError(repr(cell[:40])) from None

    def _lines(self) -> Iterator[tuple[int, str]]:
        stripped = (line.strip(" \n\0") for line in text_lines(self.path))
        return ((number, line) for number, line in enumerate(stripped, 1) if line.strip())

    def _or_nan(self, cell: str) -> Number:
        try:
            return self.number(cell)
        except ValueError:
            return math.nan

    def _is_data(self, row: list[str]) -> bool:
        numbers = sum(not math.isnan(self._or_nan(cell)) for cell in row)
        return numbers > 0 and numbers >= sum(map(bool, row)) / 2

    def _numbers_in(
        self, lines: list[tuple[int, str]], delimiter: str, width: int
    ) -> tuple[bool, int]:
        """How well a delimiter does. Splitting at decimal commas leaves text between numbers."""
        rows = [_split(line, delimiter) for _, line in lines[-20:]]
        self._decimal = _decimal_mark(rows)
        numbers = sum(not math.isnan(self._or_nan(cell)) for row in rows for cell in row)
        return width > 1 and numbers > 0.8 * sum(bool(c) for row in rows for c in row), numbers * (
            width > 1
        )


def _split(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def _usual_width(lines: list[tuple[int, str]], delimiter: str) -> int:
    """The most columns that many rows fill."""
    rows = (_split(line, delimiter) for _, line in lines)
    widths = Counter(max((n for n, cell in enumerate(row, 1) if cell), default=0) for row in rows)
    return max((w for w, count in widths.items() if count >= len(lines) / 10), default=0)


def _decimal_mark(rows: list[list[str]]) -> str:
    cells = [cell for row in rows for cell in row]
    commas = sum(
        bool(_DECIMAL_COMMA.fullmatch(c)) and not _GROUPED["."].fullmatch(c) for c in cells
    )
    points = sum(
        "." in cell and "," not in cell and not _GROUPED[","].fullmatch(cell) for cell in cells
    )
    return "," if commas > points else "."


def _names(headers: list[list[str]], width: int) -> list[str]:
    """A last header row of units, as in "s, m/s^2", is joined to the names above it."""
    if not headers:
        return [str(number) for number in range(1, width + 1)]
    row = headers[-1]
    if len(headers) > 1 and len(set(row)) < 0.7 * len(row) and len(headers[-2]) == len(row):
        row = [
            f"{name} ({unit.strip('[]()')})" for name, unit in zip(headers[-2], row, strict=True)
        ]
    row = [row[0].lstrip("#%/ "), *row[1:]] if row[0] not in _COMMENTS else row[1:]
    names: list[str] = []
    for number, name in enumerate([*row, *[""] * (width - len(row))], 1):
        names.append(name if name and name not in names else f"{name} {number}".lstrip())
    return names


def _date_ns(day: str, clock: str, fraction: str, zone: str) -> int:
    day = day[:10].replace("/", "-") or "1970-01-02"
    moment = datetime.fromisoformat(f"{day}T{clock.zfill(8)}{zone}")
    seconds = round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    return seconds * 1_000_000_000 + int(fraction[:9].ljust(9, "0"))
