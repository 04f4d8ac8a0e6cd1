"""What the demo of mmWave SDK 3 cannot run, or runs wrongly, from its source and TI's API notes.

Much of it the firmware does not refuse: it hangs at `sensorStart`, and says nothing.
"""

import re
from collections.abc import Container, Iterator
from typing import NamedTuple

from riod.drivers.radar.commands import MAX_LINE_CHARS, SETTINGS, Command
from riod.drivers.radar.profile import ChirpProfile

MAX_CELLS = 16384
"""Range bins times Doppler bins: the accelerator's CFAR holds them all in 32 KiB."""
MAX_RANGE_BINS = 1024
MAX_DC_BINS = 32


class _Band(NamedTuple):
    sweeps_ghz: tuple[tuple[float, float], ...]  # a sweep must stay within one of these
    max_slope_mhz_per_us: float
    min_chirp_us: float
    gains_db: range
    gain_targets: tuple[int, ...]  # the gain's upper two bits
    max_backoff_db: int
    memory_kib: int


_77_GHZ = _Band(((77, 81), (76, 78)), 100, 15, range(24, 53, 2), (0, 1, 3), 30, 1024)
_60_GHZ = _Band(((60, 64), (57, 61)), 250, 13, range(30, 49, 2), (0, 1, 2), 26, 768)


class _Between(NamedTuple):
    low: float
    high: float

    def __contains__(self, value: object) -> bool:
        return isinstance(value, float) and self.low <= value <= self.high


_Rule = tuple[int, str, tuple[float, ...]]
_SWITCH = (0, 1)
# For each command: a value's place, its name, and what it may be.
_VALUES: dict[str, tuple[_Rule, ...]] = {
    "dfeDataOutputMode": ((0, "mode", (1,)),),
    "channelCfg": ((0, "receiver mask", (15,)), (2, "cascading", (0,))),
    "adcCfg": ((0, "sample size", (2,)), (1, "sample format", (1, 2))),
    "adcbufCfg": (
        (1, "sample format", (0,)),
        (2, "sample swap", (1,)),
        (3, "interleaving", (1,)),
        (4, "chirp threshold", (1,)),
    ),
    "lowPower": ((1, "ADC mode", _SWITCH),),
    "profileCfg": (
        (0, "number", _Between(0, 3)),
        (2, "idle time in us", _Between(0, 5242.87)),
        (3, "ADC start time in us", _Between(0, 40.95)),
        (4, "ramp end time in us", _Between(0, 5000)),
        (8, "transmitter start time in us", _Between(-38.45, 38.45)),
        (11, "first high-pass code", _Between(0, 3)),
        (12, "second high-pass code", _Between(0, 3)),
    ),
    "chirpCfg": (
        (0, "first chirp", _Between(0, 511)),
        (1, "last chirp", _Between(0, 511)),
        # The firmware ignores these four when it computes the sizes of its bins.
        (3, "change of frequency", (0,)),
        (4, "change of slope", (0,)),
        (5, "change of idle time", (0,)),
        (6, "change of ADC start time", (0,)),
    ),
    # With any other number, a frame's header counts a part that is not sent.
    "guiMonitor": (
        (1, "points switch", (0, 1, 2)),
        (5, "heat map switch", _SWITCH),
        (6, "statistics switch", _SWITCH),
    ),
    "cfarCfg": ((2, "averaging mode", (0, 1, 2)), (7, "threshold in dB", _Between(0, 100))),
    "calibDcRangeSig": (
        (2, "first bin", _Between(1 - MAX_DC_BINS, 0)),
        (3, "last bin", _Between(0, MAX_DC_BINS - 1)),
    ),
    "compRangeBiasAndRxChanPhase": tuple((i, "factor", _Between(-1, 1)) for i in range(1, 25)),
    "CQRxSatMonitor": ((0, "profile", _Between(0, 3)),),
    "CQSigImgMonitor": ((0, "profile", _Between(0, 3)),),
    "lvdsStreamCfg": ((2, "format", (0, 1, 4)),),
}
_ACCELERATOR_CFAR: tuple[_Rule, ...] = (
    (3, "window", _Between(0, 127)),
    (4, "guard", _Between(0, 7)),
    (5, "divisor shift", _Between(0, 8)),
    (6, "cyclic mode", _SWITCH),
    (8, "peak grouping", _SWITCH),
)
# In the order of analogMonitor's switches. Their values count only while they are on.
_MONITORS: dict[str, tuple[_Rule, ...]] = {
    "CQRxSatMonitor": (
        (1, "selector", (1, 2, 3)),
        (2, "slice duration", _Between(4, 65535)),
        (3, "slice count", _Between(1, 127)),
    ),
    "CQSigImgMonitor": ((1, "slice count", _Between(1, 127)), (2, "slice", _Between(4, 65535))),
}
_FOR_SUBFRAMES = (
    *("adcbufCfg", "guiMonitor", "cfarCfg", "cfarFovCfg", "aoaFovCfg", "multiObjBeamForming"),
    *("clutterRemoval", "extendedMaxVelocity", "calibDcRangeSig", "lvdsStreamCfg"),
)
# The places that take decimals. All others are read as far as their digits go.
_DECIMALS: dict[str, Container[int]] = {
    "profileCfg": (1, 2, 3, 4, 7, 8),
    "chirpCfg": (3, 4, 5, 6),
    "frameCfg": (4, 6),
    "cfarCfg": (7,),
    "cfarFovCfg": (2, 3),
    "multiObjBeamForming": (2,),
    "compRangeBiasAndRxChanPhase": range(25),
    "measureRangeBiasAndRxChanPhase": (1, 2),
}


