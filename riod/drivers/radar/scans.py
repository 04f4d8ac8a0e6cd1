"""Frames to scans: when each was measured, and which of its points can be real.

It reads no port and no clock. The stream has no checksum, so a stamp is accepted only if the
frame before it, or its own time of arrival, confirms it.
"""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from riod._fast.wire import impossible_rows
from riod.drivers.clock import DeviceClock
from riod.drivers.radar.profile import ChirpProfile
from riod.drivers.radar.tlv import Frame
from riod.samples import RadarResolution, RadarScan

PERIOD_TOLERANCE_S = 0.002
"""Frames follow their period to microseconds; without statistics, to about a millisecond."""
EARLY_S, LATE_S = 0.002, 0.02
"""A frame whose stamp does not fit the period must arrive this near to when that stamp says."""
CRYSTAL_SIGMA = 2e-4
"""How far the radar's clock rate is expected to be from the host's."""
MAX_MISSING_FRAMES = 1000
REMEMBERED_FRAMES = 64
COUNTER_STEPS = 2**32
"""Both the frame number and the cycle counter wrap here."""
MAX_HOLD_S = 0.035
"""TI's USB bridge keeps a frame's end until the line has been silent for 15 to 30 ms."""
MIN_BUFFER_BYTES = 256
HISTORY_S = 20.0
"""Frames older than this tell nothing of the bridge's delay, because the two clocks drift."""
LONGEST_RUN = 8


class _BridgeDelay:
    """Evens out the delay that the USB bridge adds to most frames, but not to all.

    The bridge holds back the end of a frame, unless that happens to fill its buffer exactly. The
    clock fit follows the quickest frames, so it would step whenever such a frame came. Two sizes
    without a large common divisor cannot both fill the buffer. So a frame counts as no quicker than
    the quickest recent one of such another size. What remains is a constant delay, which the
    estimator learns.
    """

    def __init__(self) -> None:
        # Each frame's size, device time and lag. Only the last few of a run of one size are kept,
        # so that frames of other sizes stay to be compared with.
        self._history: deque[tuple[int, float, float]] = deque(maxlen=REMEMBERED_FRAMES)
        self._run = 0

    def missing_s(self, size_bytes: int, device_s: float, sent_s: float) -> float:
        """What to add to this frame's time of arrival, if the bridge did not hold it back."""
        history, lag_s, least_s = self._history, sent_s - device_s, math.inf
        for size, when_s, other_lag_s in reversed(history):
            if least_s <= lag_s or when_s < device_s - HISTORY_S:
                break
            if size != size_bytes and math.gcd(size, size_bytes) < MIN_BUFFER_BYTES:
                least_s = min(least_s, other_lag_s)
        self._run = self._run + 1 if history and history[-1][0] == size_bytes else 1
        if self._run > LONGEST_RUN:
            del history[-LONGEST_RUN]
        history.append((size_bytes, device_s, lag_s))
        return least_s - lag_s if 0 < least_s - lag_s < MAX_HOLD_S else 0.0


