"""riod as the autopilot's second GPS receiver, which it prefers to its own.

Neither autopilot changes by itself from external poses to its GPS. But both change from one
receiver to another when the preferred one falls silent or has no fix. So whatever becomes of riod,
the vehicle goes on with its own GPS. docs/gnss-model.md has the experiments behind this choice.
"""

import cmath
import math
from enum import IntEnum

from riod.drivers.autopilot.vehicle import Vehicle
from riod.drivers.autopilot.wire import mavlink
from riod.samples import Vec3

SETUP: dict[str, dict[str, float]] = {
    "px4": {"MAV_USEHILGPS": 1, "SENS_GPS_PRIME": 1, "SENS_GPS_MASK": 0, "EKF2_GPS_CTRL": 5},
    "ardupilot": {
        "GPS2_TYPE": 14,
        "GPS_PRIMARY": 1,
        "GPS_AUTO_SWITCH": 4,
        "EK3_SRC1_POSXY": 3,
        "EK3_SRC1_VELXY": 3,
        "EK3_SRC1_YAW": 1,
        "EK3_SRC2_POSXY": 3,
        "EK3_SRC2_VELXY": 3,
        "EK3_SRC2_YAW": 3,
        "EK3_SRC2_POSZ": 6,
        "EK3_SRC3_POSXY": 6,
        "EK3_SRC3_VELXY": 0,
        "EK3_SRC3_YAW": 6,
        "EK3_SRC3_POSZ": 6,
        "EK3_SRC_OPTIONS": 0,
    },
}
"""Without these parameters, riod sends no fix and selects no sources."""
FILES = {"px4": "px4-gnss.params", "ardupilot": "ardupilot-gnss.param"}
DELAYS = {"px4": "EKF2_GPS_DELAY", "ardupilot": "GPS2_DELAY_MS"}
"""The autopilot takes each fix to be this many milliseconds old."""
USUAL_DELAY_S = 0.11

_SET_SOURCES = 42007  # MAV_CMD_SET_EKF_SOURCE_SET, which only ArduPilot's dialect has
_RETRY_S, _PATIENCE_S, _ASKING_S = 0.5, 3.0, 10.0
_ORIGIN_PERIOD_S = 2.0  # PX4 would take a second one too, so the first must have been answered
_ACCURACY_M, _ACCURACY_MPS, _SATELLITES = 0.1, 0.1, 20
"""Drift is no noise, so a fix states how smooth the poses are, and not how far they may be off."""
_USUAL_SIGMA_M, _USELESS_M, _USELESS_DILUTION = 1.5, 99.0, 9.9
_FIX_3D, _NOWHERE = mavlink.GPS_FIX_TYPE_3D_FIX, (0.0, 0.0, 0.0)


class Sources(IntEnum):
    """ArduPilot's sets of sources, as its parameter file fills them."""

    OWN = 1
    """Its GPS and its compass. It boots with these."""
    FIXES = 2
    """The same, but the heading is that of riod's fixes for as long as they come."""
    POSES = 3
    """riod's poses, with no way back to the GPS. For indoors, where that would lead astray."""


