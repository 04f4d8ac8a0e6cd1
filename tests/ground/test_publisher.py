import os
from collections import Counter
from contextlib import closing

import msgspec
import numpy as np
import pytest
import zmq

from riod import rotations, telemetry
from riod.config.telemetry import TelemetryConfig
from riod.daemon.publisher import Publisher
from riod.errors import InputError
from riod.estimates import Health, State
from riod.ground.subscriber import Subscriber
from tests.ground.flight import TRACKING, estimate, publish_tick, report, wait_for


class Bench:
    """A publisher on a clock that the test sets, and a subscriber that misses nothing."""

    def __init__(self, **settings):
        self.now_s = 0.0
        config = TelemetryConfig(endpoint="tcp://127.0.0.1:*", **settings)
        self.publisher = Publisher(config, lambda: self.now_s)
        self.socket = zmq.Context().socket(zmq.SUB)
        self.socket.subscribe(b"")
        self.socket.rcvtimeo = 30_000
        self.socket.connect(self.publisher.endpoint)
        wait_for(lambda: self.publisher.status(0.0, TRACKING) or self.socket.poll(50))
        self.take()
        self.now_s = 100.0

    def take(self):
        """The frames of all that was published since the last call."""
        self.publisher._socket.send_multipart([b"mark", b""])
        return list(iter(self.socket.recv_multipart, [b"mark", b""]))

    def fly(self, seconds, points):
        messages = []
        for tick in range(150 * seconds):
            self.now_s = 100 + tick / 150
            publish_tick(self.publisher, tick, points=points)
            if tick % 30 == 29:
                messages += self.take()
        return messages

    def close(self):
        self.socket.context.destroy(linger=0)
        self.publisher.close()


@pytest.fixture
def bench():
    with closing(Bench()) as bench:
        yield bench


