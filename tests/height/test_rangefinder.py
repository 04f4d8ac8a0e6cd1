import numpy as np
import pytest
from msgspec.structs import replace

from riod.samples import RangefinderSample
from riod.sim.rangefinder import Rangefinder
from tests.estimator.flying import Run, edit, flight
from tests.height.support import UNAIDED, height_errors_m, height_sigma_m, only, used


def poor(**ground):
    return flight("uncalibrated", duration_s=20.0, rangefinder=Rangefinder(**ground))


@pytest.mark.parametrize("backend", ["ekf", "graph"])
def test_it_holds_a_radar_that_reads_low_over_tables(backend):
    run = Run(poor(tables=2), f"estimator.backend={backend}", *only("rangefinder"))
    assert used(run, "rangefinder") > 50
    assert height_errors_m(run)[-1] < min(0.8, 3 * height_sigma_m(run))


@pytest.mark.parametrize(
    "trouble",
    [
        {"tables": 4},
        {"stairs": True},
        {"smoke_hz": 0.2},
        {"stuck_hz": 0.2},
        {"invalid_hz": 0.2},
    ],
    ids=str,
)
def test_nothing_below_moves_a_good_radar(trouble):
    good = flight("sparse", rangefinder=Rangefinder(**trouble))
    run = Run(good, *only("rangefinder"))
    assert used(run, "rangefinder") > 20
    assert height_errors_m(run).max() < height_errors_m(Run(good, *UNAIDED)).max() + 0.03


def test_a_good_radar_hardly_follows_a_hill():
    hill = flight("sparse", rangefinder=Rangefinder(slope=0.2))
    run = Run(hill, *only("rangefinder"))
    assert height_errors_m(run).max() < min(
        0.25, 3 * max(e.covariance[2, 2] for e in run.estimates) ** 0.5
    )


@pytest.mark.parametrize("distance_m", [0.4, 0.0, -1.0, np.nan, np.inf, 655.35])
def test_one_that_never_changes_is_never_used(distance_m):
    good = flight("sparse", duration_s=8.0, rangefinder=Rangefinder())
    samples = edit(good, RangefinderSample, 0, 8, lambda s: [replace(s, distance_m=distance_m)])
    run = Run(good, samples=samples)
    assert used(run, "rangefinder") == 0
    assert ("dropped_rangefinder_invalid" in run.estimator.counters) == (distance_m != 0.4)


def test_a_wrong_stamp_costs_one_sample():
    good = flight("sparse", duration_s=8.0, rangefinder=Rangefinder())
    samples = edit(good, RangefinderSample, 5, 5.1, lambda s: [replace(s, time_s=s.time_s + 1.5)])
    assert used(Run(good, samples=samples), "rangefinder") >= used(Run(good), "rangefinder") - 2
