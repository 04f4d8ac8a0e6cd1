"""Whether the autopilot is set up to fly outdoors and in, and its receiver gives fixes."""

import math

from riod.config import Config
from riod.doctor.check import Check, judged, skipped
from riod.doctor.verdicts import Values, Verdicts, change, needs_px4_magnetometer
from riod.drivers.autopilot.second_receiver import DELAYS, FILES, SETUP
from riod.drivers.autopilot.vehicle import Vehicle

NAME = "GNSS"
_SWITCHES = tuple(f"RC{n}_OPTION" for n in range(5, 17))
_OTHERS = {
    "px4": ("EKF2_GPS_P_NOISE", "GPS_2_CONFIG", *(f"EKF2_GPS_POS_{axis}" for axis in "XY")),
    "ardupilot": ("COMPASS_ENABLE", "GPS2_POS_X", "GPS2_POS_Y", *_SWITCHES),
}
_MARKS: dict[str, dict[str, float]] = {
    "px4": {"MAV_USEHILGPS": 1, "SENS_GPS_PRIME": 1, "EKF2_GPS_CTRL": 5},
    "ardupilot": {"GPS2_TYPE": 14, "GPS_PRIMARY": 1},
}
"""What tells the set-up for GNSS from any other."""
_PX4_VISION_HEIGHT, _SOURCE_SWITCH = 3, 90
_MOST_NOISE_M, _MOST_OFFSET_M, _POOR_FIX_M = 0.15, 0.1, 3.0
_NO_FIX = {
    "px4": "Outdoors, wait for one. Indoors the vehicle can fly, but has no Hold, mission or "
    "Return until it has come out.",
    "ardupilot": "Outdoors, wait for one. Indoors, arm in AltHold and then switch to Loiter: the "
    "vehicle has no mission or RTL until it has come out.",
}


def parameter_names(kind: str, enabled: bool) -> tuple[str, ...]:
    """Those that `verdicts` judges, or without `gnss.enabled` those that `unused_setup` does."""
    return (*SETUP[kind], DELAYS[kind], *_OTHERS[kind]) if enabled else tuple(_MARKS[kind])


def unused_setup(kind: str, p: Values) -> Verdicts:
    """For a riod without `gnss.enabled`."""
    if all(p.get(name) == value for name, value in _MARKS[kind].items()):
        why = f"the autopilot has the parameters of {FILES[kind]}, and waits for riod's fixes"
        back = ", and set GPS2_TYPE and GPS_PRIMARY to 0" * (kind == "ardupilot")
        yield True, f"{why}. Set gnss.enabled = true. Or load the first parameter file again{back}."


def verdicts(kind: str, p: Values) -> Verdicts:
    """For a riod with `gnss.enabled`: the receivers, the compass, and what is fused."""
    wrong = [
        f"{name} is {p[name]:g} and not {value:g}" if name in p else f"it has no {name}"
        for name, value in SETUP[kind].items()
        if p.get(name) != value
    ]
    if wrong:
        needs = " It needs ArduCopter 4.6 or later." * (
            kind == "ardupilot" and "GPS2_TYPE" not in p
        )
        why = f"the autopilot will not fly on riod's fixes: {', '.join(wrong)}"
        yield True, f"{why}. Load {FILES[kind]}, and reboot.{needs}"
    else:
        yield from _px4(p) if kind == "px4" else _ardupilot(p)


def check_gnss(config: Config, vehicle: Vehicle) -> list[Check]:
    """No check without `gnss.enabled`."""
    receiver = vehicle.receiver
    if not config.gnss.enabled:
        return []
    if conflict := config.gnss_conflict:
        return [judged(NAME, "riod would not start", [conflict])]
    if not (vehicle.kind and receiver):
        return skipped("needs the autopilot", NAME)
    if not (receiver.is_connected and (fix := receiver.newest)):
        cure = (
            "the autopilot reports no GPS receiver. Connect one to its first GPS port, and reboot."
        )
        return [judged(NAME, "no receiver", [cure])]
    if not fix.has_position:
        advice = f"the receiver has no fix. {_NO_FIX[vehicle.kind]}"
        return [judged(NAME, "no fix", warnings=[advice])]
    found, warnings = f"a fix from {receiver.satellites} satellites", []
    if math.isfinite(fix.horizontal_sigma_m):
        found += f", with a stated sigma of {fix.horizontal_sigma_m:.1f} m"
    if fix.horizontal_sigma_m > _POOR_FIX_M:
        warnings.append(
            "the fix is poor, and a flight keeps the error that its take-off has. Wait, or take "
            "off further from walls and trees."
        )
    return [judged(NAME, found, warnings=warnings)]


def _px4(p: Values) -> Verdicts:
    why = "riod starts with a heading that is not tied to north"
    yield from needs_px4_magnetometer(p, why)
    if p["EKF2_HGT_REF"] != _PX4_VISION_HEIGHT:
        why = "the height follows the barometer's steps at a door"
        yield False, change(p, "EKF2_HGT_REF", _PX4_VISION_HEIGHT, why)
    if p.get("GPS_2_CONFIG"):
        yield True, change(p, "GPS_2_CONFIG", 0, "a second receiver takes riod's place")
    if p.get("EKF2_GPS_P_NOISE", 0) > _MOST_NOISE_M:
        yield False, change(p, "EKF2_GPS_P_NOISE", 0.05, "PX4 follows riod's position loosely")
    yield from _offsets(p, "EKF2_GPS_POS", "EKF2_IMU_POS")


def _ardupilot(p: Values) -> Verdicts:
    if not p.get("COMPASS_ENABLE", 1):
        why = "riod starts with a heading that is not tied to north"
        yield True, change(p, "COMPASS_ENABLE", 1, why)
    if not p.get("GPS1_TYPE", 1):
        yield True, change(p, "GPS1_TYPE", 1, "the autopilot has no receiver of its own")
    if not p.get("GPS2_DELAY_MS", 1):
        yield (
            False,
            change(p, "GPS2_DELAY_MS", 110, "riod's fixes are taken to be older than they are"),
        )
    for name in _SWITCHES:
        if p.get(name) == _SOURCE_SWITCH:
            yield False, change(p, name, 0, "that switch undoes riod's selection of the sources")
    yield from _offsets(p, "GPS2_POS", "INS_POS1")


def _offsets(p: Values, antenna: str, imu: str) -> Verdicts:
    for axis in "XY":
        name, wanted = f"{antenna}_{axis}", p.get(f"{imu}_{axis}", 0.0)
        if abs(p.get(name, wanted) - wanted) > _MOST_OFFSET_M:
            why = "the vehicle shifts as it turns, because riod's fixes are of the IMU"
            yield False, change(p, name, round(wanted, 3), why)