@pytest.mark.parametrize("points", [0, 60, 1024])
def test_stays_under_50_kb_a_second_and_keeps_every_topic(bench, points):
    messages = bench.fly(10, points)
    assert sum(len(topic) + len(body) + 11 for topic, body in messages) / 10 < 50_000
    counts = Counter(topic for topic, _ in messages)
    assert counts == pytest.approx(
        {b"pose": 250, b"scan": 150, b"status": 50, b"calibration": 10}, abs=1
    )
    for scan in (telemetry.decode(m) for m in messages if m[0] == b"scan"):
        assert scan.points == sum(scan.use_counts.values()) == points
        assert (scan.trails, scan.landmarks) == (points // 3, points // 5)
        assert len(scan.points_cm) >= min(points, 30)
        assert points > 60 or len(scan.trails_cm) == scan.trails


def test_a_small_budget_is_kept_at_the_cost_of_scans_and_then_poses():
    with closing(Bench(max_bytes_per_s=10_000)) as bench:
        messages = bench.fly(10, 200)
    assert sum(len(topic) + len(body) for topic, body in messages) / 10 < 10_300
    counts = Counter(topic for topic, _ in messages)
    assert counts[b"status"] == 50
    assert 100 < counts[b"pose"] < 250


def test_maps_take_a_fifth_of_the_budget_and_cost_no_pose(bench):
    places = {"points_cm": [(500, -500, 500)] * 2000, "path_cm": [], "closures_cm": []}
    counts = {"jumps": 0, "submaps": 1, "closures": 0, "turn_deg": 0.0, "shift_m": (0.0,) * 3}
    messages = []
    for tick in range(3000):
        bench.now_s = 100 + tick / 150
        publish_tick(bench.publisher, tick, points=200)
        if tick % 30 == 29:
            drawn = telemetry.MapMessage(timestamp=0.0, located=True, **places, **counts)
            bench.publisher.map(drawn)
            messages += bench.take()
    sizes = [len(body) for topic, body in messages if topic == b"map"]
    assert sum(sizes) / 20 == pytest.approx(45_000 / 5, rel=0.15)
    assert sum(len(body) for _, body in messages) / 20 < 46_000
    assert Counter(topic for topic, _ in messages)[b"pose"] >= 499


def test_pose_holds_the_estimate(bench):
    sent = estimate(7.0)
    bench.publisher.pose(sent)
    (pose,) = map(telemetry.decode, bench.take())
    assert (pose.timestamp, pose.position_m) == (7.0, tuple(sent.position_m))
    assert rotations.matrix_from_rpy(np.radians(pose.rotation_deg)) == pytest.approx(
        rotations.matrix_from_quat(pose.orientation)
    )
    assert pose.position_sigma_m == pytest.approx((0.2, 0.3, 0.1))
    assert pose.position_correlation == pytest.approx((0.5, 0, 0))
    assert pose.attitude_sigma_deg == pytest.approx(np.degrees([0.01, 0.01, 0.02]))
    assert pose.velocity_sigma_mps == pytest.approx((0.05, 0.05, 0.04))


@pytest.mark.parametrize("points", [30, 1024])
def test_points_keep_their_use_when_thinned_or_not_finite(bench, points):
    sent = report(1.0, points)
    sent.points_world_m[:, 2] = sent.use
    sent.points_world_m[::7, 0] = np.nan
    sent.points_world_m[1::7, 1] = 1e30
    bench.publisher.scan(sent)
    (scan,) = map(telemetry.decode, bench.take())
    assert len(set(scan.point_use)) == 6
    assert [z for _, _, z in scan.points_cm] == [100 * use for use in scan.point_use]
    assert np.abs(scan.points_cm).max() < 1000


def test_awkward_values_are_published(bench):
    bench.publisher.pose(msgspec.structs.replace(estimate(0.0), covariance=np.zeros((9, 9))))
    health = Health(State.LOST, os.fsdecode(b"no port /dev/\xff") + "x" * 9999)
    bench.publisher.status(np.float64(1), health, drops={"a": np.int64(3), "b": 0})
    pose, status = map(telemetry.decode, bench.take())
    assert pose.position_correlation == (0, 0, 0)
    assert status.reason.startswith("no port /dev/?x") and len(status.reason) == 400
    assert status.drops == {"a": 3}


def test_a_subscriber_that_never_reads_holds_up_nobody(bench):
    with zmq.Context() as context, context.socket(zmq.SUB) as stuck:
        stuck.rcvhwm, stuck.rcvbuf, stuck.linger = 1, 1024, 0
        stuck.subscribe(b"")
        stuck.connect(bench.publisher.endpoint)
        wait_for(lambda: bench.publisher.status(0.0, TRACKING) or stuck.poll(50))
        bench.take()
        messages = bench.fly(30, 200)
        assert Counter(topic for topic, _ in messages)[b"pose"] >= 749
        backlog = 0
        while stuck.poll(500):
            backlog += len(stuck.recv_multipart()[1])
    assert backlog < 200_000 < sum(len(body) for _, body in messages) / 5


def test_it_is_a_pub_socket_on_loopback_and_can_be_off(bench):
    assert TelemetryConfig().endpoint == "tcp://127.0.0.1:9872"
    assert bench.publisher._socket.type == zmq.PUB
    with closing(Publisher(TelemetryConfig(endpoint=""))) as off:
        publish_tick(off, 0)
        assert off.endpoint == ""


@pytest.mark.parametrize("endpoint", ["9872", "tcp://127.0.0.1", "tcp://127.0.0.1:99999", "x://y"])
def test_a_bad_endpoint_is_named(endpoint):
    with pytest.raises(InputError, match=r"telemetry\.endpoint.*tcp://ADDRESS:PORT"):
        Publisher(TelemetryConfig(endpoint=endpoint))


def test_a_port_in_use_is_named(bench):
    with pytest.raises(InputError, match="in use"):
        Publisher(TelemetryConfig(endpoint=bench.publisher.endpoint))


def test_a_restarted_publisher_is_heard_again():
    endpoint, runs = "tcp://localhost:*", set()
    with closing(Publisher(TelemetryConfig(endpoint=endpoint))) as first:
        endpoint = first.endpoint
    with Subscriber(endpoint) as subscriber:
        for count in (1, 2):
            with closing(Publisher(TelemetryConfig(endpoint=endpoint))) as publisher:
                while len(runs) < count:
                    publisher.status(0.0, TRACKING)
                    runs |= {status.run_id for status in subscriber.receive(0.05)}
    assert len(runs) == 2
