"""Lays the report out. Text enters the page only through `_tag`, which escapes it."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from importlib import resources

import numpy as np

from riod import __version__
from riod.estimates import State
from riod.gnss import FixUse
from riod.ground.feed import number
from riod.ground.report import geo_plot, map_plot, plots, ring_plot
from riod.ground.report.curves import middle
from riod.ground.report.facts import Facts
from riod.ground.text import html_text
from riod.mapping.file import Map
from riod.replay.causes import Level
from riod.replay.verdict import Verdict
from riod.samples import Array

_MAX_EVENTS = 100
_NOTHING_FROM_OUTSIDE = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_NO_TRUTH = "Errors and NEES need the truth: give it with --truth FILE."


class _Html(str):
    """Text that is already markup."""


def render(
    facts: Facts,
    verdict: Verdict,
    counters: Mapping[str, int],
    notes: Sequence[str],
    drawn_map: Map | None = None,
    rings: Array | None = None,
    gnss: geo_plot.Gnss | None = None,
) -> str:
    """The whole page."""

    def figure(plot: plots.Plot, caption: str = "", *more: object) -> _Html:
        if (image := plots.svg(plot, facts, *more)) is None:
            return _Html()
        source = f"data:image/svg+xml;base64,{base64.b64encode(image).decode()}"
        picture = _Html(f'<img alt="Plot of {plot.__name__}" src="{source}">')
        return _tag("figure", picture, _tag("figcaption", caption))

    def of_each_radar(plot: plots.Plot, caption: str = "") -> list[_Html]:
        parts = []
        for index, radar in enumerate(facts.seen.radars):
            if drawn := figure(plot, caption, index):
                parts += [_tag("h3", radar.name) if radar.name else _Html(), drawn]
                parts += [_calibration(facts, index)] if plot is plots.calibration else []
        return parts

    aligned = "Only the first pose's position and yaw are aligned with the truth."
    sections = {
        "Path": [
            figure(plots.path, aligned if facts.accuracy else ""),
            figure(plots.motion, "In all time plots, yellow marks degraded and red marks lost."),
        ],
        "Map": [figure(map_plot.radar_map, map_plot.CAPTION, drawn_map)],
        "Obstacles": [figure(ring_plot.obstacles, ring_plot.CAPTION, rings)],
        "GNSS": [figure(geo_plot.on_the_earth, geo_plot.CAPTION, gnss), _fix_use(facts, gnss)]
        if gnss
        else [],
        "Errors": [
            figure(plots.errors, "Truth minus estimate. Shaded: the filter's own 3σ."),
            figure(plots.nees, "Above the band the filter is overconfident; below, too modest."),
            _Html() if facts.accuracy else _tag("p", _NO_TRUTH),
        ],
        "Sensors": [*of_each_radar(plots.points), figure(plots.shaking)],
        "Innovations": [
            *of_each_radar(
                plots.innovations,
                "NIS is the normalised innovation squared of the measurements used. "
                "Well above 1, they are noisier than the filter assumes.",
            ),
            figure(plots.height_aids, "What held the height beside the radar."),
        ],
        "Calibration": of_each_radar(
            plots.calibration, "Shaded: 3σ. A band that stays wide needs livelier motion."
        ),
        "Timing": of_each_radar(
            plots.timing, "CPU time is the replaying computer's, with the IMU steps."
        ),
        "Health": [figure(plots.health), _events(facts), _counters(counters, notes)],
    }
    sections = {title: parts for title, parts in sections.items() if any(parts)}
    name = facts.seen.header.source or "replay"
    head = _tag(
        "head",
        _Html('<meta charset="utf-8"><meta name="viewport" content="width=device-width">'),
        _Html(f'<meta http-equiv="Content-Security-Policy" content="{_NOTHING_FROM_OUTSIDE}">'),
        _tag("title", f"{name}: riod report"),
        _tag("style", _Html(resources.files(__package__).joinpath("page.css").read_text("utf-8"))),
    )
    body = _tag(
        "body",
        _tag("header", "riod report of ", _tag("b", name)),
        _verdict(facts, verdict),
        _tag(
            "dl", *(_tag("div", _tag("dt", k), _tag("dd", v)) for k, v in _figures(facts).items())
        ),
        _tag("nav", *(_tag("a", title, href=f"#{title.lower()}") for title in sections)),
        *(_tag("section", _tag("h2", t), *parts, id=t.lower()) for t, parts in sections.items()),
        _tag(
            "footer",
            f"riod {__version__}. Time 0 is {facts.seen.origin_s:.3f} s on the IMU's clock.",
        ),
    )
    return f"<!DOCTYPE html>\n{_tag('html', head, body, lang='en')}\n"


def _tag(name: str, *children: str, **attributes: str) -> _Html:
    inside = "".join(c if isinstance(c, _Html) else html_text(c) for c in children)
    pairs = "".join(f' {key.rstrip("_")}="{html_text(value)}"' for key, value in attributes.items())
    return _Html(f"<{name}{pairs}>{inside}</{name}>")


def _table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> _Html:
    body = (_tag("tr", *(_tag("td", cell) for cell in row)) for row in rows)
    return _tag("table", _tag("tr", *(_tag("th", cell) for cell in head)), *body)


def _verdict(facts: Facts, verdict: Verdict) -> _Html:
    parts = [_tag("h1", verdict.headline), *(_tag("p", finding) for finding in verdict.findings)]
    if verdict.causes:
        causes = (
            _tag("li", _tag("b", c.name), f". {c.evidence} ", _tag("span", c.cure, class_="cure"))
            for c in verdict.causes
        )
        parts += [_tag("h2", "Likely causes"), _tag("ol", *causes)]
    elif verdict.level is not Level.GOOD:
        parts.append(_tag("p", "No usual cause stands out. Start from the health events below."))
    for radar in facts.seen.radars:
        if radar.facts.mounting is None and radar.scans.samples:
            unchecked = (
                f"{radar.name + ': the' if radar.name else 'The'} mounting could not be checked: "
                "that needs good scans and changes of velocity along two axes."
            )
            parts.append(_tag("p", unchecked, class_="aside"))
    return _tag("section", *parts, id="verdict", class_=verdict.level.name.lower())


def _figures(facts: Facts) -> dict[str, str]:
    seen, curves = facts.seen, facts.curves
    figures = {"Duration": f"{facts.seen.duration_s:.1f} s"}
    if len(facts.trajectory):
        figures["Path"] = f"{curves.path_m:.1f} m"
        figures["Tracking"] = (
            f"{facts.seen.seconds_in(State.TRACKING) / (facts.seen.duration_s or 1):.0%}"
        )
    if accuracy := facts.accuracy:
        figures["MAE"] = f"{accuracy.figures.mae_m:.3f} m"
        if accuracy.figures.drift_percent is not None:
            figures["Drift"] = f"{number(accuracy.figures.drift_percent, 2)}%"
        figures["Attitude RMSE"] = f"{accuracy.figures.attitude_rmse_deg:.2f}°"
        figures["Position inside 3σ"] = f"{accuracy.share_inside:.0%}"
        figures["Mean NEES"] = number(float(np.mean(accuracy.nees)), 2)
    rates_hz = (seen.imu_facts.rate_hz, *(radar.facts.rate_hz for radar in seen.radars))
    sensors = "IMU, radars" if seen.header.extra_radars else "IMU, radar"
    figures[sensors] = f"{', '.join(f'{rate_hz:.0f}' for rate_hz in rates_hz)} Hz"
    if curves.offered:
        figures["Points used"] = f"{middle(curves.used)} of {middle(curves.offered)}"
        figures["Resets"] = str(facts.seen.resets)
        cpu_s = sum(radar.timing.sums()[1] for radar in curves.radars)
        figures["Estimator CPU"] = f"{cpu_s:.2f} s"
    return figures


def _calibration(facts: Facts, radar: int) -> _Html:
    seen = facts.seen.radars[radar]
    assert seen.last_step
    stated, learnt = seen.stated, seen.last_step.calibration

    def cell(source: object, field: str, decimals: int) -> str:
        values = np.atleast_1d(getattr(source, field, []))
        return ", ".join(number(value, decimals) for value in values)

    rows = (
        (
            name.format(""),
            cell(stated, name.format(""), decimals),
            cell(learnt, name.format(""), decimals),
            cell(learnt, name.format("sigma_"), decimals),
        )
        for name, decimals in (
            ("rotation_{}deg", 2),
            ("position_{}m", 3),
            ("time_offset_{}s", 4),
            ("accel_bias_{}mps2", 3),
            ("gyro_bias_{}radps", 5),
        )[: 3 if radar else None]
    )
    return _table(("", "Configured", "At the end", "1σ"), rows)


def _events(facts: Facts) -> _Html:
    rows = [
        (f"{s.start_s:.2f}", f"{s.end_s - s.start_s:.2f}", s.state.value, s.reason)
        for s in facts.seen.spans[:_MAX_EVENTS]
    ]
    if len(facts.seen.spans) > _MAX_EVENTS:
        rows.append(("", "", "", f"and {len(facts.seen.spans) - _MAX_EVENTS} more"))
    return _table(("From, s", "For, s", "State", "Reason"), rows) if rows else _Html()


def _fix_use(facts: Facts, gnss: geo_plot.Gnss) -> _Html:
    if gnss.problem:
        return _tag("p", f"GNSS is not used: {gnss.problem}")
    ends_s = [*(start_s for start_s, _ in gnss.periods[1:]), facts.seen.duration_s]
    rows = (
        (
            f"{start_s:.1f}",
            f"{end_s - start_s:.1f}",
            *(("yes", "") if use == FixUse.USED else ("no", use)),
        )
        for (start_s, use), end_s in zip(gnss.periods, ends_s, strict=False)
    )
    return _table(("From, s", "For, s", "Fixes used", "Reason"), rows)


def _counters(counters: Mapping[str, int], notes: Sequence[str]) -> _Html:
    rows = [(name.replace("_", " "), str(count)) for name, count in counters.items() if count]
    table = _table(("Counter", "Count"), rows) if rows else _Html()
    return _Html(table + "".join(_tag("p", note, class_="aside") for note in notes))
