"""MAVLink frames in and out of a byte stream.

pymavlink knows the messages. The framing is our own because its parser decodes every message,
wanted or not, and after a corrupt length byte loses the good frames that follow.
"""

import struct
from collections import Counter
from typing import Any

from msgspec import Struct
from pymavlink.dialects.v20 import common

from riod._fast.wire import Framer, pack_frame, payload_of

mavlink: Any = common
"""The dialect. Importing it directly fixes the protocol at version 2, and spares `mavutil`."""

_MAGIC_V2, _SIGNED = 0xFD, 0x01
MAX_FRAME_BYTES = 280

# The fields that `unpack` and `pack_fields` deal in. MAVLink only ever appends to a message, so
# these hold for good, while pymavlink's own layouts grow with its releases.
LAYOUTS: dict[int, struct.Struct] = {
    getattr(mavlink, f"MAVLINK_MSG_ID_{name}"): struct.Struct(f"<{fields}")
    for name, fields in {
        "ATTITUDE": "I6f",
        "AUTOPILOT_VERSION": "QQI",
        "COMMAND_ACK": "HBBiBB",
        "DISTANCE_SENSOR": "I3H4B6fB",
        "GPS_GLOBAL_ORIGIN": "3i",
        "GPS_INPUT": "QI2i9f2H3BH",
        "GPS_RAW_INT": "Q3i4H2Bi3I",
        "HEARTBEAT": "I5B",
        "HIGHRES_IMU": "Q13fHB",
        "HIL_GPS": "Q3i3H3hH2B",
        "LOCAL_POSITION_NED": "I6f",
        "ODOMETRY": "Q55f4Bb",
        "PARAM_VALUE": "fHH16sB",
        "RAW_IMU": "Q9hBh",
        "SCALED_PRESSURE": "Iff",
        "TIMESYNC": "qq",
        "VISION_POSITION_ESTIMATE": "Q27fB",
    }.items()
}
_DIALECT = {n: (kind.crc_extra, kind.unpacker.size) for n, kind in mavlink.mavlink_map.items()}
_DECODER = mavlink.MAVLink(None)


class Frame(Struct, frozen=True, gc=False):
    """One frame with a good checksum, not yet decoded."""

    message_id: int
    system: int
    component: int
    raw: bytes

    @property
    def name(self) -> str:
        """The message's name, such as HIGHRES_IMU."""
        kind = mavlink.mavlink_map.get(self.message_id)
        return str(kind.msgname) if kind else f"UNKNOWN_{self.message_id}"

    def decode(self) -> Any:
        """The pymavlink message. The id must be one of the common dialect."""
        return _DECODER.decode(bytearray(self.raw))

    @property
    def payload(self) -> bytes:
        """The fields' bytes, with the trailing zeros that version 2 leaves out, and more."""
        return payload_of(self.raw)

    @property
    def signed(self) -> bool:
        """Whether it carries a signature."""
        return self.raw[0] == _MAGIC_V2 and self.raw[2] == _SIGNED

    def unpack(self) -> tuple[Any, ...]:
        """The fields of LAYOUTS, in wire order: far cheaper than `decode`."""
        return LAYOUTS[self.message_id].unpack_from(payload_of(self.raw))


class FrameParser(Framer):
    """Finds `Frame`s of the common dialect, and of others where they follow a good one."""

    def __init__(self, counters: Counter[str] | None = None) -> None:
        super().__init__(_DIALECT, Frame, Counter() if counters is None else counters)


class FrameWriter:
    """Packs pymavlink messages as one sender, numbering them."""

    def __init__(self, system: int, component: int) -> None:
        self._sender = mavlink.MAVLink(None, system, component)

    def speak_as(self, system: int) -> None:
        """Use this system id from now on."""
        self._sender.srcSystem = system

    def pack(self, message: Any, version_1: bool = False) -> bytes:
        """The message's frame."""
        frame: bytes = message.pack(self._sender, force_mavlink1=version_1)
        self._sender.seq = (self._sender.seq + 1) % 256
        return frame

    def pack_fields(self, message_id: int, *fields: Any) -> bytes:
        """The inverse of `Frame.unpack`: far cheaper than `pack`, for the fast streams."""
        return self.pack_payload(message_id, LAYOUTS[message_id].pack(*fields))

    def pack_payload(self, message_id: int, payload: bytes) -> bytes:
        """The frame of fields that are already packed."""
        sender = self._sender
        number, sender.seq = sender.seq, (sender.seq + 1) % 256
        extra = _DIALECT[message_id][0]
        return pack_frame(message_id, extra, payload, number, sender.srcSystem, sender.srcComponent)
