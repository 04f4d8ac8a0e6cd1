"""MCAP's chunks and their indexes, packed here as a flight makes hundreds of messages a second.

The mcap package builds several objects for each message and keeps one for each chunk. The layouts
are those of https://mcap.dev/spec, and the tests read them with that package.
"""

import struct
import zlib
from collections import Counter

import zstandard
from mcap.opcode import Opcode

from riod._fast.wire import OpenChunk

# Each record opens with its opcode and the length of the rest.
_OPENING_BYTES = 9
_CHUNK = struct.Struct("<BQQQQII4sQ")
_INDEX_ENTRY = struct.Struct("<QQ")
_INDEX_OFFSET = struct.Struct("<HQ")


def _record(opcode: Opcode, body: bytes) -> bytes:
    return struct.pack("<BQ", opcode, len(body)) + body


class Chunks:
    """Fills one chunk after another. The first opens with `records`."""

    def __init__(self, records: bytes) -> None:
        self.count = 0
        self.messages: Counter[int] = Counter()
        """In the closed chunks, by channel."""
        self.first_ns = self.last_ns = 0
        self.index = bytearray()
        """A Chunk Index record for each closed chunk."""
        self.open = OpenChunk()
        self.open.records.extend(records)
        self._compressor = zstandard.ZstdCompressor(level=1)  # floats gain nothing from more

    def close(self, offset: int) -> bytes:
        """The open chunk and its Message Index records, for this place in the file.

        Nothing, if it has no message. The checksum and the compression run without the GIL.
        """
        records, entries = self.open.records, self.open.entries
        if not entries:
            return b""
        first_ns = min(_INDEX_ENTRY.unpack_from(e)[0] for e in entries.values())
        last_ns = max(_INDEX_ENTRY.unpack_from(e, -_INDEX_ENTRY.size)[0] for e in entries.values())
        packed = self._compressor.compress(records)
        chunk_bytes = _CHUNK.size + len(packed)
        fields = (first_ns, last_ns, len(records), zlib.crc32(records), 4, b"zstd", len(packed))
        out = _CHUNK.pack(Opcode.CHUNK, chunk_bytes - _OPENING_BYTES, *fields) + packed
        offsets = b""
        for channel, listed in entries.items():
            offsets += _INDEX_OFFSET.pack(channel, offset + len(out))
            out += _record(Opcode.MESSAGE_INDEX, struct.pack("<HI", channel, len(listed)) + listed)
            self.messages[channel] += len(listed) // _INDEX_ENTRY.size
        self.index += _record(
            Opcode.CHUNK_INDEX,
            struct.pack("<4QI", first_ns, last_ns, offset, chunk_bytes, len(offsets))
            + offsets
            + struct.pack("<QI4s2Q", len(out) - chunk_bytes, 4, b"zstd", len(packed), len(records)),
        )
        self.first_ns, self.last_ns = self.first_ns if self.count else first_ns, last_ns
        self.count += 1
        records.clear()
        entries.clear()
        return out
