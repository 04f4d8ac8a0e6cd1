"""Raw captures on disk, read one frame at a time: NumPy arrays and DCA1000 files."""

import math
from abc import ABC, abstractmethod
from pathlib import Path
from tokenize import TokenError

import numpy as np
from numpy.typing import NDArray

from riod.dsp.waveform import Cube, Waveform
from riod.errors import InputError

_WORD = np.dtype("<i2")
_NPY_MAGIC = b"\x93NUMPY"
# A mirrored spectrum shows this much more power just below zero range than just above it.
_MIRROR_RATIO = 4.0


class Capture(ABC):
    """A file of `frames` frames, each a cube of `shape`."""

    frames: int
    shape: tuple[int, ...]

    def __init__(self, path: Path, swap_iq: bool) -> None:
        self.path = path
        self._swap_iq = swap_iq

    def frame(self, index: int) -> Cube:
        """The frame with this index, counted from 0."""
        cube = self._read(index)
        return cube.imag + 1j * cube.real if self._swap_iq and np.iscomplexobj(cube) else cube

    def looks_mirrored(self) -> bool:
        """Whether I and Q seem swapped, which puts the antennas' leakage at the farthest range."""
        power = (np.abs(np.fft.fft(self.frame(0))) ** 2).mean(axis=(0, 1))
        edge = len(power) // 8
        return bool(power[-edge:].sum() > _MIRROR_RATIO * power[1 : edge + 1].sum())

    @abstractmethod
    def _read(self, index: int) -> Cube: ...


def open_capture(
    path: Path, waveform: Waveform | None, frames: int | None = None, swap_iq: bool = False
) -> Capture:
    """Open a capture of either kind. With `frames`, whatever follows that many is ignored."""
    with path.open("rb") as file:
        head = file.read(len(_NPY_MAGIC))
    capture: Capture
    if head == _NPY_MAGIC:
        capture = _NpyCapture(path, waveform, swap_iq)
    elif path.suffix.lower() in (".npy", ".npz"):
        raise InputError(f"{path} is not a NumPy .npy file. Save the array with numpy.save.")
    elif waveform is None:
        raise InputError(
            f"{path} is not a NumPy .npy file, and a DCA1000 capture does not state its own "
            "layout. Give the chirp profile that it was captured with: --profile CFG."
        )
    else:
        capture = _Dca1000Capture(path, waveform, frames, swap_iq)
    capture.frames = min(capture.frames, frames or capture.frames)
    return capture


def dca1000_bytes(cube: Cube) -> bytes:
    """A frame as a DCA1000 stores it, rounded and clipped to 16 bits."""
    if np.iscomplexobj(cube):
        pairs = cube.reshape(-1, 2)
        cube = np.hstack([pairs.real, pairs.imag])
    limits = np.iinfo(_WORD)
    return np.clip(np.round(cube), limits.min, limits.max).astype(_WORD).tobytes()


class _Dca1000Capture(Capture):
    """Two LVDS lanes without headers: chirp by chirp, receiver by receiver, as I I Q Q."""

    def __init__(self, path: Path, waveform: Waveform, frames: int | None, swap_iq: bool) -> None:
        super().__init__(path, swap_iq)
        self.shape = (waveform.loops, waveform.antennas, waveform.samples)
        self._complex = waveform.complex_samples
        sample_bytes = _WORD.itemsize * (2 if self._complex else 1)
        self._frame_bytes = math.prod(self.shape) * sample_bytes
        if waveform.samples % 2:
            raise InputError(
                f"a DCA1000 stores samples in pairs, but the profile has {waveform.samples} in a "
                "chirp. Give the profile that the capture was made with."
            )
        size = path.stat().st_size
        self.frames, rest = divmod(size, self._frame_bytes)
        if not self.frames or (rest and (frames is None or frames > self.frames)):
            cut = f" If it was only cut short, add --frames {self.frames}." if self.frames else ""
            raise InputError(
                f"{path} has {size} bytes, but the profile needs whole frames of "
                f"{self._frame_bytes} bytes ({_describe(self.shape)} of {sample_bytes} bytes). "
                f"Give the profile that it was captured with, and capture without headers.{cut}"
            )

    def _read(self, index: int) -> Cube:
        count = self._frame_bytes // _WORD.itemsize
        words = np.fromfile(self.path, _WORD, count, offset=index * self._frame_bytes)
        if len(words) < count:
            raise InputError(f"{self.path} shrank while it was read. Let the capture finish first.")
        if not self._complex:
            return words.astype(np.float32).reshape(self.shape)
        parts = np.empty(count, np.float32)
        for place, word in enumerate((0, 2, 1, 3)):
            parts[place::4] = words[word::4]
        return parts.view(np.complex64).reshape(self.shape)


