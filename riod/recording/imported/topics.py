"""Chooses a log's topics, and finds how each is laid out."""

import re
from collections.abc import Iterator, Sequence
from difflib import SequenceMatcher
from itertools import islice

import numpy as np
from msgspec import Struct, structs

from riod.config import Config
from riod.config.recording import IMU_COLUMNS, BagConfig
from riod.drivers.autopilot.inertial import MIN_RATE_HZ
from riod.errors import InputError
from riod.recording.imported.clocks import period_of
from riod.recording.imported.log import SECOND_NS, Columns, Log, Reading, Role
from riod.recording.imported.points import Layout, find_layout, size_of
from riod.recording.imported.split_imu import SplitImu
from riod.samples import GRAVITY_MPS2

_PROBED = 200
_PROBED_SCANS = 50
_MAX_RADAR_POINTS = 10_000  # more than this in a cloud is a lidar or a depth camera
_ACCEL, _GYRO = slice(3), slice(3, 6)
_LEAST_SHARE = 0.25
_NEAR_GRAVITY = (0.7, 1.4)
_AIR_PRESSURE_PA = (30_000, 120_000)
_PRESSURE_UNITS_PA = (1.0, 100.0, 1000.0)  # Pa as ROS asks, hPa or kPa
_NOT_DOWN = re.compile(
    r"front|forward|left|right|back|rear|side|(?<![a-z])(up|upward|top)(?![a-z])"
)
_NO_FIRST_RECEIVER = re.compile(r"filter|fuse|/global$|vehicle_gps|gps2|_[1-9](?:\.csv|$)")
_DOWN = re.compile(r"down|bottom|ground|height|alt|floor")


class Chosen(Struct, frozen=True):
    """A topic that is read, with its first readings."""

    topic: str
    first: list[Reading]
    scale: float = 1.0  # into SI units
    layout: Layout = Layout(())
    split: SplitImu | None = None  # if `topic` joins two of the log's

    @property
    def parts(self) -> list[str]:
        """The log's topics that it is made of."""
        return [self.split.accel, self.split.gyro] if self.split else [self.topic]

    def readings(self, log: Log, beside: Sequence[str] = ()) -> Iterator[Reading]:
        """Its own, and between them those of other topics."""
        readings = log.readings([*self.parts, *beside])
        return self.split.joined(readings, log.dropped) if self.split else readings


def _candidates(log: Log, role: Role, key: str, named: str) -> list[str]:
    """The topics of one role, busiest first, or only the one that the user named."""
    found = [name for name, topic in log.topics.items() if topic.role == role]
    if named:
        wanted = named.lstrip("/")
        found = [name for name in found if wanted in _short_names(name)]
        if not found:
            raise InputError(f"{key}: {named} is no {role} topic. {log.lacks(role)}")
    return sorted(found, key=lambda name: (-log.topics[name].messages, "raw" not in name, name))


def _short_names(topic: str) -> list[str]:
    """A topic may be named without its slash, its file's ending, or the sender after the colon."""
    return [topic.lstrip("/"), topic.partition(".")[0], topic.partition(":")[0].lstrip("/")]


def _note_others(log: Log, role: Role, read: Sequence[str], topics: Sequence[str]) -> None:
    """Those with far fewer messages are no choice, unless they are a radar's."""
    fewest = log.topics[read[0]].messages * _LEAST_SHARE * (role != "radar")
    if others := [t for t in topics if t not in read and log.topics[t].messages >= fewest]:
        more = ", and add a further one with [[extra_radar]]" * (role == "radar")
        log.note(
            f"Reading {', '.join(read)} and not {', '.join(others)}. "
            f"Choose with --set bag.{role}_topic=TOPIC{more}."
        )


def _first(log: Log, topic: str) -> list[Reading]:
    return list(islice(log.readings([topic]), _PROBED))


