"""`riod report`: write an HTML report of a replay."""

import argparse
from itertools import chain
from pathlib import Path

import msgspec

from riod.errors import InputError, require
from riod.ground.report.facts import StreamedHistory, gather
from riod.ground.report.verdict import judge
from riod.ground.text import printable
from riod.mapping.file import REPLAY_NAME, load_map
from riod.progress import progress_bar
from riod.replay import geo, geojson, history, obstacles
from riod.textfile import read_text, refusing_deep_nesting
from riod.trajectory import read_tum_parts


class _Gnss(msgspec.Struct):
    problem: str = ""
    periods: list[tuple[float, str]] = []


class _Summary(msgspec.Struct):
    """The part of summary.json that the history lacks."""

    counters: dict[str, int] = {}
    dropped_in_reading: dict[str, int] = {}
    notes: list[str] = []
    map: dict[str, object] = {}
    obstacles: dict[str, object] = {}
    gnss: _Gnss | None = None


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("directory", type=Path, metavar="DIR", help="the folder of a replay")
    parser.add_argument(
        "--truth", type=Path, metavar="FILE", help="a TUM file, or the folder of a simulation"
    )


def run(args: argparse.Namespace) -> int:
    require("matplotlib", "ground")
    from riod.ground.report import ring_plot
    from riod.ground.report.geo_plot import Gnss
    from riod.ground.report.page import render

    directory: Path = args.directory
    if not directory.is_dir():
        raise InputError(
            f"{printable(str(directory))} is not a folder. "
            "Give the one that 'riod replay RECORDING --out DIR' wrote."
        )
    truth = None
    if args.truth is not None:
        parts = read_tum_parts(args.truth / "truth.tum" if args.truth.is_dir() else args.truth)
        truth = chain([next(parts)], parts)  # a wrong file is refused at once
    summary = _read_summary(directory / "summary.json")
    with progress_bar("report", 3, "step") as bar:
        with history.open_history(directory / history.FILE_NAME) as opened:
            facts = gather(StreamedHistory(*opened), truth)
        bar.update()
        verdict = judge(facts)
        bar.update()
        drawn = load_map(directory / REPLAY_NAME) if summary.map else None
        table = directory / obstacles.FILE_NAME
        rings = ring_plot.thinned(obstacles.stream_obstacles(table)) if summary.obstacles else None
        counters = summary.counters | summary.dropped_in_reading
        gnss = None
        if fixes := summary.gnss:
            gnss = Gnss(
                fixes.problem, fixes.periods, geojson.read_geojson(directory / geo.GEOJSON_NAME)
            )
        page = render(facts, verdict, counters, summary.notes, drawn, rings, gnss)
    path = directory / "report.html"
    path.write_text(page, encoding="utf-8")
    causes = (f"- {cause}" for cause in verdict.causes)
    for line in (verdict.headline, *verdict.findings, *causes, f"Wrote {path}"):
        print(printable(line, 2000))
    return 0


def _read_summary(path: Path) -> _Summary:
    if not path.exists():
        return _Summary()
    try:
        with refusing_deep_nesting(path):
            return msgspec.json.decode(read_text(path, "summary"), type=_Summary)
    except msgspec.DecodeError as error:
        raise InputError(f"{path} is damaged ({error}). Run 'riod replay' again.") from error
