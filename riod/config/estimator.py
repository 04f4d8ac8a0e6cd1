"""The [estimator] table."""

from typing import Annotated, Literal

from msgspec import Meta

from riod.config.table import FilePath, Table

Addition = Literal[
    "point_noise",
    "robust_loss",
    "direction_fit",
    "vibration",
    "consistency",
    "time_offset",
    "antenna",
    "joint_trails",
    "bearings",
    "persistence",
    "grouping",
    "standstill",
    "airframe",
    "unwrapping",
    "surfaces",
    "lasting_errors",
    "static_matches",
]
"""What riod adds to the thesis' filter. docs/estimator.md says what each does and buys."""


class EstimatorConfig(Table, frozen=True):
    """Which algorithms run."""

    backend: Literal["ekf", "graph"] = "ekf"
    matcher: Literal["geometric", "learned"] = "geometric"
    model: FilePath = ""  # of the learned matcher; empty is the shipped one
    barometer: bool = True
    formulation: Literal["riod", "thesis"] = "riod"
    without: tuple[Addition, ...] = ()
    doppler: bool = True
    trails: bool = True
    window: Annotated[int, Meta(ge=1, le=20)] | None = None
    landmarks: Annotated[int, Meta(ge=0, le=100)] = 30
    rangefinder: bool = True