def choose_imu(log: Log, bag: BagConfig) -> Chosen:
    """The busiest with gravity and a gyro. Beside it there may be an attitude filter's output.

    An accelerometer and a gyro on topics of their own are joined if no other IMU will do.
    """
    named = [bag.imu_topic] if bag.imu_topic in log.topics else bag.imu_topic.split("+")
    topics = [topic for name in named for topic in _candidates(log, "imu", "bag.imu_topic", name)]
    firsts = {topic: _first(log, topic) for topic in topics}
    if len(named) == 2:
        ranked = [_ranked(_joined(log, firsts[topics[0]], firsts[topics[-1]]))]
    else:
        ranked = [_ranked(Chosen(topic, first)) for topic, first in firsts.items()]
        ranked += _ranked_pairs(log, firsts)
    if not (usable := [entry for entry in ranked if _has(entry[1].first, _ACCEL)]):
        raise InputError(f"{log.path} has no IMU with acceleration. {log.lacks('imu')}")
    chosen = min(usable, key=lambda entry: entry[0])[1]
    blank = [not np.isfinite(v).any() for v in np.transpose([r.value for r in chosen.first])]
    if all(blank[_GYRO]):
        raise InputError(
            f"{chosen.topic} is an accelerometer alone, and {log.path} has no gyro to join it "
            f"with. {log.lacks('imu')}"
        )
    if any(blank):
        names = (name for name, dead in zip(IMU_COLUMNS[1:], blank, strict=True) if dead)
        raise InputError(f"{chosen.topic} has no numbers in {', '.join(names)}. Check its driver.")
    read = chosen.parts
    if chosen.split:
        log.note(f"The accelerometer of {read[0]} is joined with the gyro of {read[1]}.")
    if _is_slow(chosen) and (cure := log.topics[read[0]].faster_imu):
        log.note(
            f"{chosen.topic} is logged at {SECOND_NS / period_of(chosen.first):.0f} Hz, and a "
            f"flight needs {MIN_RATE_HZ:.0f} Hz or more to follow vibration and turns. {cure}"
        )
    _note_others(log, "imu", read, topics)
    return chosen


def _has(first: Sequence[Reading], sensor: slice) -> bool:
    return bool(np.nan_to_num([reading.value[sensor] for reading in first]).any())


def _is_slow(imu: Chosen) -> bool:
    return period_of(imu.first) * MIN_RATE_HZ > SECOND_NS


def _ranked(imu: Chosen) -> tuple[tuple[bool, ...], Chosen]:
    """An IMU's faults, the gravest first, and the IMU with its accelerometer's unit."""
    accel = np.nan_to_num([reading.value[_ACCEL] for reading in imu.first]).reshape(-1, 3)
    if not accel.any():
        return (True,), imu
    with np.errstate(over="ignore"):
        sizes = np.linalg.norm(accel[accel.any(axis=1)], axis=1)
    low, high = np.array(_NEAR_GRAVITY) / np.median(sizes)
    steady = np.linalg.norm(np.median(accel, axis=0)) > 0.7 * np.median(sizes)
    scale = GRAVITY_MPS2 if steady and low < 1 < high else 1.0
    no_gyro = not np.isfinite([reading.value[_GYRO] for reading in imu.first]).any()
    has_gravity = low < scale / GRAVITY_MPS2 < high
    faults = not has_gravity, no_gyro, not _has(imu.first, _GYRO), _is_slow(imu)
    return faults, structs.replace(imu, scale=scale)


def _ranked_pairs(
    log: Log, firsts: dict[str, list[Reading]]
) -> list[tuple[tuple[bool, ...], Chosen]]:
    """Each accelerometer without a gyro, joined with the lone gyro whose name is most like its."""
    gyros = [topic for topic, first in firsts.items() if first and not _has(first, _ACCEL)]
    pairs = []
    for accel, first in firsts.items() if gyros else ():
        if _has(first, _ACCEL) and not _has(first, _GYRO):
            likeness = {gyro: SequenceMatcher(None, accel, gyro).ratio() for gyro in gyros}
            gyro = max(gyros, key=likeness.__getitem__)
            try:
                pairs.append(_ranked(_joined(log, first, firsts[gyro])))
            except InputError as error:
                log.unused[gyro] = str(error).removeprefix(f"{gyro} ")
    return pairs


