"""Where each part of the state lies among the errors. Every size and offset comes from here."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar, cast

import numpy as np

from riod import rotations
from riod._fast.core import INERTIAL_SIZE, RADAR_SIZE, CoreState
from riod.config.radar import RadarConfig
from riod.estimator.tuning import Tuning
from riod.samples import Array

POSITION, ATTITUDE, VELOCITY, ACCEL_BIAS, GYRO_BIAS = (slice(i, i + 3) for i in range(0, 15, 3))
HEIGHT, YAW, CLIMB = POSITION.stop - 1, ATTITUDE.stop - 1, VELOCITY.stop - 1
TILT = slice(ATTITUDE.start, YAW)
MOTION = slice(POSITION.start, VELOCITY.stop)
LASTING = slice(MOTION.stop, None)
"""The errors that outlive a loss: the biases, the rig, and what other sensors have added."""
HEIGHT_DRIFT = "height drift"
"""The block that the radars' lasting errors add to. The true height is HEIGHT plus this."""

# Before any flight, after the autopilot's own calibration.
ACCEL_BIAS_SIGMA_MPS2, GYRO_BIAS_SIGMA_RADPS = 0.12, 0.01

PartT = TypeVar("PartT")


class Block(NamedTuple):
    """Some neighbouring errors."""

    name: str
    first: int
    size: int

    @property
    def errors(self) -> slice:
        """For an error vector or a covariance."""
        return slice(self.first, self.first + self.size)

    def of(self, state: CoreState) -> Array:
        """The estimates of a block that a sensor has added, as a view."""
        first = self.first - state.size + len(state.extras)
        return state.extras[first : first + self.size]


class RadarErrors(NamedTuple):
    """One radar's. `view` lists the columns of the kernels' Jacobians: the inertial, then these."""

    position: slice
    rotation: slice
    time_offset: int
    antenna: slice
    view: list[int]


class Layout:
    """The inertial errors and the radars', to which other sensors add blocks of their own."""

    def __init__(self, radars: Sequence[RadarConfig], tuning: Tuning) -> None:
        self.blocks: list[Block] = []
        self.sigmas: list[float] = []
        self.walks: list[float] = []
        self._shared: dict[str, object] = {}
        self._stated = radars
        self._state: CoreState | None = None
        self.add("motion", [0.0] * MOTION.stop)  # a start gives these, and the IMU their noise
        self.add("accel bias", [ACCEL_BIAS_SIGMA_MPS2] * 3)
        self.add("gyro bias", [GYRO_BIAS_SIGMA_RADPS] * 3)
        self.radars = [self._add_radar(radar, tuning) for radar in radars]
        self._fixed = self.size
        assert self._fixed == INERTIAL_SIZE + len(radars) * RADAR_SIZE

    @property
    def size(self) -> int:
        """The number of errors."""
        return len(self.sigmas)

    def add(self, name: str, sigmas: Sequence[float], walk: float = 0.0) -> Block:
        """New states that begin at zero with these sigmas, and wander by `walk` per root second."""
        if self._state:
            raise RuntimeError(f"add '{name}' to the layout before a state is made from it")
        self.blocks.append(Block(name, self.size, len(sigmas)))
        self.sigmas += sigmas
        self.walks += [walk] * len(sigmas)
        return self.blocks[-1]

    def block(self, name: str) -> Block:
        """The one that was added under this name."""
        return next(block for block in self.blocks if block.name == name)

    def shared(self, name: str, make: Callable[[], PartT]) -> PartT:
        """What several sensors have in common. Only the first to ask for it makes it."""
        if name not in self._shared:
            self._shared[name] = make()
        return cast(PartT, self._shared[name])

    def state(self) -> CoreState:
        """The state before any data, with the rig as stated."""
        if self._state is None:
            self._state = CoreState(len(self.radars), self.size - self._fixed)
            for radar, stated in zip(self._state.radars, self._stated, strict=True):
                radar.position[:] = stated.position_m
                radar.rotation[:] = rotations.matrix_from_rpy(np.radians(stated.rotation_deg))
                radar.time_offset_s = stated.time_offset_s
        return self._state.copy()

    def covariance(self) -> Array:
        """Of `state`."""
        return np.diag(np.square(self.sigmas))

    def _add_radar(self, radar: RadarConfig, tuning: Tuning) -> RadarErrors:
        first, timed = self.size, tuning.time_offset
        turn_rad, delay_s = math.radians(radar.rotation_sigma_deg), radar.time_offset_sigma_s
        return RadarErrors(
            self.add(
                "radar position", [radar.position_sigma_m] * 3, tuning.radar_position_walk
            ).errors,
            self.add("radar rotation", [turn_rad] * 3, tuning.radar_rotation_walk).errors,
            self.add("time offset", [delay_s * timed], tuning.time_offset_walk * timed).first,
            self.add("antenna", tuning.antenna_sigmas).errors,
            [*range(INERTIAL_SIZE), *range(first, self.size)],
        )
