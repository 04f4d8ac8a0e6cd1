"""Reads riod's own recordings, as far as they are intact."""

import struct
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

from mcap.records import Channel, McapRecord, Message, Metadata

from riod.config import parse_config
from riod.errors import InputError
from riod.recording.base import Event, Gap, Recording
from riod.recording.formats.ros2_mcap import intact_records
from riod.recording.messages import FORMAT_VERSION, METADATA_NAME, SEQUENCE_WRAP, channels
from riod.recording.parts import list_parts, whole_flight


def _read_metadata(path: Path) -> dict[str, str] | None:
    """What riod wrote after the header, or None if this file does not start like ours."""
    with path.open("rb") as file:
        try:
            _, second = islice(intact_records(file, lambda: None), 2)
        except Exception:  # damage surfaces as any error of mcap, struct or the codecs
            return None
    if isinstance(second, Metadata) and second.name == METADATA_NAME:
        return second.metadata
    return None


class RiodRecording(Recording):
    """One file, or the parts of one flight."""

    def __init__(self, paths: Sequence[Path], metadata: dict[str, str]) -> None:
        super().__init__(paths[0], "riod recording")
        version = metadata.get("format_version", "")
        if version not in map(str, range(1, FORMAT_VERSION + 1)):
            raise InputError(
                f"{self.path} has format version {version!r}, but this riod reads up to version "
                f"{FORMAT_VERSION}. Upgrade riod."
            )
        self._sizes = {path: path.stat().st_size for path in paths}
        self.config = parse_config(metadata.get("config", ""), f"the config in {self.path}")
        self.details = {"format_version": version, "written_by": metadata.get("written_by", "")}
        if len(paths) > 1:
            self.details["parts"] = f"{len(paths)}, from {paths[0].name} to {paths[-1].name}"

    def events(self) -> Iterator[Event]:
        self.dropped.clear()
        assert self.config
        topics = channels(self.config)
        by_name = {topic.name: topic for topic in topics.values()}
        # Known beforehand, so that damage to the first chunk costs no more than that chunk.
        names = {number: topic.name for number, topic in topics.items()}
        expected = 0
        for record in self._records():
            if isinstance(record, Channel):
                names[record.id] = record.topic
            if not isinstance(record, Message):
                continue
            if missing := (record.sequence - expected) % SEQUENCE_WRAP:
                self.dropped["missing_messages" if expected else "missing_at_start"] += missing
                self.note(
                    "Messages are missing: the disk was full or slow, or a part is lost or damaged."
                    if expected
                    else "The flight's start is missing: the size cap deleted it, the disk was "
                    "full, or its first parts were not copied."
                )
                yield Gap(missing)
            expected = record.sequence + 1
            if topic := by_name.get(names.get(record.channel_id, "")):  # newer riods may add some
                try:
                    event: Event = topic.decode(record.data)
                except (ValueError, struct.error):
                    self.dropped["undecodable_messages"] += 1
                    event = Gap(1)
                yield event

    def _records(self) -> Iterator[McapRecord]:
        total, done = sum(self._sizes.values()), 0
        for path, size in self._sizes.items():
            with path.open("rb") as file:
                intact = 0
                try:
                    for record in intact_records(file, self._count_damaged_chunk):
                        yield record
                        intact = file.tell()
                        self.fraction_read = min(1.0, (done + intact) / total)
                except Exception:  # as in _read_metadata
                    self.note(
                        f"{path.name} is cut short or damaged after {intact} of {size} bytes."
                    )
            done += size

    def _count_damaged_chunk(self) -> None:
        self.dropped["damaged_chunks"] += 1


def open_flight(path: Path) -> Recording | None:
    """The flight that a file is a part of, or None if riod did not write it."""
    paths = whole_flight(path)
    metadata = next(filter(None, map(_read_metadata, paths)), None)
    return RiodRecording(paths, metadata) if metadata else None


def open_newest_flight(folder: Path) -> Recording | None:
    """The last that the flight recorder wrote into a folder, if any."""
    parts = list_parts(folder)
    for part in reversed(parts):  # a power cut can leave an empty file
        if flight := open_flight(folder / part.name):
            if (flights := len({part.flight for part in parts})) > 1:
                flight.note(
                    f"Reading flight {part.flight}, the newest of {flights} in {folder}. "
                    "For another, give one of its files."
                )
            return flight
    return None
