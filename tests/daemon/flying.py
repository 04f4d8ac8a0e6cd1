"""The daemon's pipeline with the real estimator on a simulated flight, in virtual time."""

import functools
import math

import numpy as np
from msgspec.structs import replace

from riod import rotations
from riod.bench.emulators.autopilot_faults import FaultyAutopilot
from riod.bench.emulators.autopilot_fusion import trajectory_of
from riod.bench.rig import LiveFlight
from riod.config import load_config
from riod.daemon.pipeline import Pipeline
from riod.daemon.publisher import Publisher
from riod.daemon.state_file import StateFile
from riod.drivers.autopilot import AutopilotSession
from riod.estimates import State
from riod.samples import RadarResolution, RadarScan
from riod.sim import SCENARIOS
from riod.sim.motion import Motion
from riod.sim.radar import Radar
from tests.autopilot.bench import Bench

HALL = replace(SCENARIOS["hall"], duration_s=30.0, resolution=RadarResolution(0.05, 0.08, 2.56))
SCAN_RATE_HZ, SCAN_DELAY_S = 15, 0.06


@functools.cache
def flight_of(scenario):
    """Tests share a flight and its scans, which are most of their cost."""
    flight = LiveFlight(scenario, seed=1)
    flight.cleared = True
    times_s = np.arange(0, scenario.duration_s, 1 / SCAN_RATE_HZ)
    seen = Radar(scenario, seed=1).scans(times_s, Motion(scenario, seed=1).states(times_s))
    return flight, [scan.points for scan, _ in seen]


class Flying(Bench):
    mapper = None

    def __init__(self, folder, *settings, kind="px4", scenario=HALL, recorder=None, seed=0):
        self.flight, self._points = flight_of(scenario)
        super().__init__(kind, self.flight.samples(self.arm), self.flight.state)
        self.device = FaultyAutopilot(self.firmware, seed)
        self.config = load_config(overrides=["telemetry.endpoint=", *settings])
        self.state_path = folder / "state.json"
        self.radar_on = self.running = True
        self.healths, self.failures = [], []
        self.recorder = recorder
        self._scans = 0
        self.start()

    def arm(self):
        self.firmware.armed = True

    def start(self):
        self.session = AutopilotSession(self.config.autopilot, self.send, self.config.gnss.enabled)
        self.state_file = StateFile(self.state_path)
        publisher = Publisher(self.config.telemetry)
        parts = (self.config, self.session, publisher, self.recorder, self.state_file)
        self.pipeline = Pipeline(*parts, lambda: self.now_s, self.failures.append, self.mapper)
        self.running = True

    def stop(self):
        self.state_file.close()
        self.running = False

    def take(self, samples):
        if self.running:
            self.pipeline.add_inertial(samples)

    def tick(self):
        if self.running:
            self.pipeline.tick("" if self.radar_on else "the radar is off.")
            if not self.healths or self.healths[-1][1] != self.pipeline.health:
                self.healths.append((self.now_s, self.pipeline.health))

    def step(self):
        super().step()
        scan_s = self.firmware.start_s + self._scans / SCAN_RATE_HZ
        if self.now_s > scan_s + SCAN_DELAY_S:
            if self.radar_on and self.running:
                points = self._points[self._scans]
                self.pipeline.add_scan(RadarScan(scan_s, points, HALL.resolution))
            self._scans += 1

    @property
    def state(self):
        return self.pipeline.health.state

    def recover(self):
        """Run until it tracks again, which must take under 3 s."""
        ended_s = self.now_s
        while self.run(0.25).state is not State.TRACKING:
            assert self.now_s - ended_s < 3, self.pipeline.health
        assert self.fusing
        return self

    def worst_confident_error_mps(self):
        """Of the velocities in ODOMETRY messages that were sent as tracking."""
        sent = trajectory_of([pose for pose in self.poses if pose.quality == 100])
        true = self.flight.truth.at(sent.times_s)
        return np.linalg.norm(sent.velocities_mps - true.velocities_mps, axis=1).max()


def error_step(truth, before, after):
    """How much the error of position and of heading changed between two poses."""
    sent = trajectory_of([before, after])
    true = truth.at(sent.times_s)
    yaws = [
        rotations.rpy_from_matrix(rotations.matrix_from_quat(t.orientations))[:, 2]
        for t in (sent, true)
    ]
    turns = yaws[0] - yaws[1]
    moved = rotations.exp([0, 0, turns[0]]) @ np.diff(true.positions_m, axis=0)[0]
    return (
        np.linalg.norm(np.diff(sent.positions_m, axis=0)[0] - moved),
        abs(math.degrees(math.remainder(turns[1] - turns[0], math.tau))),
    )
