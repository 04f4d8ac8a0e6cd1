"""GNSS in flight: the fixes correct the poses, and the poses go back to the autopilot as fixes."""

import math
from collections import deque

from riod import telemetry
from riod.drivers.autopilot.origin import Coordinates
from riod.drivers.autopilot.second_receiver import SecondReceiver, Sources
from riod.drivers.autopilot.vehicle import Vehicle
from riod.estimates import Estimate
from riod.frame import Correction, Frame, Place
from riod.gnss import FixUse, GeoAlignment
from riod.gnss.earth import ArduPilotPlane, Plane, Px4Plane
from riod.gnss.motion import level_of, level_velocity_of
from riod.gnss.steering import Steering

_FIX_PERIOD_S, _STEERING_PERIOD_S = 0.095, 0.19
_SILENCE_S = 0.3
"""Without a pose for this long, the autopilot is sent to its own receiver."""
_RECENT_POSES = 20  # they cover the longest delay of a fix
# An origin is given once and for all, so the fixes must first have agreed with the odometry for
# a while and over some way. Those at the door, where such a flight comes out, are often metres off.
_ORIGIN_S, _ORIGIN_M, _ORIGIN_AT_REST_S = 10.0, 8.0, 60.0
_ORIGIN_ANSWER_S = 2.0
_WARNED_M, _WARNED_SIGMAS = 3.0, 3.0
_PLANES = {"px4": Px4Plane, "ardupilot": ArduPilotPlane}


