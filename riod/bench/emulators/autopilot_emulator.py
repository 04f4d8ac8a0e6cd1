"""PX4 or ArduPilot on a port: the real bytes at the real pace, and named faults."""

import asyncio
import contextlib
import os
import socket
import termios
import time
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NoReturn

from riod.bench.emulators.autopilot_faults import FAULTS, FaultyAutopilot
from riod.bench.emulators.autopilot_firmware import Firmware
from riod.bench.emulators.autopilot_fusion import ReceivedPose, Truth
from riod.bench.emulators.pseudo_terminal import PseudoTerminal
from riod.drivers.autopilot.links import Link
from riod.drivers.serial_port import open_serial
from riod.samples import Sample

__all__ = ["FAULTS", "AutopilotEmulator", "ReceivedPose"]

_HOST = "127.0.0.1"
_KEPT_POSES = 200_000
_LONGEST_WAIT_S = 0.02
_DATAGRAM_BYTES = 4096


class AutopilotEmulator:
    """Plays `samples` from the start of `run`. Their times count from zero.

    `link` is "pty" (which needs `directory`), "udpin", "udpout" or "tcp", named as the daemon sees
    them, or else the path of a real serial port. `url` is what to give the daemon, unless the
    port is real. With `truth`, the autopilot's own estimate follows the motion between poses.
    """

    def __init__(
        self,
        samples: Iterable[Sample],
        truth: Truth | None = None,
        *,
        kind: str = "px4",
        link: str = "pty",
        directory: Path | None = None,
        baud: int = 921600,
        seed: int = 0,
        on_pose: Callable[[ReceivedPose], None] | None = None,
    ) -> None:
        self.firmware = Firmware(samples, truth, kind)
        self.poses: deque[ReceivedPose] = deque(maxlen=_KEPT_POSES)
        """What it received, unless `on_pose` takes them."""
        self.firmware.on_pose = on_pose or self.poses.append
        self._device = FaultyAutopilot(self.firmware, seed)
        self._link, self._baud = link, baud
        self._write: Callable[[bytes], object] | None = None
        self._plug: asyncio.Task[None] | None = None
        self._blocked = False
        if link == "pty":
            if directory is None:
                raise ValueError("a pseudo-terminal needs a directory")
            self.url = str(directory / "autopilot")
        elif link in ("udpin", "udpout", "tcp"):
            self._port = _free_port(socket.SOCK_STREAM if link == "tcp" else socket.SOCK_DGRAM)
            self.url = f"{link}:{_HOST}:{self._port}"
        else:
            self.url = link

    def inject(self, fault: str, duration_s: float = 0.0) -> None:
        """Start one of FAULTS. It ends by itself."""
        self._device.inject(fault, duration_s, time.monotonic())

    async def run(self) -> NoReturn:
        """Run until cancelled. Raises PortError if a real port cannot be opened at first."""
        if self.url == self._link:
            open_serial(self.url, self._baud, "emulated autopilot's port").close()
        try:
            while True:
                self._send(self._device.advance(time.monotonic()))
                await self._follow_faults()
                await asyncio.sleep(min(self.firmware.wait_s(time.monotonic()), _LONGEST_WAIT_S))
        finally:
            await self._unplug()

    async def _follow_faults(self) -> None:
        if self._device.has("unplug"):
            await self._unplug()
        elif self._plug is None:
            self._plug = asyncio.create_task(self._serve())
        elif self._plug.done():
            self._plug.result()
        elif self._link == "pty" and self._write and self._device.has("full") != self._blocked:
            self._blocked = not self._blocked
            far_end = os.open(self.url, os.O_RDWR | os.O_NOCTTY)
            termios.tcflow(far_end, termios.TCOOFF if self._blocked else termios.TCOON)
            os.close(far_end)

    async def _unplug(self) -> None:
        plug, self._plug, self._write, self._blocked = self._plug, None, None, False
        if plug:
            plug.cancel()
            await asyncio.wait([plug])

    async def _serve(self) -> None:
        if self._link == "pty":
            with contextlib.closing(PseudoTerminal(self.url, self._receive)) as terminal:
                self._write = terminal.write
                await asyncio.Future()
        elif self._link == "tcp":
            await self._serve_tcp()
        else:
            ours = {"udpin": "udpout", "udpout": "udpin"}.get(self._link)
            link = Link(
                f"{ours}:{_HOST}:{self._port}" if ours else self.url, self._baud, self._receive
            )
            self._write = link.write
            await link.run()

    async def _serve_tcp(self) -> None:
        loop = asyncio.get_running_loop()
        with socket.create_server((_HOST, self._port)) as server:
            server.setblocking(False)
            while True:
                client, _ = await loop.sock_accept(server)
                with client, contextlib.suppress(ConnectionError):
                    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    self._write = client.send
                    while data := await loop.sock_recv(client, _DATAGRAM_BYTES):
                        self._receive(data, time.monotonic())
                self._write = None

    def _receive(self, data: bytes, arrival_s: float) -> None:
        self._send(self._device.receive(data, arrival_s))

    def _send(self, data: bytes) -> None:
        if data and self._write:
            with contextlib.suppress(OSError):  # like a UART, it loses what nobody takes
                self._write(data)


def _free_port(kind: socket.SocketKind) -> int:
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind((_HOST, 0))
        return int(probe.getsockname()[1])
