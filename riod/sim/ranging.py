"""The thesis' experiment with anchors: a rig shaken by hand, whose radar gives ranges alone."""

import numpy as np

from riod import rotations
from riod.samples import GRAVITY_MPS2, Array, RangeScan
from riod.sim.motion import Motion, States, Waves, smooth_step
from riod.sim.radar import Identities, Radar, Spurious
from riod.sim.scenarios import Ranging, Scenario, Stream

_RAMP_S = 3.0
_FINAL_REST_S = 1.0
_DIFFERENCE_S = 1e-3
# A slow sweep of the arm, and shaking that comes in bouts. Each has three waves an axis.
_SWEEP_M = np.array([0.1, 0.1, 0.05])
_SWEEP_RAD = np.array([0.1, 0.1, 0.35])
_SWEEP_RADPS = np.array([0.5, 1.1, 2.3])
_SHAKE_RADPS = np.array([8.0, 11.0, 14.0])
_BOUT_RADPS = 0.7


class HandMotion(Motion):
    """From rest at the start pose and back, reaching the scenario's peaks exactly."""

    def __init__(self, scenario: Scenario, ranging: Ranging, seed: int) -> None:
        rng = Stream.MOTION.generator(seed)
        self.scenario = scenario

        def waves(amplitudes: Array, rates_radps: Array) -> Waves:
            rates = rates_radps * rng.uniform(0.8, 1.2, (6, 3))
            return Waves(amplitudes, rates, rng.uniform(0, 2 * np.pi, (6, 3)))

        self._sweep = waves(np.tile(np.r_[_SWEEP_M, _SWEEP_RAD][:, None], 3), _SWEEP_RADPS)
        self._shake = waves(np.tile(1 / _SHAKE_RADPS**2, (6, 1)), _SHAKE_RADPS)
        self._gains = np.ones(6)
        times_s = np.arange(0, scenario.duration_s, 0.01)
        # A recording too short for the ramps is gentler, not more violent.
        vigour = self._envelope(times_s).max()
        for _ in range(5 if vigour > 0.1 else 0):  # the sweep adds a little to the peaks
            accel_mps2 = self.kinematics(times_s)[3] - [0, 0, GRAVITY_MPS2]
            rates_radps = self.states(times_s).body_rates_radps
            peaks = np.linalg.norm([accel_mps2, rates_radps], axis=2).max(axis=1)
            wanted = vigour * np.array([ranging.peak_accel_mps2, ranging.peak_rate_radps])
            self._gains *= np.repeat(wanted / peaks, 3)

    def kinematics(self, times_s: Array) -> tuple[Array, Array, Array, Array]:
        """Position, attitude, velocity and specific force, all along world axes."""
        before, now, after = (self._offsets(times_s + k * _DIFFERENCE_S) for k in (-1, 0, 1))
        velocities = (after - before)[:, :3] / (2 * _DIFFERENCE_S)
        forces = (after - 2 * now + before)[:, :3] / _DIFFERENCE_S**2 + [0, 0, GRAVITY_MPS2]
        start = rotations.exp([0, 0, np.radians(self.scenario.start_yaw_deg)])
        positions = now[:, :3] + self.scenario.start_position_m
        return positions, start @ rotations.exp(now[:, 3:]), velocities, forces

    def rotors(self, times_s: Array) -> Array:
        """They never run."""
        return np.zeros_like(times_s)

    def _envelope(self, times_s: Array) -> Array:
        scenario = self.scenario
        begun = smooth_step((times_s - scenario.rest_s) / _RAMP_S)
        return begun * smooth_step((scenario.duration_s - _FINAL_REST_S - times_s) / _RAMP_S)

    def _offsets(self, times_s: Array) -> Array:
        """Position and rotation vector, from the start pose."""
        bouts = 0.65 + 0.35 * np.sin(_BOUT_RADPS * times_s[:, None])
        shake = self._gains * bouts * self._shake.about_zero(times_s)
        offsets: Array = self._envelope(times_s)[:, None] * (
            self._sweep.about_zero(times_s) + shake
        )
        return offsets


def range_scans(
    radar: Radar, ranging: Ranging, times_s: Array, body: States, seed: int
) -> list[tuple[RangeScan, Identities]]:
    """The ranges measured at these times, nearest first, and what each of them is."""
    scenario, rng = radar.scenario, Stream.RADAR.generator(seed)
    positions, attitudes, _ = radar.mounted_on(body)
    listed = len(scenario.bright_reflectors_m)
    places = np.reshape(scenario.bright_reflectors_m + ranging.strangers_m, (-1, 3))
    offsets = places - positions[:, None]
    ranges = np.linalg.norm(offsets, axis=2)
    forward = np.einsum("tri,ti->tr", offsets, attitudes[..., 0]) / ranges
    seen = forward > np.cos(np.radians(ranging.half_beam_deg))
    seen &= rng.random(seen.shape) >= ranging.missed_share
    for column in seen.T:
        count = rng.poisson(ranging.outages_hz * scenario.duration_s)
        for start_s in rng.uniform(0, scenario.duration_s, count):
            column[
                (times_s > start_s) & (times_s < start_s + rng.exponential(ranging.outage_s))
            ] = 0
    kinds = np.where(np.arange(len(places)) < listed, np.arange(len(places)), Spurious.GHOST)

    result = []
    for time_s, row, visible in zip(times_s.tolist(), ranges, seen, strict=True):
        false = rng.uniform(*ranging.band_m, rng.poisson(ranging.false_ranges))
        echoes = np.r_[row[visible], false]
        order = np.argsort(echoes)
        echoes = echoes[order]
        identities = np.r_[kinds[visible], np.full(len(false), Spurious.GHOST)][order]
        first = np.diff(echoes, prepend=-1.0) > ranging.resolution_m
        peaks = np.cumsum(first) - 1
        echoes = np.bincount(peaks, echoes) / np.bincount(peaks)
        echoes = echoes + rng.normal(0, ranging.noise_m, len(echoes))
        kept = (echoes > ranging.band_m[0]) & (echoes < ranging.band_m[1])
        scan = RangeScan(time_s - scenario.time_offset_s, echoes[kept])
        result.append((scan, identities[first][kept]))
    return result
