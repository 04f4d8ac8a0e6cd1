"""Finds the offset between a radar's clock and the IMU's, of any size, from the motion.

Two linear models are fitted at every offset at once, by cross-correlation. The first is that of
`Motion`: the radar's velocity must change as the IMU says. The second serves a rig whose
accelerometer is drowned in vibration: the velocity changes when the rate of turn and the shaking
do. An offset's score is the logarithm of their likelihood ratios against unrelated motion. Neither
model depends on the radar's mounting, on its axes or on the unit of its Doppler.
"""

from collections.abc import Iterable, Sequence
from itertools import product
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from riod import rotations
from riod.recording.rig.series import STEP_S, blocks, extent, motion_on_grid, on_grid
from riod.samples import Array

PRECISION_S = 0.25
"""The search is no further off than this."""
_RADAR_BLOCKS = 2  # only this many of a radar's blocks are used: those with the most motion
_SPANS, _CHANGE = (5, 14), 20  # steps of the grid over which the two models compare
_INERTIAL_LASTS, _COINCIDENT_LASTS = 12, 7  # steps between independent errors, in each model
_NOISE = 0.03  # in m/s and rad/s: no fit counts as better than this
_PEAK_WIDTH = 10  # steps to either side
LEAST_LEAD, _LEAD_SHARE = 12.0, 0.25  # the best score must exceed any other peak's by both


class Scores(NamedTuple):
    """A score for each offset, in steps of the grid, at which the two logs overlap."""

    lags: NDArray[np.int64]
    values: Array

    @classmethod
    def total(cls, parts: Iterable[Self]) -> Self:
        """The sum of these scores at each offset, as their evidence is independent."""
        lags, values = zip((np.empty(0, np.int64), np.empty(0)), *parts, strict=True)
        found, at = np.unique(np.concatenate(lags), return_inverse=True)
        finite = np.nan_to_num(np.concatenate(values), posinf=0, neginf=0)
        return cls(found, np.bincount(at, finite).astype(float))

    def peak_s(self, lead: float) -> float | None:
        """The best offset, or None unless its score exceeds every other peak's by `lead`."""
        if len(self.lags) < 3:
            return None
        at = int(self.values[1:-1].argmax()) + 1
        before, best, after = self.values[at - 1 : at + 2]
        rival = self.values[np.abs(self.lags - self.lags[at]) > _PEAK_WIDTH].max(initial=0)
        if best - rival < max(lead, _LEAD_SHARE * best) or best <= max(before, after):
            return None
        return float(self.lags[at] + (after - before) / (2 * best - before - after) / 2) * STEP_S

    def allows(self, offset_s: float) -> bool:
        """Whether the logs overlap at this offset, and no other is clearly better."""
        near = self.values[np.abs(self.lags * STEP_S - offset_s) < PRECISION_S]
        return bool(len(near) and near.max() > self.values.max() - LEAST_LEAD)


class Match(NamedTuple):
    """What puts the radars' stamps on the IMU's clock."""

    offsets_s: list[float | None]  # to add to each radar's. None where the motion does not tell
    score: float
    drift: float = 0.0  # to add for each second since that radar's first stamp

    @property
    def first_s(self) -> float | None:
        """The offset of the first radar that has one."""
        return next((offset_s for offset_s in self.offsets_s if offset_s is not None), None)


def find_offsets(
    imu: Array, radars: Sequence[Array], doubted: bool = False, near_s: float | None = None
) -> Match:
    """Find each radar's offset.

    `imu` has the rows of `motion.coarse`, in SI units. Each radar has rows of a stamp and its
    velocity. Radars often share a clock, so each takes the offset that fits them all together,
    unless its own scores rule that out. With `doubted`, any offset is unlikely beforehand, and
    needs twice the lead.
    """
    lead = LEAST_LEAD * (2 if doubted else 1)
    each = _scores(imu, radars, near_s)
    found: list[float | None] = [None] * len(radars)
    for step in (2, 1):  # the first model alone, as the second can mislead, and then both
        totals = [Scores.total(parts[::step]) for parts in each]
        shared_s = Scores.total(totals).peak_s(lead)
        for number, own in enumerate(totals):
            if found[number] is None:
                shares = shared_s is not None and own.allows(shared_s)
                found[number] = shared_s if shares else own.peak_s(lead)
    return Match(found, sum(own.values.max(initial=0) for own in totals))


