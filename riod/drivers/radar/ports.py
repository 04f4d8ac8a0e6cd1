"""Finds each radar's two serial ports by the names that udev gives its USB bridge.

A name in by-path stands for a USB socket. A name in by-id holds the bridge's serial number, which
many XDS110 bridges share: udev then points that name at whichever board came last. So a serial
number counts only while no two connected boards have it.
"""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from riod.config.radar import RadarConfig
from riod.drivers.serial_port import PortError
from riod.errors import InputError

AUTO = "auto"
BY_ID = Path("/dev/serial/by-id")
BY_PATH = Path("/dev/serial/by-path")
USB_DEVICES = Path("/sys/bus/usb/devices")


class _Bridge(NamedTuple):
    name: str  # as it starts in by-id
    vendor: str
    by_id: tuple[str, str]  # the endings of its command and data ports
    by_path: tuple[str, str]
    may_be_swapped: bool  # TI's boards take commands on the first port; other makers' may not


_BRIDGES = (
    _Bridge("usb-Texas_Instruments_XDS110", "0451", ("-if00", "-if03"), (":1.0", ":1.3"), False),
    _Bridge(
        "usb-Silicon_Labs_CP2105",
        "10c4",
        ("-if00-port0", "-if01-port0"),
        (":1.0-port0", ":1.1-port0"),
        True,
    ),
)
_BY_SERIAL = re.compile(rf"(?:{'|'.join(b.name for b in _BRIDGES)}).*_(\w+)(-if\d\d.*)")
_NUMBERED = re.compile(r"/dev/tty(ACM|USB)\d+")


class RadarPorts(NamedTuple):
    """If `may_be_swapped` and the command port does not answer, the other order is worth a try."""

    cli: str
    data: str
    may_be_swapped: bool = False


def table_name(index: int) -> str:
    """What the configuration calls the table of this one of `Config.radars`."""
    return f"extra_radar.{index}" if index else "radar"


def require_distinct(radars: Sequence[RadarConfig]) -> None:
    """Raise InputError if one radar could ever be taken for another."""
    if len(radars) < 2:
        return
    named = set().union(*map(_serials, radars))
    if doubt := _twins(named) or _doubt(radars):
        raise InputError(f"{doubt} {_name_the_sockets()}")


class PortFinder:
    """Fills in whichever ports of `radars[index]` are "auto", and refuses a doubtful board."""

    def __init__(self, radars: Sequence[RadarConfig], index: int = 0) -> None:
        self._config, self._table = radars[index], table_name(index)
        self._others = {table_name(i): radar for i, radar in enumerate(radars) if i != index}
        self._taken = set().union(*map(_serials, self._others.values()))
        # The serial number of a radar on "auto" is unknown, so it may be the same as this one's.
        self._unnamed = [table for table, radar in self._others.items() if not _paths(radar)]
        self._seen_apart = not self._unnamed
        self._kept = self._die = ""

    def find(self) -> RadarPorts:
        """Raises PortError."""
        cli, data = self._config.cli_port, self._config.data_port
        if AUTO not in (cli, data):
            ports = RadarPorts(cli, data)
        elif cli == data:
            ports = self._unclaimed()
        elif data == AUTO:
            ports = RadarPorts(*self._pair(cli))
        else:
            ports = RadarPorts(*self._pair(data)[::-1])
        self._require_own(ports)
        return ports

    def recheck(self, ports: RadarPorts) -> None:
        """Raise PortError if a board that was plugged in since `find` puts `ports` in doubt."""
        if self._unnamed:
            self._require_own(ports)

    def keep(self, ports: RadarPorts, die: str = "") -> None:
        """A radar has answered on `ports`. One of several stays with that board from now on.

        `die` is its chip's identity, if it gave one. Raises PortError if it had another before.
        """
        if not self._others:
            return
        if die and self._die and die != self._die:
            raise PortError(
                f"another board than before answers on {ports.cli}, so the mounting of "
                f"{self._table} may not be its own. Put each cable back in its USB socket, or "
                "restart riod if you changed the board on purpose.",
                "unusable",
            )
        self._kept, self._die = _identity(ports.cli)[0], die or self._die

    def _require_own(self, ports: RadarPorts) -> None:
        serials = {_identity(path)[0] for path in ports[:2]} - {""}
        doubt, devices = _twins(serials), _devices(ports[:2])
        if sum(bool(devices & _devices(board[:2])) for board in _boards_by_path()) > 1:
            doubt = doubt or f"the two ports of {self._table} are on different boards."
        for table, radar in self._others.items():
            # If a serial number leads to a socket that another radar names, the socket is trusted.
            if devices & _devices(path for path in _paths(radar) if not _identity(path)[0]):
                doubt = doubt or f"the ports of {self._table} lead to the board of {table}."
        if serials and not self._seen_apart and os.path.exists(ports.cli):
            known = self._taken | serials
            self._seen_apart = any(_identity(b.cli)[0] not in known for b in _boards_by_id())
            if not (self._seen_apart or doubt):
                doubt = (
                    f"the board of {self._unnamed[0]} is not connected. Boards often share a "
                    f"serial number, so the one on {ports.cli} may be either radar's."
                )
        if doubt:
            raise PortError(f"{doubt} {_name_the_sockets()}", "unusable")

    def _pair(self, given: str) -> tuple[str, str]:
        """This port, and the other one of its board."""
        # If two boards share a serial number, its two names in by-id can lead to different boards.
        by_id = _boards_by_id()
        for board in by_id if _identity(given)[0] else _boards_by_path() + by_id:
            for this, other in ((board.cli, board.data), (board.data, board.cli)):
                if os.path.realpath(this) == os.path.realpath(given):
                    return given, other
                # The name also holds the bridge's firmware version, which flashing can change.
                if _identity(this) == _identity(given) != ("", ""):
                    return this, other
        raise PortError(
            f"{given} is no port of a connected TI radar, so its second port cannot be found. "
            f"Check the cable, or set both {self._table}.cli_port and {self._table}.data_port.",
            "missing",
        )

    def _unclaimed(self) -> RadarPorts:
        boards = [
            board
            for board in _boards_by_id()
            if (serial := _identity(board.cli)[0]) not in self._taken and self._kept in ("", serial)
        ]
        # Other devices use the CP2105 too, so it counts only where there is no XDS110.
        boards = [board for board in boards if not board.may_be_swapped] or boards
        if len(boards) == 1:
            return boards[0]
        if doubt := "several radars are connected." if boards else _twins(self._taken):
            raise PortError(f"{doubt} {_name_the_sockets()}", "unusable")
        which = " besides the other radars' boards" if self._taken else ""
        which = f" with the serial number {self._kept}" if self._kept else which
        raise PortError(
            f"no radar was found in {BY_ID}{which}. Check its USB cable and its 5 V "
            f"supply, or set {self._table}.cli_port and {self._table}.data_port.",
            "missing",
        )


