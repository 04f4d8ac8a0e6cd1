# Reads and stamps serial ports without the interpreter, and hands the bytes over at the next pose.
#
# Uses framing.pxi: HEADER_V2, HIGHRES_IMU, MAGIC_V1, MAGIC_V2, RAW_IMU, TIMESYNC, frame_bytes,
#   header_bytes, message_of

import select

from cpython.exc cimport PyErr_SetFromErrno
from libc.errno cimport EAGAIN, errno
from libc.math cimport INFINITY, ceil, fmax, fmin
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.string cimport memcmp, memcpy, memmove
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec
from posix.unistd cimport read, usleep

cdef extern from "wire/linux.h" nogil:
    enum: EPOLLIN, EPOLLET, EPOLL_CTL_ADD, EPOLL_CTL_DEL, EPOLL_CTL_MOD
    struct epoll_event:
        uint32_t events
        void* port "data.ptr"
    int epoll_ctl(int epoll_fd, int operation, int fd, epoll_event* event)
    int epoll_wait(int epoll_fd, epoll_event* events, int count, int timeout_ms)
    void ask_for_short_turns(uint64_t turn_ns)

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
    TURN_NS = 500000  # enough for a pose
    # Linux sends a pose out in a thread that often needs our core, so we pause before a scan.
    YIELD_US = 250

cdef struct Intake:
    int fd
    int error  # OPEN, an errno, or zero for a hang-up
    bint urgent
    bint readable, hung_up
    uint8_t data[3 * READ_BYTES]
    int reads
    int ends[MOST_READS + 1]  # of each read in `data`, after a zero
    double arrivals_s[MOST_READS]
    double unfinished_until_s  # a read before this time joins the last one
    # MAVLink: the start of the frame that is arriving, and how much of it has.
    uint8_t head[HEAD_BYTES]
    int at
    # A radar, if it has `byte_s`.
    double byte_s, period_s
    double resume_s  # when to read again, while we sleep through a frame; else zero
    long missing_bytes


cdef inline double monotonic() noexcept nogil:
    cdef timespec now
    clock_gettime(CLOCK_MONOTONIC, &now)
    return now.tv_sec + now.tv_nsec / 1e9


cdef void watch_mavlink(
    Intake* port, uint8_t* data, int size, double now_s, double due_s
) noexcept nogil:
    """Notice the frames that cannot wait. It checks nothing: noise only moves a wake.

    Only a TIMESYNC ends a read. Of the IMU's samples, the clock fit needs just the promptest.
    """
    cdef int i, message_id
    cdef uint64_t answer_ns
    port.unfinished_until_s = INFINITY
    for i in range(size):
        if not port.at and data[i] != MAGIC_V2 and data[i] != MAGIC_V1:
            continue
        if port.at < HEAD_BYTES:
            port.head[port.at] = data[i]
        port.at += 1
        if port.at > 3 and port.at == frame_bytes(port.head):
            port.at, message_id = 0, message_of(port.head)
            if message_id == TIMESYNC:
                memcpy(&answer_ns, port.head + header_bytes(port.head), 8)
                port.urgent |= not answer_ns  # a request, which PX4 wants answered within 10 ms
                port.unfinished_until_s = -INFINITY
            elif message_id == HIGHRES_IMU or message_id == RAW_IMU:
                port.urgent |= now_s >= due_s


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


cdef int listen(int epoll_fd, int operation, Intake* port) noexcept nogil:
    """Edge-triggered, because to ask a terminal again for its bytes costs a context switch."""
    cdef epoll_event event
    event.events, event.port = EPOLLET if port.resume_s else EPOLLET | EPOLLIN, port
    return epoll_ctl(epoll_fd, operation, port.fd, &event)


