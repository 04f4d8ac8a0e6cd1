"""What riod reports as the autopilot's second receiver. docs/gnss.md has a table of the states."""

import math
from collections import deque

from riod.drivers.autopilot.origin import Coordinates
from riod.drivers.autopilot.second_receiver import SecondReceiver, Sources
from riod.drivers.autopilot.vehicle import Vehicle
from riod.estimates import Estimate
from riod.frame import Place
from riod.gnss import FixUse, GeoAlignment
from riod.gnss.earth import ArduPilotPlane, Plane, Px4Plane
from riod.gnss.motion import level_of, level_velocity_of
from riod.samples import GnssFix

_PERIOD_S = 0.095
_SILENCE_S = 0.3  # without a pose
_RECENT_POSES = 20  # they cover the longest delay of a fix
_OLDEST_FIX_S = 1.5
_GOOD_FIX_M, _GOOD_FOR_S = 3.0, 10.0  # as PX4 itself asks of a receiver before it begins to use it
_OFFSET_KEPT_S, _OFFSET_FADES_MPS = 5.0, 0.1
# An origin is given once and for all, so the fixes must first have agreed with the odometry for
# a while and over some way. Those at the door, where such a flight comes out, are often metres off.
_ORIGIN_S, _ORIGIN_M, _ORIGIN_AT_REST_S = 10.0, 8.0, 60.0
_ORIGIN_ANSWER_S = 2.0
_PLANES = {"px4": Px4Plane, "ardupilot": ArduPilotPlane}


