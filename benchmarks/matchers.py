"""The learned matcher beside the geometric one, on flights that it was not trained on.

Run: python -m benchmarks.matchers [accuracy] [walk] [speed] [labels] [ablation] [--model FILE]
Only the ablation needs PyTorch, and it runs only when named.
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from riod._fast.radar import Tracks
from riod.config import Config, load_config
from riod.config.estimator import EstimatorConfig
from riod.estimator.learned.inputs import Column
from riod.estimator.learned.model import SHIPPED, Model, choose
from riod.ground.metrics import evaluate
from riod.learn.examples import Example, examples_of
from riod.learn.labels import label, labels_of, right_pairs
from riod.learn.scoring import Score
from riod.learn.simulated import true_poses, watch_flight
from riod.learn.watching import Matching, WatchedEstimator
from riod.recording import open_recording
from riod.replay.run import replay
from riod.sim import Flight, simulate
from tests.learn.identities import TrueIdentities

SCENARIOS = ("hall", "rough", "sparse", "corridor", "outdoor", "agile")
DURATION_S = 60.0
# The thesis compares its matchers without persistent features.
FILTERS = {
    "riod": EstimatorConfig(),
    "riod, matches only": EstimatorConfig(doppler=False),
    "thesis": EstimatorConfig(formulation="thesis", landmarks=0),
    "thesis, matches only": EstimatorConfig(formulation="thesis", landmarks=0, doppler=False),
}
MATCHERS = ("geometric", "learned", "perfect")
WALK = Path(__file__).resolve().parents[2] / "shared" / "data" / "walk"
OTHER_SEED = 1000  # for flights like those of the training, whose seed is 0


class PerfectlyMatched(WatchedEstimator):
    """Matches by the simulator's identities: what the filter makes of no mistake at all."""

    def __init__(self, config: Config, truth: TrueIdentities) -> None:
        super().__init__(config)
        self.truth = truth

    def answer(self, tracks: Tracks, question: Matching) -> None:
        self.truth.add(question)
        chosen = label(question, right_pairs(question, self.truth.known))
        tracks.matches = question.pair.matches(chosen, tracks.count)


