"""The kernels, from scan to covariance, against the dense NumPy filter."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from riod.estimator.tuning import Tuning
from riod.rotations import exp
from riod.samples import RadarScan
from tests.estimator import reference as ref
from tests.estimator.scene import ekf_and_radar, history, random_state, steady_turn

GYRO = np.array([0.05, -0.1, 0.3])
SAMPLES = steady_turn([0.6, -0.4, 9.9], GYRO, np.arange(100) / 60)
SIGMAS = np.repeat([0.01, 0.005, 0.03, 0.02, 0.002, 0.02, 0.002, 0, 0.01], [3] * 7 + [1, 5])
# The reference has fixed noises and no weights.
PLAIN = dict.fromkeys(
    ["point_noise", "robust_loss", "vibration", "standstill", "time_offset", "static_matches"],
    False,
)
PLAIN |= dict.fromkeys(["radial_wander", "sideways_wander", "still_gain"], 0.0)
PLAIN |= {"antenna_scans": 1}


def scans(rng, truth):
    """The same six reflectors, far apart, with a little noise."""
    polars = np.c_[np.linspace(3, 8, 6), rng.uniform(-0.35, 0.35, (6, 2))]
    points = [ref.place(ref.radar_pose(truth), polar, truth.radars[0].antenna) for polar in polars]
    for time_s in 0.11 + 0.07 * np.arange(12):
        truth = ref.integrated(truth, SAMPLES, time_s)
        seen = np.array(
            [ref.sight(ref.radar_pose(truth), p, truth.radars[0].antenna) for p in points]
        )
        dopplers = [
            -ref.direction(p, truth.radars[0].antenna) @ ref.radar_velocity(truth, GYRO)
            for p in seen
        ]
        seen += rng.normal(0, 0.001, seen.shape)
        dopplers += rng.normal(0, 0.003, 6)
        xyz = [ref.direction(p, np.zeros(5)) * p[0] for p in seen]
        yield RadarScan(time_s, np.c_[xyz, dopplers, np.full(6, 20)].astype("f4")), seen, dopplers


@pytest.mark.parametrize(("landmarks", "consistency"), [(0, False), (6, True)])
def test_dopplers_trails_and_landmarks(landmarks, consistency):
    rng = np.random.default_rng(landmarks)
    tuning = Tuning(landmarks=landmarks, consistency=consistency, **PLAIN)
    truth = random_state(rng)
    truth.attitude[:], truth.radars[0].rotation[:] = exp([[0, 0, 1.0], [0, 0.4, 0]])
    # The two linearise at slightly different points, so they differ by the square of the errors.
    start = ref.moved(truth, 0.3 * SIGMAS * rng.normal(size=ref.CORE))
    imu = history(tuning, SAMPLES)
    ekf, radar = ekf_and_radar(tuning, imu)
    ekf.start(start, np.diag(SIGMAS**2))
    expected = ref.Filter(tuning, start, np.diag(SIGMAS**2))

    window, points = [], []
    for scan, polars, dopplers in scans(rng, truth):
        ekf.predict(scan.time_s)
        radar.dopplers.update(scan, ekf)
        innovations = radar.reflectors.update(scan, ekf).innovations

        expected.predict(SAMPLES, scan.time_s)
        expected.fuse_dopplers(polars, dopplers, GYRO)
        window.append((expected.add_pose(), polars))
        if len(window) == tuning.window + 1:  # the first trails are due
            points = [expected.add_point([(i, z[k]) for i, z in window]) for k in range(6)]
            expected.fuse_sightings([(i, points[k], z[k]) for i, z in window for k in range(6)])
            assert innovations["trail"].used == 6
        elif points and landmarks:
            expected.fuse_sightings([(window[-1][0], points[k], polars[k]) for k in range(6)])
            assert innovations["landmark"].used == 6

        covariance = expected.covariance[: ref.CORE, : ref.CORE]
        sigmas = np.sqrt(covariance.diagonal()) + 1e-9
        apart = (ekf.covariance - covariance) / np.outer(sigmas, sigmas)
        assert np.abs(apart).max() < 0.003
        assert_allclose(
            ref.inertial_difference(ekf.state, expected.state) / sigmas[:15], 0, atol=0.003
        )


def test_a_general_measurement_matches_the_kalman_equations_to_rounding():
    rng = np.random.default_rng(0)
    tuning, start = Tuning(), random_state(rng)
    root = rng.normal(0, 0.1, (ref.CORE, ref.CORE))
    jacobian, residuals = rng.normal(size=(60, ref.CORE)), rng.normal(size=60)
    imu = history(tuning, SAMPLES)
    ekf, _ = ekf_and_radar(tuning, imu)
    ekf.start(start, root @ root.T)
    ekf.fuse(range(ref.CORE), jacobian, residuals)
    expected = ref.Filter(tuning, start, root @ root.T)
    expected.update(jacobian, residuals, np.eye(60))
    assert_allclose(ekf.state.values, expected.state.values, atol=1e-10)
    assert_allclose(ekf.covariance, expected.covariance, atol=1e-10)
    assert np.array_equal(ekf.covariance, ekf.covariance.T)
