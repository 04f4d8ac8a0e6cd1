"""The report's figures. Each function returns one, or None if there is nothing to draw."""

import io
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from riod.estimates import State
from riod.ground import palette
from riod.ground.report.curves import Fits
from riod.ground.report.facts import Facts
from riod.ground.report.series import Series
from riod.ground.text import printable
from riod.replay.causes import FEW_POINTS, HEAVY_VIBRATION_MPS2
from riod.samples import Array

_WIDTH_IN = 10.0
_BUCKETS = 500  # keeps the file small, however long the flight
_INK, _GREY = "#24292f", "#8c959f"
_BLUE = palette.AXES[2]
_RED = palette.STATES[State.LOST]
_SHADES = {State.DEGRADED: "#fff1b8", State.LOST: "#ffb8b8"}
_STYLE: Any = {
    "svg.fonttype": "none",
    "svg.hashsalt": "riod",
    "text.parse_math": False,
    "font.family": ["sans-serif"],
    "font.size": 9,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.edgecolor": _GREY,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e6e9ed",
    "lines.linewidth": 1.1,
    "legend.frameon": False,
    "legend.handlelength": 1.2,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.4,
    "legend.borderaxespad": 0.0,
}

Plot = Callable[..., Figure | None]
"""Takes the facts, and some take a radar's number too."""


def svg(plot: Plot, facts: Facts, *more: object) -> bytes | None:
    """Draw in the report's style, whatever the user's matplotlibrc says."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        if (figure := plot(facts, *more)) is None:
            return None
        figure.savefig(file := io.BytesIO(), format="svg", metadata={"Date": None})
    return file.getvalue()


def path(facts: Facts) -> Figure | None:
    """From above and from the side, to scale."""
    if not len(facts.trajectory):
        return None
    estimate = facts.accuracy.errors.estimate if facts.accuracy else facts.trajectory
    places_m = estimate.positions_m
    truth_m = facts.accuracy.errors.truth.positions_m if facts.accuracy else None
    figure = Figure((_WIDTH_IN, 4.4), layout="constrained")
    above, side = figure.subplots(1, 2)
    along = int(np.ptp(places_m[:, 1]) > np.ptp(places_m[:, 0]))
    for axes, title, view in ((above, "From above", [0, 1]), (side, "From the side", [along, 2])):
        if truth_m is not None:
            axes.plot(*truth_m[:, view].T, color=_GREY, linestyle="--", label="truth")
        axes.plot(*places_m[:, view].T, color=_BLUE, label="estimate")
        axes.plot(*places_m[0, view], "o", color=palette.STATES[State.TRACKING], label="start")
        axes.plot(*places_m[-1, view], "X", color=_RED, label="end")
        x_name, y_name = (f"{'xyz'[axis]}, m" for axis in view)
        axes.set(title=title, xlabel=x_name, ylabel=y_name)
        axes.set_aspect("equal", adjustable="datalim")
    _legend(side)
    return figure


def errors(facts: Facts) -> Figure | None:
    """Each axis' error inside the filter's own 3σ."""
    if (accuracy := facts.accuracy) is None:
        return None
    figure, panels = _panels(facts, 2, 3)
    titles = [f"{axis}, m" for axis in "xyz"] + [f"Attitude about {axis}, deg" for axis in "xyz"]
    for column, (axes, title) in enumerate(zip(panels, titles, strict=True)):
        scale, colour = np.degrees(1) if column > 2 else 1.0, palette.AXES[column % 3]
        _band(axes, accuracy.times_s, 0.0, scale * accuracy.sigmas[:, column], colour)
        _line(axes, accuracy.times_s, scale * accuracy.values[:, column], color=colour)
        axes.set_title(title)
    return figure


def nees(facts: Facts) -> Figure | None:
    """The pose's normalised error against what an honest filter gives."""
    if (accuracy := facts.accuracy) is None:
        return None
    figure, (axes,) = _panels(facts, 1, 1)
    # Chi-squared with six degrees of freedom, at 2.5 % and 97.5 %.
    axes.axhspan(1.237 / 6, 14.449 / 6, color=_GREY, alpha=0.2, lw=0, label="95% if honest")
    _line(axes, accuracy.times_s, np.maximum(accuracy.nees, 0.01), color=_BLUE)
    axes.set_title("Pose NEES per degree of freedom")
    _logarithmic(axes)
    _legend(axes)
    return figure


