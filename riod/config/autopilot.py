"""The [autopilot] table."""

import re
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta

from riod.config.table import FilePath, Positive, Table
from riod.samples import Vec3


class Address(NamedTuple):
    """Where a MAVLink link goes. `place` is a host or, for "serial", a device path."""

    scheme: str
    place: str
    port: int = 0


def parse_url(url: str) -> Address:
    """Raises ValueError, with the cure, for what is neither a device path nor a network URL."""
    found = re.fullmatch(r"(udpin|udpout|tcp):(?://)?\[?([\w.:%-]+?)\]?:(\d{1,5})", url)
    if found and 0 < int(found[3]) < 65536:
        return Address(found[1], found[2], int(found[3]))
    if not url or "\0" in url or re.match(r"\w+:", url):
        raise ValueError(
            f"url {url!r} is not understood. Write a device path, udpin:HOST:PORT, "
            "udpout:HOST:PORT or tcp:HOST:PORT"
        )
    return Address("serial", url)


class AutopilotConfig(Table, frozen=True):
    """The MAVLink link, and how poses are declared on it."""

    url: str = "/dev/serial0"
    baud: Annotated[int, Meta(gt=0)] = 921600
    message: Literal["vision_position_estimate", "odometry"] = "vision_position_estimate"
    frame: Literal["ned", "frd"] = "ned"
    system_id: Annotated[int, Meta(ge=0, le=255)] = 0
    position_sigma_m: Positive | None = None
    attitude_sigma_deg: Positive | None = None
    velocity_sigma_mps: Positive | None = None
    global_origin: Vec3 | None = None
    state_file: FilePath = ""
    pose: Literal["odometry", "map"] = "odometry"

    def __post_init__(self) -> None:
        parse_url(self.url)
        if self.frame == "frd" and self.message != "odometry":
            raise ValueError('frame = "frd" needs message = "odometry": the other is always NED')
        if self.global_origin:
            latitude, longitude, altitude = self.global_origin
            if abs(latitude) > 90 or abs(longitude) > 180 or abs(altitude) > 10_000:
                raise ValueError(
                    "global_origin is out of range. Write [latitude, longitude, altitude] "
                    "in degrees and metres"
                )
