"""How a driver lets a capture see what passes on its ports."""

from collections.abc import Callable

Tap = Callable[[str, bytes, float], None]
"""`tap(event, data, time_s)`, with the very `time.monotonic()` that the driver acts on."""


def no_tap(event: str, data: bytes, time_s: float) -> None:
    """Keep nothing."""
