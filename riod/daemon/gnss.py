"""GNSS in flight: the fixes correct the poses, and the poses go back to the autopilot as fixes."""

import math

from riod import telemetry
from riod.daemon.gnss_output import FixOutput
from riod.drivers.autopilot.vehicle import Vehicle
from riod.estimates import Estimate
from riod.frame import Correction, Frame
from riod.gnss import FixUse, GeoAlignment
from riod.gnss.steering import Steering

_STEERING_PERIOD_S = 0.19
_WARNED_M, _WARNED_SIGMAS = 3.0, 3.0
_STALE_S = 1.0


class LiveGnss:
    """Give `alignment` the fixes and hints. Call `after_pose` and `tick`. Times are the host's."""

    def __init__(self, frame: Frame) -> None:
        self.alignment = GeoAlignment()
        self._frame, self._steering = frame, Steering(self.alignment)
        self._output: FixOutput | None = None
        self._steered_s = -math.inf

    @property
    def correction(self) -> Correction | None:
        """For the frame."""
        return self._steering.correction

    def after_pose(self, estimate: Estimate, sent: Estimate, now_s: float) -> None:
        """Take the odometry's pose, and what the frame made of it."""
        self.alignment.follow(estimate)
        if not (output := self._output):
            return
        if output.link.is_ready and now_s - self._steered_s >= _STEERING_PERIOD_S:
            self._steered_s, armed = now_s, output.link.vehicle.armed
            self._steering.update(estimate, self._frame.transform, output.plane, armed)
        output.after_pose(sent, self._steering.is_settled, now_s)

    def tick(self, vehicle: Vehicle, now_s: float) -> None:
        """Call it about every 50 ms, once the autopilot is chosen."""
        if not (self._output and self._output.link.serves(vehicle)):
            self._output = FixOutput(vehicle, self.alignment, now_s)
        self._output.tick(now_s)
        self._frame.resets_in_flight = not self._output.link.is_ready

    def warnings(self, now_s: float) -> list[str]:
        """What should be put right. That the fixes are not used is no fault, and is in `status`."""
        if not self._output:
            return []
        link, located = self._output.link, self.alignment.locate()
        found, error_m = [link.problem(now_s)], self._steering.error_m or 0.0
        most_m = _WARNED_M + _WARNED_SIGMAS * located.horizontal_sigma_m if located else math.inf
        if link.vehicle.armed and error_m > most_m:
            found.append(
                f"the autopilot's coordinates are {error_m:.0f} m from where the fixes lead. A "
                "correction would move the vehicle, so a mission may be off by as much. Land "
                "outdoors and disarm, to have them corrected."
            )
        return found

    def status(self, time_s: float) -> telemetry.GnssStatus:
        """At this IMU time."""
        use, located = self.alignment.use(time_s), self.alignment.locate()
        problem = "" if use is FixUse.USED else use.value
        if not located or abs(time_s - located.time_s) > _STALE_S:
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
