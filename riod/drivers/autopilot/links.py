"""A byte link over a serial port, UDP or TCP. It never blocks, and it reconnects by itself."""

import asyncio
import fcntl
import socket
import sys
import termios
import time
from collections.abc import Callable
from typing import Any

from riod.config.autopilot import Address, parse_url
from riod.drivers.serial_port import MAX_BACKLOG_BYTES, PortError, SerialPort

RETRY_S = 0.2
_CONNECT_TIMEOUT_S = 1.0
_UNACKNOWLEDGED_MS = 2000
"""A TCP peer that lost power never says goodbye."""
_READ_BYTES = 65536
_READS_AT_ONCE = 64

OnData = Callable[[bytes, float], None]


class Link:
    """`on_data(data, arrival_s)` gets each read. `problem` says why the link is down, or is ""."""

    def __init__(
        self, url: str, baud: int, on_data: OnData, on_change: Callable[[], None] = lambda: None
    ) -> None:
        self.problem = f"the autopilot link {url} is not open yet."
        self.connects = 0
        self.dropped_messages = 0
        self._url, self._baud, self._on_data, self._on_change = url, baud, on_data, on_change
        self._address = parse_url(url)
        self._port: SerialPort | _Socket | None = None

    async def run(self) -> None:
        """Keep the link open until cancelled."""
        while True:
            try:
                problem = await self._serve()
            except PortError as error:
                problem = str(error)
            except (OSError, UnicodeError) as error:
                cause = getattr(error, "strerror", None) or str(error) or "no answer"
                if isinstance(error, ConnectionRefusedError):
                    cause = "connection refused"
                problem = (
                    f"cannot open the autopilot link {self._url}: {cause}. Check autopilot.url."
                )
            self.problem = problem
            self._on_change()
            await asyncio.sleep(RETRY_S)

    def write(self, message: bytes) -> bool:
        """Send all of `message` or none of it. False means dropped: the link is full or down."""
        sent = self._port is not None and self._port.write(message)
        self.dropped_messages += not sent
        return sent

    def keep_peer(self) -> None:
        """On a listening UDP link, send only to the last read's sender from now on."""
        if isinstance(self._port, _Datagrams):
            self._port.peer = self._port.sender

    async def _serve(self) -> str:
        lost: asyncio.Queue[str] = asyncio.Queue()
        scheme, place, _ = self._address
        port: SerialPort | _Socket
        if scheme == "serial":
            port = SerialPort(place, self._baud, self._on_data, lost.put_nowait, "autopilot port")
            port.gather()
        else:
            kind = _Stream if scheme == "tcp" else _Datagrams
            port = kind(await _open_socket(self._address), self._on_data, lost.put_nowait)
        try:
            self._port, self.problem = port, ""
            self.connects += 1
            self._on_change()
            return await lost.get()
        finally:
            self._port = None
            port.close()


async def _open_socket(address: Address) -> socket.socket:
    loop = asyncio.get_running_loop()
    kind = socket.SOCK_STREAM if address.scheme == "tcp" else socket.SOCK_DGRAM
    found = await loop.getaddrinfo(address.place, address.port, type=kind)
    # Autopilots and routers rarely listen on IPv6, which "localhost" may name first.
    family, _, _, _, target = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    opened = socket.socket(family, kind)
    try:
        opened.setblocking(False)
        if address.scheme == "udpin":
            opened.bind(target)
        else:
            async with asyncio.timeout(_CONNECT_TIMEOUT_S):
                await loop.sock_connect(opened, target)
        if address.scheme == "tcp":
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if sys.platform == "linux":
                opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, _UNACKNOWLEDGED_MS)
    except BaseException:
        opened.close()
        raise
    return opened


class _Socket:
    def __init__(
        self, opened: socket.socket, on_data: OnData, on_lost: Callable[[str], None]
    ) -> None:
        self._socket, self._on_data, self._on_lost = opened, on_data, on_lost
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(opened, self._read)

    def write(self, message: bytes) -> bool:
        raise NotImplementedError

    def close(self) -> None:
        self._loop.remove_reader(self._socket)
        self._socket.close()

    def _read(self) -> None:
        raise NotImplementedError

    def _lose(self, cause: str | None) -> None:
        self._loop.remove_reader(self._socket)
        self._on_lost(
            f"the autopilot link was lost ({cause}). Check the network and the autopilot."
        )


class _Datagrams(_Socket):
    peer: Any = None
    sender: Any = None

    def write(self, message: bytes) -> bool:
        try:
            if target := self.peer or self.sender:
                self._socket.sendto(message, target)
            else:  # fails on a listening socket that has heard nobody
                self._socket.send(message)
        except OSError:
            return False
        return True

    def _read(self) -> None:
        for _ in range(_READS_AT_ONCE):
            try:
                data, self.sender = self._socket.recvfrom(_READ_BYTES)
            except OSError:  # nothing more, or nobody listens at the other end yet
                return
            self._on_data(data, time.monotonic())


class _Stream(_Socket):
    def write(self, message: bytes) -> bool:
        try:
            queued = fcntl.ioctl(self._socket, termios.TIOCOUTQ, bytes(4))
            # With so little queued the kernel takes a whole message, or none of it.
            if int.from_bytes(queued, sys.byteorder) <= 4 * MAX_BACKLOG_BYTES:
                return self._socket.send(message) == len(message)
        except BlockingIOError:
            pass
        except OSError as error:
            self._lose(error.strerror)
        return False

    def _read(self) -> None:
        try:
            data = self._socket.recv(_READ_BYTES)
        except BlockingIOError:
            return
        except OSError as error:
            self._lose(error.strerror)
            return
        if data:
            self._on_data(data, time.monotonic())
        else:
            self._lose("closed by the other end")
