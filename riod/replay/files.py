"""The folder that `riod replay` writes."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any, TextIO

import msgspec
from msgspec.structs import replace

from riod import __version__
from riod.config import Config
from riod.errors import RiodError
from riod.estimator.graph_smoother import smooth
from riod.recording import Recording
from riod.recording.rig.aids import AIDS
from riod.recording.rig.causes import Cause, Level
from riod.recording.writer import build_name
from riod.replay import geo, history, obstacles
from riod.replay.evidence import Evidence
from riod.replay.export import ViewerExport
from riod.replay.mapped import FILE_NAMES, MapReplay
from riod.replay.run import Replay, SentPoses, Step, replay
from riod.replay.saved_config import calibrated_config, differences
from riod.replay.verdict import judge
from riod.samples import Array, Sample
from riod.trajectory import Trajectory, tum_line

SUMMARY_VERSION = 1
_SMOOTHING_BYTES_PER_SCAN = 120_000
_TABLES_WITHOUT_EFFECT = {"autopilot", "telemetry", "recorder", "bag", "map", "obstacles", "gnss"}
_CALIBRATION_TITLE = (
    "The replay's configuration, with the radar's mounting and time offset as learnt."
)


class _Poses:
    """Streams the causal trajectory to a file, and keeps only its extent."""

    def __init__(self, file: TextIO) -> None:
        self._file = file
        self.poses, self._duration_s, self._path_m = 0, 0.0, 0.0
        self._first_m = self._last_m = [0.0, 0.0, 0.0]
        self._time_s = math.nan

    def add(self, time_s: float, position_m: Array, orientation: Array) -> None:
        if time_s == self._time_s:
            return
        here_m = position_m.tolist()
        if self.poses:
            self._duration_s += max(time_s - self._time_s, 0.0)
            self._path_m += math.dist(here_m, self._last_m)
        else:
            self._first_m = here_m
        self.poses, self._time_s, self._last_m = self.poses + 1, time_s, here_m
        self._file.write(tum_line(time_s, here_m, orientation))

    def extent(self) -> dict[str, Any]:
        return {
            "poses": self.poses,
            "duration_s": self._duration_s,
            "path_m": self._path_m,
            "start_to_end_m": math.dist(self._first_m, self._last_m),
        }


def replay_to_folder(
    recording: Recording,
    config: Config,
    folder: Path,
    export: bool = False,
    on_progress: Callable[[], object] = lambda: None,
    smoothed: bool = False,
    problems: Sequence[Cause] = (),
    save_map: Path | None = None,
) -> dict[str, Any]:
    """Replay, write the files and return the summary. A run that breaks off changes no file.

    `problems` are those that a check has found in the recording.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder, prefix=".replay-") as name:
        draft = Path(name)
        mapped = MapReplay(config, draft) if config.map.enabled else None
        rings = obstacles.ObstacleReplay(config, draft) if config.obstacles.enabled else None
        located = geo.GeoReplay(recording, draft) if config.gnss.enabled else None
        with ExitStack() as stack:
            kept = history.HistoryWriter(
                draft / history.FILE_NAME, config, recording.path, problems
            )
            stack.enter_context(kept)
            poses = _Poses(stack.enter_context(_open_tum(draft / "trajectory.tum")))
            viewer = stack.enter_context(ViewerExport(draft / "replay.mcap")) if export else None

            def on_steps(steps: Sequence[Step]) -> None:
                for pose in filter(None, (step.estimate for step in steps)):
                    poses.add(pose.time_s, pose.position_m, pose.orientation)
                if viewer:
                    viewer.add(steps)
                if mapped:
                    mapped.add(steps)
                if rings:
                    rings.add(steps)
                if located:
                    located.add(steps)
                on_progress()

            result = replay(recording, config, kept, on_steps, keep_poses=False)
            kept.add_map_problem(mapped.problem if mapped else "")
        with history.open_history(draft / history.FILE_NAME) as (header, records):
            seen = Evidence(header, records)
        summary: dict[str, Any] = _summary(recording, config, result, seen) | poses.extent()
        calibrations = result.estimator.calibrations
        if smoothed and poses.poses:
            _require_memory(result.scans)
            started_s = process_time()
            offsets_s = [calibration.time_offset_s for calibration in calibrations]
            whole = smooth(_reported(recording, on_progress), config, *offsets_s)
            calibrations = whole.calibrations
            (draft / "trajectory.tum").replace(draft / "causal.tum")
            best = mapped.smooth(whole.trajectory) if mapped else whole.trajectory
            summary |= _write_poses(draft / "trajectory.tum", best)
            summary["smoothing_cpu_s"] = process_time() - started_s
        if mapped:
            summary["map"] = mapped.finish(save_map)
        if rings:
            summary["obstacles"] = rings.summary()
        if located:
            summary["gnss"] = located.finish(seen.origin_s)
        summary["calibration"] = calibrations[0]
        if config.extra_radar:
            summary["calibrations"] = calibrations
        summary |= msgspec.to_builtins(summary, enc_hook=lambda value: value.tolist())
        text = msgspec.json.format(msgspec.json.encode(summary))
        (draft / "summary.json").write_bytes(text + b"\n")
        if poses.poses and not summary["verdict"]["wrong"]:
            calibrated = calibrated_config(config, calibrations, _CALIBRATION_TITLE)
            (draft / "calibration.toml").write_text(calibrated, encoding="utf-8")
        # Those of an earlier run would mislead.
        for name in ("causal.tum", obstacles.FILE_NAME, *FILE_NAMES, *geo.FILE_NAMES):
            (folder / name).unlink(missing_ok=True)
        for path in draft.iterdir():
            path.replace(folder / path.name)
    return summary


