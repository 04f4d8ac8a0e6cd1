"""The autopilot's global origin: setting it, and flying safely with one that riod did not set.

From 1.16 on, PX4 takes a pose's height for the altitude above sea level whenever it resets to it.
Its local height then jumps by the origin's altitude, unless the pose's height includes that.
"""

import math
from operator import sub

from riod.config.autopilot import AutopilotConfig

Coordinates = tuple[int, int, int]
"""Latitude and longitude in 1e-7 degrees, and the altitude in millimetres."""

_AWAITED_PERIOD_S, _PERIOD_S = 0.15, 0.5
_PATIENCE_S = 3.0
_ROUNDING = 2  # units: an origin that is set comes back through floating point
_SETTLE_S = 0.5
"""After a change of the origin, PX4's height may be off for this long, until it is reset."""
_LEAST_TELLING_M, _TOLERANCE = 1.0, 0.3
"""A jump of PX4's height is blamed on an origin this high, if it is within this share of it."""


class Origin:
    """What is known of one autopilot's origin since its boot. Times are the host's.

    With `gnss`, the origin must come from the fixes, and `autopilot.global_origin` is never set.
    """

    def __init__(self, gnss: bool = False) -> None:
        self._gnss = gnss
        self.reported: Coordinates | None = None
        self.changes = 0
        """How often an origin was replaced, which makes the autopilot's local position jump."""
        self._adopted: Coordinates | None = None
        self._answered = False
        self._first_asked_s = math.inf
        self._due_s = self._changed_s = self._reported_s = -math.inf
        self._absolute: bool | None = None  # whether a height is taken for an altitude, once seen
        self._restored = False

    @property
    def adopted(self) -> Coordinates | None:
        """The one that the flight's targets refer to."""
        return self._adopted

    @property
    def is_raised(self) -> bool:
        """Whether its altitude is other than zero."""
        return bool(self._adopted and self._adopted[2])

    def forget(self) -> None:
        """The autopilot has rebooted, or has lost its origin."""
        self.reported = self._adopted = None
        self._answered = self._restored = False
        self._absolute = None
        self._first_asked_s = math.inf

    def report(self, origin: Coordinates, armed: bool, now_s: float) -> None:
        """Take a GPS_GLOBAL_ORIGIN."""
        self._answered, self._reported_s = True, now_s
        if self.reported and max(map(abs, map(sub, origin, self.reported))) <= _ROUNDING:
            return
        if self._adopted and max(map(abs, map(sub, origin, self._adopted))) <= _ROUNDING:
            origin = self._adopted
        self.changes += self.reported is not None
        self.reported, self._changed_s = origin, now_s
        gains_altitude = self._gnss and not self.is_raised and _is_at(origin, self._adopted)
        if armed and self._adopted and not gains_altitude:
            self._restored, self._due_s = True, now_s
        else:
            self._adopted = origin

    def deny(self, now_s: float) -> None:
        """Take PX4's refusal to send its origin, which means that it has none."""
        if not self._answered:
            self._answered, self._due_s = True, now_s

    def is_awaited(self, now_s: float) -> bool:
        """Whether PX4 has yet to say if it has one. Until then the right height is unknown."""
        return not self._answered and now_s - self._first_asked_s < _PATIENCE_S

    def height_offset_m(self, presumed_absolute: bool) -> float:
        """What PX4 needs added to a pose's height."""
        absolute = presumed_absolute if self._absolute is None else self._absolute
        return self._adopted[2] / 1e3 if absolute and self._adopted else 0.0

    def compare(self, above_m: float, now_s: float) -> None:
        """Take how far PX4's local height is above the pose's, without the offset.

        A development build's version does not tell how it takes heights, but a jump does.
        """
        origin = self._adopted
        if not origin or origin != self.reported or abs(origin[2] / 1e3) < _LEAST_TELLING_M:
            return
        share = above_m / (origin[2] / 1e3)
        settled = not self.changes or now_s - self._changed_s > _SETTLE_S
        if settled and abs(abs(share) - 1) < _TOLERANCE:
            self._absolute = share < 0

    def is_due(self, px4: bool, armed: bool, now_s: float) -> bool:
        """Whether to send what is `wanted` now, and to ask for the origin. Call it at each tick."""
        if not armed:
            self._adopted, self._restored = self.reported, False
        # PX4 takes a new origin at any time. ArduPilot keeps the one that it has, but may lose one
        # that came before its estimator had started, and then only stops answering.
        if self.reported and not (px4 or armed) and now_s - self._reported_s > _PATIENCE_S:
            self.forget()
        if now_s < self._due_s or (self.reported and armed and not px4):
            return False
        self._first_asked_s = min(self._first_asked_s, now_s)
        self._due_s = now_s + (_AWAITED_PERIOD_S if px4 and self.is_awaited(now_s) else _PERIOD_S)
        return True

    def wanted(
        self, config: AutopilotConfig, px4: bool, armed: bool, now_s: float
    ) -> Coordinates | None:
        """The origin to give the autopilot, if it should have another."""
        if self._adopted != self.reported:
            # Its local targets and its global ones have come apart. The old origin serves both.
            return self._adopted
        if self._gnss:
            return None
        if not config.global_origin or self.reported or armed or (px4 and self.is_awaited(now_s)):
            return None
        latitude, longitude, altitude_m = config.global_origin
        return round(latitude * 1e7), round(longitude * 1e7), 0 if px4 else round(altitude_m * 1e3)

    def warnings(self, config: AutopilotConfig, px4: bool, armed: bool, now_s: float) -> list[str]:
        """What is wrong with the origin, and the cure."""
        found = []
        if config.global_origin and self._gnss:
            found.append(
                "autopilot.global_origin is ignored, as with gnss.enabled the origin comes from "
                "the fixes. Remove it."
            )
        elif (
            config.global_origin and not self.reported and now_s - self._first_asked_s > _PATIENCE_S
        ):
            cure = "Disarm, and riod sets it." if armed else "Check that its estimator has started."
            found.append(f"the autopilot has not taken autopilot.global_origin. {cure}")
        if self._restored:
            found.append(
                "PX4's origin was changed in flight, which moves its targets, so riod sets it "
                "back. Change the origin only while disarmed."
            )
        if px4 and self._adopted and self.is_raised and not self._gnss:
            found.append(
                f"PX4's origin is at an altitude of {self._adopted[2] / 1e3:g} m, from a ground "
                "station, a GPS or an older riod. riod allows for that, but another source of "
                "poses may not. Reboot the autopilot, and let riod set the origin."
            )
        return found


def _is_at(origin: Coordinates, other: Coordinates | None) -> bool:
    """Whether the two differ at most in their altitudes."""
    return other is not None and max(map(abs, map(sub, origin[:2], other[:2]))) <= _ROUNDING