def _joined(log: Log, accel: list[Reading], gyro: list[Reading]) -> Chosen:
    if not accel or not gyro:
        raise InputError(f"bag.imu_topic names a topic without readable messages in {log.path}.")
    split = SplitImu.of(accel, gyro)
    joined = Chosen(split.name, [], split=split)
    joined.first.extend(islice(joined.readings(log), _PROBED))
    if not joined.first:
        raise InputError(
            f"{split.gyro} has no times in common with {split.accel}, so the two cannot be joined. "
            "Log them on one clock."
        )
    return joined


def usable_radars(log: Log, topics: Sequence[str], bag: BagConfig) -> list[Chosen]:
    """Those of these topics that give scans with Doppler, with the most points first."""
    found, problems = [], []
    for topic in topics:
        try:
            found.append(_probe_radar(log, topic, bag))
        except InputError as error:
            log.unused[topic] = str(error).removeprefix(f"{topic}: ").removeprefix(f"{topic} ")
            problems.append(f"{topic} {log.unused[topic]}")
    if not found:
        why = " ".join([*problems, log.details.get("not_read", "")]).strip()
        why = why if problems else log.lacks("radar")
        raise InputError(f"{log.path} has no usable radar topic. {why}")
    # Beside the driver's topic there may be a filtered copy, or one message for each point.
    return [chosen for _, chosen in sorted(found, key=lambda entry: -entry[0])]


def _probe_radar(log: Log, topic: str, bag: BagConfig) -> tuple[float, Chosen]:
    def filled() -> Iterator[Columns]:
        return (reading.value for reading in log.readings([topic]) if size_of(reading.value))

    def throughout() -> list[Columns]:
        kept, every = list[Columns](), 1
        for number, scan in enumerate(filled()):
            if number % every == 0:
                kept.append(scan)
            if len(kept) == 2 * _PROBED:
                kept, every = kept[::2], 2 * every
        return kept

    if (scan := next(filled(), None)) is None:
        raise InputError("has only empty or unreadable scans: lower the radar's CFAR threshold.")
    if size_of(scan) > _MAX_RADAR_POINTS:
        raise InputError(f"has {size_of(scan)} points in a cloud, too many for a radar.")
    scans = list(islice(filled(), _PROBED_SCANS))
    layout = find_layout(scans, throughout, bag, log.radar_columns(bag))
    if log.topics[topic].axes == "ti":
        layout = structs.replace(layout, axes="ti")
    first = list(islice(log.readings([topic]), _PROBED_SCANS))
    span_ns = max(abs(first[-1].logged_ns - first[0].logged_ns), 1)
    points_per_ns = np.mean([size_of(scan) for scan in scans]) * len(first) / span_ns
    is_cloud = "Cloud" in log.topics[topic].kind  # which also tells of empty scans
    return float(points_per_ns * (1.1 if is_cloud else 1)), Chosen(topic, first, layout=layout)


