"""What a replay's history shows, before any of it is judged or drawn."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from riod.estimates import PointUse, State
from riod.estimator.mounting_fit import EgoVelocity, MountingFit, ego_velocities, fit_mounting
from riod.ground import metrics
from riod.ground.report.truth_clock import truth_shift_s
from riod.replay.history import History
from riod.samples import Array
from riod.trajectory import Trajectory

_SHORTEST_GAP_S = {"radar": 0.5, "IMU": 0.1}
_GAP_STEPS = 4
_VIBRATION_WINDOW = 128  # samples
_SMOOTHING = 9  # samples: what is slower than this is flight, not vibration
_BETTER_FIT = 0.97  # of what was left unexplained
_LOWEST_CLIP_MPS2 = 15.0  # no accelerometer's range is under 2 g


class Span(Struct, frozen=True):
    """A stretch of time in one state, for one reason."""

    start_s: float
    end_s: float
    state: State
    reason: str


class Accuracy(Struct, frozen=True, eq=False):
    """The comparison with the truth. Errors and sigmas have columns of position, then attitude."""

    errors: metrics.Errors
    figures: metrics.Metrics
    times_s: Array
    values: Array  # in metres and radians, along the estimate's axes
    sigmas: Array
    nees: Array
    truth_shift_s: float | None  # added to the truth's times, it removes most of the error

    @property
    def share_inside(self) -> float:
        """How much of the time all three position errors are within 3σ."""
        inside = np.abs(self.values[:, :3]) <= 3 * self.sigmas[:, :3] + 1e-6
        return float(inside.all(axis=1).mean())


class Sensors(Struct, frozen=True, eq=False):
    """What the raw data show, whatever the estimator made of them."""

    points: Array  # for each scan, without those at the airframe
    agreeing: Array  # those of them that fit one velocity
    planar: bool  # no point has an elevation
    largest_doppler_mps: float
    wrapping: NDArray[np.bool_]  # for each scan: some of its Doppler has visibly wrapped
    mounting: MountingFit | None
    offset_confirmed: bool  # they fit better with the learnt time offset than with the config's
    vibration: Array  # rows of time and RMS in m/s² on the worst axis
    clipped_samples: int
    imu_rate_hz: float
    radar_rate_hz: float
    gaps_s: dict[str, Array]  # by sensor: rows of start and length


class Facts(Struct, frozen=True, eq=False):
    """Everything that a report rests on. All times count from the start of the recording."""

    history: History
    origin_s: float
    duration_s: float
    trajectory: Trajectory
    sigmas: Array  # for each pose: position, attitude, velocity
    resets: int
    step_times_s: Array
    use_counts: Array  # (steps, PointUse)
    spans: list[Span]
    sensors: Sensors
    accuracy: Accuracy | None

    def seconds_in(self, *states: State) -> float:
        """The total time in these states."""
        return sum(span.end_s - span.start_s for span in self.spans if span.state in states)

    @property
    def points_used(self) -> Array:
        """For each processed scan."""
        used: Array = self.use_counts[:, PointUse.DOPPLER :].sum(axis=1)
        return used


def gather(history: History, truth: Trajectory | None = None) -> Facts:
    """Work out the facts of a replay."""
    imu = history.imu[np.isfinite(history.imu).all(axis=1)]
    scan_times_s = history.scan_stamps_s + history.header.time_offset_s
    clock_s = imu[:, 0] if len(imu) else np.r_[scan_times_s[np.isfinite(scan_times_s)], 0.0][:1]
    origin_s, end_s = float(clock_s[0]), float(clock_s.max())

    # Scans that arrive together share a pose.
    estimates = list({estimate.time_s: estimate for estimate in history.estimates}.values())
    trajectory = Trajectory.from_estimates(estimates)
    variances = np.array([e.covariance.diagonal() for e in estimates]).reshape(-1, 9)
    sigmas = np.sqrt(variances.clip(min=0))
    accuracy = None
    if truth is not None and estimates:
        errors = metrics.compare(trajectory, truth)
        figures = metrics.summarise(errors)
        accuracy = Accuracy(
            errors,
            figures,
            errors.estimate.times_s - origin_s,
            np.hstack(
                [errors.position_m @ errors.alignment, errors.attitude_rad @ errors.alignment]
            ),
            sigmas[errors.used, :6],
            metrics.pose_nees(estimates, truth),
            truth_shift_s(trajectory, truth, figures.mae_m),
        )

    starts_s = [max(event.time_s - origin_s, 0.0) for event in history.events]
    ends_s = [*starts_s[1:], end_s - origin_s]
    return Facts(
        history=history,
        origin_s=origin_s,
        duration_s=end_s - origin_s,
        trajectory=trajectory,
        sigmas=sigmas,
        resets=estimates[-1].resets - estimates[0].resets if estimates else 0,
        step_times_s=np.array([step.time_s for step in history.steps]) - origin_s,
        use_counts=np.array([s.use_counts for s in history.steps], float).reshape(
            -1, len(PointUse)
        ),
        spans=[
            Span(start_s, max(start_s, stop_s), event.health.state, event.health.reason)
            for event, start_s, stop_s in zip(history.events, starts_s, ends_s, strict=False)
        ],
        sensors=_sensors(history, imu, scan_times_s, origin_s, end_s),
        accuracy=accuracy,
    )


def median(values: Array | Sequence[float]) -> float:
    """The median of the finite values, or zero if there are none."""
    finite = np.asarray(values)[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else 0.0


def _sensors(h: History, imu: Array, scan_times_s: Array, origin_s: float, end_s: float) -> Sensors:
    velocities = ego_velocities(h.scans, h.header.time_offset_s)
    mounting, offset_confirmed = _mounting(h, imu, velocities)
    doppler_mps = np.abs(np.concatenate([np.empty(0), *(v.doppler_mps for v in velocities)]))
    largest_mps = float(np.quantile(doppler_mps, 0.999)) if doppler_mps.size else 0.0
    accel = imu[:, 1:4]
    # Only clipping gives the same extreme value again and again.
    extremes = np.maximum(0.999 * np.abs(accel).max(axis=0, initial=0.0), _LOWEST_CLIP_MPS2)
    clipped = int((np.abs(accel) >= extremes).sum(axis=0).max())
    return Sensors(
        points=np.array([len(v.directions) for v in velocities], float),
        agreeing=np.array([v.agreeing for v in velocities], float),
        planar=doppler_mps.size > 100 and not any(v.directions[:, 2].any() for v in velocities),
        largest_doppler_mps=largest_mps,
        wrapping=np.array([_wraps(v, largest_mps) for v in velocities], bool),
        mounting=mounting,
        offset_confirmed=offset_confirmed,
        vibration=_vibration(imu) - (origin_s, 0.0),
        clipped_samples=clipped if clipped >= 10 else 0,
        imu_rate_hz=_rate_hz(imu[:, 0]),
        radar_rate_hz=_rate_hz(scan_times_s),
        gaps_s={
            "IMU": _gaps(imu[:, 0] - origin_s, _SHORTEST_GAP_S["IMU"]),
            "radar": _gaps(np.r_[scan_times_s, end_s] - origin_s, _SHORTEST_GAP_S["radar"]),
        },
    )


def _mounting(
    h: History, imu: Array, velocities: list[EgoVelocity]
) -> tuple[MountingFit | None, bool]:
    """The fit to the raw data, and whether it needed the learnt time offset.

    A wrong offset or position would pass for a rotation, so the filter's are tried too.
    """
    position_m = h.header.position_m
    fit = fit_mounting(imu, velocities, position_m)
    if fit is None or not h.steps:
        return fit, False
    learnt, offset_confirmed = h.steps[-1].calibration, False
    shift_s = learnt.time_offset_s - h.header.time_offset_s
    shifted = [replace(v, time_s=v.time_s + shift_s) for v in velocities]
    other = fit_mounting(imu, shifted, position_m)
    if other and 1 - other.explained < _BETTER_FIT * (1 - fit.explained):
        fit, velocities, offset_confirmed = other, shifted, True
    if np.isfinite(learnt.position_m).all():
        other = fit_mounting(imu, velocities, learnt.position_m)
        if other and 1 - other.explained < _BETTER_FIT * (1 - fit.explained):
            fit = other
    return fit, offset_confirmed


def _wraps(scan: EgoVelocity, limit_mps: float) -> bool:
    """Whether points that should be at one end of the Doppler range show at the other."""
    expected_mps = -scan.directions @ scan.velocity_mps
    flipped = scan.doppler_mps * np.sign(expected_mps) < -0.6 * limit_mps
    count = np.count_nonzero(flipped & (np.abs(expected_mps) > 0.9 * limit_mps))
    return bool(count >= max(2, 0.05 * len(flipped)))


def _vibration(imu: Array) -> Array:
    windows = imu[: len(imu) - len(imu) % _VIBRATION_WINDOW].reshape(-1, _VIBRATION_WINDOW, 7)
    near = np.lib.stride_tricks.sliding_window_view(windows[..., 1:4], _SMOOTHING, axis=1)
    shaking = near[..., _SMOOTHING // 2] - near.mean(axis=-1)
    rms = np.sqrt((shaking**2).mean(axis=1)).max(axis=1)
    return np.column_stack([windows[:, _VIBRATION_WINDOW // 2, 0], rms])


def _rate_hz(times_s: Array) -> float:
    """The mean rate, gaps aside."""
    steps_s = np.diff(times_s)
    steps_s = steps_s[(steps_s >= 0) & (steps_s <= _GAP_STEPS * median(steps_s))]
    return float(len(steps_s) / steps_s.sum()) if steps_s.sum() > 0 else 0.0


def _gaps(times_s: Array, shortest_s: float) -> Array:
    steps_s = np.diff(times_s)
    long = steps_s > max(shortest_s, _GAP_STEPS * median(steps_s))
    return np.column_stack([times_s[:-1][long], steps_s[long]])
