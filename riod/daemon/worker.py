"""Runs calls that might block, such as writes to a disk or a log, away from the loop."""

import queue
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress

_CLOSE_TIMEOUT_S = 1.0


class Worker:
    """A thread with a bounded queue. It outlives every error of its jobs.

    `error` is the last job's, if it had one. Any other than an OSError is a defect: it is put into
    one, so that owners report it likewise, and the first of a run of them is printed.
    """

    def __init__(self, name: str, capacity: int) -> None:
        self.dropped = 0
        self.error: OSError | None = None
        self._capacity = capacity
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name=name, daemon=True)
        self._thread.start()

    def submit(self, job: Callable[[], object]) -> None:
        """Queue a job, or drop it if too many wait."""
        if self._jobs.qsize() < self._capacity:
            self._jobs.put(job)
        else:
            self.dropped += 1

    def close(self) -> None:
        """Finish the queued jobs. One that hangs is left behind."""
        self._jobs.put(None)
        self._thread.join(_CLOSE_TIMEOUT_S)

    def _run(self) -> None:
        while job := self._jobs.get():
            try:
                job()
                self.error = None
            except OSError as error:
                self.error = error
            except Exception as defect:
                known, self.error = self.error, OSError(None, repr(defect))
                if not known or known.errno:
                    with suppress(OSError, ValueError):  # standard error may be closed
                        traceback.print_exception(defect)
