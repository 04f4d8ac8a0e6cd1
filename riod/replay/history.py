"""What happened in a replay, scan by scan: written by `riod replay`, read by `riod report`.

The file is a series of msgpack records, each after its length as four little-endian bytes. The
first is the header. A file that was cut short is read up to the cut.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, Self

import msgspec
import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod.config import Config
from riod.errors import InputError
from riod.estimates import Calibration, Estimate, Health, Innovations, PointUse, ScanReport, State
from riod.samples import Array, ImuSample, RadarScan, Sample, Vec3

FILE_NAME = "history.msgpack"
VERSION = 1
_IMU_BATCH = 256
_MAX_RECORD_BYTES = 1 << 24


class Header(Struct, frozen=True, tag="riod history"):
    """The recording's name, and what the config stated about the radar."""

    version: int
    source: str
    position_m: Vec3
    rotation_deg: Vec3
    time_offset_s: float
    doppler_max_mps: float | None


class _Imu(Struct, frozen=True, tag="imu", array_like=True):
    rows: bytes  # float64: time, specific force, angular rate


class _Radar(Struct, frozen=True, tag="radar", array_like=True):
    time_s: float
    points: bytes  # float32, as in RadarScan
    doppler_max_mps: float | None


class Event(Struct, frozen=True, tag="health", array_like=True):
    """A change of health."""

    time_s: float
    health: Health


class _Pose(Struct, frozen=True, array_like=True):
    time_s: float
    state: State
    resets: int
    values: bytes  # float64: position, orientation, velocity, body rate, covariance


class Step(Struct, frozen=True, tag="step", array_like=True):
    """What the estimator did with one scan, and where that left it."""

    time_s: float
    delay_s: float  # from the scan's time to the newest IMU sample when it was processed
    cpu_s: float
    use_counts: tuple[int, int, int, int, int, int]  # by PointUse
    trails: int
    landmarks: int
    wrapped_points: int
    vibration_mps2: float
    innovations: dict[str, Innovations]
    calibration: Calibration
    pose: _Pose | None


class History(Struct, frozen=True, eq=False):
    """A whole file. `imu` has a row per sample: time, specific force, angular rate."""

    header: Header
    imu: Array
    scans: list[RadarScan]
    steps: list[Step]
    estimates: list[Estimate]
    events: list[Event]
    doppler_max_mps: float | None  # as the estimator was told, by the config or the scans

    @property
    def scan_stamps_s(self) -> Array:
        """Of the point clouds or, from a radar that gives ranges alone, of the steps."""
        return np.array([s.time_s for s in self.scans] or [s.time_s for s in self.steps])


class HistoryWriter:
    """Streams a replay's history to a file."""

    def __init__(self, path: Path, config: Config, source: str = "") -> None:
        self._file = path.open("wb")
        self._encoder = msgspec.msgpack.Encoder(enc_hook=lambda scalar: scalar.item())
        self._imu: list[tuple[float, ...]] = []
        self._imu_time_s = float("nan")
        self._health: Health | None = None
        radar = config.radar
        stated = (radar.position_m, radar.rotation_deg, radar.time_offset_s, radar.doppler_max_mps)
        self._write(Header(VERSION, source.encode(errors="replace").decode(), *stated))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._file:
            self._flush_imu()

    def add_sample(self, sample: Sample) -> None:
        """Keep the estimator's input, so that a report can judge it without the estimator."""
        if isinstance(sample, ImuSample):
            self._imu_time_s = sample.time_s
            self._imu.append((sample.time_s, *sample.accel_mps2, *sample.gyro_radps))
            if len(self._imu) >= _IMU_BATCH:
                self._flush_imu()
        elif isinstance(sample, RadarScan):
            limit = sample.resolution.doppler_max_mps if sample.resolution else None
            self._write(_Radar(sample.time_s, sample.points.astype("<f4").tobytes(), limit))

    def add_health(self, time_s: float, health: Health) -> None:
        """Keep the health if it has changed."""
        if health != self._health:
            self._health = health
            self._write(Event(time_s, health))

    def add_scan(
        self, report: ScanReport, estimate: Estimate | None, calibration: Calibration, cpu_s: float
    ) -> None:
        """Keep a processed scan, with the estimator's CPU time since the one before."""
        step = Step(
            time_s=report.time_s,
            delay_s=self._imu_time_s - report.time_s,
            cpu_s=cpu_s,
            use_counts=tuple(np.bincount(report.use, minlength=len(PointUse)).tolist()),
            trails=len(report.trails_world_m),
            landmarks=len(report.landmarks_world_m),
            wrapped_points=report.wrapped_points,
            vibration_mps2=report.vibration_mps2,
            innovations=report.innovations,
            calibration=calibration,
            pose=None if estimate is None else _pack(estimate),
        )
        self._write(step)

    def _flush_imu(self) -> None:
        if self._imu:
            self._write(_Imu(np.array(self._imu, "<f8").tobytes()))
            self._imu.clear()

    def _write(self, record: Struct) -> None:
        body = self._encoder.encode(record)
        self._file.write(len(body).to_bytes(4, "little") + body)


def read_history(path: Path) -> History:
    """Read a file that a HistoryWriter wrote."""
    try:
        with path.open("rb") as file:
            return _read(_bodies(file), path)
    except FileNotFoundError as error:
        raise InputError(
            f"{path.parent} holds no {path.name}. "
            "Give the folder that 'riod replay RECORDING --out DIR' wrote."
        ) from error
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged ({error}). Run 'riod replay' again.") from error


def _read(bodies: Iterator[bytes], path: Path) -> History:
    first = msgspec.msgpack.decode(next(bodies, b""), type=dict[str, Any])
    if first.get("version", VERSION) != VERSION:
        raise InputError(f"{path} is from a newer riod. Upgrade, or run 'riod replay' again.")
    header = msgspec.convert(first, Header)
    limit = header.doppler_max_mps
    imu, scans, steps, events = [np.empty((0, 7))], [], [], []
    for record in map(msgspec.msgpack.Decoder(_Imu | _Radar | Event | Step).decode, bodies):
        if isinstance(record, _Imu):
            imu.append(np.frombuffer(record.rows, "<f8").reshape(-1, 7))
        elif isinstance(record, _Radar):
            points: NDArray[np.float32] = np.frombuffer(record.points, "<f4").reshape(-1, 5)
            scans.append(RadarScan(record.time_s, points))
            limit = header.doppler_max_mps or record.doppler_max_mps
        elif isinstance(record, Event):
            events.append(record)
        else:
            steps.append(record)
    estimates = [_unpack(step.pose) for step in steps if step.pose is not None]
    return History(header, np.concatenate(imu), scans, steps, estimates, events, limit)


def _bodies(file: BinaryIO) -> Iterator[bytes]:
    while size := int.from_bytes(file.read(4), "little"):
        if size > _MAX_RECORD_BYTES:
            raise ValueError(f"a record of {size} bytes")
        if len(body := file.read(size)) == size:
            yield body


def _pack(e: Estimate) -> _Pose:
    parts = (e.position_m, e.orientation, e.velocity_mps, e.body_rate_radps, e.covariance.ravel())
    return _Pose(e.time_s, e.state, e.resets, np.concatenate(parts, dtype="<f8").tobytes())


def _unpack(pose: _Pose) -> Estimate:
    v = np.frombuffer(pose.values, "<f8")
    covariance = v[13:].reshape(9, 9)
    return Estimate(
        pose.time_s, v[:3], v[3:7], v[7:10], v[10:13], covariance, pose.state, pose.resets
    )
