"""The autopilot's IMU and barometer messages. riod/_fast/wire/imu.pxi reads them."""

from riod._fast.wire import WRAP_S, ImuClock
from riod.drivers.autopilot.wire import mavlink

__all__ = ["GOOD_RATE_HZ", "HIGHRES_IMU", "MIN_RATE_HZ", "RAW_IMU", "WRAP_S", "ImuClock", "pascals"]

HIGHRES_IMU: int = mavlink.MAVLINK_MSG_ID_HIGHRES_IMU
RAW_IMU: int = mavlink.MAVLINK_MSG_ID_RAW_IMU

MIN_RATE_HZ = 80.0
"""Slower streams discard so much of the vibration and the turns that no pose is sent."""
GOOD_RATE_HZ = 150.0
"""Below this, more is requested. A request replaces PX4's unlimited rate, so it is not made
for the few periods that every link loses."""


def pascals(pressure: float) -> float | None:
    """PX4 changed from Pa to hPa in 2025. Air that a drone can fly in tells the two apart."""
    pressure_pa = pressure * 100 if pressure < 2000 else pressure
    return pressure_pa if 20_000 < pressure_pa < 120_000 else None
