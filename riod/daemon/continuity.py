"""Keeps the poses in the frame that the vehicle is flying in, over losses and restarts.

While no pose is sent, the autopilot goes on estimating. Its motion since the last pose, added to
that pose, is the best guess of where to continue. That holds whether or not it shares our frame.

Every start takes the autopilot's heading, armed or not. After a silence neither PX4 nor ArduPilot
turns to ours: they refuse to arm, or learn the difference as a gyro bias.
"""

import math

from riod.daemon.state_file import Place, SavedFlight, host_boot
from riod.drivers.autopilot.inertial import WRAP_S
from riod.drivers.autopilot.vehicle import Vehicle
from riod.estimates import Estimate
from riod.rotations import rpy_from_quat
from riod.samples import PoseHint

RESUME_S = 60.0
"""A disarmed vehicle starts at the origin again, unless the last pose is younger than this."""
_WAIT_S = 1.0
"""How long to wait for the autopilot's own estimate before starting without it."""
_CLOCK_SLACK_S = 1.0
_CLOCK_SLACK_RATE = 0.02
_ORIGIN = Place((0.0, 0.0, 0.0), 0.0)


class Continuity:
    """Decides once whether a flight is being resumed, then gives hints. It reads no clock.

    With `anchored`, the config says where a new flight starts, and the autopilot has no say.
    """

    def __init__(self, saved: SavedFlight | None, anchored: bool = False) -> None:
        self.decided = False
        self.story = ""
        """How the flight was resumed, if it was."""
        self.earlier_resets = 0
        """What to add to the estimator's count for the autopilot's reset counter."""
        self._saved, self._anchored = saved, anchored
        self._host_boot = host_boot()
        self._deadline_s = math.inf
        self._sent = _ORIGIN
        self._believed: Place | None = None
        self._reboots = 0
        self._flown = False

    def decide(self, vehicle: Vehicle, now_s: float) -> None:
        """Try to decide. The vehicle's heartbeat and IMU must have been heard."""
        saved = self._saved if self._saved and self._is_same_boot(self._saved, vehicle) else None
        self.earlier_resets = saved.resets + 1 if saved else int(vehicle.armed)
        self._reboots = vehicle.reboots
        if saved and (vehicle.armed or now_s - saved.host_s < RESUME_S):
            self._sent, self._believed = saved.sent, saved.believed
            self.story = "continuing from the last pose that was sent."
        elif vehicle.armed:
            self._believed = _ORIGIN
            self.story = "the vehicle is armed: continuing from the autopilot's own estimate."
        elif vehicle.kind == "ardupilot":
            # While it still has a position, it rejects another unless the reset counter changes,
            # and the counter's last value may be unknown.
            self._believed = _ORIGIN
        self._deadline_s = min(self._deadline_s, now_s + _WAIT_S)
        awaited = vehicle.own_estimate if self.story and self._believed else vehicle.own_yaw_rad
        self.decided = awaited(vehicle.clock.time_s) is not None or now_s >= self._deadline_s

    def hint(self, vehicle: Vehicle, time_s: float) -> PoseHint | None:
        """Where to continue at this IMU time. None leaves it to the estimator."""
        if self._anchored and not (self.story or self._flown):
            return None
        sent, before = self._sent, self._believed
        yaw_rad = vehicle.own_yaw_rad(time_s)
        if yaw_rad is None and not self._flown:  # the samples may have waited for a heading
            yaw_rad = vehicle.own_yaw_rad(vehicle.clock.time_s)
        if yaw_rad is None or (self._flown and vehicle.reboots != self._reboots):
            known = self.story and not self._flown
            return PoseHint(time_s, sent.position_m, sent.yaw_rad) if known else None
        # A new start on the ground is the time to give up any angle between the two frames.
        turn = sent.yaw_rad - before.yaw_rad if before and (vehicle.armed or self._flown) else 0.0
        x, y, z = sent.position_m
        if before and vehicle.reboots == self._reboots and (now := vehicle.own_estimate(time_s)):
            sin, cos = math.sin(turn), math.cos(turn)
            dx, dy, dz = (a - b for a, b in zip(now.position_m, before.position_m, strict=True))
            x, y, z = x + cos * dx - sin * dy, y + sin * dx + cos * dy, z + dz
        return PoseHint(time_s, (x, y, z), math.remainder(yaw_rad + turn, math.tau))

    def note(self, vehicle: Vehicle, estimate: Estimate) -> SavedFlight:
        """Take a pose that was just sent. Returns what a restart would need."""
        _, _, yaw_rad = rpy_from_quat(*estimate.orientation.tolist())
        self._sent = Place(tuple(estimate.position_m.tolist()), yaw_rad)
        own = vehicle.own_estimate(estimate.time_s)
        self._believed = Place(own.position_m, own.yaw_rad) if own else None
        self._reboots, self._flown = vehicle.reboots, True
        return SavedFlight(
            host_boot=self._host_boot,
            host_s=vehicle.clock.to_host(vehicle.clock.time_s),
            system_id=vehicle.system,
            autopilot_s=vehicle.clock.stamp_s,
            resets=self.earlier_resets + estimate.resets,
            sent=self._sent,
            believed=self._believed,
        )

    def _is_same_boot(self, saved: SavedFlight, vehicle: Vehicle) -> bool:
        elapsed_s = vehicle.clock.to_host(vehicle.clock.time_s) - saved.host_s
        mismatch_s = math.remainder(vehicle.clock.stamp_s - saved.autopilot_s - elapsed_s, WRAP_S)
        return (
            saved.host_boot == self._host_boot
            and saved.system_id == vehicle.system
            and abs(mismatch_s) < _CLOCK_SLACK_S + _CLOCK_SLACK_RATE * elapsed_s
        )
