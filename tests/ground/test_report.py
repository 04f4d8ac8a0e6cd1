import base64
import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from matplotlib.figure import Figure
from msgspec.structs import replace

from riod.cli import main
from riod.errors import InputError
from riod.estimates import Health, State
from riod.ground.metrics import evaluate
from riod.ground.report import plots
from riod.ground.report.facts import gather
from riod.ground.report.page import render
from riod.ground.report.series import Series, Thinned
from riod.ground.report.verdict import judge
from riod.replay.history import FILE_NAME, Event, History, read_history
from riod.samples import ImuSample
from riod.trajectory import Trajectory, read_tum
from tests.ground.faults import replayed, without
from tests.ground.flight import CALIBRATION, estimate
from tests.ground.garbage import HOSTILE

SAMPLE = Path(__file__).parent / "data" / "history-1.msgpack"


def plot_texts(page):
    """The text in each plot, after checking that the browser has drawn them all."""
    assert page.evaluate("[...document.images].every(i => i.complete && i.naturalWidth > 500)")
    sources = page.evaluate("[...document.images].map(image => image.src)")
    images = (ElementTree.fromstring(base64.b64decode(s.partition(",")[2])) for s in sources)
    return " ".join(text for image in images for text in image.itertext())


def test_from_simulation_to_report_in_a_real_browser(riod, tmp_path, page):
    sim, out = tmp_path / "sim", tmp_path / "out"
    assert main(["sim", "agile", "--seed", "1", "--duration", "15", "--out", str(sim)]) == 0
    assert main(["replay", str(sim / "recording.mcap"), "--out", str(out)]) == 0
    assert riod("report", out, "--truth", sim).stdout.startswith("Good: no fault")

    alone = shutil.copy(out / "report.html", tmp_path)
    shutil.rmtree(out)
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(Path(alone).as_uri())
    assert [url for url in requests if not url.startswith("data:")] == [page.url]
    assert page.inner_text("h1") == "Good: no fault was found."
    assert page.locator("h1").bounding_box()["y"] < 100
    assert "MAE" in page.inner_text("dl")
    drawn = plot_texts(page)
    for title in (
        *("From above", "From the side", "truth", "Attitude about z", "NEES"),
        *("doppler: NIS", "trail: NIS", "landmark: NIS", "Radar rotation", "Gyro bias"),
        *("Estimator CPU", "tracking"),
    ):
        assert title in drawn
    page.click("nav >> text=Health")
    assert page.evaluate("scrollY") > 1000
    assert "initializing" in page.inner_text("#health table")


def test_the_demo_writes_its_truth_on_the_clock_of_its_recording(riod, tmp_path):
    flown, out = tmp_path / "flown", tmp_path / "out"
    riod("demo", "--duration", 8, "--out", flown, "--set", "telemetry.endpoint=")
    assert main(["replay", str(flown), "--out", str(out)]) == 0
    facts = gather(read_history(out / FILE_NAME), read_tum(flown / "truth.tum"))
    assert facts.accuracy.figures.poses > 0.9 * len(facts.trajectory)
    assert facts.accuracy.figures.mae_m < 0.3


def test_hostile_text_stays_text(tmp_path, page):
    history = read_history(SAMPLE)
    steps = [replace(s, innovations={"$^$<b>\0": s.innovations["trail"]}) for s in history.steps]
    events = [*history.events, Event(0.3, Health(State.LOST, HOSTILE))]
    header = replace(history.header, source=f"</title>{HOSTILE}")
    history = History(header, [history.imu, *history.scans, *steps, *events])
    facts = gather(history)
    path = tmp_path / "report.html"
    path.write_text(render(facts, judge(facts), {HOSTILE: 1}, [HOSTILE]), encoding="utf-8")
    page.goto(path.as_uri())
    assert page.locator("img[src=x], script").count() == 0
    assert page.inner_text("body").count("<img src=x onerror=window.owned=1>") == 5
    assert page.title().startswith("</title>\\x1b")
    assert "$^$<b>\\x00" in plot_texts(page)
    assert "--truth" in page.inner_text("#errors")


def test_a_replay_without_a_pose_still_gets_its_report(tmp_path, capsys):
    replayed(tmp_path, damage=without(ImuSample))
    assert main(["report", str(tmp_path)]) == 0
    assert "No IMU data" in capsys.readouterr().out
    assert "Bad: do not fly" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_thinning_keeps_a_spike_and_a_gap():
    times_s = np.r_[np.arange(50_000), 52_000 + np.arange(50_000)] / 200
    values = np.zeros(len(times_s))
    values[12_345] = 7
    axes = Figure().subplots()
    plots._line(axes, times_s, values)
    drawn = axes.lines[0].get_ydata()
    assert len(drawn) < 1100 and np.nanmax(drawn) == 7 and np.isnan(drawn).sum() == 1


def test_history_version_1_is_read():
    history = read_history(SAMPLE)
    assert (history.header.source, history.imu.shape, len(history.scans)) == ("circle", (12, 7), 3)
    assert history.steps[-1].calibration == CALIBRATION
    assert history.estimates[1].covariance == pytest.approx(estimate(0.2).covariance)
    assert [event.health.state for event in history.events] == ["initializing", "tracking"]


