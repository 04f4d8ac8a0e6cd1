"""Whether a radar can run a chirp profile, and whether a drone can fly on it."""

import difflib
from collections.abc import Iterator
from typing import Literal, NamedTuple

from riod.drivers.radar.commands import MAX_LINE_CHARS, NAMES, SETTINGS, missing_settings
from riod.drivers.radar.profile import ChirpProfile
from riod.errors import InputError

BANDS_GHZ = ((77, 81), (76, 77), (57, 64))
MIN_SAMPLE_RATE_HZ = 2e6
MAX_CUBE_BYTES = 1 << 20
MIN_RATE_HZ, MAX_RATE_HZ = 2, 100
MIN_BUDGET_POINTS = 20
SAFE_BUDGET_POINTS = 100


class Finding(NamedTuple):
    """Something wrong with a profile, and what to change. riod does not fly on an error."""

    level: Literal["error", "warning"]
    text: str


class Firmware(NamedTuple):
    """A radar's answer to `version`."""

    platform: str
    sdk: tuple[int, ...]

    def __str__(self) -> str:
        return f"{self.platform}, SDK {'.'.join(map(str, self.sdk))}"


def check_profile(profile: ChirpProfile) -> list[Finding]:
    """Everything that is wrong with `profile`, errors first."""
    return _findings(
        [*check_radar_limits(profile), *_unfit_for_odometry(profile)],
        [*_risks(profile), *_doubtful_commands(profile)],
    )


def check_firmware(profile: ChirpProfile, firmware: Firmware) -> list[Finding]:
    """What speaks against sending `profile` to this radar, errors first."""
    errors, warnings = [], []
    chip = firmware.platform.lower().removeprefix("xwr")
    if not 1 <= firmware.sdk[0] <= 3:
        errors.append(f"the radar runs {firmware}. Flash the out-of-box demo of mmWave SDK 3.6.")
    elif chip.startswith("6") != (profile.start_hz < 70e9):
        errors.append(
            f"the profile starts at {profile.start_hz / 1e9:g} GHz, outside the band of this "
            f"{firmware.platform}. Set radar.profile to one made for it."
        )
    elif chip.startswith("16"):
        errors.append(f"an {firmware.platform} measures no elevation. Use an AWR1843.")
    elif firmware.sdk < (3,) and profile.find("cfarFovCfg"):
        errors.append(
            f"the profile is for SDK 3, but the radar runs {firmware}. "
            "Flash the out-of-box demo of mmWave SDK 3.6, or use a profile made for this one."
        )
    if profile.platform and profile.platform.lower() != firmware.platform.lower():
        warnings.append(
            f"the profile was made for {profile.platform}, but the firmware is for "
            f"{firmware.platform}. Check that both match the board: its antennas set the angles."
        )
    return _findings(errors, warnings)


def require_usable(profile: ChirpProfile) -> ChirpProfile:
    """Returns `profile`, or raises InputError if it has errors."""
    if errors := [text for level, text in check_profile(profile) if level == "error"]:
        raise InputError(
            f"the chirp profile {profile.name} cannot be used: {' Also, '.join(errors)}"
        )
    return profile


def _findings(errors: list[str], warnings: list[str]) -> list[Finding]:
    return [Finding("error", t) for t in errors] + [Finding("warning", t) for t in warnings]