def _open_tum(path: Path) -> TextIO:
    return path.open("w", encoding="ascii", newline="\n")


def _write_poses(path: Path, trajectory: Trajectory) -> dict[str, Any]:
    with _open_tum(path) as file:
        poses = _Poses(file)
        for row in zip(
            trajectory.times_s.tolist(),
            trajectory.positions_m,
            trajectory.orientations,
            strict=True,
        ):
            poses.add(*row)
    return poses.extent()


def _require_memory(scans: int) -> None:
    needed = scans * _SMOOTHING_BYTES_PER_SCAN
    present = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > present:
        raise RiodError(
            f"smoothing {scans} scans needs about {needed / 1e9:.1f} GB, and this computer has "
            f"{present / 1e9:.1f} GB. Use a larger one, or leave out --smooth."
        )


def _reported(recording: Recording, on_progress: Callable[[], object]) -> Iterator[Sample]:
    for count, sample in enumerate(recording):
        if count % 1024 == 0:
            on_progress()
        yield sample


def _summary(
    recording: Recording, config: Config, result: Replay, seen: Evidence
) -> dict[str, Any]:
    estimator, verdict = result.estimator, judge(seen)
    summary: dict[str, Any] = {
        "version": SUMMARY_VERSION,
        "riod_version": __version__,
        "recording": str(recording.path).encode(errors="replace").decode(),
        "imu_samples": result.imu_samples,
        "scans": result.scans,
        "resets": estimator.resets,
        "estimator_cpu_s": result.estimator_cpu_s,
        "share_with_poses": seen.share_with_poses,
        "verdict": {
            "good": verdict.level <= Level.ADVICE,
            "wrong": any(cause.level is Level.WRONG for cause in verdict.causes),
            "headline": verdict.headline,
            "findings": verdict.findings,
            "causes": [str(cause) for cause in verdict.causes],
        },
        "health": replace(estimator.health, reason=seen.reworded(estimator.health.reason)),
        "height_problem": seen.reworded(estimator.height_problem),
        "counters": estimator.counters,
        "dropped_in_reading": dict(recording.dropped),
        "notes": recording.notes,
        "unused": recording.unused | _unused_samples(recording, config, result, seen),
    }
    if config.extra_radar:
        summary["radar_problems"] = [seen.reworded(text) for text in estimator.radar_problems]
    if config.anchors.positions_m:
        summary["anchor_problem"] = estimator.anchor_problem
    if (sent := result.sent_poses).recorded:
        summary["sent_poses"] = {
            "recorded": sent.recorded,
            "identical": sent.identical,
            "bit_for_bit": sent.identical == sent.recorded,
            "largest_difference_m": sent.largest_difference_m,
            "first_difference_s": sent.first_difference_s,
            "reason": _why_different(sent, recording, config),
        }
    return summary


def _unused_samples(
    recording: Recording, config: Config, result: Replay, seen: Evidence
) -> dict[str, str]:
    """The sensors that were read, and of which the estimator used nothing."""
    radars = result.sensors - {*AIDS, *range(len(config.radars))}
    unused = {f"extra_radar.{n}": "the config has no table for it" for n in sorted(radars, key=str)}
    for aid in AIDS:
        if aid in result.sensors and aid not in seen.measured:
            enabled = getattr(config.estimator, aid)
            why = "none of its readings was fit to use" if enabled else f"estimator.{aid} is false"
            unused[recording.details.get(f"{aid}_topic", f"the {aid}")] = why
    return unused


def _why_different(sent: SentPoses, recording: Recording, config: Config) -> str:
    if sent.identical == sent.recorded:
        return ""
    flown_with = recording.config or config
    changed = differences(config, flown_with)
    tables = sorted(changed.keys() - _TABLES_WITHOUT_EFFECT)
    keys = [f"{table}.{key}" for table in tables for key in changed[table]]
    if keys := keys + ["extra_radar"] * (len(config.radars) < len(flown_with.radars)):
        return f"the settings differ from the flight's: {', '.join(keys)}"
    if sent.differ_after_gap:
        return "the recording lacks messages that the flight had"
    if (flown := recording.details.get("written_by")) != build_name():
        return f"it was flown by {flown}, and this is {build_name()}"
    return "the estimator, or a library that it uses, is not the build that flew"
