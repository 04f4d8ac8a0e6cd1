"""The range and Doppler FFTs under a Hann window, and what lies between their bins."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from riod.dsp.waveform import Cube
from riod.samples import Array

Spectrum = NDArray[np.complex64]
"""(Doppler bins, antennas, range bins), with Doppler bin zero first as an FFT leaves it."""
Bins = NDArray[np.intp]

NOISE_CORRELATION = np.array([1, -2 / 3, 1 / 6])
"""Of bins that are 0, 1 and 2 apart, under this window. Those farther apart are independent."""

_AROUND = np.array([-1, 0, 1])
_WHITENING = np.linalg.inv(NOISE_CORRELATION[np.abs(_AROUND[:, None] - _AROUND)])


def range_doppler(cube: Cube) -> Spectrum:
    """Scaled so that a tone on a bin keeps its amplitude."""
    loops, _, samples = cube.shape
    windowed = cube * (_hann(loops)[:, None, None] * _hann(samples))
    spectrum: Spectrum
    if np.iscomplexobj(cube):
        spectrum = fft.fft2(windowed, axes=(0, 2), overwrite_x=True)
    else:
        spectrum = fft.rfft2(windowed, axes=(0, 2))[..., : samples // 2]
    return spectrum


def mean_power(spectrum: Spectrum) -> Array:
    """The range-Doppler map, averaged over the antennas: (Doppler bins, range bins)."""
    power: Array = (spectrum.real**2 + spectrum.imag**2).mean(axis=1).astype(np.float64)
    return power


def neighbourhoods(spectrum: Spectrum, dopplers: Bins, ranges: Bins) -> NDArray[np.complex128]:
    """The cells around each peak: (peaks, 3 Doppler bins, 3 range bins, antennas)."""
    rows = (dopplers[:, None, None] + _AROUND[:, None]) % spectrum.shape[0]
    columns = (ranges[:, None, None] + _AROUND) % spectrum.shape[2]
    return spectrum[rows, :, columns].astype(np.complex128)


def interpolate(cells: NDArray[np.complex128]) -> tuple[Array, Array, NDArray[np.complex128]]:
    """Fit a tone to each neighbourhood.

    Returns its distance from the middle cell in Doppler bins and in range bins, and its complex
    amplitude at each antenna. The fit wins back much of the SNR that the window costs.
    """
    # Combining the antennas in phase keeps their noise from pulling the peak to the middle.
    coherent = np.einsum("pdra,pa->pdr", cells, cells[:, 1, 1].conj()).real
    doppler_offsets, range_offsets = _offsets(coherent[:, :, 1]), _offsets(coherent[:, 1])
    weights = _weights(doppler_offsets)[:, :, None] * _weights(range_offsets)[:, None]
    return doppler_offsets, range_offsets, np.einsum("pdra,pdr->pa", cells, weights)


def _hann(length: int) -> NDArray[np.float32]:
    window: Array = (1 - np.cos(2 * np.pi * np.arange(length) / length)) / length
    return window.astype(np.float32)


def _offsets(values: Array) -> Array:
    """A peak's distance from the middle bin, in bins.

    This is exact for one tone, whose sign alternates from bin to bin under the Hann window.
    """
    before, peak, after = values.T
    offsets: Array = np.clip(2 * (before - after) / (2 * peak - before - after), -0.5, 0.5)
    return offsets


def _weights(offsets: Array) -> Array:
    """The least-squares estimate of a tone's amplitude from three bins with correlated noise."""
    distances = _AROUND - offsets[:, None]
    shape = np.sinc(distances) + (np.sinc(distances - 1) + np.sinc(distances + 1)) / 2
    shape *= [-1, 1, -1]
    whitened = shape @ _WHITENING
    weights: Array = whitened / (whitened * shape).sum(axis=1, keepdims=True)
    return weights
