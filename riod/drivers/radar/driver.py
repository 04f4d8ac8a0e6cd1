"""Keeps a radar streaming on the asyncio loop, whatever happens to it."""

import asyncio
import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

from riod.config.radar import RadarConfig
from riod.drivers.background import Background, Job
from riod.drivers.radar.dialogue import CLI_BAUD, Console, Dialogue, RadarError, RadarHalted
from riod.drivers.radar.limits import Firmware, require_usable
from riod.drivers.radar.ports import PortFinder, RadarPorts, require_distinct, table_name
from riod.drivers.radar.profile import ChirpProfile, load_profile
from riod.drivers.radar.stream import RadarStream
from riod.drivers.serial_port import PortError, SerialPort
from riod.drivers.tap import Tap, no_tap
from riod.samples import RadarScan

RETRY_S = 0.25
WATCH_S = 0.25
QUIET_S = 0.7
"""After this long without a scan there is a problem. USB bursts are shorter."""
RESTART_S = 1.5
"""After this long without a scan the radar is configured again."""
STARTING = "the radar is being started."


def radar_drivers(
    radars: Sequence[RadarConfig], on_scan: Callable[[RadarScan], None]
) -> "list[RadarDriver]":
    """One driver for each of `Config.radars`. Raises InputError."""
    require_distinct(radars)
    return [RadarDriver(radar, on_scan, index, radars) for index, radar in enumerate(radars)]


