import numpy as np
from numpy.typing import NDArray

from riod.samples import Array

class Surroundings:
    """A bounded memory in the world frame. `displaced` counts what a full one has lost."""

    count: int
    displaced: int
    def __init__(self, range_m: float, half_height_m: float) -> None: ...
    def clear(self) -> None: ...
    def add(
        self,
        time_s: float,
        period_s: float,
        position_m: Array,
        orientation: Array,
        mounting: Array,
        points_m: Array,
        rows: NDArray[np.float32],
        uses: NDArray[np.uint8],
    ) -> None:
        """Take a scan, as in `ScanReport`. `period_s` has passed since its radar's last."""
    def ring(self, time_s: float, position_m: Array, orientation: Array) -> Array:
        """Two rows: the `distances_m` and the `clear_m` of a `Ring`."""

def centimetres(
    distances_m: Array, clear_m: Array, least_m: float, nearest: int, most: int
) -> bytes:
    """As OBSTACLE_DISTANCE holds them, between limits in centimetres.

    An unknown sector that is clear for `least_m` or more is given that distance.
    """
