"""Writes recordings that are whole MCAP files after every commit.

Most flights end with the battery being pulled, so a file must open without having been closed.
Each commit appends a chunk and a short summary, and the next commit overwrites that summary.
"""

import platform
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from io import BytesIO, FileIO
from pathlib import Path

from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from mcap.writer import MCAP0_MAGIC, Writer

from riod import __version__
from riod.config import Config, dump_config
from riod.errors import InputError
from riod.recording.messages import (
    FORMAT_VERSION,
    METADATA_NAME,
    SEQUENCE_WRAP,
    Recorded,
    channel_id,
    channels,
)
from riod.samples import ImuSample

_LATEST_TIME_S = 2**31  # ROS keeps seconds in 32 signed bits
_CLOCK_JUMP_NS = 1_000_000_000
_MESSAGE_OVERHEAD_BYTES = 47  # a message record's header and its index entry
_CHUNK_BYTES = 1 << 20
CHANNEL_METADATA = {"offered_qos_profiles": ""}
"""What MCAP's ros2 profile asks of a channel."""


def build_name() -> str:
    """What must be equal for two runs of the estimator to agree bit for bit."""
    return f"riod {__version__} on {platform.machine()}"


class LogClock:
    """MCAP log times that follow the samples' stamps but never run backwards.

    Viewers and ROS tools sort by log time, so that they too see the order of arrival.
    """

    def __init__(self) -> None:
        self.now_ns = 0
        self._offset_ns = 0

    def advance(self, time_s: float, may_jump: bool) -> int:
        """Move on to a stamp, and return it in nanoseconds. Only the IMU's stamps may jump."""
        if not 0 <= time_s < _LATEST_TIME_S:
            return self.now_ns
        stamp_ns = round(time_s * 1e9)
        if may_jump and stamp_ns + self._offset_ns < self.now_ns - _CLOCK_JUMP_NS:
            self._offset_ns = self.now_ns - stamp_ns
        self.now_ns = max(self.now_ns, stamp_ns + self._offset_ns)
        return stamp_ns


class _Pending(BytesIO):
    """The bytes that follow the `committed` ones of the file."""

    committed = 0

    def tell(self) -> int:
        return self.committed + super().tell()


class RecordingWriter:
    """One MCAP file. Nothing reaches it before `commit` or `finish`.

    `make_room` is told the size that the file is about to have. After an OSError the file is as
    the last commit left it, and the writer is of no more use.
    """

    def __init__(
        self, file: FileIO, config: Config, make_room: Callable[[int], None] | None = None
    ) -> None:
        self._make_room = make_room
        self._pending = _Pending()
        self._summary = b""
        self._clock = LogClock()
        self._first_ns = 0
        self._counts: Counter[int] = Counter()
        self._topics = channels(len(config.radars))
        self._mcap = Writer(self._pending, chunk_size=1 << 62)  # only a commit ends a chunk
        self._mcap.start("ros2", f"riod {__version__}")
        metadata = {"format_version": str(FORMAT_VERSION), "written_by": build_name()}
        self._mcap.add_metadata(METADATA_NAME, metadata | {"config": dump_config(config)})
        self._groups = self._register_topics()
        self.commits = 0
        self.uncommitted_bytes = 0
        self.file = file

    @property
    def size(self) -> int:
        """About how many bytes the file would have after a commit, were nothing compressed."""
        return self._pending.committed + self.uncommitted_bytes

    def add(self, sequence: int, item: Recorded) -> None:
        """Buffer one message. A jump in `sequence` tells readers that messages were lost."""
        kind, channel = type(item), channel_id(item)
        if channel > len(self._topics):
            raise InputError("a scan names a radar that the config lacks. Add an [[extra_radar]].")
        data = self._topics[channel - 1].encode(item)
        stamp_ns = self._clock.advance(getattr(item, "time_s", -1.0), kind is ImuSample)
        if not self._counts:
            self._first_ns = self._clock.now_ns
        self._mcap.add_message(
            channel, self._clock.now_ns, data, stamp_ns, sequence % SEQUENCE_WRAP
        )
        self._counts[channel] += 1
        self.uncommitted_bytes += len(data) + _MESSAGE_OVERHEAD_BYTES

    def commit(self) -> None:
        """Hand what was added to the operating system."""
        self._mcap.flush()
        self.commits += bool(self.uncommitted_bytes)
        self._write(self._short_summary())

    def finish(self) -> None:
        """Commit with the full index, which lets viewers seek."""
        self._mcap.finish()
        self._write(b"")

    def _register_topics(self) -> dict[Opcode, bytes]:
        schemas, listed = RecordBuilder(), RecordBuilder()
        for topic in self._topics:
            text = topic.definition().encode()
            schema = self._mcap.register_schema(topic.type_name, "ros2msg", text)
            channel = self._mcap.register_channel(topic.name, "cdr", schema, CHANNEL_METADATA)
            records.Schema(schema, text, "ros2msg", topic.type_name).write(schemas)
            records.Channel(channel, topic.name, "cdr", CHANNEL_METADATA, schema).write(listed)
        return {Opcode.SCHEMA: schemas.end(), Opcode.CHANNEL: listed.end()}

    def _short_summary(self) -> bytes:
        """The end of a file, without the chunk index: that would grow with every commit."""
        out = RecordBuilder()
        records.Statistics(
            attachment_count=0,
            channel_count=len(self._topics),
            channel_message_counts=self._counts,
            chunk_count=self.commits,
            message_count=self._counts.total(),
            message_start_time=self._first_ns,
            message_end_time=self._clock.now_ns,
            metadata_count=1,
            schema_count=len(self._topics),
        ).write(out)
        groups = self._groups | {Opcode.STATISTICS: out.end()}
        base = self._pending.tell()
        records.DataEnd(0).write(out)
        summary_start = base + out.count
        offsets = []
        for opcode, group in groups.items():
            offsets.append(records.SummaryOffset(opcode, base + out.count, len(group)))
            out.write(group)
        footer = records.Footer(summary_start, base + out.count, summary_crc=0)
        for record in (*offsets, footer):
            record.write(out)
        return bytes(out.end()) + MCAP0_MAGIC

    def _write(self, summary: bytes) -> None:
        data = self._pending.getvalue()
        if self._make_room:
            self._make_room(self._pending.tell() + len(summary))
        try:
            self._replace_end(data + summary)
        except OSError as error:
            with suppress(OSError):  # the old summary's space is still ours, even on a full disk
                self._replace_end(self._summary)
            error.filename = self.file.name
            raise
        self._summary = summary
        self._pending.committed += len(data)
        self._pending.seek(0)
        self._pending.truncate()
        self.uncommitted_bytes = 0

    def _replace_end(self, data: bytes) -> None:
        self.file.seek(self._pending.committed)
        rest = memoryview(data)
        while rest:
            rest = rest[self.file.write(rest) :]
        self.file.truncate()


def write_recording(path: Path | str, config: Config, samples: Iterable[Recorded]) -> None:
    """Write samples, in their order of arrival, to one file with `config` inside."""
    with open(path, "wb", buffering=0) as file:
        writer = RecordingWriter(file, config)
        for sequence, sample in enumerate(samples):
            writer.add(sequence, sample)
            if writer.uncommitted_bytes > _CHUNK_BYTES:
                writer.commit()
        writer.finish()