class RadarDriver(Background):
    """Finds, configures and reads a radar. Creating it checks the profile and opens nothing.

    Await `run`, or use `async with`. `on_scan` gets each scan, stamped with `time.monotonic()` at
    the middle of its chirps. With several radars, `config` is `radars[index]`. A `profile` that is
    given replaces the config's, unchecked.

    `tap` sees "opened" with both paths, "sent" and "answered" on the command port, "received" on
    the data port, "started" and "stopped" around the frames that count, and each new "problem".
    """

    def __init__(
        self,
        config: RadarConfig,
        on_scan: Callable[[RadarScan], None],
        index: int = 0,
        radars: Sequence[RadarConfig] = (),
        *,
        profile: ChirpProfile | None = None,
        tap: Tap = no_tap,
    ) -> None:
        self.profile = profile or require_usable(load_profile(config.profile))
        self.table = table_name(index)
        self.problem = STARTING
        """Empty while scans flow; otherwise the cause and the cure."""
        self.ports: RadarPorts | None = None
        """The ports that were last opened."""
        self.firmware: Firmware | None = None
        self._finder = PortFinder(radars or [config], index)
        self._on_scan, self._tap = on_scan, tap
        self._stream = RadarStream(self.profile, config, index)
        self._events = dict.fromkeys(("connects", "configurations", "reboots", "halts"), 0)
        self._swap = False
        self._halt = ""  # what the firmware printed when it halted, until it runs again

    def jobs(self) -> Iterable[Job]:
        return [self.run()]

    @property
    def counters(self) -> dict[str, int]:
        return self._stream.counters | self._events

    @property
    def warnings(self) -> list[str]:
        """What the last two seconds of scans suggest changing, the most urgent first."""
        return [] if self.problem else self._stream.warnings

    @property
    def rate_hz(self) -> float:
        """The measured rate of scans."""
        return 0.0 if self.problem else self._stream.rate_hz

    @property
    def latency_s(self) -> float:
        """From the middle of the last scan's chirps to its arrival."""
        return self._stream.builder.latency_s

    @property
    def delay_spread_s(self) -> float:
        """The longest that a recent frame was held up on its way."""
        return self._stream.builder.delay_spread_s

    async def run(self) -> NoReturn:
        """Run until cancelled. Faults of the radar become `problem`, never an exception."""
        while True:
            try:
                await self._connect()
            except RadarHalted as error:
                self._events["halts"] += not self._halt
                self._halt = str(error)
                self._report(self._halt)
            except (PortError, RadarError) as error:
                self._report(str(error))
            await asyncio.sleep(RETRY_S)

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            self.problem = problem
            self._tap("problem", problem.encode(errors="replace"), time.monotonic())

    async def _connect(self) -> None:
        ports = self._finder.find()
        if ports.may_be_swapped and self._swap:
            ports = ports._replace(cli=ports.data, data=ports.cli)
        inbox = _Inbox(self._tap)
        with contextlib.ExitStack() as stack:
            cli = SerialPort(ports.cli, CLI_BAUD, inbox.receive, inbox.lose, "radar's command port")
            stack.callback(cli.close)
            baud = self.profile.data_baud
            data = SerialPort(ports.data, baud, self._receive, inbox.lose, "radar's data port")
            stack.callback(data.close)
            data.gather(self.profile.byte_s, self.profile.frame_period_s)
            self.ports = ports
            self._events["connects"] += 1
            self._tap("opened", f"{ports.cli}, {ports.data}".encode(), time.monotonic())
            while firmware := await self._configure(cli, inbox):
                self._finder.keep(ports, firmware.die)
                await self._watch(inbox, ports)
        self._swap = not self._swap
        where = " or ".join(sorted(ports[:2])) if ports.may_be_swapped else ports.cli
        self._report(
            self._halt
            or f"the radar does not answer on {where}. Reset it: an earlier profile may have hung "
            "it. Check its 5 V supply, that its switches select functional mode, that the demo is "
            f"flashed, and that {self.table}.cli_port and {self.table}.data_port are not swapped."
        )

    async def _configure(self, cli: SerialPort, inbox: "_Inbox") -> Firmware | None:
        """What the started radar says of itself, or None if it gives no sign of life."""
        dialogue = Dialogue(self.profile)
        while not dialogue.done:
            cli.write(dialogue.request)
            self._tap("sent", dialogue.request, time.monotonic())
            deadline_s = time.monotonic() + dialogue.timeout_s
            while True:
                text = await inbox.get(deadline_s - time.monotonic())
                if text is None and not dialogue.line:
                    return None
                if text is None:
                    raise dialogue.unanswered()
                try:
                    if dialogue.hear(text):
                        break
                finally:
                    self.firmware = dialogue.firmware or self.firmware
        self._events["configurations"] += 1
        self._halt = ""
        return dialogue.firmware

    async def _watch(self, inbox: "_Inbox", ports: RadarPorts) -> None:
        """Let scans flow. Returns when the radar needs to be configured again."""
        stream = self._stream
        stream.start(time.monotonic())
        self._tap("started", b"", stream.last_scan_s)
        slack_s = max(0.0, 3 * self.profile.frame_period_s - 0.3)
        try:
            while True:
                text = await inbox.get(WATCH_S)
                self._finder.recheck(ports)
                if text and "Demo" in text:  # the banner
                    self._events["reboots"] += 1
                    self._report("the radar rebooted. If that recurs, check its 5 V supply.")
                    return
                if time.monotonic() - stream.last_scan_s < QUIET_S + slack_s:
                    continue
                # If it was this process that stalled, the frames are waiting to be read.
                await asyncio.sleep(0.01)
                quiet_s = time.monotonic() - stream.last_scan_s - slack_s
                if quiet_s > QUIET_S:
                    self._report(stream.why_no_scans())
                if quiet_s > RESTART_S:
                    return
        finally:
            stream.running = False
            self._tap("stopped", b"", time.monotonic())

    def _receive(self, data: bytes, arrival_s: float) -> None:
        self._tap("received", data, arrival_s)
        for scan in self._stream.feed(data, arrival_s):
            self._report("")
            self._on_scan(scan)


class _Inbox:
    """What the command port says between its prompts, or what ended the connection."""

    def __init__(self, tap: Tap) -> None:
        self._tap = tap
        self._console = Console()
        self._texts: deque[str] = deque(maxlen=16)
        self._error: RadarError | None = None
        self._news = asyncio.Event()

    def receive(self, data: bytes, arrival_s: float) -> None:
        self._tap("answered", data, arrival_s)
        try:
            self._texts += self._console.feed(data)
        except RadarHalted as error:
            self._error = error
        if self._texts or self._error:
            self._news.set()

    def lose(self, reason: str) -> None:
        self._error = self._error or RadarError(reason)
        self._news.set()

    async def get(self, timeout_s: float) -> str | None:
        """The next text, or None after `timeout_s`. Raises RadarError."""
        if not (self._texts or self._error):
            self._news.clear()
            timer = asyncio.get_running_loop().call_later(timeout_s, self._news.set)
            try:
                await self._news.wait()
            finally:
                timer.cancel()
        if self._error:
            raise self._error
        return self._texts.popleft() if self._texts else None
