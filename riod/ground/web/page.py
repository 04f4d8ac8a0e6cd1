"""The web view's server, and its side panel of state and time plots."""

import io
import math
from collections import deque
from collections.abc import Sequence
from contextlib import redirect_stdout
from typing import Any

import numpy as np
import viser
from viser import uplot

from riod.estimates import PointUse
from riod.ground import palette
from riod.ground.feed import STALE_S, Feed, duration, number
from riod.ground.text import html_text
from riod.ground.web import ring_layer, scene
from riod.ground.web.map_layer import KEYS, MapLayer
from riod.telemetry import Message, PoseMessage, ScanMessage, StatusMessage

_WINDOW_S = 60.0
_PLOT_STEP_S = 0.1
_SLOW_REDRAW_S = 0.5
_MAGNIFICATION = 10  # a healthy ellipsoid is smaller than the drone
_XYZ = tuple(zip("xyz", palette.AXES, strict=True))
# The browser itself uncovers this notice unless updates keep restarting the animation, so a page
# that has lost its server does not go on showing a state.
_WATCHDOG = """<style>@keyframes riod-frozen {{ to {{ visibility: visible }} }}</style>
<div id="riod-frozen" data-beat="{beat}"
style="position:absolute;inset:0;padding:8px 12px;visibility:hidden;
background:{colour};animation:riod-frozen 0s {delay_s}s forwards">
<b style="font-size:1.4em">STALE</b> No updates from riod monitor.</div>"""


