"""Training flights from the simulator, varied so widely that the network cannot rely on one rig."""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from riod.config.estimator import EstimatorConfig
from riod.learn.examples import Example, examples_of, radar_poses
from riod.learn.labels import RadarPoses
from riod.learn.watching import Matching, WatchedEstimator
from riod.samples import RadarResolution, RadarScan, Sample
from riod.sim import SCENARIOS, Flight, Scenario, simulate

DURATION_S = 16.0

_SCENARIOS = ("hall", "rough", "corridor", "outdoor", "agile", "hover", "sparse", "shaky", "fast")
# The network must serve every form of the filter: their tracks and noise differ.
_ESTIMATORS = (
    *[EstimatorConfig()] * 4,
    EstimatorConfig(doppler=False),
    EstimatorConfig(formulation="thesis"),
    EstimatorConfig(formulation="thesis", landmarks=0, doppler=False),
    EstimatorConfig(formulation="thesis", landmarks=0, window=1),
)
_FIRST_SEED = 1 << 32  # leaves the seeds that people type to tests and benchmarks
_SHARE_WITHOUT_SNR = 0.1


def simulated_examples(seed: int, number: int) -> list[Example]:
    """The examples from one simulated flight, labelled from its true poses."""
    flight, matchings = watch_flight(seed, number)
    return examples_of(matchings, true_poses(flight, matchings))


def watch_flight(seed: int, number: int) -> tuple[Flight, list[Matching]]:
    """One of the training flights, and what the geometric matcher was asked in it."""
    rng = np.random.default_rng([seed, number])
    scenario = _vary(SCENARIOS[_SCENARIOS[number % len(_SCENARIOS)]], rng)
    flight = simulate(scenario, _FIRST_SEED + int(rng.integers(1 << 62)), DURATION_S)
    settings = _ESTIMATORS[number % len(_ESTIMATORS)]
    estimator = WatchedEstimator(replace(flight.config, estimator=settings))
    estimator.run(_impair(flight.samples, rng))
    return flight, estimator.matchings


def true_poses(flight: Flight, matchings: Sequence[Matching]) -> RadarPoses:
    """The radar's true pose at each of these scans."""
    scenario = flight.scenario
    times_s = [matching.scan.time_s + flight.time_offset_s for matching in matchings]
    antenna = np.c_[np.subtract(scenario.direction_scale, 1), scenario.direction_bias].ravel()
    return radar_poses(
        flight.truth.at(times_s), flight.radar_position_m, flight.radar_rotation_deg, antenna
    )


def _vary(base: Scenario, rng: np.random.Generator) -> Scenario:
    def factor(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    bins = base.resolution
    return replace(
        base,
        rest_s=1.5,
        speed_mps=base.speed_mps * factor(0.7, 1.4),
        height_m=base.height_m * factor(0.7, 1.5),
        reflectors_per_m2=base.reflectors_per_m2 * factor(0.4, 2.5),
        radar_rotation_deg=(0.0, rng.uniform(0, 60), 0.0),
        radar_rate_hz=rng.uniform(10, 20),
        resolution=RadarResolution(
            bins.range_step_m * factor(0.8, 2), bins.doppler_step_mps, bins.doppler_max_mps
        ),
        points_per_scan=base.points_per_scan * factor(0.6, 1.4),
        ghost_share=min(base.ghost_share * factor(0.5, 3), 0.3),
        sliding_share=base.sliding_share * factor(0.3, 1.5),
        neighbour_share=base.neighbour_share * factor(0.3, 1.7),
        radar_noise=factor(0.7, 2),
        speckle_share=rng.uniform(0.2, 0.7),
        direction_bias=tuple(rng.normal(0, 0.01, 2)),
        direction_scale=tuple(rng.normal(1, 0.02, 2)),
    )


def _impair(samples: list[Sample], rng: np.random.Generator) -> list[Sample]:
    """Some drivers report no SNR."""
    if rng.random() < _SHARE_WITHOUT_SNR:
        for points in (sample.points for sample in samples if isinstance(sample, RadarScan)):
            points[:, 4] = np.nan
    return samples
