"""Makes building.png: a simulated flight through the building, with the map that riod made.

Fly `riod hil --course building --out DIR`, and run `python -m docs.images.building DIR`.
"""

import argparse
from pathlib import Path

import msgspec
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from riod.bench.hil.closed_loop import STATIONS
from riod.bench.hil.results import Report
from riod.bench.hil.storeys import GAP_S, draw_storeys
from riod.mapping.file import load_map
from riod.samples import Array
from riod.sim.buildings.building import Building
from riod.trajectory import read_tum

VIEW = np.array([[1.0, 0.0], [0.32, 0.36], [0.0, 1.25]])
"""An oblique projection, from x, y and z to the page."""
OUT, BACK, GAP, ECHO, INK = "#0072b2", "#e69f00", "#cf222e", "#2f9e6e", "#24292f"


def draw_building(axes: Axes, building: Building) -> None:
    """The top of each floor and step, and the near face of each wall across the route."""
    top_m = building.walls.highs_m[:, 2].max()
    for low, high in zip(building.solids.lows_m, building.solids.highs_m, strict=True):
        (x0, y0, z0), (x1, y1, z1) = low, high
        if z1 - z0 < 0.21 and y1 - y0 > 1.5 and z1 < top_m:
            face, colour = [(x0, y0, z1), (x1, y0, z1), (x1, y1, z1), (x0, y1, z1)], "#d0d7de"
        elif x1 - x0 < 0.21:
            face, colour = [(x0, y0, z0), (x0, y1, z0), (x0, y1, z1), (x0, y0, z1)], "#8c959f"
        else:
            continue
        axes.fill(*(face @ VIEW).T, facecolor=colour, edgecolor="#6e7781", alpha=0.35, lw=0.5)


def label(axes: Axes, text: str, place_m: Array, offset: tuple[float, float]) -> None:
    """A text with a line to this place."""
    line = {"arrowstyle": "-", "color": INK, "lw": 0.8}
    axes.annotate(text, place_m @ VIEW, offset, textcoords="offset points", arrowprops=line)


def main() -> None:
    """Writes the picture beside this file."""
    parser = argparse.ArgumentParser(description=__doc__.split("\n")[0])
    parser.add_argument("folder", type=Path, metavar="DIR")
    folder = parser.parse_args().folder
    report = msgspec.json.decode((folder / "result.json").read_bytes(), type=Report)
    home_m = next(m for case in report.cases if (m := case.value("home_m")) is not None)
    building, truth = draw_storeys(report.seed), read_tum(folder / "truth.tum")
    path_m, times_s = truth.positions_m, truth.times_s
    turn = int(np.linalg.norm(path_m - building.route_m[-1], axis=1).argmin())
    silent = int(np.linalg.norm(path_m[:turn] - building.route_m[-2], axis=1).argmin())
    gap = slice(silent, int(np.searchsorted(times_s, times_s[silent] + GAP_S)))
    echoes_m = load_map(max(folder.glob("recordings/*.map"))).cloud()[:, :3]

    figure = Figure((11, 4.3), dpi=110, layout="constrained")
    axes = figure.subplots()
    draw_building(axes, building)
    axes.plot(*(echoes_m @ VIEW).T, ".", ms=1.2, color=ECHO, alpha=0.45, label="riod's radar map")
    axes.plot(*(path_m[:turn] @ VIEW).T, color=OUT, lw=2.2, label="true path out, steered by sight")
    axes.plot(*(path_m[turn:] @ VIEW).T, color=BACK, lw=2.2, label="back, on riod's poses alone")
    axes.plot(*(path_m[gap] @ VIEW).T, color=GAP, lw=4, label=f"no radar for {GAP_S:g} s")
    label(axes, f"home, to {100 * home_m:.0f} cm", path_m[0], (-95, -52))
    length_m = 2 * np.linalg.norm(np.diff(building.route_m[1:], axis=0), axis=1).sum()
    name = STATIONS[report.setup].NAME
    title = f"Simulated: {name} flies {length_m:.0f} m through six doors, up a storey and home"
    axes.set_title(title, color=INK)
    corners = np.vstack([building.walls.lows_m, building.walls.highs_m]) @ VIEW
    axes.set(xlim=corners[:, 0].min() + np.array([-0.3, np.ptp(corners[:, 0]) + 0.3]))
    axes.set(ylim=(corners[:, 1].min() - 0.8, corners[:, 1].max() + 0.2), aspect="equal")
    axes.set_axis_off()
    figure.legend(loc="outside lower center", ncols=4, frameon=False, markerscale=7)
    figure.savefig(Path(__file__).with_name("building.png"))


if __name__ == "__main__":
    main()
