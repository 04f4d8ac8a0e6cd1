"""Every fault that a recording can show: how much it matters, its name and its cure."""

from collections.abc import Iterable
from enum import Enum, IntEnum

from msgspec import Struct


class Level(IntEnum):
    """How much a finding matters."""

    GOOD = 0
    ADVICE = 1  # the filter copes with it
    DOUBTFUL = 2
    BAD = 3
    WRONG = 4  # the path is wrong, whatever the estimator says of it


class Cause(Struct, frozen=True):
    """A fault of the rig, of its configuration or of the data, as one recording shows it."""

    level: Level
    name: str
    evidence: str
    cure: str

    def __str__(self) -> str:
        return f"{self.name}. {self.evidence} {self.cure}".rstrip()


_ADVICE, _DOUBTFUL, _WRONG = Level.ADVICE, Level.DOUBTFUL, Level.WRONG
_RAW = "Record the IMU's raw topic, and name it with bag.imu_topic if there are several."
_SET_OFFSET = (
    "Set {table}.time_offset_s to the IMU's time minus the radar's at one moment, such as when the "
    "rig starts to move; it may be of any size. Or record with brisk starts, stops and turns."
)
_SLOWER = (
    "Fly slower, or use a profile with a higher limit, such as awr1843-flight.cfg or "
    "iwr6843aop-flight.cfg."
)
_AID = "To use it all the same, set bag.check = false."


class Fault(Enum):
    """The cures' {table} is a radar's in the config. Some faults share a name."""

    NO_IMU = _WRONG, "No IMU data", "See 'riod inspect'. For a bag, set bag.imu_topic."
    DEAD_IMU = _WRONG, "Dead IMU field", f"Check its driver. {_RAW}"
    NO_GRAVITY = _WRONG, "Gravity is missing", f"{_RAW} For another unit, set bag.accel_scale."
    GYRO = (
        _WRONG,
        "Gyro's unit or axes",
        "Set bag.gyro_scale to give rad/s, and bag.gyro_axes if they are its own.",
    )
    VIBRATION = (
        _DOUBTFUL,
        "Vibration",
        "Balance the propellers, tighten the frame, and mount the autopilot on dampers.",
    )
    SLOW_IMU = _DOUBTFUL, "Slow IMU", "Log or stream it at 200 Hz."

    GAPS = (
        _DOUBTFUL,
        "Gaps in the {sensor} data",
        "Check its cable and its power, and the load on its link and on the recorder.",
    )
    ENDS_EARLY = (
        _DOUBTFUL,
        "The radar's data end early",
        "If its log was stopped first, no more is wrong. Otherwise check its cable and its power.",
    )
    SHUFFLED = _WRONG, "Clock stepped back", "Give the original file."
    OFFSET_UNCHECKED = _DOUBTFUL, "Time offset could not be told", _SET_OFFSET
    TWO_CLOCKS = _WRONG, "Two clocks", _SET_OFFSET
    OFFSET = _WRONG, "Wrong time offset", "Set {table}.time_offset_s = {offset_s:.3f}."
    DISAGREEMENT = (
        _WRONG,
        "Radar and IMU disagree",
        "Check that both are of one run, that the Doppler is neither compensated for motion nor "
        "unsigned, and bag.gyro_scale.",
    )

    NO_RADAR = _WRONG, "No radar data", "See 'riod inspect'. For a bag, set bag.radar_topic."
    DEAD_DOPPLER = (
        _WRONG,
        "Dead Doppler field",
        "Name the right field with bag.doppler_field, or use a driver that fills it.",
    )
    DOPPLER_UNIT = _WRONG, "Doppler's unit", "Set bag.doppler_scale to give m/s."
    RANGE_UNIT = _WRONG, "Points' unit", "Set bag.range_scale to give metres."
    NO_ELEVATION = (
        _WRONG,
        "No elevation",
        "Use a radar with elevation, a profile that fires all three transmitters, and points in "
        "the radar's own frame. For a radar with z = 0, a barometer or a downward rangefinder can "
        "hold the height instead.",
    )
    CLUTTER_REMOVAL = _DOUBTFUL, "clutterRemoval is on", "Set clutterRemoval -1 0 in the profile."
    FEW_POINTS = (
        _ADVICE,
        "Too few points",
        "Tilt the radar toward the ground, fly lower or nearer to structure, lower the profile's "
        "CFAR threshold, and keep clutterRemoval off.",
    )
    GHOSTS = (
        _ADVICE,
        "Ghosts or moving objects",
        "Raise the profile's CFAR threshold, and keep propellers and legs out of the beam.",
    )
    WRAP = _ADVICE, "Doppler wrap", _SLOWER
    WRAP_UNSTATED = (
        _WRONG,
        "Doppler wrap",
        "Set {table}.doppler_max_mps to the profile's limit, about {limit_mps:.2f}. " + _SLOWER,
    )

    MOUNTING = (
        _WRONG,
        "Wrong mounting",
        "Check the mounting and the IMU's axes. Measure it with riod doctor, or try "
        "{table}.rotation_deg = {rotation_deg}.",
    )
    MOUNTING_LEARNT = _ADVICE, "Wrong mounting", "Set {table}.rotation_deg = {rotation_deg}."
    MOUNTING_OR_AXES = (
        _WRONG,
        "Wrong mounting or axes",
        "Check {table}.rotation_deg, and for a bag also bag.radar_axes, bag.imu_axes, "
        "bag.gyro_axes and bag.doppler_sign.",
    )
    SWAPPED = (
        _WRONG,
        "The radars are swapped",
        "Exchange their topics: bag.radar_topic names the first radar's, and each [[extra_radar]] "
        "has a topic. On a drone, exchange their ports.",
    )
    MIRROR = (
        _WRONG,
        "Reversed axis or Doppler sign",
        "Doppler must be positive when receding, and both sensors' axes right-handed. {remedy}",
    )
    POSITION = (
        _ADVICE,
        "Wrong radar position",
        "Measure from the IMU to the antennas, forward, left and up, and set {table}.position_m.",
    )

    RANGEFINDER = (
        _DOUBTFUL,
        "The rangefinder does not measure height",
        "It must look down. If another topic does, name it with bag.rangefinder_topic. " + _AID,
    )
    RANGEFINDER_UNIT = (
        _DOUBTFUL,
        "Rangefinder's unit",
        "Set bag.rangefinder_scale to give metres: 0.01 for centimetres, 0.001 for millimetres.",
    )
    BAROMETER = (
        _DOUBTFUL,
        "The barometer does not measure height",
        "It must give the static pressure of the open air. If another topic does, name it with "
        "bag.barometer_topic. " + _AID,
    )

    def __init__(self, level: Level, title: str, cure: str) -> None:
        self.level, self.title, self.template = level, title, cure

    def shown_by(self, evidence: str, level: Level | None = None, **words: object) -> Cause:
        """The fault as a cause, at its usual level unless the evidence calls for another."""
        name, cure = self.title.format(**words), self.template.format(**words)
        return Cause(level or self.level, name, evidence, cure)


def level_of(name: str) -> Level:
    """The level of a cause of which only the name was stored."""
    return max((f.level for f in Fault if f.title == name), default=Level.WRONG)


def listed(values: Iterable[float], decimals: int) -> str:
    """Numbers as a config writes them, such as [0, 45, 0]."""
    return f"[{', '.join(f'{value:z.{decimals}f}' for value in values)}]"
