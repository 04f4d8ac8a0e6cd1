# Reads and stamps serial ports without the interpreter, and hands the bytes over at the next pose.

from libc.errno cimport EAGAIN, EINTR, errno
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec
from posix.unistd cimport read

cdef extern from "<poll.h>" nogil:
    enum: POLLIN
    struct pollfd:
        int fd
        short events, revents
    int poll(pollfd* fds, unsigned count, int timeout_ms)

# How long after its time a pose is waited for: more than the slowest IMU's period.
cdef double POSE_GRACE_S = 0.015
# A radar frame's last bytes must be awaited, because their arrival sets the clock.
cdef double WAKE_EARLY_S = 0.002
cdef double FRAME_SLACK_S = 0.005
cdef const char* RADAR_MAGIC = b"\2\1\4\3\6\5\10\7"

cdef enum:
    MOST_PORTS = 8
    MOST_READS = 32
    READ_BYTES = 4096  # a terminal hands over no more than this at once
    SMALL_READ_BYTES = 256
    HEAD_BYTES = HEADER_V2 + 8
    OPEN = -1

cdef struct Intake:
    int fd
    int error  # OPEN, an errno, or zero for a hang-up
    bint urgent
    uint8_t data[3 * READ_BYTES]
    int reads
    int ends[MOST_READS + 1]  # of each read in `data`, after a zero
    double arrivals_s[MOST_READS]
    double unfinished_until_s  # the last read ended inside a frame, and the next one joins it
    # MAVLink: the start of the frame that is arriving, and how much of it has.
    uint8_t head[HEAD_BYTES]
    int at
    # A radar, if it has `byte_s`.
    double byte_s, period_s, resume_s
    long missing_bytes


cdef inline double monotonic() noexcept nogil:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec + now.tv_nsec / 1e9


cdef void watch_mavlink(
    Intake* port, uint8_t* data, int size, double now_s, double due_s
) noexcept nogil:
    """Notice the frames that cannot wait. It checks nothing: noise only moves a wake."""
    cdef int i, message_id
    cdef uint64_t answer_ns
    cdef bint finished = False
    for i in range(size):
        if not port.at and data[i] != MAGIC_V2 and data[i] != MAGIC_V1:
            continue
        if port.at < HEAD_BYTES:
            port.head[port.at] = data[i]
        port.at += 1
        if port.at > 3 and port.at == frame_bytes(port.head):
            port.at, finished, message_id = 0, True, message_of(port.head)
            if message_id == TIMESYNC:  # a request, which PX4 wants answered within 10 ms
                memcpy(&answer_ns, port.head + header_bytes(port.head), 8)
                port.urgent |= not answer_ns
            elif message_id == HIGHRES_IMU or message_id == RAW_IMU:
                port.urgent |= now_s >= due_s
    port.unfinished_until_s = -INFINITY if finished else now_s + FRAME_SLACK_S


cdef void watch_radar(Intake* port, uint8_t* data, int size, double now_s) noexcept nogil:
    """A USB bridge hands a frame over in dozens of packets. Sleep through all but the last."""
    cdef uint32_t frame_size
    cdef bint begins = size >= 16 and not memcmp(data, RADAR_MAGIC, 8)
    if begins:
        memcpy(&frame_size, data + 12, 4)
        port.missing_bytes = frame_size
    port.missing_bytes = max(port.missing_bytes - size, 0)
    cdef double rest_s = port.missing_bytes * port.byte_s
    if not 0 < rest_s < port.period_s:
        port.missing_bytes, port.unfinished_until_s = 0, -INFINITY
    elif begins:
        port.unfinished_until_s = now_s + rest_s + FRAME_SLACK_S
        if size < SMALL_READ_BYTES and rest_s > 2 * WAKE_EARLY_S:
            port.resume_s = now_s + rest_s - WAKE_EARLY_S


cdef void read_port(Intake* port, double due_s) noexcept nogil:
    cdef int start = port.ends[port.reads]
    cdef int size = read(port.fd, port.data + start, READ_BYTES)
    if size <= 0:  # readable but empty is how a terminal reports a hang-up
        if not size or errno != EAGAIN and errno != EINTR:
            port.error, port.urgent = errno if size else 0, True
        return
    cdef double now_s = monotonic()
    port.reads += not (port.reads and now_s < port.unfinished_until_s)
    port.ends[port.reads], port.arrivals_s[port.reads - 1] = start + size, now_s
    if port.byte_s:
        watch_radar(port, port.data + start, size, now_s)
    else:
        watch_mavlink(port, port.data + start, size, now_s, due_s)
    port.urgent |= port.reads == MOST_READS or start + size + READ_BYTES > <int>sizeof(port.data)