def check_radar_limits(p: ChirpProfile) -> Iterator[str]:
    """Why the radar cannot run the profile."""
    band = _60_GHZ if p.is_60_ghz else _77_GHZ
    chip = p.platform.upper()
    older = "14" in chip or "16" in chip  # their demos take other values, and riod flies neither
    # The plain xWR68xx detects on its DSP, the others on the hardware accelerator.
    accelerated = not older and (band is _77_GHZ or p.on_package or "64" in chip)
    yield from _front_end(p, band)
    yield from _memory(p, band, accelerated)
    yield from _chirps(p)
    for command in p.commands:
        problems = list(_misread(command))
        if not older and len(command.values) == SETTINGS.get(command.name):
            if command.name in _FOR_SUBFRAMES:
                problems += _wrong_values(command, ((0, "subframe", (-1, 0)),))
            problems += _wrong_values(command, _VALUES.get(command.name, ()))
            problems += _wrong_combination(command, p, accelerated)
        yield from (f"line {command.line}: {command.name[:40]} {text}" for text in problems)


def _front_end(p: ChirpProfile, band: _Band) -> Iterator[str]:
    low, high = (hz / 1e9 for hz in p.sweep_hz)
    if not any(bottom <= low and high <= top + 1e-9 for bottom, top in band.sweeps_ghz):
        sweeps = " or ".join(f"{bottom} to {top}" for bottom, top in band.sweeps_ghz)
        yield (
            f"the sweep from {low:.2f} to {high:.2f} GHz leaves the band ({sweeps} GHz). "
            "Change the start, slope or ramp end time in profileCfg."
        )
    if p.slope_hz_per_s > band.max_slope_mhz_per_us * 1.0004e12:  # the last step is just over
        yield f"the slope is too steep. Use up to {band.max_slope_mhz_per_us} MHz/us in profileCfg."
    if p.chirp_s < band.min_chirp_us / 1e6 - 1e-9:
        yield f"a chirp takes under {band.min_chirp_us} us. Lengthen the idle time in profileCfg."
    sampled_s = p.adc_start_s + p.samples / p.sample_rate_hz
    if sampled_s > p.ramp_s + 1e-9:
        yield (
            f"sampling ends at {sampled_s * 1e6:.1f} us, after the ramp's {p.ramp_s * 1e6:g} us. "
            "Raise the sample rate or the ramp end time in profileCfg."
        )
    rate_ksps = p.sample_rate_hz / 1e3
    most_ksps = 9375 if band is _77_GHZ and _last_value(p, "lowPower") == 1 else 12500
    most_ksps *= 1 if _last_value(p, "adcCfg") == 1 else 2
    if not 2000 <= rate_ksps <= most_ksps:
        cure = "2000 or more" if rate_ksps < 2000 else f"{most_ksps} or less"
        yield f"the sample rate is {rate_ksps:g} ksps. Use {cure} in profileCfg."
    for command in _complete(p, "profileCfg"):
        backoff, gain = command.values[5], command.values[13]
        if not (0 <= backoff < 1 << 24 and max(int(backoff).to_bytes(3)) <= band.max_backoff_db):
            yield (
                f"line {command.line}: profileCfg backs a transmitter off by over "
                f"{band.max_backoff_db} dB. Its sixth value has one byte for each."
            )
        if gain % 64 not in band.gains_db or gain // 64 not in band.gain_targets:
            yield (
                f"line {command.line}: profileCfg has {gain:g} as its gain. Use an even number "
                f"from {band.gains_db[0]} to {band.gains_db[-1]}."
            )


def _memory(p: ChirpProfile, band: _Band, accelerated: bool) -> Iterator[str]:
    cure = "Use fewer samples in profileCfg or fewer loops in frameCfg."
    cells = p.range_bins * p.doppler_bins
    if p.range_bins > MAX_RANGE_BINS:
        yield f"a chirp has {p.samples} samples. Use up to {MAX_RANGE_BINS} in profileCfg."
    if accelerated and cells > MAX_CELLS:
        yield (
            f"{p.range_bins} range bins times {p.doppler_bins} Doppler bins are over {MAX_CELLS}, "
            f"which hangs the radar. Each is rounded up to a power of two. {cure}"
        )
    if p.cube_bytes + 2 * cells > band.memory_kib * 1024:
        yield (
            f"a frame takes {p.cube_bytes // 1024} KiB of the radar's {band.memory_kib}, and "
            f"detection another {2 * cells // 1024}. {cure}"
        )


