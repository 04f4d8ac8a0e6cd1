"""The 3D half of the web view. Its nodes are made once and only ever updated."""

from collections import deque
from collections.abc import Sequence

import numpy as np
import viser
from numpy.typing import NDArray

from riod import rotations
from riod.estimates import PointUse
from riod.ground import palette
from riod.ground.web.track import Track
from riod.samples import Array, Vec3
from riod.telemetry import PointCm, PoseMessage, ScanMessage

PATH_COLOUR = "#f1f3f5"
ELLIPSOID_COLOUR = "#a78bfa"
EARLIER_COLOUR = "#5c6f8a"
_RECENT_SCANS = 5
_EARLIER_POINTS = 8000
_MAX_SHOWN = 2048  # of each kind, from one message
_TIP_POINTS = 128  # the path's newest part is redrawn often, and the whole of it seldom
_FAR_M = 1e6
_GAP_S = 2.0
_USE_COLOURS = np.array([palette.rgb(palette.POINTS[use][1]) for use in PointUse], np.uint8)
_NOWHERE = np.zeros((0, 3), np.float32)


def drawable(pose: PoseMessage) -> bool:
    """Whether its numbers are fit to hand to a renderer."""
    numbers = (
        *pose.position_m,
        *pose.orientation,
        *pose.velocity_mps,
        *pose.position_sigma_m,
        *pose.position_correlation,
    )
    return all(abs(value) < _FAR_M for value in numbers) and max(map(abs, pose.orientation)) > 0.1


def ellipsoid(pose: PoseMessage) -> tuple[Array, Array]:
    """The half axes of the position's 3σ ellipsoid, and the rotation that turns it into place."""
    xy, xz, yz = pose.position_correlation
    sigma_m = np.array(pose.position_sigma_m)
    covariance = np.array([[1, xy, xz], [xy, 1, yz], [xz, yz, 1]]) * np.outer(sigma_m, sigma_m)
    variances, axes = np.linalg.eigh(covariance)
    return 3 * np.sqrt(np.maximum(variances, 1e-8)), axes * np.sign(np.linalg.det(axes))


