"""Raw ADC samples of an FMCW radar, from the delay of each echo."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike, NDArray

from riod.dsp.waveform import LIGHT_MPS, Cube, Waveform
from riod.samples import Array
from riod.sim.motion import Motion
from riod.sim.radar import Radar, polar_coordinates
from riod.sim.scenarios import Scenario, Stream

NOISE_COUNTS = 30.0
"""The RMS of one sample's noise."""

_COUNTS_AT_1M = 150.0  # the echo of an average reflector on boresight
_LARGEST_COUNTS = 4000.0
_LEAKAGE = (0.06, 0.0, 0.0, 0.0)  # from transmitter to receiver, as a target
_LEAKAGE_COUNTS = 1000.0
_MOST_ECHOES = 120
_WINDOW_NOISE_BINS = 1.5  # the noise bandwidth of a Hann window


def synthesise(
    waveform: Waveform,
    polar: ArrayLike,
    amplitudes: ArrayLike,
    rng: np.random.Generator,
    noise: float = NOISE_COUNTS,
) -> Cube:
    """One frame, of targets given as rows of range, Doppler, y/range and z/range at its middle.

    They move during the frame, and the board has the errors that its calibration undoes.
    """
    ranges_m, doppler_mps, *cosines = np.asarray(polar, dtype=np.float64).reshape(-1, 4).T
    loop_s = waveform.chirp_s * len(waveform.transmitters)
    sample_s = (np.arange(waveform.samples) - waveform.samples / 2) / waveform.sample_rate_hz
    radians_per_m = (
        4 * np.pi * (waveform.centre_hz + waveform.slope_hz_per_s * sample_s) / LIGHT_MPS
    )
    times_s = sample_s - loop_s * waveform.loops / 2
    first_m = (ranges_m + waveform.range_bias_m)[:, None] + np.outer(doppler_mps, times_s)
    echoes = _phasors(first_m * radians_per_m)
    next_loop = _phasors(np.outer(doppler_mps * loop_s, radians_per_m))

    moved_m = np.outer(waveform.antenna_delays() * loop_s, doppler_mps)
    phases = (
        4 * np.pi * moved_m / waveform.wavelength_m - np.pi * waveform.antenna_places() @ cosines
    )
    gains = np.asarray(amplitudes) / waveform.corrections()[:, None]
    antennas = _phasors(phases) * gains.astype(np.complex64)

    shape = (waveform.loops, waveform.antennas, waveform.samples)
    cube = rng.standard_normal((*shape, 2), dtype=np.float32).view(np.complex64)[..., 0]
    cube *= noise / 2**0.5
    for loop in cube:
        loop += antennas @ echoes
        echoes *= next_loop
    return cube if waveform.complex_samples else 2**0.5 * cube.real


def amplitude_for_snr(waveform: Waveform, snr_db: float) -> float:
    """The amplitude of an echo that, centred on a cell of the map, has this SNR at each antenna."""
    gain = waveform.loops * waveform.samples / _WINDOW_NOISE_BINS**2
    return float(NOISE_COUNTS * np.sqrt(10 ** (snr_db / 10) / gain))


def raw_frames(scenario: Scenario, seed: int, waveform: Waveform, times_s: Array) -> Iterator[Cube]:
    """What the radar of that scenario and seed samples in frames with these middles."""
    radar, rng = Radar(scenario, seed), Stream.ADC.generator(seed)
    world = radar.world
    farthest_m = waveform.resolution.range_step_m * waveform.samples
    farthest_m *= 0.9 if waveform.complex_samples else 0.45  # the receiver's filter ends here
    views = radar.mounted_on(Motion(scenario, seed).states(times_s))
    for time_s, position, attitude, velocity in zip(times_s, *views, strict=True):
        bodies, walking = (values[0] for values in world.people(np.array([time_s])))
        _, surfaces, mirrors = world.mirror_points(position[None])
        offsets = np.vstack([world.reflectors_m, mirrors, bodies]) - position
        velocities = np.pad(walking, ((len(offsets) - len(bodies), 0), (0, 0))) - velocity
        strengths_db = np.concatenate(
            [world.strengths_db, world.surface_strengths_db[surfaces], np.zeros(len(bodies))]
        )
        polar = polar_coordinates(offsets, attitude, velocities)
        counts = _COUNTS_AT_1M * 10 ** ((strengths_db + radar.board.beam_db(*polar[:, 2:].T)) / 20)
        counts = np.minimum(counts / polar[:, 0] ** 2, _LARGEST_COUNTS)
        seen = np.flatnonzero((offsets @ attitude[:, 0] > 0) & (polar[:, 0] < farthest_m))
        seen = seen[np.argsort(-counts[seen])[:_MOST_ECHOES]]
        targets = np.vstack([_LEAKAGE, polar[seen]])
        yield synthesise(waveform, targets, np.r_[_LEAKAGE_COUNTS, counts[seen]], rng)


def _phasors(radians: Array) -> NDArray[np.complex64]:
    reduced = (radians % (2 * np.pi)).astype(np.float32)  # single precision is far quicker
    return np.asarray(np.cos(reduced) + 1j * np.sin(reduced), dtype=np.complex64)
