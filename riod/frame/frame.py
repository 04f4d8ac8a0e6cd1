"""Decides what the autopilot gets: how the odometry is turned and shifted, and when it is reset.

A vehicle with a fixed target moves by every correction of its poses, whether that comes with a
reset or gradually. Only under the sticks does the target move along, and only with a reset. So a
correction is first withheld, which keeps the poses continuous, and then passed on as the flight
mode allows. docs/autopilot.md has the table.
"""

import math

import numpy as np
from msgspec.structs import replace

from riod.estimates import Estimate
from riod.frame.autopilot import AutopilotState, Mode
from riod.frame.continuity import Continuity
from riod.frame.correction import Correction
from riod.frame.easing import Allowance, chosen, portion, small_parts
from riod.frame.place import ORIGIN, Place
from riod.samples import PoseHint, Vec3

MOST_ASKEW_RAD = math.radians(45)
"""With axes that are further apart, a vehicle that is led towards a place would circle or leave."""
_SILENCE_S = 0.2
"""After a longer time without a pose, the autopilot may have stopped fusing them."""
_FUSING_S = 2.0
"""From a silence or a reset to the next reset. PX4 needs over a second to fuse a heading again."""
_REPEAT_S = 0.3
"""PX4 applies the turn of its last reset again whenever it leaves offboard or Stabilized, however
old that is. So a reset that turns is followed, this much later, by one that changes nothing."""
_FRESH_MODE_S = 0.1
"""A reset follows a report of the mode at once, as the next may come a whole second later."""
_MOST_VELOCITY_ERROR_MPS = 0.1
"""A reset turns the autopilot's heading but not its velocity, so a turn waits for slow flight."""
_LARGEST = 1e9
_NEGLIGIBLE = 1e-6


