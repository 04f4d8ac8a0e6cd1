"""Whether a radar can run a chirp profile, and whether a drone can fly on it."""

import difflib
from collections.abc import Iterator
from typing import Literal, NamedTuple

from riod.drivers.radar.boards import (
    AOP_SIGNS,
    FLAT_SIGNS,
    ODS_SIGNS,
    SIGNS_OF,
    USE_ANOTHER_BOARD,
    flash_advice,
    neutral_correction,
    profile_advice,
)
from riod.drivers.radar.commands import CORRECTION, NAMES, SETTINGS, missing_settings
from riod.drivers.radar.firmware_limits import check_radar_limits
from riod.drivers.radar.other_firmware import OTHER_CHIP_CURE, other_chip
from riod.drivers.radar.profile import ChirpProfile
from riod.errors import InputError

MIN_RATE_HZ, MAX_RATE_HZ = 2, 100
MIN_BUDGET_POINTS = 20
SAFE_BUDGET_POINTS = 100
MAX_TRIGGER_DELAY_MS = 0.1
MAX_CP2105_BAUD = 921600
"""The limit of that bridge's standard port, which carries the data on TI's 60 GHz boards."""
MIN_BAND_GAP_HZ = 50e6
"""The least gap between two radars' sweeps: several times the 10 MHz that a receiver passes."""


class Finding(NamedTuple):
    """Something wrong with a profile, and what to change. riod does not fly on an error."""

    level: Literal["error", "warning"]
    text: str


class Firmware(NamedTuple):
    """A radar's answer to `version`."""

    platform: str
    sdk: tuple[int, ...]
    device: str = ""  # the part number, which the chip holds whatever is flashed
    die: str = ""  # lot, wafer and place, which no other chip has

    @property
    def on_package(self) -> bool:
        """Whether the firmware is built for antennas on the chip's package."""
        return "AOP" in self.platform.upper()

    @property
    def is_60_ghz(self) -> bool:
        return self.platform.lower().startswith("xwr6")

    def __str__(self) -> str:
        return f"{self.platform}, SDK {'.'.join(map(str, self.sdk))}"


def check_profile(profile: ChirpProfile) -> list[Finding]:
    """Everything that is wrong with `profile`, errors first."""
    if profile.other_firmware:  # the demo's rules say nothing about it
        return _findings([profile.other_firmware], [])
    errors, warnings = _errors(profile), list(_risks(profile))
    if "AOP" in profile.platform.upper():
        errors += _wrong_signs(profile, profile.platform)
    if profile.on_package:
        errors += _wrong_order(profile, "AOP")
    elif profile.platform or not profile.is_60_ghz:
        errors += _wrong_order(profile, profile.platform)
    # Other chips and older SDKs have other commands.
    certain = profile.platform.lower().startswith(("xwr18", "xwr68xx_aop"))
    (errors if certain else warnings).extend(_doubtful_commands(profile))
    return _findings(errors, warnings)


def interference(first: ChirpProfile, second: ChirpProfile) -> Finding | None:
    """What two radars on one vehicle do to each other with these profiles."""
    (low, high), (other_low, other_high) = first.sweep_hz, second.sweep_hz
    if max(low, other_low) - min(high, other_high) >= MIN_BAND_GAP_HZ:
        return None
    shared = "sweep the same frequencies, so each can blind the other or give it ghosts"
    if not (first.hardware_trigger and second.hardware_trigger):
        how = (
            "with the start frequency and the slope in profileCfg"
            if first.is_60_ghz
            else "as awr1843-pair-low.cfg and awr1843-pair-high.cfg do"
        )
        return Finding("error", f"{shared}. Give each its own part of the band, {how}.")
    apart_ms = max(first.active_s, second.active_s) * 1e3
    return Finding("warning", f"{shared}. Keep their trigger pulses over {apart_ms:.0f} ms apart.")


def check_firmware(profile: ChirpProfile, firmware: Firmware) -> list[Finding]:
    """What speaks against sending `profile` to this radar, errors first."""
    wrong = _wrong_firmware(firmware) or _wrong_board(profile, firmware)
    errors = [wrong] if wrong else list(_wrong_angles(profile, firmware))
    warnings = []
    if profile.platform and profile.platform.lower() != firmware.platform.lower():
        warnings.append(
            f"the profile was made for {profile.platform}, but the firmware is for "
            f"{firmware.platform}. Check that both match the board: its antennas set the angles."
        )
    if firmware.on_package and "WR" in firmware.device and "AOP" not in firmware.device:
        warnings.append(
            f"the firmware is for antennas on the package, but the chip is an {firmware.device}. "
            "Unless it was built for this board's antennas, every angle is wrong."
        )
    return _findings(errors, warnings)