class SecondReceiver:
    """Talks to one autopilot, from its boot on. Times are the host's."""

    def __init__(self, vehicle: Vehicle, now_s: float) -> None:
        self.vehicle, self._reboots = vehicle, vehicle.reboots
        self.sources: Sources | None = None
        """Those that were last asked for."""
        self.began_s, self._asked_s, self._selected_s = now_s, -math.inf, -math.inf
        self._origin_s = -math.inf
        self._wanted = SETUP[vehicle.kind]
        self._ready = False
        for name in (*self._wanted, DELAYS[vehicle.kind]):
            vehicle.parameters[name] = math.nan

    def serves(self, vehicle: Vehicle) -> bool:
        """Whether this is still its autopilot, and that has not rebooted."""
        return vehicle is self.vehicle and vehicle.reboots == self._reboots

    @property
    def is_ready(self) -> bool:
        """Whether the autopilot is set up for it, and has a receiver of its own.

        PX4 numbers its receivers as they appear, and only tells the fixes of the first.
        """
        return self._ready

    @property
    def delay_s(self) -> float:
        """How old a fix must be when it is sent."""
        delay_ms = self.vehicle.parameters[DELAYS[self.vehicle.kind]]
        return delay_ms / 1e3 if 0 <= delay_ms <= 300 else USUAL_DELAY_S

    def tick(self, now_s: float) -> None:
        """Read the parameters until they are right, and repeat a selection until it is answered."""
        vehicle = self.vehicle
        if not self._ready:
            has_own = vehicle.kind == "ardupilot" or (vehicle.receiver and vehicle.receiver.newest)
            self._ready = bool(has_own) and not self._wrong()
            period_s = _RETRY_S if now_s - self.began_s < _ASKING_S else _ASKING_S
            if self._wrong() and now_s - self._asked_s > period_s:
                self._asked_s = now_s
                for name in (*self._wrong(), DELAYS[vehicle.kind]):
                    vehicle.request_parameter(name)
        elif _SET_SOURCES in vehicle.unanswered and now_s - self._selected_s > _RETRY_S:
            self._send_selection(now_s)

    def problem(self, now_s: float) -> str:
        """Why the autopilot will not fly on riod's fixes, and the cure. Else empty."""
        if self._ready or now_s - self.began_s < _PATIENCE_S:
            return ""
        if self._wrong():
            return (
                "the autopilot is not set up for GNSS, so the fixes do not correct its position. "
                f"Load {FILES[self.vehicle.kind]} and reboot it, or set gnss.enabled = false."
            )
        return "the autopilot has no GPS receiver. Connect one, or set gnss.enabled = false."

    def select(self, sources: Sources, now_s: float) -> None:
        """Have ArduPilot use these sources. PX4 finds its own."""
        if sources is not self.sources and self.vehicle.kind == "ardupilot":
            self.sources = sources
            self._send_selection(now_s)

    def send_fix(
        self,
        place: Vec3,
        level_mps: complex,
        up_mps: float,
        yaw_rad: float | None,
        sigma_m: float = _ACCURACY_M,
    ) -> None:
        """Latitude, longitude and altitude, and the motion with z up and a yaw of zero at north."""
        yaw_cdeg = 0 if yaw_rad is None else round(-math.degrees(yaw_rad) * 100) % 36000 or 36000
        sigma_m = sigma_m if sigma_m > 0 else _USUAL_SIGMA_M
        self._send(_FIX_3D, _SATELLITES, place, sigma_m, level_mps, up_mps, yaw_cdeg)

    def send_useless_fix(self, place: Vec3 | None) -> None:
        """The autopilot prefers it to its own receiver's, and then refuses to begin using it.

        ArduPilot takes a fix's sigma for that of external poses too, so it is only told that there
        are no satellites. And it takes a fix at latitude and longitude zero for an internal error.
        """
        if self.vehicle.kind == "px4":
            self._send(_FIX_3D, 0, place or _NOWHERE, _USELESS_M)
        elif place:
            self._send(_FIX_3D, 0, place, _ACCURACY_M)
        else:
            self.send_no_fix()

    def send_no_fix(self) -> None:
        """The autopilot turns to its own receiver at once."""
        self._send(mavlink.GPS_FIX_TYPE_NO_FIX, 0, _NOWHERE, _USELESS_M)

    def set_origin(self, place: Vec3, now_s: float) -> None:
        """Call it until the autopilot has reported it. An altitude of zero would mean none."""
        if now_s - self._origin_s < _ORIGIN_PERIOD_S:
            return
        vehicle, (latitude, longitude, altitude_m) = self.vehicle, place
        self._origin_s, altitude_mm = now_s, round(altitude_m * 1e3) or 1
        place_e7 = round(latitude * 1e7), round(longitude * 1e7)
        vehicle.send(
            mavlink.MAVLink_set_gps_global_origin_message(vehicle.system, *place_e7, altitude_mm)
        )

    def _wrong(self) -> list[str]:
        values = self.vehicle.parameters
        return [name for name, value in self._wanted.items() if values.get(name) != value]

    def _send_selection(self, now_s: float) -> None:
        self._selected_s = now_s
        self.vehicle.unanswered.add(_SET_SOURCES)
        self.vehicle.command(_SET_SOURCES, self.sources or Sources.OWN)

    def _send(
        self,
        kind: int,
        satellites: int,
        place: Vec3,
        accuracy_m: float,
        level_mps: complex = 0j,
        up_mps: float = 0.0,
        yaw_cdeg: int = 0,
    ) -> None:
        latitude, longitude, altitude_m = round(place[0] * 1e7), round(place[1] * 1e7), place[2]
        ned_mps = level_mps.real, -level_mps.imag, -up_mps
        if self.vehicle.kind == "px4":
            speed_mps, course_rad = cmath.polar(level_mps.conjugate())
            speeds_cmps = (round(100 * min(max(v, -300), 300)) for v in (speed_mps, *ned_mps))
            self.vehicle.send_fields(
                mavlink.MAVLINK_MSG_ID_HIL_GPS,
                *(0, latitude, longitude, round(altitude_m * 1e3), *[round(100 * accuracy_m)] * 2),
                *(*speeds_cmps, round(math.degrees(course_rad) * 100) % 36000, kind, satellites),
            )
        else:
            dilution = 1.0 if satellites else _USELESS_DILUTION
            self.vehicle.send_fields(
                mavlink.MAVLINK_MSG_ID_GPS_INPUT,
                *(0, 0, latitude, longitude, altitude_m, dilution, dilution, *ned_mps),
                *(_ACCURACY_MPS, accuracy_m, accuracy_m, 0, 0, 1, kind, satellites, yaw_cdeg),
            )
