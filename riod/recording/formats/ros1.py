"""A ROS 1 bag, format 2.0: records of a header and data, most of them inside chunks."""

import bz2
import struct
from collections.abc import Callable, Iterator
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import lz4.frame

from riod.errors import InputError
from riod.recording.formats.stored import Connection, Stored

MAGIC = b"#ROSBAG"
_VERSION = b"#ROSBAG V2.0\n"
_MESSAGE, _BAG_HEADER, _CHUNK, _CONNECTION = b"\x02", b"\x03", b"\x05", b"\x07"
_LENGTH, _TIME = struct.Struct("<I"), struct.Struct("<II")
_MAX_RECORD_BYTES = 1 << 29  # a larger length is damage
_DECOMPRESSORS: dict[bytes, Callable[[], Any]] = {
    b"bz2": bz2.BZ2Decompressor,
    b"lz4": lz4.frame.LZ4FrameDecompressor,
}
_DAMAGE = (ValueError, KeyError, struct.error, OSError, RuntimeError, EOFError)

Fields = dict[bytes, bytes]


def messages(path: Path, complain: Callable[[str], None]) -> Iterator[Stored]:
    """A `Storage`."""
    connections: dict[bytes, Connection] = {}
    with path.open("rb") as file:
        if file.readline(32) != _VERSION:
            raise InputError(f"{path} is not in bag format 2.0. Convert it with 'rosbag fix'.")
        closed = True
        try:
            for fields, data in _records(file):
                if fields[b"op"] == _BAG_HEADER:
                    if fields.get(b"encryptor"):
                        raise InputError(f"{path} is encrypted. Run 'rosbag decrypt' on it.")
                    index_at = int.from_bytes(fields[b"index_pos"], "little")
                    if not (closed := bool(index_at)):
                        complain("was never closed, and is read without its index")
                    elif index_at > path.stat().st_size:
                        complain("is cut short, and is read up to there")
                elif fields[b"op"] == _CHUNK:
                    # The chunk that was being written has no length yet.
                    data = data or (b"" if closed else file.read(_MAX_RECORD_BYTES))
                    yield from _chunk(fields, data, connections, complain)
        except _DAMAGE:
            complain("is cut short or damaged, and is read up to there")


def _chunk(
    header: Fields, data: bytes, known: dict[bytes, Connection], complain: Callable[[str], None]
) -> Iterator[Stored]:
    try:
        if header[b"compression"] != b"none":
            data = _DECOMPRESSORS[header[b"compression"]]().decompress(data)
        for fields, body in _records(BytesIO(data)):
            if fields[b"op"] == _MESSAGE:
                seconds, nanoseconds = _TIME.unpack(fields[b"time"])
                if connection := known.get(fields[b"conn"]):
                    yield connection, seconds * 1_000_000_000 + nanoseconds, body
            elif fields[b"op"] == _CONNECTION:
                about = _fields(body)
                texts = (fields[b"topic"], about[b"type"], about.get(b"message_definition", b""))
                known[fields[b"conn"]] = Connection(*(t.decode(errors="replace") for t in texts))
    except _DAMAGE:
        complain("has a damaged chunk, which is left out")


def _records(file: BinaryIO) -> Iterator[tuple[Fields, bytes]]:
    """The last record may be cut short."""
    while len(start := file.read(4)) == 4:
        header = file.read(_size(start))
        if len(middle := file.read(4)) < 4:
            return
        yield _fields(header), file.read(_size(middle))


def _size(data: bytes) -> int:
    if (size := int.from_bytes(data, "little")) > _MAX_RECORD_BYTES:
        raise ValueError(size)
    return size


def _fields(data: bytes) -> Fields:
    fields, at = {}, 0
    while at < len(data):
        end = at + 4 + _LENGTH.unpack_from(data, at)[0]
        name, value = data[at + 4 : end].split(b"=", 1)
        fields[name], at = value, end
    return fields
