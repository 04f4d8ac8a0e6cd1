import json

import numpy as np
import pytest

from riod.cli import main
from riod.mapping.file import load_map
from riod.trajectory import read_tum


def run(*args):
    return main([*map(str, args)])


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flown")
    assert run("sim", "hall", "--duration", 16, "--seed", 1, "--out", folder) == 0
    return next(folder.glob("*.mcap"))


def test_a_replay_saves_a_map_that_the_next_one_finds(flown, tmp_path, capsys):
    out, saved = tmp_path / "out", tmp_path / "maps" / "hall.map"
    replay = ("replay", flown, "--out", out, "--set", "map.enabled=true")
    assert run(*replay, "--save-map", saved) == 0
    assert saved.read_bytes() == (out / "flight.map").read_bytes()
    odometry = (out / "trajectory.tum").read_bytes()
    assert (out / "map_trajectory.tum").read_bytes() == odometry  # it closes no loop

    assert run(*replay, "--set", f"map.file={saved}") == 0
    assert "found itself after" in capsys.readouterr().out
    assert (out / "trajectory.tum").read_bytes() == odometry
    whole, on_map = read_tum(out / "trajectory.tum"), read_tum(out / "map_trajectory.tum")
    found_s = json.loads((out / "summary.json").read_text())["map"]["found_after_s"]
    assert on_map.times_s[0] - whole.times_s[0] == pytest.approx(found_s) and found_s > 4
    assert np.abs(on_map.positions_m - whole.positions_m[-len(on_map) :]).max() < 0.1
    assert len(load_map(out / "flight.map").closures) >= 3
    assert run("report", out) == 0
    assert 'id="map"' in (out / "report.html").read_text()


def test_on_a_wrong_map_it_gives_no_pose_there_and_fails_strictly(flown, passage_map, tmp_path):
    on_map = ("--set", "map.enabled=true", "--set", f"map.file={passage_map}")
    saving = ("--save-map", tmp_path / "new.map")
    assert run("replay", flown, "--out", tmp_path, "--strict", *on_map, *saving) == 1
    assert not (tmp_path / "map_trajectory.tum").read_text()
    assert not (tmp_path / "new.map").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--save-map", "a.map"], "needs a map"),
        (["--set", "map.enabled=true", "--save-map", "notes.txt"], "is no map"),
        (["--set", "map.enabled=true", "--set", "map.file=out/flight.map"], "Change --out"),
        (["--set", "map.enabled=true", "--set", "map.file=notes.txt"], "not a riod map"),
    ],
)
def test_what_would_lose_a_file_is_refused(flown, tmp_path, monkeypatch, capsys, options, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    assert run("replay", flown, "--out", "out", *options) == 2
    assert message in capsys.readouterr().err and (tmp_path / "notes.txt").read_text() == "mine"
