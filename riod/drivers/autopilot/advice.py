"""The causes and cures that follow from what is known of an autopilot."""

from riod.config.autopilot import AutopilotConfig
from riod.drivers.autopilot.inertial import MIN_RATE_HZ
from riod.drivers.autopilot.vehicle import Vehicle

_WITHOUT_ODOMETRY = ("3.", "4.0.", "4.1.")


def unanswered(vehicle: Vehicle) -> str:
    """Why an autopilot that is heard does not answer."""
    if vehicle.signs:
        return (
            "the autopilot does not answer: it signs its messages, and drops riod's, which are "
            "not signed. Turn MAVLink signing off."
        )
    return (
        "the autopilot does not answer. Check the wire to its RX pin, and that flow control is "
        "off on its port."
    )


def rate_cure(vehicle: Vehicle) -> str:
    """How to get a faster IMU stream."""
    refused = "It refused a faster rate. " if vehicle.requests.imu_refused else ""
    if vehicle.kind == "ardupilot":
        return f"{refused}Use 921600 baud, SCHED_LOOP_RATE 400, and few other streams."
    return f"{refused}Use 921600 baud, MAV_x_MODE 8, MAV_x_RATE 0 and IMU_INTEG_RATE 200."


def imu_problem(vehicle: Vehicle) -> str:
    """Why its IMU stream is of no use, or an empty string."""
    if vehicle.imu_frozen:
        return (
            "the autopilot's first IMU has failed. Land. From 4.6 on, ArduPilot sends the IMU "
            "that it fails over to."
        )
    if not vehicle.imu_rate_hz:
        return f"no IMU data from the autopilot. Check the cable. {rate_cure(vehicle)}"
    if vehicle.imu_rate_hz < MIN_RATE_HZ:
        return f"the IMU stream is too slow, under {MIN_RATE_HZ:.0f} Hz. {rate_cure(vehicle)}"
    return ""


def message_problem(vehicle: Vehicle, config: AutopilotConfig) -> str:
    """Why it would ignore the configured pose message, or an empty string."""
    odometry = vehicle.kind == "ardupilot" and config.message == "odometry"
    if odometry and vehicle.version.startswith(_WITHOUT_ODOMETRY):
        return (
            f"ArduPilot {vehicle.version} ignores ODOMETRY. Use 4.2 or later, or set "
            'autopilot.message to "vision_position_estimate".'
        )
    return ""
