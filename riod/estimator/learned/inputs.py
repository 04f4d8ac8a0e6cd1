"""What the network is shown of a scan. Training and flight both use this one function."""

from enum import IntEnum

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod._fast.radar import Tracks
from riod.estimator.tables import PointColumn, TrackColumn
from riod.samples import Array

Table = NDArray[np.float32]
Rows = NDArray[np.intp]

_SNR_SIGMA_DB = 3.0
_UNKNOWN_SNR_SIGMA_DB = 30.0
_SNR_SPAN_DB = 25.0
_LEAST_SIGMA = 1e-3


class Column(IntEnum):
    """A row of the network's input. To change it is to change the model's format."""

    RANGE = 0
    COSINE_Y = 1
    COSINE_Z = 2
    DOPPLER = 3
    SNR = 4  # above the scan's mean, since drivers differ in what they report
    SIGMAS = 5  # of the five above
    AGE = 10  # scans since a track was seen. This and the next two are zero for a point
    PRESENCE = 11
    LANDMARK = 12
    COUNT = 13


class Pair(Struct, frozen=True, eq=False):
    """The tracks, as the predicted motion puts them, and the points that they may be matched to.

    Both are limited to the field of view.
    """

    tracks: Table
    points: Table
    track_rows: Rows  # in `Tracks.table()`
    point_rows: Rows  # in `Cloud.table()`

    def matches(self, chosen: NDArray[np.intc], count: int) -> NDArray[np.intc]:
        """For `Tracks.matches`, from the point or -1 of each of the pair's tracks."""
        found = chosen >= 0
        matches = np.full(count, -1, np.intc)
        matches[self.track_rows[found]] = self.point_rows[chosen[found]]
        return matches


def pair_of(tracks: Tracks, velocity_mps: Array) -> Pair:
    """The network's inputs. The velocity is the radar's, along its own axes."""
    old, new = tracks.table(), tracks.cloud.table()
    track_rows, point_rows = (
        np.flatnonzero(old[:, TrackColumn.VISIBLE]),
        np.flatnonzero(new[:, PointColumn.TRACKABLE]),
    )
    old, new = old[track_rows], new[point_rows]
    both = np.zeros((len(old) + len(new), Column.COUNT), np.float32)
    before, now = both[: len(old)], both[len(old) :]

    polar = old[:, TrackColumn.POLAR : TrackColumn.PRESENCE]
    polar_sigmas = old[:, TrackColumn.SIGMAS : TrackColumn.POLAR]
    sight = old[:, :3] / polar[:, :1]
    slopes = velocity_mps[0] * sight[:, 1:] / sight[:, :1] - velocity_mps[1:]
    before[:, : Column.DOPPLER] = polar
    before[:, Column.DOPPLER] = -sight @ velocity_mps
    before[:, Column.SNR] = old[:, TrackColumn.SNR]
    before[:, Column.SIGMAS : Column.SIGMAS + 3] = polar_sigmas
    before[:, Column.SIGMAS + Column.DOPPLER] = np.hypot(*(slopes * polar_sigmas[:, 1:]).T)
    before[:, Column.AGE :] = old[:, [TrackColumn.AGE, TrackColumn.PRESENCE, TrackColumn.LANDMARK]]

    now[:, Column.RANGE] = np.linalg.norm(new[:, :3], axis=1)
    now[:, Column.COSINE_Y : Column.DOPPLER] = new[:, 1:3] / now[:, :1]
    now[:, Column.DOPPLER : Column.SIGMAS] = new[:, [PointColumn.DOPPLER, PointColumn.SNR]]
    now[:, Column.SIGMAS : Column.SIGMAS + 4] = new[:, PointColumn.SIGMAS :]

    snr_db = both[:, Column.SNR]
    known = np.isfinite(snr_db)
    present = snr_db[len(old) :][known[len(old) :]]
    level_db = present.mean(dtype=np.float64) if len(present) else 0.0
    snr_db[:] = np.where(known, np.clip(snr_db - level_db, -_SNR_SPAN_DB, _SNR_SPAN_DB), 0)
    both[:, Column.SIGMAS + Column.SNR] = np.where(known, _SNR_SIGMA_DB, _UNKNOWN_SNR_SIGMA_DB)
    sigmas = both[:, Column.SIGMAS : Column.AGE]
    np.fmax(sigmas, _LEAST_SIGMA, out=sigmas)
    return Pair(before, now, track_rows, point_rows)
