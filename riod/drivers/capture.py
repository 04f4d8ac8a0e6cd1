"""The file in which `riod doctor --capture` keeps what passed on every port.

It is gzip. Inside is the line "riod capture VERSION", and then records: a little-endian u32 length
and a msgpack array of host time, source, event and bytes. The sources are "autopilot" and "radar 1"
onwards, with the events of their drivers' taps, and "doctor", whose events hold JSON: "setup"
first, then "parameters" and each "check". "full" marks where the ports' traffic was cut off.
"""

import gzip
import platform
import re
import time
import zlib
from collections.abc import Iterator, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path

import msgspec
from msgspec import Struct

from riod import __version__
from riod.config import Config, dump_config
from riod.drivers.radar.profile import ChirpProfile
from riod.drivers.tap import Tap
from riod.errors import InputError

FORMAT_VERSION = 1
MAX_TRAFFIC_BYTES = 20_000_000
"""Before compression: over two minutes of four radars, and small enough to attach to a report."""
AUTOPILOT, DOCTOR = "autopilot", "doctor"

_MAX_BYTES = MAX_TRAFFIC_BYTES + 1_000_000
_TITLE = re.compile(rb"riod capture (\d{1,6})\n")
_PACKAGES = ("msgspec", "numpy", "pymavlink", "pyserial")
_CHUNK_BYTES = 4096


class Record(Struct, frozen=True, array_like=True):
    time_s: float
    source: str
    event: str
    data: bytes


class Setup(Struct, frozen=True):
    """What a playback needs beside the traffic. `profiles` has each radar's name and text."""

    config: str
    profiles: list[tuple[str, str]]
    versions: dict[str, str]


def radar_source(index: int) -> str:
    return f"radar {index + 1}"


class CaptureWriter:
    """Collects in memory, so that the disk delays no read, and writes the file on `close`."""

    def __init__(self, path: Path, config: Config, profiles: Sequence[ChirpProfile]) -> None:
        if path.is_file() and path.stat().st_size and not is_port_capture(path):
            raise InputError(f"{path} exists, and is no capture. Give --capture another name.")
        path.open("ab").close()  # fail now rather than after the waving
        self.full = False
        self._path = path
        self._bytes = bytearray(b"riod capture %d\n" % FORMAT_VERSION)
        versions = {
            "riod": __version__,
            "python": platform.python_version(),
            "system": platform.platform(),
            **{name: metadata.version(name) for name in _PACKAGES},
        }
        texts = [(profile.name, profile.source) for profile in profiles]
        self.note("setup", Setup(dump_config(config), texts, versions))

    def tap(self, source: str) -> Tap:
        return partial(self._add_traffic, source)

    def note(self, event: str, value: object) -> None:
        """Keep one of the doctor's results. There is always room for these."""
        self._add(Record(time.monotonic(), DOCTOR, event, msgspec.json.encode(value)))

    def close(self) -> None:
        try:
            self._path.write_bytes(gzip.compress(self._bytes, compresslevel=6))
        except OSError as error:
            raise InputError(
                f"cannot write the capture {self._path}: {error.strerror}. Check the free space."
            ) from error

    def _add_traffic(self, source: str, event: str, data: bytes, time_s: float) -> None:
        if not self.full:
            self.full = len(self._bytes) + len(data) > MAX_TRAFFIC_BYTES
            self._add(
                Record(time_s, DOCTOR, "full", b"")
                if self.full
                else Record(time_s, source, event, data)
            )

    def _add(self, record: Record) -> None:
        packed = msgspec.msgpack.encode(record)
        self._bytes += len(packed).to_bytes(4, "little") + packed


def is_port_capture(path: Path) -> bool:
    """Whether `path` is such a file, of any version."""
    return path.is_file() and bool(_TITLE.match(_unpack(path, _CHUNK_BYTES)[0]))


class CaptureReader:
    """A capture, as far as it is intact. Opening raises InputError."""

    def __init__(self, path: Path) -> None:
        self._bytes, self.intact = _unpack(path, _MAX_BYTES)
        self.fraction_read = 0.0
        title = _TITLE.match(self._bytes)
        self.version, self._start = (int(title[1]), title.end()) if title else (0, 0)
        if self.version > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {self.version}, but this riod reads up to version "
                f"{FORMAT_VERSION}. Upgrade riod."
            )
        try:
            self.setup = msgspec.json.decode(next(iter(self)).data, type=Setup)
        except (StopIteration, ValueError, RecursionError, msgspec.DecodeError) as error:
            raise InputError(
                f"the capture {path} is damaged at its start. Copy it again, or make a new one."
            ) from error

    def __iter__(self) -> Iterator[Record]:
        data, decoder, end = memoryview(self._bytes), msgspec.msgpack.Decoder(Record), self._start
        while end < len(data):
            start = end + 4
            end = start + int.from_bytes(data[end:start], "little")
            try:
                record = decoder.decode(data[start:end])
            except (ValueError, RecursionError, msgspec.DecodeError):
                record = None
            if record is None or not 0 <= record.time_s < 1e10:
                self.intact = False
                return
            self.fraction_read = end / len(data)
            yield record


def _unpack(path: Path, max_bytes: int) -> tuple[bytes, bool]:
    """The content up to any damage, and whether that is all. It may have been unpacked already."""
    with path.open("rb") as file:
        if not file.peek().startswith(b"\x1f\x8b"):
            return file.read(max_bytes), not file.read(1)
        content, inflater = bytearray(), zlib.decompressobj(wbits=31)
        try:
            while (
                len(content) < max_bytes and not inflater.eof and (chunk := file.read(_CHUNK_BYTES))
            ):
                content += inflater.decompress(chunk, max_bytes - len(content))
        except zlib.error:
            pass
        return bytes(content), inflater.eof
