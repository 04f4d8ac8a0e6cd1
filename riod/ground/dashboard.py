"""The terminal dashboard, laid out for 80 by 24 characters."""

import math
import os
import select
import sys
import textwrap
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from statistics import fmean

from rich.console import Console
from rich.live import Live
from rich.text import Text

from riod.estimates import State
from riod.ground.feed import MOST_RADARS, Feed, duration, number
from riod.ground.subscriber import Subscriber
from riod.ground.text import printable
from riod.telemetry import (
    CalibrationMessage,
    Message,
    PoseMessage,
    ScanMessage,
    StatusMessage,
    radar_name,
)

_REDRAW_S = 0.2
_REASON_LINES = 3
_RADAR_TURN_S = 3.0
# The terminal's own eight colours, which every SSH client has.
_BANNERS = {
    State.WAITING: "black on white",
    State.INITIALIZING: "white on blue",
    State.TRACKING: "black on green",
    State.DEGRADED: "black on yellow",
    State.LOST: "white on red",
}


def run_dashboard(subscriber: Subscriber) -> None:
    """Show the dashboard until q is pressed."""
    feed, console, due_s = Feed(subscriber), Console(), 0.0
    with (
        _quit_key() as quit_pressed,
        Live(console=console, screen=True, auto_refresh=False) as live,
    ):
        while not quit_pressed():
            for message in subscriber.receive(max(due_s - time.monotonic(), 0.0)):
                feed.add(message, time.monotonic())
            if (now_s := time.monotonic()) >= due_s:
                due_s = now_s + _REDRAW_S
                # Asked each time: rich would trust COLUMNS and LINES, which a resize leaves behind.
                width, height = os.get_terminal_size(sys.stdout.fileno())
                console.size = (width or 80, height or 24)
                live.update(render(feed, now_s, *console.size), refresh=True)


def render(feed: Feed, now_s: float, width: int = 80, height: int = 24) -> Text:
    """One screen. It is built of Text objects, in which nothing is read as markup."""
    width = max(width, 20)

    def section(kind: type[Message], title: str, rows: list[str]) -> list[Text]:
        age_s = feed.stale_for(kind, now_s)
        head = Text(title, "bold")
        if age_s:
            mark = "no data" if age_s == float("inf") else f"STALE {duration(age_s)}"
            head = Text.assemble(head, " ", (f" {mark} ", "reverse"))
        return [head, *(Text(row, "dim" if age_s else "") for row in rows)]

    columns = f"{'x':>10}{'y':>10}{'z':>10}{'1 sigma':>17}"
    pose = section(PoseMessage, "Pose", _pose_rows(feed.pose))
    if feed.status and feed.status.height_problem and not feed.stale_for(PoseMessage, now_s):
        pose[0].append(" ").append(" HEIGHT UNSURE ", _BANNERS[State.DEGRADED])
    sensors = _sensor_rows(feed.status)
    if radars := feed.radar_lines():
        sensors.append("  " + "".join(f"{radar:<19}" for radar in radars))
    if home := feed.home_line():
        sensors.append(f"  {'home':<12}{home}")
    if on_map := feed.map_line(now_s):
        sensors.append(f"  {'map':<12}{on_map}")
    if fixes := feed.gnss_line(now_s):
        sensors.append(f"  {'GNSS':<12}{fixes}")
    if nearest := feed.obstacle_line(now_s):
        sensors.append(f"  {'obstacles':<12}{nearest:<24}{_ring_strip(feed.ring(now_s))}")
    learnt = _calibration_rows(feed.calibration, turn=int(now_s / _RADAR_TURN_S))
    calibration = section(CalibrationMessage, "Calibration", learnt)
    for block, note in ((pose, columns), (calibration, "")):
        block[0].pad_right(max(22 - len(block[0]), 0))
        block[0].append(note, "not bold dim")
    lines = [
        *_top(feed, now_s, width),
        *pose,
        *section(StatusMessage, "Sensors", sensors),
        *section(ScanMessage, "Scans", _scan_rows(feed.scans)),
        *calibration,
    ]
    drops = _fit(_drops(feed), width, max(height - len(lines), 1))
    lines += [Text(row, "dim" if feed.stale_for(StatusMessage, now_s) else "") for row in drops]
    lines[-len(drops)].stylize("bold", 0, len("Drops"))
    for line in lines:
        line.truncate(width, overflow="crop")
    return Text("\n", no_wrap=True).join(lines[:height])


