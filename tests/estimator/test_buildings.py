"""Honesty in buildings, whose echoes make errors that last. benchmarks/honesty has many more."""

from functools import cache

import numpy as np
import pytest
from msgspec.structs import replace

from benchmarks.height.tables import Options, flown
from benchmarks.honesty.recorded import shared_flight
from benchmarks.honesty.scores import AIDS, RADAR_ALONE, Score
from benchmarks.honesty.simulated import fine_binned, pressure_ramp
from riod.sim import SCENARIOS
from riod.sim.air import Air

PLAIN = Options([], None, 0)


@cache
def calm(place, seed):
    return flown(replace(SCENARIOS[place], air=Air()), seed, 60.0)


@pytest.mark.parametrize("aid", ["no aid", "barometer and rangefinder"])
def test_the_sigmas_hold_and_no_level_drags_the_height(aid):
    cases = [calm(place, seed) for seed, place in enumerate(["stairs", "ramp", "tunnel", "hill"])]
    scores = [Score(case, PLAIN, *AIDS[aid]) for case in cases]
    alone = [Score(case, PLAIN, *RADAR_ALONE) for case in cases]
    assert np.mean([score.beyond for score in scores]) < 0.03
    assert 0.25 < np.mean([score.nees for score in scores]) < 1.5  # of only four short flights
    assert max(a.height_m - b.height_m for a, b in zip(scores, alone, strict=True)) < 0.25


@pytest.mark.parametrize("name", ["stairs-poor-1", "drift6-1"])
def test_another_simulator_s_buildings(shared_data, name):
    case = shared_flight("buildings", name, "poor" if "poor" in name else "good")
    score = Score(case, PLAIN, *AIDS["no aid"])
    assert score.beyond < 0.03 < Score(case, PLAIN, "estimator.without=['lasting_errors']").beyond
    assert score.mae_m < 0.3


@pytest.mark.parametrize("pascals", [30, -100])
def test_air_that_looks_like_an_error_of_pitch_is_admitted(pascals):
    score = Score(pressure_ramp(calm("tunnel", 2), 8, pascals), PLAIN, *AIDS["barometer"])
    assert score.sigmas[100:, 2].max() < 3
    assert score.height_m < 1


def test_a_poor_radar_with_fine_bins_ends_within_three_sigmas():
    scores = [Score(fine_binned(seed), PLAIN, *RADAR_ALONE) for seed in (1, 2)]
    assert min(score.height_m for score in scores) > 3
    assert max(score.sigmas[-1].max() for score in scores) < 3


def test_speed_is_no_uncertainty(shared_data):
    assert Score(shared_flight("drones", "race-echoes", "fast"), PLAIN).degraded < 0.05


def test_a_noisy_moment_at_take_off_does_not_make_a_good_radar_follow_the_air():
    tunnel = flown(replace(SCENARIOS["tunnel"], air=Air()), 2012)
    score = Score(pressure_ramp(tunnel, 14.0, 100), PLAIN, *AIDS["barometer"])
    assert score.height_m < 1.0  # the air moves by 8 m
    assert score.beyond < 0.03
