"""What goes wrong with an autopilot and its cable, by name. No ports or clocks."""

import math
import random

from riod.bench.emulators.autopilot_firmware import Firmware
from riod.drivers.autopilot.inertial import HIGHRES_IMU, WRAP_S
from riod.drivers.autopilot.wire import FrameWriter, mavlink
from riod.errors import InputError
from riod.samples import ImuSample

FAULTS = {
    "unplug": "the cable is pulled, then replugged",
    "reboot": "silence, then a new clock, the default streams and a new filter",
    "silence": "nothing is sent, but the port stays",
    "wrap": "the clock is set so that its 32-bit count of microseconds wraps half-way through",
    "corrupt": "a tenth of the frames have a wrong byte",
    "cut": "a tenth of the frames end early",
    "repeat": "a fifth of the frames come twice, and now and then one from before the fault",
    "garbage": "random bytes come between frames",
    "imu_gap": "no IMU samples, but all other messages",
    "imu_drop": "a tenth of the IMU samples are missing",
    "clip": "the accelerometer reads its limit of 16 g in a fifth of the samples",
    "nan": "a tenth of the IMU samples hold NaN",
    "bias_step": "the IMU's biases are off by a step, as when PX4 corrects them",
    "failover": "the autopilot changes to its next IMU, which has other biases, and stays there",
    "burst": "bytes are held, and come every 300 ms",
    "full": "the autopilot takes no bytes, so the companion's buffer fills",
    "other_vehicle": "another vehicle sends its heartbeat, IMU, position and TIMESYNC",
    "ground_station": "a ground station sends heartbeats, TIMESYNC and requests",
}
_BURST_S = 0.3
_OTHER_BIASES = {"px4": (0.05, 0.002), "ardupilot": (0.3, 0.01)}
"""In m/s² and rad/s. PX4 subtracts its own estimates of them."""
_CLIP_MPS2 = 16 * 9.80665