cdef class Port:
    cdef Intake intake
    cdef object on_data, on_end

    cdef int hand_over(self, bint whole) except -1:
        """Unless `whole`, the start of a frame stays for its rest."""
        cdef Intake* port = &self.intake
        cdef int count = port.reads, i
        cdef bint keep = count and not whole and monotonic() < port.unfinished_until_s
        count -= keep
        reads = [
            (port.data[port.ends[i] : port.ends[i + 1]], port.arrivals_s[i]) for i in range(count)
        ]
        if keep:
            i = port.ends[count + 1] - port.ends[count]
            memmove(port.data, port.data + port.ends[count], i)
            port.ends[1], port.arrivals_s[0] = i, port.arrivals_s[count]
        port.reads, port.urgent = keep, False
        for arrived in reads:
            if port.fd >= 0:
                self.on_data(*<tuple>arrived)
        if port.fd >= 0 and port.error != OPEN:
            self.on_end(port.error)
        return 0


cdef class Gatherer:
    cdef list ports
    cdef double due_s, served_s

    def __cinit__(self):
        self.ports, self.due_s, self.served_s = [], -INFINITY, -INFINITY

    def add(self, int fd, on_data, on_end, double byte_s=0.0, double period_s=0.0):
        cdef Port port = Port()
        if len(self.ports) == MOST_PORTS:
            raise ValueError("too many ports")
        port.on_data, port.on_end = on_data, on_end
        port.intake.fd, port.intake.error = fd, OPEN
        port.intake.byte_s, port.intake.period_s = byte_s, period_s
        self.ports = self.ports + [port] if byte_s else [port] + self.ports

    def remove(self, int fd):
        cdef Port port
        cdef list others = []  # a new list, as the old one may be being served
        for port in self.ports:
            if port.intake.fd == fd:
                port.intake.fd = -1
            else:
                others.append(port)
        self.ports = others

    def expect_pose(self, double due_s):
        self.due_s = due_s

    def wait(self, int other_fd, double timeout_s):
        cdef double deadline_s = monotonic() + timeout_s
        cdef bint others = False, overdue, free
        cdef Port port
        while True:
            if self.due_s == self.served_s:  # else a pose has just gone out on another kind of link
                others = self.gather(other_fd, deadline_s if timeout_s else -INFINITY)
            overdue = monotonic() >= self.due_s + POSE_GRACE_S
            for port in self.ports:  # MAVLink comes first, and may move `due_s`
                free = overdue or self.due_s != self.served_s
                if free or port.intake.urgent or not port.intake.byte_s:
                    port.hand_over(overdue or port.intake.urgent or not port.intake.byte_s)
            free, self.served_s = overdue or self.due_s != self.served_s, self.due_s
            if others or not timeout_s or (free and monotonic() >= deadline_s):
                return others

    cdef bint gather(self, int other_fd, double deadline_s) noexcept:
        """Read until something is to be done. True if that is for `other_fd`, or a signal."""
        cdef Intake* ports[MOST_PORTS]
        cdef pollfd fds[MOST_PORTS + 1]
        cdef int count = len(self.ports), i
        cdef double due_s = self.due_s, overdue_s = due_s + POSE_GRACE_S, now_s, until_s, wake_s
        cdef bint urgent = False, waiting
        for i in range(count):
            ports[i] = &(<Port>self.ports[i]).intake
            if ports[i].urgent:  # a callback raised before its turn
                return False
        fds[count] = pollfd(other_fd, POLLIN, 0)
        with nogil:
            now_s = monotonic()
            while True:
                waiting, wake_s = False, INFINITY
                for i in range(count):
                    waiting |= ports[i].reads > 0
                    fds[i] = pollfd(ports[i].fd, POLLIN, 0)
                    if now_s < ports[i].resume_s:
                        fds[i].fd, wake_s = -1, fmin(wake_s, ports[i].resume_s)
                until_s = overdue_s if waiting else fmax(deadline_s, overdue_s)
                wake_s = deadline_s if deadline_s == -INFINITY else fmin(wake_s, until_s)
                if poll(fds, count + 1, <int>ceil(1e3 * fmin(fmax(wake_s - now_s, 0.0), 60.0))) < 0:
                    return True
                for i in range(count):
                    if fds[i].revents:
                        read_port(ports[i], due_s)
                        urgent |= ports[i].urgent
                        until_s = overdue_s
                now_s = monotonic()
                if urgent or fds[count].revents or now_s >= until_s or deadline_s == -INFINITY:
                    return fds[count].revents != 0