def motion(facts: Facts) -> Figure | None:
    """Position and velocity, and how sure the filter was of them."""
    if not len(series := facts.curves.motion):
        return None
    figure, panels = _panels(facts, 2, 2)
    titles = ("Position, m", "Velocity, m/s", "Position 3σ, m", "Velocity 3σ, m/s")
    for panel, (axes, title, scale) in enumerate(zip(panels, titles, (1, 1, 3, 3), strict=True)):
        for axis, (name, colour) in enumerate(zip("xyz", palette.AXES, strict=True)):
            _curve(axes, facts, series, 3 * panel + axis, scale, color=colour, label=name)
        axes.set_title(title)
        _legend(axes)
    _logarithmic(panels[3])
    return figure


def points(facts: Facts, radar: int) -> Figure | None:
    """What became of a radar's points, and what was tracked."""
    curves = facts.curves.radars[radar]
    if not len(curves.uses):
        return None
    figure, (uses, tracked) = _panels(facts, 2, 1)
    times_s, counts = _means(facts, curves.uses)
    counts = counts[:, list(palette.POINTS)]
    names, colours = zip(*palette.POINTS.values(), strict=True)
    uses.stackplot(times_s, counts.T, labels=names, colors=colours, linewidth=0)
    uses.axhline(FEW_POINTS, color=_INK, linestyle=":", label="few")
    times_s, counts = _means(facts, curves.tracked)
    names = ("trails", "landmarks", "points with wrapped Doppler")
    for column, name, colour in zip(counts.T, names, (*colours[1:3], _RED), strict=True):
        tracked.plot(times_s, column, color=colour, label=name)
    for axes, title in ((uses, "Points per scan, by use"), (tracked, "Count per scan")):
        axes.set(title=title, ylim=(0, 1.05 * axes.get_ylim()[1]))
        _legend(axes)
    return figure


def shaking(facts: Facts) -> Figure | None:
    """What the IMU suffered."""
    if not len(facts.curves.vibration):
        return None
    figure, (axes,) = _panels(facts, 1, 1)
    _curve(axes, facts, facts.curves.vibration, 0, 1, color=_BLUE)
    axes.axhline(HEAVY_VIBRATION_MPS2, color=_INK, linestyle=":", label="heavy")
    axes.set(title="Vibration, m/s² RMS", ylim=(0, 1.05 * axes.get_ylim()[1]))
    _legend(axes)
    return figure


def innovations(facts: Facts, radar: int) -> Figure | None:
    """For each kind of a radar's measurements: how many passed the gate, and how well they fit."""
    return _innovations(facts, facts.curves.radars[radar].fits)


def height_aids(facts: Facts) -> Figure | None:
    """The same for the barometer and the rangefinder, which any radar's scan may carry."""
    return _innovations(facts, facts.curves.height_fits)


def _innovations(facts: Facts, fits: Fits) -> Figure | None:
    if not fits.kinds:
        return None
    figure, panels = _panels(facts, len(fits.kinds), 2)
    for (kind, series), counts, fit in zip(
        fits.kinds.items(), panels[::2], panels[1::2], strict=True
    ):
        times_s, means = _means(facts, series, 20 if fits.of_height else 3)  # those are rarer
        used, rejected, total = means.T
        counts.plot(times_s, used, color=_BLUE, label="used")
        counts.plot(times_s, rejected, color=_RED, label="gated out")
        counts.set(title=f"{printable(kind, 20)}: measurements per scan", ylim=(0, None))
        _legend(counts)
        fit.plot(times_s, total / np.where(used > 0, used, np.nan), ".-", color=_BLUE, ms=2)
        fit.axhline(1.0, color=_INK, linestyle=":", label="expected")
        mean = series.sums()[2] / max(series.sums()[0], 1)
        fit.set(title=f"{printable(kind, 20)}: NIS, mean {mean:.2f}")
        fit.set_ylim(0, max(2.0, fit.get_ylim()[1]))
        _legend(fit)
    return figure


