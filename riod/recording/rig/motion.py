"""What the IMU says that the radar's velocities must do.

The radar's Doppler gives its velocity v in its own frame. With A the attitude that the gyro
integrates to and R the mounting, changes of A R v must equal the integrated specific force plus
gravity. A second difference in time removes gravity, and what is left is linear in R, in the
IMU's biases and in the lever arm.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from riod import rotations
from riod.recording.rig.velocities import EgoVelocity
from riod.samples import GRAVITY_MPS2, Array

SPANS_S = (0.5, 1.25, 3.0)
FEWEST_TRIPLES = 40
BIAS_SIGMAS = np.repeat([0.2, 0.01], 3)  # accelerometer in m/s², gyro in rad/s
_STEP_S = 0.02
_AVERAGED_S = 0.4
_CENTRES_S = 0.1
_IMU_GAP_S = 0.1
_STEADY_S = 5.0


def known_velocities(velocities: Sequence[EgoVelocity]) -> Array:
    """Rows of a time and a velocity, sorted, without those that differ from their neighbours."""
    known: Array = np.array([(v.time_s, *v.velocity_mps) for v in velocities]).reshape(-1, 4)
    known = known[np.isfinite(known).all(axis=1)]
    known = known[np.argsort(known[:, 0])]
    if len(known) < 7:
        return known
    around = np.pad(known[:, 1:], ((3, 3), (0, 0)), "reflect")
    usual = np.median(np.lib.stride_tricks.sliding_window_view(around, 7, axis=0), axis=2)
    off_mps = np.linalg.norm(known[:, 1:] - usual, axis=1)
    sound: Array = known[off_mps <= 3 * np.quantile(off_mps, 0.8)]
    return sound


def coarse(imu: Array) -> Array:
    """IMU rows with rising times, averaged down to about 50 Hz."""
    imu = imu[np.isfinite(imu).all(axis=1)]
    if len(imu) > 2:  # one wild stamp must not hide all that follow it
        times_s = imu[:, 0]
        imu = imu[
            np.r_[True, ~((times_s[1:-1] > times_s[2:]) & (times_s[:-2] < times_s[2:])), True]
        ]
    imu = imu[imu[:, 0] > np.maximum.accumulate(np.r_[-np.inf, imu[:-1, 0]])[: len(imu)]]
    if len(imu) < 2:
        return imu[:0]
    steps_s = np.minimum(np.diff(imu[:, 0], prepend=imu[0, 0] - 1e-6), _IMU_GAP_S / 2)
    starts = np.flatnonzero(np.diff(np.floor(imu[:, 0] / _STEP_S), prepend=-np.inf))
    sums = np.add.reduceat(imu[:, 1:] * steps_s[:, None], starts)
    ends_s = imu[np.r_[starts[1:], len(imu)] - 1, 0]
    return np.column_stack([ends_s, sums / np.add.reduceat(steps_s, starts)[:, None]])


class Motion:
    """The integrals of `coarse` IMU rows: time, specific force and angular rate."""

    def __init__(self, imu: Array) -> None:
        self._times_s, rates = imu[:, 0], imu[:, 4:]
        steps_s = np.diff(self._times_s, prepend=self._times_s[:1])
        self._gaps = np.cumsum(steps_s > _IMU_GAP_S, dtype=np.int64)
        steps_s = np.minimum(steps_s, _IMU_GAP_S)[:, None]
        attitudes = rotations.exp(rates * steps_s)
        for shift in 2 ** np.arange(len(imu).bit_length()):  # a running product in log n passes
            attitudes[shift:] = attitudes[:-shift] @ attitudes[shift:]
        midway = (attitudes + np.roll(attitudes, 1, axis=0)) / 2 * steps_s[..., None]
        gained_mps = np.cumsum(np.einsum("nij,nj->ni", midway, imu[:, 1:4]), axis=0)
        turned_s = np.cumsum(midway, axis=0)
        rates = (rates + np.r_[rates[1:], rates[-1:]]) / 2  # each is the mean before its time
        twice_s2 = np.cumsum(turned_s * steps_s[..., None], axis=0)
        matrices = (m.reshape(-1, 9) for m in (attitudes, turned_s, twice_s2))
        parts = (*matrices, gained_mps, rates)
        self._table = np.hstack(parts)
        jitter = np.linalg.norm(np.diff(imu[:, 1:4] * steps_s, 2, axis=0), axis=1) / np.sqrt(6)
        self.noise_mps = float(np.quantile(np.r_[jitter, 0], 0.75) / np.sqrt(steps_s.mean()))
        """The upper quartile of what the accelerometer's noise adds to a velocity in a second."""

    @property
    def states(self) -> Array:
        """For each row: the attitude by rows, the integrated specific force, and the rate."""
        return self._table[:, np.r_[:9, 27:33]]

    def turns(self, from_s: Array, to_s: Array) -> Array:
        """The matrices that take a fixed direction from the body's axes at `from_s` to `to_s`."""
        at = np.searchsorted(self._times_s[:-1], [from_s, to_s])
        before, after = self._table[at, :9].reshape(2, -1, 3, 3)
        turned: Array = after.swapaxes(1, 2) @ before
        return turned

    def tumbles(self) -> bool:
        """Whether the gyro turns gravity about, as one in a wrong unit does on any vehicle."""
        later = np.searchsorted(self._times_s, self._times_s + _STEADY_S)
        first = np.flatnonzero(later < len(later))
        first = first[self._gaps[first] == self._gaps[later[first]]]
        gained_mps = self._table[later[first], 27:30] - self._table[first, 27:30]
        kept = np.linalg.norm(gained_mps, axis=1) / (GRAVITY_MPS2 * _STEADY_S)
        return bool(len(kept) and np.quantile(kept, 0.25) < 0.85)

    def equations(
        self, known: Array, position_m: ArrayLike, spans_s: Sequence[float] = SPANS_S
    ) -> tuple[Array, Array]:
        """For triples of times: design @ (R by rows, biases, lever error) = target, in m/s."""
        at = np.searchsorted(self._times_s, known[:, 0])
        inside = (at > 0) & (at < len(self._times_s))
        inside[inside] = self._gaps[at[inside]] == self._gaps[at[inside] - 1]
        at, known = at[inside], known[inside]
        times_s, earlier_s = known[:, 0], self._times_s[at - 1]
        share = ((times_s - earlier_s) / (self._times_s[at] - earlier_s))[:, None]
        table = (1 - share) * self._table[at - 1] + share * self._table[at]
        attitudes, turned_s, twice_s2 = np.moveaxis(table[:, :27].reshape(-1, 3, 3, 3), 1, 0)
        gained_mps, swing = table[:, 27:30, None], attitudes @ rotations.skew(table[:, 30:])
        by_rotation = (attitudes[..., None] * known[:, None, None, 1:]).reshape(-1, 3, 9)
        wanted = gained_mps + swing @ np.asarray(position_m, float)[:, None]
        columns = np.concatenate([by_rotation, turned_s, twice_s2, -swing, wanted, gained_mps], 2)
        times_s, columns, gaps = _averaged(times_s, columns, self._gaps[at])

        triples = np.concatenate([_triples(times_s, gaps, span_s) for span_s in spans_s])
        first, middle, last = triples.T
        before_s, after_s = np.diff(times_s[triples]).T
        share = (before_s / (before_s + after_s))[:, None, None]
        rows = (1 - share) * columns[first] - columns[middle] + share * columns[last]
        # A gyro bias makes gravity turn slowly in the frame that the gyro integrates to.
        up = columns[last, :, -1] - columns[first, :, -1]
        up *= GRAVITY_MPS2 / (np.linalg.norm(up, axis=1, keepdims=True) + 1e-9)
        rows[..., 12:15] = -rotations.skew(up) @ rows[..., 12:15]
        return rows[..., :-2], rows[..., -2]