class FaultyAutopilot:
    """A firmware behind a cable. The same seed and calls give the same bytes."""

    def __init__(self, firmware: Firmware, seed: int = 0) -> None:
        self.firmware = firmware
        self._rng = random.Random(seed)
        self._ends_s: dict[str, float] = {}
        self._held: list[bytes] = []
        self._release_s = self._chatter_s = 0.0
        self._old_frame = b""
        self._vehicle = FrameWriter(firmware.system % 255 + 1, mavlink.MAV_COMP_ID_AUTOPILOT1)
        self._station = FrameWriter(255, mavlink.MAV_COMP_ID_MISSIONPLANNER)
        firmware.alter_imu = self._alter_imu

    def inject(self, name: str, duration_s: float, now_s: float) -> None:
        """Begin a fault."""
        if name not in FAULTS:
            raise InputError(
                f"there is no autopilot fault '{name}'. Choose from {', '.join(FAULTS)}."
            )
        self._ends_s[name] = now_s + duration_s
        if name == "failover":
            self.firmware.imu_index += 1
        if name == "wrap":
            self.firmware.clock_bits = 32
            wrap_s = self.firmware.flight_time(now_s + duration_s / 2)
            self.firmware.uptime_at_start_s = WRAP_S - wrap_s
            self.firmware.fusion.timesync_replies = 0

    def has(self, *names: str) -> bool:
        """Whether any of these faults is on."""
        return not self._ends_s.keys().isdisjoint(names)

    def advance(self, now_s: float) -> bytes:
        """The bytes that are due."""
        for name in [name for name, end_s in self._ends_s.items() if now_s >= end_s]:
            if name == "reboot":
                self.firmware.advance(now_s)
                self.firmware.reboot(now_s)
            del self._ends_s[name]
        return self._carry(self._chatter(now_s) + self.firmware.advance(now_s), now_s)

    def receive(self, data: bytes, now_s: float) -> bytes:
        """Take bytes from the companion. Returns the answer."""
        if self.has("unplug", "reboot", "full"):
            return b""
        return self._carry(self.firmware.receive(data, now_s), now_s)

    def _carry(self, frames: list[bytes], now_s: float) -> bytes:
        if self.has("unplug", "reboot", "silence"):
            return b""
        if self._ends_s:
            frames = [self._damage(frame) for frame in frames]
        elif frames:
            self._old_frame = frames[-1]
        self._held += frames
        if self.has("burst") and now_s < self._release_s:
            return b""
        self._release_s = now_s + _BURST_S
        data, self._held = b"".join(self._held), []
        return data

    def _strikes(self, name: str, share: float) -> bool:
        return name in self._ends_s and self._rng.random() < share

    def _damage(self, frame: bytes) -> bytes:
        rng = self._rng
        at = rng.randrange(1, len(frame))
        if self._strikes("corrupt", 0.1):
            frame = frame[:at] + bytes([frame[at] ^ rng.randrange(1, 256)]) + frame[at + 1 :]
        if self._strikes("cut", 0.1):
            frame = frame[:at]
        if self._strikes("repeat", 0.2):
            frame += self._old_frame if rng.random() < 0.1 else frame
        if self._strikes("garbage", 0.2):
            frame = rng.randbytes(rng.randrange(1, 60)) + frame
        return frame

    def _alter_imu(self, sample: ImuSample) -> ImuSample | None:
        if not (self._ends_s or self.firmware.imu_index):
            return sample
        if self.has("imu_gap") or self._strikes("imu_drop", 0.1):
            return None
        (ax, ay, az), (gx, gy, gz) = sample.accel_mps2, sample.gyro_radps
        if index := self.firmware.imu_index:
            accel, gyro = (bias * (-1) ** index for bias in _OTHER_BIASES[self.firmware.kind])
            ax, az, gy, gz = ax + accel, az - accel, gy - gyro, gz + gyro
        if self.has("bias_step"):
            ax, az, gz = ax + 0.05, az - 0.05, gz + 0.002
        if self._strikes("clip", 0.2):
            az = self._rng.choice((-_CLIP_MPS2, _CLIP_MPS2))
        if self._strikes("nan", 0.1):
            ay = math.nan
        return ImuSample(sample.time_s, (ax, ay, az), (gx, gy, gz))

    def _chatter(self, now_s: float) -> list[bytes]:
        """What others say on the link. All of it would do harm if it were believed."""
        frames, usec = [], round(now_s * 1e6)
        slow = now_s >= self._chatter_s
        if slow:
            self._chatter_s = now_s + 0.1
        if self.has("other_vehicle"):
            pack = self._vehicle.pack_fields
            frames.append(pack(HIGHRES_IMU, usec, 5.0, 0.0, -8.0, 1.0, 0, 1.0, *[0.0] * 7, 0x3F, 0))
            if slow:
                kind = (mavlink.MAV_TYPE_HEXAROTOR, mavlink.MAV_AUTOPILOT_ARDUPILOTMEGA)
                frames += [
                    pack(mavlink.MAVLINK_MSG_ID_HEARTBEAT, 0, *kind, 129, 4, 3),
                    pack(mavlink.MAVLINK_MSG_ID_TIMESYNC, 0, usec * 1000),
                    pack(mavlink.MAVLINK_MSG_ID_LOCAL_POSITION_NED, 0, 90.0, 90.0, -9.0, 0, 0, 0),
                    pack(mavlink.MAVLINK_MSG_ID_ATTITUDE, 0, 0.0, 0.0, 2.0, 0.0, 0.0, 0.0),
                ]
        if self.has("ground_station") and slow:
            pack = self._station.pack_fields
            kind = (mavlink.MAV_TYPE_GCS, mavlink.MAV_AUTOPILOT_INVALID)
            frames += [
                pack(mavlink.MAVLINK_MSG_ID_HEARTBEAT, 0, *kind, 192, 4, 3),
                pack(mavlink.MAVLINK_MSG_ID_TIMESYNC, 0, usec),
                self._station.pack(
                    mavlink.MAVLink_param_request_list_message(self.firmware.system, 0)
                ),
            ]
        return frames
