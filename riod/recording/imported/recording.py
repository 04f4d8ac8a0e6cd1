"""A bag or a folder of logs as a recording."""

from collections.abc import Callable, Iterator
from itertools import chain, islice, takewhile

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from riod.config import Config
from riod.config.recording import BagConfig
from riod.recording.base import Recording
from riod.recording.imported import axes, topics
from riod.recording.imported.alignment import Alignment
from riod.recording.imported.clocks import Clocks, has_stamps, period_of, spread
from riod.recording.imported.continuity import is_swapped
from riod.recording.imported.log import Log, Reading, Topic
from riod.samples import (
    BaroSample,
    GnssFix,
    ImuSample,
    RadarResolution,
    RadarScan,
    RangefinderSample,
    Sample,
)

Maker = Callable[[float, Reading], Sample]


class Imported(Recording):
    """Another program's log. Its samples follow `conventions`, which a check may mend."""

    def __init__(self, log: Log, config: Config) -> None:
        super().__init__(log.path, log.kind)
        self.log, self.notes, self.dropped = log, log.notes, log.dropped
        bag = config.bag
        self.imu = topics.choose_imu(log, bag)
        self._imu_topic = max((log.topics[t] for t in self.imu.parts), key=lambda t: t.messages)
        self.radars = topics.choose_radars(log, config)
        self._barometer = topics.choose_barometer(log, bag)
        self._rangefinder = topics.choose_rangefinder(log, bag)
        self._gnss = topics.choose_gnss(log, bag) if config.gnss.enabled else None
        if bag.accel_scale == 1 and self.imu.scale != 1:
            bag = replace(bag, accel_scale=self.imu.scale)
            self.note(f"{self.imu.topic} gives acceleration in g. It is converted to m/s².")
        if bag.imu_axes == "flu":
            bag = replace(bag, imu_axes=self._imu_topic.axes)
        self.conventions: list[BagConfig] = [
            replace(bag, radar_axes=radar.layout.axes) if bag.radar_axes == "auto" else bag
            for radar in self.radars
        ]
        """The units, signs and axes for each radar. The first also holds the IMU's."""
        chosen = (self.imu, *self.radars, self._barometer, self._rangefinder, self._gnss)
        self._first = {each.topic: each.first for each in chosen if each}
        self.unused = log.unused_beside([*self._first, *self.imu.parts])
        self._resolutions = [
            _resolution(log.topics[radar.topic], stated.doppler_max_mps)
            for radar, stated in zip(self.radars, config.radars, strict=True)
        ]
        # A tool that sorts by time puts what followed a step back of the clock before the rest.
        self._swapped = bool(log.leap_ns and is_swapped(self._read([self.imu.topic]), log.leap_ns))
        if self._swapped:
            for topic, first in self._first.items():
                first[:] = islice(self._in_order([topic]), len(first))
        origin = self._imu_topic.origin or None
        others = {name: log.topics[name] for name in self._first if name != self.imu.topic}
        own = {
            name: topic.clock == "file"
            for name, topic in others.items()
            if topic.clock != "logger" and topic.origin != origin
        }
        self.alignment = Alignment(self._first, self._in_order, own)
        offsets = zip(self.radars, config.radars, strict=True)
        self.alignment.set_offsets({r.topic: stated.time_offset_s for r, stated in offsets})
        self._describe()
        self._note_clocks()

    def events(self) -> Iterator[Sample]:
        self.dropped.clear()
        makers = self._makers()
        periods_ns = {topic: period_of(first) for topic, first in self._first.items()}
        total, imu, count = self._imu_topic.messages, self.imu.topic, 0
        clocks = Clocks(self.alignment.first, self.note, self._imu_topic.steady)
        for time_ns, reading in spread(clocks.timed(self._readings()), periods_ns, self.note):
            count += reading.topic == imu
            self.fraction_read = min(count / total, 1.0)
            yield makers[reading.topic](self.alignment.stamp_s(reading.topic, time_ns), reading)

    def _read(self, names: list[str]) -> Iterator[Reading]:
        if self.imu.topic not in names:
            return self.log.readings(names)
        return self.imu.readings(self.log, [name for name in names if name != self.imu.topic])

    def _in_order(self, names: list[str]) -> Iterator[Reading]:
        if not self._swapped or not (leap_ns := self.log.leap_ns):
            return self._read(names)
        earlier = (r for r in self._read(names) if r.logged_ns >= leap_ns)
        return chain(earlier, takewhile(lambda r: r.logged_ns < leap_ns, self._read(names)))

    def _readings(self) -> Iterator[Reading]:
        """With each scan's value as points."""
        layouts = {radar.topic: radar.layout for radar in self.radars}
        stamped = {radar.topic: has_stamps(radar.first) for radar in self.radars}
        converters = {
            radar.topic: _point_converter(bag)
            for radar, bag in zip(self.radars, self.conventions, strict=True)
        }
        for reading in self.alignment.readings():
            if (layout := layouts.get(reading.topic)) is None:
                yield reading
                continue
            try:
                points = converters[reading.topic](layout.points(reading.value))
            except (KeyError, ValueError):
                self.dropped["malformed_clouds"] += 1
                continue
            if not len(points) and not reading.stamp_ns and stamped[reading.topic]:
                self.dropped["empty_unstamped_clouds"] += 1  # a driver's failed read
            else:
                yield reading._replace(value=points)

    def _makers(self) -> dict[str, Maker]:
        def scan(number: int) -> Maker:
            resolution = self._resolutions[number]
            return lambda time_s, reading: RadarScan(time_s, reading.value, resolution, number)

        makers = {radar.topic: scan(number) for number, radar in enumerate(self.radars)}
        makers[self.imu.topic] = _imu_maker(self.conventions[0])
        if barometer := self._barometer:
            makers[barometer.topic] = lambda t, r: BaroSample(t, r.value * barometer.scale)
        if self._rangefinder:
            scale = self.conventions[0].rangefinder_scale
            makers[self._rangefinder.topic] = lambda t, r: RangefinderSample(t, r.value * scale)
        if self._gnss:
            makers[self._gnss.topic] = lambda t, r: GnssFix(t, *map(float, r.value))
        return makers

    def _describe(self) -> None:
        listed = sorted(self.log.topics.items())
        self.details = self.log.details | {
            "topics": ", ".join(f"{name} ({topic.messages})" for name, topic in listed),
            "imu_topic": self.imu.topic,
        }
        for number, (radar, bag) in enumerate(zip(self.radars, self.conventions, strict=True)):
            name = f"extra_radar_{number}" if number else "radar"
            self.details[f"{name}_topic"] = radar.topic
            self.details[f"{name}_layout"] = (
                f"{radar.layout.describe()}; {axes.in_words(bag.radar_axes)}"
            )
            if radar.layout.note:
                self.note(f"{radar.topic} {radar.layout.note}")
        aids = {"barometer": self._barometer, "rangefinder": self._rangefinder, "gnss": self._gnss}
        for role, chosen in aids.items():
            if chosen:
                self.details[f"{role}_topic"] = chosen.topic

    def _note_clocks(self) -> None:
        clocks = Clocks(self.alignment.first, self.note)
        unstamped = "has zero, frozen or unusable stamps, so the time of logging is used."
        if not clocks.imu_stamped:
            self.note(f"{self.imu.topic} {unstamped}")
        for topic in self.alignment.assumed_ns:
            self.note(self.alignment.assumption(topic))
        for topic, clock in clocks.topics.items():
            if not clock.stamped:
                text = f"{topic} {unstamped}"
            elif clock.foreign:
                text = (
                    f"{topic} is stamped {abs(clock.behind_ns) / 1e9:.3f} s "
                    f"{'behind' if clock.behind_ns > 0 else 'ahead of'} the IMU's clock, "
                    "so its stamps are shifted to the time of logging."
                )
            else:
                continue
            if any(topic == radar.topic for radar in self.radars):
                text += " radar.time_offset_s must hold minus the driver's delay, such as -0.1."
            self.note(text)