class _LocalServer(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> None:
        """Refuse: viser would relay the flight through a public server."""


class _Plot:
    """The last minute of a few values."""

    def __init__(self, gui: viser.GuiApi, title: str, lines: Sequence[tuple[str, str]]) -> None:
        self._rows: deque[tuple[float, ...]] = deque(maxlen=round(_WINDOW_S / _PLOT_STEP_S))
        self._width = 1 + len(lines)
        keys = " ".join(f'<span style="color:{c};margin-left:8px">{n}</span>' for n, c in lines)
        gui.add_html(f'<div style="padding:2px 12px 0;font-size:13px"><b>{title}</b>{keys}</div>')
        self._chart = gui.add_uplot(
            self._columns(0.0),
            (uplot.Series(), *(uplot.Series(label=n, stroke=c, width=1.5) for n, c in lines)),
            scales={"x": uplot.Scale(time=False, auto=False, range=(-_WINDOW_S, 0.0))},
            axes=(uplot.Axis(size=24, gap=0), uplot.Axis(size=46, space=14)),
            legend=uplot.Legend(show=False),
            height=104,
            padding=(6, 12, 0, 0),
        )

    def add(self, now_s: float, values: Sequence[float]) -> None:
        if not self._rows or now_s - self._rows[-1][0] >= _PLOT_STEP_S:
            self._rows.append((now_s, *values))

    def draw(self, now_s: float) -> None:
        self._chart.data = self._columns(now_s)

    def _columns(self, now_s: float) -> tuple[Any, ...]:
        table = np.array(self._rows, np.float64).reshape(-1, self._width)
        table[:, 0] -= now_s
        return tuple(np.ascontiguousarray(table[table[:, 0] >= -_WINDOW_S].T))


class Page:
    """One viser server that shows a feed to any number of browsers."""

    def __init__(self, feed: Feed, host: str, port: int) -> None:
        self._feed = feed
        with redirect_stdout(io.StringIO()):  # its banner would land among JSON lines
            self._server = server = _LocalServer(host, port, label="riod", verbose=False)
        self.port = server.get_port()
        server.initial_camera.position = (-6.0, -7.0, 6.0)
        server.initial_camera.look_at = (1.0, 0.0, 0.0)
        self._scene = scene.Scene(server.scene)
        self._map = MapLayer(server.scene)
        self._ring = ring_layer.RingLayer(server.scene)
        self._slow_due_s = -math.inf
        self._beat = 0

        gui = server.gui
        gui.configure_theme(dark_mode=True, show_logo=False, show_share_button=False)
        gui.main_panel.dock_right()
        gui.main_panel.set_width(400)
        self._banner = gui.add_html("")
        self._figures = gui.add_html("")
        self._legend = gui.add_html("")
        self._position = _Plot(gui, "Position, m", _XYZ)
        self._velocity = _Plot(gui, "Velocity, m/s", _XYZ)
        self._sigma = _Plot(gui, "Position 3σ, m", _XYZ)
        used, rejected = (palette.POINTS[use][1] for use in (PointUse.DOPPLER, PointUse.OUTLIER))
        self._counts = _Plot(gui, "Points", (("used", used), ("rejected", rejected)))
        self._follow = gui.add_checkbox("Follow the drone", False)
        self._magnify = gui.add_checkbox(f"Ellipsoid ×{_MAGNIFICATION}", False)
        self._clear_wanted = False
        gui.add_button("Clear path and points").on_click(self._want_clear)

    def add(self, message: Message, now_s: float) -> None:
        """Take a message that has just arrived."""
        self._feed.add(message, now_s)
        if isinstance(message, PoseMessage) and scene.drawable(message):
            self._scene.add_pose(message)
            self._position.add(now_s, message.position_m)
            self._velocity.add(now_s, message.velocity_mps)
            self._sigma.add(now_s, [3 * sigma for sigma in message.position_sigma_m])
        elif isinstance(message, ScanMessage):
            self._scene.add_scan(message)
            used = sum(message.use_counts.get(use, 0) for use in ("doppler", "trail", "landmark"))
            self._counts.add(now_s, (used, message.points - used))

    def draw(self, now_s: float) -> None:
        """Send what has changed to the browsers."""
        feed = self._feed
        if self._clear_wanted:
            self._clear_wanted = False
            self._scene.clear()
        self._beat += 1
        with self._server.atomic():
            self._banner.content = _banner(feed, now_s, self._beat)
            self._figures.content = _figures(feed, now_s)
            self._scene.draw(
                pose_fresh=not feed.stale_for(PoseMessage, now_s),
                scan_fresh=not feed.stale_for(ScanMessage, now_s),
                magnification=_MAGNIFICATION if self._magnify.value else 1,
            )
            self._ring.draw(feed.ring(now_s), feed.pose)
            if now_s >= self._slow_due_s:
                self._slow_due_s = now_s + _SLOW_REDRAW_S
                self._scene.draw_history()
                self._map.draw(feed.map)
                self._legend.content = _legend(feed.map is not None, feed.obstacles is not None)
                for plot in (self._position, self._velocity, self._sigma, self._counts):
                    plot.draw(now_s)
        self._move_cameras()

    def close(self) -> None:
        """Stop the server."""
        with redirect_stdout(io.StringIO()):
            self._server.stop()

    def _want_clear(self, _: object) -> None:
        self._clear_wanted = True  # this runs on one of viser's threads

    def _move_cameras(self) -> None:
        if self._follow.value and (position_m := self._scene.position_m) is not None:
            for client in self._server.get_clients().values():
                camera = client.camera
                camera.position = camera.position + position_m - camera.look_at  # moves both


def _banner(feed: Feed, now_s: float, beat: int) -> str:
    headline = feed.headline(now_s)
    age_s = feed.stale_for(StatusMessage, now_s)
    notes = [headline.reason]
    if feed.status is not None and not age_s:
        notes += [f"Warning: {warning}" for warning in feed.status.warnings[:5]]
    age = f" {duration(age_s)}" if 0 < age_s < math.inf else ""
    return (
        f'<div style="position:relative;margin:0 12px 6px;padding:8px 12px;border-radius:4px;'
        f'color:white;overflow:hidden;overflow-wrap:anywhere;background:{headline.colour}">'
        f'<b id="riod-state" style="font-size:1.4em">{headline.label}{age}</b>'
        + "".join(f'<div style="font-size:13px">{html_text(note)}</div>' for note in notes)
        + _WATCHDOG.format(beat=beat, colour=palette.STALE, delay_s=STALE_S + 0.2)
        + "</div>"
    )


def _figures(feed: Feed, now_s: float) -> str:
    rows: list[tuple[type[Message], str, str]] = []
    if pose := feed.pose:
        place = ", ".join(number(value, 2) for value in pose.position_m)
        speed = number(math.hypot(*pose.velocity_mps), 2)
        yaw = number(pose.rotation_deg[2], 0)
        rows.append((PoseMessage, "Pose", f"{place} m · {speed} m/s · yaw {yaw}°"))
    if status := feed.status:
        imu, radar = number(status.imu_rate_hz, 0), number(status.radar_rate_hz, 0)
        rates = f"IMU {imu} Hz · radar {radar} Hz · poses {number(status.pose_rate_hz, 0)} Hz"
        rows.append((StatusMessage, "Rates", rates))
        if radars := feed.radar_lines():
            rows.append((StatusMessage, "Radars", " · ".join(radars)))
        if status.height_problem:
            rows.append((StatusMessage, "Height", "UNSURE"))
        if home := feed.home_line():
            rows.append((StatusMessage, "Home", home))
        if on_map := feed.map_line(now_s):
            rows.append((StatusMessage, "Map", on_map))
        if fixes := feed.gnss_line(now_s):
            rows.append((StatusMessage, "GNSS", html_text(fixes)))
        if nearest := feed.obstacle_line(now_s):
            rows.append((StatusMessage, "Nearest", nearest))
    if feed.scans:
        scan = feed.scans[-1]
        tracked = f"{scan.points} points · {scan.trails} trails · {scan.landmarks} landmarks"
        rows.append((ScanMessage, "Scan", tracked))
    stale = "opacity:0.4;text-decoration:line-through"
    return "".join(
        f'<div style="padding:0 12px;font-size:13px;font-variant-numeric:tabular-nums;'
        f'{stale if feed.stale_for(kind, now_s) else ""}">'
        f'<b style="display:inline-block;width:4.6em">{name}</b>{text}</div>'
        for kind, name, text in rows
    )


def _legend(with_map: bool, with_ring: bool) -> str:
    keys = [("●", *point) for point in palette.POINTS.values()] + [
        ("◆", "trails", palette.POINTS[PointUse.TRAIL][1]),
        ("◆", "landmarks", palette.POINTS[PointUse.LANDMARK][1]),
        ("•", "earlier points", scene.EARLIER_COLOUR),
        ("●", "3σ ellipsoid", scene.ELLIPSOID_COLOUR),
        *(KEYS if with_map else ()),
        *(ring_layer.KEYS if with_ring else ()),
    ]
    items = " ".join(
        f'<span style="white-space:nowrap;margin-right:8px">'
        f'<span style="color:{colour}">{mark}</span> {name}</span>'
        for mark, name, colour in keys
    )
    return f'<div style="padding:4px 12px 8px;font-size:13px">{items}</div>'