class _NpyCapture(Capture):
    def __init__(self, path: Path, waveform: Waveform | None, swap_iq: bool) -> None:
        super().__init__(path, swap_iq)
        array = self._map()
        if array.dtype.kind not in "iufc" or not array.size:
            raise InputError(
                f"{path} holds {array.size} values of type {array.dtype}. "
                "Save the ADC samples as real or complex numbers."
            )
        self._stacked, self.shape = _layout(path, array.shape, waveform)
        self.frames = len(array) if self._stacked else 1
        if waveform and waveform.complex_samples != (array.dtype.kind == "c"):
            raise InputError(
                f"{path} holds {array.dtype} values, but the profile's adcCfg asks for "
                f"{'complex' if waveform.complex_samples else 'real'} samples. "
                "Give the profile that it was captured with."
            )

    def _map(self) -> NDArray[np.generic]:
        try:
            array: NDArray[np.generic] = np.load(self.path, mmap_mode="r")
        except (ValueError, EOFError, TokenError, MemoryError, RecursionError) as error:
            # The last three come from the parser of a header that nests too deeply.
            raise InputError(
                f"{self.path} is damaged, cut short or no plain array ({str(error)[:200]}). "
                "Save it again with numpy.save."
            ) from error
        return array

    def _read(self, index: int) -> Cube:
        array = self._map()  # anew for each frame, as a lasting map would keep its pages
        frame = array[index] if self._stacked else array
        kind = np.dtype("complex64" if array.dtype.kind == "c" else "float32")
        cube: Cube = np.array(frame, dtype=kind, order="C").reshape(self.shape)
        parts = cube.view(np.float32)
        if not np.isfinite(parts).all():
            raise InputError(
                f"{self.path}: frame {index} holds NaN or infinity. Replace those with zeros."
            )
        # Some tools save signed 16-bit samples as unsigned, so that -1 reads 65535.
        if parts.min() >= 0 and 2**15 <= parts.max() < 2**16:
            signed = np.where(parts >= 2**15, parts - 2**16, parts)
            if signed.std() < parts.std():
                parts[:] = signed
        return cube


def _layout(
    path: Path, shape: tuple[int, ...], waveform: Waveform | None
) -> tuple[bool, tuple[int, ...]]:
    """Whether an array's first axis counts frames, and the shape of each frame's cube."""
    if waveform is None:
        if not 1 <= len(shape) <= 4:
            raise InputError(
                f"{path} has the shape {shape}. Save it as (loops, samples), "
                "(loops, antennas, samples) or (frames, loops, antennas, samples)."
            )
        loops = shape[-3:][0] if len(shape) > 1 else 1
        return len(shape) == 4, (loops, shape[-2] if len(shape) > 2 else 1, shape[-1])

    loops, samples = waveform.loops, waveform.samples
    slots, receivers = len(waveform.transmitters), len(waveform.receivers)
    whole, one_antenna = (loops, waveform.antennas, samples), (loops, 1, samples)
    cubes: dict[tuple[int, ...], tuple[int, ...]] = {
        (loops, samples): one_antenna,
        whole: whole,
        (loops * slots, receivers, samples): whole,
        (loops, slots, receivers, samples): whole,
    }
    if loops == 1:
        cubes |= {(samples,): one_antenna, whole[1:]: whole}
    for stacked in (False, True):
        if shape[stacked:] in cubes:
            return stacked, cubes[shape[stacked:]]
    raise InputError(
        f"{path} has the shape {shape}, but a frame of the profile is {whole}: "
        f"{_describe(whole)}. Give the profile that it was captured with."
    )


def _describe(shape: tuple[int, ...]) -> str:
    return "{} loops x {} antennas x {} samples".format(*shape)
