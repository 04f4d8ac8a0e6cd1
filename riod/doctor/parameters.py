"""Whether the autopilot's parameters let it fly on our poses."""

from riod.config.autopilot import AutopilotConfig
from riod.doctor import failsafes, gnss
from riod.doctor.check import Check, judged
from riod.doctor.verdicts import (
    PX4_NO_MAGNETOMETER,
    Values,
    Verdicts,
    change,
    needs_px4_magnetometer,
)

NAME = "parameters"
MAX_OFFSET_M = 0.02
MAX_DELAY_MS = 20
_LATEST_WARNING_S = 3

_PX4_LINKS, _ARDUPILOT_PORTS = range(3), range(9)
_PRESSURE_COMPENSATION = {
    "px4": tuple(f"EKF2_PCOEF_{side}" for side in ("XP", "XN", "YP", "YN", "Z")),
    "ardupilot": ("BARO1_WCF_ENABLE",),
}
_REQUIRED = {
    "px4": (
        *("EKF2_EV_CTRL", "EKF2_HGT_REF", "EKF2_GPS_CTRL", "EKF2_MAG_TYPE", "IMU_INTEG_RATE"),
        *("EKF2_EV_QMIN", "EKF2_EV_DELAY", "EKF2_EV_NOISE_MD"),
    ),
    "ardupilot": (
        *("VISO_TYPE", "AHRS_EKF_TYPE", "EK3_ENABLE"),
        *(f"EK3_SRC1_{source}" for source in ("POSXY", "POSZ", "VELXY", "VELZ", "YAW")),
    ),
}
# These exist only in some versions, or only once another parameter is set.
_OPTIONAL = {
    "px4": (
        *("SYS_HAS_MAG", "SYS_HAS_GPS", "COM_OBC_LOSS_T", *_PRESSURE_COMPENSATION["px4"]),
        *(f"MAV_{n}_{key}" for n in _PX4_LINKS for key in ("CONFIG", "MODE", "FORWARD")),
        *(f"EKF2_{sensor}_POS_{axis}" for sensor in ("EV", "IMU") for axis in "XYZ"),
    ),
    "ardupilot": (
        *("VISO_QUAL_MIN", "VISO_DELAY_MS", "VISO_SCALE", "EK3_SRC2_POSXY", "EK3_SRC3_POSXY"),
        *_PRESSURE_COMPENSATION["ardupilot"],
        *("GPS1_TYPE", "GPS_TYPE"),  # its name from 4.6 on, and before
        *(f"{sensor}_{axis}" for sensor in ("VISO_POS", "INS_POS1") for axis in "XYZ"),
        *(f"SERIAL{n}_{key}" for n in _ARDUPILOT_PORTS for key in ("PROTOCOL", "BAUD", "OPTIONS")),
        *(f"MAV{n + 1}_OPTIONS" for n in _ARDUPILOT_PORTS),
    ),
}
_EV_POSITION, _EV_HEIGHT, _EV_VELOCITY, _EV_YAW = 1, 2, 4, 8
_PX4_BAROMETER_HEIGHT, _PX4_GPS_HEIGHT, _PX4_VISION_HEIGHT = 0, 1, 3
_ARDUPILOT_GPS, _EXTERNAL_NAV = 3, 6
_PX4_COMPANION_MODES = (2, 8)  # Onboard, External Vision
_ARDUPILOT_MAVLINK = (1, 2, 43)  # versions 1 and 2, and high latency
_PRIVATE_PORT, _PRIVATE_LINK = 1024, 2  # the option's bit up to ArduPilot 4.6, and later
_FLOODS = "every pose is passed on to the telemetry radio, and fills it"


def parameter_names(kind: str, with_gnss: bool = False) -> tuple[str, ...]:
    names = _REQUIRED[kind] + _OPTIONAL[kind] + failsafes.parameter_names(kind)
    return tuple(dict.fromkeys(names + gnss.parameter_names(kind, with_gnss)))


def check_parameters(
    kind: str, values: Values, config: AutopilotConfig, has_origin: bool, with_gnss: bool = False
) -> Check:
    """Judge the parameters that the autopilot gave. `with_gnss` is `gnss.enabled`."""
    found = f"{len(values)} read"
    if not values:
        cure = "the autopilot gave no parameters. Check the wire to its RX pin, and try again."
        return judged(NAME, found, [cure])
    if missing := [name for name in _REQUIRED[kind] if name not in values]:
        version = "PX4 1.14" if kind == "px4" else "ArduPilot 4.2"
        cure = f"the autopilot did not give {', '.join(missing)}. Use {version} or later"
        if kind == "ardupilot":
            cure += ", set EK3_ENABLE to 1 and reboot"
        return judged(NAME, found, [f"{cure}."])
    verdicts = list(_px4(values, config) if kind == "px4" else _ardupilot(values, config))
    if with_gnss:
        verdicts += gnss.verdicts(kind, values)
    else:
        alone = _px4_alone(values, config) if kind == "px4" else _ardupilot_alone(values, config)
        verdicts += list(gnss.unused_setup(kind, values)) or alone
    if tuned := [name for name in _PRESSURE_COMPENSATION[kind] if values.get(name)]:
        cure = (
            f"{', '.join(tuned)} does not reach riod, which gets the raw pressure. If the height "
            "changes with the speed, shield the barometer, or set estimator.barometer = false."
        )
        verdicts.append((False, cure))
    has_origin = has_origin or config.global_origin is not None
    verdicts += failsafes.verdicts(kind, values, has_origin and not _uses_gps(values))
    if kind == "ardupilot" and not (has_origin or with_gnss):
        cure = "ArduPilot has no origin, and without GPS needs one. Set autopilot.global_origin."
        verdicts.append((False, cure))
    failures = (text for fatal, text in verdicts if fatal)
    return judged(NAME, found, failures, (text for fatal, text in verdicts if not fatal))


