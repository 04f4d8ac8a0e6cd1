"""MCAP, ROS bags and CSV logs to and from samples."""

from pathlib import Path

from riod.config import Config
from riod.recording.base import Recording
from riod.recording.recorder import FlightRecorder
from riod.recording.writer import write_recording

__all__ = ["FlightRecorder", "Recording", "open_recording", "write_recording"]


def open_recording(path: Path | str, config: Config | None = None) -> Recording:
    """Open a bag, a folder of CSV logs, a riod recording with all its parts, or a folder's newest.

    Of `config`, only the [bag] table and the topics of [[extra_radar]] are used. Units, signs and
    axes are taken as those say: it is `riod replay` that checks them against the motion.
    """
    from riod.recording.formats import open_any  # the daemon only writes, and must stay small

    return open_any(Path(path), config or Config())
