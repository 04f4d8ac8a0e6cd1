"""Runs the estimator over a flight, and keeps what its matcher was asked and what it answered."""

from collections.abc import Callable, Iterable

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod._fast.radar import Tracks
from riod.config import Config
from riod.estimates import Estimate
from riod.estimator import Estimator
from riod.estimator.learned.inputs import Pair, pair_of
from riod.estimator.protocols import Scan
from riod.estimator.tables import PointColumn, TrackColumn
from riod.samples import Array, RadarScan, Sample
from riod.trajectory import Trajectory

Integers = NDArray[np.int64]

HISTORY = 7
"""How many of a track's detections are remembered."""


class Matching(Struct, frozen=True, eq=False):
    """What the matcher was given in one scan, and what it chose.

    All points that it is given in a flight are numbered in turn, and are called detections.
    """

    scan: RadarScan
    resets: int  # of the estimator so far
    pair: Pair
    first: int  # the number of the pair's first point
    sources: Integers  # each point's row in the scan
    histories: Integers  # (tracks, HISTORY): each track's detections, newest first, then -1
    chosen: Integers  # each track's point, or -1


class WatchedEstimator(Estimator):
    """An estimator that stands between its front end and its matcher."""

    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self.matchings: list[Matching] = []
        self._radar = radar = self._sensors.radars[0]
        self.matcher, radar.reflectors.matcher = radar.reflectors.matcher, self
        self._detections = 0
        # The detections of each track, by the scan and the row of its newest.
        self._histories: dict[tuple[int, int], list[int]] = {}

    def run(
        self, samples: Iterable[Sample], on_pose: Callable[[], object] = lambda: None
    ) -> Trajectory:
        """Take a whole flight. Returns the pose after each scan."""
        estimates: list[Estimate] = []
        for sample in samples:
            self.add(sample)
            if isinstance(sample, RadarScan) and (estimate := self.estimate()):
                estimates.append(estimate)
                on_pose()
        return Trajectory.from_estimates(estimates)

    @property
    def antenna(self) -> Array:
        """The antenna's errors, as learnt so far."""
        return self._life.rig.state.radars[0].antenna

    def _step(self, scan: Scan, time_s: float) -> None:
        if isinstance(scan, RadarScan):
            self._scan = scan
        super()._step(scan, time_s)

    def match(self, tracks: Tracks) -> None:
        """Let the real matcher decide, and keep a record."""
        pair = pair_of(tracks, self._radar.dopplers.ego.velocity_mps)
        newest = tracks.table()[:, [TrackColumn.AGE, TrackColumn.SOURCE]]
        keys = [(tracks.scan - int(age), int(row)) for age, row in newest]
        self._histories = {key: self._histories[key] for key in keys}
        histories = [self._histories[keys[row]] for row in pair.track_rows]
        sources = tracks.cloud.table()[pair.point_rows, PointColumn.SOURCE].astype(np.int64)
        question = Matching(
            self._scan,
            self.resets,
            pair,
            self._detections,
            sources,
            np.array(histories, np.int64).reshape(-1, HISTORY),
            np.full(len(histories), -1),
        )
        self.answer(tracks, question)

        point_of_row = np.full(tracks.cloud.count + 1, -1)  # the last serves the row -1
        point_of_row[pair.point_rows] = np.arange(len(sources))
        question.chosen[:] = point_of_row[tracks.matches[pair.track_rows]]
        earlier = dict(zip(question.chosen.tolist(), histories, strict=True))
        for point, source in enumerate(sources.tolist()):
            history = earlier.get(point, [-1] * HISTORY)
            self._histories[tracks.scan, source] = [question.first + point, *history[:-1]]
        self._detections += len(sources)
        self.matchings.append(question)

    def answer(self, tracks: Tracks, question: Matching) -> None:
        """Set `tracks.matches`."""
        self.matcher.match(tracks)
