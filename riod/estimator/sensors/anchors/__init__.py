"""Reflectors at known positions, which tie the estimate to their frame.

With point clouds, `sightings` fuses them beside the odometry, once `constellation` has recognised
them. With ranges alone, `range_start` finds a state and `ranges` follows it.
"""

from riod.estimator.sensors.anchors.aid import Anchors

__all__ = ["Anchors"]
