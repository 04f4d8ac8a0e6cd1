"""Checks of the link to the autopilot."""

from riod.doctor.check import Check, judged, skipped
from riod.drivers.autopilot import AutopilotSession
from riod.drivers.autopilot.inertial import MIN_RATE_HZ

NAMES = {"px4": "PX4", "ardupilot": "ArduPilot"}
_LINK, _IMU, _ROUND_TRIP = "autopilot link", "IMU rate", "round trip"
# Which check shows a warning of the driver. The link's check shows all others.
_TOPICS = {"IMU stream": _IMU, "round trip": _ROUND_TRIP, "does not answer": _ROUND_TRIP}


def check_autopilot(session: AutopilotSession, url: str, now_s: float) -> list[Check]:
    """Whether the autopilot is there, streams its IMU fast enough, and answers in time."""
    status, problem = session.status(now_s), session.problem(now_s)
    if not status.kind or session.link_problem:
        failed = judged(_LINK, f"no autopilot on {url}", [problem])
        return [failed, *skipped("needs the autopilot", _IMU, _ROUND_TRIP)]

    warnings: dict[str, list[str]] = {_LINK: [], _IMU: [], _ROUND_TRIP: []}
    for text in session.warnings(now_s):
        warnings[next((name for key, name in _TOPICS.items() if key in text), _LINK)].append(text)
    if status.armed:
        warnings[_LINK].append("the vehicle is armed. Disarm it before you touch it.")
    failures: dict[str, list[str]] = {_LINK: [], _IMU: [], _ROUND_TRIP: []}
    if problem:
        failures[_IMU if status.imu_rate_hz < MIN_RATE_HZ else _LINK].append(problem)
    if status.round_trip_s is None:
        warnings[_ROUND_TRIP].clear()
        failures[_ROUND_TRIP].append(
            "the autopilot does not answer, so no pose would reach it. "
            "Check the wire to its RX pin, and that flow control is off on its port."
        )

    vehicle = f"{NAMES[status.kind]} {status.version}".strip()
    imu = f"{status.imu_message} at {status.imu_rate_hz:.0f} Hz"
    found = {
        _LINK: f"{vehicle}, system {status.system_id}, on {url}",
        _IMU: imu if status.imu_rate_hz else "no IMU samples",
        _ROUND_TRIP: "none"
        if status.round_trip_s is None
        else f"{status.round_trip_s * 1e3:.1f} ms",
    }
    return [judged(name, text, failures[name], warnings[name]) for name, text in found.items()]
