"""Labels from poses: which detections of a flight came from the same reflector.

As in the thesis, the poses bring scans into one frame, and an optimal assignment pairs their
points. Here a scan is compared with many scans before and after it, not only with the last: that
averages their noise away, and leaves out ghosts, which do not come back to the same place.
"""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod._fast.radar import assign
from riod.estimator.learned.inputs import Column, Table
from riod.learn.watching import Integers, Matching
from riod.samples import Array

NEIGHBOURS = 20
"""How many scans before and after one are compared with it: so few that the poses hardly drift."""

_SWEEPS = 2  # forwards, then backwards
_POSE_SIGMA_M = 0.01
# The log density, over range and two cosines, of points from reflectors that are seen only once.
_NEWCOMERS = 0.5
_MOST_REFLECTORS = 1000
# The squared distance, in standard deviations, up to which two visits are to one reflector.
_REVISIT_GATE = 15.0


class RadarPoses(Struct, frozen=True, eq=False):
    """The radar in the world at each scan, and its antenna's errors."""

    positions_m: Array  # (scans, 3)
    attitudes: Array  # (scans, 3, 3)
    antenna: Array  # scale and bias of y/range, then of z/range: measured = (1 + scale) true + bias


def labels_of(matchings: Sequence[Matching], poses: RadarPoses) -> list[Integers]:
    """Each track's point or -1, for consecutive scans of a flight, which have a pose each."""
    window = _Window([matching.pair.points for matching in matchings], poses)
    order = list(range(len(matchings)))
    for _ in range(_SWEEPS):
        window.sweep(order)
        order.reverse()
    first = matchings[0].first
    identities = np.r_[np.full(first, -1), window.identities]
    visits = window.visits()
    labels = []
    for matching in matchings:
        right = right_pairs(matching, identities)
        # A landmark that was long out of sight comes back under a new identity.
        absent = np.flatnonzero(matching.pair.tracks[:, Column.AGE] > NEIGHBOURS / 2)
        absent = absent[matching.histories[absent, 0] >= first]
        if len(absent):
            past = matching.histories[absent] - first
            before = (window.terms[past.clip(min=0)] * (past >= 0)[:, :, None]).sum(axis=1)
            now = visits[matching.first - first :][: len(matching.sources)]
            right[absent] |= _coincide(before, now)
        labels.append(label(matching, right))
    return labels


def _coincide(these: Array, those: Array) -> NDArray[np.bool_]:
    """Whether each of these reflectors is in the same place as each of those, given their sums."""
    (spreads, places), (other_spreads, other_places) = _places(these), _places(those)
    apart = places[:, None] - other_places
    weighted = np.linalg.solve(spreads[:, None] + other_spreads, apart[..., None])[..., 0]
    return np.asarray((apart * weighted).sum(axis=2) < _REVISIT_GATE)


def _places(sums: Array) -> tuple[Array, Array]:
    """The covariance and the position of each reflector, from the sum of its `_Window.terms`."""
    spreads = np.asarray(np.linalg.inv(sums[:, :9].reshape(-1, 3, 3)), np.float64)
    return spreads, np.einsum("nij,nj->ni", spreads, sums[:, 9:12])