def _uses_gps(p: Values) -> bool:
    px4 = p.get("EKF2_GPS_CTRL") and p.get("SYS_HAS_GPS", 1)
    return bool(px4 or p.get("GPS1_TYPE") or p.get("GPS_TYPE"))


def _px4(p: Values, config: AutopilotConfig) -> Verdicts:
    control, ned = int(p["EKF2_EV_CTRL"]), config.frame == "ned"
    wanted = _EV_POSITION | _EV_VELOCITY | (_EV_HEIGHT | _EV_YAW if ned else 0)
    if not control & _EV_POSITION:
        yield True, change(p, "EKF2_EV_CTRL", wanted, "PX4 ignores riod's position")
    elif ned and not control & _EV_YAW:
        why = "PX4 takes riod's axes for north and east without using its heading"
        yield True, change(p, "EKF2_EV_CTRL", wanted, why)
    elif not ned and control & _EV_YAW:
        why = 'with autopilot.frame = "frd" PX4 may not hold its heading, or refuse to arm'
        yield False, change(p, "EKF2_EV_CTRL", wanted, why)
    elif not ned and control & _EV_HEIGHT:
        why = "any difference between PX4's tilt and riod's bends the height, far from the start"
        yield False, change(p, "EKF2_EV_CTRL", wanted, why)
    elif ned and p["EKF2_HGT_REF"] == _PX4_VISION_HEIGHT and not control & _EV_HEIGHT:
        why = "riod's height is not fused, although EKF2_HGT_REF makes it the reference"
        yield True, change(p, "EKF2_EV_CTRL", wanted, why)
    if not ned and not control & _EV_YAW:
        yield from _px4_compass(p)
    if not (p["EKF2_EV_NOISE_MD"] or config.position_sigma_m):
        why = "PX4 takes riod's drift for noise, and holds its position ever more loosely"
        yield False, change(p, "EKF2_EV_NOISE_MD", 1, why)
    if p["IMU_INTEG_RATE"] < 200:
        yield False, change(p, "IMU_INTEG_RATE", 200, "the IMU stream is slow")
    if p.get("COM_OBC_LOSS_T", 0) > _LATEST_WARNING_S:
        why = "the pilot learns late that riod is degraded or lost"
        yield False, change(p, "COM_OBC_LOSS_T", 2, why)
    yield from _px4_forwarding(p)
    yield from _quality(p, "EKF2_EV_QMIN", config)
    yield from _delay(p, "EKF2_EV_DELAY", 0)
    yield from _lever_arm(p, "EKF2_EV_POS", "EKF2_IMU_POS")


def _px4_alone(p: Values, config: AutopilotConfig) -> Verdicts:
    """For a flight on riod's poses alone."""
    ned = config.frame == "ned"
    reference = _PX4_VISION_HEIGHT if ned else _PX4_BAROMETER_HEIGHT
    if _uses_gps(p):
        yield False, change(p, "EKF2_GPS_CTRL", 0, "a poor GPS fix can compete with riod")
    elif p["EKF2_HGT_REF"] == _PX4_GPS_HEIGHT:
        why = "height is referred to a GPS that is off"
        yield False, change(p, "EKF2_HGT_REF", reference, why)
    if ned and p["EKF2_MAG_TYPE"] != PX4_NO_MAGNETOMETER and p.get("SYS_HAS_MAG", 1):
        why = "the magnetometer can disagree with riod's heading"
        yield False, change(p, "EKF2_MAG_TYPE", PX4_NO_MAGNETOMETER, why)


def _px4_compass(p: Values) -> Verdicts:
    """PX4 does not take riod's heading, and turns riod's frame into its own."""
    why = "neither riod nor a magnetometer gives PX4 a heading"
    yield from needs_px4_magnetometer(p, why)
    if p["EKF2_HGT_REF"] == _PX4_VISION_HEIGHT:
        why = "the reference is riod's height, which PX4 bends as it turns riod's frame"
        yield True, change(p, "EKF2_HGT_REF", _PX4_BAROMETER_HEIGHT, why)


