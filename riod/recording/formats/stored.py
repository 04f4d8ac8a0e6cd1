"""What the three kinds of bag file hold, and the files that make up one bag."""

import bz2
import gzip
import lzma
import os
import re
import shutil
import weakref
from collections.abc import Callable, Iterator
from pathlib import Path
from tempfile import mkdtemp
from typing import Any, NamedTuple

import lz4.frame
import zstandard

from riod.errors import InputError

SQLITE_MAGIC = b"SQLite format 3"
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_PACKERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
    b"\x04\x22\x4d\x18": lz4.frame.open,
    ZSTD_MAGIC: zstandard.open,
}
PACKED = r"(?:\.(?:gz|bz2|xz|lz4|zstd?))?"
BAG_NAME = re.compile(rf"(.*)\.(?:bag(?:\.active)?|db3|mcap){PACKED}", re.IGNORECASE)
# rosbag record --split puts each part's own date before its number.
_PART = re.compile(r"(.*?)(?:_?\d{4}(?:-\d\d){5})?_(\d+)")


class Connection(NamedTuple):
    """A topic with its type, and that type's definition if the bag has it."""

    topic: str
    kind: str
    definition: str = ""

    @property
    def package(self) -> str:
        return self.kind.partition("/")[0]

    @property
    def name(self) -> str:
        return self.kind.rpartition("/")[2]


Stored = tuple[Connection, int, bytes]
"""An undecoded message with its time of logging in nanoseconds."""
Storage = Callable[[Path, Callable[[str], None]], Iterator[Stored]]
"""Reads one file from front to back without its index, and says what is wrong with it.

So the messages come in their order of arrival whatever the clock did, a file that was never
closed reads like any other, and memory does not grow with the file.
"""


def head_of(path: Path, size: int = 32) -> bytes:
    """A file's first bytes, unpacked if the whole file is compressed."""
    with path.open("rb") as file:
        head = file.read(size)
    if opener := _packer(head):
        try:
            with opener(path) as file:
                return bytes(file.read(size))
        except Exception:  # damage surfaces as any error of the codecs
            return head
    return head


def _packer(head: bytes) -> Callable[[Path], Any] | None:
    return next((opener for magic, opener in _PACKERS.items() if head.startswith(magic)), None)


class Scratch:
    """Working copies of files. They are deleted with this object."""

    def __init__(self) -> None:
        self._folder: Path | None = None

    def plain(self, path: Path, complain: Callable[[str], None]) -> Path:
        """The file itself, or a copy if it is compressed or an unfinished SQLite database."""
        with path.open("rb") as file:
            opener = _packer(head := file.read(32))
        journals = [path.with_name(path.name + end) for end in ("-wal", "-journal")]
        journals = [journal for journal in journals if journal.is_file() and journal.stat().st_size]
        if not opener and not journals and not _torn_page_bytes(head, path):
            return path
        if self._folder is None:
            self._folder = Path(mkdtemp(prefix="riod-"))
            weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)
        copy = self._folder / path.name
        try:
            for journal in journals:
                shutil.copyfile(journal, self._folder / journal.name)
                complain("was never closed, and is read with its journal")
            with opener(path) if opener else path.open("rb") as source, copy.open("wb") as target:
                while block := _block(source, complain):
                    target.write(block)
            os.truncate(copy, copy.stat().st_size - _torn_page_bytes(head_of(copy), copy))
        except OSError as error:
            raise InputError(
                f"cannot unpack {path} into {self._folder.parent}: {error.strerror}. "
                "Set TMPDIR to a folder with more room."
            ) from error
        return copy


def _torn_page_bytes(head: bytes, path: Path) -> int:
    """SQLite would fill a page that is cut short with zeros, and give those as messages."""
    if not head.startswith(SQLITE_MAGIC):
        return 0
    page_bytes = int.from_bytes(head[16:18], "big")
    return path.stat().st_size % (page_bytes if page_bytes > 1 else 1 << 16)


def _block(source: Any, complain: Callable[[str], None]) -> bytes:
    try:
        return bytes(source.read(1 << 16))
    except Exception:  # as in head_of
        complain("is cut short or damaged, and is unpacked up to there")
        return b""


def part_of(name: str) -> tuple[str, int | None]:
    """The bag that a file's name belongs to, and its number among that bag's parts."""
    stem = match[1] if (match := BAG_NAME.fullmatch(name)) else name
    return (match[1], int(match[2])) if (match := _PART.fullmatch(stem)) else (stem, None)


def bags_in(folder: Path) -> list[list[Path]]:
    """The files of each bag in a folder, in order. Of a part's copies, the plainest is taken."""
    bags: dict[tuple[str, bool], dict[int, Path]] = {}
    for path in sorted(folder.iterdir()):
        if BAG_NAME.fullmatch(path.name) and not path.name.startswith(".") and path.is_file():
            stem, number = part_of(path.name)
            parts = bags.setdefault((stem, number is None), {})
            if (twin := parts.get(number or 0)) is None:
                parts[number or 0] = path
            elif not path.name.startswith(twin.name):  # another recording under the same prefix
                bags[path.name, True] = {0: path}
    return [[parts[number] for number in sorted(parts)] for parts in bags.values()]
