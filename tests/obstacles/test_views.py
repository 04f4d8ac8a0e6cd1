"""A simulated room, through the replay and the report; and the ring in the live views."""

import math
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
from msgspec import msgpack

from benchmarks import obstacles as benchmark
from riod import telemetry
from riod.bench.hil import wall
from riod.cli import main
from riod.config.telemetry import TelemetryConfig
from riod.daemon.publisher import Publisher
from riod.errors import InputError
from riod.ground.dashboard import render
from riod.ground.web.page import Page
from riod.replay.obstacles import read_obstacles
from riod.ring import Ring
from riod.sim import SCENARIOS
from riod.sim.world import World
from riod.trajectory import read_tum
from tests.ground.test_monitor import offline_feed


def test_a_replay_tells_smooth_walls_and_the_report_shows_them(tmp_path):
    sim, out = tmp_path / "sim", tmp_path / "out"
    assert main(["sim", "obstacles", "--seed", "2", "--out", str(sim)]) == 0
    replay = ["replay", str(sim / "recording.mcap"), "--out", str(out)]
    assert main([*replay, "--set", "obstacles.enabled=true"]) == 0
    rows = read_obstacles(out / "obstacles.csv")
    assert 0 < np.diff(rows[:, 0]).min() < np.diff(rows[:, 0]).mean() < 0.1
    room = World(SCENARIOS["obstacles"], 2).building
    true = benchmark.true_rings(rows[:, 0], read_tum(sim / "truth.tum"), room.walls, room.solids)
    some, every = benchmark.counts(rows[:, 1:], *true).T
    told, _, phantoms, called_free, nose_free = some / every
    assert min(told, nose_free) > 0.8
    assert phantoms < 0.02
    assert called_free < 0.01
    assert main(["report", str(out)]) == 0
    assert "Plot of obstacles" in (out / "report.html").read_text()

    head, *lines = (out / "obstacles.csv").read_text().splitlines(keepends=True)
    (out / "obstacles.csv").write_text(head + "".join(lines) * 8)  # as after ten minutes
    assert len(read_obstacles(out / "obstacles.csv")) == 8 * len(rows)

    (out / "obstacles.csv").write_text("time_s\n1,2\n")
    with pytest.raises(InputError, match="damaged"):
        read_obstacles(out / "obstacles.csv")
    assert main(replay) == 0
    assert not (out / "obstacles.csv").exists()


def test_the_shared_room_meets_its_targets():
    if not (folder := benchmark.SHARED / "buildings").is_dir():
        pytest.skip("the shared data is not here")
    times_s, told_m, _ = benchmark.shared("buildings/ahead-1.bag", "buildings/ahead.toml")
    truth, walls = read_tum(folder / "ahead-1.truth.tum"), benchmark.AHEAD_WALLS
    some, every = benchmark.counts(told_m, *benchmark.true_rings(times_s, truth, walls, walls)).T
    told, _, phantoms, called_free, _ = some / every
    assert (told >= 0.9, phantoms <= 0.02, called_free <= 0.01) == (True, True, True)


def test_the_monitor_and_the_web_view_show_a_ring_while_it_is_fresh():
    distances_m = [math.inf, math.inf, 2.5, *[math.nan] * 69]
    publisher, sent = Publisher(TelemetryConfig("")), []
    publisher._socket = SimpleNamespace(send=lambda frame, *_: sent.append(frame))
    publisher.obstacles(Ring(1.0, np.array(distances_m), np.full(72, 3.0)))
    feed = offline_feed()
    assert "obstacles" not in render(feed, 0.0).plain
    with closing(Page(feed, "127.0.0.1", 0)) as page:
        page.add(telemetry.decode(sent), 0.0)
        page.draw(0.1)
        chords = page._ring._chords
        assert chords.visible
        assert chords.points[2].mean(axis=0) == pytest.approx([2.46, -0.43, 0], abs=0.01)
        page.draw(2.0)
        assert not chords.visible
    assert f"2.5 m, 10 deg right     [{'?' * 18}^.2{'?' * 16}]" in render(feed, 0.1).plain
    assert "NOT SENT" in render(feed, 2.0).plain
    with pytest.raises(ValueError, match="obstacles"):
        telemetry.decode([b"obstacles", msgpack.encode({"timestamp": 1.0, "distances_cm": [1]})])


@pytest.mark.parametrize(
    ("name", "end_m", "speed_mps", "failed"),
    [
        ("head_on", (5.8, 0), 1.5, []),
        ("head_on", (6.4, 0), 1.5, ["gap_m"]),
        ("head_on", (2.0, 0), 1.5, ["short_m"]),
        ("head_on", (5.8, 0), 0.5, ["speed_mps"]),
        ("corridor", (-11.1, 0), 1.0, []),
        ("corridor", (-6.0, 0), 1.0, ["left_m"]),
        ("corridor", (-11.1, 1.2), 1.0, ["gap_m"]),
    ],
)
def test_the_bench_fails_a_run_that_hits_stalls_or_crawls(name, end_m, speed_mps, failed):
    places_m = np.linspace((0, 0, 1.5), (*end_m, 1.5), 60)
    times_s = np.linspace(0, math.hypot(*end_m) / speed_mps, 60)
    checks = wall.judge_run(name, wall.draw_hall(0), times_s, places_m)
    assert [check.name for check in checks if not check.passed] == failed
