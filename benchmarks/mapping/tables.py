"""Each table yields its header, and then its rows."""

import numpy as np
from msgspec.structs import replace

from benchmarks.estimator.flights import SHARED
from benchmarks.honesty.recorded import shared_flight
from benchmarks.mapping.flights import (
    building_flight,
    errors_m,
    false_closures,
    mapped,
    reports_of,
    site_flight,
    with_barometer,
)
from benchmarks.mapping.sites import SITES
from riod.config import load_config
from riod.ground.metrics import compare
from riod.mapping.file import save_map
from riod.mapping.places import heading
from riod.recording import open_recording
from riod.samples import PoseHint, RadarScan
from riod.sim.buildings.places import PLACES
from riod.trajectory import read_tum

RUNS = 5
SETTLING_S = 8.0  # until the take-off, the sigmas are finer than any truth
SHARED_PLACES = ("level-1", "stairs-1", "ramp-4", "drift6-1", "twins-2", "shaft-1", "hill-1")
HOME_HEADER = (
    *("Flights", "Number", "Final error: median, worst, m", "Odometry's", "Over 0.1 m worse"),
    *("Beyond 3σ, %", "Closures", "False"),
)
DROPPED_SHARE = 0.02
WALK_CUTS_S = (18.5, 20.2, 22.0, 23.5)  # it lasts 40 s, and moves from 11 to 34 s


def recording(bag, config):
    config = load_config(SHARED / f"{config}.toml")
    return list(open_recording(SHARED / f"{bag}.bag", config)), config


def perturbed(samples, config, run):
    """The first run is whole. The others lose a few scans at random."""
    rng = np.random.default_rng(run)
    lost = DROPPED_SHARE if run else 0
    kept = (s for s in samples if not (isinstance(s, RadarScan) and rng.random() < lost))
    return reports_of(kept, config)


def spread(values, digits=2):
    if not len(values):
        return "none"
    low, middle, high = np.percentile(values, [0, 50, 100])
    return f"{middle:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"


def found_after_s(flown):
    return flown.poses.times_s[0] - flown.odometry.times_s[0] if len(flown.poses) else np.inf


def rms(values):
    return np.sqrt(np.mean(values**2)) if len(values) else np.inf


def homecoming(reports, truth):
    """The final errors with and without the map, the share beyond 3σ, closures and false ones."""
    flown = mapped(reports)
    ours, odometry = (compare(poses, truth) for poses in (flown.poses, flown.odometry))
    beyond = abs(ours.position_m @ ours.alignment) > 3 * flown.sigmas_m[ours.used]
    settled = ours.estimate.times_s > flown.poses.times_s[0] + SETTLING_S
    finals_m = (np.linalg.norm(errors.position_m[-1]) for errors in (ours, odometry))
    counts = flown.mapper.graph.held.sum(), false_closures(flown, truth)
    return *finals_m, beyond[settled].any(axis=1).mean(), *counts


def home_row(label, results):
    ours_m, odometry_m, beyond, closures, false = np.transpose(results)
    finals = (f"{np.median(each):.3f}, {each.max():.2f}" for each in (ours_m, odometry_m))
    worse, share = f"{sum(ours_m > odometry_m + 0.1)}", f"{100 * beyond.mean():.1f}"
    return (
        label,
        f"{len(results)}",
        *finals,
        worse,
        share,
        f"{sum(closures):.0f}",
        f"{sum(false):.0f}",
    )


def shared(*_):
    """The buildings of another simulator, with a barometer."""
    yield HOME_HEADER
    names = [(name, "good") for name in (*SHARED_PLACES, "entry-1")] + [("ahead-1", "ahead")]
    names += [(name.replace("-", "-poor-"), "poor") for name in SHARED_PLACES]
    cases = (shared_flight("buildings", *name) for name in names)
    yield home_row("shared", [homecoming(with_barometer(*case[:2]), case.truth) for case in cases])


def buildings(_, seeds):
    """Out and back through each kind of place, with a barometer."""
    yield HOME_HEADER
    everywhere = []
    for place in PLACES:
        results = [homecoming(*building_flight(place, seed)) for seed in seeds]
        everywhere += results
        yield home_row(place, results)
    yield home_row("all", everywhere)


def revisits(folder, seeds):
    """A second flight on the building's map, and on the map of another of its kind.

    Each starts facing another way than the map's first flight did.
    """
    yield "Place", "Flights", "Found", "After, s", "Final error, m", "False closures, on both maps"
    for place in PLACES:
        firsts = [building_flight(place, seed) for seed in seeds]
        maps = [mapped(reports) for reports, _ in firsts]
        paths = [m.save(folder / f"{n}.map", n) for n, m in zip(seeds, maps, strict=True)]
        after_s, finals_m, false = [], [], 0
        for index, seed in enumerate(seeds):
            reports, truth = building_flight(place, seed, again=True)
            second = mapped(reports, paths[index])
            false += false_closures(second, truth, maps[index], firsts[index][1])
            if len(seeds) > 1:
                false += false_closures(mapped(reports, paths[index - 1]), truth)
            if len(second.poses):
                after_s.append(found_after_s(second))
                finals_m.append(second.errors_m(truth)[-1])
        yield (
            place,
            f"{len(seeds)}",
            f"{len(after_s)}",
            spread(after_s, 0),
            spread(finals_m),
            f"{false}",
        )


