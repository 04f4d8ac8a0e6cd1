import json
import os
import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from riod.cli import main
from riod.config import load_config
from riod.errors import InputError
from riod.mapping import open_mapper
from riod.mapping.file import Map, load_map, save_map

SAMPLE = Path(__file__).parent / "data" / "version-1.map"
CLOUD = [[1.0, 0.5, -1.0, 3], [-2.0, 4.0, 0.25, 1], [9.0, 3.0, 1.5, 40]]
START = [0.5, 0.0, 0.0, 1.5]


@pytest.mark.parametrize(("version", "start"), [(1, None), (2, START), (3, START)])
def test_each_version_opens_whole(version, start):
    saved = load_map(SAMPLE.with_name(f"version-{version}.map"))
    assert (saved.version, saved.start if start is None else saved.start.tolist()) == (
        version,
        start,
    )
    assert saved.cloud() == pytest.approx(np.array(CLOUD), abs=1e-6)
    assert saved.path.tolist() == [[1.7e9, 0, 0, 0], [1.7e9 + 2, 10, 2, 1]]
    assert saved.closures.tolist() == [[[10, 2, 1], [0, 0, 0]]]


def test_version_3_holds_lines_of_sight_and_sigmas_and_older_ones_get_them():
    old, new = (load_map(SAMPLE.with_name(f"version-{version}.map")) for version in (2, 3))
    assert new.points[0][:, 4:].tolist() == [[1.5, 0, -1], [-1, 2, 0.5]]
    assert new.assumed_sigmas().tolist() == [[0, 0, 0, 0], [0.1, 0.2, 0.3, 0.01]]
    assert np.array_equal(old.points[0][:, 4:], old.points[0][:, :3])
    assert old.assumed_sigmas()[:, 2] == pytest.approx([0, 0.2], abs=0.01)


def test_a_map_survives_saving_and_saves_to_the_same_bytes(passage, passage_map, tmp_path):
    saved = load_map(passage_map)
    assert saved.cloud() == pytest.approx(passage[2].mapper.map().cloud(), abs=0.005)
    save_map(tmp_path / "again", saved)
    assert (tmp_path / "again").read_bytes() == passage_map.read_bytes()


def test_cuts_and_changed_bytes_are_noticed(tmp_path):
    data, path = SAMPLE.read_bytes(), tmp_path / "a.map"
    cuts = [data[:n] for n in range(len(data))]
    flips = [data[:n] + bytes([data[n] ^ 1]) + data[n + 1 :] for n in range(len(data))]
    for damaged in (*cuts[::7], *flips[:24], *flips[24::7], data + b"\0"):
        path.unlink(missing_ok=True)  # truncating is slow on some disks
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=r"a\.map is (damaged|not a riod map|a map of vers)"):
            load_map(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (pickle.dumps({"points": []}), "is not a riod map"),
        (SAMPLE.read_bytes().replace(b"\r\n\1\0", b"\r\n\4\0", 1), "version 4.*Upgrade riod"),
        (None, "cannot read the map"),
    ],
)
def test_other_files_get_a_clear_error(tmp_path, content, message):
    if content:
        (tmp_path / "a.map").write_bytes(content)
    config = load_config(overrides=["map.enabled=true", f"map.file={tmp_path}/a.map"])
    with pytest.raises(InputError, match=message):
        open_mapper(config.map)


@pytest.mark.parametrize(("name", "shape"), [("places", (2, 4)), ("start", 4), ("sigmas", (2, 4))])
def test_a_sound_file_of_impossible_numbers_is_refused(tmp_path, name, shape):
    save_map(tmp_path / "a.map", replace(load_map(SAMPLE), **{name: np.full(shape, np.nan)}))
    with pytest.raises(InputError, match="impossible numbers"):
        load_map(tmp_path / "a.map")


def test_a_save_that_breaks_off_leaves_the_old_map(tmp_path, monkeypatch):
    def power_cut(_):
        raise OSError

    save_map(path := tmp_path / "a.map", load_map(SAMPLE))
    monkeypatch.setattr(os, "fsync", power_cut)
    with pytest.raises(OSError):
        save_map(path, Map(np.zeros((0, 4)), [], np.zeros((0, 4)), np.zeros((0, 2, 3))))
    assert len(load_map(path).points) == 2 and list(tmp_path.iterdir()) == [path]


def test_the_settings_and_the_extra_are_named(monkeypatch):
    with pytest.raises(InputError, match="file needs enabled = true"):
        load_config(overrides=[f"map.file={SAMPLE}"])
    monkeypatch.setitem(sys.modules, "scipy", None)
    with pytest.raises(InputError, match=r"\[map\]"):
        open_mapper(load_config(overrides=["map.enabled=true"]).map)


@pytest.mark.parametrize(
    ("suffix", "count", "end"),
    [(".ply", b"element vertex 3\n", b"end_header\n"), (".pcd", b"POINTS 3\n", b"DATA binary\n")],
)
def test_inspect_describes_and_exports(tmp_path, capsys, suffix, count, end):
    out = tmp_path / f"points{suffix}"
    assert main(["inspect", str(SAMPLE), "--json", "--export", str(out)]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["submaps"], found["points"], found["closures"]) == (2, 3, 1)
    header, body = out.read_bytes().split(end)
    assert count in header
    assert np.frombuffer(body, "<f4").reshape(-1, 4) == pytest.approx(np.array(CLOUD), abs=1e-5)
    assert main(["inspect", str(SAMPLE), "--export", str(tmp_path / "points.txt")]) == 2
