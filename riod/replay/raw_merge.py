"""Joins the scans of a raw capture with the IMU of a recording, into an ordinary recording."""

import heapq
import math
from collections.abc import Iterable, Iterator
from pathlib import Path

from riod.config import Config
from riod.errors import InputError
from riod.recording import Recording, write_recording
from riod.samples import ImuSample, RadarScan, RangeScan, Sample


def first_scan_s(recording: Recording) -> float:
    """The stamp of the radar's own first scan, for a capture that began with it."""
    for sample in recording:
        if isinstance(sample, RadarScan | RangeScan):
            return sample.time_s
    raise InputError(
        f"{recording.path} holds no scans that would tell when the capture began. "
        "Give the time of its first frame on the IMU's clock: --start SECONDS."
    )


def write_merged(
    path: Path, config: Config, recording: Recording, scans: Iterable[RadarScan | RangeScan]
) -> None:
    """Write the recording with `scans` in place of its own. On any failure, write nothing."""
    imu_span, scan_span = [math.inf, -math.inf], [math.inf, -math.inf]

    def true_time_s(sample: Sample) -> float:
        is_scan = isinstance(sample, RadarScan | RangeScan)
        return sample.time_s + (config.radar.time_offset_s if is_scan else 0)

    def merged() -> Iterator[Sample]:
        others = (s for s in recording if not isinstance(s, RadarScan | RangeScan))
        streams: list[Iterable[Sample]] = [others, scans]
        for sample in heapq.merge(*streams, key=true_time_s):
            if isinstance(sample, ImuSample | RadarScan | RangeScan):
                span = imu_span if isinstance(sample, ImuSample) else scan_span
                span[:] = min(span[0], sample.time_s), max(span[1], sample.time_s)
            yield sample

    try:
        write_recording(path, config, merged())
        if imu_span[0] > imu_span[1]:
            raise InputError(f"{recording.path} holds no IMU samples. Give a recording that does.")
        if scan_span[0] > imu_span[1] or imu_span[0] > scan_span[1]:
            raise InputError(
                "the frames ({:.3f} to {:.3f} s) and the IMU ({:.3f} to {:.3f} s) have no time in "
                "common. Give --start on the IMU's clock.".format(*scan_span, *imu_span)
            )
    except BaseException:
        path.unlink(missing_ok=True)
        raise
