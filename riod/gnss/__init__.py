"""Places the odometry on the Earth with satellite fixes. It touches no clock or port."""

from riod.gnss.alignment import FixUse, GeoAlignment, GeoPose

__all__ = ["FixUse", "GeoAlignment", "GeoPose"]
