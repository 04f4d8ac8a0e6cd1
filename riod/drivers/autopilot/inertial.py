"""The autopilot's IMU and barometer messages, their rate and their clock."""

import math
from collections import Counter, deque

from riod.drivers.autopilot.wire import Frame, mavlink
from riod.drivers.clock import JUMP_S, DeviceClock
from riod.samples import Vec3

HIGHRES_IMU: int = mavlink.MAVLINK_MSG_ID_HIGHRES_IMU
RAW_IMU: int = mavlink.MAVLINK_MSG_ID_RAW_IMU

MIN_RATE_HZ = 80.0
"""Slower streams discard so much of the vibration and the turns that no pose is sent."""
GOOD_RATE_HZ = 150.0
"""Below this, more is requested. A request replaces PX4's unlimited rate, so it is not made
for the few periods that every link loses."""
MAX_RATE_HZ = 2500.0
"""Samples beyond this rate are dropped."""
WRAP_S = 2**32 / 1e6
"""Some firmware fills `time_usec` from a 32-bit counter."""

_MILLI_G = 9.80665e-3
_NEW_PRESSURE = 1 << 9
_RATE_WINDOW_S = 1.0
_STAMPS_TO_BELIEVE = 3
_SILENCE_OF_A_REBOOT_S = 1.0


def decode_imu(frame: Frame) -> tuple[float, int, Vec3, Vec3, float | None]:
    """Stamp, sensor, specific force and rate in the body frame, and any new pressure in Pa."""
    if frame.message_id == HIGHRES_IMU:
        usec, ax, ay, az, gx, gy, gz, _, _, _, pressure, _, _, _, updated, sensor = frame.unpack()
        pressure_pa = pascals(pressure) if updated & _NEW_PRESSURE else None
        return usec / 1e6, sensor, (ax, -ay, -az), (gx, -gy, -gz), pressure_pa
    usec, ax, ay, az, gx, gy, gz, _, _, _, sensor, _ = frame.unpack()
    accel = (ax * _MILLI_G, -ay * _MILLI_G, -az * _MILLI_G)
    return usec / 1e6, sensor, accel, (gx / 1e3, -gy / 1e3, -gz / 1e3), None


def pascals(pressure: float) -> float | None:
    """PX4 changed from Pa to hPa in 2025. Air that a drone can fly in tells the two apart."""
    pressure_pa = pressure * 100 if pressure < 2000 else pressure
    return pressure_pa if 20_000 < pressure_pa < 120_000 else None


class RateMeter:
    """A stream's rate over its last second, from its own stamps. One gap does not lower it."""

    def __init__(self) -> None:
        self._steps_s: deque[float] = deque()
        self._total_s = 0.0

    def add(self, step_s: float) -> None:
        """Count one message, this long after the one before."""
        steps = self._steps_s
        steps.append(step_s)
        self._total_s += step_s
        while len(steps) > 4 and self._total_s - steps[0] > _RATE_WINDOW_S:
            self._total_s -= steps.popleft()

    @property
    def rate_hz(self) -> float:
        """Zero until there are a few messages."""
        steps = self._steps_s
        return (len(steps) - 1) / (sum(steps) - max(steps)) if len(steps) >= 4 else 0.0


class ImuClock:
    """The time base of all samples: the autopilot's clock, carried on over wraps and reboots."""

    def __init__(self, counters: Counter[str]) -> None:
        self.fit = DeviceClock(WRAP_S)
        self.stamp_s = 0.0
        """The last accepted stamp, as it was sent."""
        self.arrival_s = -math.inf
        self._counters = counters
        self._offset_s = 0.0
        self._doubted_s: list[float] = []

    @property
    def ready(self) -> bool:
        """Whether times can be converted."""
        return self.fit.ready

    @property
    def time_s(self) -> float:
        """The IMU time of the last accepted stamp."""
        return self.fit.device_s + self._offset_s

    def at_stamp(self, stamp_s: float) -> float:
        """The IMU time of another message's stamp, which may fall in a gap of the IMU's."""
        return self.time_s + math.remainder(stamp_s - self.stamp_s, WRAP_S)

    def to_imu(self, host_s: float) -> float:
        """The IMU time at a host time."""
        return self.fit.to_device(host_s) + self._offset_s

    def to_host(self, time_s: float) -> float:
        """The inverse of `to_imu`."""
        return self.fit.to_host(time_s - self._offset_s)

    def accept(self, stamp_s: float, arrival_s: float) -> bool:
        """Advance to a stamp. False: it is a repeat, or a jump that is not yet believed."""
        if not self.fit.ready:
            self.fit.update(stamp_s, arrival_s)
        else:
            step_s = math.remainder(stamp_s - self.stamp_s, WRAP_S)
            if -JUMP_S < step_s < 1 / MAX_RATE_HZ:
                self._counters["imu_repeated"] += 1
                return False
            if self._is_jump(step_s, arrival_s):
                if not self._believes(stamp_s):
                    self._counters["imu_bad_stamps"] += 1
                    return False
                resume_s = max(self.to_imu(arrival_s), self.time_s + 1 / MAX_RATE_HZ)
                self.fit.restart()
                self.fit.update(stamp_s, arrival_s)
                self._offset_s = resume_s - stamp_s
            else:
                self.fit.update(self.fit.device_s + step_s, arrival_s)
        self._doubted_s.clear()
        self.stamp_s, self.arrival_s = stamp_s, arrival_s
        return True

    def _is_jump(self, step_s: float, arrival_s: float) -> bool:
        delay_s = arrival_s - self.fit.to_host(self.fit.device_s + step_s)
        if step_s < 0 or delay_s < -JUMP_S:
            return True
        # An early reboot can end on a later stamp than before. Unlike data that was only held up,
        # it does not join on to the last message.
        silence_s = arrival_s - self.arrival_s
        return step_s > JUMP_S and min(delay_s, silence_s) > _SILENCE_OF_A_REBOOT_S

    def _believes(self, stamp_s: float) -> bool:
        """One stray stamp is an old frame or a corrupt one. A run of them is a new clock."""
        run = self._doubted_s
        if run and stamp_s <= run[-1]:
            run.clear()
        run.append(stamp_s)
        return len(run) >= _STAMPS_TO_BELIEVE
