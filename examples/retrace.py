"""Flies a PX4 drone home along the trail that riod has published, in offboard mode, and lands it.

    python examples/retrace.py udpin:127.0.0.1:14550 DRONE

The first argument is a MAVLink link to PX4 of its own, and the second is riod's telemetry. Start it
while the drone hovers. Any change of the flight mode ends it. docs/way-home.md says more.
"""

import argparse
import math
import sys
import time

import numpy as np
from pymavlink import mavutil

from riod.ground.subscriber import Subscriber
from riod.telemetry import TrailMessage

SPEED_MPS, TURN_RATE_RADPS, PERIOD_S = 0.6, 0.6, 0.1
LEASH_M = 0.4  # the setpoint waits for a drone that is further behind
SHORTCUT_M = 0.2  # where the trail comes this near to itself, the loop between is left out
LANDING_M = 1.0  # this near to home, the trail is left for the place above home
MOST_ERROR_M, MOST_UNSEEN_M = 0.3, 3.0
OFFBOARD, LAND = (6, 0), (4, 6)  # PX4's main mode and sub mode
POSITION_VELOCITY_YAW = 0b1001_1100_0000
mavlink = mavutil.mavlink


def way_back(trail: TrailMessage, here_m: np.ndarray) -> np.ndarray:
    """One setpoint for each period, in NED, from here to above home."""
    if not trail.from_home or trail.error_m > MOST_ERROR_M or trail.unseen_m > MOST_UNSEEN_M:
        sys.exit("The trail does not begin at home, or is too uncertain. Fly home by hand.")
    points_m = evenly(np.vstack([np.array(trail.points_cm) * [0.01, -0.01, -0.01], here_m]))
    home_m, index, way_m = points_m[0], len(points_m) - 1, [here_m]
    while math.dist(way_m[-1], home_m) > LANDING_M:
        index = np.flatnonzero(np.linalg.norm(points_m - points_m[index], axis=1) < SHORTCUT_M)[0]
        way_m.append(points_m[index])
    return evenly(np.array([*way_m, [*home_m[:2], way_m[-1][2]]]))


def evenly(corners_m: np.ndarray) -> np.ndarray:
    """Points along these corners, one period's flight apart."""
    along_m = np.cumsum([0, *np.linalg.norm(np.diff(corners_m, axis=0), axis=1)])
    steps_m = np.linspace(0, along_m[-1], 2 + int(along_m[-1] / SPEED_MPS / PERIOD_S))
    return np.transpose([np.interp(steps_m, along_m, axis) for axis in corners_m.T])


class Drone:
    """PX4, as it last reported itself."""

    def __init__(self, url: str) -> None:
        self.link = mavutil.mavlink_connection(url, baud=57600, source_system=254)
        for name in ("HEARTBEAT", "ATTITUDE", "LOCAL_POSITION_NED"):
            if not (message := self.link.recv_match(type=name, blocking=True, timeout=5)):
                sys.exit(f"No {name} came from {url}. Check the link and its streams.")
        self.target = message.get_srcSystem(), message.get_srcComponent()
        self.heard = self.link.sysid_state[self.target[0]].messages
        self.yaw_rad = self.heard["ATTITUDE"].yaw
        self.mode, self.armed = None, False

    def position_m(self) -> np.ndarray:
        """Reads all that has arrived."""
        while message := self.link.recv_msg():
            if message.get_type() == "HEARTBEAT" and message.autopilot == mavlink.MAV_AUTOPILOT_PX4:
                self.mode = message.custom_mode >> 16 & 0xFF, message.custom_mode >> 24
                self.armed = bool(message.base_mode & mavlink.MAV_MODE_FLAG_SAFETY_ARMED)
        place = self.heard["LOCAL_POSITION_NED"]
        return np.array([place.x, place.y, place.z])

    def steer(self, place_m: np.ndarray, velocity_mps: tuple[float, ...] = (0, 0, 0)) -> float:
        """Sends a setpoint, waits one period, and returns how far the drone is from it."""
        head = (0, *self.target, mavlink.MAV_FRAME_LOCAL_NED, POSITION_VELOCITY_YAW)
        fields = (*place_m, *velocity_mps, 0, 0, 0, self.yaw_rad, 0)
        self.link.mav.set_position_target_local_ned_send(*head, *fields)
        time.sleep(PERIOD_S)
        return math.dist(self.position_m(), place_m)

    def face_away(self, velocity_mps: np.ndarray) -> None:
        """Turns a little towards tail first, so that the radar sees what it saw on the way out."""
        if math.hypot(*velocity_mps[:2]) > SPEED_MPS / 2:
            turn_rad = math.atan2(-velocity_mps[1], -velocity_mps[0]) - self.yaw_rad
            most_rad = TURN_RATE_RADPS * PERIOD_S
            self.yaw_rad += np.clip(math.remainder(turn_rad, math.tau), -most_rad, most_rad)

    def switch(self, mode: tuple[int, int], place_m: np.ndarray) -> None:
        """Changes the flight mode, while it holds this place."""
        for _ in range(3):
            command = (mavlink.MAV_CMD_DO_SET_MODE, 0, 1, *mode, 0, 0, 0, 0)
            self.link.mav.command_long_send(*self.target, *command)
            for _ in range(round(1.5 / PERIOD_S)):
                self.steer(place_m)
                if self.mode == mode:
                    return
        sys.exit("PX4 refused the flight mode. Your ground station shows why.")


def main() -> None:
    """Exits with a message, unless the drone has begun to land at home."""
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("url", help="the MAVLink link to PX4")
    parser.add_argument("endpoint", help="riod's telemetry")
    args = parser.parse_args()
    drone, trails, deadline_s = Drone(args.url), [], time.monotonic() + 10
    with Subscriber(args.endpoint) as riod:
        while not trails:
            trails = [message for message in riod.receive(0.2) if type(message) is TrailMessage]
            if time.monotonic() > deadline_s:
                sys.exit(f"No trail came from riod: {riod.problem}")
    way_m = way_back(trails[-1], drone.position_m())
    for _ in range(round(1.5 / PERIOD_S)):  # PX4 wants setpoints before it follows them
        drone.steer(way_m[0])
    if not drone.armed:
        sys.exit("The drone is not armed, or is no PX4. Start this while it hovers.")
    drone.switch(OFFBOARD, way_m[0])
    way_m = np.vstack([way_m, [way_m[-1]] * round(3 / PERIOD_S)])  # it settles before it lands
    for place_m, velocity_mps in zip(way_m, np.gradient(way_m, PERIOD_S, axis=0), strict=True):
        drone.face_away(velocity_mps)
        behind_m = drone.steer(place_m, velocity_mps)
        while behind_m > LEASH_M and drone.mode == OFFBOARD:
            behind_m = drone.steer(place_m)
        if drone.mode != OFFBOARD:
            sys.exit("The flight mode was changed, so the pilot has the drone.")
    drone.switch(LAND, way_m[-1])


if __name__ == "__main__":
    main()
