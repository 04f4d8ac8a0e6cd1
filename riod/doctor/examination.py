"""Runs the checks in order on the live devices."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Iterable, Iterator

from msgspec.structs import replace

from riod.config import Config
from riod.doctor import gnss, mounting, obstacles, parameters, radar
from riod.doctor.autopilot import check_autopilot, check_height_sources
from riod.doctor.check import Check, judged, skipped
from riod.drivers.autopilot import Autopilot
from riod.drivers.capture import AUTOPILOT, CaptureWriter, radar_source
from riod.drivers.radar.driver import RadarDriver
from riod.drivers.radar.ports import require_distinct
from riod.drivers.radar.profile import load_profile
from riod.drivers.tap import Tap, no_tap
from riod.errors import InputError
from riod.progress import progress_bar
from riod.samples import ImuSample, RadarScan, Sample

CONNECT_S = 5.0
LISTEN_S = 3.0
"""Long enough to measure rates and round trips, and to read the parameters."""
PICK_UP_S = 10.0
LEAD_S = 1.0
"""The motion has lasted about this long when it is noticed. The shortest wave needs it."""
_POLL_S = 0.1
_RECENT_SAMPLES = 200


async def examine(
    config: Config,
    wave_s: float,
    report: Callable[[Check], None],
    say: Callable[[str], None],
    capture: CaptureWriter | None = None,
) -> None:
    """Gives `report` each check once it is decided, and `say` what the user should do."""
    examination = _Examination(config, capture)

    def tell(checks: Iterable[Check]) -> None:
        for check in checks:
            if capture:
                capture.note("check", check)
            report(check)

    tell(examination.check_settings())
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(examination.autopilot)
        for driver in examination.drivers:
            await stack.enter_async_context(driver)
        tell(await examination.check_links())
        verdicts = await examination.watch_motion(wave_s, say)
    # With the ports closed: the fit holds up the loop, which a capture would show as a gap.
    tell(examination.check_motion(verdicts))


class _Radar:
    """One radar's part of the examination. It has a driver once its settings have passed."""

    def __init__(self, config: Config, index: int) -> None:
        self.index, self.config = index, config.radars[index]
        self.profile = load_profile(self.config.profile)
        self.driver: RadarDriver | None = None
        self.lacks = "needs a usable profile"
        self.scans: list[RadarScan] = []  # on the host's clock
        self._alone = len(config.radars) == 1

    @property
    def serves(self) -> bool:
        return self.driver is not None and not self.driver.problem

    def named(self, checks: Iterable[Check]) -> list[Check]:
        prefix = f"{radar_source(self.index)}: "
        return [
            check
            if self._alone
            else replace(check, name=prefix + check.name.removeprefix("radar "))
            for check in checks
        ]

    def check_link(self) -> list[Check]:
        if not self.driver:
            return self.named(skipped(self.lacks, *radar.LINK_CHECKS))
        return self.named(radar.check_radar_link(self.driver))

    def check_stream(self) -> list[Check]:
        if not self.driver:
            return self.named(skipped(self.lacks, *radar.STREAM_CHECKS))
        return self.named(radar.check_radar_stream(self.driver, self.scans))


