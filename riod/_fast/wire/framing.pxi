# MAVLink's framing, versions 1 and 2.

from libc.stdint cimport uint8_t, uint16_t
from libc.string cimport memcpy, memset

cdef enum:
    MAGIC_V1 = 0xFE
    MAGIC_V2 = 0xFD
    HEADER_V1 = 6
    HEADER_V2 = 10
    CHECKSUM_BYTES = 2
    SIGNATURE_BYTES = 13
    SIGNED = 0x01
    MOST_PAYLOAD_BYTES = 255
    RAW_IMU = 27
    HIGHRES_IMU = 105
    TIMESYNC = 111

cdef enum:  # why no frame begins at a byte
    CUT = 0
    NOISE = -1
    DAMAGED = -2


cdef inline uint16_t crc_step(uint8_t byte) noexcept nogil:
    """What a byte, mixed with the checksum's low half, adds to its high half: CRC-16/MCRF4XX."""
    cdef uint8_t mixed = byte ^ <uint8_t>(byte << 4)
    return (mixed << 8) ^ (mixed << 3) ^ (mixed >> 4)


cdef uint16_t checksum(const uint8_t* data, Py_ssize_t size) noexcept nogil:
    cdef uint16_t crc = 0xFFFF
    cdef Py_ssize_t i
    for i in range(size):
        crc = (crc >> 8) ^ crc_step(data[i] ^ crc)
    return crc


cdef inline int header_bytes(const uint8_t* frame) noexcept nogil:
    return HEADER_V2 if frame[0] == MAGIC_V2 else HEADER_V1


cdef inline int frame_bytes(const uint8_t* frame) noexcept nogil:
    """From its first three bytes."""
    cdef bint has_signature = frame[0] == MAGIC_V2 and frame[2] & SIGNED
    return header_bytes(frame) + frame[1] + CHECKSUM_BYTES + has_signature * SIGNATURE_BYTES


cdef inline int message_of(const uint8_t* frame) noexcept nogil:
    return frame[7] | frame[8] << 8 | frame[9] << 16 if frame[0] == MAGIC_V2 else frame[5]


cdef int unpad(bytes raw, uint8_t* payload) except -1:
    """A whole frame's payload, with the trailing zeros that version 2 leaves out."""
    cdef const uint8_t* frame = raw
    if len(raw) < 3 or len(raw) < frame_bytes(frame):
        raise ValueError("a frame is cut short")
    memset(payload, 0, MOST_PAYLOAD_BYTES)
    memcpy(payload, frame + header_bytes(frame), frame[1])
    return 0


def payload_of(bytes raw not None):
    cdef uint8_t payload[MOST_PAYLOAD_BYTES]
    unpad(raw, payload)
    return payload[:MOST_PAYLOAD_BYTES]


def pack_frame(
    int message_id, uint8_t extra, bytes payload not None, int sequence, int system, int component
):
    cdef uint8_t frame[HEADER_V2 + MOST_PAYLOAD_BYTES + CHECKSUM_BYTES]
    cdef const uint8_t* fields = payload
    cdef Py_ssize_t length = len(payload)
    if not 0 < length <= MOST_PAYLOAD_BYTES:
        raise ValueError("a payload has 1 to 255 bytes")
    while length > 1 and not fields[length - 1]:
        length -= 1
    frame[0], frame[1], frame[2], frame[3] = MAGIC_V2, length, 0, 0
    frame[4], frame[5], frame[6] = sequence, system, component
    memcpy(frame + 7, &message_id, 3)
    memcpy(frame + HEADER_V2, fields, length)
    frame[HEADER_V2 + length] = extra
    cdef uint16_t crc = checksum(frame + 1, HEADER_V2 + length)
    memcpy(frame + HEADER_V2 + length, &crc, CHECKSUM_BYTES)
    return frame[: HEADER_V2 + length + CHECKSUM_BYTES]


cdef bint has_good_checksum(const uint8_t* frame, int extra) noexcept:
    """The checksum ends with a byte that depends on the message.

    For one of another dialect (`extra` < 0) any byte will do, which leaves eight bits of checking.
    """
    cdef int end = header_bytes(frame) + frame[1], byte
    cdef uint16_t crc = checksum(frame + 1, end - 1)
    cdef uint16_t step = (frame[end] | frame[end + 1] << 8) ^ (crc >> 8)
    if extra >= 0:
        return step == crc_step(crc ^ extra)
    for byte in range(256):
        if step == crc_step(byte):
            return True
    return False


cdef class Framer:
    cdef readonly object counters
    cdef dict dialect
    cdef object make_frame
    cdef bytes pending
    cdef bint in_step  # the next byte follows a good frame

    def __init__(self, dict dialect not None, make_frame, counters):
        self.dialect, self.make_frame, self.counters = dialect, make_frame, counters
        self.pending, self.in_step = b"", True

    def reset(self):
        self.pending = b""

    def feed(self, bytes data not None):
        if self.pending:
            data = self.pending + data
        cdef const uint8_t* frame = data
        cdef Py_ssize_t left = len(data), noise = 0, damaged = 0
        cdef int size, at
        cdef list frames = []
        while left:
            size = self.check(frame, left)
            if size == CUT:
                break
            self.in_step = size > 0
            if self.in_step:
                at = 5 if frame[0] == MAGIC_V2 else 3
                frames.append(
                    self.make_frame(message_of(frame), frame[at], frame[at + 1], frame[:size])
                )
            else:
                noise, damaged, size = noise + 1, damaged + (size == DAMAGED), 1
            frame, left = frame + size, left - size
        self.pending = frame[:left]
        if noise:
            self.counters["noise_bytes"] += noise
        if damaged:
            self.counters["bad_checksums"] += damaged
        return frames

    cdef int check(self, const uint8_t* frame, Py_ssize_t left) except -3:
        """The size of the good frame that begins here, or why none does."""
        cdef int extra = -1, most = MOST_PAYLOAD_BYTES
        if frame[0] != MAGIC_V2 and frame[0] != MAGIC_V1:
            return NOISE
        if left < header_bytes(frame):
            return CUT
        known = self.dialect.get(message_of(frame))
        if known is not None:
            extra, most = <tuple>known
        elif not self.in_step:
            return NOISE
        # Version 2 has one flag, and version 1 has no extensions.
        if frame[2] > SIGNED if frame[0] == MAGIC_V2 else frame[1] > most:
            return NOISE
        if left < frame_bytes(frame):
            return CUT
        return frame_bytes(frame) if has_good_checksum(frame, extra) else DAMAGED
