"""TI's measurement of a board's range bias and antenna phases. It reads no port and no clock.

Before each frame the firmware prints the line that would put the strongest echo near a stated
distance exactly there, and straight ahead. It does so whatever that echo is, and from a single
chirp of each transmitter. So its answers are averaged, and checked against the frames' points.
"""

import math
import re
from collections.abc import Sequence

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from riod.drivers.radar.commands import CORRECTION, SETTINGS
from riod.drivers.radar.profile import FIRMWARE_MAX_POINTS, ChirpProfile, parse_profile
from riod.errors import RiodError
from riod.samples import Array

MEASURE = "measureRangeBiasAndRxChanPhase"
WINDOW_M = 0.5
"""The ranges searched around the stated distance: room for a bias of 10 cm, and a range bin."""
MIN_PERIOD_S = 0.2
MIN_SNR_DB = 15.0
MIN_LEAD_DB = 10.0
"""By how much the reflector must be stronger than every other echo in that window."""
MAX_OFF_AXIS_DEG = 12.0
"""How far off the axis the reflector may appear before calibration, antenna errors included."""
MAX_RESIDUAL_DEG = 4.0
"""How far off the axis it may appear after calibration: two of the firmware's angle bins."""
MAX_BIAS_M = 0.18
MAX_BIAS_SCATTER_M = 0.01
MAX_PHASE_SCATTER_DEG = 12.0
MIN_GAIN_RATIO = 0.4
"""The least gain of the weakest antenna, over the strongest's. The thesis' board has 0.69."""

_PRINTING_S = 0.025
_MIN_SEEN_SHARE = 0.8
_ANSWER = re.compile(rf"{CORRECTION}((?: +\S+){{{SETTINGS[CORRECTION]}}}) *[\r\n]")
_AIM = "Point it and the radar at each other, at one height."


class Correction(Struct, frozen=True, eq=False):
    """The mean of the answers, and how much a single one scatters."""

    bias_m: float
    factors: NDArray[np.complex128]
    bias_scatter_m: float
    phase_scatter_deg: float

    @property
    def line(self) -> str:
        parts = (f"{part:.4f}" for part in self.factors.view(float))
        return f"{CORRECTION} {self.bias_m:.4f} {' '.join(parts)}"


def measuring_profile(profile: ChirpProfile, distance_m: float, on: bool = True) -> ChirpProfile:
    """The same chirps, on which the phases depend, but slow, and with nothing filtered out."""
    fullest_s = (124 + 20 * FIRMWARE_MAX_POINTS) * profile.byte_s
    fullest_s += FIRMWARE_MAX_POINTS * profile.point_s
    period_s = max(MIN_PERIOD_S, profile.active_s + profile.processing_s + _PRINTING_S + fullest_s)
    chirps = " ".join(profile.find("frameCfg")[-1].text.split()[1:4])
    lines = [
        f"frameCfg {chirps} 0 {math.ceil(period_s * 1e3)} 1 0",
        "guiMonitor -1 1 0 0 0 0 1",
        "aoaFovCfg -1 -90 90 -90 90",
        "multiObjBeamForming -1 0 0.5",
        "clutterRemoval -1 0",
        "extendedMaxVelocity -1 0",
        f"{MEASURE} {on:d} {distance_m:.4f} {WINDOW_M}",
    ]
    for cfar in profile.find("cfarCfg"):  # with peak grouping
        lines.append(f"{cfar.text.rpartition(' ')[0]} 1")
    lines += [f"cfarFovCfg -1 0 0.25 {distance_m + 1:.2f}", "cfarFovCfg -1 1 -1 1"]
    return with_lines(profile, lines)


def with_lines(profile: ChirpProfile, lines: Sequence[str]) -> ChirpProfile:
    """The profile with these lines in place of its own for the same commands. Comments stay."""
    rows = profile.source.split("\n")
    start = next((c.line for c in profile.find("sensorStart")), len(rows) + 1) - 1
    added = []
    for name in dict.fromkeys(line.split()[0] for line in lines):
        new = "\n".join(line for line in lines if line.split()[0] == name)
        places = [command.line - 1 for command in profile.find(name)]
        for place in places:
            rows[place] = new if place == places[-1] else ""
        added += [] if places else [new]
    return parse_profile("\n".join([*rows[:start], *added, *rows[start:]]), profile.name)


def read_answers(text: str) -> Array:
    """One row for each whole answer in what the command port printed."""
    rows = []
    for match in _ANSWER.finditer(text):
        try:
            rows.append([float(word) for word in match[1].split()])
        except ValueError:  # damaged on its way
            continue
    return np.array(rows).reshape(-1, SETTINGS[CORRECTION])


