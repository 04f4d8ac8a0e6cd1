"""Each check passes on honest poses, and fails on the lie that it is there for."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from riod import rotations
from riod.bench.hil import judge
from riod.trajectory import Trajectory

TIMES_S = np.arange(0, 10, 0.02)
LATE = TIMES_S >= 5


def circle(turn_rad=0.0, shift_m=(0, 0, 0), roll_rad=0.0):
    """At 1 m/s, nose first, as seen from a frame that is turned and shifted."""
    angles, zeros = TIMES_S / 2 + turn_rad, 0 * TIMES_S
    sin, cos = np.sin(angles), np.cos(angles)
    attitudes = rotations.matrix_from_rpy(np.c_[zeros + roll_rad, zeros, angles])
    return Trajectory(
        TIMES_S,
        2 * np.c_[sin, -cos, zeros] + shift_m,
        rotations.quat_from_matrix(attitudes),
        np.c_[cos, sin, zeros],
    )


def poses(sent=None, keep=slice(None), **changes):
    whole = {
        "arrivals_s": TIMES_S + 0.002,
        "tracking": np.ones(len(TIMES_S), dtype=bool),
        "resets": np.zeros(len(TIMES_S), dtype=np.int64),
        "variances_m2": np.full(len(TIMES_S), 0.01),
    } | changes
    return judge.Poses(
        sent=(sent or circle()).at(TIMES_S[keep]),
        truth=circle().at(TIMES_S[keep]),
        **{name: values[keep] for name, values in whole.items()},
    )


def failed(checks):
    return {check.name for check in checks if not check.passed}


def jumping(by_m):
    return circle(shift_m=np.outer(LATE, [by_m, 0, 0]))


def too_fast():
    return replace(circle(), velocities_mps=circle().velocities_mps * (1 + 0.6 * LATE[:, None]))


def test_drift_that_has_built_up_earlier_is_no_lie():
    checks = judge.honesty(poses(circle(2.0, (30, -8, 2))), 0)
    assert len(checks) == 3
    assert all(check.passed and check.value < 1e-3 for check in checks)


@pytest.mark.parametrize(
    ("sent", "names"),
    [
        (too_fast(), {"velocity_error_mps"}),
        (jumping(0.7), {"position_error_m"}),
        (circle(roll_rad=0.2 * LATE), {"attitude_error_deg"}),
        (circle(turn_rad=0.2 * LATE), {"attitude_error_deg"}),
    ],
)
def test_confident_wrong_poses_fail(sent, names):
    assert failed(judge.honesty(poses(sent), 0)) == names


def test_wrong_poses_that_say_so_pass():
    assert not failed(judge.honesty(poses(too_fast(), tracking=~LATE), 0))
    assert not failed(judge.honesty(poses(jumping(0.7), resets=LATE.astype(int)), 0))
    assert not failed(judge.honesty(poses(jumping(0.7), variances_m2=0.01 + 0.1 * LATE), 0))


def test_a_degraded_pose_must_still_be_within_its_covariance():
    assert failed(judge.honesty(poses(jumping(0.7), tracking=~LATE), 0)) == {"position_error_m"}


def test_a_jump_across_a_silence_needs_the_reset_counter():
    outage = (TIMES_S < 2) | LATE
    assert failed(judge.honesty(poses(jumping(0.7), outage), 4)) == {"position_error_m"}


def test_poses_of_an_earlier_case_are_not_judged_again():
    assert not failed(judge.honesty(poses(jumping(0.7)), 6.1))


def test_a_restart_at_the_origin_or_with_another_heading_fails():
    resets = np.where(LATE, 0, 255)
    assert not failed(judge.continuity(poses(resets=resets), 0, guided=True))
    thrown = poses(jumping(2), resets=resets)
    assert failed(judge.continuity(thrown, 0, guided=False)) == {"reset_jump_m"}
    turned = poses(circle(turn_rad=0.3 * LATE), resets=resets)
    assert failed(judge.continuity(turned, 0, guided=True)) == {"reset_turn_deg"}


def test_only_an_unguided_daemon_may_miss_the_motion_during_an_outage():
    resumed = poses(circle(turn_rad=-1.0 * LATE), (TIMES_S < 3) | LATE, resets=LATE.astype(int))
    assert not failed(judge.continuity(resumed, 0, guided=False))
    assert failed(judge.continuity(resumed, 0, guided=True)) == {"reset_jump_m", "reset_turn_deg"}


def test_repeated_and_stale_poses_fail():
    good = poses()
    assert not failed(judge.freshness(good, 0, []))
    stuck = replace(good, sent=replace(good.sent, times_s=np.minimum(TIMES_S, 9.9)))
    assert failed(judge.freshness(stuck, 0, [])) == {"repeated_poses"}
    assert failed(judge.freshness(poses(arrivals_s=TIMES_S + 0.3), 0, [])) == {"pose_age_s"}


def test_recovery_counts_from_the_last_break():
    tracking = ~((TIMES_S > 2.99) & (TIMES_S < 3.49))
    assert judge.tracking_since(TIMES_S, tracking, 10, []) == pytest.approx(3.5)
    kept = (TIMES_S < 6) | (TIMES_S > 6.49)
    assert judge.tracking_since(TIMES_S[kept], tracking[kept], 10, []) == pytest.approx(6.5)
    assert judge.tracking_since(TIMES_S, tracking, 10.5, []) == math.inf
    assert judge.tracking_since(TIMES_S[:0], tracking[:0], 10, []) == math.inf


def test_a_gap_is_excused_only_as_far_as_the_bench_stalled_within_it():
    arrivals_s = TIMES_S[(TIMES_S < 5.01) | (TIMES_S > 5.09)]
    assert judge.largest_gap_s(arrivals_s, (1, 9)) == pytest.approx(0.1)
    assert judge.largest_gap_s(arrivals_s, (1, 9), [(2, 3), (5.07, 5.2)]) == pytest.approx(0.07)
    assert judge.largest_gap_s(arrivals_s, (8, 12)) == pytest.approx(2.02)
    assert judge.largest_gap_s(arrivals_s[:0], (1, 9)) == 8


def test_a_short_radar_gap_needs_poses_with_a_growing_covariance():
    assert not failed(judge.coasting(poses(variances_m2=TIMES_S), (4, 5), []))
    assert failed(judge.coasting(poses(), (4, 5), [])) == {"covariance_grows"}
    silent = poses(keep=(TIMES_S < 4.5) | LATE, variances_m2=TIMES_S)
    assert failed(judge.coasting(silent, (4, 5), [])) == {"largest_gap_s"}


def test_poses_must_stop_two_seconds_after_the_radar():
    assert judge.falling_silent(poses(keep=(TIMES_S < 4) | (TIMES_S > 6)), (2, 5)).passed
    assert not judge.falling_silent(poses(), (2, 5)).passed
