"""A session wired to an emulated autopilot, in virtual time."""

import itertools

import numpy as np

from riod import rotations
from riod.bench.emulators.autopilot_faults import FaultyAutopilot
from riod.bench.emulators.autopilot_firmware import Firmware
from riod.config.autopilot import AutopilotConfig
from riod.drivers.autopilot import AutopilotSession
from riod.estimates import Estimate, State
from riod.samples import BaroSample, ImuSample

STEP_S = 0.005
ACCEL, GYRO = (0.5, -1.0, 9.7), (0.01, 0.02, -0.03)


def steady_samples(rate_hz=200):
    for count in itertools.count(1):
        if count % 10 == 0:
            yield BaroSample(count / rate_hz, 98765.0)
        yield ImuSample(count / rate_hz, ACCEL, GYRO)


def estimate_at(time_s, position=(1, 2, 3), rpy=(0, 0, 0), velocity=(0, 0, 0), covariance=None):
    return Estimate(
        time_s,
        np.array(position, float),
        rotations.quat_from_matrix(rotations.matrix_from_rpy(rpy)),
        np.array(velocity, float),
        np.array(GYRO),
        np.eye(9) * 0.01 if covariance is None else covariance,
        State.TRACKING,
        0,
    )


class Bench:
    """Unless `pose` is None, `pose(time_s)` is offered after each read that held samples."""

    def __init__(self, kind="px4", samples=None, truth=None, system=1, **keys):
        self.firmware = Firmware(samples or steady_samples(), truth, kind, system)
        self.device = FaultyAutopilot(self.firmware)
        self.session = AutopilotSession(AutopilotConfig(**keys), self.send)
        self.now_s = 5000.0
        self.pose = estimate_at
        self.resets = 0
        self.delay_s = 0.0  # from the autopilot to us
        self.samples, self.poses, self.sent = [], [], []
        self.firmware.on_pose = self.poses.append
        self._on_the_way = []
        self._steps = 0

    def send(self, frame):
        if self.device.has("full", "unplug"):
            return False
        self.sent.append(frame)
        self._on_the_way.append((self.now_s, self.device.receive(frame, self.now_s)))
        return True

    def run(self, duration_s):
        for _ in range(round(duration_s / STEP_S)):
            self.step()
        return self

    def step(self):
        self._steps += 1
        self.now_s += STEP_S + 1e-9
        self._on_the_way.append((self.now_s, self.device.advance(self.now_s)))
        data = b""
        while self._on_the_way and self._on_the_way[0][0] + self.delay_s <= self.now_s:
            data += self._on_the_way.pop(0)[1]
        if data and (samples := self.session.receive(data, self.now_s)):
            self.take(samples)
        if self._steps % 10 == 0:
            self.tick()

    def take(self, samples):
        self.samples += samples
        times_s = [sample.time_s for sample in samples if isinstance(sample, ImuSample)]
        if self.pose and times_s and self.session.pose_due(times_s[-1], self.now_s):
            self.session.send_pose(self.pose(times_s[-1]), self.resets, self.now_s)

    def tick(self):
        self.session.tick(self.now_s)

    def fault(self, name, duration_s):
        self.device.inject(name, duration_s + STEP_S / 2, self.now_s)
        return self.run(duration_s)

    @property
    def imu(self):
        return [sample for sample in self.samples if isinstance(sample, ImuSample)]

    @property
    def problem(self):
        return self.session.problem(self.now_s)

    @property
    def warnings(self):
        return " ".join(self.session.warnings(self.now_s))

    @property
    def status(self):
        return self.session.status(self.now_s)

    @property
    def fusing(self):
        boot_s = self.firmware.flight_time(self.now_s) + self.firmware.uptime_at_start_s
        return self.firmware.fusion.is_fusing(boot_s)

    def imu_requests(self):
        return [request for request in self.firmware.requests if request[0] in (27, 105)]
