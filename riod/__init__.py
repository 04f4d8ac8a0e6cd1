"""Radar-inertial odometry for small drones."""

__version__ = "0.4.0"
