# Maps a device's clock to the host's, from when its stamped messages arrive.
#
# A message can be late but never early. So the true mapping is the line that runs just beneath
# all (device time, arrival - device time) points, and bursts and stalls, which only add points
# above it, do not move it. The link's smallest delay cannot be seen and stays in the mapping.

from libc.math cimport INFINITY, fabs, fmax, fmin, rint
from libc.string cimport memmove

# Only the quickest message of each slice of device time is kept.
cdef double SLICE_S = 0.25
# Long enough to see through bursts, short enough to follow a simulator's wandering rate.
cdef double WINDOW_S = 20.0
# How far a simulated autopilot's rate may be from the last known one, before the data tell.
cdef double RATE_SIGMA = 0.005
# No device's clock is further off than this; a steeper line is a draining backlog.
cdef double MAX_RATE_ERROR = 0.2
# A stamp that goes back by more than this, or is this far ahead, is from a new clock.
cdef double JUMP_S = 0.5
# A message this far beneath the line shows that the points before it were all held up.
cdef double EARLY_S = 0.02
# If for PAUSE_SLICES messages flow evenly but this late, the device's clock has paused.
cdef double PAUSE_S = 0.003
# Messages that wait longer than this on average, beyond the quickest, do not flow evenly.
cdef double EVEN_S = 0.05

cdef enum:
    PAUSE_SLICES = 6
    MOST_SLICES = 96  # more than a window holds

cdef struct Slice:
    double device_s  # of the quickest message
    double lag_s  # its arrival minus its device time
    double mean_wait_s  # how much slower than that the slice's messages were on average
    double max_wait_s