def _top(feed: Feed, now_s: float, width: int) -> list[Text]:
    headline, status = feed.headline(now_s), feed.status
    label, where = f" {headline.label}", printable(feed.subscriber.endpoint)
    style, notes = "white on magenta", [headline.reason]
    if status is not None and (age_s := feed.stale_for(StatusMessage, now_s)):
        label += f" {duration(age_s)}"
    elif status is not None:
        style = _BANNERS[status.state]
        where += f"  up {duration(status.uptime_s)}  resets {status.resets}"
        notes += [f"! {printable(warning)}" for warning in status.warnings[:_REASON_LINES]]
    banner = f"{label}  " + f"{where}  q quits ".rjust(width - len(label) - 2)
    rows = [row for note in notes for row in textwrap.wrap(note, width - 1)]
    if len(rows) > _REASON_LINES:
        rows[_REASON_LINES - 1] = rows[_REASON_LINES - 1][: width - 5] + " ..."
    rows = (rows + [""] * _REASON_LINES)[:_REASON_LINES]
    return [Text(banner, f"bold {style}"), *(Text(f" {row}") for row in rows)]


def _vector_row(
    name: str, values: Sequence[float], sigmas: Sequence[float], decimals: int, scale: float = 1.0
) -> str:
    shown = "".join(f"{number(value, decimals, scale):>10}" for value in values)
    spread = "".join(f" {number(sigma, decimals, scale):>7}" for sigma in sigmas)
    return f"  {name:<20}{shown:<30} +-{spread}"


def _pose_rows(pose: PoseMessage | None) -> list[str]:
    if pose is None:
        return [""] * 3
    return [
        _vector_row("position m", pose.position_m, pose.position_sigma_m, 2),
        _vector_row("velocity m/s", pose.velocity_mps, pose.velocity_sigma_mps, 2),
        _vector_row("roll pitch yaw deg", pose.rotation_deg, pose.attitude_sigma_deg, 1),
    ]


def _sensor_rows(s: StatusMessage | None) -> list[str]:
    if s is None:
        return [""] * 2

    def row(name: str, unit: str, decimals: int, scale: float, **figures: float | None) -> str:
        cells = (
            f"{key.replace('_', ' ')} {number(value, decimals, scale)} {unit * (value is not None)}"
            for key, value in figures.items()
        )
        return f"  {name:<12}" + "".join(f"{cell:<21}" for cell in cells)

    return [
        row("rates", "Hz", 1, 1, IMU=s.imu_rate_hz, radar=s.radar_rate_hz, poses=s.pose_rate_hz),
        row(
            "latency",
            "ms",
            1,
            1e3,
            pose=s.latency_s,
            scan=s.scan_delay_s,
            round_trip=s.round_trip_s,
        ),
    ]


def _ring_strip(ring: list[float] | None) -> str:
    """From behind on the left, over the nose, to behind on the right, 10 degrees a character."""
    if ring is None:
        return ""
    marks, half = [], len(ring) // 2
    for k in range(-half, half, 2):
        pair = ring[k], ring[k + 1]
        if found := [distance_m for distance_m in pair if math.isfinite(distance_m)]:
            marks.append(str(int(min(max(min(found), 0), 9))))
        else:
            marks.append("?" if any(map(math.isnan, pair)) else ".")
    return f"[{''.join(marks[: half // 2])}^{''.join(marks[half // 2 :])}]"