def _averaged(
    times_s: Array, columns: Array, gaps: NDArray[np.int64]
) -> tuple[Array, Array, NDArray[np.int64]]:
    """Means over a few scans. The equations hold for them too, with much less noise."""
    centres = np.flatnonzero(np.diff(np.floor(times_s / _CENTRES_S), prepend=-np.inf))
    times_s, start_s = times_s - times_s[:1], times_s[centres] - times_s[:1]
    end = np.searchsorted(times_s, start_s + _AVERAGED_S)
    end = np.minimum(end, np.searchsorted(gaps, gaps[centres], side="right"))

    def means(values: Array) -> Array:
        sums = np.cumsum(np.concatenate([0 * values[:1], values]), axis=0)
        mean: Array = ((sums[end] - sums[centres]).T / (end - centres)).T
        return mean

    return means(times_s), means(columns), gaps[centres]


def _triples(times_s: Array, gaps: NDArray[np.int64], span_s: float) -> NDArray[np.intp]:
    """Scans about `span_s` apart, with the IMU unbroken between them."""
    first = np.searchsorted(times_s, times_s - span_s, side="right") - 1
    last = np.searchsorted(times_s, times_s + span_s)
    triples = np.stack([first, np.arange(len(times_s)), last], axis=1)
    triples = triples[(first >= 0) & (last < len(times_s))]
    first, _, last = triples.T
    kept: NDArray[np.intp] = triples[
        (times_s[last] - times_s[first] < 3 * span_s) & (gaps[first] == gaps[last])
    ]
    return kept