class LiveGnss:
    """Give `alignment` the fixes and hints. Call `after_pose` and `tick`. Times are the host's."""

    def __init__(self, frame: Frame) -> None:
        self.alignment = GeoAlignment()
        self._frame, self._steering = frame, Steering(self.alignment)
        self._link: SecondReceiver | None = None
        self._origin: Coordinates | None = None
        self._plane: Plane | None = None
        self._poses: deque[Estimate] = deque(maxlen=_RECENT_POSES)  # as they were sent
        self._pose_s = self._fix_s = self._steered_s = -math.inf
        self._sending = False
        self._zero_altitude_m: float | None = None  # of the autopilot's frame

    @property
    def correction(self) -> Correction | None:
        """For the frame."""
        return self._steering.correction

    def after_pose(self, estimate: Estimate, sent: Estimate, now_s: float) -> None:
        """Take the odometry's pose, and what the frame made of it."""
        self.alignment.follow(estimate)
        if now_s - self._pose_s > _SILENCE_S or sent.resets != self._poses[-1].resets:
            self._poses.clear()
        self._poses.append(sent)
        self._pose_s, link = now_s, self._link
        if not (link and link.is_ready):
            return
        if now_s - self._steered_s >= _STEERING_PERIOD_S:
            self._steered_s = now_s
            self._steering.update(estimate, self._frame.transform, self._plane, link.vehicle.armed)
            self._note_altitude(link.vehicle, sent)
        if now_s - self._fix_s >= _FIX_PERIOD_S:
            self._fix_s = now_s
            self._send(link, sent, now_s)

    def tick(self, vehicle: Vehicle, now_s: float) -> None:
        """Call it about every 50 ms, once the autopilot is chosen."""
        link = self._link
        if not (link and link.vehicle is vehicle and link.reboots == vehicle.reboots):
            self._link = link = SecondReceiver(vehicle, now_s)
        link.tick(now_s)
        self._frame.resets_in_flight = not link.is_ready
        if (origin := vehicle.origin.adopted) != self._origin:
            self._origin, self._sending = origin, False
            self._plane = (
                _PLANES[vehicle.kind](origin[0] / 1e7, origin[1] / 1e7) if origin else None
            )
        if (
            link.is_ready
            and now_s - self._pose_s > _SILENCE_S
            and now_s - self._fix_s >= _FIX_PERIOD_S
        ):
            self._fix_s = now_s
            link.send_no_fix()
            # In flight, a change of ArduPilot's sources would turn it to the compass, also indoors.
            stranded = link.sources is Sources.POSES and self._has_fix(vehicle)
            if stranded or not vehicle.armed:
                link.select(Sources.OWN, now_s)

    def warnings(self, now_s: float) -> list[str]:
        """What should be put right. That the fixes are not used is no fault, and is in `status`."""
        found = [self._link.problem(now_s)] if self._link else []
        error_m, located = self._steering.error_m, self.alignment.locate()
        flying = self._link and self._link.vehicle.armed
        if (
            flying
            and located
            and (error_m or 0) > _WARNED_M + _WARNED_SIGMAS * located.horizontal_sigma_m
        ):
            found.append(
                f"the autopilot's coordinates are {error_m:.0f} m from where the fixes lead. A "
                "correction would move the vehicle, so a mission is off by as much. Land outdoors "
                "and disarm, to have them corrected."
            )
        return found

    def status(self, time_s: float) -> telemetry.GnssStatus:
        """At this IMU time."""
        use, located = self.alignment.use(time_s), self.alignment.locate()
        problem = "" if use is FixUse.USED else use.value
        if not located or abs(time_s - located.time_s) > 1:
            return telemetry.GnssStatus(problem)
        compared = use in (FixUse.USED, FixUse.ON_TRIAL, FixUse.ASTRAY)
        return telemetry.GnssStatus(
            problem,
            self.alignment.fix_offset_m if compared else None,
            located.latitude_deg,
            located.longitude_deg,
            located.altitude_m if math.isfinite(located.altitude_m) else None,
            located.horizontal_sigma_m,
            located.bearing_deg,
            located.bearing_sigma_deg,
        )

    def _has_fix(self, vehicle: Vehicle) -> bool:
        return self.alignment.use(vehicle.clock.time_s) not in (FixUse.ABSENT, FixUse.NO_FIX)

    def _note_altitude(self, vehicle: Vehicle, sent: Estimate) -> None:
        """Neither autopilot fuses a fix's altitude, but it should not jump between receivers."""
        if self._zero_altitude_m is None or not vehicle.armed:
            located = self.alignment.locate()
            if located and math.isfinite(located.altitude_m):
                self._zero_altitude_m = located.altitude_m - sent.position_m.item(2)

    def _send(self, link: SecondReceiver, sent: Estimate, now_s: float) -> None:
        vehicle, plane, origin = link.vehicle, self._plane, self._origin
        if not (plane and origin):
            self._send_without_origin(link, sent, now_s)
            return
        self._sending = self._sending or vehicle.armed or self._steering.is_settled
        if not self._sending:
            link.send_no_fix()
            return
        due_s = sent.time_s - link.delay_s
        pose = next((each for each in self._poses if each.time_s >= due_s), sent)
        velocity_mps, ahead_s = level_velocity_of(pose), due_s - pose.time_s
        zero_m = origin[2] / 1e3 if self._zero_altitude_m is None else self._zero_altitude_m
        level_deg = plane.coordinates_deg(level_of(pose) + velocity_mps * ahead_s)
        yaw_rad = Place.of(pose).yaw_rad + pose.body_rate_radps.item(2) * ahead_s
        place = (*level_deg, zero_m + pose.position_m.item(2))
        link.send_fix(place, velocity_mps, pose.velocity_mps.item(2), yaw_rad)
        link.select(Sources.FIXES, now_s)

    def _send_without_origin(self, link: SecondReceiver, sent: Estimate, now_s: float) -> None:
        """On the ground, the autopilot takes its origin from its own receiver.

        In flight that would make its position jump, or lie wherever the first fixes do. So it is
        kept from its receiver, until it can be given the origin that leaves its position as it is.
        """
        vehicle, alignment = link.vehicle, self.alignment
        if now_s - link.began_s < _ORIGIN_ANSWER_S:
            return  # it may have one, and not have told yet
        link.select(Sources.POSES if vehicle.armed else Sources.OWN, now_s)
        located, used = alignment.locate(), alignment.filter
        if not (vehicle.armed and located and used):
            link.send_no_fix()
            return
        altitude_m = self._zero_altitude_m or 0.0
        link.send_useless_fix((located.latitude_deg, located.longitude_deg, altitude_m))
        needed_s = _ORIGIN_S if used.support.extent_m >= _ORIGIN_M else _ORIGIN_AT_REST_S
        if alignment.use(sent.time_s) is FixUse.USED and used.support.duration_s >= needed_s:
            around = _PLANES[vehicle.kind](located.latitude_deg, located.longitude_deg)
            zero_m = located.altitude_m - sent.position_m.item(2)
            link.set_origin(
                (*around.coordinates_deg(-level_of(sent)), zero_m if math.isfinite(zero_m) else 0.0)
            )