def choose_radars(log: Log, config: Config) -> list[Chosen]:
    """One for each radar of the config. Unnamed ones take the other topics in order of name."""
    named = {"bag.radar_topic": config.bag.radar_topic}
    named |= {f"extra_radar.{n}.topic": r.topic for n, r in enumerate(config.extra_radar, 1)}
    chosen = {
        key: usable_radars(log, _candidates(log, "radar", key, name), config.bag)[0]
        for key, name in named.items()
        if name
    }
    if len(taken := {radar.topic for radar in chosen.values()}) < len(chosen):
        raise InputError(f"two radars name the same topic. Mend {' or '.join(chosen)}.")
    if unnamed := [key for key in named if key not in chosen]:
        topics = [topic for topic in _candidates(log, "radar", "", "") if topic not in taken]
        free = usable_radars(log, topics, config.bag) if topics or not taken else []
        distinct = distinct_radars([*chosen.values(), *free])[len(chosen) :]
        if len(distinct) < len(unnamed):
            raise InputError(
                f"the config has {len(named)} radars, but {log.path} has no topic for "
                f"{unnamed[-1]}. Remove that [[extra_radar]]. {log.lacks('radar')}"
            )
        picked = sorted(distinct[: len(unnamed)], key=lambda radar: radar.topic)
        chosen |= dict(zip(unnamed, picked, strict=True))
        if len(unnamed) > 1:
            pairs = ", ".join(f'{key} = "{chosen[key].topic}"' for key in unnamed)
            log.note(f"The radars' topics are taken in the order of their names: {pairs}.")
        _note_others(log, "radar", [r.topic for r in chosen.values()], [r.topic for r in free])
    return [chosen[key] for key in named]


def distinct_radars(radars: Sequence[Chosen]) -> list[Chosen]:
    """Without those that repeat the points of an earlier one."""
    kept, seen = [], set[bytes]()
    for radar in radars:
        scans = (r.value for r in radar.first if radar.layout.doppler in r.value)
        points = {row.tobytes() for scan in scans for row in radar.layout.points(scan)[:, :3]}
        if len(points & seen) <= len(points) / 2:
            kept.append(radar)
            seen |= points
    return kept


def choose_barometer(log: Log, bag: BagConfig) -> Chosen | None:
    """The busiest that measures the air's static pressure."""
    topics = _candidates(log, "barometer", "bag.barometer_topic", bag.barometer_topic)
    for topic in topics:
        if not (first := _first(log, topic)):
            log.unused[topic] = "has no readable message."
            continue
        typical = _typical(first)
        for scale in _PRESSURE_UNITS_PA:
            if _AIR_PRESSURE_PA[0] < typical * scale < _AIR_PRESSURE_PA[1]:
                _note_others(log, "barometer", [topic], topics)
                return Chosen(topic, first, scale)
        log.note(f"{topic} is left out: {typical:g} is no air pressure in Pa, hPa or kPa.")
    return None


def choose_rangefinder(log: Log, bag: BagConfig) -> Chosen | None:
    """The one that looks down. If its messages do not say where it looks, its name may."""
    topics = _candidates(log, "rangefinder", "bag.rangefinder_topic", bag.rangefinder_topic)
    for topic in [topic for topic in topics if log.topics[topic].axes == "down"]:
        if first := _first(log, topic):
            return Chosen(topic, first)
        log.unused[topic] = "has no readable message of a sensor that looks down."
        topics.remove(topic)
    down = [topic for topic in topics if _DOWN.search(topic.lower())]
    unsaid = [topic for topic in topics if not _NOT_DOWN.search(topic.lower())]
    fitting = topics if bag.rangefinder_topic and len(topics) == 1 else down[:1] or unsaid
    if len(fitting) != 1:
        if topics:
            log.note(
                f"{', '.join(topics)}: left out, as the name does not tell of a rangefinder that "
                "looks down. If one does, add --set bag.rangefinder_topic=TOPIC."
            )
        return None
    (topic,) = fitting
    if not (first := _first(log, topic)):
        return None
    return Chosen(topic, first)


def choose_gnss(log: Log, bag: BagConfig) -> Chosen | None:
    """The first receiver's own fixes. An autopilot's second receiver may be riod itself."""
    topics = _candidates(log, "gnss", "bag.gnss_topic", bag.gnss_topic)
    topics.sort(key=lambda topic: len(_NO_FIRST_RECEIVER.findall(topic.lower())))
    for topic in topics:
        if first := _first(log, topic):
            _note_others(log, "gnss", [topic], topics)
            return Chosen(topic, first)
        log.unused[topic] = "has no readable message."
    return None


def _typical(first: Sequence[Reading]) -> float:
    values = [reading.value for reading in first if np.isfinite(reading.value)]
    return float(np.median(values or [0]))
