"""Uploads a mission of one long, level leg."""

import math
from typing import Any

from riod.bench.hil.station import Station
from riod.drivers.autopilot.wire import mavlink
from riod.errors import RiodError

_LEG_M = 200.0
"""So far that the heading towards its end hardly depends on a lurch."""
_DEGREE_M = 111_200.0
_GROUND_SPEED, _SAME_THROTTLE = 1, -1
_REQUESTS = (mavlink.MAVLINK_MSG_ID_MISSION_REQUEST_INT, mavlink.MAVLINK_MSG_ID_MISSION_REQUEST)
_ACK, _PLACE = mavlink.MAVLINK_MSG_ID_MISSION_ACK, mavlink.MAVLINK_MSG_ID_GLOBAL_POSITION_INT


async def upload_leg(station: Station, heading_rad: float, speed_mps: float) -> None:
    """From where it believes it is, along this heading of its own frame, with z up.

    The waypoint's height is above home, as ground stations write it.
    """
    station.forget(_PLACE, _ACK, *_REQUESTS)
    if (here := await station.fetch(_PLACE)) is None:
        raise RiodError(f"{station.NAME} has no global position, so it cannot fly a mission.")
    north_deg = _LEG_M * math.cos(heading_rad) / _DEGREE_M
    east_deg = -_LEG_M * math.sin(heading_rad) / _DEGREE_M / math.cos(math.radians(here.lat / 1e7))
    end = (here.lat + round(north_deg * 1e7), here.lon + round(east_deg * 1e7))
    above_home, no_frame = mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT_INT, mavlink.MAV_FRAME_MISSION
    speed = (_GROUND_SPEED, speed_mps, _SAME_THROTTLE, 0, 0, 0, 0)
    waypoint = (0, 0, 0, math.nan, *end, here.relative_alt / 1e3)
    items = [
        (no_frame, mavlink.MAV_CMD_DO_CHANGE_SPEED, speed),
        (above_home, mavlink.MAV_CMD_NAV_WAYPOINT, waypoint),
    ]
    if station.KIND == "ardupilot":  # it overwrites the first item with its home
        items.insert(0, items[-1])
    # ArduPilot would resume an earlier mission at its waypoint, and so skip the speed.
    clear = mavlink.MAVLink_mission_clear_all_message(*station.target)
    await station.ask(lambda: station.send(clear), lambda: station.newest(_ACK) is not None)
    station.forget(_ACK)
    pending: Any = mavlink.MAVLink_mission_count_message(*station.target, len(items))

    def answer() -> bool:
        nonlocal pending
        for request in filter(None, map(station.newest, _REQUESTS)):
            frame, command, fields = items[min(request.seq, len(items) - 1)]
            pending = mavlink.MAVLink_mission_item_int_message(
                *station.target, request.seq, frame, command, request.seq == 0, True, *fields
            )
            station.send(pending)
        station.forget(*_REQUESTS)
        return station.newest(_ACK) is not None

    await station.ask(lambda: station.send(pending), answer)
    ack = station.newest(_ACK)
    if ack is None or ack.type != mavlink.MAV_MISSION_ACCEPTED:
        result = f"refused the mission, with result {ack.type}" if ack else "took no mission"
        raise RiodError(f"{station.NAME} {result}.")


def repeat_speed(station: Station, speed_mps: float) -> None:
    """Call it once the mission runs.

    With the shipped WPNAV_SPEED, ArduCopter 4.6 does not keep to the speed in the first item.
    """
    if station.KIND == "ardupilot":
        station.command(mavlink.MAV_CMD_DO_CHANGE_SPEED, _GROUND_SPEED, speed_mps, _SAME_THROTTLE)