class Timed(WatchedEstimator):
    """Keeps the CPU time of each call of the matcher."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.times_ms: list[float] = []

    def answer(self, tracks: Tracks, question: Matching) -> None:
        start_s = time.process_time()
        super().answer(tracks, question)
        self.times_ms.append(1000 * (time.process_time() - start_s))


def configured(config: Config, settings: EstimatorConfig, matcher: str, model: Path) -> Config:
    if matcher == "learned":
        settings = replace(settings, matcher="learned", model=str(model))
    return replace(config, estimator=settings)


def fly(flight: Flight, config: Config, perfect: bool, *scores: Score) -> tuple[float, int]:
    """The position RMSE and the resets. The matches are added to the scores."""
    truth = TrueIdentities(flight)
    estimator = PerfectlyMatched(config, truth) if perfect else WatchedEstimator(config)
    trajectory = estimator.run(flight.samples)
    score = truth.score(estimator.matchings)
    for total in scores:
        total += score
    return evaluate(trajectory, flight.truth).rmse_m, estimator.resets


def change(new: list[float], old: list[float]) -> str:
    """Of the mean, with its 90 % interval from resampling the flights."""
    draws = np.random.default_rng(0).integers(len(old), size=(5000, len(old)))
    ratios = np.array(new)[draws].mean(axis=1) / np.array(old)[draws].mean(axis=1)
    low, high = np.percentile(ratios - 1, [5, 95])
    return f"{np.mean(new) / np.mean(old) - 1:+.0%} ({low:+.0%} to {high:+.0%})"


def accuracy(args: argparse.Namespace) -> None:
    errors_m, resets, scores = defaultdict(list), defaultdict(int), defaultdict(Score)
    filters = FILTERS if args.all_filters else {"riod": FILTERS["riod"]}
    print(f"Position RMSE in m, of {', '.join(MATCHERS)} matches. Filters: {'; '.join(filters)}")
    for seed in range(1, args.seeds + 1):
        for scenario in SCENARIOS:
            flight = simulate(scenario, seed, DURATION_S)
            row = f"  {scenario:<9}{seed}"
            for name, settings in filters.items():
                row += " |"
                for matcher in MATCHERS:
                    config = configured(flight.config, settings, matcher, args.model)
                    tallies = scores[name, matcher], scores[name, matcher, scenario]
                    error_m, count = fly(flight, config, matcher == "perfect", *tallies)
                    errors_m[name, matcher].append(error_m)
                    resets[name, matcher] += count
                    row += f" {error_m:6.3f}"
            print(row, flush=True)

    print("Targets for the learned matcher: -70 % with matches only, -14 % with Doppler too.")
    for name in filters:
        print(f"Filter: {name}")
        base = errors_m[name, "geometric"]
        for matcher in MATCHERS:
            own = errors_m[name, matcher]
            print(
                f"  {matcher:<10}mean {np.mean(own):.3f} m, {change(own, base)}, "
                f"median {np.median(own):.3f} m, lower in {np.less(own, base).sum()} of "
                f"{len(own)}, {resets[name, matcher]} resets; {scores[name, matcher]}"
            )
    print("Filter riod, by scenario:")
    for scenario in SCENARIOS:
        both = (f"{matcher}: {scores['riod', matcher, scenario]}" for matcher in MATCHERS[:2])
        print(f"  {scenario:<9}{'; '.join(both)}")


def walk(args: argparse.Namespace) -> None:
    if not WALK.is_dir():
        print("The real walk is not in ../shared/data: skipped.")
        return
    samples = list(open_recording(WALK / "walk.bag"))
    print("The real walk's gap from first to last position:")
    for name, settings in FILTERS.items():
        for matcher in MATCHERS[:2]:
            config = configured(load_config(WALK / "walk.toml"), settings, matcher, args.model)
            result = replay(samples, config)
            gap_m = np.subtract(*result.trajectory.positions_m[[-1, 0]])
            print(
                f"  {name:<22}{matcher:<10}{np.linalg.norm(gap_m):.3f} m, horizontally "
                f"{np.linalg.norm(gap_m[:2]):.3f} m, {result.estimator.resets} resets"
            )


def speed(args: argparse.Namespace) -> None:
    flight = simulate("hall", 1, 30.0)
    print("CPU time of a call, on one thread:")
    for matcher in MATCHERS[:2]:
        estimator = Timed(configured(flight.config, FILTERS["riod"], matcher, args.model))
        estimator.run(flight.samples)
        pairs = [matching.pair for matching in estimator.matchings]
        tracks, points = np.mean([(len(pair.tracks), len(pair.points)) for pair in pairs], axis=0)
        report_times(f"{matcher}, hall ({tracks:.0f} by {points:.0f})", estimator.times_ms)

    model = Model(args.model)
    tracks = np.concatenate([pair.tracks for pair in pairs])
    points = np.concatenate([pair.points for pair in pairs])
    for rows, columns, calls in ((64, 64, 1000), (190, 256, 100), (260, 1024, 10)):
        times_ms = []
        for first in range(calls):
            start_s = time.process_time()
            model.match(tracks[first : first + rows], points[first : first + columns])
            times_ms.append(1000 * (time.process_time() - start_s))
        report_times(f"network and assignment, {rows} by {columns}", times_ms)
    print(f"Target: under 3 ms for 64 by 64. The model has {args.model.stat().st_size} bytes.")


def report_times(name: str, times_ms: list[float]) -> None:
    p50, p99 = np.percentile(times_ms, [50, 99])
    print(f"  {name:<38}p50 {p50:.3f} ms, p99 {p99:.3f} ms")


def labels(args: argparse.Namespace) -> None:
    score = Score()
    for number in range(18):
        flight, matchings = watch_flight(OTHER_SEED, number)
        found = labels_of(matchings, true_poses(flight, matchings))
        labelled = [replace(m, chosen=c) for m, c in zip(matchings, found, strict=True)]
        score += TrueIdentities(flight).score(labelled)
    print(f"Labels from true poses, against the true identities: {score}")


def unaligned(matchings: list[Matching]) -> list[Matching]:
    """With each track where it was last detected, as the thesis shows its network two scans."""
    detections = np.concatenate([matching.pair.points for matching in matchings])
    result = []
    for matching in matchings:
        tracks = matching.pair.tracks.copy()
        tracks[:, : Column.AGE] = detections[matching.histories[:, 0], : Column.AGE]
        result.append(replace(matching, pair=replace(matching.pair, tracks=tracks)))
    return result


def ablation(args: argparse.Namespace) -> None:
    import torch

    from riod.learn.network import Design
    from riod.learn.training import ACCEPTANCE, Trainer

    torch.set_num_threads(1)
    training: dict[bool, list[Example]] = defaultdict(list)
    unseen: dict[bool, dict[Example, np.ndarray]] = defaultdict(dict)
    for number in range(36):
        flight, matchings = watch_flight(OTHER_SEED, number)
        examples = examples_of(matchings, true_poses(flight, matchings))
        truth = TrueIdentities(flight)
        truth.score(matchings)
        for aligned, shown in ((True, matchings), (False, unaligned(matchings))):
            usable = [m for m in shown if len(m.pair.tracks) and len(m.pair.points)]
            for example, matching in zip(examples, usable, strict=True):
                example = replace(example, tracks=matching.pair.tracks)
                if number < 27:
                    training[aligned].append(example)
                else:
                    unseen[aligned][example] = right_pairs(matching, truth.known)

    print(f"One epoch on {len(training[True])} scans, judged on {len(unseen[True])} others:")
    for name, design, aligned in (
        ("as shipped", Design(), True),
        ("without Doppler and SNR", Design(doppler_and_snr=False), True),
        ("without pre-alignment", Design(), False),
        ("without the closeness term", Design(closeness=False), True),
        ("without all three", Design(doppler_and_snr=False, closeness=False), False),
    ):
        trainer, score = Trainer(design, seed=0, epochs=1), Score()
        trainer.train_epoch(training[aligned], lambda count: None)
        for example, chances in trainer.chances(list(unseen[aligned])):
            score.add(choose(chances, ACCEPTANCE), unseen[aligned][example])
        loss = trainer.validate(list(unseen[aligned])).loss
        print(f"  {name:<28}loss {loss:.3f}, {score}", flush=True)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (accuracy, walk, speed, labels, ablation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(parts))
    parser.add_argument("--model", type=Path, default=SHIPPED, help="default: the shipped one")
    parser.add_argument("--seeds", type=int, default=4, help="flights of each scenario")
    parser.add_argument(
        "--all-filters",
        action="store_true",
        help="also the thesis' filter, and both without Doppler",
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}. Choose from {', '.join(parts)}")
    for chosen in arguments.parts or list(parts)[:-1]:
        parts[chosen](arguments)
