"""ArduPilot's own log, a DataFlash .bin.

pymavlink gives each message's layout. The messages are found here, because its reader stops at
the first unknown one, may end the process on a damaged one, and decodes a whole log that lacks GNSS
in search of the date.
"""

import io
import math
import mmap
import re
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from riod.errors import InputError
from riod.recording.formats.file_log import FileLog
from riod.recording.formats.message_kind import NO_AXES, NO_FIX, Kind
from riod.recording.imported.log import Reading, Topic

_SYNC, _FMT = b"\xa3\x95", 0x80
MAGIC = _SYNC + bytes([_FMT])
_FASTER_IMU = (
    "ArduCopter logs its IMU at the loop's rate only with bit 18 (Fast IMU) of LOG_BITMASK: add "
    "262144 to that, and leave LOG_FILE_RATEMAX at 0."
)
_DEFINITION = struct.Struct("<BB4s16s64s")
_DOWNWARD, _GOOD = 25, 4  # ROTATION_PITCH_270, and RangeFinder::Status::Good
_FIX_3D = 3
_INSTANCE_FIELDS = ("I", "Instance")
_OLD_INSTANCE = re.compile(r"(IMU|ACC|GYR|BAR)\d")  # before 4.1, each had its own message

Message = dict[str, Any]


def _vector(message: Message, sensor: str) -> tuple[float, ...]:
    return message[f"{sensor}X"], message[f"{sensor}Y"], message[f"{sensor}Z"]


def _imu(message: Message) -> tuple[float, ...]:
    if not (message.get("GH", 1) and message.get("AH", 1)):
        raise ValueError("the sensor is marked as unhealthy")
    return *_vector(message, "Acc"), *_vector(message, "Gyr")


def _pressure(message: Message) -> float:
    if not message.get("Health", message.get("H", 1)):
        raise ValueError("the sensor is marked as unhealthy")
    return float(message["Press"])


def _distance(message: Message) -> float | None:
    if message["Orient"] != _DOWNWARD:
        return None
    return message["Dist"] if message["Stat"] == _GOOD and message.get("Quality") != 0 else math.nan


def _fix(message: Message) -> tuple[float, ...]:
    """A receiver that states no accuracy is logged with zeros."""
    place = message["Lat"], message["Lng"], message["Alt"]
    *sigmas_m, sigma_mps = (message.get(name) or math.nan for name in ("HAcc", "VAcc", "SAcc"))
    speed_mps, course_rad = message["Spd"], math.radians(message["GCrs"])
    velocity_mps = speed_mps * math.cos(course_rad), speed_mps * math.sin(course_rad)
    return (*place, *sigmas_m, *velocity_mps, sigma_mps) if message["Status"] >= _FIX_3D else NO_FIX


_KINDS = {
    "IMU": Kind("imu", _imu, axes="frd"),
    "ACC": Kind("imu", lambda message: (*_vector(message, "Acc"), *NO_AXES), axes="frd"),
    "GYR": Kind("imu", lambda message: (*NO_AXES, *_vector(message, "Gyr")), axes="frd"),
    "BARO": Kind("barometer", _pressure),
    "RFND": Kind("rangefinder", _distance, axes="down"),
    "GPS": Kind("gnss", _fix),
}
_SUPPLEMENTS = {"GPS": "GPA"}
"""Messages that have more of their fields in another, which bears the same time."""


def add_dataflash(log: FileLog, file: Path) -> None:
    """Add the messages of a .bin. Those that are read are kept in memory."""
    path = log.unpacked(file)
    with path.open("rb") as opened, mmap.mmap(opened.fileno(), 0, access=mmap.ACCESS_READ) as data:
        scan = _Scan(data)
    if scan.damaged_places:
        log.complaint(file)("is damaged, and is read around the damage")
    if not scan.counts:
        raise InputError("is an ArduPilot log without data. Copy it from the SD card, whole.")
    for number, count in scan.counts.items():
        layout = scan.layouts[number]
        if (kind := _kind_of(layout.name)) is None:
            log.topics[layout.name] = Topic("", layout.name, count)
            continue
        for instance, bodies in sorted(scan.bodies[number].items()):
            name = f"{layout.name}_{instance}".removesuffix("_0")
            read = partial(_readings, log, name, kind, partial(scan.messages, number, instance))
            try:
                next(read(), None)
            except (KeyError, TypeError):
                log.unused[name] = "is in the form of an ArduPilot older than 4.0."
                continue
            count = len(bodies) // struct.calcsize(layout.msg_struct)
            log.add(name, kind.of_autopilot(layout.name, count, file.name, _FASTER_IMU), read)


