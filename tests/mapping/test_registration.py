"""Scenes of known geometry, seen twice with other noise."""

import numpy as np
import pytest

from riod.mapping.places import placed
from riod.mapping.registration import register

MOVE, PRIOR = np.array([0.2, -0.3, 0.25, 0.01]), np.diag([0.2, 0.2, 0.2, 0.01]) ** 2


def seen(rng, things):
    noisy = things + rng.normal(0, 0.04, things.shape)
    return np.column_stack([noisy, np.full(len(things), 4), noisy])


def fitted(scene, seed):
    """`scene` draws what each look sees. The error of the fit, and its sigmas."""
    rng = np.random.default_rng(seed)
    fit = register(seen(rng, scene(rng, 160)), placed(MOVE, seen(rng, scene(rng, 800))), PRIOR)
    return fit.move - MOVE, fit.covariance, fit.evidence


def test_things_that_recur_fix_every_direction():
    things = np.random.default_rng(9).uniform([0, -3, -1.3], [6, 3, 0], (60, 3))
    for seed in range(5):
        error, covariance, evidence = fitted(lambda rng, count: rng.choice(things, count), seed)
        sigmas = np.sqrt(covariance.diagonal())
        assert (abs(error) < 2 * sigmas).all() and sigmas.max() < 0.05 and evidence > 1


def corridor(rng, count):
    points = rng.uniform([0, -1, -1.3], [6, 1, 0], (count, 3))
    points[0::3, 1], points[1::3, 1], points[2::3, 2] = -1, 1, -1.3
    return points


def test_rough_walls_and_a_floor_fix_all_but_the_way_along_them():
    for seed in range(5):
        error, covariance, _ = fitted(corridor, seed)
        information = np.linalg.inv(covariance).diagonal()
        assert information[0] < 0.3**-2 and information[1:3].min() > 0.15**-2
        assert error[1:3] == pytest.approx(0, abs=0.07)


def test_points_at_random_give_no_evidence():
    for seed in range(5):
        assert fitted(lambda rng, count: rng.uniform(0, [6, 6, 1.5], (count, 3)), seed)[2] < 0.4