def _ardupilot(p: Values, config: AutopilotConfig) -> Verdicts:
    for name, wanted in (("VISO_TYPE", 1), ("AHRS_EKF_TYPE", 3), ("EK3_ENABLE", 1)):
        if p[name] != wanted:
            yield True, change(p, name, wanted, "ArduPilot does not take riod's poses as they are")
    if abs(p.get("VISO_SCALE", 1) - 1) > 1e-3:
        yield True, change(p, "VISO_SCALE", 1, "riod's positions are stretched")
    yield from _ardupilot_forwarding(p, config)
    yield from _quality(p, "VISO_QUAL_MIN", config)
    yield from _delay(p, "VISO_DELAY_MS", 10)
    yield from _lever_arm(p, "VISO_POS", "INS_POS1")


def _ardupilot_alone(p: Values, config: AutopilotConfig) -> Verdicts:
    """For a flight on riod's poses alone."""
    if p["EK3_SRC1_POSXY"] != _EXTERNAL_NAV:
        other = any(p.get(f"EK3_SRC{n}_POSXY") == _EXTERNAL_NAV for n in (2, 3))
        why = "riod is used only after a switch of sources" if other else "riod is not used"
        yield not other, change(p, "EK3_SRC1_POSXY", _EXTERNAL_NAV, why)
    else:
        if p["EK3_SRC1_YAW"] != _EXTERNAL_NAV:
            why = "ArduPilot's heading can disagree with riod's axes"
            yield False, change(p, "EK3_SRC1_YAW", _EXTERNAL_NAV, why)
        for name in ("GPS1_TYPE", "GPS_TYPE"):
            if p.get(name):
                yield False, change(p, name, 0, "ArduPilot does not arm without a GPS fix")
        velocity = _EXTERNAL_NAV if config.message == "odometry" else 0
        for source, wanted in (("POSZ", _EXTERNAL_NAV), ("VELXY", velocity), ("VELZ", velocity)):
            name = f"EK3_SRC1_{source}"
            if p[name] == _ARDUPILOT_GPS:
                yield False, change(p, name, wanted, "it needs GPS")
            elif p[name] == _EXTERNAL_NAV and not wanted:
                yield False, change(p, name, 0, "it expects a velocity that only odometry carries")


def _px4_forwarding(p: Values) -> Verdicts:
    """No message says which link is ours. It is one in a companion's mode, or else the second."""
    used = [n for n in _PX4_LINKS if p.get(f"MAV_{n}_CONFIG", 1)]
    for n in [n for n in used if p.get(f"MAV_{n}_MODE") in _PX4_COMPANION_MODES] or [1]:
        if p.get(f"MAV_{n}_FORWARD"):
            yield False, change(p, f"MAV_{n}_FORWARD", 0, _FLOODS)


def _ardupilot_forwarding(p: Values, config: AutopilotConfig) -> Verdicts:
    """Our port is one at our baud rate, or else TELEM2. From 4.7 on, its link has the option."""
    ports = [
        n for n in _ARDUPILOT_PORTS if p.get(f"SERIAL{n}_PROTOCOL", n == 0) in _ARDUPILOT_MAVLINK
    ]
    bauds = (config.baud, config.baud // 1000)
    by_link = any(f"MAV{n + 1}_OPTIONS" in p for n in _ARDUPILOT_PORTS)
    for n in [n for n in ports if n and p.get(f"SERIAL{n}_BAUD") in bauds] or [2]:
        name, bit = f"SERIAL{n}_OPTIONS", _PRIVATE_PORT
        if by_link:
            if (options := int(p.get(name, 0))) & bit:
                yield True, change(p, name, options - bit, "ArduPilot 4.7 and later will not arm")
            name, bit = f"MAV{sum(port < n for port in ports) + 1}_OPTIONS", _PRIVATE_LINK
        if not (options := int(p.get(name, bit))) & bit:
            yield False, change(p, name, options | bit, _FLOODS)


def _quality(p: Values, name: str, config: AutopilotConfig) -> Verdicts:
    if p.get(name, 0) > 0:
        all_dropped = config.message != "odometry"  # the other message has no quality
        why = "every pose is dropped" if all_dropped else "poses can be dropped"
        yield all_dropped, change(p, name, 0, why)


def _delay(p: Values, name: str, wanted_ms: float) -> Verdicts:
    if abs(p.get(name, 0)) > MAX_DELAY_MS:
        yield False, change(p, name, wanted_ms, "poses are taken to be older than they are")


def _lever_arm(p: Values, ours: str, imu: str) -> Verdicts:
    for axis in "XYZ":
        name, wanted = f"{ours}_{axis}", p.get(f"{imu}_{axis}", 0.0)
        if abs(p.get(name, wanted) - wanted) > MAX_OFFSET_M:
            why = f"it differs from {imu}_{axis}, although riod reports the IMU's pose"
            yield False, change(p, name, round(wanted, 3), why)
