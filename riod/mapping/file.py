"""A map, and its file: a signature, the version, a CRC-32 of the rest, and msgpack.

Arrays are little-endian bytes. Nothing in a file is ever run.
"""

import os
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path

import msgspec
import numpy as np
from msgspec import Struct

from riod.errors import InputError
from riod.mapping.places import placed
from riod.mapping.submaps import MOST_POINTS
from riod.samples import Array

FORMAT_VERSION = 3
REPLAY_NAME = "flight.map"
"""In a replay's folder."""
MOST_SUBMAPS = 2000
"""That a flight may make, and that a map may hold."""
_SIGNATURE = b"\x89riod map\r\n"
_HEADER = struct.Struct(f"<{len(_SIGNATURE)}sHI")
_CONTAINER, _MSGPACK_MAP, _MSGPACK_ARRAY = struct.Struct(">BH"), 0xDE, 0xDC  # kind and length
_MOST_BYTES = 10_000_000
_FARTHEST_M = 1e6
_UNITS = np.array([0.005, 0.005, 0.005, 1.0, 0.005, 0.005, 0.005])
_ASSUMED_DRIFT = 0.02  # of the distance from the first submap, in a map that states no sigmas
_AGAIN = "Copy it again, or make it anew with 'riod replay RECORDING --save-map FILE'."


class Map(Struct, frozen=True, eq=False):
    """Submaps, and the flight that saved them. Everything is in the map's frame."""

    places: Array  # (submaps, 4)
    points: list[Array]  # for each submap, in its place's frame: see riod.mapping.submaps
    path: Array  # (nodes, 4): time and position
    closures: Array  # (closures, 2, 3): the later place, and the earlier one
    start: Array | None = None  # the place where the map's first flight began. From version 2 on
    version: int = FORMAT_VERSION  # of the file that it was read from
    sigmas: Array | None = None  # of the places, along the map's axes. From version 3 on

    def cloud(self) -> Array:
        """All points, as x, y, z and count."""
        return np.vstack([np.zeros((0, 7)), *map(placed, self.places, self.points)])[:, :4]

    def assumed_sigmas(self) -> Array:
        """`sigmas`, or those of an ordinary flight if the map states none."""
        if self.sigmas is not None:
            return self.sigmas
        distances_m = np.linalg.norm(self.places[:, :3] - self.places[:1, :3], axis=1)
        return _ASSUMED_DRIFT * np.column_stack([*[distances_m] * 3, np.ones(len(distances_m))])


class _Stored(Struct):
    places: bytes
    points: list[bytes]
    path: bytes
    closures: bytes
    start: bytes = b""
    sigmas: bytes = b""


def is_map(head: bytes) -> bool:
    """Whether a file that begins like this is meant to be a map."""
    return head.startswith(_SIGNATURE)


def save_map(path: Path, saved: Map) -> None:
    """After a power cut at any moment, the file is the old one or the new one, whole."""
    draft = path.with_name(f".{path.name}.new")
    try:
        with draft.open("wb") as file:
            file.seek(_HEADER.size)
            checksum = 0
            for piece in _encoded(saved):
                checksum = zlib.crc32(piece, checksum)
                file.write(piece)
            file.seek(0)
            file.write(_HEADER.pack(_SIGNATURE, FORMAT_VERSION, checksum))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _encoded(saved: Map) -> Iterator[bytes]:
    """A `_Stored` in msgpack, piece by piece, so that no second copy of a large map is made."""
    encode = msgspec.msgpack.encode
    arrays = {
        "places": saved.places,
        "path": saved.path,
        "closures": saved.closures,
        "start": np.zeros(0) if saved.start is None else saved.start,
        "sigmas": saved.assumed_sigmas(),
    }
    yield _CONTAINER.pack(_MSGPACK_MAP, len(arrays) + 1)
    for name, array in arrays.items():
        yield encode(name) + encode(array.astype("<f8").tobytes())
    yield encode("points") + _CONTAINER.pack(_MSGPACK_ARRAY, len(saved.points))
    for points in saved.points:
        yield encode((points / _UNITS).round().clip(max=32767).astype("<i2").tobytes())


def load_map(path: Path) -> Map:
    """Raises InputError for a file that is missing, foreign, damaged or too new."""
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES)
    except OSError as error:
        raise InputError(
            f"cannot read the map {path}: {error.strerror}. Check the path and its permissions."
        ) from error
    if not is_map(data):
        raise InputError(
            f"{path} is not a riod map. Give a file from 'riod replay --save-map', or one that "
            "the daemon saved."
        )
    try:
        _, version, checksum = _HEADER.unpack_from(data)
        body = memoryview(data)[_HEADER.size :]
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} is a map of version {version}, and this riod reads up to "
                f"{FORMAT_VERSION}. Upgrade riod."
            )
        if version < 1 or zlib.crc32(body) != checksum:
            raise ValueError("it is cut short or changed")
        return _checked(msgspec.msgpack.decode(body, type=_Stored), version)
    except (ValueError, struct.error, msgspec.DecodeError, RecursionError) as error:
        cause = "it is cut short" if isinstance(error, struct.error) else error
        raise InputError(f"the map {path} is damaged: {cause}. {_AGAIN}") from error


def _checked(stored: _Stored, version: int) -> Map:
    places = np.frombuffer(stored.places, "<f8").reshape(-1, 4)
    path = np.frombuffer(stored.path, "<f8").reshape(-1, 4)
    closures = np.frombuffer(stored.closures, "<f8").reshape(-1, 2, 3)
    start = np.frombuffer(stored.start, "<f8").reshape(4 if stored.start else 0)
    if not len(places) == len(stored.points) <= MOST_SUBMAPS:
        raise ValueError("its submaps do not add up")
    sigmas = np.frombuffer(stored.sigmas, "<f8").reshape(len(places) if version > 2 else 0, 4)
    # Before version 3, a point has no line of sight. It was seen from near its submap's place.
    width, columns = (7, range(7)) if version > 2 else (4, [0, 1, 2, 3, 0, 1, 2])
    points = [
        (np.frombuffer(part, "<i2").reshape(-1, width)[:, columns] * _UNITS).astype(np.float32)
        for part in stored.points
    ]
    numbers = (places, path[:, 1:], closures, start, sigmas)
    near = all((abs(part) < _FARTHEST_M).all() for part in numbers)
    counted = all(0 < len(part) <= MOST_POINTS and part[:, 3].min() > 0 for part in points)
    if not (near and counted and np.isfinite(path).all()):
        raise ValueError("it holds impossible numbers")
    return Map(
        places,
        points,
        path,
        closures,
        start if stored.start else None,
        version,
        sigmas if version > 2 else None,
    )