def _doubt(radars: Sequence[RadarConfig]) -> str:
    """Why these radars' ports do not say which board is which."""
    owners: dict[str, str] = {}
    for index, radar in enumerate(radars):
        table, paths = table_name(index), _paths(radar)
        if len(_serials(radar)) > 1:
            return f"the two ports of {table} are on different boards."
        if not paths and not all(_serials(r) for i, r in enumerate(radars) if i != index):
            return f'the ports of {table} are "auto", which cannot know its board among several.'
        for path in sorted(paths):
            if _NUMBERED.fullmatch(path):
                return f"{table} is on {path}, which can be another board after a reboot."
        for claim in {*_serials(radar), *_devices(paths)}:
            if owners.setdefault(claim, table) != table:
                return f"{owners[claim]} and {table} are on the same board."
    return ""


def _name_the_sockets() -> str:
    boards = ", ".join(board.cli for board in _boards_by_path()) or "none"
    return (
        f"In each radar's table, set cli_port to its name in {BY_PATH}, leave data_port out, and "
        "keep each board in its USB socket. Plug the boards in one by one to tell them apart. "
        f"Connected now: {boards}."
    )


def _paths(radar: RadarConfig) -> set[str]:
    return {radar.cli_port, radar.data_port} - {AUTO}


def _devices(paths: Iterable[str]) -> set[str]:
    return {os.path.realpath(path) for path in paths}


def _identity(path: str) -> tuple[str, str]:
    """The serial number and the interface in a port's name, or empty texts."""
    found = _BY_SERIAL.fullmatch(os.path.basename(path))
    return (found[1], found[2]) if found else ("", "")


def _serials(radar: RadarConfig) -> set[str]:
    return {_identity(path)[0] for path in _paths(radar)} - {""}


def _twins(serials: set[str]) -> str:
    """Says so if two connected boards have one of these serial numbers."""
    if not serials:
        return ""
    vendors = {"", *(bridge.vendor for bridge in _BRIDGES)}
    # Reading a hub's serial number waits for as long as a device is being plugged into it.
    bridges = (device for device in USB_DEVICES.glob("*") if _read(device / "idVendor") in vendors)
    counts = Counter(_read(device / "serial") for device in bridges)
    shared = sorted(serial for serial in serials if counts[serial] > 1)
    if not shared:
        return ""
    return f"two boards have the USB serial number {shared[0]}, so it cannot tell them apart."


def _read(file: Path) -> str:
    try:
        return file.read_text(errors="replace").strip()
    except OSError:  # the device has none, or was unplugged
        return ""


def _boards_by_id() -> list[RadarPorts]:
    return [
        board
        for bridge in _BRIDGES
        for board in _pairs(BY_ID, bridge.name, bridge.by_id, bridge.may_be_swapped)
    ]


def _boards_by_path() -> list[RadarPorts]:
    """Each board once: newer versions of udev give a socket a second name, with "usbv2" in it."""
    boards: dict[str, RadarPorts] = {}
    for bridge in _BRIDGES:
        for board in _pairs(BY_PATH, "", bridge.by_path, bridge.may_be_swapped):
            boards.setdefault(os.path.realpath(board.cli), board)
    return list(boards.values())


def _pairs(folder: Path, start: str, endings: tuple[str, str], unsure: bool) -> list[RadarPorts]:
    try:
        names = sorted(os.listdir(folder))
    except OSError:  # udev removes the folder with its last device
        return []
    cli, data = endings
    return [
        RadarPorts(str(folder / name), str(folder / other), unsure)
        for name in names
        if name.startswith(start)
        and name.endswith(cli)
        and (other := name.removesuffix(cli) + data) in names
    ]