def _scores(imu: Array, radars: Sequence[Array], near_s: float | None) -> list[list[Scores]]:
    """For each radar, a list in which the scores of the first and the second model alternate.

    There is one pair for each block of the IMU and each of the radar. With `near_s`, blocks that do
    not overlap at that offset are left out.
    """
    lively = [
        sorted(blocks(rows), key=lambda b: -np.ptp(b[:, 0]) * b[:, 1:].std(axis=0).sum())
        for rows in radars
    ]
    found: list[list[Scores]] = [[] for _ in radars]
    for rows in blocks(imu):
        times_s, ours = rows[:, 0], extent(rows)
        states = motion_on_grid(rows)
        steps = np.linalg.norm(np.diff(rows[:, 1:4], axis=0), axis=1, keepdims=True)
        shaking = np.sqrt(on_grid(times_s[1:], steps / steps.mean(), ours))
        for parts, own in zip(found, lively, strict=True):
            for known in own[:_RADAR_BLOCKS]:
                theirs = extent(known)
                lags_s = STEP_S * (ours.start - theirs.stop), STEP_S * (ours.stop - theirs.start)
                far = near_s is not None and not lags_s[0] < near_s < lags_s[1]
                if far or min(len(ours), len(theirs)) <= 2 * max(_SPANS):
                    continue
                velocities = on_grid(known[:, 0], known[:, 1:], theirs)
                for lags, values in (
                    Scores.total(_inertial(*states, velocities, span) for span in _SPANS),
                    _coincident(np.c_[states[2], np.nan_to_num(shaking)], velocities),
                ):
                    parts.append(Scores(lags + ours.start - theirs.start, values))
    return found


def _inertial(
    attitudes: Array, gained_mps: Array, rates: Array, velocities: Array, span: int
) -> Scores:
    """The first model's scores: how much of the IMU's velocity changes the radar's explain.

    The changes are second differences over `span` steps. What the lever arm alone would explain
    does not count.
    """

    def taps(series: Array) -> Array:
        return np.stack([series[: -2 * span], series[span:-span], series[2 * span :]], axis=1)

    columns = [attitudes, attitudes @ rotations.skew(rates), gained_mps[..., None]]
    imu = taps(np.concatenate(columns, axis=2)) * np.array([-0.5, 1, -0.5])[:, None, None]
    imu[..., 6] = imu[..., 6].mean(axis=1, keepdims=True)  # its three terms are huge, and cancel
    radar = taps(np.insert(velocities, 3, 1, axis=1))
    lever, rotation = product(range(3, 6), [3]), product(range(3), range(3))
    lags, sums, counts = _sums(imu, radar, [*lever, *rotation, (6, 3)])
    sums += np.eye(13) * (counts[:, None, None] * _NOISE**2 * np.r_[[0.1] * 12, 1] + 1e-6)
    left = [_log_det(sums, [*range(n), 12]) - _log_det(sums, range(n)) for n in (3, 12)]
    return _scored(lags, 3 * (counts / _INERTIAL_LASTS - 3), left[0] - left[1], 9)


def _coincident(imu: Array, velocities: Array) -> Scores:
    """The second model's scores: the mutual information of the two series' changes."""
    imu, radar = (
        np.insert(series[_CHANGE:] - series[:-_CHANGE], 0, 1, axis=1)
        for series in (imu, velocities)
    )
    columns = [*product(range(5), [0]), *product([0], range(1, 4))]
    lags, sums, counts = _sums(imu[:, None, None], radar[:, None], columns)
    sums += np.eye(8) * (counts[:, None, None] * _NOISE**2 + 1e-6)
    apart = _log_det(sums, range(5)) + _log_det(sums, [0, 5, 6, 7]) - _log_det(sums, [0])
    return _scored(lags, counts / _COINCIDENT_LASTS - 7, apart - _log_det(sums, range(8)), 12)


def _scored(lags: NDArray[np.int64], freedom: Array, log_ratio: Array, unknowns: int) -> Scores:
    """Scores from a log likelihood ratio, less what the fit's unknowns would gain by chance.

    So unrelated motion scores about zero.
    """
    return Scores(lags, np.where(freedom > 1, (freedom * log_ratio - unknowns) / 2, 0))


def _log_det(sums: Array, columns: Iterable[int]) -> Array:
    chosen = list(columns)
    logs: Array = np.linalg.slogdet(sums[:, chosen][:, :, chosen])[1]
    return logs


def _sums(
    imu: Array, radar: Array, columns: list[tuple[int, int]]
) -> tuple[NDArray[np.int64], Array, Array]:
    """Each lag, the sums of the products of all columns there, and the number of times in them.

    The column (a, b) is imu[time + lag, tap, row, a] * radar[time, tap, b], summed over the taps.
    Times with a NaN on either side are left out.
    """
    size = -(-(len(imu) + len(radar)) // 256) * 256
    has_imu, has_radar = (np.isfinite(x.reshape(len(x), -1).sum(axis=1)) for x in (imu, radar))
    imu = np.where(has_imu[:, None, None, None], imu, 0)
    radar = np.where(has_radar[:, None, None], radar, 0)
    a, b = np.array(columns).T
    spectra = np.zeros((size // 2 + 1, len(a), len(a)), complex)
    for one, other in product(range(radar.shape[1]), repeat=2):
        ours = np.fft.rfft(imu[:, one].swapaxes(1, 2) @ imu[:, other], size, axis=0)
        theirs = np.fft.rfft(radar[:, one, :, None] * radar[:, other, None], size, axis=0).conj()
        spectra += ours[:, a[:, None], a] * theirs[:, b[:, None], b]
    counts = np.fft.irfft(np.fft.rfft(has_imu, size) * np.fft.rfft(has_radar, size).conj())
    lags = np.arange(1 - len(radar), len(imu))
    return lags, np.fft.irfft(spectra, axis=0)[lags], counts[lags].round()
