"""One reader for each format, and the table that tells them apart by their content."""

from collections.abc import Callable
from pathlib import Path

from riod.config import Config
from riod.errors import InputError
from riod.recording.base import Recording
from riod.recording.formats.bag import Bag, several_recordings, storage_of
from riod.recording.formats.csv_logs import CsvLogs, csv_files
from riod.recording.formats.flight import open_flight, open_newest_flight
from riod.recording.formats.stored import bags_in
from riod.recording.imported.recording import Imported

KNOWN = "a ROS 1 or ROS 2 bag, a folder of CSV logs, or a riod .mcap file"


def _flight(path: Path, _: Config) -> Recording | None:
    return open_newest_flight(path) if path.is_dir() else open_flight(path)


def _bag(path: Path, config: Config) -> Recording | None:
    if not path.is_dir():
        return Imported(Bag(path, [path]), config) if storage_of(path) else None
    bags = bags_in(path)
    if len(bags) > 1:
        raise several_recordings(path, (file for files in bags for file in files))
    if not bags:
        return None
    return open_flight(bags[0][0]) or Imported(Bag(path, bags[0]), config)


def _csv_logs(path: Path, config: Config) -> Recording | None:
    files = csv_files(path if path.is_dir() else path.parent)
    if files and (path.is_dir() or path in files):  # one file stands for its folder
        return Imported(CsvLogs(files[0].parent, files, config), config)
    return None


FORMATS: tuple[Callable[[Path, Config], Recording | None], ...] = (_flight, _bag, _csv_logs)
"""Each opens a file or folder that is of its format, and gives None for any other."""


def is_recording(path: Path) -> bool:
    """Whether `open_any` is the one to read this path, or to say why it cannot."""
    return path.is_dir() or bool(storage_of(path)) or path.suffix.lower() in (".csv", ".tsv")


def open_any(path: Path, config: Config) -> Recording:
    """With the first reader that takes it."""
    size = path.stat().st_size
    for reader in FORMATS:
        if recording := reader(path, config):
            return recording
    what = "holds no recording" if path.is_dir() else "is no recording" if size else "is empty"
    raise InputError(f"{path} {what}. Give {KNOWN}. Unpack an archive first.")
