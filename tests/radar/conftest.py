import asyncio
import selectors
import time

import pytest

_TURN_S = 10e-6


class VirtualClock:
    """Time that passes only while the loop has nothing to do, so that load changes no result."""

    def __init__(self):
        self.now_s = 1000.0

    def new_loop(self):
        clock = self

        # Unlike epoll, poll makes a pseudo-terminal deliver what was written to it at once.
        class Selector(selectors.PollSelector):
            def select(self, timeout=None):
                ready = super().select(0)
                clock.now_s += _TURN_S + (0 if ready else timeout or 0)
                return ready

        return asyncio.SelectorEventLoop(Selector())


@pytest.fixture
def clock(monkeypatch):
    """Puts `time.monotonic` and `asyncio.run` on a VirtualClock. The ports stay real."""
    virtual = VirtualClock()
    monkeypatch.setattr(time, "monotonic", lambda: virtual.now_s)
    monkeypatch.setattr(asyncio.events, "new_event_loop", virtual.new_loop)
    return virtual
