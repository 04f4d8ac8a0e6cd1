"""The report's figure of the radar map."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from riod.ground import palette
from riod.ground.report.facts import Facts
from riod.mapping.file import Map
from riod.mapping.submaps import thinned

CAPTION = (
    "In the map's frame. Each closure joins a place on the path to the earlier place whose "
    "points it fitted. Doubled walls or furniture mean a loop that was not closed."
)
_MOST_POINTS = 40_000


def radar_map(facts: Facts, drawn: Map | None) -> Figure | None:
    """From above, coloured by height."""
    if drawn is None:
        return None
    figure = Figure((10.0, 6.5), layout="constrained")
    axes = figure.subplots()
    cloud = thinned(drawn.cloud(), _MOST_POINTS)[0][::-1]
    if len(cloud):
        low_m, high_m = np.percentile(cloud[:, 2], [2, 98])
        sizes = 1.5 * np.sqrt(cloud[:, 3]).clip(max=5)
        points = axes.scatter(
            cloud[:, 0], cloud[:, 1], sizes, cloud[:, 2], vmin=low_m, vmax=high_m, linewidths=0
        )
        points.set_rasterized(True)
        figure.colorbar(points, label="z, m", shrink=0.6)
    if len(facts.trajectory):
        way_m = facts.trajectory.positions_m
        axes.plot(
            way_m[:, 0], way_m[:, 1], "--", color="#8c959f", label="odometry, in its own frame"
        )
    if len(drawn.path):
        axes.plot(drawn.path[:, 1], drawn.path[:, 2], color="#24292f", label="path on the map")
    label, colour = f"{len(drawn.closures)} closures", palette.AXES[0]
    axes.add_collection(LineCollection(list(drawn.closures[..., :2]), colors=colour))
    axes.plot(*drawn.closures[:, 0, :2].T, "o", color=colour, markersize=4, label=label)
    axes.plot(0, 0, "*", color=palette.AXES[1], markersize=12, label="the map's origin")
    axes.set(title=f"{len(drawn.points)} submaps, from above", xlabel="x, m", ylabel="y, m")
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4)
    return figure