class ScanBuilder:
    """Stamps scans with the middle of their chirps, on the clock that times their arrival."""

    def __init__(
        self, profile: ChirpProfile, doppler_max_mps: float | None = None, radar: int = 0
    ) -> None:
        drops = ("frames_repeated", "frames_bad_stamp", "frames_out_of_order", "frames_missing")
        names = ("scans", "scans_empty", "frames_first", *drops, "points_impossible")
        self.counters = dict.fromkeys(names, 0)
        self.latency_s = 0.0
        """From the middle of the last scan's chirps to its arrival."""
        self._resolution = RadarResolution(
            profile.range_step_m,
            profile.doppler_step_mps,
            doppler_max_mps or profile.doppler_max_mps,
        )
        self._radar = radar
        self._period_s = profile.frame_period_s
        self._half_active_s = profile.active_s / 2
        self._usual_processing_s, self._point_s = profile.processing_s, profile.point_s
        self._byte_s = profile.byte_s
        self._to_true_db = np.array([1, 1, 1, 1, 1 / profile.snr_scale], np.float32)
        self._max_range_m = profile.range_bins * profile.range_step_m + abs(profile.range_bias_m)
        self._max_doppler_mps = 1.1 * profile.doppler_max_mps
        self._clock: DeviceClock | None = None
        self._bridge = _BridgeDelay()
        self._seen: deque[tuple[int, int]] = deque(maxlen=REMEMBERED_FRAMES)
        self._trusted: Frame | None = None  # the last frame whose stamp was accepted
        self._unconfirmed: Frame | None = None  # the last, if its stamp did not fit the period
        self._last_sent_s = self._last_time_s = -np.inf

    @property
    def delay_spread_s(self) -> float:
        """The longest that a recent frame was held up on its way."""
        return self._clock.delay_spread_s if self._clock else 0.0

    def restart(self) -> None:
        """The radar was started anew, and may have rebooted."""
        self._clock = self._trusted = self._unconfirmed = None
        self._seen.clear()

    def build(self, frames: list[Frame], arrival_s: float) -> list[RadarScan]:
        """The scans of the frames that one read completed. Their times rise strictly."""
        # Fit the clock to all frames before stamping any: in a burst, the last one waited least.
        accepted = []
        for frame in frames:
            sent_s = arrival_s - frame.size_bytes * self._byte_s
            if clock := self._clock_of(frame, sent_s):
                device_s = frame.cycles / frame.counter_hz
                if clock.ready:
                    device_s = clock.to_device(sent_s) - self._delay_s(frame, sent_s)
                else:
                    self._bridge = _BridgeDelay()
                missing_s = self._bridge.missing_s(frame.size_bytes, device_s, sent_s)
                clock.update(device_s, sent_s + missing_s)
                accepted.append((frame, clock, clock.device_s))
        scans = []
        for frame, clock, device_s in accepted:
            time_s = clock.to_host(device_s) - self._processing_s(frame) - self._half_active_s
            if time_s < self._last_time_s + self._half_active_s:
                self.counters["frames_out_of_order"] += 1
                continue
            self._last_time_s, self.latency_s = time_s, arrival_s - time_s
            points = self._possible(frame.points) * self._to_true_db
            self.counters["scans"] += 1
            self.counters["scans_empty"] += not len(points)
            scans.append(RadarScan(time_s, points, self._resolution, self._radar))
        return scans

    def _clock_of(self, frame: Frame, sent_s: float) -> DeviceClock | None:
        """The clock that the frame's stamp belongs to, or None if the frame is dropped."""
        if (frame.number, frame.cycles) in self._seen:
            self.counters["frames_repeated"] += 1
            return None
        self._seen.append((frame.number, frame.cycles))
        trusted, unconfirmed = self._trusted, self._unconfirmed
        gap_s, self._last_sent_s = sent_s - self._last_sent_s, sent_s
        if trusted and self._period_error_s(trusted, frame) < PERIOD_TOLERANCE_S:
            self.counters["frames_missing"] += _frames_between(trusted, frame) - 1
            self._unconfirmed = None
        else:
            self._unconfirmed = frame
            if not self._arrived_on_time(frame, sent_s):
                if not (unconfirmed and self._follows(unconfirmed, frame, gap_s)):
                    self.counters["frames_bad_stamp" if trusted else "frames_first"] += 1
                    return None
                # Two frames agree with each other: the start, a jump, or an uneven trigger.
                error_s = self._period_error_s(trusted, frame) if trusted else 0.0
                if min(error_s, abs(self._delay_s(frame, sent_s))) > self._period_s:
                    self._clock = None
        self._trusted = frame
        self._clock = self._clock or DeviceClock(COUNTER_STEPS / frame.counter_hz, CRYSTAL_SIGMA)
        return self._clock

    def _period_error_s(self, earlier: Frame, frame: Frame) -> float:
        """How far the time between two frames' chirps is from what their numbers say."""
        frames = _frames_between(earlier, frame)
        if not 0 < frames <= MAX_MISSING_FRAMES or frame.counter_hz != earlier.counter_hz:
            return np.inf
        elapsed_s = (frame.cycles - earlier.cycles) / frame.counter_hz
        elapsed_s -= self._processing_s(frame) - self._processing_s(earlier)
        return abs(_centred(elapsed_s - frames * self._period_s, frame))

    def _follows(self, earlier: Frame, frame: Frame, arrival_gap_s: float) -> bool:
        """Whether the time between two frames' stamps fits the period, or else their arrivals.

        The second case is a radar that is triggered by wire, more slowly than its profile says.
        """
        if self._period_error_s(earlier, frame) <= self._period_s:
            return True
        elapsed_s = _centred((frame.cycles - earlier.cycles) / frame.counter_hz, frame)
        return _frames_between(earlier, frame) == 1 and abs(elapsed_s - arrival_gap_s) < LATE_S

    def _delay_s(self, frame: Frame, sent_s: float) -> float:
        """How much later the frame arrived than its stamp predicts."""
        if self._clock is None:
            return np.inf
        return _centred(self._clock.to_device(sent_s) - frame.cycles / frame.counter_hz, frame)

    def _arrived_on_time(self, frame: Frame, sent_s: float) -> bool:
        if self._trusted is None:
            return False
        delay_s = self._delay_s(frame, sent_s)
        change_s = self._processing_s(frame) - self._processing_s(self._trusted)
        change_s -= self._point_s * (len(frame.points) - len(self._trusted.points))
        return -EARLY_S < delay_s < LATE_S and abs(change_s) < PERIOD_TOLERANCE_S

    def _processing_s(self, frame: Frame) -> float:
        if frame.processing_s is None or frame.processing_s > self._period_s:
            return self._usual_processing_s + self._point_s * len(frame.points)
        return frame.processing_s

    def _possible(self, points: NDArray[np.float32]) -> NDArray[np.float32]:
        dropped = impossible_rows(points, self._max_range_m, self._max_doppler_mps)
        self.counters["points_impossible"] += len(dropped)
        return np.delete(points, dropped, axis=0) if dropped else points


def _frames_between(earlier: Frame, frame: Frame) -> int:
    return (frame.number - earlier.number) % COUNTER_STEPS


def _centred(seconds: float, frame: Frame) -> float:
    """`seconds`, less the nearest whole number of wraps of the cycle counter."""
    wrap_s = COUNTER_STEPS / frame.counter_hz
    return (seconds + wrap_s / 2) % wrap_s - wrap_s / 2