def _resolution(topic: Topic, doppler_max_mps: float | None) -> RadarResolution | None:
    """The log's, with the limit of Doppler that the config gives in place of its own."""
    if topic.resolution and doppler_max_mps:
        return replace(topic.resolution, doppler_max_mps=doppler_max_mps)
    return topic.resolution


def _picks(code: str, scale: float) -> list[tuple[int, float]]:
    """For each of our axes, the log's axis and its factor. Unlike a product, it spreads no NaN."""
    matrix = axes.matrix_of(code)
    return [(int(np.abs(row).argmax()), scale * float(row.sum())) for row in matrix]


def _imu_maker(bag: BagConfig) -> Maker:
    (a, fa), (b, fb), (c, fc) = _picks(bag.imu_axes, bag.accel_scale)
    (d, fd), (e, fe), (f, ff) = _picks(bag.gyro_axes or bag.imu_axes, bag.gyro_scale)

    def make(time_s: float, reading: Reading) -> ImuSample:
        v = reading.value
        gyro = v[3 + d] * fd, v[3 + e] * fe, v[3 + f] * ff
        return ImuSample(time_s, (v[a] * fa, v[b] * fb, v[c] * fc), gyro)

    return make


def _point_converter(bag: BagConfig) -> Callable[[NDArray[np.float32]], NDArray[np.float32]]:
    picks = _picks(bag.radar_axes, bag.range_scale)
    picks += [(3, bag.doppler_sign * bag.doppler_scale), (4, 1.0)]
    order, factors = [index for index, _ in picks], np.array([f for _, f in picks], np.float32)

    def convert(points: NDArray[np.float32]) -> NDArray[np.float32]:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.ascontiguousarray(points[:, order] * factors)

    return convert
