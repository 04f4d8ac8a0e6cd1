import math

import numpy as np
import pytest
from msgspec.structs import replace

from riod import rotations
from riod.config.autopilot import AutopilotConfig
from riod.drivers.autopilot.poses import PoseEncoder, is_sendable
from riod.drivers.autopilot.wire import FrameWriter, mavlink
from tests.autopilot.bench import GYRO, Bench, estimate_at


def encode(estimate, resets=0, **keys):
    frame = PoseEncoder(AutopilotConfig(**keys), FrameWriter(1, 197)).encode(
        estimate, 12.5, resets, False
    )
    return mavlink.MAVLink(None).decode(bytearray(frame))


def square(triangle):
    upper = np.zeros((6, 6))
    upper[np.triu_indices(6)] = triangle
    return upper + np.triu(upper, 1).T


def test_left_and_up_become_west_and_minus_down():
    # Leaning to the right, nose down, turned to the left.
    message = encode(estimate_at(0, (1, 2, 3), rpy=(0.1, 0.2, 0.3)), resets=258)
    assert (message.x, message.y, message.z) == (1, -2, -3)
    assert (message.roll, message.pitch, message.yaw) == pytest.approx((0.1, -0.2, -0.3))
    assert (message.usec, message.reset_counter) == (12_500_000, 2)


def test_odometry_gives_velocity_and_rates_in_the_body():
    facing_west = estimate_at(0, rpy=(0, 0, math.pi / 2), velocity=(1, 2, 3))
    message = encode(facing_west, message="odometry")
    assert message.q == pytest.approx([math.sqrt(0.5), 0, 0, -math.sqrt(0.5)])
    assert (message.vx, message.vy, message.vz) == pytest.approx((2, 1, -3))
    rates = (message.rollspeed, -message.pitchspeed, -message.yawspeed)
    assert rates == pytest.approx(GYRO)
    assert (message.frame_id, message.child_frame_id, message.estimator_type) == (1, 12, 3)


@pytest.mark.parametrize("seed", range(5))
def test_covariances_follow_from_how_errors_change_the_message(seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(9, 9))
    centre = estimate_at(
        0, rpy=rng.uniform(-1, 1, 3), velocity=rng.normal(size=3), covariance=root @ root.T
    )

    def figures(error):
        attitude = rotations.exp(error[3:6]) @ rotations.matrix_from_quat(centre.orientation)
        moved = replace(
            centre,
            position_m=centre.position_m + error[:3],
            orientation=rotations.quat_from_matrix(attitude),
            velocity_mps=centre.velocity_mps + error[6:],
        )
        a, b = encode(moved), encode(moved, message="odometry")
        return np.array([a.x, a.y, a.z, a.roll, a.pitch, a.yaw, b.vx, b.vy, b.vz])

    jacobian = np.array([figures(step) - figures(-step) for step in np.eye(9) * 0.005]).T / 0.01
    expected = jacobian @ centre.covariance @ jacobian.T
    odometry = encode(centre, message="odometry")
    assert square(encode(centre).covariance) == pytest.approx(expected[:6, :6], abs=0.01)
    assert square(odometry.pose_covariance) == pytest.approx(expected[:6, :6], abs=0.01)
    assert square(odometry.velocity_covariance)[:3, :3] == pytest.approx(expected[6:, 6:], abs=0.01)


def test_pointing_straight_down_stays_finite():
    estimate = estimate_at(0, rpy=(0, math.pi / 2, 0.4))
    message = encode(estimate)
    sent = rotations.matrix_from_rpy([message.roll, -message.pitch, -message.yaw])
    assert sent == pytest.approx(rotations.matrix_from_quat(estimate.orientation), abs=1e-6)
    assert np.isfinite(message.covariance).all()


@pytest.mark.parametrize("bad", [math.nan, math.inf, 1e200])
@pytest.mark.parametrize(
    "field", ["position_m", "orientation", "velocity_mps", "body_rate_radps", "covariance"]
)
def test_an_unsound_estimate_is_never_sent(field, bad):
    def spoilt(time_s):
        estimate = estimate_at(time_s)
        getattr(estimate, field).flat[1] = bad
        return estimate

    bench = Bench()
    bench.pose = spoilt
    bench.run(0.5)
    assert not bench.poses
    assert bench.session.counters["poses_not_finite"] > 10


def test_a_negative_variance_is_unsound():
    assert is_sendable(estimate_at(0))
    assert not is_sendable(estimate_at(0, covariance=np.diag([1.0] * 8 + [-0.1])))


@pytest.mark.parametrize("rpy", [(0.3, -1.2, 2.9), (-2.5, 0.1, -0.4), (0, math.pi / 2, 0.4)])
def test_euler_angles_of_one_quaternion(rpy):
    quat = rotations.quat_from_matrix(rotations.matrix_from_rpy(rpy))
    assert rotations.rpy_from_quat(*quat) == pytest.approx(rpy)
