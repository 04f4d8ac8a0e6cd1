"""Flights for the map, and the judge of their closures. The tests use these too."""

from itertools import compress
from pathlib import Path

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from benchmarks.mapping.sites import SITES, visit
from riod.config import load_config
from riod.config.map import MapConfig
from riod.estimator import Estimator
from riod.mapping.file import save_map
from riod.mapping.mapper import Mapper
from riod.mapping.places import heading, seen_from
from riod.mapping.submaps import Stacker
from riod.samples import Array, RadarResolution
from riod.sim import SCENARIOS, simulate
from riod.sim.scenarios import Outage, Scenario
from riod.sim.world import World
from riod.trajectory import Trajectory

FALSE_M, FALSE_HEIGHT_M = 0.5, 1.0  # the least that furniture is pushed is 0.6 m


class Mapped(Struct):
    mapper: Mapper
    poses: Trajectory  # causal, in the map's frame
    odometry: Trajectory
    sigmas_m: Array  # of `poses`

    def save(self, path: Path, turn_rad=0.0):
        """With a turn, the next flight seems to start facing that much another way."""
        drawn = self.mapper.map()
        save_map(path, replace(drawn, start=drawn.start + np.array([0, 0, 0, turn_rad])))
        return path

    def errors_m(self, truth):
        return errors_m(self.poses, truth)


def errors_m(poses, truth):
    return np.linalg.norm(poses.positions_m - truth.at(poses.times_s).positions_m, axis=1)


def reports_of(samples, config):
    reports = []
    estimator = Estimator(config, reports.append)
    for sample in samples:
        estimator.add(sample)
    return reports


def mapped(reports, file=""):
    mapper, stacker, poses = Mapper(MapConfig(enabled=True, file=str(file))), Stacker(), []
    for report in reports:
        mapper.add(stacker.add(report))
        if report.pose and (pose := mapper.locate(report.pose)):
            poses.append(pose)
    mapper.add(stacker.flush())
    odometry = [report.pose for report in reports if report.pose]
    sigmas_m = np.sqrt([pose.covariance.diagonal()[:3] for pose in poses])
    return Mapped(mapper, *map(Trajectory.from_estimates, (poses, odometry)), sigmas_m)


def site_flight(name, seed, again=False, blinded=False):
    """Reports and truth. The seed also picks 30, 16 or 50 points a scan."""
    scenario = Scenario(
        speed_mps=1.2,
        height_m=1.0,
        height_swing_m=0.3,
        points_per_scan=(30, 16, 50)[seed % 3],
        resolution=RadarResolution(0.0395, 0.094, 3.008),
        ghost_share=0.1,
        imu_scale_error=0.005,
        outages=(Outage("blind", 30, 37),) if blinded else (),
    )
    flight = visit(SITES[name], seed, again, scenario)
    return reports_of(flight.samples, flight.config), flight.truth


def with_barometer(samples, config):
    return reports_of(samples, load_config(None, ["estimator.rangefinder=false"], config))


def building_flight(place, seed, again=False, duration_s=None):
    """Reports and truth, out and back. `again` flies the same building with another rig."""
    scenario = SCENARIOS[place]
    flight = simulate(scenario, seed + 10**6 * again, duration_s, world=World(scenario, seed))
    return with_barometer(flight.samples, flight.config), flight.truth


def false_closures(flown, truth, saved=None, saved_truth=None):
    """How many closures put a submap where it was not, relative to the place that they name.

    A closure on a saved map names no place, so it must be right relative to one within 8 m.
    Without `saved`, the map is of another building, and every closure on it is false.
    """
    true, count = _true_places(flown, truth), 0
    for edge in compress(flown.mapper.graph.closures, flown.mapper.graph.held):
        if edge.start:
            gaps = (edge.step - seen_from(true[edge.start], true[edge.end]))[None]
        elif saved:
            others = _true_places(saved, saved_truth)
            drawn = seen_from(saved.mapper.graph.places, np.tile(edge.step, (len(others), 1)))
            gaps = drawn - seen_from(others, np.tile(true[edge.end], (len(others), 1)))
            gaps = gaps[np.linalg.norm(others[:, :2] - true[edge.end, :2], axis=1) < 8]
        else:
            gaps = np.zeros((0, 4))
        level_m, height_m = np.hypot(gaps[:, 0], gaps[:, 1]), abs(gaps[:, 2])
        count += not ((level_m < FALSE_M) & (height_m < FALSE_HEIGHT_M)).any()
    return count


def _true_places(flown, truth):
    poses = truth.at(flown.mapper.odometry.times_s)
    places = np.column_stack([poses.positions_m, heading(poses.orientations)])
    return np.vstack([np.zeros(4), places])
