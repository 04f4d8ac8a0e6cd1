"""The radar map in the web view, drawn in the odometry's frame so that live points fall on it."""

import math

import numpy as np
import viser

from riod.ground import palette
from riod.ground.web.scene import metres
from riod.mapping.places import seen_from
from riod.telemetry import MapMessage

_POINTS, _PATH, _CLOSURES = "#d9c9a3", "#ffd43b", "#f03e9e"
KEYS = (("■", "map", _POINTS), ("—", "path on the map", _PATH), ("—", "closures", _CLOSURES))


class MapLayer:
    """The map's points, this flight's corrected path, the closures, and the map's origin."""

    def __init__(self, scene: viser.SceneApi) -> None:
        self._shown: MapMessage | None = None
        self._frame = scene.add_frame("/map", axes_length=0.8, axes_radius=0.02, visible=False)
        self._points = scene.add_point_cloud(
            "/map/points",
            metres([]),
            palette.rgb(_POINTS),
            point_size=0.09,
            point_shading="flat",
            precision="float32",
        )
        self._path, self._closures = (
            scene.add_line_segments(
                f"/map/{name}",
                metres([]).reshape(0, 2, 3),
                palette.rgb(colour),
                thickness=thickness,
                thickness_units="screen",
            )
            for name, colour, thickness in (("path", _PATH, 1.5), ("closures", _CLOSURES, 4.0))
        )

    def draw(self, message: MapMessage | None) -> None:
        """Until riod has found itself, a saved map lies where its own flight began."""
        if message is self._shown:
            return
        self._shown = message
        move = np.array([*message.shift_m, math.radians(message.turn_deg)] if message else [np.nan])
        self._frame.visible = bool((abs(move) < 1e6).all())
        if not (message and self._frame.visible):
            return
        origin = seen_from(move, np.zeros(4))
        self._frame.position = origin[:3]
        self._frame.wxyz = np.array([math.cos(origin[3] / 2), 0, 0, math.sin(origin[3] / 2)])
        self._points.points = metres(message.points_cm)
        path_m = metres(message.path_cm)
        self._path.points = np.stack([path_m[:-1], path_m[1:]], axis=1)
        ends = [end for closure in message.closures_cm for end in closure]
        self._closures.points = metres(ends).reshape(-1, 2, 3)