def _chirps(p: ChirpProfile) -> Iterator[str]:
    """The lines that define the chirps, against each other."""
    enabled, frame = p.find("channelCfg")[-1].values[1], p.find("frameCfg")[-1]
    first, last = frame.values[:2]
    chirps, profiles = _complete(p, "chirpCfg"), _complete(p, "profileCfg")
    masks = [chirp.values[7] for chirp in chirps]
    if not all(0 <= m <= 7 for m in (enabled, *masks)) or any(
        int(m) & ~int(enabled) for m in masks
    ):
        yield "a chirpCfg uses a transmitter that channelCfg leaves off. Use channelCfg 15 7 0."
    if len({profile.values[0] for profile in profiles}) < len(profiles):
        yield "two profileCfg lines have one number: the radar mixes them up. Remove one."
    for chirp in chirps:
        start, end, number = chirp.values[:3]
        where = f"line {chirp.line}: chirpCfg"
        if not any(c.values[0] == number and c.line < chirp.line for c in profiles):
            yield f"{where} needs profileCfg {number:g} above it. Move or add that line."
        if start > end:
            yield f"{where} ends before it starts. Swap its first two values."
        elif start < first <= end or start <= last < end:
            yield f"{where} reaches beyond the chirps of frameCfg. Give each chirp its own line."
    if not any(c.line < min(profiles[0].line, frame.line) for c in p.find("dfeDataOutputMode")):
        yield "the radar takes no profileCfg or frameCfg before dfeDataOutputMode 1. Move it up."


def _misread(command: Command) -> Iterator[str]:
    if len(command.text) > MAX_LINE_CHARS:
        yield f"is over {MAX_LINE_CHARS} characters. Round its numbers."
    if command.name != "configDataPort" and len(command.values) != SETTINGS.get(command.name):
        return  # of other firmware, so its places are not known
    words, decimals = command.text.split()[1:], _DECIMALS.get(command.name, ())
    for index, (word, value) in enumerate(zip(words, command.values, strict=False)):
        if (command.name, index) == ("calibData", 2) or (
            index in decimals and "x" not in word.lower()
        ):
            continue
        digits = re.match(r"[-+]?\d+", word)
        read = float(digits[0]) if digits else 0.0
        # The radar drops the decimals. In the field of view, a fraction of a degree does no harm.
        if abs(read - value) > (1 if command.name == "aoaFovCfg" else 0):
            cure = f"{value:.12g}" if value.is_integer() else "a whole number"
            yield f"has {word[:40]}, which the radar reads as {read:g}. Write {cure}."


def _wrong_values(command: Command, rules: tuple[_Rule, ...]) -> Iterator[str]:
    for index, name, allowed in rules:
        if (value := command.values[index]) not in allowed:
            cure = (" to " if isinstance(allowed, _Between) else " or ").join(map(str, allowed))
            yield f"has {value:g} as its {name} (value {index + 1}). Use {cure}."


def _wrong_combination(command: Command, p: ChirpProfile, accelerated: bool) -> Iterator[str]:
    match command.name, command.values:
        case "cfarCfg", (_, axis, _, window, guard, *_):
            bins = p.doppler_bins if axis else p.range_bins
            if bins <= 2 * (window + guard):
                yield f"does not fit in {bins} bins. Keep window plus guard under {bins / 2:g}."
            if accelerated:
                yield from _wrong_values(command, _ACCELERATOR_CFAR)
                if 2 <= window < 3:
                    yield "has a window of 2, which hangs the radar. Use 4 or more."
        case ("cfarFovCfg", (_, _, low, high)) if low >= high:
            yield "lets no point through. Give the lower limit first."
        case ("aoaFovCfg", (_, left, right, low, high)) if left >= right or low >= high:
            yield "lets no point through. Give each lower limit first."
        case "calibDcRangeSig", (_, _, first, last, chirps):
            if last - first >= MAX_DC_BINS:
                yield f"spans over {MAX_DC_BINS} bins. Use -5 8."
            if chirps not in [2**power for power in range(16)]:
                yield f"averages {chirps:g} chirps. Use a power of two."
        case ("measureRangeBiasAndRxChanPhase", (enabled, _, _)) if enabled:
            yield (
                "is on: printing its result takes 22 ms of every frame, and a full frame then "
                "halts the radar. Make its first value 0, and use riod calibrate."
            )
        case "analogMonitor", switches:
            for on, (name, rules) in zip(switches, _MONITORS.items(), strict=True):
                if on and not _complete(p, name):
                    yield f"turns on {name}, which has no line. Use analogMonitor 0 0."
                for monitor in _complete(p, name) if on else ():
                    yield from (
                        f"turns on {name}, which {t}" for t in _wrong_values(monitor, rules)
                    )
        case ("lvdsStreamCfg", (_, header, hardware, software)) if hardware and software > header:
            yield "sends both streams without a header. Make its second value 1."
        case ("calibData", (save, restore, _)) if save and restore:
            yield "both saves and restores. Use calibData 0 0 0."


def _complete(p: ChirpProfile, name: str) -> list[Command]:
    return [command for command in p.find(name) if len(command.values) == SETTINGS[name]]


def _last_value(p: ChirpProfile, name: str) -> float | None:
    return next((command.values[-1] for command in reversed(_complete(p, name))), None)
