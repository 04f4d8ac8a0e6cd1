"""What a back end, a sensor, a way to start and a matcher must do."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeVar

from riod._fast.core import CoreState, ImuHistory, Predictor
from riod._fast.radar import Backend as Backend
from riod._fast.radar import Tracks
from riod.estimator.layout import Layout
from riod.estimator.outcomes import Outcome
from riod.estimator.tuning import Tuning
from riod.samples import Array, PoseHint, RadarScan, RangeScan

Scan = RadarScan | RangeScan
ScanT = TypeVar("ScanT", bound=Scan, contravariant=True)
BackendType = Callable[[Tuning, Layout, ImuHistory], Backend]
"""The methods of a back end are listed in riod/_fast/radar.pyi."""


class Sensor(Protocol[ScanT]):
    """Called at each step, with the back end at the scan's time."""

    def update(self, scan: ScanT, backend: Backend) -> Outcome:
        """Fuse what there is. If `backend.starts` has changed, so may have the world frame."""


class Belief(NamedTuple):
    """A state and the covariance of its errors."""

    state: CoreState
    covariance: Array


class Place(NamedTuple):
    """Position and heading, with the variances of those four."""

    position_m: Array | Sequence[float]
    yaw_rad: float
    variances: Array


class Past(NamedTuple):
    """What a start may build on."""

    rig: Belief  # only its biases and calibration count
    last: Place | None  # where the last run ended, with the heading that the gyro has carried
    carried: Predictor | None  # that run's state, moved on by the IMU
    hint: PoseHint | None
    coasting: Belief | None = None  # that run's filter, if it has gone on without the radar


class Start(NamedTuple):
    """A proven state in the world frame, which has taken the scan, and what came of that."""

    belief: Belief
    outcome: Outcome
    located: bool = False  # the position was found, and not carried over from the past


class Starter(Protocol[ScanT]):
    """One way to find a first state."""

    @property
    def start_problem(self) -> str:
        """Why it has not found one, if it can tell."""

    @property
    def trial(self) -> Backend | None:
        """The filter on trial, if that is worth a report and has a time offset of its own."""

    def propose(self, scan: ScanT, time_s: float, past: Past) -> Start | None:
        """Take a scan, while there is no estimate."""

    def interrupt(self) -> None:
        """The IMU's time has jumped, or the state has broken down: the vehicle may be anywhere."""


class Matcher(Protocol):
    """Decides which point of a scan belongs to which trail or landmark."""

    def match(self, tracks: Tracks) -> None:
        """Set `tracks.matches`, from `tracks.table()` and `tracks.cloud.table()`."""