def _scan_rows(scans: Sequence[ScanMessage]) -> list[str]:
    """Counts are averaged over the last scans, as they change too fast to read."""
    if not scans:
        return [""] * 3

    def mean(*uses: str) -> str:
        return number(fmean(sum(s.use_counts.get(use, 0) for use in uses) for s in scans), 0)

    updates = []
    for kind in list(scans[-1].innovations)[:6]:
        seen = [s.innovations[kind] for s in scans if kind in s.innovations]
        used, gated = fmean(i.used for i in seen), fmean(i.rejected for i in seen)
        updates.append(f"{printable(kind, 12)} {number(used, 0)}/{number(gated, 0)}")
    last = scans[-1]
    return [
        f"  {'points':<12}{mean('doppler', 'trail', 'landmark') + ' used':<9} "
        f"{mean('outlier', 'airframe', 'filtered')} rejected: {mean('outlier')} outliers, "
        f"{mean('airframe')} airframe, {mean('filtered')} filtered",
        f"  {'used/gated':<12}" + "  ".join(updates),
        f"  {'landmarks':<12}{last.landmarks:<9} trails {last.trails}   "
        f"wrapped {number(fmean(s.wrapped_points for s in scans), 0)}   "
        f"vibration {number(last.vibration_mps2, 2)} m/s2",
    ]


def _calibration_rows(c: CalibrationMessage | None, turn: int) -> list[str]:
    """Several radars take turns, as the screen has room for one."""
    if c is None:
        return [""] * 5
    extra = (c.extra_radars or [])[: MOST_RADARS - 1]
    index = turn % (1 + len(extra))
    name, r = radar_name(index) if extra else "radar", extra[index - 1] if index else c
    return [
        _vector_row(f"{name} position m", r.position_m, r.position_sigma_m, 3),
        _vector_row(f"{name} rotation deg", r.rotation_deg, r.rotation_sigma_deg, 1),
        _vector_row("time offset ms", [r.time_offset_s], [r.time_offset_sigma_s], 1, 1e3),
        _vector_row("accel bias m/s2", c.accel_bias_mps2, c.accel_bias_sigma_mps2, 3),
        _vector_row("gyro bias mrad/s", c.gyro_bias_radps, c.gyro_bias_sigma_radps, 2, 1e3),
    ]


def _drops(feed: Feed) -> list[str]:
    drops = dict(feed.status.drops) if feed.status else {}
    ranked = [("malformed telemetry", feed.subscriber.malformed)]
    ranked += sorted(drops.items(), key=lambda drop: -drop[1])
    items = [f"{printable(name, 32).replace('_', ' ')} {count}" for name, count in ranked if count]
    return items or ["none" if feed.status else "-"]


def _fit(items: list[str], width: int, height: int) -> list[str]:
    """Fill rows with whole items, and say how many are left out."""
    rows = [f"{'Drops':<11}"]
    for index, item in enumerate(items):
        last_row = len(rows) == height
        room = width - len("   +99 more") * (last_row and index + 1 < len(items))
        if index and len(rows[-1]) + 3 + len(item) > room:
            if last_row:
                rows[-1] += f"   +{len(items) - index} more"
                break
            rows.append(" " * 11)
        rows[-1] += f"   {item}"
    return rows


@contextmanager
def _quit_key() -> Iterator[Callable[[], bool]]:
    """Yields a check for the q key. Meanwhile, typing does not echo over the dashboard."""
    if sys.platform == "win32" or sys.stdin is None or not sys.stdin.isatty():
        yield lambda: False
        return
    import termios
    import tty

    keyboard = sys.stdin.fileno()

    def pressed() -> bool:
        if not select.select([keyboard], [], [], 0)[0]:
            return False
        keys = os.read(keyboard, 64)
        return not keys or b"q" in keys.lower()  # nothing to read means that it hung up

    before = termios.tcgetattr(keyboard)
    tty.setcbreak(keyboard)
    try:
        yield pressed
    finally:
        termios.tcsetattr(keyboard, termios.TCSAFLUSH, before)