def test_history_version_2_is_read_and_drawn_for_each_radar():
    history = read_history(SAMPLE.with_name("history-2.msgpack"))
    assert [radar.rotation_deg[2] for radar in history.header.radars] == [0, 5]
    assert [step.radar for step in history.steps] == [0, 1, 0, 1]
    facts = gather(history)
    causes = [str(cause) for cause in judge(facts).causes]
    assert any(c.startswith("Height cannot be trusted") and "add a barometer" in c for c in causes)
    assert facts.seen.resets == 2
    assert plots.calibration(facts, 1).axes[0].lines[0].get_xdata() == pytest.approx([1, 3])
    assert "rangefinder: NIS" in plots.height_aids(facts).axes[-1].get_title()


def test_a_cut_or_damaged_history_is_read_in_part_or_refused(tmp_path):
    data, path, outcomes = SAMPLE.read_bytes(), tmp_path / FILE_NAME, set()
    for at in range(0, len(data), 41):
        for damaged in (data[:at], data[:at] + b"\xff" + data[at + 1 :]):
            path.write_bytes(damaged)
            try:
                outcomes.add(len(read_history(path).steps))
            except InputError:
                outcomes.add("refused")
    assert outcomes == {"refused", 0, 1, 2, 3}


def test_bad_input_gets_one_message(tmp_path, capsys):
    def refused(*args):
        assert main(["report", *map(str, args)]) == 2
        return capsys.readouterr().err

    assert "not a folder" in refused(tmp_path / "absent")
    assert "riod replay RECORDING" in refused(tmp_path)
    (tmp_path / FILE_NAME).write_bytes(SAMPLE.read_bytes().replace(b"version\x01", b"version\x63"))
    assert "newer riod" in refused(tmp_path)
    shutil.copy(SAMPLE, tmp_path / FILE_NAME)
    (tmp_path / "truth.tum").write_text("500 0 0 0 0 0 0 1\n501 0 0 0 0 0 0 1\n")
    assert "no time in common" in refused(tmp_path, "--truth", tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps({"counters": 3}))
    assert "summary.json is damaged" in refused(tmp_path)
    (tmp_path / "summary.json").write_text('{"new": ' + "[" * 5000)
    assert "too deeply" in refused(tmp_path)
    (tmp_path / FILE_NAME).write_bytes((5003).to_bytes(4, "little") + b"\x81\xa1a" + b"\x91" * 5000)
    (tmp_path / "summary.json").unlink()
    assert "too deeply" in refused(tmp_path)
    assert not (tmp_path / "report.html").exists()


@pytest.mark.parametrize(("scenario", "rate_hz"), [("anchors", 90), ("pad", 15)])
def test_a_flight_with_anchors_is_judged_fairly(tmp_path, scenario, rate_hz):
    assert main(["sim", scenario, "--duration", "30", "--out", str(tmp_path)]) == 0
    assert main(["replay", str(tmp_path / "recording.mcap"), "--out", str(tmp_path)]) == 0
    facts = gather(read_history(tmp_path / FILE_NAME))
    assert facts.seen.radars[0].facts.rate_hz == pytest.approx(rate_hz, rel=0.05)
    assert judge(facts).headline.startswith("Good")


def test_a_long_series_keeps_its_spike_its_mean_and_its_gap_in_bounded_memory():
    rng, series = np.random.default_rng(0), Series(1)
    rows = np.c_[np.r_[0:50_000, 60_000:110_001] / 20, rng.normal(3, 1, 100_001)]
    rows[12_345, 1] = 70
    for row in rows[:700]:
        series.add(*row)
    for part in np.array_split(rows[700:], 37):
        series.extend(part)
    times_s, values = series.extremes(0)
    assert len(series) == len(rows) and 1500 <= len(values) <= 3000
    assert (values.min(), values.max()) == (rows[:, 1].min(), 70)
    assert series.sums() == pytest.approx(rows[:, 1].sum())
    assert plots._gaps(times_s).sum() == 1


def test_thinning_keeps_even_steps_and_both_ends():
    assert Thinned(10, range(7)).items == list(range(7))
    for count in range(11, 200):
        items = Thinned(10, range(count)).items
        assert (items[0], items[-1]) == (0, count - 1) and 5 < len(items) <= 12
        assert len(set(np.diff(items[:-1]))) == 1 and items[-1] > items[-2]


def test_a_truth_in_parts_gives_the_figures_of_the_whole(tmp_path):
    history, flight = replayed(tmp_path)
    true = flight.truth
    kept = np.flatnonzero((true.times_s < 5) | (true.times_s > 7))  # with a hole

    def poses(rows):
        return Trajectory(true.times_s[rows], true.positions_m[rows], true.orientations[rows])

    facts = gather(history, map(poses, np.array_split(kept, 9)))
    whole = evaluate(facts.trajectory, poses(kept))
    assert whole.poses_without_truth > 10
    for name in ("poses", "poses_without_truth", "path_m", "mae_m", "attitude_rmse_deg"):
        assert getattr(facts.accuracy.figures, name) == pytest.approx(getattr(whole, name))
    with pytest.raises(InputError, match="backwards at pose 101"):
        gather(history, [poses(kept[100:200]), poses(kept[:100])])
