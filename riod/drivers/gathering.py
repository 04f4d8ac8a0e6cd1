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
        selector = _Selector(self)
        self.gatherer = selector.gatherer
        super().__init__(selector)


class _Selector(selectors.DefaultSelector):
    def __init__(self, loop: GatheringLoop) -> None:
        super().__init__()
        self._loop, self.gatherer = loop, Gatherer(self.fileno())

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        try:
            if self.gatherer.wait(math.inf if timeout is None else timeout):
                return super().select(0)
        except Exception as error:
            self._loop.call_exception_handler({"message": "a read failed", "exception": error})
        return []


def new_loop() -> asyncio.AbstractEventLoop:
    """The best that this system has."""
    return GatheringLoop() if sys.platform == "linux" else asyncio.new_event_loop()
