"""Whether the checks leave good recordings alone, and find the faults that are put into them.

python benchmarks/checks.py shared [--data ../shared/data] [NAME ...]
python benchmarks/checks.py flights [--seeds 0 100] [--seconds 25] [--cache FOLDER]
python benchmarks/checks.py clocks | aids [the options of flights]

`shared` and `flights` check each recording with its config and without one. They print whatever
was refused, converted or left out, and exit with 1 if there was any.
"""

import argparse
import pickle
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from riod import rotations
from riod.config import Config, load_config
from riod.recording import open_recording
from riod.recording.imported.recording import Imported
from riod.recording.rig.check import check_recording
from riod.sim import SCENARIOS, simulate
from riod.sim.rangefinder import Rangefinder

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.recording.driver import Driver

KINDS = ("hall", "fast", "agile", "outdoor", "shaky", "rough", "uncalibrated", "cluttered")
KINDS += ("draughty", "corridor", "sparse", "hover", "pair", "racing", "spinning", "circling")
WIDE = replace(SCENARIOS["outdoor"], points_per_scan=35.0)
OWN = {
    "racing": replace(WIDE, speed_mps=4.5, agility_mps2=2.5, yaw_rate_radps=0.8),
    "spinning": replace(SCENARIOS["agile"], yaw_swing_deg=360.0, yaw_rate_radps=2.5),
    "circling": replace(WIDE, extent_m=(3.0, 3.0), wall_margin_m=3.0, yaw_rate_radps=1.8),
}
CONFIGS = {  # of the shared bags: the first pattern that matches counts
    "walk/*": ["walk"],
    "kart/*": ["left", "right"],
    "drones/clover": ["fast"],
    "drones/race*": ["fast"],
    "drones/V102": ["points"],
    "*/*echoes": ["echoes"],
    "echoes/*": ["echoes"],
    "flights/*": ["flights"],
    "buildings/*poor*": ["poor"],
    "buildings/ahead*": ["ahead"],
    "buildings/*": ["good"],
}


def random_flights(args):
    """Every kind in turn, with a rangefinder, and every other with its radar turned at random."""
    args.cache.mkdir(parents=True, exist_ok=True)
    for seed in range(*args.seeds):
        kind, random = KINDS[seed % len(KINDS)], np.random.default_rng(seed)
        if not (path := args.cache / f"{kind}-{seed}-{args.seconds}.pickle").exists():
            scenario = OWN.get(kind) or SCENARIOS[kind]
            scenario = replace(scenario, rangefinder=scenario.rangefinder or Rangefinder())
            if seed // len(KINDS) % 2:
                angles = random.uniform([-180, 10, -180], [180, 70, 180])
                scenario = replace(scenario, radar_rotation_deg=tuple(angles.tolist()), rest_s=0.0)
            path.write_bytes(pickle.dumps(simulate(scenario, seed, args.seconds)))
        yield f"{kind}-{seed}", pickle.loads(path.read_bytes())


def without_mounting(config):
    extra = tuple(type(radar)(topic=radar.topic) for radar in config.extra_radar)
    return Config(bag=config.bag, extra_radar=extra)


def alarms(recording, config, mounted, offsets_s):
    """All that a check has done to a recording that needs nothing but its time offsets."""
    conventions = list(recording.conventions)
    checked = check_recording(recording, config, mounted)
    found = [*map(str, checked.problems), *checked.warnings]
    moved = [r.time_offset_s - s for r, s in zip(checked.config.radars, offsets_s, strict=True)]
    if (
        recording.conventions != conventions
        or checked.config.estimator != config.estimator
        or np.abs(moved).max() > 0.15
    ):
        found += recording.notes
    return found


def tally(results):
    count = alarmed = 0
    for name, found in results:
        count, alarmed = count + 1, alarmed + bool(found)
        for text in found:
            print(f"{name}: {text}", flush=True)
    print(f"{alarmed} of {count} checks refused or changed a good recording")
    return bool(alarmed)


