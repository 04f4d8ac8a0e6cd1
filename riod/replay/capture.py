"""Plays a capture of `riod doctor` back through the drivers' own parsers and clock fits."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from riod.config import Config, parse_config
from riod.config.radar import RadarConfig
from riod.drivers.autopilot import AutopilotSession
from riod.drivers.capture import (
    AUTOPILOT,
    DOCTOR,
    CaptureReader,
    Record,
    is_port_capture,
    radar_source,
)
from riod.drivers.radar.dialogue import Console, Dialogue, RadarError
from riod.drivers.radar.driver import QUIET_S
from riod.drivers.radar.profile import ChirpProfile, parse_profile
from riod.drivers.radar.stream import RadarStream
from riod.errors import InputError
from riod.recording.base import Event, Recording
from riod.samples import RadarScan

__all__ = ["PortCapture", "is_port_capture"]

_MAX_PROBLEMS = 20


class _Check(msgspec.Struct):
    name: str
    status: str
    found: str
    advice: list[str]


class PortCapture(Recording):
    """The samples that the daemon would have made of the same bytes at the same times."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "port capture")
        self._reader = CaptureReader(path)
        setup = self._reader.setup
        self.config: Config = parse_config(setup.config, f"the config in {path}")
        self._profiles = [parse_profile(text, name) for name, text in setup.profiles]
        if len(self._profiles) != len(self.config.radars):
            raise InputError(f"the capture {path} lacks a radar's profile. Make a new one.")
        self.details = {"format_version": str(self._reader.version)}
        self._begin()

    def events(self) -> Iterator[Event]:
        self._begin()
        session = self._session
        for record in self._reader:
            self.fraction_read = self._reader.fraction_read
            if record.source == AUTOPILOT:
                yield from self._hear_autopilot(record)
            elif record.source == DOCTOR:
                self._hear_doctor(record)
            elif radar := self._radars.get(record.source):
                for scan in radar.hear(record):
                    if session.chosen:
                        yield replace(scan, time_s=session.clock.to_imu(scan.time_s))
                    else:
                        self.dropped["scans_without_imu"] += 1
        if not self._reader.intact:
            self.note(f"{self.path.name} is cut short or damaged. It is read as far as it goes.")

    def findings(self) -> dict[str, Any]:
        """What the doctor said, and what the drivers made of the latest iteration, for JSON."""
        session, now_s = self._session, self._autopilot_s
        found: dict[str, Any] = {
            "kind": "port_capture",
            "versions": self._reader.setup.versions,
            "checks": self._checks,
            "autopilot": msgspec.to_builtins(session.status(now_s)) | session.counters,
            "autopilot_problems": list(
                filter(None, [session.problem(now_s), *session.warnings(now_s)])
            ),
            "parameters": self._parameters,
        }
        for source, radar in self._radars.items():
            name = source.replace(" ", "_")
            found |= {name + suffix: value for suffix, value in radar.findings().items()}
        return found

    def _begin(self) -> None:
        self.dropped.clear()
        self._session = AutopilotSession(
            self.config.autopilot, lambda _: True, self.config.gnss.enabled
        )
        self._autopilot_s = 0.0
        self._radars = {
            radar_source(index): _Radar(profile, self.config.radars[index], index)
            for index, profile in enumerate(self._profiles)
        }
        self._checks: list[str] = []
        self._parameters: dict[str, float | None] = {}

    def _hear_autopilot(self, record: Record) -> Iterator[Event]:
        session, self._autopilot_s = self._session, record.time_s
        if record.event == "received":
            yield from session.receive(record.data, record.time_s)
        elif record.event == "tick":  # its requests come out as they did, and match the replies
            session.tick(record.time_s)
        elif record.event == "link":
            session.link_problem = record.data.decode(errors="replace")
            session.reconnected()

    def _hear_doctor(self, record: Record) -> None:
        try:
            if record.event == "check":
                check = msgspec.json.decode(record.data, type=_Check)
                said = " -> ".join([check.found, *check.advice])
                self._checks.append(f"{check.status} {check.name}: {said}")
            elif record.event == "parameters":
                self._parameters = msgspec.json.decode(record.data, type=dict[str, float | None])
            elif record.event == "full":
                self.note("The capture reached its size limit before the doctor had finished.")
        except (ValueError, RecursionError, msgspec.DecodeError):
            self.dropped["undecodable_messages"] += 1


class _Radar:
    """Follows one radar's dialogue and stream. The times at which it ran are the recorded ones."""

    def __init__(self, profile: ChirpProfile, config: RadarConfig, index: int) -> None:
        self._profile = profile
        self._stream = RadarStream(profile, config, index)
        self._console = Console()
        self._dialogue: Dialogue | None = None
        self._asked_s = 0.0
        self._ports = self._firmware = ""
        self._problems: list[str] = []

    def hear(self, record: Record) -> list[RadarScan]:
        stream, time_s = self._stream, record.time_s
        if record.event == "received":
            return stream.feed(record.data, time_s)
        if record.event == "started":
            stream.start(time_s)
        elif record.event == "stopped":
            stream.running = False
            if time_s - stream.last_scan_s > QUIET_S + 3 * self._profile.frame_period_s:
                self._add_problem(stream.why_no_scans())
        else:
            try:
                self._converse(record)
            except RadarError as error:
                self._dialogue = None
                self._add_problem(str(error))
        return []

    def findings(self) -> dict[str, Any]:
        stream = self._stream
        figures = {
            "ports": self._ports,
            "firmware": self._firmware,
            "rate_hz": stream.rate_hz,
            "latency_s": stream.builder.latency_s,
            "delay_spread_s": stream.builder.delay_spread_s,
        }
        return {
            "": figures | stream.counters,
            "_problems": self._problems + stream.warnings,
            "_profile": self._profile.text.splitlines(),
        }

    def _converse(self, record: Record) -> None:
        dialogue, text = self._dialogue, record.data.decode(errors="replace")
        if record.event == "opened":
            self._ports, self._console, self._dialogue = text, Console(), None
            if dialogue and dialogue.line and record.time_s - self._asked_s > dialogue.timeout_s:
                raise dialogue.unanswered()
        elif record.event == "problem":  # as it was seen then: no bytes tell of a missing port
            self._add_problem(text)
        elif record.event == "sent":
            dialogue = dialogue if text.strip() else Dialogue(self._profile)
            # Another version of riod may have asked other things.
            self._dialogue = dialogue if dialogue and dialogue.request == record.data else None
            self._asked_s = record.time_s
        elif record.event == "answered":
            for reply in self._console.feed(record.data):
                if dialogue and not dialogue.done:
                    try:
                        dialogue.hear(reply)
                    finally:
                        self._firmware = str(dialogue.firmware or self._firmware)
            if dialogue and dialogue.done:
                self._dialogue = None

    def _add_problem(self, text: str) -> None:
        if text and text not in self._problems and len(self._problems) < _MAX_PROBLEMS:
            self._problems.append(text)
