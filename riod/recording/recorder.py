"""The flight recorder. The daemon only appends to a queue; a thread does the rest."""

import os
import threading
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Self

from riod.config import Config
from riod.recording.messages import Recorded
from riod.recording.parts import Part, first_part, list_parts
from riod.recording.writer import RecordingWriter

_COMMIT_PERIOD_S = 0.4
_MAX_QUEUED = 10_000  # half a minute of a disk that does not answer
_CLOSE_TIMEOUT_S = 5.0
_PARTS_UNDER_CAP = 8
_MAX_PART_BYTES = 16_000_000
_MAX_PART_COMMITS = 1000  # each keeps an index entry in memory until the part ends


class FlightRecorder:
    """Records what one estimator was given, and the poses that were sent.

    Call it from one thread. Disk trouble never raises: messages are dropped and counted, `problem`
    says why, and recording goes on in a new part once it can.
    """

    def __init__(self, config: Config) -> None:
        self.counters = {
            "written": 0,
            "dropped_queue_full": 0,
            "dropped_write_failed": 0,
            "deleted_files": 0,
        }
        self._disk = _Disk(config, self.counters)
        self._queue: deque[tuple[int, Recorded] | None] = deque()  # None: a new flight
        self._sequence = 0
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str:
        """Why nothing is being recorded, or an empty string."""
        if len(self._queue) >= _MAX_QUEUED:
            return "cannot record: the disk does not keep up. Use a faster card."
        return self._disk.problem

    def add(self, item: Recorded) -> None:
        """Record a sample, in the order in which the estimator gets it. Never blocks.

        A pose that was sent comes before the estimator's next sample.
        """
        if len(self._queue) < _MAX_QUEUED:
            self._queue.append((self._sequence, item))
        else:
            self.counters["dropped_queue_full"] += 1
        self._sequence += 1

    add_sent = add_health = add

    def begin_flight(self) -> None:
        """What follows goes to another estimator, and so into a recording of its own."""
        self._queue.append(None)
        self._sequence = 0

    def close(self) -> None:
        """Write what is queued and end the file. A disk that hangs is left behind."""
        self._closing.set()
        self._thread.join(_CLOSE_TIMEOUT_S)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self) -> None:
        closing = False
        while not closing:
            closing = self._closing.wait(_COMMIT_PERIOD_S)
            batch = []
            for _ in range(len(self._queue)):
                if entry := self._queue.popleft():
                    batch.append(entry)
                else:
                    self._disk.write(batch)
                    self._disk.end_flight()
                    batch = []
            self._disk.write(batch)
        self._disk.close()


class _Disk:
    """The parts of one flight, under the directory's size cap."""

    def __init__(self, config: Config, counters: dict[str, int]) -> None:
        self.problem = ""
        self._config = config
        self._counters = counters
        self._directory = Path(config.recorder.directory)
        self._cap_bytes = int(config.recorder.max_size_mb * 1e6)
        self._part_bytes = min(self._cap_bytes // _PARTS_UNDER_CAP, _MAX_PART_BYTES)
        self._last_part: Part | None = None  # that holds data
        self._part: Part | None = None
        self._writer: RecordingWriter | None = None
        self._older: deque[tuple[Path, int]] = deque()
        self._older_bytes = 0
        # An SD card can take seconds to sync, and writing must go on meanwhile.
        self._syncer = ThreadPoolExecutor(1, "recorder-sync")
        self._syncing: Future[None] | None = None

    def write(self, batch: list[tuple[int, Recorded]]) -> None:
        if not batch:
            return
        written = 0
        try:
            for count, (sequence, item) in enumerate(batch, 1):
                writer = self._writer or self._open_part()
                full = writer.add(sequence, item) + writer.committed_bytes >= self._part_bytes
                if full or count == len(batch):
                    full = full or writer.commits >= _MAX_PART_COMMITS
                    (writer.finish if full else writer.commit)()
                    written, self._last_part = count, self._part
                    self._sync(writer, last=full)
                    if full:
                        self._close_part()
            self.problem = ""
        except Exception as error:  # whatever it is, the flight matters more than its record
            self._close_part()
            self.problem = (
                f"cannot record to {self._directory}: {getattr(error, 'strerror', None) or error}. "
                "Check the free space and the permissions."
            )
        self._counters["written"] += written
        self._counters["dropped_write_failed"] += len(batch) - written

    def end_flight(self) -> None:
        if self._writer:
            with suppress(OSError):  # the file is whole without its index
                self._writer.finish()
                os.fsync(self._writer.file.fileno())
        self._close_part()
        self._last_part = None

    def close(self) -> None:
        self.end_flight()
        self._syncer.shutdown()

    def _open_part(self) -> RecordingWriter:
        self._directory.mkdir(parents=True, exist_ok=True)
        paths = (self._directory / part.name for part in list_parts(self._directory))
        self._older = deque((path, path.stat().st_size) for path in paths)
        self._older_bytes = sum(size for _, size in self._older)
        last = self._last_part
        self._part = last._replace(number=last.number + 1) if last else first_part(self._directory)
        path = self._directory / self._part.name
        self._writer = RecordingWriter(path.open("xb", buffering=0), self._config, self._make_room)
        return self._writer

    def _close_part(self) -> None:
        writer, self._writer = self._writer, None
        if writer:
            with suppress(OSError):
                writer.file.close()
                if self._part != self._last_part:
                    os.unlink(writer.file.name)

    def _make_room(self, part_bytes: int) -> None:
        while self._older and self._older_bytes + part_bytes > self._cap_bytes:
            self._older[0][0].unlink(missing_ok=True)
            self._older_bytes -= self._older.popleft()[1]
            self._counters["deleted_files"] += 1

    def _sync(self, writer: RecordingWriter, last: bool) -> None:
        """Get the file onto the card, so that it survives the battery being pulled."""
        previous = self._syncing
        if previous and not previous.done() and not last:
            return
        self._syncing = self._syncer.submit(_sync_and_close, os.dup(writer.file.fileno()))
        if previous and previous.done():
            previous.result()  # a failing card shows only here


def _sync_and_close(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