class Frame:
    """Give each estimate to `steer`, send the result, and tell `note_sent` if it went out.

    With `anchored`, the config says where a new flight starts, and the autopilot has no say.
    """

    def __init__(self, anchored: bool = False) -> None:
        self.transform = ORIGIN
        """From the odometry's frame to the autopilot's local one."""
        self.withheld = ORIGIN
        """What the last pose lacked of the corrected one."""
        self.resets = 0
        """The reset counter. Set it before the first pose, to go on from an earlier daemon's."""
        self.resets_in_flight = True
        """False while the poses also reach the autopilot as GPS fixes, which must never jump."""
        self.continuity = Continuity()
        self._anchored = anchored
        self._goal = ORIGIN  # the transform, once nothing is withheld
        self._easing = ORIGIN  # the part of `withheld` that is on its way
        self._easing_mps: Vec3 | None = None
        self._allowance = Allowance()
        self._last: Estimate | None = None  # of this estimator
        self._motion = [0.0] * 6  # its position and velocity
        self._steered = False
        self._height_offset_m = 0.0
        self._sent_s = self._reset_s = -math.inf
        # The time of a reset that turned, until it is repeated. An anchored start may be one.
        self._turned_s = -math.inf if anchored else None

    def hint(self, autopilot: AutopilotState, time_s: float, newest_s: float) -> PoseHint | None:
        """Where an estimator that starts at `time_s` should begin. None leaves that to it.

        `newest_s` is the newest IMU time, which is later if the samples had to wait.
        """
        continuity = self.continuity
        if self._anchored and not (continuity.story or continuity.flown):
            return None
        place = continuity.place(autopilot, time_s)
        if place is None:
            yaw_rad = continuity.yaw_rad(autopilot, time_s)
            if yaw_rad is None and not continuity.flown:
                yaw_rad = continuity.yaw_rad(autopilot, newest_s)
            if yaw_rad is None and (self._last or not (continuity.story or continuity.flown)):
                return None
            place = continuity.sent
            place = place if yaw_rad is None else Place(place.position_m, yaw_rad)
        place = self.transform.onto(ORIGIN).carry(place)
        return PoseHint(time_s, place.position_m, place.yaw_rad)

    def interrupt(self) -> None:
        """The estimates that follow are a new estimator's."""
        self._last = None

    def steer(
        self, estimate: Estimate, autopilot: AutopilotState, correction: Correction | None = None
    ) -> Estimate:
        """The pose to send, with the reset counter. `correction` leads to the frame to fly in."""
        motion = estimate.position_m.tolist() + estimate.velocity_mps.tolist()
        if not math.hypot(*motion, *estimate.orientation.tolist()) < _LARGEST:
            return estimate  # which cannot be sent
        time_s, goal = estimate.time_s, correction.transform if correction else ORIGIN
        self._follow_odometry(estimate, motion, autopilot)
        if goal != self._goal:
            place = Place.of(estimate)
            step = goal.carry(place) - self._goal.carry(place)
            self._goal = goal
            self._ease_if_small(step.turned(self.transform.yaw_rad - goal.yaw_rad))
        self._easing_mps = None
        if self._turned_s is not None and autopilot.resets_heading:
            self._repeat_reset(time_s)
        if self.transform is not self._goal:
            self._release(estimate, autopilot)
        if (offset_m := autopilot.height_offset_m) != self._height_offset_m:
            self._height_offset_m = offset_m
            if self._steered:
                self._reset(time_s)
        self._last, self._motion, self._steered = estimate, motion, True
        return self._carried(estimate)

    def note_sent(self, pose: Estimate, autopilot: AutopilotState) -> None:
        """The last result of `steer` has gone out."""
        if not 0 <= pose.time_s - self._sent_s < _SILENCE_S:
            self._reset_s = pose.time_s  # the autopilot may reset itself to it
        self._sent_s = pose.time_s
        if self.continuity.is_due(pose.time_s):
            place = Place.of(pose) - Place((0.0, 0.0, self._height_offset_m), 0.0)
            self.continuity.note(autopilot, place, pose.time_s, self._reset_s)

    def problem(self, autopilot: AutopilotState) -> str:
        """What the autopilot lacks and will not get in this mode, and the cure. Else empty."""
        (x, y, z), turn_rad = self.withheld.position_m, self.withheld.yaw_rad
        level, height, turn = small_parts(self.withheld)
        level = level or (autopilot.mode is Mode.NAVIGATION and abs(turn_rad) < MOST_ASKEW_RAD)
        parts = {
            f"{math.hypot(x, y):.1f} m in position": level,
            f"{abs(z):.1f} m in height": height,
            f"{abs(math.degrees(turn_rad)):.0f} degrees in heading": turn,
        }
        if all(parts.values()):
            return ""
        cure = "Hover on the sticks for 3 s, in Position or Loiter mode, or land and disarm."
        if not self.resets_in_flight:
            cure = "With GNSS it can only be passed on at rest: land and disarm."
        if not (turn or autopilot.resets_heading):
            cure = "This autopilot cannot reset its heading: land, disarm, and wait for the turn."
        lacking = " and ".join(part for part, small in parts.items() if not small)
        return f"a correction is withheld, as it would move the vehicle: {lacking}. {cure}"

    def _follow_odometry(
        self, estimate: Estimate, motion: list[float], autopilot: AutopilotState
    ) -> None:
        """Withhold whatever the odometry has moved by that was neither flown nor ordinary."""
        last = self._last
        if last is None or estimate.resets != last.resets:
            silent = not 0 <= estimate.time_s - self._sent_s < _SILENCE_S
            if last and not silent and estimate.restarts == last.restarts:
                step_s = estimate.time_s - last.time_s
                turn_rad = Place.of(estimate).yaw_rad - Place.of(last).yaw_rad
                turn_rad -= estimate.body_rate_radps.item(2) * step_s
                jump = Place(self._unflown_m(motion, step_s), turn_rad)
                self._withhold(estimate, jump.turned(self.transform.yaw_rad))
            elif self._steered:
                self._resume(estimate, autopilot)
        elif 0 <= (step_s := estimate.time_s - last.time_s) < _SILENCE_S and (
            excess := self._allowance.excess(self._unflown_m(motion, step_s), step_s)
        ):
            self._withhold(estimate, excess.turned(self.transform.yaw_rad))

    def _unflown_m(self, motion: list[float], step_s: float) -> Vec3:
        (x, y, z, vx, vy, vz), (x0, y0, z0, vx0, vy0, vz0) = motion, self._motion
        return (
            x - x0 - (vx + vx0) / 2 * step_s,
            y - y0 - (vy + vy0) / 2 * step_s,
            z - z0 - (vz + vz0) / 2 * step_s,
        )

    def _resume(self, estimate: Estimate, autopilot: AutopilotState) -> None:
        """After a silence, what the odometry differs by from the autopilot is a correction too.

        The height has an allowance of its own. The autopilot's level drift is much larger, and
        would use up a shared one, so that the vehicle stayed at the height it had drifted to.
        """
        time_s, place = estimate.time_s, self.transform.carry(Place.of(estimate))
        self._reset(time_s)
        self._allowance = Allowance()
        excess = ORIGIN
        if expected := self.continuity.place(autopilot, time_s):
            x, y, z = (place - expected).position_m
            excess += self._allowance.excess((x, y, 0.0), 0.0) or ORIGIN
            excess += Allowance().excess((0.0, 0.0, z), 0.0) or ORIGIN
        yaw_rad = self.continuity.yaw_rad(autopilot, time_s)
        turn_rad = 0.0 if yaw_rad is None else place.yaw_rad - yaw_rad
        self._withhold(estimate, Place(excess.position_m, turn_rad))

    def _withhold(self, estimate: Estimate, step: Place) -> None:
        self._move(Place.of(estimate), ORIGIN - step)
        self._ease_if_small(step)

    def _ease_if_small(self, step: Place) -> None:
        """Many small corrections in quick succession count as a large one."""
        total = self._easing + step
        self._easing = chosen(total, self._easing, *small_parts(total))

    def _release(self, estimate: Estimate, autopilot: AutopilotState) -> None:
        """Pass on as much of what is withheld as the flight mode allows."""
        time_s, place, mode = estimate.time_s, Place.of(estimate), autopilot.mode
        withheld = self._goal.carry(place) - self.transform.carry(place)
        step_s = time_s - self._sent_s
        if 0 < step_s < _SILENCE_S:
            aligned = abs(withheld.yaw_rad) < MOST_ASKEW_RAD
            turns = autopilot.resets_heading
            step = chosen(withheld, ORIGIN, aligned or turns, True, turns)
            if not all(small_parts(step)) and self._may_reset(estimate, autopilot, withheld):
                self._reset(time_s)
                self._easing = chosen(ORIGIN, self._easing, aligned or turns, True, turns)
                if abs(step.yaw_rad) > _NEGLIGIBLE:
                    self._turned_s = time_s
            else:
                level, height, turn = small_parts(withheld)
                level = aligned and (level or mode is Mode.NAVIGATION)
                askew = not turn
                turn = turn or (mode is Mode.DISARMED and not turns)
                easing = chosen(withheld, self._easing, level, height, turn)
                step = portion(easing, step_s, askew)
                x, y, z = step.position_m
                self._easing_mps = (x / step_s, y / step_s, z / step_s)
                # What only this mode allows must stop when the mode ends.
                left = easing - step
                self._easing = chosen(left, ORIGIN, *small_parts(left))
            self._move(place, step)
            withheld -= step
        self.withheld = withheld
        if math.hypot(*withheld.position_m, withheld.yaw_rad) < _NEGLIGIBLE:
            self.transform, self.withheld, self._easing = self._goal, ORIGIN, ORIGIN

    def _repeat_reset(self, time_s: float) -> None:
        wait_s = _REPEAT_S if self._reset_s == self._turned_s else _FUSING_S
        if 0 < time_s - self._sent_s < _SILENCE_S and time_s - self._reset_s > wait_s:
            self._reset(time_s)
            self._turned_s = None

    def _may_reset(self, estimate: Estimate, autopilot: AutopilotState, withheld: Place) -> bool:
        time_s, (vx, vy, _) = estimate.time_s, estimate.velocity_mps.tolist()
        return (
            (
                autopilot.mode is Mode.DISARMED
                or (autopilot.mode is Mode.MANUAL and self.resets_in_flight)
            )
            and abs(time_s - autopilot.mode_s) < _FRESH_MODE_S
            and time_s - self._reset_s > _FUSING_S
            and math.hypot(vx, vy) * abs(withheld.yaw_rad) < _MOST_VELOCITY_ERROR_MPS
        )

    def _move(self, place: Place, step: Place) -> None:
        """Change the transform, so that this place of the odometry moves by `step`."""
        self.transform = place.onto(self.transform.carry(place) + step)

    def _reset(self, time_s: float) -> None:
        self.resets += 1
        self._reset_s = time_s

    def _carried(self, estimate: Estimate) -> Estimate:
        """Its covariance admits the shift that is withheld, and its velocity includes the easing.

        PX4 would blame its heading for a position that does not move as the velocity says.
        """
        transform = self.transform
        if self._height_offset_m:
            transform += Place((0.0, 0.0, self._height_offset_m), 0.0)
        pose = estimate if transform is ORIGIN else transform.carry_pose(estimate)
        covariance = pose.covariance
        if self.withheld is not ORIGIN:
            covariance = covariance.copy()
            covariance[:3, :3] += np.outer(self.withheld.position_m, self.withheld.position_m)
        velocity = pose.velocity_mps + self._easing_mps if self._easing_mps else pose.velocity_mps
        return replace(pose, velocity_mps=velocity, covariance=covariance, resets=self.resets)
