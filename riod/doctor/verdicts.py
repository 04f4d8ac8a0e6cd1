"""What the checks of the autopilot's parameters share."""

from collections.abc import Iterator, Mapping

Values = Mapping[str, float]
Verdicts = Iterator[tuple[bool, str]]
"""Whether it stops the flight, and what to change."""

PX4_NO_MAGNETOMETER = 5  # of EKF2_MAG_TYPE


def change(values: Values, name: str, wanted: float, why: str) -> str:
    """Name a parameter, what its value causes, and the value that cures it."""
    return f"{name} is {values[name]:g}, so {why}. Set it to {wanted:g}."


def needs_px4_magnetometer(p: Values, why: str) -> Verdicts:
    """A failure for each parameter that keeps PX4 from using its magnetometer."""
    if p["EKF2_MAG_TYPE"] == PX4_NO_MAGNETOMETER:
        yield True, change(p, "EKF2_MAG_TYPE", 0, why)
    if not p.get("SYS_HAS_MAG", 1):
        yield True, change(p, "SYS_HAS_MAG", 1, why)