def _kind_of(name: str) -> Kind | None:
    if old := _OLD_INSTANCE.fullmatch(name):
        name = old[1].replace("BAR", "BARO")
    return _KINDS.get(name)


class _Scan:
    """One pass over a log. A message counts as whole if another begins where it ends."""

    def __init__(self, data: mmap.mmap) -> None:
        self.layouts: dict[int, Any] = {}
        self.counts: Counter[int] = Counter()
        self.bodies: dict[int, dict[int, bytearray]] = {}  # of the types read, by instance
        self.damaged_places = 0
        self._lengths = {_FMT: len(MAGIC) + _DEFINITION.size}
        at, size, lost = 0, len(data), False
        while 0 <= at < size - len(_SYNC):
            number = data[at + 2]
            end = at + self._lengths.get(number, size)
            if end > size or not _SYNC.startswith(data[end : end + 2]):
                at, lost = data.find(_SYNC, at + 1), True
                continue
            # What follows the last whole message is no damage: logs end where the power did.
            self.damaged_places, lost = self.damaged_places + lost, False
            if number == _FMT:
                self._define(data[at + 3 : end])
            else:
                self.counts[number] += 1
                if number in self.bodies:
                    self._keep(number, data[at + 3 : end])
            at = end

    def messages(self, number: int, instance: int) -> Iterator[Message]:
        """Those of one type and instance, in SI units and degrees."""
        layout = self.layouts[number]
        wanted = _SUPPLEMENTS.get(layout.name)
        more = {
            message.get("TimeUS"): message
            for other in self.bodies
            if self.layouts[other].name == wanted
            for message in self.messages(other, instance)
        }
        factors = {c: f for c, f in zip(layout.columns, layout.msg_mults, strict=True) if f}
        for row in struct.iter_unpack(layout.msg_struct, self.bodies[number].get(instance, b"")):
            message = dict(zip(layout.columns, row, strict=True))
            for column, factor in factors.items():
                message[column] *= factor
            yield more.get(message["TimeUS"], {}) | message if more else message

    def _define(self, body: bytes) -> None:
        from pymavlink.DFReader import DFFormat, null_term  # slow to import

        number, length, *texts = _DEFINITION.unpack(body)
        name, codes, columns = map(null_term, texts)
        if number in self._lengths:
            return
        try:
            with redirect_stdout(io.StringIO()):
                layout = DFFormat(number, name, length, codes, columns)
        except Exception:  # its only error, for an unknown type of field
            layout = DFFormat(number, name, length, "", "")
        self.layouts[number], self._lengths[number] = layout, max(length, len(MAGIC))
        if _kind_of(name) or name in _SUPPLEMENTS.values():
            self.bodies[number] = {}
            whole = struct.calcsize(layout.msg_struct) == length - len(MAGIC) > 0
            if not whole or len(layout.columns) != len(layout.msg_fmts):
                del self.layouts[number], self._lengths[number], self.bodies[number]
            elif field := next((f for f in _INSTANCE_FIELDS if f in layout.colhash), None):
                layout.set_instance_field(layout.colhash[field])

    def _keep(self, number: int, body: bytes) -> None:
        layout = self.layouts[number]
        instance = body[layout.instance_ofs] if layout.instance_field else 0
        self.bodies[number].setdefault(instance, bytearray()).extend(body)


def _readings(
    log: FileLog, name: str, kind: Kind, messages: Callable[[], Iterator[Message]]
) -> Iterator[Reading]:
    for message in messages():
        time_ns = 1000 * int(message.get("SampleUS") or message["TimeUS"])
        try:
            value = kind.read(message)
        except ValueError:
            log.dropped["invalid_messages"] += 1
            continue
        if value is not None:
            yield Reading(name, time_ns, time_ns or 1, value)