class FixOutput:
    """For one boot of one autopilot. Times are the host's."""

    def __init__(self, vehicle: Vehicle, alignment: GeoAlignment, now_s: float) -> None:
        self.link = SecondReceiver(vehicle, now_s)
        self.plane: Plane | None = None
        """The autopilot's local frame, once it has an origin."""
        self._vehicle, self._alignment = vehicle, alignment
        self._origin: Coordinates | None = None
        self._poses: deque[Estimate] = deque(maxlen=_RECENT_POSES)  # as they were sent
        self._pose_s = self._sent_s = -math.inf
        self._doubted_s = now_s  # when there was last a pose, or no good fix
        self._sending = False
        self._outdoors = False  # the fixes have been used, and have been good ever since
        self._offset_m = 0j  # of the poses from the fixes
        self._zero_altitude_m: float | None = None  # of the local frame

    def after_pose(self, sent: Estimate, settled: bool, now_s: float) -> None:
        """Take each pose that was sent. Unless `settled`, it may still jump on the ground."""
        if now_s - self._pose_s > _SILENCE_S or sent.resets != self._poses[-1].resets:
            self._poses.clear()
        self._poses.append(sent)
        self._pose_s = self._doubted_s = now_s
        if not self.link.is_ready or now_s - self._sent_s < _PERIOD_S:
            return
        self._sent_s = now_s
        self._observe(sent)
        self._sending = bool(self.plane) and (self._sending or settled or self._vehicle.armed)
        if self.plane and self._sending:
            self._send_pose(self.plane, sent, now_s)
        elif now_s - self.link.began_s < _ORIGIN_ANSWER_S:
            return  # it may have an origin, and not have told yet
        elif self._vehicle.armed:
            self._fly_without_origin(sent, now_s)
        else:  # so it takes its origin from its own receiver
            self.link.send_no_fix()
            self.link.select(Sources.OWN, now_s)

    def tick(self, now_s: float) -> None:
        """Call it about every 50 ms."""
        link, vehicle = self.link, self._vehicle
        link.tick(now_s)
        if (origin := vehicle.origin.adopted) != self._origin:
            self._origin, self.plane = origin, None
            if origin:
                self.plane = _PLANES[vehicle.kind](origin[0] / 1e7, origin[1] / 1e7)
        if (
            link.is_ready
            and now_s - self._pose_s > _SILENCE_S
            and now_s - self._sent_s >= _PERIOD_S
        ):
            step_s, self._sent_s = min(now_s - self._sent_s, _SILENCE_S), now_s
            self._go_on_without_poses(step_s, now_s)

    def _good_fix(self) -> GnssFix | None:
        """The receiver's newest, if it is fresh and does not admit to being poor."""
        fix = self._vehicle.receiver.newest if self._vehicle.receiver else None
        if not (fix and fix.has_position) or fix.horizontal_sigma_m > _GOOD_FIX_M:
            return None
        return fix if abs(self._vehicle.clock.time_s - fix.time_s) < _OLDEST_FIX_S else None

    def _observe(self, sent: Estimate) -> None:
        vehicle, fix = self._vehicle, self._good_fix()
        self._outdoors = bool(fix) and (
            self._outdoors or self._alignment.use(sent.time_s) is FixUse.USED
        )
        if fix and self.plane:
            flown_m = level_of(sent) - level_velocity_of(sent) * self.link.delay_s
            self._offset_m = flown_m - _fix_m(self.plane, fix, sent.time_s)
        # Neither autopilot fuses a fix's altitude, but PX4 may take it for that of its home.
        if self._zero_altitude_m is None or not (vehicle.armed and self.plane):
            located = self._alignment.locate()
            if located and math.isfinite(located.altitude_m):
                self._zero_altitude_m = located.altitude_m - self._height_m(sent)

    def _height_m(self, sent: Estimate) -> float:
        """In the autopilot's local frame."""
        return sent.position_m.item(2) - self._vehicle.height_offset_m

    def _send_pose(self, plane: Plane, sent: Estimate, now_s: float) -> None:
        link, origin, zero_m = self.link, self._origin, self._zero_altitude_m
        assert origin
        if self._vehicle.kind == "px4" and not origin[2] and zero_m is not None:
            # With riod as its height reference, PX4 1.16 gives its origin no altitude. Without
            # one it has no global position, and so no Return.
            link.set_origin((origin[0] / 1e7, origin[1] / 1e7, zero_m), now_s)
        due_s = sent.time_s - link.delay_s
        pose = next((each for each in self._poses if each.time_s >= due_s), sent)
        velocity_mps, ahead_s = level_velocity_of(pose), due_s - pose.time_s
        level_deg = plane.coordinates_deg(level_of(pose) + velocity_mps * ahead_s)
        altitude_m = (origin[2] / 1e3 if zero_m is None else zero_m) + self._height_m(pose)
        yaw_rad = Place.of(pose).yaw_rad + pose.body_rate_radps.item(2) * ahead_s
        link.send_fix((*level_deg, altitude_m), velocity_mps, pose.velocity_mps.item(2), yaw_rad)
        link.select(Sources.FIXES if self._outdoors else Sources.POSES, now_s)

    def _fly_without_origin(self, sent: Estimate, now_s: float) -> None:
        """An origin from its own receiver would lie wherever the first fixes do.

        So the autopilot is kept from its receiver, until it can be given the origin that leaves its
        local position as it is.
        """
        link, alignment, zero_m = self.link, self._alignment, self._zero_altitude_m
        link.select(Sources.POSES, now_s)
        located, used = alignment.locate(), alignment.filter
        if not (located and used) or zero_m is None:
            link.send_useless_fix(None)
            return
        link.send_useless_fix((located.latitude_deg, located.longitude_deg, located.altitude_m))
        needed_s = _ORIGIN_S if used.support.extent_m >= _ORIGIN_M else _ORIGIN_AT_REST_S
        if alignment.use(sent.time_s) is FixUse.USED and used.support.duration_s >= needed_s:
            around = _PLANES[self._vehicle.kind](located.latitude_deg, located.longitude_deg)
            link.set_origin((*around.coordinates_deg(-level_of(sent)), zero_m), now_s)

    def _go_on_without_poses(self, step_s: float, now_s: float) -> None:
        link, vehicle, fix = self.link, self._vehicle, self._good_fix()
        if not fix:
            self._doubted_s = now_s
        proved = now_s - self._doubted_s > _GOOD_FOR_S
        # In flight, a change of ArduPilot's sources turns it to its compass, so it needs a reason.
        if not vehicle.armed or (proved and link.sources is not Sources.FIXES):
            link.select(Sources.OWN, now_s)
        if not (vehicle.armed and self._poses):
            link.send_no_fix()
        elif (
            self._outdoors
            and fix
            and fix.velocity_mps is not None
            and self.plane
            and self._offset_m
        ):
            self._relay(self.plane, fix, step_s, now_s)
        elif self._outdoors or proved:
            link.send_no_fix()
        else:
            link.send_useless_fix(None)

    def _relay(self, plane: Plane, fix: GnssFix, step_s: float, now_s: float) -> None:
        """The receiver's own fix, shifted onto the last pose so that nothing jumps."""
        vehicle, distance_m = self._vehicle, abs(self._offset_m)
        if now_s - self._pose_s > _OFFSET_KEPT_S:
            self._offset_m *= max(distance_m - _OFFSET_FADES_MPS * step_s, 0.0) / distance_m
        level_m, velocity_mps = _fix_m(plane, fix, vehicle.clock.time_s), fix.velocity_mps or 0j
        place = (*plane.coordinates_deg(level_m + self._offset_m), fix.altitude_m)
        self.link.send_fix(place, velocity_mps, vehicle.own_climb_mps, None, fix.horizontal_sigma_m)


def _fix_m(plane: Plane, fix: GnssFix, time_s: float) -> complex:
    """The position that the receiver would report at this time."""
    level_m = plane.position_m(fix.latitude_deg, fix.longitude_deg)
    return level_m + (fix.velocity_mps or 0j) * (time_s - fix.time_s)