def shared(args):
    def results():
        for bag in sorted(args.data.glob("*/*.bag")):
            names = next(CONFIGS[key] for key in CONFIGS if bag.match(f"{key}.bag"))
            for name in names if bag.stem in (args.names or [bag.stem]) else ():
                stated = load_config(bag.with_name(f"{name}.toml"))
                for config in (stated, without_mounting(stated)):
                    mounted, offsets_s = config is stated, [stated.radar.time_offset_s]
                    found = alarms(open_recording(bag, config), config, mounted, offsets_s)
                    yield f"{bag.stem} with {name if mounted else 'no config'}", found

    return tally(results())


def flights(args):
    def results():
        for name, flight in random_flights(args):
            offsets_s = [radar.time_offset_s for radar in flight.mountings]
            for config in (flight.config, without_mounting(flight.config)):
                mounted = config is flight.config
                recording = Imported(Driver(flight, aids=True), config)
                found = alarms(recording, config, mounted, offsets_s)
                yield f"{name} with {'its' if mounted else 'no'} config", found

    return tally(results())


def outcomes(rows):
    kinds = {}
    for name, outcome in rows:
        kinds.setdefault(outcome, Counter())[name.partition("-")[0]] += 1
    for outcome, counts in sorted(kinds.items()):
        print(f"{counts.total():4} {outcome}: {', '.join(f'{n} {k}' for k, n in counts.items())}")


def clocks(args):
    """Each flight as separate logs, with the radars' clock from half a second to a day off."""
    rows, errors_s = [], []
    for number, (name, flight) in enumerate(random_flights(args), args.seeds[0]):
        late_s = (0.5, -1.0, 3.0, -8.0, 16.0, -178.0, 86_400.0)[number % 7]
        log = Driver(flight, late_s=late_s, clock="file")
        checked = check_recording(Imported(log, flight.config), flight.config)
        error_s = abs(checked.config.radar.time_offset_s + late_s - flight.time_offset_s)
        if causes := checked.doubts + checked.problems:
            rows.append((name, causes[0].name))
        else:
            rows.append((name, "found" if error_s < 0.25 else "WRONG, and not said"))
            errors_s.append(error_s)
    outcomes(rows)
    if errors_s:
        print("error in s: median {:.3f}, worst {:.3f}".format(*np.quantile(errors_s, [0.5, 1])))


def aids(args):
    """Each flight with a rangefinder in centimetres, and with one that looks ahead at a wall."""
    rows = []
    for name, flight in random_flights(args):
        truth = flight.truth
        nose = rotations.matrix_from_quat(truth.orientations)[:, :, 0]
        way_m = np.cumsum((nose * np.gradient(truth.positions_m, axis=0)).sum(axis=1))

        def ahead(time_s, _, truth=truth, way_m=way_m):
            return np.interp(time_s, truth.times_s, way_m.max() + 1 - way_m)

        for fault, change in (("cm", lambda _, m: np.round(100 * m)), ("ahead", ahead)):
            recording = Imported(Driver(flight, aids=True, distance=change), flight.config)
            used = check_recording(recording, flight.config).config.estimator.rangefinder
            scale = recording.conventions[0].rangefinder_scale
            rows.append((name, f"{fault}, " + (f"used times {scale:g}" if used else "left out")))
    outcomes(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["shared", "flights", "clocks", "aids"])
    parser.add_argument("names", nargs="*", help="of shared bags; all by default")
    parser.add_argument("--data", type=Path, default=Path("../shared/data"))
    parser.add_argument("--seeds", type=int, nargs=2, default=(0, 100))
    parser.add_argument("--seconds", type=int, default=25)
    parser.add_argument("--cache", type=Path, default=Path(tempfile.gettempdir()) / "riod-flights")
    arguments = parser.parse_args()
    sys.exit(globals()[arguments.what](arguments))
