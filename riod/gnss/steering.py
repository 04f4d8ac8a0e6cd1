"""How the fixes correct the poses that the autopilot flies on.

Every correction moves the vehicle, and none can come as a reset: an autopilot takes a jump of its
GPS for a glitch. So in flight the fixes remove only what the odometry has drifted by since the
take-off, and slowly. Whatever the take-off's own coordinates were wrong by stays, so Return leads
to the true start, and no change of mind about the fixes moves the vehicle.
"""

import math

import numpy as np

from riod.estimates import Estimate
from riod.frame import Correction, Place
from riod.frame.easing import SMALL_M, SPEED_MPS, TURN_RATE_RADPS
from riod.frame.place import ORIGIN
from riod.gnss.alignment import FixUse, GeoAlignment, GeoPose
from riod.gnss.earth import Plane
from riod.gnss.motion import level_velocity_of

# Drift grows with the way flown, so its removal may be faster in fast flight.
_HOVER_MPS, _SPEED_SHARE, _MOST_MPS = 0.04, 0.035, 0.9 * SPEED_MPS
_REMOVAL_S, _MOST_HOVER_MPS = 20.0, 0.05  # a large drift is removed somewhat faster
_TURN_RATE_RADPS = 0.95 * TURN_RATE_RADPS
# A disagreement that the fixes' own errors may explain is left alone, except near the take-off.
_IGNORED_SIGMAS, _IGNORED_AT_HOME_M, _IGNORED_SHARE = 0.6, 0.2, 0.02
_SURE_TURN_RAD = math.radians(1.5)  # what the turn's sigma exceeds this by is ignored too
_JUMP_M, _JUMP_RAD = 2.0, math.radians(10)
"""On the ground, a larger error is removed at once."""
_MOST_DRIFT_M = 5.0
_LONGEST_STEP_S = 0.5


class Steering:
    """Call `update` a few times a second, and give `correction` to the frame."""

    def __init__(self, alignment: GeoAlignment) -> None:
        self.correction: Correction | None = None
        self.error_m: float | None = None
        """How far the autopilot's coordinates are from the best estimate, if there is one."""
        self._alignment = alignment
        self._goal = ORIGIN
        self._time_s = -math.inf
        self._on_ground = False
        self._home_m = 0j  # in the autopilot's frame; its origin, if riod did not see the take-off
        self._marked_m = 0j  # where the vehicle was at the alignment's mark, likewise
        self._marked: tuple[int, Plane] | None = None  # for which filter and origin

    @property
    def is_settled(self) -> bool:
        """Whether no jump is to be expected on the ground."""
        return self.error_m is None or self.error_m <= _JUMP_M

    def update(self, pose: Estimate, transform: Place, plane: Plane | None, armed: bool) -> None:
        """Take the alignment's newest pose, the frame's transform, and the autopilot's plane."""
        alignment, located = self._alignment, self._alignment.locate()
        step_s, self._time_s = min(abs(pose.time_s - self._time_s), _LONGEST_STEP_S), pose.time_s
        if not armed:
            self._home_m, self._marked = _level(transform.carry(Place.of(pose))), None
        takes_off, self._on_ground = self._on_ground, not armed
        if not (located and plane):
            self.error_m = None
            return
        place, use = Place.of(pose), alignment.use(pose.time_s)
        sent_m, goal = _level(transform.carry(place)), self._goal.carry(place)
        best_m = plane.position_m(located.latitude_deg, located.longitude_deg)
        self.error_m = abs(best_m - sent_m)
        outdoors = use is not FixUse.ABSENT and use is not FixUse.NO_FIX
        if armed and outdoors and abs(_level(goal) - sent_m) > SMALL_M:
            # The frame withholds a jump of the odometry, as after a gap. Only the fixes can tell
            # whether it was right, so it must not be passed on.
            goal = Place(
                (sent_m.real, sent_m.imag, goal.position_m[2]), place.yaw_rad + transform.yaw_rad
            )
            self._aim(place, goal)
        if armed and self._marked != (alignment.replacements, plane):
            self._mark(plane, best_m, _level(goal), takes_off)
        # Indoors the position is left alone, but the heading's known drift is still removed.
        used, turn_rad = use is FixUse.USED, self._turn_error_rad(located)
        if armed:
            shift_m = self._drift_m(located, plane, best_m, _level(goal)) if used else 0j
        elif used:
            shift_m = best_m - _level(goal)
        else:
            return
        if armed or (abs(shift_m) <= _JUMP_M and abs(turn_rad) <= _JUMP_RAD):
            least_mps = min(max(abs(shift_m) / _REMOVAL_S, _HOVER_MPS), _MOST_HOVER_MPS)
            speed_mps = min(max(_SPEED_SHARE * abs(level_velocity_of(pose)), least_mps), _MOST_MPS)
            shift_m = _limited(shift_m, speed_mps * step_s)
            turn_rad = _limited(turn_rad, _TURN_RATE_RADPS * step_s).real
        if shift_m or turn_rad:
            self._aim(place, goal + Place((shift_m.real, shift_m.imag, 0.0), turn_rad))

    def _mark(self, plane: Plane, best_m: complex, flown_m: complex, takes_off: bool) -> None:
        """From now on, the way counts from here.

        After a restart or a change of filter, the take-off's own error is unknown. A small
        disagreement is then taken for drift, and a large one is left as it is.
        """
        self._alignment.mark()
        self._marked = (self._alignment.replacements, plane)
        self._marked_m = flown_m if takes_off or abs(best_m - flown_m) > _MOST_DRIFT_M else best_m

    def _drift_m(
        self, located: GeoPose, plane: Plane, best_m: complex, flown_m: complex
    ) -> complex:
        """What the way from the mark lacks, beyond what is ignored."""
        if located.bearing_deg is None:
            return 0j
        marked_m = plane.position_m(*self._alignment.marked_deg())
        drift_m = (best_m - marked_m) - (flown_m - self._marked_m)
        ignored_m = min(
            _IGNORED_SIGMAS * located.horizontal_sigma_m,
            _IGNORED_AT_HOME_M + _IGNORED_SHARE * abs(flown_m - self._home_m),
        )
        return drift_m - _limited(drift_m, ignored_m)

    def _turn_error_rad(self, located: GeoPose) -> float:
        if located.bearing_deg is None or located.bearing_sigma_deg is None:
            return 0.0
        error_rad = math.remainder(
            -math.radians(located.bearing_deg) - self._goal.yaw_rad, math.tau
        )
        doubt_rad = max(math.radians(located.bearing_sigma_deg) - _SURE_TURN_RAD, 0.0)
        return error_rad - _limited(error_rad, doubt_rad).real

    def _aim(self, place: Place, goal: Place) -> None:
        """From now on, this place of the odometry is to be sent as `goal`."""
        self._goal = place.onto(goal)
        self.correction = Correction(np.array([*self._goal.position_m, self._goal.yaw_rad]), 0)


def _level(place: Place) -> complex:
    return complex(*place.position_m[:2])


def _limited(value: complex, most: float) -> complex:
    return value if abs(value) <= most else value * most / abs(value)
