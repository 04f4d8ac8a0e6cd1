"""The session on a real link and the real clock."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable

from riod.config.autopilot import AutopilotConfig
from riod.drivers.autopilot.links import Link
from riod.drivers.autopilot.session import AutopilotSession
from riod.drivers.autopilot.vehicle import InertialSample
from riod.drivers.background import Background, Job
from riod.drivers.tap import Tap, no_tap

TICK_S = 0.05
_PARAMETER_RETRY_S = 0.5


class Autopilot(Background):
    """Use it with `async with`, or run `link.run()` as a task and tick the session yourself.

    `on_samples` gets the samples of each read that held any.
    """

    def __init__(
        self,
        config: AutopilotConfig,
        on_samples: Callable[[list[InertialSample]], None] = lambda samples: None,
        tap: Tap = no_tap,
        gnss: bool = False,
    ) -> None:
        self.link = Link(config.url, config.baud, self._on_data, self._on_link_change)
        self.session = AutopilotSession(config, self._write, gnss)
        self.session.link_problem = self.link.problem
        self._on_samples, self._tap = on_samples, tap

    def jobs(self) -> Iterable[Job]:
        return self.link.run(), self._keep_ticking()

    async def read_parameters(
        self, names: Iterable[str], timeout_s: float = 3.0
    ) -> dict[str, float]:
        """The parameters' values. Those that the autopilot does not have are left out."""
        missing, values = list(names), {}
        deadline_s, asked_s = time.monotonic() + timeout_s, -math.inf
        while missing and time.monotonic() < deadline_s:
            vehicle = self.session.vehicle
            if vehicle.kind and time.monotonic() - asked_s > _PARAMETER_RETRY_S:
                asked_s = time.monotonic()
                for name in missing:
                    self.session.request_parameter(name)
            await asyncio.sleep(TICK_S)
            for name in missing:
                if not math.isnan(value := vehicle.parameters.get(name, math.nan)):
                    values[name] = value
            missing = [name for name in missing if name not in values]
        return values

    async def _keep_ticking(self) -> None:
        while True:
            now_s = time.monotonic()
            self._tap("tick", b"", now_s)
            self.session.tick(now_s)
            await asyncio.sleep(TICK_S)

    def _write(self, message: bytes) -> bool:
        if sent := self.link.write(message):
            self._tap("sent", message, time.monotonic())
        return sent

    def _on_data(self, data: bytes, arrival_s: float) -> None:
        self._tap("received", data, arrival_s)
        samples = self.session.receive(data, arrival_s)
        if self.session.vehicle.heard_s == arrival_s:
            self.link.keep_peer()
        if samples:
            self._on_samples(samples)

    def _on_link_change(self) -> None:
        self._tap("link", self.link.problem.encode(), time.monotonic())
        self.session.link_problem = self.link.problem
        self.session.reconnected()
