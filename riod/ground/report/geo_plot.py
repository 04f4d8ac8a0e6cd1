"""The report's figure of the flight on the Earth."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from riod.gnss.earth import Plane
from riod.ground.report.facts import Facts
from riod.replay import geojson

CAPTION = (
    "North is up. Each position rests only on the fixes before it, so the path steps where riod "
    "takes back fixes that ran astray. geo_trajectory.geojson holds the same for a map viewer."
)


class Gnss(NamedTuple):
    """What a replay found of the fixes."""

    problem: str
    periods: list[tuple[float, str]]  # when each `FixUse` began
    lines: list[tuple[str, list[tuple[float, float]]]]  # those of its GeoJSON


def on_the_earth(facts: Facts, gnss: Gnss) -> Figure | None:
    """From above."""
    lines = [(name, places) for name, places in gnss.lines if name in geojson.COLOURS and places]
    if not lines:
        return None
    longitude_deg, latitude_deg = lines[0][1][0]
    plane, named = Plane(latitude_deg, longitude_deg), set()
    figure = Figure((10.0, 5.0), layout="constrained")
    axes = figure.subplots()
    for name, places in reversed(lines):
        level_m = np.array([plane.position_m(north, east) for east, north in places])
        style = "." if name == geojson.FIXES else "-"
        label = None if name in named else name
        axes.plot(
            -level_m.imag,
            level_m.real,
            style,
            color=geojson.COLOURS[name],
            markersize=3,
            label=label,
        )
        named.add(name)
    axes.set_aspect("equal", "datalim")
    axes.set(xlabel="east, m", ylabel="north, m")
    axes.set_title(f"From {latitude_deg:.6f}° N, {longitude_deg:.6f}° E")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3)
    return figure
