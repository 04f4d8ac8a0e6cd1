"""The daemon: one asyncio loop that joins the drivers, the pipeline and the reporting."""

import asyncio
import gc
import signal
import sys
import time
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

from riod import __version__
from riod.config import Config
from riod.daemon.heap import keep_large_blocks_off_the_heap
from riod.daemon.pipeline import Pipeline
from riod.daemon.publisher import Publisher
from riod.daemon.reporter import Reporter, why_no_scans
from riod.daemon.service import Service
from riod.daemon.state_file import StateFile, state_path
from riod.drivers.autopilot.driver import TICK_S, Autopilot
from riod.drivers.gathering import GatheringLoop, new_loop
from riod.drivers.radar.driver import radar_drivers
from riod.errors import InputError
from riod.estimates import Health, State
from riod.recording import FlightRecorder

_LARGEST_TIME_OFFSET_S = 1.0
_SLUGGISH_S = 0.5
"""A loop that takes this long to come round cannot fly the vehicle, and feeds no watchdog."""
_COLLECTION_PERIOD_S = 10.0
"""Only a full collection empties CPython's lists of spare tuples, which fill for half an hour."""
_SWITCH_INTERVAL_S = 0.0002
"""How long one of the writing threads can keep the interpreter from a pose."""


def run_daemon(config: Config) -> None:
    """Run until SIGINT or SIGTERM. An unforeseen error ends it, for systemd to start it anew."""
    sys.setswitchinterval(_SWITCH_INTERVAL_S)
    if not config.map.enabled:  # a map grows anyway, and needs many large arrays for a moment
        keep_large_blocks_off_the_heap()
    with ExitStack() as stack, asyncio.Runner(loop_factory=new_loop) as runner:
        runner.run(Daemon(config, stack).run())


class Daemon:
    """Creating it checks the configuration, and raises InputError. `stack` closes its parts."""

    def __init__(self, config: Config, stack: ExitStack) -> None:
        if config.autopilot.pose == "map" and not config.map.enabled:
            raise InputError('autopilot.pose = "map" needs a map. Set map.enabled = true.')
        if conflict := config.gnss_conflict:
            raise InputError(conflict)
        for index, radar in enumerate(config.radars):
            if abs(radar.time_offset_s) > _LARGEST_TIME_OFFSET_S:
                table = f"extra_radar[{index - 1}]" if index else "radar"
                raise InputError(
                    f"{table}.time_offset_s is {radar.time_offset_s:g} s, which is the offset "
                    "between a recording's clocks. Remove it: riod stamps the scans itself."
                )
        self._config = config
        self._radars = radar_drivers(config.radars, lambda scan: self._pipeline.add_scan(scan))
        self._autopilot = Autopilot(
            config.autopilot, lambda new: self._pipeline.add_inertial(new), gnss=config.gnss.enabled
        )
        self._session = self._autopilot.session
        self._publisher = publisher = stack.enter_context(closing(Publisher(config.telemetry)))
        state_file = stack.enter_context(closing(StateFile(state_path(config.autopilot))))
        # Before the mapper, so that it is still there to tell of a failure in the map's last save.
        self._service = service = stack.enter_context(closing(Service()))
        recorder = None
        if config.recorder.directory:
            recorder = stack.enter_context(FlightRecorder(config))
        mapper = None
        if config.map.enabled:
            from riod.mapping.live import LiveMapper

            mapper = stack.enter_context(closing(LiveMapper(config)))
        parts = (config, self._session, publisher, recorder, state_file)
        self._pipeline: Pipeline = Pipeline(*parts, time.monotonic, service.failure, mapper)
        stack.callback(self._pipeline.close)
        self._guard = self._pipeline.guard
        self._guard.on_failure = service.optional_failure
        if mapper:
            mapper.on_failure = partial(service.optional_failure, "map")
        self._reporter = Reporter(
            self._pipeline, self._autopilot, self._radars, recorder, state_file, publisher, service
        )

    async def run(self) -> None:
        """Run until a signal asks to stop."""
        loop = asyncio.get_running_loop()
        ended: asyncio.Future[BaseException | None] = loop.create_future()

        def end(error: BaseException | None = None) -> None:
            if not ended.done():
                ended.set_result(error)

        def on_error(_: object, context: dict[str, Any]) -> None:
            end(context.get("exception") or RuntimeError(context["message"]))

        loop.set_exception_handler(on_error)  # asyncio would log it and carry on, half broken
        for number in (signal.SIGINT, signal.SIGTERM):
            loop.add_signal_handler(number, end)
        if isinstance(loop, GatheringLoop):
            self._pipeline.on_pose = loop.gatherer.expect_pose
        self._greet()
        gc.freeze()  # a full collection of all that was imported would hold up a pose
        jobs = (self._autopilot.link.run(), *(r.run() for r in self._radars))
        tasks = [asyncio.create_task(job) for job in jobs]
        for task in tasks:
            task.add_done_callback(lambda done: end(None if done.cancelled() else done.exception()))
        self._tick_soon(time.monotonic())
        try:
            error = await ended
        finally:
            self._timer.cancel()
        self._farewell("riod failed." if error else "riod was stopped.")
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        if error:
            raise error

    def _greet(self) -> None:
        config = self._config
        self._service.say(
            f"riod {__version__}: autopilot on {config.autopilot.url}, "
            f"telemetry {self._publisher.endpoint or 'off'}, "
            f"recorder {config.recorder.directory or 'off'}."
        )
        self._service.ready()

    def _farewell(self, reason: str) -> None:
        now_s = time.monotonic()
        flying = self._pipeline.health.state in (State.TRACKING, State.DEGRADED, State.LOST)
        health = self._session.health = Health(State.LOST if flying else State.WAITING, reason)
        self._session.tick(now_s)
        self._pipeline.save()
        self._pipeline.pass_on_reports()
        self._guard.call("status report", self._reporter.farewell, health, now_s)

    def _tick(self, before_s: float) -> None:
        """A timer rather than a task, which would cost the loop a second turn each time."""
        self._pipeline.tick(why_no_scans(self._radars))
        now_s = time.monotonic()
        if now_s - before_s < _SLUGGISH_S:
            self._service.alive(now_s)
        self._guard.call("status report", self._reporter.tick, now_s)
        if now_s // _COLLECTION_PERIOD_S != before_s // _COLLECTION_PERIOD_S:
            gc.collect()  # quick, as all that was imported is frozen
        self._tick_soon(now_s)

    def _tick_soon(self, now_s: float) -> None:
        self._timer = asyncio.get_running_loop().call_at(now_s + TICK_S, self._tick, now_s)
