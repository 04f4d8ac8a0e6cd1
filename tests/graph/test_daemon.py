"""The daemon with a solve that takes as long as the test says, in virtual time."""

import threading
from concurrent.futures import wait

import numpy as np
import pytest

from riod.config import load_config
from riod.daemon.solver import ThreadedEstimator
from riod.estimates import State
from riod.recording import FlightRecorder, open_recording
from riod.replay.run import replay
from tests.daemon.flying import Flying

SETTINGS = ("estimator.backend=graph", "autopilot.message=odometry")


class SlowComputer(Flying):
    solve_s = 0.0

    def start(self):
        super().start()
        self._solver, self._job, self._since_s = self.pipeline.estimator, None, 0.0
        self._turns, solve = threading.Semaphore(0), self._solver._solve

        def solve_when_told(samples):
            assert self._turns.acquire(timeout=60)
            solve(samples)

        self._solver._solve = solve_when_told

    def step(self):
        super().step()
        job = self._solver._job
        if job is not self._job:
            self._job, self._since_s = job, self.now_s
        if self.now_s - self._since_s >= self.solve_s:
            self.finish_solve()

    def finish_solve(self):
        if self._job and not self._job.done():
            self._turns.release()
            wait([self._job])

    def fly(self, duration_s, solve_s):
        """The gaps between the poses sent meanwhile."""
        self.solve_s, before = solve_s, len(self.poses)
        self.run(duration_s)
        return np.diff([pose.arrival_s for pose in self.poses[before:]])

    @property
    def skipped(self):
        return self.pipeline.counters["scans_skipped_solver_busy"]


def test_a_slow_solve_skips_scans_but_no_pose_and_replays_bit_for_bit(tmp_path):
    config = load_config(overrides=(*SETTINGS, f"recorder.directory={tmp_path}/log"))
    with FlightRecorder(config) as recorder:
        flying = SlowComputer(tmp_path, *SETTINGS, recorder=recorder)
        assert flying.fly(6, solve_s=0.03).max() < 0.03
        assert flying.skipped == 0 and not flying.pipeline.solver_problem

        assert flying.fly(4, solve_s=0.15).max() < 0.03
        assert 28 <= flying.skipped <= 40  # of 60, as about 25 solves fit
        assert flying.state is State.TRACKING
        assert "estimator.landmarks" in flying.pipeline.solver_problem

        flying.fly(5.5, solve_s=0)
        flying.finish_solve()
        assert not flying.pipeline.solver_problem
    assert flying.worst_confident_error_mps() < 0.2
    sent = replay(open_recording(tmp_path / "log", config), config).sent_poses
    assert sent.identical == sent.recorded == len(flying.poses)


def test_a_solve_that_stalls_ends_the_poses_with_its_reason(tmp_path):
    flying = SlowComputer(tmp_path, *SETTINGS)
    flying.fly(5, solve_s=0)
    assert 10 < len(flying.fly(1, solve_s=5)) < 22
    assert flying.state is State.LOST and "cannot keep up" in flying.pipeline.health.reason
    flying.fly(3, solve_s=0)
    flying.finish_solve()
    assert flying.state is State.TRACKING and flying.poses[-1].resets == 0


def test_an_error_on_the_solver_s_thread_reaches_the_loop(tmp_path, monkeypatch):
    monkeypatch.setattr(ThreadedEstimator, "_solve", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        SlowComputer(tmp_path, *SETTINGS).run(4)
