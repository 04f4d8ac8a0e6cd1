# A recording's frequent messages, as riod/recording/messages.py defines them, and MCAP's framing.
#
# Uses poses.pxi: Figures, read_estimate

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_Resize
from libc.limits cimport LLONG_MAX
from libc.math cimport rint
from libc.stdint cimport uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy

from riod.samples import ImuSample

# ROS keeps seconds in 32 signed bits.
cdef double LATEST_TIME_S = 2147483648.0

cdef enum:
    CDR_MARK = 0x0100  # little-endian
    CLOCK_JUMP_NS = 1000000000
    MESSAGE_OPCODE = 5

cdef packed struct ImuRecord:
    uint32_t mark
    double time_s, ax, ay, az, gx, gy, gz

cdef packed struct PoseRecord:
    uint32_t mark
    double time_s
    double position[3]
    double quaternion[4]
    double velocity[3]
    double rate[3]
    double covariance_upper[45]
    uint32_t resets, state_bytes

cdef packed struct MessageHead:
    uint8_t opcode
    uint64_t length  # of the rest
    uint16_t channel
    uint32_t sequence
    uint64_t log_ns, stamp_ns


def encode_imu(sample):
    cdef ImuRecord out
    out.mark, out.time_s = CDR_MARK, sample.time_s
    out.ax, out.ay, out.az = sample.accel_mps2
    out.gx, out.gy, out.gz = sample.gyro_radps
    return (<char*>&out)[: sizeof(out)]


def encode_pose(estimate):
    cdef PoseRecord out
    cdef Figures f
    cdef bytes state = estimate.state.encode() + b"\0"
    cdef int row, column, at = 0
    read_estimate(estimate, &f)
    out.mark, out.time_s = CDR_MARK, estimate.time_s
    out.resets, out.state_bytes = estimate.resets, len(state)
    for row in range(3):
        out.position[row], out.velocity[row] = f.position[row], f.velocity[row]
        out.rate[row] = f.rate[row]
    for row in range(4):
        out.quaternion[row] = f.quaternion[row]
    for row in range(9):
        for column in range(row, 9):
            out.covariance_upper[at] = f.covariance[row][column]
            at += 1
    return (<char*>&out)[: sizeof(out)] + state


cdef class LogClock:
    cdef readonly long long now_ns
    cdef long long offset_ns

    cpdef long long advance(self, double time_s, bint may_jump) noexcept:
        if not 0 <= time_s < LATEST_TIME_S:
            return self.now_ns
        cdef long long stamp_ns = <long long>rint(time_s * 1e9)
        if may_jump and stamp_ns < self.now_ns - self.offset_ns - CLOCK_JUMP_NS:
            self.offset_ns = self.now_ns - stamp_ns
        # Stamps that leap back and forth by decades would overflow the sum.
        self.now_ns = max(self.now_ns, min(stamp_ns, LLONG_MAX - self.offset_ns) + self.offset_ns)
        return stamp_ns


cdef int append(bytearray buffer, const void* data, Py_ssize_t size) except -1:
    cdef Py_ssize_t end = len(buffer)
    PyByteArray_Resize(buffer, end + size)
    memcpy(PyByteArray_AS_STRING(buffer) + end, data, size)
    return 0


cdef class OpenChunk:
    cdef readonly bytearray records
    cdef readonly dict entries
    cdef LogClock clock

    def __cinit__(self):
        self.records, self.entries, self.clock = bytearray(), {}, LogClock()

    def add(self, uint16_t channel, uint64_t sequence, item, bytes data not None):
        cdef MessageHead head
        cdef uint64_t entry[2]
        head.stamp_ns = self.clock.advance(getattr(item, "time_s", -1.0), type(item) is ImuSample)
        head.opcode, head.length = MESSAGE_OPCODE, sizeof(head) - 9 + len(data)
        head.channel, head.sequence, head.log_ns = channel, sequence, self.clock.now_ns
        entry[0], entry[1] = head.log_ns, len(self.records)
        if channel not in self.entries:
            self.entries[channel] = bytearray()
        append(self.entries[channel], entry, sizeof(entry))
        append(self.records, &head, sizeof(head))
        append(self.records, <const char*>data, len(data))
        return len(self.records)
