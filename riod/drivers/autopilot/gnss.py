"""The fixes of the autopilot's first satellite receiver."""

import math

from riod.drivers.autopilot.inertial import ImuClock
from riod.drivers.autopilot.wire import Frame, mavlink
from riod.samples import GnssFix

GPS_RAW_INT: int = mavlink.MAVLINK_MSG_ID_GPS_RAW_INT

_OLDEST_STAMP_S = 1.0
_NO_FIX_PERIOD_S = 1.0
_SILENCE_S = 3.0
_UNKNOWN = 0xFFFF
_RANGE_SIGMA_M = 2.0
"""The usual error of one satellite's range. Times the dilution, it gives that of a position."""


class Receiver:
    """Turns GPS_RAW_INT into samples. Unlike the autopilot's estimate, it owes nothing to riod."""

    def __init__(self, clock: ImuClock) -> None:
        self.newest: GnssFix | None = None
        self.satellites = 0
        self._clock = clock
        self._connected_s = -math.inf
        self._repeated: tuple[int, ...] = ()

    @property
    def is_connected(self) -> bool:
        """Whether the autopilot has a receiver, with or without a fix."""
        return abs(self._clock.time_s - self._connected_s) < _SILENCE_S

    def fix(self, frame: Frame) -> GnssFix | None:
        """The sample of a message, if it is new. That there is no fix is told once a second."""
        usec, *place, hdop, vdop, speed_cmps, course_cdeg, kind, self.satellites = (
            fields := frame.unpack()
        )[:10]
        if not self._clock.ready or kind == mavlink.GPS_FIX_TYPE_NO_GPS:
            return None
        now_s, last = self._clock.time_s, self.newest
        self._connected_s = now_s
        if kind < mavlink.GPS_FIX_TYPE_3D_FIX:
            if last and not last.has_position and abs(now_s - last.time_s) < _NO_FIX_PERIOD_S:
                return None
            self.newest = GnssFix(now_s)
            return self.newest
        if (usec, *place) == self._repeated:  # ArduPilot sends at the stream's rate
            return None
        self._repeated, time_s = (usec, *place), self._clock.at_stamp(usec / 1e6)
        if abs(time_s - now_s) > _OLDEST_STAMP_S or usec > 1e15:  # some PX4s stamp it with UTC
            time_s = now_s
        (latitude, longitude, altitude_mm), (level_mm, vertical_mm, sigma_mmps) = place, fields[11:]
        speed_mps = math.nan if _UNKNOWN in (speed_cmps, course_cdeg) else speed_cmps / 100
        course_rad = math.radians(course_cdeg / 100)
        self.newest = GnssFix(
            time_s,
            latitude / 1e7,
            longitude / 1e7,
            altitude_mm / 1e3,
            _sigma_m(level_mm, hdop),
            _sigma_m(vertical_mm, vdop),
            speed_mps * math.cos(course_rad),
            speed_mps * math.sin(course_rad),
            sigma_mmps / 1e3 or math.nan,
        )
        return self.newest


def _sigma_m(accuracy_mm: int, dilution_percent: int) -> float:
    """MAVLink 1 lacks the accuracies, and so do NMEA receivers."""
    if accuracy_mm:
        return accuracy_mm / 1e3
    known = 0 < dilution_percent < _UNKNOWN
    return _RANGE_SIGMA_M * dilution_percent / 100 if known else math.nan
