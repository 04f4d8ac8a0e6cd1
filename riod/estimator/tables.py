"""The columns of the tables in which the kernels show their points and tracks."""

from enum import IntEnum


class PointColumn(IntEnum):
    """Of `Cloud.table()`."""

    X, Y, Z = range(3)
    DOPPLER = 3  # unwrapped
    SNR = 4
    TRACKABLE = 5
    SOURCE = 6  # its row in the scan
    SIGMAS = 7  # of range, the two cosines and Doppler


class TrackColumn(IntEnum):
    """Of `Tracks.table()`, after `predict`."""

    X, Y, Z = range(3)  # along the radar's axes
    SNR = 3
    AGE = 4  # scans since it was seen
    VISIBLE = 5  # whether it may be matched
    SIGMAS = 6  # of the next three
    POLAR = 9  # range and the two cosines, as the antenna would measure them
    PRESENCE = 12
    LANDMARK = 13
    SOURCE = 14  # its row in the scan where it was last seen
