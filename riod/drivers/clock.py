"""Maps a device's clock to the host's. riod/_fast/wire/clock.pxi explains the fit."""

from riod._fast.wire import DeviceClock

__all__ = ["DeviceClock"]