class _Window:
    """The reflectors of the scans around one, each the weighted mean of its detections."""

    def __init__(self, scans: Sequence[Table], poses: RadarPoses) -> None:
        sizes = [len(scan) for scan in scans]
        ends = np.cumsum(sizes).tolist()
        self._spans = [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]
        self._poses = poses
        rows = np.concatenate(scans).astype(np.float64)
        self._polar = rows[:, :3]
        self._polar[:, 1:] = (rows[:, 1:3] - poses.antenna[1:4:2]) / (1 + poses.antenna[:4:2])
        self._variances = rows[:, Column.SIGMAS : Column.SIGMAS + 3] ** 2
        self._variances[:, 0] += _POSE_SIGMA_M**2

        ranges, cosines = self._polar[:, :1], self._polar[:, 1:]
        forward = np.sqrt(np.maximum(1 - (cosines**2).sum(axis=1), 0.01))
        attitudes = np.repeat(poses.attitudes, sizes, axis=0)
        offsets = np.einsum("nij,nj->ni", attitudes, np.c_[forward, cosines] * ranges)
        places = np.repeat(poses.positions_m - poses.positions_m[0], sizes, axis=0) + offsets
        jacobians = _view(offsets, attitudes)[1]
        information = jacobians.swapaxes(1, 2) @ (jacobians / self._variances[:, :, None])
        # What a detection adds to the sums of its reflector: its information matrix (9 columns),
        # that matrix times its position (3), and a count of one.
        self.terms = np.c_[
            information.reshape(-1, 9),
            np.einsum("nij,nj->ni", information, places),
            np.ones(len(rows)),
        ]
        self.identities = np.full(len(rows), -1, np.int64)
        self._next_identity = 0

    def sweep(self, order: list[int]) -> None:
        """Assign each scan's points anew, given those of its neighbours."""
        for scan in order:
            span = self._spans[scan]
            self.identities[span] = -1
            near = self._spans[max(0, scan - NEIGHBOURS) : scan + NEIGHBOURS + 1]
            others = np.arange(near[0].start, near[-1].stop)
            others = others[self.identities[others] >= 0]
            found = self._assign(scan, others) if len(others) else self.identities[span]
            new = np.flatnonzero(found < 0)
            found[new] = self._next_identity + np.arange(len(new))
            self._next_identity += len(new)
            self.identities[span] = found

    def visits(self) -> Array:
        """For each detection, the sum of the terms of all detections of its reflector."""
        sums = np.zeros((self._next_identity, self.terms.shape[1]))
        np.add.at(sums, self.identities, self.terms)
        return sums[self.identities]

    def _assign(self, scan: int, others: Integers) -> Integers:
        others = others[np.argsort(self.identities[others], kind="stable")]
        names, starts = np.unique(self.identities[others], return_index=True)
        sums = np.add.reduceat(self.terms[others], starts)
        kept = np.argsort(-sums[:, 12], kind="stable")[:_MOST_REFLECTORS]
        names, sums = names[kept], sums[kept]

        spreads, places = _places(sums)
        origin = self._poses.positions_m[scan] - self._poses.positions_m[0]
        polar, jacobians = _view(places - origin, self._poses.attitudes[scan])
        doubts = ((jacobians @ spreads) * jacobians).sum(axis=2)

        span = self._spans[scan]
        costs = _NEWCOMERS - np.log(sums[:, 12] / (2 * NEIGHBOURS))
        for axis in range(3):
            variances = self._variances[span, axis, None] + doubts[:, axis]
            apart = self._polar[span, axis, None] - polar[:, axis]
            costs = costs + (apart**2 / variances + np.log(2 * np.pi * variances)) / 2
        chosen = assign(costs)
        return np.where(chosen >= 0, names[chosen], -1)


def _view(offsets_m: Array, attitudes: Array) -> tuple[Array, Array]:
    """Range and the two cosines of offsets from the radar, and their Jacobians by the offsets."""
    ranges = np.maximum(np.linalg.norm(offsets_m, axis=1, keepdims=True), 1e-6)
    lines = offsets_m / ranges
    axes = attitudes.swapaxes(-1, -2)[..., 1:, :]
    cosines = (axes * lines[:, None]).sum(axis=2)
    sideways = (axes - cosines[:, :, None] * lines[:, None]) / ranges[:, None]
    return np.c_[ranges, cosines], np.concatenate([lines[:, None], sideways], axis=1)


def right_pairs(matching: Matching, identities: Integers) -> NDArray[np.bool_]:
    """Whether each track and each point are of one reflector. A negative identity is of none.

    A track is of the reflector that gave most of its recent detections; in a tie, the newest.
    """
    histories = matching.histories
    past = np.where(histories >= 0, identities[histories], -1)
    votes = (past[:, :, None] == past[:, None]).sum(axis=2) * (past >= 0)
    tracks = np.take_along_axis(past, votes.argmax(axis=1)[:, None], axis=1)
    points = identities[matching.first : matching.first + len(matching.sources)]
    return np.asarray((tracks == points) & (tracks >= 0))


def label(matching: Matching, right: NDArray[np.bool_]) -> Integers:
    """Each track's point, or -1. Of one reflector's tracks, the best established gets it."""
    tracks = matching.pair.tracks
    standing = 1 + tracks[:, Column.PRESENCE] + tracks[:, Column.LANDMARK] / 2
    return assign(-standing[:, None] * right).astype(np.int64)
