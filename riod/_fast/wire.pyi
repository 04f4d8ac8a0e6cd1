from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from riod.estimates import Estimate
from riod.samples import Array, ImuSample

WRAP_S: float
"""Some firmware fills `time_usec` from a 32-bit counter."""

def payload_of(raw: bytes) -> bytes:
    """A frame's payload, filled up with zeros to the longest that there is."""

def pack_frame(
    message_id: int, extra: int, payload: bytes, sequence: int, system: int, component: int
) -> bytes:
    """A version 2 frame. `extra` is the byte that the message adds to the checksum."""

class Framer:
    """Finds version 1 and 2 frames in bytes of any chunking. It holds less than one frame.

    `dialect` gives each message's checksum byte and longest payload. `make_frame` gets the message
    id, the system, the component and the frame's bytes.
    """

    counters: Counter[str]
    def __init__(
        self,
        dialect: dict[int, tuple[int, int]],
        make_frame: Callable[[int, int, int, bytes], object],
        counters: Counter[str],
    ) -> None: ...
    def reset(self) -> None:
        """Forget a half-received frame, as when the link was reopened."""
    def feed(self, data: bytes) -> list[Any]:
        """The frames that `data` completes."""

class DeviceClock:
    """Maps a device's clock to the host's, once `ready`. It reads no clock itself.

    Give `wrap_s` if the counter wraps, and a smaller `rate_sigma` if the device has a crystal.
    """

    ready: bool
    restarts: int
    """How often the device's clock has jumped."""
    device_s: float
    """The last message's device time, unwrapped."""
    delay_s: float
    """How much later the last message arrived than the quickest ones do."""
    rate: float
    """Device seconds per host second."""
    delay_spread_s: float
    """The longest that a recent message was held up."""
    def __init__(self, wrap_s: float | None = None, rate_sigma: float = ...) -> None: ...
    def to_host(self, device_s: float) -> float: ...
    def to_device(self, host_s: float) -> float: ...
    def update(self, device_s: float, arrival_s: float) -> float:
        """Take one message's stamp and arrival. Returns its host time, never after its arrival."""

class ImuClock:
    """The time base of all samples: the autopilot's clock, carried on over wraps and reboots."""

    fit: DeviceClock
    ready: bool
    time_s: float
    stamp_s: float
    """The last accepted stamp, as it was sent. `time_s` is its IMU time."""
    arrival_s: float
    def at_stamp(self, stamp_s: float) -> float:
        """The IMU time of another message's stamp, which may fall in a gap of the IMU's."""
    def to_imu(self, host_s: float) -> float: ...
    def to_host(self, time_s: float) -> float: ...

class ImuStream:
    """HIGHRES_IMU and RAW_IMU to samples in the body frame. What it drops, it counts.

    `on_pressure(pressure, samples)` is called for a new pressure, in the autopilot's unit.
    """

    clock: ImuClock
    message_id: int
    """Of the last sample, or zero."""
    frozen: bool
    def __init__(
        self,
        counters: Counter[str],
        on_pressure: Callable[[float, list[Any]], None],
        on_reboot: Callable[[], None],
    ) -> None: ...
    def measure(self) -> float:
        """The rate of the last second's stamps, zero at first. One gap does not lower it."""
    def take(self, raw: bytes, arrival_s: float, armed: bool, samples: list[Any]) -> bool:
        """Append a frame's samples. False if it was dropped."""

def is_sendable(estimate: Estimate) -> bool:
    """Whether every figure is finite, the quaternion is one, and no variance is negative."""

class PosePacker:
    """The payloads of sendable estimates. A sigma that is not zero replaces the estimate's.

    `most_m` limits the position's sigma on each axis.
    """

    def __init__(self, position_m: float, attitude_rad: float, velocity_mps: float) -> None: ...
    def vision_position_estimate(
        self, estimate: Estimate, stamp_s: float, resets: int, most_m: float
    ) -> bytes: ...
    def odometry(
        self,
        estimate: Estimate,
        stamp_s: float,
        resets: int,
        most_m: float,
        labels: tuple[int, int, int, int],
    ) -> bytes:
        """`labels` are the frame, the child frame, the estimator's type and the quality."""

def pose_fields(estimate: Estimate) -> dict[str, Any]:
    """The vectors of `telemetry.Pose`."""

def turn_points(payload: bytes, side_info: bytes | None, points: NDArray[np.float32]) -> bool:
    """Fill `points`, as in RadarScan, from TI's x right, y boresight, z up and Doppler.

    False if the lengths disagree.
    """

def impossible_rows(
    points: NDArray[np.float32], max_range_m: float, max_doppler_mps: float
) -> list[int]:
    """Those that are beyond a limit, or not finite."""

def thin_places(
    places_m: Array, limit: int, labels: bytes | None = None
) -> tuple[list[tuple[int, int, int]], list[int]]:
    """At most `limit` evenly chosen finite places, in centimetres, and their labels."""

def encode_imu(sample: ImuSample) -> bytes: ...
def encode_pose(estimate: Estimate) -> bytes:
    """Equal bytes mean equal poses, bit for bit."""

class LogClock:
    """MCAP log times that follow the samples' stamps but never run backwards.

    Viewers and ROS tools sort by log time, so that they too see the order of arrival.
    """

    now_ns: int
    def advance(self, time_s: float, may_jump: bool) -> int:
        """Move on to a stamp, and return it in nanoseconds. Only the IMU's stamps may jump."""

class OpenChunk:
    """MCAP Message records and, by channel, the entries of their index. Its user empties both."""

    records: bytearray
    entries: dict[int, bytearray]
    def add(self, channel: int, sequence: int, item: object, data: bytes) -> int:
        """Append an item, encoded as `data`. Returns the size of the records."""

class Gatherer:
    """Reads ports as their bytes come, but calls `on_data(data, arrival_s)` only when it pays.

    MAVLink is handed over when the IMU sample for the next pose, or a TIMESYNC request, is in:
    as one read with the last arrival, except that a TIMESYNC keeps its own.
    A radar's frames, and the end of a timeout, wait until that pose has gone out. While no pose
    is expected, nothing waits. Times are CLOCK_MONOTONIC's. Linux only.
    """

    def __init__(self, other_fd: int) -> None: ...
    def add(
        self,
        fd: int,
        on_data: Callable[[bytes, float], None],
        on_end: Callable[[int], None],
        byte_s: float = 0.0,
        period_s: float = 0.0,
    ) -> None:
        """A MAVLink port or, given the time of a byte and a frame, a radar's.

        `on_end` gets an errno, or zero for a hang-up, and must remove the port.
        """
    def remove(self, fd: int) -> None: ...
    def expect_pose(self, due_s: float) -> None:
        """A pose has gone out, and no IMU sample that arrives before `due_s` gives the next."""
    def wait(self, timeout_s: float) -> bool:
        """Serve the ports until the timeout or, with True, until `other_fd` may be readable."""