cdef class DeviceClock:
    cdef readonly bint ready
    cdef readonly int restarts
    cdef readonly double device_s, delay_s
    cdef double wrap_s, rate_sigma
    cdef Slice slices[MOST_SLICES]
    cdef int size
    # The line: lag = lag_s + slope * (device time - origin_s).
    cdef double origin_s, lag_s, slope, known_slope
    # The slice being filled.
    cdef double slice_start_s, best_device_s, best_lag_s, worst_lag_s, lag_sum_s, count

    def __init__(self, wrap_s=None, double rate_sigma=RATE_SIGMA):
        self.wrap_s, self.rate_sigma = wrap_s or 0.0, rate_sigma

    @property
    def rate(self):
        return 1.0 / (1.0 + self.slope)

    @property
    def delay_spread_s(self):
        cdef double most_s = -INFINITY if self.size else 0.0
        cdef int i
        for i in range(self.size):
            most_s = fmax(most_s, self.excess_s(i) + self.slices[i].max_wait_s)
        return most_s

    def to_host(self, double device_s):
        return self.host_at(device_s)

    def to_device(self, double host_s):
        return self.device_at(host_s)

    def update(self, double device_s, double arrival_s):
        return self.take(device_s, arrival_s)

    cdef inline double host_at(self, double device_s) noexcept:
        return device_s + self.lag_s + self.slope * (device_s - self.origin_s)

    cdef inline double device_at(self, double host_s) noexcept:
        return self.origin_s + (host_s - self.lag_s - self.origin_s) / (1.0 + self.slope)

    cdef void restart(self) noexcept:
        """Forget the offset, as the device rebooted. The rate stays."""
        self.restarts += self.ready
        self.ready = False

    cdef double take(self, double device_s, double arrival_s) noexcept:
        cdef double delay_s, lag_s
        if self.ready:
            if self.wrap_s:
                device_s += self.wrap_s * rint((self.device_at(arrival_s) - device_s) / self.wrap_s)
            delay_s = arrival_s - self.host_at(device_s)
            if device_s < self.device_s - JUMP_S or delay_s < -JUMP_S:
                self.restart()
            elif delay_s < -EARLY_S:
                self.ready = False
            elif device_s - self.slice_start_s >= SLICE_S:
                self.close_slice()
                self.open_slice(device_s, arrival_s - device_s)
        lag_s = arrival_s - device_s
        if not self.ready:
            self.ready, self.size, self.slope = True, 0, self.known_slope
            self.origin_s, self.lag_s = device_s, lag_s
            self.open_slice(device_s, lag_s)

        if lag_s < self.best_lag_s:
            self.best_device_s, self.best_lag_s = device_s, lag_s
        self.worst_lag_s = fmax(self.worst_lag_s, lag_s)
        self.lag_sum_s += lag_s
        self.count += 1

        delay_s = arrival_s - self.host_at(device_s)
        if delay_s < 0.0:
            self.lag_s += delay_s
            delay_s = 0.0
        self.device_s, self.delay_s = device_s, delay_s
        return arrival_s - delay_s

    cdef void open_slice(self, double device_s, double lag_s) noexcept:
        self.slice_start_s = self.best_device_s = device_s
        self.best_lag_s = self.worst_lag_s = lag_s
        self.lag_sum_s = self.count = 0.0

    cdef void close_slice(self) noexcept:
        cdef double device_s = self.best_device_s, lag_s = self.best_lag_s
        cdef Slice* slices = self.slices
        if self.size and device_s <= slices[self.size - 1].device_s:
            return  # its quickest message came out of order
        slices[self.size] = Slice(
            device_s, lag_s, self.lag_sum_s / self.count - lag_s, self.worst_lag_s - lag_s
        )
        self.size += 1
        cdef int first = self.size - PAUSE_SLICES if self.has_paused() else self.size == MOST_SLICES
        while first < self.size - 1 and (
            slices[first].device_s < device_s - WINDOW_S
            or slope_between(slices + first, slices + first + 1) < -MAX_RATE_ERROR
        ):
            first += 1
        self.size -= first
        memmove(slices, slices + first, self.size * sizeof(Slice))
        self.fit()

    cdef double excess_s(self, int i) noexcept:
        cdef Slice* piece = &self.slices[i]
        return piece.lag_s - self.lag_s - self.slope * (piece.device_s - self.origin_s)

    cdef bint has_paused(self) noexcept:
        """Late messages that come in batches were held up. Late but even ones were not."""
        cdef double least_s = INFINITY, mean_s = 0.0
        cdef int i
        if self.size <= PAUSE_SLICES:
            return False
        for i in range(self.size - PAUSE_SLICES, self.size):
            least_s = fmin(least_s, self.excess_s(i))
            mean_s += (self.excess_s(i) + self.slices[i].mean_wait_s) / PAUSE_SLICES
        return mean_s - least_s < EVEN_S and least_s > PAUSE_S + 2.0 * (mean_s - least_s)

    cdef void fit(self) noexcept:
        cdef Slice* slices = self.slices
        cdef double span_s = slices[self.size - 1].device_s - slices[0].device_s
        cdef double measured, sigma, sigma_ratio, lag_s = INFINITY
        cdef int i
        self.slope = self.known_slope
        if self.size >= 3:
            measured = supporting_slope(slices, self.size)
            sigma = 4.0 * floor_depth_s(slices, self.size, measured) / span_s
            sigma_ratio = sigma / self.rate_sigma
            if fabs(measured) < MAX_RATE_ERROR:
                self.slope += (measured - self.slope) / (1.0 + sigma_ratio * sigma_ratio)
            if span_s > WINDOW_S / 4 and sigma_ratio < 0.1:
                self.known_slope = self.slope
        self.origin_s, self.lag_s = slices[self.size - 1].device_s, 0.0
        for i in range(self.size):
            lag_s = fmin(lag_s, self.excess_s(i))
        self.lag_s = lag_s


cdef inline double slope_between(const Slice* a, const Slice* b) noexcept:
    return (b.lag_s - a.lag_s) / (b.device_s - a.device_s)


cdef double supporting_slope(const Slice* slices, int size) noexcept:
    """The slope of the line beneath all points that is closest to them on average.

    That line is the edge of their lower convex hull at their mean time.
    """
    cdef const Slice* hull[MOST_SLICES]
    cdef double middle_s = 0.0
    cdef int count = 2, i
    hull[0], hull[1] = slices, slices + 1
    for i in range(size):
        middle_s += slices[i].device_s
    middle_s /= size
    for i in range(2, size):
        while count >= 2 and not (
            slope_between(hull[count - 2], hull[count - 1])
            < slope_between(hull[count - 1], slices + i)
        ):
            count -= 1
        hull[count] = slices + i
        count += 1
    i = 1
    while i < count - 1 and hull[i].device_s < middle_s:
        i += 1
    return slope_between(hull[i - 1], hull[i])


cdef double floor_depth_s(const Slice* slices, int size, double slope) noexcept:
    """How far above the line the lowest quarter of the points lie, as a measure of its noise."""
    cdef double heights[MOST_SLICES]
    cdef double height
    cdef int i, at
    for i in range(size):
        height = slices[i].lag_s - slope * (slices[i].device_s - slices[0].device_s)
        at = i
        while at and heights[at - 1] > height:
            heights[at] = heights[at - 1]
            at -= 1
        heights[at] = height
    return heights[max(2, size // 4)] - heights[0]