def check_radar_limits(p: ChirpProfile) -> Iterator[str]:
    """Why no radar can run the profile."""
    low, high = p.start_hz / 1e9, (p.start_hz + p.slope_hz_per_s * p.ramp_s) / 1e9
    if not any(bottom <= low and high <= top + 1e-9 for bottom, top in BANDS_GHZ):
        yield (
            f"the sweep from {low:.2f} to {high:.2f} GHz leaves the band (77 to 81 GHz on an "
            "AWR1843). Change the start, slope or ramp end time in profileCfg."
        )
    sampled_s = p.adc_start_s + p.samples / p.sample_rate_hz
    if sampled_s > p.ramp_s + 1e-9:
        yield (
            f"sampling ends at {sampled_s * 1e6:.1f} us, after the ramp's {p.ramp_s * 1e6:g} us. "
            "Raise the sample rate or the ramp end time in profileCfg."
        )
    if p.sample_rate_hz < MIN_SAMPLE_RATE_HZ:
        yield f"the sample rate is {p.sample_rate_hz / 1e3:g} ksps. Use 2000 or more in profileCfg."
    if p.cube_bytes >= MAX_CUBE_BYTES:
        yield (
            f"a frame takes {p.cube_bytes // 1024} KiB of the radar's memory, and must stay under "
            "1024. Use fewer samples in profileCfg or fewer loops in frameCfg."
        )
    enabled = p.find("channelCfg")[-1].values[1]
    if enabled not in range(8) or any(mask & ~int(enabled) for mask in p.tx_masks):
        yield "a chirpCfg uses a transmitter that channelCfg leaves off. Use channelCfg 15 7 0."
    for command in p.commands:
        if len(command.text) > MAX_LINE_CHARS:
            yield f"line {command.line} is over {MAX_LINE_CHARS} characters. Round its numbers."
        if command.name == "cfarCfg" and len(command.values) == SETTINGS["cfarCfg"]:
            _, axis, _, window, guard, *_ = command.values
            bins = p.doppler_bins if axis else p.range_bins
            if bins <= 2 * (window + guard):
                yield (
                    f"the cfarCfg on line {command.line} does not fit in {bins} bins. "
                    f"Keep window plus guard under {bins / 2:g}."
                )
    if p.active_s + p.processing_s >= p.frame_period_s:
        yield (
            f"the chirps take {p.active_s * 1e3:.1f} ms of a {p.frame_period_s * 1e3:g} ms frame, "
            "which leaves no time to send it. Use fewer loops or a longer period in frameCfg."
        )
    elif p.max_points < MIN_BUDGET_POINTS:
        yield _over_budget(p)


def _over_budget(p: ChirpProfile) -> str:
    extras = p.outputs & {2, 3, 4, 5}
    cure = "Use guiMonitor -1 1 0 0 0 0 1" if extras else "Lengthen the period in frameCfg"
    return (
        f"the UART has time for only {p.max_points} points a frame, and a fuller frame halts the "
        f"radar. {cure}."
    )


def _unfit_for_odometry(p: ChirpProfile) -> Iterator[str]:
    if not p.has_elevation:
        yield (
            f"its frames use {p.tx_count} of 3 transmitters and measure no elevation, so z is "
            "always 0. Give chirpCfg lines with masks 1, 4 and 2, and start frameCfg with 0 2."
        )
    if 1 not in p.outputs:
        yield "it asks for no points. Use guiMonitor -1 1 0 0 0 0 1."
    if p.frame_limit:
        yield f"the radar stops after {p.frame_limit} frames. Make frameCfg's fourth value 0."
    if not MIN_RATE_HZ <= p.rate_hz <= MAX_RATE_HZ:
        yield (
            f"{p.rate_hz:.3g} frames a second is outside riod's {MIN_RATE_HZ} to {MAX_RATE_HZ}. "
            "Change the period in frameCfg."
        )


def _risks(p: ChirpProfile) -> Iterator[str]:
    if MIN_BUDGET_POINTS <= p.max_points < SAFE_BUDGET_POINTS:
        yield _over_budget(p)
    if p.removes_clutter:
        yield "clutterRemoval deletes the whole scene in a hover. Use clutterRemoval -1 0."
    if p.extended_velocity:
        yield (
            "with extendedMaxVelocity some points are wrong by a whole Doppler wrap. "
            "Turn it off, and shorten the chirps for more speed."
        )
    if p.hardware_trigger:
        yield (
            "the radar waits for trigger pulses, which riod neither sends nor needs. "
            "Make frameCfg's sixth value 1, unless something else sends them."
        )
    if 6 not in p.outputs:
        yield "without statistics, scan times are less exact. Make guiMonitor's last value 1."


def _doubtful_commands(p: ChirpProfile) -> Iterator[str]:
    for command in p.commands:
        if command.name not in NAMES:
            close = difflib.get_close_matches(command.name[:40], NAMES, n=1)
            cure = f"The nearest is {close[0]}." if close else "Remove it."
            yield f"line {command.line}: the demo has no command {command.name[:40]}. {cure}"
        elif (wanted := SETTINGS.get(command.name)) and len(command.values) != wanted:
            yield (
                f"line {command.line}: {command.name} has {len(command.values)} values. "
                f"An xWR18xx with SDK 3 takes {wanted}."
            )
    if missing := missing_settings(p.commands):
        yield f"SDK 3 does not start without {', '.join(missing)}. Copy from a shipped profile."
