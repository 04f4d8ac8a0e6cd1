"""The folder that `riod replay` writes."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any

import msgspec
import numpy as np
import tomli_w

from riod import __version__
from riod.config import Config
from riod.errors import RiodError
from riod.estimates import Calibration
from riod.estimator.graph_smoother import smooth
from riod.recording import Recording
from riod.recording.writer import build_name
from riod.replay import history
from riod.replay.export import ViewerExport
from riod.replay.run import Replay, SentPoses, Step, replay
from riod.samples import Sample
from riod.trajectory import Trajectory, write_tum

SUMMARY_VERSION = 1
_SMOOTHING_BYTES_PER_SCAN = 120_000
_TABLES_WITHOUT_EFFECT = {"autopilot", "telemetry", "recorder", "bag"}


def replay_to_folder(
    recording: Recording,
    config: Config,
    folder: Path,
    export: bool = False,
    on_progress: Callable[[], object] = lambda: None,
    smoothed: bool = False,
) -> dict[str, Any]:
    """Replay, write the files and return the summary. A run that breaks off changes no file."""
    folder.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder, prefix=".replay-") as name:
        draft = Path(name)
        with ExitStack() as stack:
            kept = history.HistoryWriter(draft / history.FILE_NAME, config, recording.path.name)
            stack.enter_context(kept)
            viewer = stack.enter_context(ViewerExport(draft / "replay.mcap")) if export else None

            def on_steps(steps: Sequence[Step]) -> None:
                if viewer:
                    viewer.add(steps)
                on_progress()

            result = replay(recording, config, kept, on_steps)
        summary = _summary(recording, config, result)
        trajectory, calibration = result.trajectory, result.estimator.calibration
        if smoothed and len(trajectory):
            _require_memory(result.scans)
            started_s = process_time()
            whole = smooth(_reported(recording, on_progress), config, calibration.time_offset_s)
            write_tum(draft / "causal.tum", trajectory)
            trajectory, calibration = whole.trajectory, whole.calibration
            summary |= _builtins(_extent(trajectory) | {"calibration": calibration})
            summary["smoothing_cpu_s"] = process_time() - started_s
        write_tum(draft / "trajectory.tum", trajectory)
        text = msgspec.json.format(msgspec.json.encode(summary))
        (draft / "summary.json").write_bytes(text + b"\n")
        if len(trajectory):
            calibrated = calibrated_config(config, calibration)
            (draft / "calibration.toml").write_text(calibrated, encoding="utf-8")
        (folder / "causal.tum").unlink(missing_ok=True)  # an earlier run's would mislead
        for path in draft.iterdir():
            path.replace(folder / path.name)
    return summary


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


def calibrated_config(config: Config, calibration: Calibration) -> str:
    """A config file: the settings that differ from the defaults, with the learnt mounting."""
    tables = _differences(config, Config())
    tables.setdefault("radar", {}).update(
        position_m=_rounded(calibration.position_m, 4),
        rotation_deg=_rounded(calibration.rotation_deg, 3),
        time_offset_s=_rounded(np.clip(calibration.time_offset_s, -1, 1), 5),
    )
    return (
        "# The replay's configuration, with the radar's mounting and time offset as learnt.\n"
        "# Use it with -c, or copy those three keys. Their standard deviations:\n"
        f"#   position_m {_rounded(calibration.position_sigma_m, 4)}\n"
        f"#   rotation_deg {_rounded(calibration.rotation_sigma_deg, 3)}\n"
        f"#   time_offset_s {_rounded(calibration.time_offset_sigma_s, 5)}\n"
    ) + tomli_w.dumps({"version": config.version} | tables)


def _rounded(value: Any, digits: int) -> Any:
    return np.round(value, digits).tolist()


def _differences(config: Config, base: Config) -> dict[str, dict[str, Any]]:
    before = msgspec.to_builtins(base)
    changed = {
        name: {key: value for key, value in table.items() if value != before[name][key]}
        for name, table in msgspec.to_builtins(config).items()
        if isinstance(table, dict)
    }
    return {name: table for name, table in changed.items() if table}


def _extent(poses: Trajectory) -> dict[str, Any]:
    ends = poses.positions_m[[0, -1]] if len(poses) else np.zeros((2, 3))
    return {
        "poses": len(poses),
        "duration_s": float(np.diff(poses.times_s).clip(min=0).sum()),
        "path_m": float(poses.distances_m()[-1]) if len(poses) else 0.0,
        "start_to_end_m": float(np.linalg.norm(ends[1] - ends[0])),
    }


def _summary(recording: Recording, config: Config, result: Replay) -> dict[str, Any]:
    estimator = result.estimator
    summary = {
        "version": SUMMARY_VERSION,
        "riod_version": __version__,
        "recording": str(recording.path).encode(errors="replace").decode(),
        "imu_samples": result.imu_samples,
        "scans": result.scans,
        "resets": estimator.resets,
        "estimator_cpu_s": result.estimator_cpu_s,
        **_extent(result.trajectory),
        "health": estimator.health,
        "calibration": estimator.calibration,
        "counters": estimator.counters,
        "dropped_in_reading": dict(recording.dropped),
        "notes": recording.notes,
    }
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
    return _builtins(summary)


def _builtins(summary: dict[str, Any]) -> dict[str, Any]:
    builtins: dict[str, Any] = msgspec.to_builtins(summary, enc_hook=lambda value: value.tolist())
    return builtins


def _why_different(sent: SentPoses, recording: Recording, config: Config) -> str:
    if sent.identical == sent.recorded:
        return ""
    differences = _differences(config, recording.config or config)
    tables = sorted(differences.keys() - _TABLES_WITHOUT_EFFECT)
    if keys := [f"{table}.{key}" for table in tables for key in differences[table]]:
        return f"the settings differ from the flight's: {', '.join(keys)}"
    if sent.differ_after_gap:
        return "the recording lacks messages that the flight had"
    if (flown := recording.details.get("written_by")) != build_name():
        return f"it was flown by {flown}, and this is {build_name()}"
    return "the estimator, or a library that it uses, is not the build that flew"