def require_usable(profile: ChirpProfile) -> ChirpProfile:
    """Returns `profile`, or raises InputError if it has errors."""
    errors = [text for level, text in check_profile(profile) if level == "error"]
    if not (profile.platform or profile.other_firmware):  # the radar will say which antennas it has
        errors = _errors(profile)
    if errors:
        raise InputError(
            f"the chirp profile {profile.name} cannot be used: {' Also, '.join(errors)}"
        )
    return profile


def _findings(errors: list[str], warnings: list[str]) -> list[Finding]:
    return [Finding("error", t) for t in errors] + [Finding("warning", t) for t in warnings]


def _errors(p: ChirpProfile) -> list[str]:
    """The profile's errors that can be found without knowing the board."""
    return [*check_radar_limits(p), *_too_slow(p), *_unfit_for_odometry(p)]


def _wrong_firmware(firmware: Firmware) -> str:
    """Why this radar cannot serve, whatever the profile."""
    platform, flash = firmware.platform, flash_advice(firmware.platform, firmware.device)
    if chip := other_chip(platform):
        return f"the radar is {chip} ({firmware}). {OTHER_CHIP_CURE}"
    if not 1 <= firmware.sdk[0] <= 3:
        return f"the radar runs {firmware}. {flash}"
    if platform.lower().startswith("xwr16"):
        return f"an {platform} measures no elevation. {USE_ANOTHER_BOARD}"
    if "AOP" in firmware.device and not firmware.on_package:
        return (
            f"the chip has its antennas on the package ({firmware.device}), but its firmware "
            f"({firmware}) is the demo for a flat board, whose angles would all be wrong, or "
            f"another one, such as people tracking. {flash}"
        )
    if firmware.on_package and firmware.is_60_ghz and firmware.sdk < (3, 4):
        return f"the radar runs {firmware}, which predates the antennas of an ES2.0 chip. {flash}"
    return ""


def _wrong_board(p: ChirpProfile, firmware: Firmware) -> str:
    """Why the profile is for another radar than this one."""
    if firmware.is_60_ghz != p.is_60_ghz:
        made_for = f"is for an {p.platform} and " if p.platform else ""
        return (
            f"the profile {made_for}starts at {p.start_hz / 1e9:g} GHz, outside the band of this "
            f"{firmware.platform}. Set this radar's profile to {profile_advice(firmware.platform)}."
        )
    if firmware.sdk < (3,) and p.find("cfarFovCfg"):
        return (
            f"the profile is for SDK 3, but the radar runs {firmware}. "
            "Flash the out-of-box demo of mmWave SDK 3.6, or use a profile made for this one."
        )
    return ""


def _wrong_angles(p: ChirpProfile, firmware: Firmware) -> Iterator[str]:
    """What the profile gets wrong about the antennas of the radar that answered."""
    yield from _wrong_signs(p, firmware.platform, firmware.device)
    yield from _wrong_order(p, firmware.platform)
    if firmware.on_package and p.extended_velocity and not p.on_package:
        yield f"an {firmware.platform} ignores extendedMaxVelocity. Use extendedMaxVelocity -1 0."


def _wrong_signs(p: ChirpProfile, platform: str, device: str = "") -> Iterator[str]:
    """The firmware leaves it to the profile to undo receivers that are fed from the other side."""
    if not (p.is_60_ghz and p.receiver_signs):
        return
    if "AOP" not in platform.upper():
        wanted = FLAT_SIGNS
    elif p.receiver_signs == ODS_SIGNS and "AOP" not in device:
        return  # TI's firmware for the IWR6843ISK-ODS also calls itself xWR68xx_AOP
    else:
        wanted = AOP_SIGNS
    if p.receiver_signs != wanted:
        yield (
            f"its {CORRECTION} line is for {SIGNS_OF[p.receiver_signs]}, not for {platform}, so "
            f"every angle is wrong. Use {profile_advice(platform)}, or this line: "
            f"{neutral_correction(wanted)}."
        )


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
    if p.platform.lower().startswith("xwr16"):
        yield f"it is for an {p.platform}, which measures no elevation. {USE_ANOTHER_BOARD}"
    elif not p.has_elevation:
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
    if p.is_60_ghz and p.data_baud > MAX_CP2105_BAUD:
        yield (
            f"the CP2105 on TI's 60 GHz boards takes data at up to {MAX_CP2105_BAUD} baud. "
            "Remove configDataPort, unless the board has another USB bridge."
        )
    if p.extended_velocity and p.on_package:
        yield "AOP firmware ignores extendedMaxVelocity. Shorten the chirps for more speed."
    elif p.extended_velocity:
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
                f"The demo of SDK 3 takes {wanted}."
            )
    if missing := missing_settings(p.commands):
        yield f"SDK 3 does not start without {', '.join(missing)}. Copy from a shipped profile."
