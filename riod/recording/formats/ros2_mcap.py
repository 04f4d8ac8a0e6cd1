"""A ROS 2 bag's MCAP file."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

from mcap.records import Channel, Chunk, DataEnd, McapRecord, Message, Schema
from mcap.stream_reader import StreamReader, breakup_chunk

from riod.recording.formats.stored import Connection, Stored

MAGIC = b"\x89MCAP"
_MAX_RECORD_BYTES = 1 << 28  # a larger length is damage


def intact_records(file: BinaryIO, on_damaged_chunk: Callable[[], None]) -> Iterator[McapRecord]:
    """The records of any MCAP file. Damage outside a chunk raises, as any kind of error."""
    for record in StreamReader(file, emit_chunks=True, record_size_limit=_MAX_RECORD_BYTES).records:
        if isinstance(record, DataEnd):
            return
        try:
            inside = breakup_chunk(record, True) if isinstance(record, Chunk) else [record]
        except Exception:  # of mcap, struct or the codecs
            on_damaged_chunk()
        else:
            yield from inside


def messages(path: Path, complain: Callable[[str], None]) -> Iterator[Stored]:
    """A `Storage`."""
    schemas: dict[int, Schema] = {}
    connections: dict[int, Connection] = {}
    with path.open("rb") as file:
        try:
            for record in intact_records(
                file, lambda: complain("has a damaged chunk, which is left out")
            ):
                if isinstance(record, Message):
                    if connection := connections.get(record.channel_id):
                        yield connection, record.log_time, record.data
                elif isinstance(record, Schema):
                    schemas[record.id] = record
                elif isinstance(record, Channel) and (schema := schemas.get(record.schema_id)):
                    text = schema.data.decode() if schema.encoding.endswith("msg") else ""
                    connections[record.id] = Connection(record.topic, schema.name, text)
        except Exception:  # as above
            complain("was never closed or is damaged, and is read as far as it goes")
