"""PX4's messages, which have the same fields in a ROS 2 bag, a .ulg and ulog2csv's files."""

import math
from typing import Any

from riod.recording.formats.message_kind import NO_AXES, NO_FIX, Kind, within_limits

_NO_ACCEL = 0x7FFFFFFF
_DOWNWARD = 25  # MAV_SENSOR_ROTATION_PITCH_270
_FIX_3D = 3
_STAMPS = "uint64 timestamp, uint64 timestamp_sample, "
_VEHICLE_IMU = (
    _STAMPS + "uint32[2] devices, float32[3] delta_angle, float32[3] delta_velocity, "
    "{0} delta_angle_dt, {0} delta_velocity_dt, uint8[{1}] flags"
)
_ONE_SENSOR = (
    _STAMPS + "uint32 device_id, float32 x, float32 y, float32 z, float32 temperature, "
    "uint32 error_count, uint8[4] counts",
)


def stamp_ns(message: Any) -> int:
    """When a message's values were measured, or zero if it does not say."""
    microseconds = getattr(message, "timestamp_sample", 0) or getattr(message, "timestamp", 0)
    usable = isinstance(microseconds, int | float) and math.isfinite(microseconds)
    return round(1000 * microseconds) if usable else 0


def _sensor_combined(message: Any) -> tuple[float, ...]:
    if getattr(message, "accelerometer_timestamp_relative", 0) == _NO_ACCEL:
        raise ValueError("the acceleration is marked as invalid")
    return *map(float, message.accelerometer_m_s2), *map(float, message.gyro_rad)


def _vehicle_imu(message: Any) -> tuple[float, ...]:
    if not message.delta_velocity_dt or not message.delta_angle_dt:
        raise ValueError("the period of integration is zero")
    accel = (1e6 * float(value) / message.delta_velocity_dt for value in message.delta_velocity)
    return *accel, *(1e6 * float(value) / message.delta_angle_dt for value in message.delta_angle)


def _distance(message: Any) -> float | None:
    """Sensors that look other ways may share the topic. A quality of -1 is an unknown one."""
    if message.orientation != _DOWNWARD:
        return None
    if getattr(message, "signal_quality", -1) == 0:
        return math.nan
    return within_limits(message.current_distance, message.min_distance, message.max_distance)


def _fix(message: Any) -> tuple[float, ...]:
    """Up to PX4 1.14 the position is in whole 1e-7 degrees and millimetres."""
    if hasattr(message, "latitude_deg"):
        place = message.latitude_deg, message.longitude_deg, message.altitude_msl_m
    else:
        place = message.lat / 1e7, message.lon / 1e7, message.alt / 1e3
    names = ("vel_n_m_s", "vel_e_m_s", "s_variance_m_s") * bool(
        getattr(message, "vel_ned_valid", 0)
    )
    velocity = (getattr(message, name) for name in names)
    return (*place, message.eph, message.epv, *velocity) if message.fix_type >= _FIX_3D else NO_FIX


KINDS = {
    "SensorCombined": Kind(
        "imu",
        _sensor_combined,
        (
            "uint64 timestamp, float32[3] gyro_rad, uint32 gyro_integral_dt, "
            "int32 accelerometer_timestamp_relative, float32[3] accelerometer_m_s2, "
            "uint32 accelerometer_integral_dt, uint8 clipping",
        ),
        "frd",
    ),
    "VehicleImu": Kind(  # its periods have 32 bits since PX4 1.16
        "imu",
        _vehicle_imu,
        (_VEHICLE_IMU.format("uint32", 4), _VEHICLE_IMU.format("uint16", 2)),
        "frd",
    ),
    "SensorAccel": Kind("imu", lambda m: (m.x, m.y, m.z, *NO_AXES), _ONE_SENSOR, "frd"),
    "SensorGyro": Kind("imu", lambda m: (*NO_AXES, m.x, m.y, m.z), _ONE_SENSOR, "frd"),
    "SensorBaro": Kind(
        "barometer",
        lambda message: float(message.pressure),
        (_STAMPS + "uint32 device_id, float32 pressure, float32 temperature, uint32 error_count",),
    ),
    "VehicleAirData": Kind("barometer", lambda message: float(message.baro_pressure_pa)),
    "SensorGps": Kind("gnss", _fix),
    "VehicleGpsPosition": Kind("gnss", _fix),
    "DistanceSensor": Kind(
        "rangefinder",
        _distance,
        (
            "uint64 timestamp, uint32 device_id, float32 min_distance, float32 max_distance, "
            "float32 current_distance, float32 variance, int8 signal_quality, uint8 type, "
            "float32 h_fov, float32 v_fov, float32[4] q, uint8 orientation",
        ),
        "down",
    ),
}
