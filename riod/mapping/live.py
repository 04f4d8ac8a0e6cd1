"""The mapper beside the daemon's loop: on a thread of its own, which no call waits for."""

import math
import os
import queue
import threading
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np

from riod.config import Config
from riod.estimates import Estimate, ScanReport
from riod.frame import Correction, Place
from riod.mapping import open_mapper
from riod.mapping.file import Map
from riod.mapping.places import carried
from riod.mapping.saver import MapSaver
from riod.mapping.submaps import Run, Stacker
from riod.samples import Array
from riod.telemetry import MapMessage, PointCm

_MOST_WAITING = 16  # runs of scans: half a minute
_CLOSE_TIMEOUT_S = 5.0
_SHOWN_POINTS, _SHOWN_PLACES, _SHOWN_CLOSURES = 2000, 400, 100


class LiveMapper:
    """The map depends on the scans alone. Timing decides only when a correction takes effect."""

    def __init__(self, config: Config) -> None:
        self.counters = Counter(dropped_scans_busy=0, failures=0)  # no key comes while it is read
        self.message: MapMessage | None = None
        """For telemetry. A new object after each submap."""
        self.on_failure: Callable[[Exception], None] = lambda error: None
        """Called on the mapper's thread with its first exception."""
        self._mapper = open_mapper(config.map, anchored=bool(config.anchors.positions_m))
        self._saver = MapSaver(config)
        self._on_saved, self._shown = bool(config.map.file), bool(config.telemetry.endpoint)
        self._stacker = Stacker()
        self._interruptions = self._taken = 0  # on the loop, and on the thread
        self._failure = ""
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._work, name="mapper", daemon=True)
        self._thread.start()

    @property
    def problem(self) -> str:
        """Why the map does not serve or is not saved, and the cure. Empty if all is well."""
        return " ".join(filter(None, (self._failure, self._mapper.problem, self._saver.problem)))

    @property
    def news(self) -> str:
        """For the log, whenever it changes."""
        found = "found itself on the map." if self._on_saved and self._mapper.located else ""
        saved = f"the map is being saved as {self._saver.path}." if self._saver.path else ""
        return f"{found} {saved}".strip()

    @property
    def correction(self) -> Correction:
        """From the odometry's frame to the map's. It stays the last one while the place is lost."""
        return self._mapper.correction

    def resume(self, start: Place | None) -> None:
        """Before any report: the flight is under way, and began at this place, if that is known."""
        place = np.array([*start.position_m, start.yaw_rad]) if start else None
        self._jobs.put(partial(self._mapper.begin, place))

    def add(self, report: ScanReport) -> None:
        """Take each of the estimator's reports, in order."""
        if run := self._stacker.add(report):
            self._submit(run)

    def interrupt(self) -> None:
        """The reports that follow are a new estimator's."""
        self._submit(self._stacker.flush())
        self._interruptions += 1

    def locate(self, pose: Estimate) -> Estimate | None:
        """The pose in the map's frame, or None while its place on a saved map is unknown."""
        unknown = self._on_saved and self._taken != self._interruptions
        return None if unknown else self._mapper.locate(pose)

    def close(self) -> None:
        """Finish and save. A disk that hangs is left behind."""
        self._submit(self._stacker.flush())
        self._jobs.put(lambda: self._saver.save(self._mapper.map()))
        self._jobs.put(None)
        self._thread.join(_CLOSE_TIMEOUT_S)

    def _submit(self, run: Run) -> None:
        if not run.finished and self._jobs.qsize():
            return  # the next one tells the same
        if self._jobs.qsize() >= _MOST_WAITING:
            self.counters["dropped_scans_busy"] += len(run)
        elif run:
            self._jobs.put(partial(self._map, run, self._interruptions))

    def _work(self) -> None:
        _give_way()
        while job := self._jobs.get():
            try:
                job()
            except Exception as error:  # the next run may fare better, and the map must be saved
                if not self._failure:
                    self.on_failure(error)
                self.counters["failures"] += 1
                self._failure = (
                    f"the map has failed ({error!r}), and goes on without those scans. "
                    "Report the log and the recording."
                )

    def _map(self, run: Run, interruptions: int) -> None:
        mapper, time_s = self._mapper, run[-1].time_s
        if interruptions != self._taken:
            mapper.interrupt()
            self._taken = interruptions
        mapper.add(run)
        if not run.finished:
            return
        drawn = mapper.map()
        self._saver.offer(drawn, time_s)
        if self._shown:
            self.message = self._message(drawn, time_s)

    def _message(self, drawn: Map, time_s: float) -> MapMessage:
        mapper = self._mapper
        correction = mapper.correction
        x, y, z, turn_rad = correction.move.tolist()
        each = _SHOWN_POINTS // max(len(drawn.points), 1)
        best = [points[:each, :3] for points in drawn.points]
        places = drawn.places.repeat([len(points) for points in best], axis=0)
        later, earlier = map(_centimetres, _some(drawn.closures, _SHOWN_CLOSURES).swapaxes(0, 1))
        return MapMessage(
            timestamp=time_s,
            located=mapper.located,
            shift_m=(x, y, z),
            turn_deg=math.remainder(math.degrees(turn_rad), 360),
            jumps=correction.jumps,
            submaps=len(drawn.points),
            closures=len(drawn.closures),
            points_cm=_centimetres(carried(places, np.vstack([np.zeros((0, 3)), *best]))),
            path_cm=_centimetres(_some(drawn.path, _SHOWN_PLACES)[:, 1:]),
            closures_cm=list(zip(later, earlier, strict=True)),
        )


def _give_way() -> None:
    """Under real-time scheduling, run just below the loop, so that it can always take the core.

    Lower still, any other program could stop this thread while it holds the interpreter.
    """
    with suppress(OSError, AttributeError):
        if (priority := os.sched_getparam(0).sched_priority) > 1:
            os.sched_setparam(0, os.sched_param(priority - 1))


def _some(rows: Array, most: int) -> Array:
    """Evenly thinned, with the last."""
    return rows[:: -(len(rows) // most + 1)][::-1]


def _centimetres(points_m: Array) -> list[PointCm]:
    columns = (100 * points_m).round().clip(-1e9, 1e9).astype(int).T.tolist()
    return list(zip(*columns, strict=True))
