"""Each model's value against the NumPy version, and its Jacobian against differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from riod._fast import radar as models
from riod._fast.core import Predictor, propagate
from riod.estimator.tuning import Tuning
from riod.rotations import matrix_from_quat
from riod.samples import ImuSample
from tests.estimator import reference as ref
from tests.estimator.scene import history, random_state, steady_turn

ACCEL, GYRO = np.array([1.0, -2.0, 9.0]), np.array([0.5, -0.8, 1.1])
TURN = steady_turn(ACCEL, GYRO, np.arange(400) / 400)


@pytest.fixture(params=range(4))
def rng(request):
    return np.random.default_rng(request.param)


def flat(pose):
    return np.concatenate([pose[0], pose[1].ravel()])


def at_true_time(x, error):
    """A larger time offset means that the scan was measured later."""
    x = ref.moved(x, error)
    step = [ImuSample(np.inf, tuple(ACCEL), tuple(GYRO))]
    return ref.integrated(x, step, x.time_s + 1e-5 + error[ref.RADAR.time_offset])


def test_propagation_over_uneven_steps_to_between_two_samples(rng):
    times_s = np.cumsum(rng.uniform(0.004, 0.006, 60))
    samples = [
        ImuSample(t, tuple(ACCEL + rng.normal(size=3)), tuple(GYRO + rng.normal(size=3)))
        for t in times_s
    ]
    x = random_state(rng)
    x.time_s, until_s = 0.0123, 0.2071
    expected, by_differences = (f(x, samples, until_s) for f in (ref.integrated, ref.transition))
    transition, _ = propagate(history(Tuning(), samples), x, until_s)
    assert_allclose(x.values, expected.values, atol=1e-12)
    assert_allclose(transition, by_differences, atol=1e-5)


def test_the_predictor_agrees_with_the_reference_filter(rng):
    tuning, x = Tuning(vibration=False), random_state(rng)
    x.time_s = 0.9
    root = rng.normal(0, 0.001, (ref.CORE, ref.CORE))
    expected = ref.Filter(tuning, x, root @ root.T)
    expected.predict(TURN, TURN[-1].time_s)
    predictor = Predictor(history(tuning, TURN), x.copy())
    predictor.restart(x, root @ root.T)
    predictor.advance()
    position, orientation, velocity, rate, covariance = predictor.snapshot()
    assert_allclose([position, velocity], [expected.state.position, expected.state.velocity])
    assert_allclose(matrix_from_quat(orientation), expected.state.attitude, atol=1e-12)
    assert_allclose(rate, GYRO - x.gyro_bias)
    assert_allclose(covariance, expected.covariance[:9, :9], atol=1e-10)


def test_radar_velocity(rng):
    x = random_state(rng)
    x.time_s = 0.5
    value, jacobian = models.predict_radar_velocity(x, history(Tuning(), TURN))
    assert_allclose(value, ref.radar_velocity(x, GYRO))
    expected = ref.derivative(lambda e: ref.radar_velocity(at_true_time(x, e), GYRO), ref.CORE)
    assert_allclose(jacobian, expected, atol=1e-3)


def test_radar_pose(rng):
    x = random_state(rng)
    x.time_s, pose = 0.5, ref.radar_pose(x)
    value, jacobian = models.predict_radar_pose(x, history(Tuning(), TURN))
    assert_allclose(value, flat(pose))
    expected = ref.derivative(
        lambda e: ref.pose_difference(ref.radar_pose(at_true_time(x, e)), pose), ref.CORE
    )
    assert_allclose(jacobian, expected, atol=1e-3)


def test_doppler(rng):
    x, polar = random_state(rng), np.array([3.0, *rng.uniform(-0.6, 0.6, 2)])

    def predict(e):
        return np.array([-ref.direction(polar, x.radars[0].antenna + e[3:]) @ (x.velocity + e[:3])])

    value, jacobian = models.predict_doppler(polar, x.velocity, x.radars[0].antenna)
    assert_allclose(value, predict(np.zeros(8)))
    assert_allclose([jacobian], ref.derivative(predict, 8), atol=1e-7)


def test_a_point_ahead_approaches_when_the_radar_moves_forward():
    ahead = np.array([1.0, 0, 0])
    assert models.predict_doppler(3 * ahead, 2 * ahead, np.zeros(5))[0] == -2


def test_sight(rng):
    x, point = random_state(rng), rng.normal(0, 3, 3)
    pose = ref.radar_pose(x)

    def predict(e):
        return ref.sight(ref.moved_pose(pose, e), point + e[6:9], x.radars[0].antenna + e[9:])

    value, jacobian = models.predict_sight(flat(pose), point, x.radars[0].antenna)
    assert_allclose(value, predict(np.zeros(14)))
    assert_allclose(jacobian, ref.derivative(predict, 14), atol=1e-7)


def test_carried_range(rng):
    x, polar = random_state(rng), np.array([3.0, *rng.uniform(-0.6, 0.6, 2)])
    then, now = ref.radar_pose(x), ref.radar_pose(random_state(rng))

    def predict(e):
        point = ref.place(ref.moved_pose(then, e), polar, x.radars[0].antenna)
        return np.array([np.linalg.norm(point - now[0] - e[6:]) + x.radars[0].antenna[4]])

    value, jacobian = models.predict_carried_range(
        flat(then), flat(now), polar, x.radars[0].antenna
    )
    assert_allclose(value, predict(np.zeros(9)))
    assert_allclose([jacobian], ref.derivative(predict, 9), atol=1e-7)
