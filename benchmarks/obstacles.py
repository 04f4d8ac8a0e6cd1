"""How well the ring of obstacles matches the truth, with the estimator's own poses.

Only messages in flight count, which is from 1 m above the start. A wall is told if the nearest
distance within 15 degrees of the nose is within 0.4 m of the true one. A phantom is nearer than
3 m, and 1 m short of everything in its sector and the two beside it, within 0.4 m of the height.
A door's edge that is told 0.2 m too far out is thus a phantom, so those that are also 0.5 m from
anything solid are counted apart.
"""

import argparse
from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from benchmarks.estimator.flights import SHARED
from riod import rotations
from riod.config import Config, load_config
from riod.ground.metrics import evaluate
from riod.obstacles import ObstacleMemory
from riod.obstacles.memory import PERIOD_S
from riod.recording import open_recording
from riod.replay.run import replay
from riod.ring import SECTOR_DEG, SECTORS
from riod.samples import Array
from riod.sim import SCENARIOS, Scenario, simulate
from riod.sim.buildings.blocks import Blocks
from riod.sim.world import World
from riod.trajectory import Trajectory, read_tum

BEARINGS_RAD = -np.radians(SECTOR_DEG) * np.arange(SECTORS)
AHEAD = np.arange(-3, 4)
HEAD = (
    "| Wall told, % | Its sectors told, % | Phantoms, % | Wall called free, % | Nose free, % "
    "| Phantoms 0.5 m from anything, % |"
)
# The shared flight's walls. Its furniture is not known, so what is told of that is a phantom.
AHEAD_WALLS = Blocks(
    np.array([[-5, -7, -9], [26, -7, -9], [-5, -7, -9], [-5, 6, -9]], float),
    np.array([[-4, 7, 9], [27, 7, 9], [27, -6, 9], [27, 7, 9]], float),
    np.zeros(4),
)


def pitched(degrees: float, **more: object) -> dict[str, object]:
    return {"radar_rotation_deg": (0.0, degrees, 0.0), **more}


MOUNTINGS = {
    "10° down": pitched(10),
    "25° down": pitched(25),
    "47° down": pitched(47),
    "47° down, and a level radar": pitched(
        47, extra_radars=(replace(SCENARIOS["room"], radar_rotation_deg=(0.0, 0.0, 0.0)),)
    ),
}


def rings_of(samples: Iterable, config: Config) -> tuple[Array, Array, Trajectory]:
    """The times and distances of the messages, and the estimated path."""
    memory, rings = ObstacleMemory(config.obstacles), []

    def on_steps(steps):
        for step in steps:
            for _, report in step.reports:
                memory.add(report)
            if step.estimate and memory.is_due(step.estimate.time_s):
                rings.append(memory.ring(step.estimate))

    path = replay(samples, config, on_steps=on_steps).trajectory
    return np.array([r.time_s for r in rings]), np.array([r.distances_m for r in rings]), path


def directions(poses: Trajectory) -> Array:
    yaws = rotations.rpy_from_matrix(rotations.matrix_from_quat(poses.orientations))[:, 2:]
    angles = yaws + BEARINGS_RAD
    return np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=-1)


def true_rings(times_s: Array, truth: Trajectory, walls: Blocks, solids: Blocks):
    """Which messages are in flight, and for those the distances to walls and to anything."""
    poses = truth.at(times_s)
    flying = np.abs(poses.positions_m[:, 2] - truth.positions_m[0, 2]) > 1.0
    walls_m, real_m = [], []
    for place_m, rays in zip(poses.positions_m[flying], directions(poses)[flying], strict=True):
        near = solids[solids.gaps_m(place_m) < 5]
        walls_m.append(walls.first_hits(place_m, rays))
        hits_m = [near.first_hits(place_m + np.array([0, 0, z]), rays) for z in (-0.4, 0, 0.4)]
        real_m.append(np.min([np.roll(hits_m, k, axis=1) for k in (-1, 0, 1)], axis=(0, 1)))
    return flying, np.array(walls_m), np.array(real_m)


def counts(told_m: Array, flying: Array, walls_m: Array, real_m: Array) -> Array:
    """As `judged`, without the last column."""
    told_m = told_m[flying]
    seen_m = np.where(np.isfinite(told_m), told_m, 99.0)
    wall_m = walls_m[:, AHEAD].min(axis=1)
    cases = (
        (np.abs(seen_m[:, AHEAD].min(axis=1) - wall_m) < 0.4)[wall_m < 4],
        (np.abs(seen_m - walls_m) < 0.4)[:, AHEAD][walls_m[:, AHEAD] < 4],
        ((seen_m < 3) & (seen_m < real_m - 1)).any(axis=1),
        np.isinf(told_m)[walls_m < 3],
        np.isinf(told_m[:, 0])[walls_m[:, 0] > 6],
    )
    return np.array([[case.sum(), case.size] for case in cases])


def judged(times_s: Array, told_m: Array, truth: Trajectory, walls: Blocks, solids: Blocks):
    """For each column of HEAD, the cases that count and all cases."""
    flying, walls_m, real_m = true_rings(times_s, truth, walls, solids)
    poses, near_m = truth.at(times_s[flying]), told_m[flying]
    message, sector = np.nonzero((near_m < 3) & (near_m < real_m - 1))
    offsets_m = directions(poses)[message, sector] * near_m[message, sector, None]
    gaps_m = solids.gaps_m((poses.positions_m[message] + offsets_m)[:, None]).min(axis=1)
    apart = [len(set(message[gaps_m > 0.5])), flying.sum()]
    return np.vstack([counts(told_m, flying, walls_m, real_m), apart])


