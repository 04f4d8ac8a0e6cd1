"""What a recording holds."""

import math
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from riod.config.recording import BagConfig
from riod.estimates import Estimate, Health
from riod.recording.base import Recording
from riod.recording.formats.folder import open_autopilot_log
from riod.recording.imported import topics
from riod.recording.rig.check import Checked
from riod.samples import (
    BaroSample,
    GnssFix,
    ImuSample,
    PoseHint,
    RadarScan,
    RangefinderSample,
    RangeScan,
)

_MAX_HEALTH_CHANGES = 50
_PROGRESS_EVERY = 4096


class _Timing:
    def __init__(self) -> None:
        self.duration_s = self._longest_s = 0.0
        self._steps = 0
        self._last_s = math.nan

    def add(self, time_s: float) -> None:
        if math.isfinite(time_s):
            if (step_s := time_s - self._last_s) > 0:
                self._steps, self.duration_s = self._steps + 1, self.duration_s + step_s
                self._longest_s = max(self._longest_s, step_s)
            self._last_s = time_s

    def rows(self, name: str) -> dict[str, float]:
        rate_hz = self._steps / self.duration_s if self._steps else 0.0
        return {f"{name}_rate_hz": rate_hz, f"{name}_longest_gap_s": self._longest_s}


class _Radar:
    def __init__(self) -> None:
        self._timing = _Timing()
        self._sizes: Counter[int] = Counter()
        self.doppler_peak_mps, self.has_height = 0.0, False

    @property
    def points(self) -> int:
        return sum(size * count for size, count in self._sizes.items())

    def add(self, scan: RadarScan) -> None:
        self._timing.add(scan.time_s)
        self._sizes[len(scan.points)] += 1
        finite = scan.points[np.isfinite(scan.points[:, :4]).all(axis=1)]
        self.doppler_peak_mps = max(self.doppler_peak_mps, float(abs(finite[:, 3]).max(initial=0)))
        self.has_height = self.has_height or bool(finite[:, 2].any())

    def rows(self) -> dict[str, Any]:
        sizes = sorted(self._sizes) or [0]
        below = np.cumsum([self._sizes[size] for size in sizes])
        middle = sizes[int(np.searchsorted(below, below[-1] / 2))]
        return {
            "scans": self._sizes.total(),
            **self._timing.rows("radar"),
            "points": self.points,
            "points_per_scan": {"least": sizes[0], "median": middle, "most": sizes[-1]},
            "doppler_peak_mps": self.doppler_peak_mps,
        }


def describe_recording(
    recording: Recording, checked: Checked, on_progress: Callable[[], object] = lambda: None
) -> dict[str, Any]:
    """JSON-ready counts, rates and findings. Reads the whole recording."""
    counts: Counter[type] = Counter()
    imu, radars = _Timing(), {0: _Radar()}
    health: list[str] = []
    for number, event in enumerate(recording.events()):
        counts[type(event)] += 1
        if isinstance(event, ImuSample):
            imu.add(event.time_s)
        elif isinstance(event, RadarScan):
            radars.setdefault(event.radar, _Radar()).add(event)
        elif isinstance(event, Health) and len(health) < _MAX_HEALTH_CHANGES:
            text = f"{imu.duration_s:.1f} s: {event.state}: {event.reason}"
            health.append(text.removesuffix(": "))
        if number % _PROGRESS_EVERY == 0:
            on_progress()
    found = {
        "kind": "recording",
        "format": recording.kind,
        **recording.details,
        "duration_s": imu.duration_s,
        "imu_samples": counts[ImuSample],
        **imu.rows("imu"),
        **radars[0].rows(),
        "scans": counts[RadarScan],
        "points": sum(radar.points for radar in radars.values()),
        **{f"radar_{n + 1}_scans": radars[n].rows() for n in sorted(radars) if len(radars) > 1},
        "barometer_samples": counts[BaroSample],
        "rangefinder_samples": counts[RangefinderSample],
        **({"gnss_fixes": counts[GnssFix]} if counts[GnssFix] else {}),
        "range_scans": counts[RangeScan],
        "pose_hints": counts[PoseHint],
        "sent_poses": counts[Estimate],
        "health_changes": health,
        "dropped": dict(recording.dropped),
        "unused": recording.unused,
        "warnings": [*map(str, checked.problems), *recording.notes, *_warnings(radars, checked)],
    }
    if recording.config:
        found["config"] = msgspec.to_builtins(recording.config)
    return found


def describe_autopilot_log(path: Path, bag: BagConfig, gnss: bool = False) -> dict[str, Any]:
    """JSON-ready: which sensors a .ulg or .bin gives, and how fast. It needs no radar's log."""
    log = open_autopilot_log(path)
    chosen = {
        "imu": topics.choose_imu(log, bag),
        "barometer": topics.choose_barometer(log, bag),
        "rangefinder": topics.choose_rangefinder(log, bag),
        "gnss": topics.choose_gnss(log, bag) if gnss else None,
    }
    found: dict[str, Any] = {"kind": "autopilot_log", "format": log.kind}
    read = []
    for role, each in chosen.items():
        if each:
            timing, count = _Timing(), 0
            read += each.parts
            for reading in each.readings(log):
                timing.add(reading.stamp_ns / 1e9)
                count += 1
            found.setdefault("duration_s", timing.duration_s)
            found |= {f"{role}_topic": each.topic, f"{role}_samples": count, **timing.rows(role)}
    return found | {"unused": log.unused_beside(read), "warnings": log.notes}


def _warnings(radars: dict[int, _Radar], checked: Checked) -> list[str]:
    warnings = list(checked.warnings)
    for number, radar in sorted(radars.items()) if not checked.problems else ():
        table = f"extra_radar.{number}" if number else "radar"
        of = f" of {table}" if len(radars) > 1 else ""
        if radar.points and not radar.has_height:
            warnings.append(f"Every point{of} has z = 0: the chirp profile measures no elevation.")
        if radar.points and not radar.doppler_peak_mps:
            warnings.append(f"Every Doppler value{of} is 0: the rig never moved.")
    return warnings
