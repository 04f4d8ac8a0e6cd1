import tracemalloc

import numpy as np
import pytest
from msgspec.structs import replace

from riod.cli._waveform import waveform_from
from riod.drivers.radar.profile import parse_profile
from riod.dsp.capture import dca1000_bytes, open_capture
from riod.errors import InputError


@pytest.fixture
def cubes():
    parts = np.random.default_rng(0).integers(-2000, 2000, (2, 3, 32, 12, 128))
    return parts[0] + 1j * parts[1]


def read_all(*args, **options):
    capture = open_capture(*args, **options)
    return np.array([capture.frame(index) for index in range(capture.frames)])


def test_the_dca1000_layout_is_two_i_then_two_q_for_each_receiver_in_turn(tmp_path, waveform):
    waveform = replace(waveform, samples=2, loops=1, transmitters=(0, 2), receivers=(0, 1))
    words = np.arange(-8, 8, dtype="<i2")
    words.tofile(path := tmp_path / "adc.bin")
    expected = np.array([[-8 - 6j, -7 - 5j], [-4 - 2j, -3 - 1j], [2j, 1 + 3j], [4 + 6j, 5 + 7j]])
    assert np.array_equal(read_all(path, waveform), [[expected]])
    assert np.array_equal(read_all(path, waveform, swap_iq=True), [[1j * expected.conj()]])
    assert dca1000_bytes(expected) == words.tobytes()
    assert np.array_equal(read_all(path, replace(waveform, complex_samples=False)).ravel(), words)


def test_a_capture_that_is_cut_short_names_both_sizes_and_the_cure(tmp_path, waveform, cubes):
    (path := tmp_path / "adc.bin").write_bytes(dca1000_bytes(cubes)[:500_000])
    with pytest.raises(InputError, match=r"500000 bytes.*196608 bytes.*--frames 2"):
        open_capture(path, waveform)
    assert np.array_equal(read_all(path, waveform, frames=2), cubes[:2])


@pytest.mark.parametrize(
    "header", [b"[" * 3000, b"[" * 3000 + b"]" * 3000, b"-" * 9000 + b"1"], ids=len
)
def test_a_header_that_nests_deeply_gets_one_short_message(tmp_path, waveform, header):
    size = len(header).to_bytes(2, "little")
    (path := tmp_path / "adc.npy").write_bytes(b"\x93NUMPY\x01\x00" + size + header)
    with pytest.raises(InputError, match=r"is damaged.{,300}$"):
        open_capture(path, waveform)


@pytest.mark.parametrize(
    "saved",
    [
        lambda c: c,
        lambda c: c.reshape(3, 96, 4, 128),
        lambda c: c.reshape(3, 32, 3, 4, 128).astype(">c8"),
        np.asfortranarray,
        lambda c: c.real % 65536 + 1j * (c.imag % 65536),
    ],
)
def test_arrays_as_people_save_them(tmp_path, waveform, cubes, saved):
    np.save(path := tmp_path / "adc.npy", saved(cubes))
    assert np.array_equal(read_all(path, waveform), cubes)


def test_samples_around_mid_scale_are_not_taken_for_wrapped_ones(tmp_path, cubes):
    np.save(path := tmp_path / "adc.npy", cubes + 32768 * (1 + 1j))
    assert np.array_equal(read_all(path, None), cubes + 32768 * (1 + 1j))


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.zeros((32, 8, 128), "c8"), r"\(32, 8, 128\).*\(32, 12, 128\)"),
        (np.zeros((32, 12, 128)), "complex samples"),
        (np.full((32, 12, 128), np.nan, "c8"), "NaN"),
        (np.array(["text"]), "numbers"),
        (np.array([{}]), "no plain array"),
    ],
)
def test_an_unfit_array_is_refused(tmp_path, waveform, array, message):
    np.save(path := tmp_path / "adc.npy", array)
    with pytest.raises(InputError, match=message):
        read_all(path, waveform)


@pytest.mark.parametrize("name", ["adc.bin", "adc.npy"])
def test_memory_does_not_grow_with_the_file(tmp_path, waveform, name):
    np.lib.format.open_memmap(tmp_path / "adc.npy", "w+", "c8", (200, 32, 12, 128))
    with (tmp_path / "adc.bin").open("wb") as file:
        file.truncate(200 * 196608)
    tracemalloc.start()
    capture = open_capture(tmp_path / name, waveform)
    frame_bytes = [capture.frame(index).nbytes for index in range(capture.frames)]
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert len(frame_bytes) == 200
    assert peak < 5 * frame_bytes[0]


def test_calibration_follows_the_transmitters_and_not_the_chirp_order(profile):
    factors = " ".join(f"{index + 1} 0.5" for index in range(12))
    text = f"{profile.read_text()}compRangeBiasAndRxChanPhase 0.07 {factors}"
    corrections = waveform_from(parse_profile(text)).corrections()
    assert np.array_equal(corrections - 0.5j, [1, 2, 3, 4, 9, 10, 11, 12, 5, 6, 7, 8])


def test_two_transmitters_of_an_xwr16xx_form_one_row(profile):
    text = profile.read_text().replace("frameCfg 0 2", "frameCfg 0 1").replace("0 0 4\n", "0 0 2\n")
    places = waveform_from(parse_profile(f"% Platform:xWR16xx\n{text}")).antenna_places()
    assert places.tolist() == [[column, 0] for column in range(8)]
    with pytest.raises(InputError, match="antenna-on-package"):
        waveform_from(parse_profile(f"% Platform:xWR18xx_AOP\n{text}"))
