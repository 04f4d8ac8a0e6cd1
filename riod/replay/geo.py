"""GNSS's part of a replay: geo_trajectory.csv and geo_trajectory.geojson."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from riod.gnss import FixUse, GeoAlignment, GeoPose
from riod.recording import Recording
from riod.replay import geojson
from riod.replay.run import Step
from riod.samples import GnssFix, PoseHint

TABLE_NAME, GEOJSON_NAME = FILE_NAMES = ("geo_trajectory.csv", "geo_trajectory.geojson")
_HEADER = "time_s,latitude_deg,longitude_deg,altitude_m,horizontal_sigma_m"
_MOST_PERIODS = 200
_NO_FIXES = (
    "the recording has no fixes. A flight records them with gnss.enabled, a bag needs a topic of "
    "sensor_msgs/NavSatFix, and an autopilot's log needs its GPS messages."
)


class GeoReplay:
    """Writes a row for each pose from the first fix on, and for each fix while there is no pose."""

    def __init__(self, recording: Recording, folder: Path) -> None:
        self._alignment, self._folder = GeoAlignment(), folder
        (folder / TABLE_NAME).write_text(f"{_HEADER}\n", encoding="ascii", newline="\n")
        self._from_riod = recording.config is not None
        self._flight = False  # then only the poses that it sent count, as they did in the air
        self._path, self._fixes = geojson.Line(), geojson.Line()
        self._fix_count = self._rows = 0
        self._last: GeoPose | None = None
        self._pose_s = self._row_s = math.nan
        self._periods: list[tuple[float, FixUse]] = []  # when each began
        self._use, self._use_s = FixUse.ABSENT, math.nan
        self._seconds: dict[FixUse, float] = defaultdict(float)

    def add(self, steps: Sequence[Step]) -> None:
        """Take the next steps, and append their rows."""
        with (self._folder / TABLE_NAME).open("a", encoding="ascii", newline="\n") as file:
            for step in steps:
                located = list(self._follow(step))
                self._note(step.time_s)
                name = geojson.PATH_USED if self._use is FixUse.USED else geojson.PATH_UNUSED
                for pose in located:
                    if self._row_s - 1 < pose.time_s <= self._row_s:
                        continue  # a fix is older than the poses around it
                    self._row_s, self._rows = pose.time_s, self._rows + 1
                    self._path.add(pose.latitude_deg, pose.longitude_deg, name)
                    file.write(
                        f"{pose.time_s:.6f},{pose.latitude_deg:.9f},{pose.longitude_deg:.9f},"
                        f"{pose.altitude_m:.3f},{pose.horizontal_sigma_m:.3f}\n"
                    )

    def finish(self, origin_s: float) -> dict[str, Any]:
        """Write the GeoJSON, and return its part of the summary. Times count from `origin_s`."""
        geojson.write_geojson(self._folder / GEOJSON_NAME, self._path, self._fixes)
        total_s, last = sum(self._seconds.values()) or 1.0, self._last
        summary: dict[str, Any] = {
            "fixes": self._fix_count,
            "fixes_used": 0,
            **self._alignment.counters,
            "rows": self._rows,
            "replacements": self._alignment.replacements,
            "shares": {use.value: time_s / total_s for use, time_s in self._seconds.items()},
            "periods": [(time_s - origin_s, use.value) for time_s, use in self._periods],
            "problem": "" if self._fix_count else _NO_FIXES,
        }
        if last:
            summary["horizontal_sigma_m"] = last.horizontal_sigma_m
        if last and last.bearing_deg is not None:
            summary["bearing_deg"] = last.bearing_deg
            summary["bearing_sigma_deg"] = last.bearing_sigma_deg
        return summary

    def _follow(self, step: Step) -> Iterator[GeoPose]:
        alignment, pose = self._alignment, step.estimate
        for sample in step.samples:
            if isinstance(sample, PoseHint) and self._from_riod:
                self._flight = True
                alignment.add(sample)
            elif isinstance(sample, GnssFix):
                alignment.add(sample)
                if sample.has_position and math.isfinite(sample.time_s):
                    self._fix_count += 1
                    self._fixes.add(sample.latitude_deg, sample.longitude_deg, geojson.FIXES)
                    if not (pose and alignment.use(step.time_s) is not FixUse.NO_ODOMETRY):
                        yield alignment.locate_without_pose(sample)
        if pose and pose.time_s != self._pose_s and (step.sent or not self._flight):
            self._pose_s = pose.time_s
            alignment.follow(pose)
            if located := alignment.locate():
                self._last = located
                yield located

    def _note(self, time_s: float) -> None:
        if time_s > self._use_s:
            self._seconds[self._use] += time_s - self._use_s
        use = self._alignment.use(time_s)
        if (use is not self._use or not self._periods) and len(self._periods) < _MOST_PERIODS:
            self._periods.append((time_s, use))
        self._use, self._use_s = use, time_s


def gnss_rows(summary: dict[str, Any] | None) -> dict[str, Any]:
    """For the table that the command prints."""
    if not summary:
        return {}
    if summary["problem"]:
        return {"GNSS": f"not used: {summary['problem']}"}
    shares = dict(summary["shares"])
    lines = [f"used for {shares.pop(FixUse.USED, 0):.0%} of the time"]
    if "horizontal_sigma_m" in summary:
        lines[0] += f"; the last position has a sigma of {summary['horizontal_sigma_m']:.1f} m"
    lines += [f"not for {share:.0%}: {why}" for why, share in shares.items() if share >= 0.005]
    if "bearing_deg" in summary:
        bearing = f"{summary['bearing_deg']:.1f}° ± {summary['bearing_sigma_deg']:.1f}°"
        lines.append(f"the odometry's x axis points {bearing} clockwise from north")
    return {"GNSS": lines}
