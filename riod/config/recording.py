"""The [recorder] and [bag] tables."""

from typing import Annotated, Literal

from msgspec import Meta

from riod.config.table import FilePath, Positive, Table

TimeUnit = Literal["auto", "s", "ms", "100us", "us", "ns"]
NAMED_AXES = {"auto": "flu", "ros": "flu", "ti": "rfu"}
IMU_COLUMNS = ("time", "accel_x", "accel_y", "accel_z", "gyro_x", "gyro_y", "gyro_z")
RADAR_COLUMNS = ("time", "frame", "x", "y", "z", "range", "azimuth", "elevation", "doppler", "snr")


class RecorderConfig(Table, frozen=True):
    """The flight recorder."""

    directory: FilePath = ""
    max_size_mb: Annotated[float, Meta(ge=0.1)] = 2000.0  # of all recordings in the directory


class BagConfig(Table, frozen=True):
    """Overrides for reading ROS bags and CSV logs. What is left at its default is found out.

    Axes are three letters for where x, y and z point: forward, back, left, right, up or down.
    A scale multiplies the recorded values into SI units.
    """

    imu_topic: str = ""
    radar_topic: str = ""
    barometer_topic: str = ""
    doppler_field: str = ""
    doppler_sign: Literal[1, -1] = 1
    radar_axes: str = "auto"
    imu_axes: str = "flu"
    rangefinder_topic: str = ""
    gyro_axes: str = ""  # where they differ from the accelerometer's
    accel_scale: Positive = 1.0
    gyro_scale: Positive = 1.0
    range_scale: Positive = 1.0
    doppler_scale: Positive = 1.0
    angle_unit: Literal["auto", "rad", "deg"] = "auto"
    imu_columns: tuple[str, ...] = ()  # each "quantity=column"
    radar_columns: tuple[str, ...] = ()
    imu_time_unit: TimeUnit = "auto"
    radar_time_unit: TimeUnit = "auto"
    check: bool = True
    rangefinder_scale: Positive = 1.0
    frame_period_s: Positive | None = None  # of a radar log that has frame numbers and no times
    gnss_topic: str = ""

    def __post_init__(self) -> None:
        axes = {
            "radar_axes": NAMED_AXES.get(self.radar_axes, self.radar_axes),
            "imu_axes": self.imu_axes,
            "gyro_axes": self.gyro_axes or self.imu_axes,
        }
        for key, code in axes.items():
            if sorted(code.translate(str.maketrans("brd", "flu"))) != sorted("flu"):
                names = "'auto', 'ros', 'ti' or " * (key == "radar_axes")
                raise ValueError(
                    f"{key} is {code!r}. Give {names}three letters such as 'flu' or 'frd': where "
                    "x, y and z point, of forward, back, left, right, up and down"
                )
        for key, known in (("imu_columns", IMU_COLUMNS), ("radar_columns", RADAR_COLUMNS)):
            for quantity, column in named_columns(getattr(self, key)).items():
                if quantity not in known or not column:
                    raise ValueError(
                        f"{key} has {quantity!r}. Write each as 'quantity=column', with a quantity "
                        f"of {', '.join(known)}"
                    )


def named_columns(entries: tuple[str, ...]) -> dict[str, str]:
    """The column for each quantity, from `imu_columns` or `radar_columns`."""
    pairs = (entry.partition("=") for entry in entries)
    return {quantity.strip(): column.strip() for quantity, _, column in pairs}
