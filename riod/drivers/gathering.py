"""An event loop that wakes the interpreter once for each pose, rather than for each read."""

import asyncio
import math
import selectors
import sys

from riod._fast.wire import Gatherer


class GatheringLoop(asyncio.SelectorEventLoop):
    """Serves the ports of `gatherer` while it waits. Linux only.

    Their callbacks run inside that wait, so they must schedule with `call_soon_threadsafe`.
    """

    def __init__(self) -> None:
        self.gatherer = Gatherer()
        super().__init__(_Selector(self))


class _Selector(selectors.DefaultSelector):
    def __init__(self, loop: GatheringLoop) -> None:
        super().__init__()
        self._loop, self._wait = loop, loop.gatherer.wait

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        try:
            if self._wait(self.fileno(), math.inf if timeout is None else timeout):
                return super().select(0)
        except Exception as error:
            self._loop.call_exception_handler({"message": "a read failed", "exception": error})
        return []


def new_loop() -> asyncio.AbstractEventLoop:
    """The best that this system has. Elsewhere, poll() may not work on terminals."""
    return GatheringLoop() if sys.platform == "linux" else asyncio.new_event_loop()
