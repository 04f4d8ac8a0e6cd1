"""An emulated board's twelve virtual antennas, and what the demo makes of their signals."""

from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Complex = NDArray[np.complex128]

# Across and up in half wavelengths, by transmitter and receiver.
_ACROSS = np.array([[0], [2], [4]]) + np.arange(4)
_UP = np.array([[0], [1], [0]]) + np.zeros(4)
_ANGLE_BINS = 256
"""The demo's 64 would round angles a second time: the simulator's points are rounded already."""
_WAVELENGTH_M = 0.0038
_CLUTTER_DB = 3.0
NEUTRAL = (0.0, *(1.0, 0.0) * 12)
"""A correction that changes nothing."""


class Antennas(Struct, frozen=True, eq=False):
    """A board's own errors: a complex gain for each transmitter and receiver, and its range's."""

    gains: Complex = np.ones((3, 4), complex)
    range_bias_m: float = 0.0

    def report(
        self, points: NDArray[np.float32], masks: Sequence[int], correction: Sequence[float]
    ) -> NDArray[np.float32]:
        """The points as the demo finds them, with `correction` from its compensation line."""
        bias_m, *factors = correction
        gains = self.gains * np.array(factors).view(complex).reshape(3, 4)
        ranges_m = np.linalg.norm(points[:, :3], axis=1)
        signals = _signals(points[:, :3] / np.maximum(ranges_m, 1e-6)[:, None]) * gains
        # The firmware counts the transmitters, and takes the chirps' order for granted.
        rows = [signals[:, [bool(mask >> bit & 1) for bit in range(3)]].sum(1) for mask in masks]
        raised = 2 in masks and len(masks) > 1
        level = np.fft.fft(np.hstack(rows[:-1] if raised else rows), _ANGLE_BINS)
        peaks = np.arange(len(points)), abs(level).argmax(axis=1)
        left, up = 2 * np.fft.fftfreq(_ANGLE_BINS)[peaks[1]], np.zeros(len(points))
        if raised:
            above = np.fft.fft(rows[-1], _ANGLE_BINS)[peaks] * np.exp(-2j * np.pi * left)
            up = np.angle(above * level[peaks].conj()) / np.pi
        forward = np.sqrt(np.maximum(1 - left**2 - up**2, 0))
        seen = points.copy()
        seen[:, :3] = (np.array([forward, left, up]) * (ranges_m + self.range_bias_m - bias_m)).T
        found: NDArray[np.float32] = seen[forward > 0]
        return found

    def measure(
        self,
        points: NDArray[np.float32],
        distance_m: float,
        window_m: float,
        rng: np.random.Generator,
    ) -> list[float]:
        """The values of the line that the demo prints, from the window's strongest echo.

        Whatever that is, it is taken for a reflector straight ahead at `distance_m`.
        """
        ranges_m = np.linalg.norm(points[:, :3], axis=1).astype(float)
        off_m = ranges_m + self.range_bias_m - distance_m
        inside = abs(off_m) <= window_m / 2
        amplitudes = 10 ** (np.nan_to_num(points[inside, 4], nan=_CLUTTER_DB) / 20)
        signal: Complex = rng.normal(size=(3, 8)).view(complex) / np.sqrt(2)
        bias_m = rng.uniform(-0.5, 0.5) * window_m
        if inside.any():
            strongest = amplitudes.argmax()
            bias_m = off_m[inside][strongest] + rng.normal(0, 0.03 / amplitudes[strongest])
            echoes = amplitudes * np.exp(4j * np.pi * ranges_m[inside] / _WAVELENGTH_M)
            echoes *= abs(off_m[inside] - off_m[inside][strongest]) < 0.1  # in the same bin
            directions = points[inside, :3] / ranges_m[inside, None]
            signal = signal + self.gains * np.tensordot(echoes, _signals(directions), 1)
        factors = abs(signal).min() / signal
        return [float(bias_m), *factors.view(float).ravel().tolist()]


def _signals(directions: NDArray[np.floating]) -> Complex:
    left, up = directions[:, 1, None, None], directions[:, 2, None, None]
    signals: Complex = np.exp(1j * np.pi * (left * _ACROSS + up * _UP))
    return signals
