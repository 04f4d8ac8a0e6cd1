import numpy as np
import pytest

from tests.autopilot.bench import Bench, estimate_at


def flown(correction_m, reset=False):
    """At 3 m/s north, with a correction to the west after a second. The poses since then."""
    bench = Bench()

    def pose(time_s):
        return estimate_at(time_s, (3 * time_s, corrected_m, 0), velocity=(3, 0, 0))

    bench.pose, corrected_m = pose, 0.0
    bench.run(1).poses.clear()
    corrected_m, bench.resets = correction_m, int(reset)
    return bench.run(6).poses


def test_a_large_correction_comes_gradually_and_is_admitted_meanwhile():
    poses = flown(1.0)
    north_m, east_m, _ = np.transpose([pose.position_m for pose in poses])
    assert east_m[[0, -1]] == pytest.approx([-0.25, -1.0], abs=0.01)
    assert np.abs(np.diff(east_m)).max() < 0.004
    assert np.diff(north_m) == pytest.approx(0.06, abs=0.016)
    variances = np.array([pose.position_variances[1] for pose in poses])
    assert (variances >= (east_m + 1) ** 2).all() and variances[-1] == pytest.approx(0.01)


@pytest.mark.parametrize(("correction_m", "reset"), [(0.2, False), (5.0, True)])
def test_a_small_correction_and_one_with_a_reset_pass_unchanged(correction_m, reset):
    assert {pose.position_m[1] for pose in flown(correction_m, reset)} == {
        float(np.float32(-correction_m))
    }