class Scene:
    """The vehicle, its path and what the radar sees."""

    def __init__(self, scene: viser.SceneApi) -> None:
        self._track = Track()
        self._pose: PoseMessage | None = None
        self._scans: deque[ScanMessage] = deque(maxlen=_RECENT_SCANS)
        self._earlier: deque[PointCm] = deque(maxlen=_EARLIER_POINTS)

        def cloud(name: str, colour: str, size_m: float, diamond: bool) -> viser.PointCloudHandle:
            return scene.add_point_cloud(
                name,
                _NOWHERE,
                palette.rgb(colour),
                point_size=size_m,
                point_shape="diamond" if diamond else "circle",
                point_shading="flat",
                precision="float32",
            )

        def lines(name: str, points: NDArray[np.float32], colour: str) -> viser.LineSegmentsHandle:
            return scene.add_line_segments(
                name, points, palette.rgb(colour), thickness=2.0, thickness_units="screen"
            )

        scene.add_grid(
            "/grid",
            infinite_grid=True,
            cell_size=1.0,
            section_size=5.0,
            cell_color=(52, 56, 64),
            section_color=(76, 82, 94),
            fade_distance=80.0,
            shadow_opacity=0.0,
        )
        scene.add_frame("/origin", axes_length=0.5, axes_radius=0.008)
        self._path = lines("/path", self._track.segments(), PATH_COLOUR)
        self._tip = lines("/tip", self._track.segments(), PATH_COLOUR)
        self._vehicle = scene.add_frame(
            "/vehicle", axes_length=0.45, axes_radius=0.018, visible=False
        )
        self._airframe = lines("/vehicle/airframe", _quadcopter(), PATH_COLOUR)
        self._ellipsoid = scene.add_icosphere(
            "/uncertainty",
            color=palette.rgb(ELLIPSOID_COLOUR),
            opacity=0.55,
            cast_shadow=False,
            receive_shadow=False,
            visible=False,
        )
        self._earlier_points = cloud("/earlier", EARLIER_COLOUR, 0.03, False)
        self._points = cloud("/points", EARLIER_COLOUR, 0.09, False)
        self._trails = cloud("/trails", palette.POINTS[PointUse.TRAIL][1], 0.2, True)
        self._landmarks = cloud("/landmarks", palette.POINTS[PointUse.LANDMARK][1], 0.3, True)

    def add_pose(self, pose: PoseMessage) -> None:
        """Take a drawable pose."""
        last, self._pose = self._pose, pose
        jumped = (
            not last or last.resets != pose.resets or abs(pose.timestamp - last.timestamp) > _GAP_S
        )
        self._track.add(pose.position_m, jumped)

    def add_scan(self, scan: ScanMessage) -> None:
        """Take a scan. The points that it tracked stay on, faintly."""
        self._scans.append(scan)
        points = zip(scan.points_cm[:_MAX_SHOWN], scan.point_use, strict=False)
        self._earlier.extend(point for point, use in points if use >= PointUse.TRAIL)

    def clear(self) -> None:
        """Forget the path and the points."""
        self._track.clear()
        self._earlier.clear()
        self._scans.clear()

    @property
    def position_m(self) -> Vec3 | None:
        """Where the vehicle is drawn."""
        return None if self._pose is None else self._pose.position_m

    def draw(self, pose_fresh: bool, scan_fresh: bool, magnification: float) -> None:
        """Update what moves. Stale points vanish, and a stale vehicle changes colour."""
        if (pose := self._pose) is not None:
            half_axes_m, turn = ellipsoid(pose)
            self._vehicle.position = self._ellipsoid.position = np.array(pose.position_m)
            self._vehicle.wxyz = np.roll(pose.orientation, 1) / np.linalg.norm(pose.orientation)
            self._ellipsoid.wxyz = np.roll(rotations.quat_from_matrix(turn), 1)
            self._ellipsoid.scale = tuple((magnification * half_axes_m).tolist())
            self._tip.points = self._track.segments(_TIP_POINTS)
        self._vehicle.visible = pose is not None
        self._ellipsoid.visible = pose is not None and pose_fresh
        colour = PATH_COLOUR if pose_fresh else palette.POINTS[PointUse.OUTLIER][1]
        self._airframe.colors = np.array(palette.rgb(colour), np.uint8)

        if not scan_fresh:
            self._scans.clear()
        uses = [use for scan in self._scans for use in scan.point_use[:_MAX_SHOWN]]
        self._points.points = metres([p for s in self._scans for p in s.points_cm[:_MAX_SHOWN]])
        self._points.colors = _USE_COLOURS[[u if 0 <= u < len(PointUse) else 0 for u in uses]]
        newest = self._scans[-1] if self._scans else None
        self._trails.points = metres(newest.trails_cm[:_MAX_SHOWN] if newest else [])
        self._landmarks.points = metres(newest.landmarks_cm[:_MAX_SHOWN] if newest else [])

    def draw_history(self) -> None:
        """Update what is large and changes slowly."""
        self._path.points = self._track.segments()
        self._earlier_points.points = metres(self._earlier)


def metres(points_cm: Sequence[PointCm]) -> NDArray[np.float32]:
    """Telemetry's points, as viser takes them."""
    return np.array(points_cm, np.float32).reshape(-1, 3) / np.float32(100)


def _quadcopter() -> NDArray[np.float32]:
    hubs = 0.18 * np.array([[1, 1, 0], [-1, -1, 0], [1, -1, 0], [-1, 1, 0]])
    angles = np.linspace(0, 2 * np.pi, 17)
    ring = 0.12 * np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=1)
    rotor = np.stack([ring[:-1], ring[1:]], axis=1)
    return np.concatenate([hubs.reshape(2, 2, 3), *(rotor + hub for hub in hubs)], dtype=np.float32)
