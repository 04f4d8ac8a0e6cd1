import numpy as np
import pytest

from riod.sim.air import Air, barometer_samples
from riod.sim.rangefinder import Rangefinder, rangefinder_samples
from riod.trajectory import Trajectory

TIMES_S = np.arange(0, 200, 0.1)
STILL = {"noise_pa": 0, "walk": 0, "wash_pa": 0}


def pressures(heights_m=0 * TIMES_S, **air):
    rng = np.random.default_rng(1)
    samples = barometer_samples(Air(**STILL, **air), TIMES_S, heights_m, 1 + 0 * TIMES_S, rng)
    return np.array([sample.pressure_pa for sample in samples]) - 100_200


def distances(**sensor):
    """Two metres above the floor, at half a metre a second, once the stand is behind."""
    places_m = np.outer(TIMES_S, [0.4, 0.3, 0])
    truth = Trajectory(TIMES_S, places_m, np.tile([0.0, 0, 0, 1], (len(TIMES_S), 1)))
    samples = rangefinder_samples(Rangefinder(**sensor), truth, -2.0, np.random.default_rng(1))
    return np.array([sample.distance_m for sample in samples[10:]])


def test_a_door_is_quicker_than_a_fan_and_the_weather_is_slow():
    assert not pressures().any()
    for air, least, most in (
        ({"doors_hz": 0.02}, 12, 125),
        ({"fans_hz": 0.03}, 1, 30),
        ({"weather_pa_per_s": 0.08}, 0.04, 0.08),
    ):
        assert least < 50 * np.abs(np.diff(pressures(**air))).max() < most


def test_the_ground_effect_reads_low_near_the_ground_only():
    heights_m = np.minimum(TIMES_S / 10, 3)
    extra = pressures(heights_m, ground_effect_pa=30) - pressures(heights_m)
    assert 14 < extra[0] < 30
    assert extra[-1] == pytest.approx(0, abs=0.01)


def test_the_rangefinder_sees_floor_tables_and_stairs():
    assert distances() == pytest.approx(2, abs=0.08)
    assert 1.05 < distances(tables=3).min() < 1.75
    assert distances(stairs=True).max() == pytest.approx(2 + 12 * 0.17, abs=0.1)


def test_the_rangefinder_fails_in_spells():
    assert distances(smoke_hz=0.05).min() < 0.8
    assert np.mean(np.diff(distances(stuck_hz=0.1)) == 0) > 0.3 > np.mean(np.diff(distances()) == 0)
    assert np.isnan(distances(invalid_hz=0.05)).any()
    assert np.isnan(distances(max_range_m=1.5)).all()
