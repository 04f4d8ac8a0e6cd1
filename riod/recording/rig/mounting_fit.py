"""Finds how the radar is turned, from the equations of `Motion`."""

import numpy as np
from msgspec import Struct
from numpy.typing import ArrayLike

from riod import rotations
from riod.recording.rig.motion import BIAS_SIGMAS, FEWEST_TRIPLES, SPANS_S, Motion
from riod.samples import Array, Vec3

LEAST_EXPLAINED, MOST_SIGMA_DEG = 0.6, 10.0
_STARTS = 2000
# Each scan is in three triples of each span, and its errors last for a few scans.
_SHARED = 9 * len(SPANS_S)


class MountingFit(Struct, frozen=True, eq=False):
    """The radar-to-body matrix that fits best. If `mirrored`, its determinant is -1."""

    rotation: Array
    sigma_deg: float  # about the axis that the motion shows worst
    mirrored: bool  # an axis of the points, or the sign of their Doppler, is reversed
    explained: float  # the share of the IMU's velocity changes that the radar's then account for
    position_m: Array
    position_sigma_m: Array
    scale: tuple[float, float]  # the IMU's speeds over the radar's lie between these
    miss_mps: float  # what is left of a velocity change, at the upper quartile

    @property
    def is_sure(self) -> bool:
        """Whether the motion showed the rotation well enough to act on it."""
        return self.explained > LEAST_EXPLAINED and self.sigma_deg < MOST_SIGMA_DEG

    @property
    def rotation_deg(self) -> Vec3:
        """Roll, pitch and yaw. They mean nothing if the fit is mirrored."""
        roll, pitch, yaw = np.degrees(rotations.rpy_from_matrix(self.rotation)).tolist()
        return roll, pitch, yaw

    def refutes(self, rotation_deg: ArrayLike, by_deg: float) -> bool:
        """Whether that mounting is off by more than this, and by more than the fit can be."""
        return self.angle_to_deg(rotation_deg) > max(by_deg, 3 * self.sigma_deg)

    def angle_to_deg(self, rotation_deg: ArrayLike) -> float:
        """The angle between this roll, pitch and yaw and the fit, which must not be mirrored."""
        stated = rotations.matrix_from_rpy(np.radians(rotation_deg))
        return float(np.degrees(np.linalg.norm(rotations.log(self.rotation @ stated.T))))


def both_fits(
    motion: Motion, known: Array, position_m: ArrayLike, position_sigma_m: float = 1e-4
) -> tuple[MountingFit, MountingFit] | None:
    """The best rotation and the best reflection, given the lever arm and its sigma.

    None if there are too few data. A rotation needs changes of velocity along two axes.
    """
    design, target = motion.equations(known, position_m)
    if len(target) < FEWEST_TRIPLES:
        return None
    stated = np.asarray(position_m, float), position_sigma_m
    return _fit(design, target, 1, *stated), _fit(design, target, -1, *stated)


def is_mirrored(proper: MountingFit, mirror: MountingFit) -> bool:
    """Motion in one plane fits its mirror image just as well, so a mirror must be far better."""
    return mirror.miss_mps**2 < proper.miss_mps**2 / 2


def _fit(
    design: Array, target: Array, determinant: int, position_m: Array, position_sigma_m: float
) -> MountingFit:
    """Reweighted least squares over the rotations, or the reflections."""
    starts = rotations.matrix_from_quat(np.random.default_rng(0).normal(size=(_STARTS, 4)))
    candidates = determinant * starts.reshape(-1, 9)
    generators = rotations.skew(np.eye(3))
    rows = np.concatenate([design, target[..., None]], axis=2)
    weights, noise_mps = 1 / (1 + (design[..., :9] ** 2).sum(axis=(1, 2))), 0.1
    sigmas = np.r_[BIAS_SIGMAS, np.full(3, position_sigma_m / np.sqrt(_SHARED))]
    for _ in range(6):
        weighted = (rows * np.sqrt(weights)[:, None, None]).reshape(-1, 19)
        normal = weighted.T @ weighted
        # Solving for the biases and the lever arm leaves a quadratic form in (R, -1).
        rest = np.r_[0:9, 18]
        prior = np.diag((noise_mps / sigmas) ** 2)
        to_biases = -np.linalg.solve(normal[9:18, 9:18] + prior, normal[9:18, rest])
        form = normal[np.ix_(rest, rest)] + normal[rest, 9:18] @ to_biases
        costs = (candidates @ form[:9, :9] * candidates).sum(axis=1) - 2 * candidates @ form[:9, 9]
        rotation = candidates[costs.argmin()].reshape(3, 3)
        for _ in range(4):
            jacobian = (generators @ rotation).reshape(3, 9)
            information = jacobian @ form[:9, :9] @ jacobian.T + 1e-9 * np.eye(3)
            gradient = jacobian @ (form[:9, :9] @ rotation.ravel() - form[:9, 9])
            rotation = rotations.exp(-np.linalg.solve(information, gradient)) @ rotation
        biases = to_biases @ np.r_[rotation.ravel(), -1]
        signal = target - design[..., 9:] @ biases
        radar = design[..., :9] @ rotation.ravel()
        squares = ((radar - signal) ** 2).sum(axis=1)
        # The upper quartile, as long rests would make the median look better than the flight.
        typical = float(np.quantile(squares, 0.75)) + 1e-6
        weights, noise_mps = 1 / (1 + squares / (2 * typical)) ** 2, np.sqrt(typical / 4)

    # Noise in the radar's velocities passes for motion, so the IMU's signal measures that instead.
    seen = np.einsum("n,ni,nj->ij", weights, signal, signal)
    second_axis = np.linalg.eigvalsh(seen)[:2].sum()
    second_axis = min(second_axis, np.linalg.eigvalsh(information)[0])
    sigma_rad = noise_mps * np.sqrt(_SHARED / max(second_axis, 1e-12))
    explained = 1 - (weights @ squares) / max(np.trace(seen), 1e-12)
    lever_m2 = np.linalg.inv(normal[9:18, 9:18] + prior).diagonal()[6:] * noise_mps**2 * _SHARED
    # Noise on either side pulls a regression toward zero, so the two bracket the true scale.
    shared = max(float(weights @ (radar * signal).sum(axis=1)), 1e-12)
    radars = max(float(weights @ (radar**2).sum(axis=1)), 1e-12)
    return MountingFit(
        rotation=rotation,
        sigma_deg=float(np.degrees(sigma_rad)),
        mirrored=determinant < 0,
        explained=float(explained),
        position_m=position_m + biases[6:],
        position_sigma_m=np.sqrt(lever_m2),
        scale=(shared / radars, float(np.trace(seen)) / shared),
        miss_mps=float(np.sqrt(typical)),
    )
