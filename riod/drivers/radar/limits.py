"""Whether a radar can run a chirp profile, and whether a drone can fly on it."""

import difflib
from collections.abc import Iterator
from typing import Literal, NamedTuple

from riod.drivers.radar.commands import NAMES, SETTINGS, missing_settings
from riod.drivers.radar.firmware_limits import check_radar_limits
from riod.drivers.radar.profile import ChirpProfile
from riod.errors import InputError

MIN_RATE_HZ, MAX_RATE_HZ = 2, 100
MIN_BUDGET_POINTS = 20
SAFE_BUDGET_POINTS = 100
MAX_TRIGGER_DELAY_MS = 0.1
MIN_BAND_GAP_HZ = 50e6
"""Between two radars' sweeps: several times the 10 MHz that a receiver lets through."""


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
    errors, warnings = _errors(profile), list(_risks(profile))
    if profile.start_hz > 70e9 or profile.platform:
        errors += _wrong_order(profile, profile.platform)
    # Other chips and older SDKs have other commands.
    certain = profile.platform.lower().startswith("xwr18")
    (errors if certain else warnings).extend(_doubtful_commands(profile))
    return _findings(errors, warnings)


def interference(first: ChirpProfile, second: ChirpProfile) -> Finding | None:
    """What two radars on one vehicle do to each other with these profiles."""
    (low, high), (other_low, other_high) = first.sweep_hz, second.sweep_hz
    if max(low, other_low) - min(high, other_high) >= MIN_BAND_GAP_HZ:
        return None
    shared = "sweep the same frequencies, so each can blind the other or give it ghosts"
    if not (first.hardware_trigger and second.hardware_trigger):
        return Finding(
            "error",
            f"{shared}. Give each its own part of the band, as awr1843-pair-low.cfg and "
            "awr1843-pair-high.cfg do.",
        )
    apart_ms = max(first.active_s, second.active_s) * 1e3
    return Finding("warning", f"{shared}. Keep their trigger pulses over {apart_ms:.0f} ms apart.")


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
    else:
        errors += _wrong_order(profile, firmware.platform)
    if profile.platform and profile.platform.lower() != firmware.platform.lower():
        warnings.append(
            f"the profile was made for {profile.platform}, but the firmware is for "
            f"{firmware.platform}. Check that both match the board: its antennas set the angles."
        )
    return _findings(errors, warnings)


def require_usable(profile: ChirpProfile) -> ChirpProfile:
    """Returns `profile`, or raises InputError if it has errors."""
    errors = [text for level, text in check_profile(profile) if level == "error"]
    if not profile.platform:  # the radar will say which antennas it has
        errors = _errors(profile)
    if errors:
        raise InputError(
            f"the chirp profile {profile.name} cannot be used: {' Also, '.join(errors)}"
        )
    return profile


def _findings(errors: list[str], warnings: list[str]) -> list[Finding]:
    return [Finding("error", t) for t in errors] + [Finding("warning", t) for t in warnings]


def _errors(p: ChirpProfile) -> list[str]:
    """Those that do not depend on knowing the board."""
    return [*check_radar_limits(p), *_too_slow(p), *_unfit_for_odometry(p)]


def _wrong_order(p: ChirpProfile, platform: str) -> Iterator[str]:
    """Only the firmware for antennas on the package looks at which transmitter sent a chirp."""
    masks = p.tx_masks
    if not p.has_elevation or any(any(c.values[1:2]) for c in p.find("bpmCfg")):
        return
    order = ", ".join(map(str, masks))
    if "AOP" in platform.upper():
        if len(set(masks)) < len(masks) or not set(masks) <= {1, 2, 4}:
            yield f"its chirps have the masks {order}. Use each transmitter once: 1, 2 and 4."
    elif masks not in ((1, 4, 2), (1, 2)):
        aop = "its own firmware" if platform else "the line '% Platform:xWR18xx_AOP'"
        yield (
            f"its chirps have the transmitter masks {order}, but the firmware takes their order "
            f"for granted, so every angle is wrong. Use 1, 4 and 2 in the chirpCfg lines. "
            f"A board with its antennas on the package needs {aop} instead."
        )


def _too_slow(p: ChirpProfile) -> Iterator[str]:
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
        together = " at once" if any(mask.bit_count() > 1 for mask in p.tx_masks) else ""
        yield (
            f"its frames use {p.tx_count} of 3 transmitters{together} and measure no elevation, so "
            "z is always 0. Give chirpCfg lines with masks 1, 4 and 2, and start frameCfg with 0 2."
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
    if not 0 <= p.find("frameCfg")[-1].values[6] <= MAX_TRIGGER_DELAY_MS:
        yield "the radar may refuse a trigger delay over 0.1 ms. Make frameCfg's last value 0."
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
