"""Calibrates a live radar on a reflector, and confirms the result on it."""

import asyncio
import time
from collections.abc import Sequence

from riod.config.radar import RadarConfig
from riod.drivers.radar import calibration
from riod.drivers.radar.calibration import Correction
from riod.drivers.radar.driver import RadarDriver
from riod.drivers.radar.profile import ChirpProfile
from riod.errors import RiodError
from riod.progress import progress_bar
from riod.samples import RadarScan

ANSWERS = 25
CONFIRMING_SCANS = 5
PATIENCE_S = 6.0
"""Without a scan. A radar that prints its answers loses commands, so a start can take two tries."""
_POLL_S = 0.05


async def calibrate(
    radars: Sequence[RadarConfig], index: int, profile: ChirpProfile, distance_m: float
) -> Correction:
    """The correction for the board of `radars[index]` with these chirps. Raises RiodError."""
    measuring = calibration.measuring_profile(profile, distance_m)
    scans, printed = await _listen(radars, index, measuring, ANSWERS, "measuring")
    answers = calibration.read_answers(printed)
    if len(answers) < ANSWERS / 2:
        raise RiodError(
            f"the radar printed {len(answers)} measurements in {ANSWERS} frames. Close other "
            "programs on its command port, and flash the out-of-box demo of mmWave SDK 3.6."
        )
    correction = calibration.judge(answers, [scan.points for scan in scans], distance_m)

    calibrated = calibration.with_lines(profile, [correction.line])
    checking = calibration.measuring_profile(calibrated, distance_m, on=False)
    scans, _ = await _listen(radars, index, checking, CONFIRMING_SCANS, "confirming")
    calibration.confirm(checking, [scan.points for scan in scans], distance_m)
    return correction


async def _listen(
    radars: Sequence[RadarConfig], index: int, profile: ChirpProfile, count: int, label: str
) -> tuple[list[RadarScan], str]:
    """That many scans of one run, and what the command port printed meanwhile."""
    scans: list[RadarScan] = []
    printed = bytearray()

    def tap(event: str, data: bytes, _time_s: float) -> None:
        if event == "started":
            scans.clear()
            printed.clear()
        elif event == "answered":
            printed.extend(data)

    driver = RadarDriver(radars[index], scans.append, index, radars, profile=profile, tap=tap)
    most, deadline_s = 0, time.monotonic() + PATIENCE_S
    with progress_bar(label, count, "frame") as bar:
        async with driver:
            while len(scans) < count:
                if len(scans) > most:
                    bar.update(len(scans) - most)
                    most, deadline_s = len(scans), time.monotonic() + PATIENCE_S
                if time.monotonic() > deadline_s:
                    raise RiodError(driver.problem or "the radar keeps stopping. Check its supply.")
                await asyncio.sleep(_POLL_S)
    return scans, printed.decode("ascii", errors="replace")
