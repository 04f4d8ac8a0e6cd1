import numpy as np
import pytest

from riod.drivers.autopilot.obstacles import encode_ring
from riod.drivers.autopilot.session import MIN_BAUD, POSE_PERIOD_S
from riod.drivers.autopilot.wire import FrameParser, FrameWriter, mavlink
from riod.estimates import State
from riod.ring import Ring
from tests.daemon.flying import Flying

ON = "obstacles.enabled=true"


@pytest.mark.parametrize(("kind", "partly_seen"), [("px4", 320), ("ardupilot", 65535)])
def test_each_autopilot_is_sent_what_it_needs(kind, partly_seen):
    distances_m, clear_m = np.full(72, np.nan), np.zeros(72)
    distances_m[:4], clear_m[:6] = (1.234, 0.02, 5.0, np.inf), (1, 0, 5, 5, 3.2, 1.0)
    data = encode_ring(FrameWriter(1, 197), Ring(0.0, distances_m, clear_m), 2.5, kind)
    sent = FrameParser().feed(data)[0].decode()
    assert sent.distances == [123, 11, 499, 501, partly_seen, *[65535] * 67]
    assert (sent.min_distance, sent.max_distance, sent.time_usec) == (10, 500, 2_500_000)
    assert (sent.increment, sent.increment_f, sent.angle_offset) == (5, 5, 0)
    assert sent.frame == mavlink.MAV_FRAME_BODY_FRD


@pytest.mark.parametrize("kind", ["px4", "ardupilot"])
def test_rings_come_at_10_hz_and_stop_while_riod_is_lost(tmp_path, kind):
    flying = Flying(tmp_path, ON, kind=kind).run(6)
    proximity = flying.firmware.proximity
    before = proximity.messages
    flying.run(2)
    assert 22 <= proximity.messages - before <= 28
    assert not proximity.refused
    flying.radar_on = False
    assert flying.run(3.5).state is State.LOST
    assert np.isnan(proximity.distances_m(flying.now_s)).all()
    before, flying.radar_on = proximity.messages, True
    flying.recover().run(0.2)
    assert proximity.messages > before


def test_the_poses_are_the_same_with_obstacles_off_on_and_failing(tmp_path):
    flights = []
    for name, settings in (("off", ()), ("on", (ON,)), ("failing", (ON,))):
        (tmp_path / name).mkdir()
        flights.append(Flying(tmp_path / name, *settings))
    off, on, failing = flights
    failing.pipeline.obstacles._surroundings = None
    poses = [each.run(5).poses for each in flights]
    assert poses[0]
    assert poses[0] == poses[1] == poses[2]
    assert on.firmware.proximity.messages
    assert off.firmware.proximity.messages == failing.firmware.proximity.messages == 0
    assert "the obstacle memory has failed" in failing.pipeline.guard.problems[0]


class Watched:
    """Notes the time of each call to the obstacles' kernel, and of the last pose before it."""

    def __init__(self, flying):
        self._flying, self._kernel = flying, flying.pipeline.obstacles._surroundings
        self.calls = []

    def __getattr__(self, name):
        poses = self._flying.poses
        self.calls.append((name, self._flying.now_s, poses[-1].arrival_s if poses else None))
        return getattr(self._kernel, name)


@pytest.mark.parametrize("kind", ["px4", "ardupilot"])
def test_all_work_on_obstacles_follows_a_pose_and_the_link_is_idle_by_the_next(tmp_path, kind):
    flying = Flying(tmp_path, ON, kind=kind).run(4)
    watched = flying.pipeline.obstacles._surroundings = Watched(flying)
    flying.sent.clear()
    flying.run(2)
    assert {name for name, *_ in watched.calls} == {"add", "ring"}
    assert all(now_s == pose_s for _, now_s, pose_s in watched.calls)
    kinds = [FrameParser().feed(frame)[0].decode().get_type() for frame in flying.sent]
    rings = [k for k, name in enumerate(kinds) if name == "OBSTACLE_DISTANCE"]
    assert len(rings) > 20
    for k in rings:
        assert kinds[k - 1] in ("ODOMETRY", "VISION_POSITION_ESTIMATE")
        assert 10 * len(flying.sent[k - 1] + flying.sent[k]) / MIN_BAUD < 0.7 * POSE_PERIOD_S
