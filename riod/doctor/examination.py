"""Runs the checks in order on the live devices."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable

from msgspec.structs import replace

from riod.config import Config
from riod.doctor import mounting, parameters, radar
from riod.doctor.autopilot import check_autopilot
from riod.doctor.check import Check, skipped
from riod.drivers.autopilot import Autopilot
from riod.drivers.radar.driver import RadarDriver
from riod.drivers.radar.profile import load_profile
from riod.progress import progress_bar
from riod.samples import ImuSample, RadarScan, Sample

CONNECT_S = 5.0
LISTEN_S = 3.0
"""Long enough to measure rates and round trips, and to read the parameters."""
PICK_UP_S = 10.0
_POLL_S = 0.1
_RECENT_SAMPLES = 200


async def examine(
    config: Config, wave_s: float, report: Callable[[Check], None], say: Callable[[str], None]
) -> None:
    """Gives `report` each check once it is decided, and `say` what the user should do."""
    profile = radar.check_chirp_profile(load_profile(config.radar.profile))
    report(profile)
    examination = _Examination(config, with_radar=profile.status != "fail")
    async with examination.autopilot, examination.radar or contextlib.nullcontext():
        for check in await examination.check_links():
            report(check)
        for check in await examination.check_motion(wave_s, say):
            report(check)


class _Examination:
    def __init__(self, config: Config, with_radar: bool) -> None:
        self.autopilot = Autopilot(config.autopilot, self._add_samples)
        self.radar = RadarDriver(config.radar, self._add_scan) if with_radar else None
        self._config = config
        self._session = self.autopilot.session
        self._imu: list[ImuSample] = []
        self._scans: list[RadarScan] = []  # on the host's clock

    async def check_links(self) -> list[Check]:
        session, config = self._session, self._config.autopilot
        await _wait(CONNECT_S, lambda: not self._autopilot_problem() and not self._radar_problem())
        kind, values = session.vehicle.kind, {}
        listened_s = time.monotonic() + (LISTEN_S if kind or self._scans else 0.0)
        if kind:
            names = parameters.parameter_names(kind)
            values = await self.autopilot.read_parameters(names, LISTEN_S)
        await asyncio.sleep(listened_s - time.monotonic())

        if self.radar:
            checks = radar.check_radar_link(self.radar)
        else:
            checks = skipped("needs a usable profile", *radar.LINK_CHECKS)
        checks += check_autopilot(session, config.url, time.monotonic())
        if not kind:
            return checks + skipped("needs the autopilot", parameters.NAME)
        has_origin = session.vehicle.has_origin
        return [*checks, parameters.check_parameters(kind, values, config, has_origin)]

    async def check_motion(self, wave_s: float, say: Callable[[str], None]) -> list[Check]:
        """Points are judged last, because a radar on the ground sees little."""
        verdict = mounting.check_position(self._config.radar)
        if verdict is None and not wave_s:
            (verdict,) = skipped("turned off by --wave 0", mounting.NAME)
        elif verdict is None and (self._radar_problem() or self._autopilot_problem()):
            (verdict,) = skipped("needs scans and IMU samples", mounting.NAME)
        elif verdict is None and not await self._record_waving(wave_s, say):
            verdict = mounting.not_moved()

        if self.radar:
            checks = radar.check_radar_stream(self.radar, self._scans)
        else:
            checks = skipped("needs a usable profile", *radar.STREAM_CHECKS)
        if verdict is None:
            to_imu = self._session.clock.to_imu
            scans = [replace(scan, time_s=to_imu(scan.time_s)) for scan in self._scans]
            verdict = mounting.check_mounting(self._config.radar, self._imu, scans)
        return [*checks, verdict]

    async def _record_waving(self, wave_s: float, say: Callable[[str], None]) -> bool:
        if self._session.vehicle.armed:
            say("The vehicle is armed: keep clear. Only its own motion can show the mounting.")
        else:
            say(f"Now wave the drone for {wave_s:g} s. {mounting.HOW_TO_WAVE}")
        if not await _wait(PICK_UP_S, lambda: mounting.is_moving(self._imu[-_RECENT_SAMPLES:])):
            return False
        self._scans.clear()
        steps = round(wave_s / _POLL_S)
        with progress_bar("keep waving", steps * _POLL_S, "s") as bar:
            for step in range(steps):
                await asyncio.sleep(_POLL_S)
                bar.update((step + 1) * _POLL_S - bar.n)
        return True

    def _radar_problem(self) -> str:
        return self.radar.problem if self.radar else "there is no usable profile."

    def _autopilot_problem(self) -> str:
        return self._session.problem(time.monotonic())

    def _add_samples(self, samples: Iterable[Sample]) -> None:
        self._imu += (sample for sample in samples if isinstance(sample, ImuSample))

    def _add_scan(self, scan: RadarScan) -> None:
        self._scans.append(scan)


async def _wait(timeout_s: float, condition: Callable[[], bool]) -> bool:
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline_s:
            return False
        await asyncio.sleep(_POLL_S)
    return True
