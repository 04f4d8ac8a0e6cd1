"""The report's figure of the ring of obstacles."""

from collections.abc import Iterable

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from riod.ground.report.facts import Facts
from riod.ground.report.series import Thinned
from riod.ring import RANGE_M, SECTOR_DEG, SECTORS
from riod.samples import Array

CAPTION = (
    "Each column is one ring, with the nose in the middle. An obstacle that the vehicle passes "
    "moves from the middle to the edge. While no ring was sent, the column is white."
)
_FREE, _UNKNOWN = "#b7e4c7", "#d0d7de"
_COLUMNS = 1500
_FRESH_S = 0.5


def thinned(rows: Iterable[Array]) -> Array:
    """As many of the rows of obstacles.csv as the figure can show."""
    return np.array(Thinned(2 * _COLUMNS, rows).items)


def obstacles(facts: Facts, rows: Array | None) -> Figure | None:
    """Distance by time and bearing. `rows` are those of obstacles.csv."""
    if rows is None or not len(rows):
        return None
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    times_s, end_s = rows[:, 0] - facts.seen.origin_s, max(facts.seen.duration_s, _FRESH_S)
    shown_s = np.linspace(0, end_s, _COLUMNS)
    newest = (np.searchsorted(times_s, shown_s) - 1).clip(min=0)
    distances_m = np.roll(rows[newest, 1:], SECTORS // 2, axis=1).T
    spacing_s = np.median(np.diff(times_s)) if len(rows) > 1 else 0.0
    sent = np.abs(shown_s - times_s[newest]) < _FRESH_S + 2 * spacing_s

    figure = Figure((10.0, 4.0), layout="constrained")
    axes = figure.subplots()
    image = axes.imshow(
        np.minimum(distances_m, RANGE_M + 1),
        colormaps["inferno"].with_extremes(over=_FREE, bad=_UNKNOWN),
        aspect="auto",
        interpolation="nearest",
        vmin=0,
        vmax=RANGE_M,
        extent=(0, end_s, 180 - SECTOR_DEG / 2, -180 - SECTOR_DEG / 2),
    )
    axes.fill_between(shown_s, -185, 180, where=(~sent).tolist(), color="white", linewidth=0)
    axes.set(xlabel="time, s", ylabel="right of the nose, °", yticks=range(-180, 180, 45))
    axes.set_ylim(180 - SECTOR_DEG / 2, -180 - SECTOR_DEG / 2)
    axes.grid(False)
    figure.colorbar(image, label="distance to the obstacle, m")
    keys = [Patch(color=_FREE, label="free"), Patch(color=_UNKNOWN, label="unknown")]
    axes.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return figure
