"""Whether the autopilot's failsafe actions are safe under a roof.

Return climbs first, and then flies home in a straight line. Parameters that this version of the
autopilot lacks are not judged.
"""

from typing import NamedTuple

from riod.doctor.verdicts import Values, Verdicts, change


class _Failsafe(NamedTuple):
    cause: str
    returning: tuple[int, ...]
    """The values that start Return, at once or when another action is not possible."""
    safe: int


class _Length(NamedTuple):
    unit_m: float
    safe: float


_FAILSAFES = {
    "px4": {
        "NAV_RCL_ACT": _Failsafe("a lost RC link", (2,), 1),
        "NAV_DLL_ACT": _Failsafe("a lost ground station", (2,), 1),
        "COM_OBL_RC_ACT": _Failsafe("a gap in the offboard setpoints", (3,), 5),
        "GF_ACTION": _Failsafe("a breach of the fence", (3,), 2),
        "COM_LOW_BAT_ACT": _Failsafe("a critical battery", (1, 3), 2),
        "COM_FLTT_LOW_ACT": _Failsafe("too little flight time", (3,), 1),
        "COM_POS_LOW_ACT": _Failsafe("an uncertain position", (3,), 1),
        "COM_WIND_MAX_ACT": _Failsafe("a strong wind", (3,), 1),
        "COM_ACT_FAIL_ACT": _Failsafe("a failed motor", (3,), 2),
        "COM_IMB_PROP_ACT": _Failsafe("an unbalanced propeller", (1,), 0),
    },
    "ardupilot": {
        "FS_THR_ENABLE": _Failsafe("a lost RC link", (1, 2, 4, 6), 7),
        "FS_GCS_ENABLE": _Failsafe("a lost ground station", (1, 2, 3, 6), 7),
        "FENCE_ACTION": _Failsafe("a breach of the fence", (1, 3), 4),
        "BATT_FS_LOW_ACT": _Failsafe("a low battery", (2, 3, 6), 1),
        "BATT_FS_CRT_ACT": _Failsafe("a critical battery", (2, 3, 6), 1),
        "FS_DR_ENABLE": _Failsafe("dead reckoning", (2, 3, 6), 1),
    },
}
_RETURN_HEIGHTS = {
    "px4": {"RTL_RETURN_ALT": _Length(1.0, 0)},
    "ardupilot": {  # the names in metres are those from 4.7 on
        "RTL_ALT": _Length(0.01, 30),
        "RTL_CLIMB_MIN": _Length(0.01, 0),
        "RTL_ALT_M": _Length(1.0, 0.3),
        "RTL_CLIMB_MIN_M": _Length(1.0, 0),
    },
}
_SMART_RTL = {
    "SRTL_ACCURACY": _Length(1.0, 0.3),
    "WPNAV_RADIUS": _Length(0.01, 20),
    "WP_RADIUS_M": _Length(1.0, 0.2),
}
_OTHERS = {
    "px4": ("RTL_CONE_ANG", "NAV_MIN_LTR_ALT", "MPC_YAW_MODE"),
    "ardupilot": tuple(_SMART_RTL),
}
_HARMLESS_M = 0.5
_FIXED_YAW = 5


def parameter_names(kind: str) -> tuple[str, ...]:
    """Those that `verdicts` judges."""
    return (*_FAILSAFES[kind], *_RETURN_HEIGHTS[kind], *_OTHERS[kind])


def verdicts(kind: str, p: Values, indoors: bool) -> Verdicts:
    """`indoors` says that it has the origin that Return needs, and no GPS.

    Only then does a failsafe that climbs stop the flight: outdoors it may be meant.
    """
    heights = _RETURN_HEIGHTS[kind]
    climbs_m = {name: p.get(name, 0) * height.unit_m for name, height in heights.items()}
    climbs = max(climbs_m.values()) > _HARMLESS_M
    effect = "climbs, indoors into the ceiling" if climbs else "flies straight home, walls or not"
    for name, failsafe in _FAILSAFES[kind].items():
        if p.get(name) in failsafe.returning:
            why = f"{failsafe.cause} starts Return, which {effect}"
            yield climbs and indoors, change(p, name, failsafe.safe, why)
    for name, climb_m in climbs_m.items():
        if climb_m > _HARMLESS_M:
            why = f"Return climbs by up to {climb_m:g} m, whatever starts it"
            yield False, change(p, name, heights[name].safe, why)
    for name, length in _SMART_RTL.items():
        if indoors and (cut_m := p.get(name, 0) * length.unit_m) > _HARMLESS_M:
            why = f"SmartRTL cuts corners by up to {cut_m:g} m, and misses a door"
            yield False, change(p, name, length.safe, why)
    if p.get("RTL_CONE_ANG") and not climbs:
        why = "Return descends to RTL_RETURN_ALT before it is home"
        yield False, change(p, "RTL_CONE_ANG", 0, why)
    if p.get("NAV_MIN_LTR_ALT", 0) > _HARMLESS_M:
        yield False, change(p, "NAV_MIN_LTR_ALT", -1, "Hold climbs to that height")
    if p.get("MPC_YAW_MODE", _FIXED_YAW) != _FIXED_YAW:
        why = "a vehicle that has drifted in Hold turns by itself"
        yield False, change(p, "MPC_YAW_MODE", _FIXED_YAW, why)
    if p.get("FS_THR_ENABLE") == 0:
        why = "the vehicle flies on with the last stick positions when the RC link is lost"
        yield False, change(p, "FS_THR_ENABLE", _FAILSAFES[kind]["FS_THR_ENABLE"].safe, why)
