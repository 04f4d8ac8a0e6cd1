"""Coverage-guided fuzzing of the radar's parsers. Needs `pip install atheris`.

    python benchmarks/fuzz_parsers.py tlv --seconds 120
    python benchmarks/fuzz_parsers.py profile --seconds 120

A failing input is written to the current folder as crash-*; replay it with --input.
"""

import argparse
import json
import sys
import tempfile
import warnings
from importlib import resources
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["riod.drivers", "riod.textfile"]):
    from riod.bench.emulators.radar_firmware import encode_frame
    from riod.drivers.radar import limits, tlv
    from riod.drivers.radar.profile import load_profile, parse_profile, shipped_profiles
    from riod.drivers.radar.scans import ScanBuilder
    from riod.errors import InputError
    from riod.textfile import decode_text

PROFILE = load_profile("awr1843-indoor.cfg")
POINTS = np.linspace(0.5, 2, 15).reshape(3, 5)


def frame(number, count=3):
    cycles = round(number * PROFILE.frame_period_s * 200e6)
    return encode_frame(PROFILE, POINTS[:count], number, cycles, 0.004)


LAST_FRAME = frame(77777)


def fuzz_tlv(data):
    """Chunking changes nothing, the next whole frame is found, and scans are finite and ordered."""
    step, stream = 1 + data[0] if data else 1, data[1:] + LAST_FRAME
    whole, pieces = tlv.FrameParser(0.1), tlv.FrameParser(0.1)
    frames = whole.feed(stream)
    again = [f for at in range(0, len(stream), step) for f in pieces.feed(stream[at : at + step])]
    assert [(f.number, f.points.tobytes()) for f in frames] == [
        (f.number, f.points.tobytes()) for f in again
    ]
    assert whole.counters == pieces.counters
    assert frames[-1].number == 77777

    builder, last_s = ScanBuilder(PROFILE), -np.inf
    for index, parsed in enumerate(frames):
        arrival_s = index * PROFILE.frame_period_s
        for scan in builder.build([parsed], arrival_s):
            assert last_s < scan.time_s < arrival_s
            assert np.isfinite(scan.points[:, :4]).all()
            last_s = scan.time_s


def fuzz_profile(data):
    """A profile is refused with InputError, or has finite figures and survives a round trip."""
    try:
        profile = parse_profile(decode_text(data))
    except InputError:
        return
    limits.check_profile(profile)
    limits.check_firmware(profile, limits.Firmware("xWR18xx", (3, 6)))
    figures = [profile.range_max_m, profile.doppler_max_mps, profile.max_points, profile.active_s]
    json.dumps(figures, allow_nan=False)
    assert min(figures) >= 0
    assert parse_profile(profile.text).resolution == profile.resolution
    assert profile.text.isascii()


def tlv_seeds():
    payload = np.array([1, 9, 50, 3, 99, 256, 1024, 128], "<u2").tobytes()
    for words in ([0xA1642, 1, 0, 1, 1, 0], [0xA1443, 1, 0, 1, 1]):
        header = np.array([0x02010004, 64, *words, 1, len(payload)], "<u4").tobytes()
        yield b"\x07" + (tlv.MAGIC + header + payload).ljust(64, b"\0")
    yield b"\x20" + b"".join(frame(number, number % 4) for number in range(1, 7))


def profile_seeds():
    for name in shipped_profiles():
        yield (resources.files("riod.profiles") / name).read_bytes()
    yield PROFILE.text.encode()
    yield PROFILE.text.replace("flushCfg", "configDataPort 921600 1").encode("utf-16")


def main():
    targets = {"tlv": (fuzz_tlv, tlv_seeds), "profile": (fuzz_profile, profile_seeds)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("target", choices=targets)
    parser.add_argument("--seconds", type=int, default=120)
    parser.add_argument("--input", type=Path, help="run this one input instead")
    args = parser.parse_args()
    target, seeds = targets[args.target]
    warnings.simplefilter("error")
    if args.input:
        target(args.input.read_bytes())
        return
    corpus = Path(tempfile.mkdtemp(prefix="riod-fuzz-"))
    for index, seed in enumerate(seeds()):
        (corpus / f"seed-{index}").write_bytes(seed)
    options = [f"-max_total_time={args.seconds}", "-seed=1", "-timeout=5", "-print_final_stats=1"]
    atheris.Setup([sys.argv[0], str(corpus), "-max_len=4096", *options], target)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
