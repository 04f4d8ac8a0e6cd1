"""An emulated device's end of a pseudo-terminal, which others open by a stable path."""

import asyncio
import os
import time
import tty
from collections.abc import Callable
from pathlib import Path

from riod.drivers.serial_port import READ_BYTES


class PseudoTerminal:
    """Exists as the symbolic link `path` until it is closed, like a device that is plugged in.

    It is used as a SerialPort is, but like a UART it loses whatever nobody reads in time.
    """

    def __init__(self, path: str, on_data: Callable[[bytes, float], None]) -> None:
        self.path = path
        self.closed = False
        self._on_data = on_data
        self._loop = asyncio.get_running_loop()
        link = Path(path)
        link.parent.mkdir(parents=True, exist_ok=True)
        if link.is_symlink():
            link.unlink()
        # Holding the far end open too keeps ours from failing while nobody else has it open.
        self._fd, self._far_fd = os.openpty()
        tty.setraw(self._far_fd)
        os.set_blocking(self._fd, False)
        link.symlink_to(os.ttyname(self._far_fd))
        self._loop.add_reader(self._fd, self._read)

    def write(self, message: bytes) -> bool:
        """Whether all of `message` was sent."""
        try:
            return not self.closed and os.write(self._fd, message) == len(message)
        except BlockingIOError:
            return False

    def close(self) -> None:
        """Pull the cable. Closing twice is harmless."""
        if not self.closed:
            self.closed = True
            Path(self.path).unlink(missing_ok=True)
            self._loop.remove_reader(self._fd)
            os.close(self._fd)
            os.close(self._far_fd)

    def _read(self) -> None:
        try:
            data = os.read(self._fd, READ_BYTES)
        except BlockingIOError:  # opening the far end flushes it
            return
        self._on_data(data, time.monotonic())
