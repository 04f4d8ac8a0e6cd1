"""The estimator's poses on simulated flights, beside the truth."""

import pickle
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from riod.estimates import Estimate
from riod.replay.run import replay
from riod.samples import Array
from riod.sim import SCENARIOS, simulate
from riod.sim.scenarios import Outage
from riod.sim.world import World

_FIELD = replace(SCENARIOS["outdoor"], points_per_scan=20.0, reflectors_per_m2=0.25)
FLIGHTS = {
    "entry": SCENARIOS["entry"],
    "field": replace(_FIELD, duration_s=150.0, extent_m=(40.0, 30.0), speed_mps=1.5),
    "gap": replace(_FIELD, duration_s=150.0, outages=(Outage("absent", 60.0, 80.0),)),
    "kilometre": replace(_FIELD, duration_s=260.0, extent_m=(200.0, 60.0), speed_mps=4.2),
}


class Odometry(NamedTuple):
    """`true_m` has a row for each pose. The door is at x = `door_m`."""

    poses: list[Estimate]
    true_m: Array
    door_m: float


def odometry(name: str, seed: int, cache: Path | None) -> Odometry:
    """Flown once, if there is a folder to keep it in."""
    path = cache / f"{name}-{seed}.pickle" if cache else None
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    flight, steps = simulate(FLIGHTS[name], seed), []
    replay(flight.samples, flight.config, on_steps=steps.extend, keep_poses=False)
    poses = list({step.time_s: step.estimate for step in steps if step.estimate}.values())
    true_m = flight.truth.at(np.array([pose.time_s for pose in poses])).positions_m
    door_m = np.inf
    if name == "entry":
        door_m = World(flight.scenario, seed).building.rooms.lows_m[0, 0]
    found = Odometry(poses, true_m, float(door_m))
    if path:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(found))
    return found