class _Examination:
    def __init__(self, config: Config, capture: CaptureWriter | None) -> None:
        self._config, self._capture = config, capture
        self._radars = [_Radar(config, index) for index in range(len(config.radars))]
        self.autopilot = Autopilot(
            config.autopilot, self._add_samples, self._tap(AUTOPILOT), config.gnss.enabled
        )
        self._session = self.autopilot.session
        self._imu: list[ImuSample] = []

    @property
    def drivers(self) -> list[RadarDriver]:
        return [each.driver for each in self._radars if each.driver]

    def check_settings(self) -> list[Check]:
        """What can be told without a device. The radars that pass get their drivers."""
        radars, checks, doubts = self._config.radars, [], []
        try:
            require_distinct(radars)
        except InputError as error:
            doubts.append(str(error))
        for each in self._radars:
            check = radar.check_chirp_profile(each.profile)
            checks += each.named([check])
            if doubts:
                each.lacks = "needs to know its board"
            elif check.status != "fail":
                tap = self._tap(radar_source(each.index))
                each.driver = RadarDriver(
                    each.config, each.scans.append, each.index, radars, tap=tap
                )
        if len(radars) > 1:
            checks.append(radar.check_interference([each.profile for each in self._radars]))
            found = "they could be swapped" if doubts else "each radar has its own"
            checks.append(judged("radar boards", found, doubts))
        return checks

    async def check_links(self) -> list[Check]:
        session, config = self._session, self._config.autopilot
        await _wait(CONNECT_S, lambda: self._has_imu() and not any(d.problem for d in self.drivers))
        with_gnss = self._config.gnss.enabled
        kind, values = session.vehicle.kind, {}
        heard = kind or any(each.scans for each in self._radars)
        listened_s = time.monotonic() + (LISTEN_S if heard else 0.0)
        if kind:
            names = parameters.parameter_names(kind, with_gnss) + obstacles.PARAMETERS[kind]
            values = await self.autopilot.read_parameters(names, LISTEN_S)
            if self._capture:
                self._capture.note("parameters", values)
        await asyncio.sleep(listened_s - time.monotonic())

        checks = [check for each in self._radars for check in each.check_link()]
        checks += check_autopilot(session, config.url, time.monotonic())
        checks.append(check_height_sources(session, self._config))
        if not kind:
            checks += skipped("needs the autopilot", parameters.NAME)
        else:
            has_origin = session.vehicle.has_origin
            checks.append(parameters.check_parameters(kind, values, config, has_origin, with_gnss))
        checks += gnss.check_gnss(self._config, session.vehicle)
        version = session.vehicle.version
        return checks + obstacles.check_obstacles(self._config, kind, values, version)

    async def watch_motion(self, wave_s: float, say: Callable[[str], None]) -> list[Check | None]:
        """Each radar's check of its mounting, or None where the waving is still to be fitted."""
        verdicts = [self._without_waving(each, wave_s) for each in self._radars]
        if None in verdicts and not await self._record_waving(wave_s, say):
            return [verdict or mounting.not_moved() for verdict in verdicts]
        return verdicts

    def check_motion(self, verdicts: list[Check | None]) -> Iterator[Check]:
        """Points are judged last, because a radar on the ground sees little."""
        to_imu, radars = self._session.clock.to_imu, self._config.radars
        for each, verdict in zip(self._radars, verdicts, strict=True):
            yield from each.check_stream()
            if verdict is None:
                scans = [replace(scan, time_s=to_imu(scan.time_s)) for scan in each.scans]
                verdict = mounting.check_mounting(each.config, self._imu, scans, each.index, radars)
            yield from each.named([verdict])

    def _without_waving(self, each: _Radar, wave_s: float) -> Check | None:
        """The check of its mounting, unless that takes waving."""
        if verdict := mounting.check_position(each.config, each.index):
            return verdict
        if not wave_s:
            return skipped("turned off by --wave 0", mounting.NAME)[0]
        if not (each.serves and self._has_imu()):
            return skipped("needs scans and IMU samples", mounting.NAME)[0]
        return None

    async def _record_waving(self, wave_s: float, say: Callable[[str], None]) -> bool:
        if self._session.vehicle.armed:
            say("The vehicle is armed: keep clear. Only its own motion can show the mounting.")
        else:
            others = " Every radar needs something in its view." if self._radars[1:] else ""
            say(f"Now wave the drone for {wave_s:g} s. {mounting.HOW_TO_WAVE}{others}")
        if not await _wait(PICK_UP_S, lambda: mounting.is_moving(self._imu[-_RECENT_SAMPLES:])):
            return False
        for each in self._radars:
            del each.scans[: -round(LEAD_S * each.profile.rate_hz)]
        steps = round(wave_s / _POLL_S)
        with progress_bar("keep waving", steps * _POLL_S, "s") as bar:
            for step in range(steps):
                await asyncio.sleep(_POLL_S)
                bar.update((step + 1) * _POLL_S - bar.n)
        return True

    def _tap(self, source: str) -> Tap:
        return self._capture.tap(source) if self._capture else no_tap

    def _has_imu(self) -> bool:
        return not self._session.problem(time.monotonic())

    def _add_samples(self, samples: Iterable[Sample]) -> None:
        self._imu += (sample for sample in samples if isinstance(sample, ImuSample))


async def _wait(timeout_s: float, condition: Callable[[], bool]) -> bool:
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        if time.monotonic() > deadline_s:
            return False
        await asyncio.sleep(_POLL_S)
    return True
