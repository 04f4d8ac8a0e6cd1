"""Asks the autopilot for the streams that it does not send by itself."""

import math
from collections.abc import Callable

from riod.drivers.autopilot.inertial import GOOD_RATE_HZ, HIGHRES_IMU, MIN_RATE_HZ, RAW_IMU
from riod.drivers.autopilot.wire import mavlink

# PX4 sends each period at most once, so asking for 250 Hz gets all of a 200 or a 250 Hz IMU.
_PX4_OFFERS = ((HIGHRES_IMU, 250.0),)
# ArduPilot has HIGHRES_IMU only from 4.6, and denies rates near that of its main loop.
_ARDUPILOT_OFFERS = ((HIGHRES_IMU, 200.0), (RAW_IMU, 200.0), (HIGHRES_IMU, 100.0), (RAW_IMU, 100.0))
_ACK_TIMEOUT_S = 0.3
_EFFECT_S = 1.0
"""How long an accepted request gets to show in the measured rate."""
_DIP_S = 1.0
"""How long a rate that was good may be low before a request."""
_RETRY_S = 10.0
_SIDE_RATE_HZ = 10.0
_SIDE_GAP_S = 0.15
"""A side stream that never comes quicker than this is too slow, and is requested."""
_SIDE_SILENCE_S = 1.5


class StreamRequests:
    """One request at a time, because an acknowledgement does not name its message.

    `command(id, param1, param2)` sends a COMMAND_LONG.
    """

    def __init__(self, command: Callable[[int, float, float], None]) -> None:
        self.imu_refused = False
        """The last request for the IMU was turned down."""
        self._command = command
        self._pending: int | None = None
        self._free_s = self._imu_due_s = -math.inf
        self._offer = 0
        self._side_due_s: dict[int, float] = {}
        self._side_heard_s: dict[int, float] = {}

    def restart(self) -> None:
        """Requests vanish when the autopilot reboots."""
        self._offer, self._imu_due_s = 0, -math.inf
        self._side_due_s.clear()

    def acknowledge(self, result: int, now_s: float) -> None:
        """Take the answer to a MAV_CMD_SET_MESSAGE_INTERVAL."""
        if self._pending in (HIGHRES_IMU, RAW_IMU):
            self.imu_refused = result != mavlink.MAV_RESULT_ACCEPTED
            if self.imu_refused and self._offer:
                self._imu_due_s = now_s
        self._pending, self._free_s = None, now_s

    def heard(self, message_id: int, now_s: float) -> None:
        """Note a message of a side stream."""
        if now_s - self._side_heard_s.get(message_id, -math.inf) < _SIDE_GAP_S:
            self._side_due_s[message_id] = now_s + _SIDE_SILENCE_S
        self._side_heard_s[message_id] = now_s

    def tick(self, now_s: float, ardupilot: bool, imu_rate_hz: float, side: list[int]) -> None:
        """Send what is due. `side` names the other streams that are wanted."""
        offers = _ARDUPILOT_OFFERS if ardupilot else _PX4_OFFERS
        if imu_rate_hz >= GOOD_RATE_HZ:
            self._offer, self._imu_due_s, self.imu_refused = 0, now_s + _DIP_S, False
        elif imu_rate_hz < MIN_RATE_HZ:
            self._imu_due_s = min(self._imu_due_s, now_s + _EFFECT_S)
        if now_s < self._free_s:
            return
        if now_s >= self._imu_due_s:
            message_id, rate_hz = offers[self._offer % len(offers)]
            self._offer = (self._offer + 1) % len(offers)
            if rate_hz > imu_rate_hz * 1.1:  # never trade a rate for one that is no better
                self._request(message_id, rate_hz, now_s)
            patient = not self._offer and imu_rate_hz >= MIN_RATE_HZ
            self._imu_due_s = now_s + (_RETRY_S if patient else _EFFECT_S)
            return
        for message_id in side:
            if now_s >= self._side_due_s.get(message_id, -math.inf):
                self._side_due_s[message_id] = now_s + _RETRY_S
                rate_hz = offers[0][1] if message_id == HIGHRES_IMU else _SIDE_RATE_HZ
                self._request(message_id, rate_hz, now_s)
                return

    def _request(self, message_id: int, rate_hz: float, now_s: float) -> None:
        self._pending, self._free_s = message_id, now_s + _ACK_TIMEOUT_S
        self._command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, message_id, 1e6 / rate_hz)