cdef void read_port(Intake* port, double due_s) noexcept nogil:
    cdef int start = port.ends[port.reads]
    cdef int size = read(port.fd, port.data + start, READ_BYTES)
    port.readable = size >= READ_BYTES // 2 or (size > 0 and port.hung_up)  # no new edge may come
    if size <= 0:  # a terminal that is merely empty may answer either way
        if errno != EAGAIN if size else port.hung_up:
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

    cdef bint has_finished_read(self) noexcept:
        return self.intake.reads > (monotonic() < self.intake.unfinished_until_s)

    cdef int hand_over(self, bint whole) except -1:
        """Pass the reads to `on_data`. Unless `whole`, an unfinished frame waits for its end."""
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
    cdef object epoll
    cdef int epoll_fd
    cdef list ports
    cdef double due_s, served_s

    def __cinit__(self, int other_fd):
        cdef epoll_event event
        ask_for_short_turns(TURN_NS)
        self.epoll = select.epoll()
        self.epoll_fd, event.events, event.port = self.epoll.fileno(), EPOLLIN, NULL
        if epoll_ctl(self.epoll_fd, EPOLL_CTL_ADD, other_fd, &event):
            PyErr_SetFromErrno(OSError)
        self.ports, self.due_s, self.served_s = [], -INFINITY, -INFINITY

    def add(self, int fd, on_data, on_end, double byte_s=0.0, double period_s=0.0):
        cdef Port port = Port()
        if len(self.ports) == MOST_PORTS:
            raise ValueError("too many ports")
        port.on_data, port.on_end = on_data, on_end
        port.intake.fd, port.intake.error = fd, OPEN
        port.intake.byte_s, port.intake.period_s = byte_s, period_s
        if listen(self.epoll_fd, EPOLL_CTL_ADD, &port.intake):
            PyErr_SetFromErrno(OSError)
        self.ports = self.ports + [port] if byte_s else [port] + self.ports

    def remove(self, int fd):
        cdef Port port
        cdef list others = []  # a new list, as the old one may be being served
        for port in self.ports:
            if port.intake.fd == fd:
                listen(self.epoll_fd, EPOLL_CTL_DEL, &port.intake)
                port.intake.fd = -1
            else:
                others.append(port)
        self.ports = others

    def expect_pose(self, double due_s):
        self.due_s = due_s

    def wait(self, double timeout_s):
        cdef double deadline_s = monotonic() + timeout_s
        cdef bint others = False, overdue, free
        cdef Port port
        while True:
            if self.due_s == self.served_s:  # else a pose has just gone out on another kind of link
                others = self.gather(deadline_s if timeout_s else -INFINITY)
            overdue = monotonic() >= self.due_s + POSE_GRACE_S
            for port in self.ports:  # MAVLink comes first, and may move `due_s`
                free = overdue or self.due_s != self.served_s
                if free and not overdue and port.intake.byte_s and port.has_finished_read():
                    with nogil:
                        usleep(YIELD_US)
                if free or port.intake.urgent or not port.intake.byte_s:
                    port.hand_over(overdue or port.intake.urgent or not port.intake.byte_s)
            free, self.served_s = overdue or self.due_s != self.served_s, self.due_s
            if others or not timeout_s or (free and monotonic() >= deadline_s):
                return others

    cdef bint gather(self, double deadline_s) noexcept:
        """Read until something is to be done. True if that is for the other fd, or a signal."""
        cdef Intake* ports[MOST_PORTS]
        cdef int count = len(self.ports), i
        cdef bint others
        for i in range(count):
            ports[i] = &(<Port>self.ports[i]).intake
            if ports[i].urgent:  # a callback raised before its turn
                return False
        with nogil:
            others = read_until_needed(self.epoll_fd, ports, count, self.due_s, deadline_s)
        return others


cdef bint read_until_needed(
    int epoll_fd, Intake** ports, int count, double due_s, double deadline_s
) noexcept nogil:
    cdef epoll_event events[MOST_PORTS + 1]
    cdef Intake* port
    cdef double now_s = monotonic(), overdue_s = due_s + POSE_GRACE_S, wake_s
    cdef double until_s = deadline_s if deadline_s == -INFINITY else fmax(deadline_s, overdue_s)
    cdef bint others = False, urgent = False
    cdef int ready, i
    while True:
        wake_s = INFINITY
        for port in ports[:count]:
            if port.reads:
                until_s = fmin(until_s, overdue_s)
            if now_s < port.resume_s:
                wake_s = fmin(wake_s, port.resume_s)
            elif port.resume_s:
                port.resume_s = 0.0
                listen(epoll_fd, EPOLL_CTL_MOD, port)
            if port.readable:
                wake_s = now_s
        wake_s = fmin(fmax(fmin(wake_s, until_s) - now_s, 0.0), 60.0)
        ready = epoll_wait(epoll_fd, events, count + 1, <int>ceil(1e3 * wake_s))
        others = ready < 0
        for i in range(ready):
            port = <Intake*>events[i].port
            if port:
                port.readable, port.hung_up = True, events[i].events != EPOLLIN
            else:
                others = True
        for port in ports[:count]:
            if port.readable:
                read_port(port, due_s)
                urgent |= port.urgent
                until_s = fmin(until_s, overdue_s)
                if port.resume_s:
                    listen(epoll_fd, EPOLL_CTL_MOD, port)
        now_s = monotonic()
        if urgent or others or now_s >= until_s:
            return others