def judge(answers: Array, scans: Sequence[NDArray[np.float32]], distance_m: float) -> Correction:
    """The average of the answers. Raises RiodError, with the cure, if it cannot be trusted."""
    *_, off_axis_deg = find_reflector(scans, distance_m)
    if off_axis_deg > MAX_OFF_AXIS_DEG:
        raise _poor(f"the reflector is {off_axis_deg:.0f} degrees off the radar's axis. {_AIM}")
    factors = np.ascontiguousarray(answers[:, 1:]).view(complex)
    if not (np.isfinite(answers).all() and factors.all()):
        raise _poor("an antenna hears nothing. Uncover the board, and use a larger reflector.")
    # The slightest motion turns all phases alike, so only their differences are compared.
    factors = factors * np.exp(-1j * np.angle(factors @ factors[0].conj()))[:, None]
    mean = factors.mean(axis=0)
    found = Correction(
        bias_m=float(answers[:, 0].mean()),
        factors=mean / abs(mean).max() * np.exp(-1j * np.angle(mean[0])),
        bias_scatter_m=float(answers[:, 0].std()),
        phase_scatter_deg=float(np.angle(factors * mean.conj(), deg=True).std(axis=0).max()),
    )
    if found.phase_scatter_deg > MAX_PHASE_SCATTER_DEG or found.bias_scatter_m > MAX_BIAS_SCATTER_M:
        raise _poor(
            f"the answers scatter by {found.phase_scatter_deg:.0f} degrees and "
            f"{found.bias_scatter_m * 1e3:.0f} mm. Stand the radar and the reflector firmly, step "
            "away, and switch other radars off. If that does not help, use a larger reflector."
        )
    if abs(found.bias_m) > MAX_BIAS_M:
        raise _poor(
            f"the echo is at {distance_m + found.bias_m:.2f} m, too far from {distance_m:g} m for "
            "a board's bias. Measure again, from the antennas to the reflector's inner corner."
        )
    if abs(found.factors).min() < MIN_GAIN_RATIO:
        raise _poor(
            "some antennas hear much less than others. Uncover the board, and keep the floor, the "
            "table and walls over 0.5 m from the line of sight."
        )
    return found


def confirm(profile: ChirpProfile, scans: Sequence[NDArray[np.float32]], distance_m: float) -> None:
    """Raise RiodError unless the calibrated radar sees the reflector where it is."""
    range_m, _, off_axis_deg = find_reflector(scans, distance_m)
    if off_axis_deg > MAX_RESIDUAL_DEG or abs(range_m - distance_m) > profile.range_step_m:
        raise _poor(
            f"with the new line the reflector is at {range_m:.2f} m and {off_axis_deg:.0f} degrees "
            "off the axis. Move nothing until the end, and check that the firmware is this board's."
        )


def find_reflector(
    scans: Sequence[NDArray[np.float32]], distance_m: float
) -> tuple[float, float, float]:
    """The range, SNR and angle off the axis of the one strong echo. Raises RiodError."""
    rows = []
    for points in scans:
        ranges_m = np.linalg.norm(points[:, :3], axis=1)
        near = np.flatnonzero(abs(ranges_m - distance_m) <= WINDOW_M / 2)
        if len(near):
            best, *others = near[np.argsort(-points[near, 4])]
            x, y, z, _, snr_db = points[best].tolist()
            lead_db = snr_db - points[others[0], 4] if others else 100.0
            rows.append((ranges_m[best], snr_db, math.atan2(math.hypot(y, z), x), lead_db))
    if len(rows) < _MIN_SEEN_SHARE * len(scans):
        raise _poor(
            f"the radar sees no steady echo near {distance_m:g} m. Check --distance. {_AIM}"
        )
    range_m, snr_db, off_axis_rad, lead_db = np.median(rows, axis=0).tolist()
    if not snr_db >= MIN_SNR_DB:
        raise _poor(f"the echo has only {snr_db:.0f} dB. Use a larger reflector. {_AIM}")
    if lead_db < MIN_LEAD_DB:
        raise _poor(
            f"something else near {distance_m:g} m echoes nearly as strongly. Clear all that is as "
            "far from the radar as the reflector, and stand that on something that is not metal."
        )
    return range_m, snr_db, math.degrees(off_axis_rad)


def _poor(why: str) -> RiodError:
    return RiodError(f"the measurement is refused, and nothing is written: {why}")
