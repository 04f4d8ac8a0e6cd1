"""Writes recordings that are whole MCAP files after every commit.

Most flights end with the battery being pulled, so a file must open without having been closed.
Each commit appends a chunk and a short summary, and the next commit overwrites that summary.
"""

import platform
import struct
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from io import FileIO
from pathlib import Path

from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode

from riod import __version__
from riod._fast.wire import LogClock as LogClock
from riod.config import Config, dump_config
from riod.errors import InputError
from riod.recording.chunks import Chunks
from riod.recording.messages import (
    FORMAT_VERSION,
    METADATA_NAME,
    VERSION_WITHOUT_GNSS,
    Recorded,
    channel_id,
    channels,
)
from riod.samples import GnssFix

_MAGIC = b"\x89MCAP0\r\n"
_DATA_END = struct.pack("<BQI", Opcode.DATA_END, 4, 0)
_CHUNK_BYTES = 1 << 20
CHANNEL_METADATA = {"offered_qos_profiles": ""}
"""What MCAP's ros2 profile asks of a channel."""


def build_name() -> str:
    """What must be equal for two runs of the estimator to agree bit for bit."""
    return f"riod {__version__} on {platform.machine()}"


def _packed(*parts: records.McapRecord) -> bytes:
    out = RecordBuilder()
    for record in parts:
        record.write(out)
    return bytes(out.end())


class RecordingWriter:
    """One MCAP file. Nothing reaches it before `commit` or `finish`.

    `make_room` is told the size that the file is about to have. After an OSError the file is as
    the last commit left it, and the writer is of no more use.
    """

    def __init__(
        self, file: FileIO, config: Config, make_room: Callable[[int], None] | None = None
    ) -> None:
        self.file = file
        self.committed_bytes = 0
        """The file's size without its summary."""
        self._make_room = make_room
        self._topics = channels(config)
        self._encoders = {number: topic.encode for number, topic in self._topics.items()}
        header = _MAGIC + _packed(records.Header("ros2", f"riod {__version__}"))
        version = FORMAT_VERSION if config.gnss.enabled else VERSION_WITHOUT_GNSS
        about = {"format_version": str(version), "written_by": build_name()}
        metadata = _packed(records.Metadata(METADATA_NAME, about | {"config": dump_config(config)}))
        self._metadata_index = records.MetadataIndex(len(header), len(metadata), METADATA_NAME)
        self._head, self._summary = header + metadata, b""
        schemas = listed = b""
        for number, topic in self._topics.items():
            text = topic.definition().encode()
            schemas += _packed(records.Schema(number, text, "ros2msg", topic.type_name))
            listed += _packed(records.Channel(number, topic.name, "cdr", CHANNEL_METADATA, number))
        self._groups = {Opcode.SCHEMA: schemas, Opcode.CHANNEL: listed}
        self._chunks = Chunks(schemas + listed)

    @property
    def commits(self) -> int:
        """Those that held a message."""
        return self._chunks.count

    def add(self, sequence: int, item: Recorded) -> int:
        """Buffer one message, and return the bytes in the buffer.

        A jump in `sequence` tells readers that messages were lost.
        """
        channel = channel_id(item)
        if (encode := self._encoders.get(channel)) is None:
            if type(item) is GnssFix:
                raise InputError("a fix is recorded only with gnss.enabled. Set that to true.")
            raise InputError("a scan names a radar that the config lacks. Add an [[extra_radar]].")
        return self._chunks.open.add(channel, sequence, item, encode(item))

    def commit(self) -> None:
        """Hand what was added to the operating system. The index would grow, and is left out."""
        self._write(indexed=False)

    def finish(self) -> None:
        """Commit with the full index, which lets viewers seek."""
        self._write(indexed=True)

    def _write(self, indexed: bool) -> None:
        data = self._head + self._chunks.close(self.committed_bytes + len(self._head))
        end = self.committed_bytes + len(data)
        summary = self._summarise(end, indexed)
        if self._make_room:
            self._make_room(end + len(summary))
        try:
            self._replace_end(data + summary)
        except OSError as error:
            with suppress(OSError):  # the old summary's space is still ours, even on a full disk
                self._replace_end(self._summary)
                self.file.truncate()
            error.filename = self.file.name
            raise
        self._head, self._summary, self.committed_bytes = b"", summary, end

    def _summarise(self, offset: int, indexed: bool) -> bytes:
        """The end of a file whose data stop at `offset`. It is never shorter than the last."""
        chunks = self._chunks
        statistics = records.Statistics(
            attachment_count=0,
            channel_count=len(self._topics),
            channel_message_counts=chunks.messages,
            chunk_count=chunks.count,
            message_count=chunks.messages.total(),
            message_start_time=chunks.first_ns,
            message_end_time=chunks.last_ns,
            metadata_count=1,
            schema_count=len(self._topics),
        )
        groups = self._groups | {Opcode.STATISTICS: _packed(statistics)}
        if indexed:
            groups[Opcode.CHUNK_INDEX] = bytes(chunks.index)
            groups[Opcode.METADATA_INDEX] = _packed(self._metadata_index)
        start, body, offsets = offset + len(_DATA_END), b"", b""
        for opcode, group in groups.items():
            place = (opcode, start + len(body), len(group))
            offsets += struct.pack("<BQBQQ", Opcode.SUMMARY_OFFSET, 17, *place)
            body += group
        body += offsets + struct.pack("<B3Q", Opcode.FOOTER, 20, start, start + len(body))
        return _DATA_END + body + struct.pack("<I", zlib.crc32(body)) + _MAGIC

    def _replace_end(self, data: bytes) -> None:
        self.file.seek(self.committed_bytes)
        rest = memoryview(data)
        while rest:
            rest = rest[self.file.write(rest) :]


def write_recording(path: Path | str, config: Config, samples: Iterable[Recorded]) -> None:
    """Write samples, in their order of arrival, to one file with `config` inside."""
    with open(path, "wb", buffering=0) as file:
        writer = RecordingWriter(file, config)
        for sequence, sample in enumerate(samples):
            if writer.add(sequence, sample) > _CHUNK_BYTES:
                writer.commit()
        writer.finish()
