"""MAVLink frames in and out of a byte stream.

pymavlink knows the messages. The framing is done here because its parser decodes every message,
wanted or not, and after a corrupt length byte loses the good frames that follow.
"""

import struct
from collections import Counter
from typing import Any

from msgspec import Struct
from pymavlink.dialects.v20 import common

mavlink: Any = common
"""The dialect. Importing it directly fixes the protocol at version 2, and spares `mavutil`."""

_MAGIC_V1, _MAGIC_V2 = 0xFE, 0xFD
_HEADER_V1, _HEADER_V2 = 6, 10
_CHECKSUM_BYTES = 2
_SIGNATURE_BYTES = 13
_SIGNED = 0x01
MAX_FRAME_BYTES = _HEADER_V2 + 255 + _CHECKSUM_BYTES + _SIGNATURE_BYTES

# The fields that `unpack` and `pack_fields` deal in. MAVLink only ever appends to a message, so
# these hold for good, while pymavlink's own layouts grow with its releases.
LAYOUTS: dict[int, struct.Struct] = {
    getattr(mavlink, f"MAVLINK_MSG_ID_{name}"): struct.Struct(f"<{fields}")
    for name, fields in {
        "ATTITUDE": "I6f",
        "AUTOPILOT_VERSION": "QQI",
        "COMMAND_ACK": "HBBiBB",
        "DISTANCE_SENSOR": "I3H4B6fB",
        "HEARTBEAT": "I5B",
        "HIGHRES_IMU": "Q13fHB",
        "LOCAL_POSITION_NED": "I6f",
        "ODOMETRY": "Q55f4Bb",
        "PARAM_VALUE": "fHH16sB",
        "RAW_IMU": "Q9hBh",
        "SCALED_PRESSURE": "Iff",
        "TIMESYNC": "qq",
        "VISION_POSITION_ESTIMATE": "Q27fB",
    }.items()
}
_CRC_EXTRA = {message_id: kind.crc_extra for message_id, kind in mavlink.mavlink_map.items()}
_PAYLOAD_BYTES = {number: kind.unpacker.size for number, kind in mavlink.mavlink_map.items()}
# What one byte adds to the checksum. The checksum starts at 0xFFFF, which is undone here.
_CRC_STEP = [mavlink.x25crc(bytes([byte ^ 0xFF])).crc ^ 0xFF for byte in range(256)]
_ANY_CRC_STEP = frozenset(_CRC_STEP)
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
        """The fields' bytes, without the trailing zeros that version 2 leaves out."""
        start = _HEADER_V2 if self.raw[0] == _MAGIC_V2 else _HEADER_V1
        return self.raw[start : start + self.raw[1]]

    @property
    def signed(self) -> bool:
        """Whether it carries a signature."""
        return self.raw[0] == _MAGIC_V2 and self.raw[2] == _SIGNED

    def unpack(self) -> tuple[Any, ...]:
        """The fields of LAYOUTS, in wire order: far cheaper than `decode`."""
        layout = LAYOUTS[self.message_id]
        fields: tuple[Any, ...] = layout.unpack_from(self.payload.ljust(layout.size, b"\0"))
        return fields


class FrameParser:
    """Finds version 1 and 2 frames in bytes of any chunking. It holds less than one frame."""

    def __init__(self, counters: Counter[str] | None = None) -> None:
        self.counters: Counter[str] = Counter() if counters is None else counters
        self._pending = b""
        self._in_step = True  # the next byte follows a good frame

    def reset(self) -> None:
        """Forget a half-received frame, as when the link was reopened."""
        self._pending = b""

    def feed(self, data: bytes) -> list[Frame]:
        """The frames that `data` completes."""
        data = self._pending + data
        frames = []
        start, size = 0, len(data)
        while start < size:
            magic = data[start]
            if magic != _MAGIC_V2 and magic != _MAGIC_V1:
                start = self._skip(data, start)
                continue
            header = _HEADER_V2 if magic == _MAGIC_V2 else _HEADER_V1
            if size - start < header:
                break
            if magic == _MAGIC_V2:
                _, length, flags, _, _, system, component, low, mid, high = data[start : start + 10]
                message_id = low | mid << 8 | high << 16
            else:
                _, length, _, system, component, message_id = data[start : start + 6]
                flags = 0
                if length > _PAYLOAD_BYTES.get(message_id, 255):  # version 1 has no extensions
                    start = self._skip(data, start)
                    continue
            extra = _CRC_EXTRA.get(message_id)
            if flags > _SIGNED or (extra is None and not self._in_step):
                start = self._skip(data, start)
                continue
            checksum_at = start + header + length
            end = checksum_at + _CHECKSUM_BYTES + (_SIGNATURE_BYTES if flags else 0)
            if end > size:
                break
            # The checksum ends with a byte that depends on the message. For a message of another
            # dialect any such byte will do, which still leaves eight bits of checking.
            crc = mavlink.x25crc(data[start + 1 : checksum_at]).crc
            step = (data[checksum_at] | data[checksum_at + 1] << 8) ^ (crc >> 8)
            if step in _ANY_CRC_STEP if extra is None else step == _CRC_STEP[crc & 0xFF ^ extra]:
                frames.append(Frame(message_id, system, component, data[start:end]))
                start, self._in_step = end, True
            else:
                self.counters["bad_checksums"] += 1
                start = self._skip(data, start)
        self._pending = data[start:]
        return frames

    def _skip(self, data: bytes, start: int) -> int:
        """Where the next frame could begin, given that none begins at `start`."""
        horizon = min(len(data), start + MAX_FRAME_BYTES)
        found = (data.find(magic, start + 1, horizon) for magic in (_MAGIC_V2, _MAGIC_V1))
        end = min((at for at in found if at >= 0), default=horizon)
        self.counters["noise_bytes"] += end - start
        self._in_step = False
        return end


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
        sender = self._sender
        payload = LAYOUTS[message_id].pack(*fields).rstrip(b"\0") or b"\0"
        header = (len(payload), 0, 0, sender.seq, sender.srcSystem, sender.srcComponent)
        body = bytes(header) + message_id.to_bytes(3, "little") + payload
        checksum: int = mavlink.x25crc(body + bytes((_CRC_EXTRA[message_id],))).crc
        sender.seq = (sender.seq + 1) % 256
        return bytes((_MAGIC_V2,)) + body + checksum.to_bytes(2, "little")