def cells(tally: Array) -> str:
    return " | ".join(f"{100 * some / every:.1f}" if every else "-" for some, every in tally)


def simulated(scenario: Scenario, seed: int) -> tuple[Array, float]:
    flight = simulate(scenario, seed)
    times_s, told_m, path = rings_of(flight.samples, flight.config)
    tally = judged(times_s, told_m, flight.truth, flight.building.walls, flight.building.solids)
    return tally, evaluate(path, flight.truth).mae_m


def passed_through(times_s: Array, told_m: Array, path: Trajectory) -> tuple[float, float]:
    """The shares of messages on the move that tell of an obstacle within 3 m, and of one that
    lies within 0.25 m of where the rig is in the next 5 s."""
    poses, some, crossed = path.at(times_s), [], []
    places_m = poses.positions_m
    for k, (ring_m, rays) in enumerate(zip(told_m, directions(poses), strict=True)):
        next_m = places_m[k : np.searchsorted(times_s, times_s[k] + 5)]
        if np.linalg.norm(next_m[-1] - next_m[0]) > 1:
            near = ring_m < 3
            gaps_m = (places_m[k] + rays[near] * ring_m[near, None])[:, None] - next_m
            some.append(near.any())
            crossed.append((np.linalg.norm(gaps_m, axis=2) < 0.25).any())
    return np.mean(some), np.mean(crossed)


def person(seed: int) -> Array:
    """How often one within 4 m and 40 degrees of the nose is told, and still is 2 s later."""
    low = {"height_m": 0.4, "height_swing_m": 0.1}  # the hall's floor is 1 m below the start
    scenario = replace(SCENARIOS["hall"], people=1, **pitched(10, **low))
    flight = simulate(scenario, seed)
    times_s, told_m, _ = rings_of(flight.samples, flight.config)
    poses, walk_m = flight.truth.at(times_s), World(scenario, seed).people(times_s)[0][:, 0, :2]
    rays, places_m = directions(poses)[..., :2], poses.positions_m[:, :2]
    found_m = places_m[:, None] + rays * np.where(np.isfinite(told_m), told_m, 99)[..., None]
    apart_m = np.linalg.norm(walk_m - places_m, axis=1)
    ahead = (apart_m < 4) & (((walk_m - places_m) * rays[:, 0]).sum(axis=1) > 0.77 * apart_m)
    later = round(2 / PERIOD_S)
    gone = ahead[:-later] & (np.linalg.norm(walk_m[later:] - walk_m[:-later], axis=1) > 1.5)
    cases = (
        (np.linalg.norm(found_m - walk_m[:, None], axis=2).min(axis=1) < 0.6)[ahead],
        (np.linalg.norm(found_m[later:] - walk_m[:-later, None], axis=2).min(axis=1) < 0.6)[gone],
    )
    return np.array([[case.sum(), case.size] for case in cases])


def shared(name: str, config_name: str) -> tuple[Array, Array, Trajectory]:
    config = load_config(SHARED / config_name)
    return rings_of(open_recording(SHARED / name, config), config)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("table", choices=("shared", "places", "mountings", "people"))
    parser.add_argument("--seeds", type=int, default=3, help="flights for each row")
    parser.add_argument("--first-seed", type=int, default=300)
    args = parser.parse_args()
    if args.table == "shared":
        times_s, told_m, _ = shared("buildings/ahead-1.bag", "buildings/ahead.toml")
        truth = read_tum(SHARED / "buildings/ahead-1.truth.tum")
        tally = judged(times_s, told_m, truth, AHEAD_WALLS, AHEAD_WALLS)
        print(f"| Flight {HEAD}\n| ahead-1 | {cells(tally)} |\n")
        print("| Recording | An obstacle within 3 m, % | One where the rig then passes, % |")
        karts = [(f"kart/{bag.name}", "kart/left.toml") for bag in (SHARED / "kart").glob("*.bag")]
        for name, config_name in [("walk/walk.bag", "walk/walk.toml"), *sorted(karts)]:
            some, crossed = passed_through(*shared(name, config_name))
            print(f"| {name} | {100 * some:.1f} | {100 * crossed:.1f} |")
        return
    if args.table == "people":
        tally = sum(person(args.first_seed + n) for n in range(args.seeds))
        print(f"| A person is told, % | And 2 s after walking on, % |\n| {cells(tally)} |")
        return
    if args.table == "places":
        places = ("room", "offices", "entry", "ramp", "stairs")
        rows = {name: replace(SCENARIOS[name], **pitched(10)) for name in places}
    else:
        rows = {name: replace(SCENARIOS["room"], **fields) for name, fields in MOUNTINGS.items()}
    print(f"| Flights {HEAD} MAE, m |")
    for index, (name, scenario) in enumerate(rows.items()):
        first = args.first_seed + args.seeds * index * (args.table == "places")
        tallies, errors_m = zip(
            *(simulated(scenario, first + n) for n in range(args.seeds)), strict=True
        )
        print(f"| {name} | {cells(sum(tallies))} | {np.mean(errors_m):.2f} |", flush=True)


if __name__ == "__main__":
    main()