def calibration(facts: Facts, radar: int) -> Figure | None:
    """How the mounting, the time offset and the biases settled."""
    learnt = facts.curves.radars[radar].calibration
    rows = [
        ("Radar rotation − config, deg", learnt["rotation_{}deg"], 1),
        ("Radar position − config, cm", learnt["position_{}m"], 100),
        ("Accelerometer bias, m/s²", learnt["accel_bias_{}mps2"], 1),
        ("Gyro bias, mrad/s", learnt["gyro_bias_{}radps"], 1000),
        ("Time offset, ms", learnt["time_offset_{}s"], 1000),
    ]
    if not len(rows[0][1]):
        return None
    if radar:  # the biases are the IMU's, and drawn once
        del rows[2:4]
    figure, panels = _panels(facts, len(rows) // 2 + 1, 2)
    for axes, (title, series, scale) in zip(panels, rows, strict=False):
        times_s, means = series.means()
        times_s, (values, sigmas) = times_s - facts.seen.origin_s, np.hsplit(means, 2)
        names = ("roll", "pitch", "yaw") if axes is panels[0] else "xyz"
        for value, sigma, name, colour in zip(
            values.T, sigmas.T, names, palette.AXES, strict=False
        ):
            style = {"color": colour, "label": name} if values.shape[1] > 1 else {"color": _INK}
            _band(axes, times_s, scale * value, scale * sigma, style["color"])
            _line(axes, times_s, scale * value, **style)
        # Scaled to the settled part: the first bounds are wide enough to flatten all the rest.
        reach = 4 * np.nanmedian(sigmas, axis=0) + 1e-9
        low, high = scale * np.nanmin(values - reach), scale * np.nanmax(values + reach)
        axes.set(title=title, ylim=(low, high) if np.isfinite(high - low) else None)
        _legend(axes)
    panels[-3].tick_params(labelbottom=True)
    panels[-1].remove()
    return figure


def timing(facts: Facts, radar: int) -> Figure | None:
    """How regular the sensors were, how late the scans, and what they cost."""
    if not len(facts.curves.imu):
        return None
    figure, panels = _panels(facts, 2, 2)
    curves = facts.curves.radars[radar]
    scans = curves.scans if len(curves.scans) else curves.steps  # a radar may give ranges alone
    shown = {
        "Time between IMU samples, ms": (facts.curves.imu, 0),
        "Time between scans, ms": (scans, 0),
        "Age of a scan when used, ms": (curves.timing, 0),
        "Estimator CPU per scan, ms": (curves.timing, 1),
    }
    for axes, (title, (series, column)) in zip(panels, shown.items(), strict=True):
        _curve(axes, facts, series, column, 1000, color=_BLUE, linewidth=0.7)
        low, high = axes.get_ylim()
        axes.set(title=title, ylim=(min(low, 0), 1.1 * high))
    return figure


def health(facts: Facts) -> Figure | None:
    """The state along the flight."""
    if not facts.seen.spans:
        return None
    figure = Figure((_WIDTH_IN, 1.1), layout="constrained")
    axes = figure.subplots()
    for state, colour in palette.STATES.items():
        if spans := [
            (s.start_s, s.end_s - s.start_s) for s in facts.seen.spans if s.state is state
        ]:
            axes.broken_barh(spans, (0, 1), color=colour, linewidth=0.5, label=state.value)
    axes.set(
        xlim=(0, facts.seen.duration_s or 1),
        ylim=(0, 1),
        yticks=[],
        xlabel="time, s",
        title="State",
    )
    _legend(axes)
    return figure


def _panels(facts: Facts, rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """Time plots, shaded where the estimator was degraded or lost."""
    figure = Figure((_WIDTH_IN, 0.5 + 1.7 * rows), layout="constrained")
    panels = list(figure.subplots(rows, columns, sharex=True, squeeze=False).flat)
    panels[0].set_xlim(0, facts.seen.duration_s or 1)
    for axes in panels[-columns:]:
        axes.set_xlabel("time, s")
    for state, colour in _SHADES.items():
        spans = [(s.start_s, s.end_s - s.start_s) for s in facts.seen.spans if s.state is state]
        for axes in panels if spans else ():
            shade = axes.broken_barh(spans, (0, 1), color=colour, lw=0, zorder=0)
            shade.set_transform(axes.get_xaxis_transform())
            axes.ignore_existing_data_limits = True
    return figure, panels


def _legend(axes: Axes) -> None:
    if count := len(axes.get_legend_handles_labels()[1]):
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=count)


def _logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter("")
    low, high = axes.get_ylim()
    axes.set_ylim(10 ** np.floor(np.log10(low)), 10 ** np.ceil(np.log10(high)))


def _curve(
    axes: Axes, facts: Facts, series: Series, column: int, scale: float, **style: Any
) -> None:
    times_s, values = series.extremes(column)
    _line(axes, times_s - facts.seen.origin_s, scale * values, **style)


def _gaps(times_s: Array) -> NDArray[np.bool_]:
    """Whether there is one between each time and the next."""
    steps_s = np.diff(times_s)
    onward_s = steps_s[steps_s > 0]
    gaps: NDArray[np.bool_] = steps_s > max(1.0, 4 * np.median(onward_s) if onward_s.size else 0)
    return gaps


def _line(axes: Axes, times_s: ArrayLike, values: ArrayLike, **style: Any) -> None:
    """Plot each bucket's extremes, so that thinning hides no spike; and break at gaps."""
    times, series = np.asarray(times_s, float), np.asarray(values, float)
    if (size := -(-len(series) // _BUCKETS)) > 2:
        buckets = np.pad(series, (0, -len(series) % size), mode="edge").reshape(-1, size)
        starts = size * np.arange(len(buckets))
        kept = np.unique(np.r_[starts + buckets.argmin(axis=1), starts + buckets.argmax(axis=1)])
    else:
        kept = np.arange(len(series))
    stretch = np.r_[0, np.cumsum(_gaps(times))]
    breaks = np.flatnonzero(np.diff(stretch[kept])) + 1
    axes.plot(
        np.insert(times[kept], breaks, np.nan), np.insert(series[kept], breaks, np.nan), **style
    )


def _band(axes: Axes, times_s: Array, centre: Array | float, sigma: Array, colour: str) -> None:
    every = len(times_s) // _BUCKETS + 1
    low, high = (centre - 3 * sigma)[::every], (centre + 3 * sigma)[::every]
    axes.fill_between(times_s[::every], low, high, color=colour, alpha=0.13, linewidth=0)


def _means(facts: Facts, series: Series, fewest: int = 3) -> tuple[Array, Array]:
    """Average over a few scans, as single ones are too noisy to read. Gaps become NaN."""
    times_s, rows = series.means()
    size = max(len(times_s) // (_BUCKETS // 2), -(-fewest * len(times_s) // len(series)))
    gaps = np.flatnonzero(_gaps(times_s)) + 1
    starts = np.union1d(np.arange(0, len(times_s), size), gaps)
    table = np.add.reduceat(np.column_stack([times_s - facts.seen.origin_s, rows]), starts)
    table /= np.diff(starts, append=len(times_s))[:, None]
    table = np.insert(table, np.searchsorted(starts, gaps), np.nan, axis=0)
    return table[:, 0], table[:, 1:]
