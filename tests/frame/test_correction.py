import numpy as np
import pytest

from riod.estimates import Estimate, State
from riod.frame import Correction


def estimate(*variances):
    covariance = np.diag([*variances, 1e-4, 1e-4, 1e-2, 1e-3, 1e-3, 1e-3])
    covariance[0, 6] = covariance[6, 0] = 0.02
    zero = np.zeros(3)
    return Estimate(0.0, zero, np.array([0, 0, 0, 1.0]), zero, zero, covariance, State.TRACKING, 0)


def test_a_corrected_pose_has_the_corrections_covariance_and_the_growth_since():
    move, covariance = np.array([1.0, 0, 0, np.pi / 2]), np.diag([0.01, 0.02, 0.03, 1e-4])
    pose = Correction(move, 2, covariance, estimate(1, 2, 3)).apply(estimate(1.5, 2, 2))
    expected = np.diag([0.01, 0.52, 0.03, 1e-4, 1e-4, 1e-4, 1e-3, 1e-3, 1e-3])
    assert pose.covariance == pytest.approx(expected) and pose.resets == 2
    added = Correction(move, 2, covariance).apply(estimate(1, 2, 3)).covariance
    assert added.diagonal()[:3] == pytest.approx([2.01, 1.02, 3.03])
    kept = Correction(move, 2).apply(estimate(1, 2, 3)).covariance
    assert kept.diagonal()[:3] == pytest.approx([2, 1, 3])
