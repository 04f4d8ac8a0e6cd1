"""What the status and the log say of several radars and of the height."""

from types import SimpleNamespace

import msgspec
import pytest

from riod import telemetry
from riod.config.telemetry import TelemetryConfig
from riod.daemon.publisher import Publisher
from riod.daemon.reporter import Reporter, why_no_scans
from riod.daemon.service import Service
from riod.estimator import Estimator
from riod.ground.dashboard import render
from riod.ground.web.page import _figures
from tests.daemon.flying import Flying
from tests.ground.flight import CALIBRATION
from tests.ground.garbage import GOOD
from tests.ground.test_monitor import offline_feed

UNPLUGGED = "the radar's data port was disconnected. Check the cable."


def radar(problem=""):
    rate_hz = 0.0 if problem else 15.0
    return SimpleNamespace(problem=problem, rate_hz=rate_hz, warnings=[], counters={"frames": 9})


@pytest.fixture(scope="module")
def flying(tmp_path_factory):
    return Flying(tmp_path_factory.mktemp("flight")).run(2)


@pytest.fixture
def report(flying, monkeypatch):
    """The newest message of each topic, as maps and as a monitor's feed, after two seconds."""

    def report(radars, **readings):
        for name, value in ({"radar_problems": ("",) * len(radars)} | readings).items():
            monkeypatch.setattr(Estimator, name, value)
        sent, publisher, service = {}, Publisher(TelemetryConfig("")), Service()
        publisher._send = lambda topic, body: sent.update({topic: msgspec.msgpack.encode(body)})
        autopilot = SimpleNamespace(link=SimpleNamespace(connects=1), session=flying.session)
        parts = (autopilot, radars, None, flying.state_file, publisher, service)
        reporter = Reporter(flying.pipeline, *parts)
        for tick in range(40):
            reporter.tick(flying.now_s + tick / 20)
        service.close()
        feed = offline_feed()
        for frames in sent.items():
            feed.add(telemetry.decode(frames), 0.0)
        feed.add(GOOD[b"pose"], 0.0)
        return {topic: msgspec.msgpack.decode(body) for topic, body in sent.items()}, feed

    return report


def test_one_radar_shows_nothing_new(report):
    sent, feed = report([radar(UNPLUGGED)])
    assert sent[b"status"]["warnings"] == [UNPLUGGED]
    assert "radars" not in sent[b"status"] and "extra_radars" not in sent[b"calibration"]
    assert "radar 1 " not in render(feed, 0.0).plain + _figures(feed, 0.0)


def test_radars_that_are_missing_or_set_aside_are_named_everywhere(report, capfd):
    askew = msgspec.structs.replace(CALIBRATION, rotation_deg=(0.0, 0.0, 123.4))
    sent, feed = report(
        [radar(), radar(UNPLUGGED), radar(UNPLUGGED), radar()],
        radar_problems=("", "no scans", "no scans", "it is outvoted."),
        calibrations=(CALIBRATION, askew, CALIBRATION, CALIBRATION),
    )
    status, log = sent[b"status"], capfd.readouterr().err
    named = [f"radar 2: {UNPLUGGED}", f"radar 3: {UNPLUGGED}", "radar 4: it is outvoted."]
    assert (status["state"], status["warnings"]) == ("tracking", named)
    assert [log.count(warning) for warning in named] == [1, 1, 1]
    assert status["radars"][:2] == [
        {"rate_hz": 15.0, "problem": ""},
        {"rate_hz": 0.0, "problem": UNPLUGGED},
    ]
    assert status["counters"]["radar_frames"] == status["counters"]["radar4_frames"] == 9
    assert sent[b"calibration"]["rotation_deg"] == list(CALIBRATION.rotation_deg)
    for view in (render(feed, 0.0).plain, _figures(feed, 0.0)):
        assert all(t in view for t in ("radar 1 15.0 Hz", "radar 2 MISSING", "radar 4 SET ASIDE"))
    (row,) = [r for r in render(feed, 4.0).plain.splitlines() if "radar 2 rotation" in r]
    assert "123.4" in row


def test_the_drivers_are_blamed_only_when_no_radar_gives_scans():
    assert why_no_scans([radar("it is off.")]) == "it is off."
    assert why_no_scans([radar("it is off."), radar()]) == ""
    both = why_no_scans([radar("it is off."), radar("it is silent.")])
    assert both == "no radar gives scans. radar 1: it is off. radar 2: it is silent."


def test_a_height_that_cannot_be_trusted_shows_everywhere(report, capfd):
    problem = "the height drifts. Add a barometer."
    sent, feed = report([radar()], height_problem=problem)
    assert sent[b"status"]["height_problem"] == problem
    assert sent[b"status"]["warnings"] == [problem] and problem in capfd.readouterr().err
    screen = render(feed, 0.0).plain
    assert "HEIGHT UNSURE" in screen and problem in screen
    assert "UNSURE" in _figures(feed, 0.0)
    assert "UNSURE" not in render(report([radar()], height_problem="")[1], 0.0).plain