def echoes(folder, _):
    yield "Figure", f"Median (range) of {RUNS} runs"
    names = ("echoes/circuit-1", "echoes/revisit-1")
    first, second = (recording(name, "echoes/echoes") for name in names)
    truth, second_truth = (read_tum(SHARED / f"{name}.truth.tum") for name in names)
    rows = []
    for run in range(RUNS):
        circuit = mapped(perturbed(*first, run))
        revisit = mapped(perturbed(*second, run), circuit.save(folder / "circuit.map"))
        finals_m = (errors_m(poses, truth)[-1] for poses in (circuit.odometry, circuit.poses))
        rows.append([*finals_m, found_after_s(revisit), rms(revisit.errors_m(second_truth))])
    titles = (
        "circuit-1: the odometry's final error, m",
        "circuit-1: the map pose's final error, m",
        "revisit-1: found after, s",
        "revisit-1: RMSE without alignment, m",
    )
    yield from zip(titles, map(spread, np.transpose(rows)), strict=True)


def walk(folder, _):
    """The second part has an estimator of its own. It is told its heading, 10 degrees wrong."""
    yield "Cut at, s", "Found after, s", "Distance from the whole run's path: RMS, largest, m"
    samples, config = recording("walk/walk", "walk/walk")
    whole = mapped(reports_of(samples, config)).odometry
    for cut_s in WALK_CUTS_S:
        time_s = samples[0].time_s + cut_s
        first = mapped(reports_of([s for s in samples if s.time_s < time_s], config))
        later = [s for s in samples if s.time_s >= time_s]
        start_s = next(report.time_s for report in reports_of(later, config) if report.pose)
        yaw_rad = heading(whole.at(start_s).orientations)[0] + np.radians(10)
        later.insert(0, PoseHint(start_s, (0.0, 0.0, 0.0), yaw_rad))
        # Without its first pose, the map is sought in the odometry's own heading.
        save_map(folder / "walk.map", replace(first.mapper.map(), start=None))
        second = mapped(reports_of(later, config), folder / "walk.map")
        gaps_m = second.errors_m(whole)
        distance = f"{rms(gaps_m):.2f}, {gaps_m.max():.2f}" if len(gaps_m) else ""
        yield f"{cut_s}", f"{found_after_s(second):.1f}", distance


def kart(folder, _):
    """There is no truth, but both runs keep to one floor."""
    yield "Radar", f"Found, of {RUNS}", "After, s", "Final height: on the map, odometry, m"
    for side in ("left", "right"):
        first, second = (recording(f"kart/labDriveAround{n}", f"kart/{side}") for n in (1, 2))
        runs = []
        for run in range(RUNS):
            saved = mapped(perturbed(*first, run)).save(folder / "kart.map")
            runs.append(mapped(perturbed(*second, run), saved))
        found = [flown for flown in runs if len(flown.poses)]
        heights = (
            spread([flown.poses.positions_m[-1, 2] for flown in found]),
            spread([flown.odometry.positions_m[-1, 2] for flown in found]),
        )
        yield side, f"{len(found)}", spread([*map(found_after_s, found)], 0), ", ".join(heights)


def sites(folder, seeds):
    """For each seed: a flight, a revisit on its map, and that revisit on the last seed's map.

    Every fourth first flight is blinded for 7 s. Every other revisit starts facing another way.
    """
    yield (
        *("Site", "Flights", "Closures", "False", "Closed a loop", "Found on the map"),
        *("Final error, m", "Odometry's, m", "Ratio"),
    )
    for name in SITES:
        closures = false = closed = found = 0
        finals_m, wrong = [], None
        for seed in seeds:
            reports, truth = site_flight(name, seed, blinded=seed % 4 == 3)
            first = mapped(reports)
            saved = first.save(folder / f"{name}-{seed}.map", seed * (seed % 2))
            reports, second_truth = site_flight(name, seed, again=True)
            second = mapped(reports, saved)
            false += false_closures(first, truth)
            false += false_closures(second, second_truth, first, truth)
            if wrong:
                false += false_closures(mapped(reports, wrong), second_truth)
            wrong = saved
            closures += first.mapper.graph.held.sum() + second.mapper.graph.held.sum()
            closed += first.mapper.graph.held.any()
            found += bool(len(second.poses))
            if seed % 4 != 3:
                finals_m.append([errors_m(p, truth)[-1] for p in (first.poses, first.odometry)])
        ours_m, odometry_m = np.transpose(finals_m)
        counts = (2 * len(seeds), closures, false, closed, found)
        yield name, *map(str, counts), *map(spread, (ours_m, odometry_m, ours_m / odometry_m))
