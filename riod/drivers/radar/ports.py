"""Finds each radar's two serial ports by the names that udev gives its USB bridge.

Such a name holds the bridge's serial number. With several radars that is all that tells the boards
apart, because the kernel numbers ports in the order in which they appear.
"""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from riod.config.radar import RadarConfig
from riod.drivers.serial_port import PortError
from riod.errors import InputError

AUTO = "auto"
BY_ID = Path("/dev/serial/by-id")
USB_DEVICES = Path("/sys/bus/usb/devices")

# Each bridge's name, the endings of its command and data ports, and whether that order is certain.
_BRIDGES = (
    (re.compile(r"usb-Texas_Instruments_XDS110.*(?=-if00$)"), "-if00", "-if03", True),
    (re.compile(r"usb-Silicon_Labs_CP2105.*(?=-if00-port0$)"), "-if00-port0", "-if01-port0", False),
)
_BY_SERIAL = re.compile(r"usb-(?:Texas_Instruments_XDS110|Silicon_Labs_CP2105).*_(\w+)(-if\d\d.*)")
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
    if len(radars) > 1 and (doubt := _doubt(radars)):
        boards = ", ".join(board.cli for board in _boards()) or "none"
        raise InputError(
            f"{doubt} In each radar's table, set cli_port to its board's name in {BY_ID}, and "
            f"leave data_port out. Plug the boards in one by one to tell them apart. "
            f"Connected now: {boards}."
        )
    # Only here, because reading these files waits while a device is being plugged in.
    if len(radars) > 1 and (twins := _shared_serials() & set().union(*map(_serials, radars))):
        raise InputError(
            f"two boards have the USB serial number {min(twins)}, so it cannot tell them apart. "
            "Set cli_port and data_port of every radar to names in /dev/serial/by-path, and keep "
            "each board in its USB socket."
        )


class PortFinder:
    """Fills in whichever ports of `radars[index]` are "auto"."""

    def __init__(self, radars: Sequence[RadarConfig], index: int = 0) -> None:
        self._config, self._table = radars[index], table_name(index)
        self._taken = set().union(*(_serials(r) for i, r in enumerate(radars) if i != index))
        self._kept = ""

    def find(self) -> RadarPorts:
        """Raises PortError."""
        cli, data = self._config.cli_port, self._config.data_port
        if AUTO not in (cli, data):
            return RadarPorts(cli, data)
        if cli == data:
            return self._unclaimed()
        return RadarPorts(*(self._pair(cli) if data == AUTO else self._pair(data)[::-1]))

    def keep(self, ports: RadarPorts) -> None:
        """A radar has answered on `ports`. One of several stays with that board from now on."""
        if self._taken:
            self._kept = _identity(ports.cli)[0]

    def _pair(self, given: str) -> tuple[str, str]:
        """This port, and the other one of its board."""
        for board in _boards():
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
            for board in _boards()
            if (serial := _identity(board.cli)[0]) not in self._taken and self._kept in ("", serial)
        ]
        # Other devices use the CP2105 too, so it counts only where there is no XDS110.
        boards = [board for board in boards if not board.may_be_swapped] or boards
        if not boards:
            which = " besides the other radars' boards" if self._taken else ""
            which = f" with the serial number {self._kept}" if self._kept else which
            raise PortError(
                f"no radar was found in {BY_ID}{which}. Check its USB cable and its 5 V "
                f"supply, or set {self._table}.cli_port and {self._table}.data_port.",
                "missing",
            )
        if len(boards) > 1:
            raise PortError(
                f"several radars are connected. Set {self._table}.cli_port to one of: "
                f"{', '.join(board.cli for board in boards)}.",
                "unusable",
            )
        return boards[0]


def _doubt(radars: Sequence[RadarConfig]) -> str:
    """Why these radars' ports do not say which board is which."""
    owners: dict[str, str] = {}
    for index, radar in enumerate(radars):
        table, paths = table_name(index), {radar.cli_port, radar.data_port} - {AUTO}
        if len(_serials(radar)) > 1:
            return f"the two ports of {table} are on different boards."
        if not paths and not all(_serials(r) for i, r in enumerate(radars) if i != index):
            return (
                f'the ports of {table} are "auto", which cannot know its board unless every other '
                "radar is named by its serial number."
            )
        for path in sorted(paths):
            if _NUMBERED.fullmatch(path):
                return f"{table} is on {path}, which can be another board after a reboot."
        for claim in {*_serials(radar), *map(os.path.realpath, paths)}:
            if owners.setdefault(claim, table) != table:
                return f"{owners[claim]} and {table} are on the same board."
    return ""


def _identity(path: str) -> tuple[str, str]:
    """The serial number and the interface in a port's name, or empty texts."""
    found = _BY_SERIAL.fullmatch(os.path.basename(path))
    return (found[1], found[2]) if found else ("", "")


def _serials(radar: RadarConfig) -> set[str]:
    return {_identity(path)[0] for path in (radar.cli_port, radar.data_port)} - {""}


def _shared_serials() -> set[str]:
    """Those of two devices at once. udev gives their one name to whichever came last."""
    counts: Counter[str] = Counter()
    for file in USB_DEVICES.glob("*/serial"):
        with contextlib.suppress(OSError):
            counts[file.read_text(errors="replace").strip()] += 1
    return {serial for serial, count in counts.items() if count > 1}


def _boards() -> list[RadarPorts]:
    try:
        names = sorted(os.listdir(BY_ID))
    except OSError:  # udev removes the folder with its last device
        return []
    return [
        RadarPorts(str(BY_ID / (stem[0] + cli)), str(BY_ID / (stem[0] + data)), not certain)
        for pattern, cli, data, certain in _BRIDGES
        for name in names
        if (stem := pattern.match(name)) and stem[0] + data in names
    ]
