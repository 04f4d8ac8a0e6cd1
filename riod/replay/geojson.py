"""A flight as GeoJSON (RFC 7946), which map viewers open."""

import math
from itertools import groupby
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec

from riod.errors import InputError
from riod.gnss.earth import Plane
from riod.textfile import read_text, refusing_deep_nesting

_MOST_POINTS = 4000
_FIRST_SPACING_M = 0.2
PATH_USED, PATH_UNUSED, FIXES = "path, with the fixes", "path, without the fixes", "fixes"
COLOURS = {PATH_USED: "#0969da", PATH_UNUSED: "#e16f24", FIXES: "#8c959f"}


class _Point(NamedTuple):
    longitude_deg: float
    latitude_deg: float
    name: str


class Line:
    """Named points in their order. They are thinned, so that any flight fits in a bounded size."""

    def __init__(self) -> None:
        self.points: list[_Point] = []
        self._spacing_m = _FIRST_SPACING_M
        self._last: Plane | None = None  # around the last point

    def add(self, latitude_deg: float, longitude_deg: float, name: str) -> None:
        """Keep the point if it lies far enough from the last, or has another name."""
        if self._last and name == self.points[-1].name:
            distance_m = abs(self._last.position_m(latitude_deg, longitude_deg))
            if distance_m < self._spacing_m:
                return
        self._last = Plane(latitude_deg, longitude_deg)
        longitude_deg = math.remainder(longitude_deg, 360)
        self.points.append(_Point(round(longitude_deg, 8), round(latitude_deg, 8), name))
        if len(self.points) > _MOST_POINTS:
            self.points, self._spacing_m = self.points[::2], 2 * self._spacing_m


def write_geojson(path: Path, flown: Line, fixes: Line) -> None:
    """The path has a feature for each stretch, coloured as the simplestyle convention says."""
    features: list[dict[str, Any]] = []
    joint: list[tuple[float, ...]] = []
    for name, points in groupby(flown.points, key=lambda point: point.name):
        places = [*joint, *(point[:2] for point in points)]
        joint = places[-1:]
        features.append(_feature(name, places))
    if fixes.points:
        places = [point[:2] for point in fixes.points]
        features.append(_feature(FIXES, places))
    path.write_bytes(
        msgspec.json.encode({"type": "FeatureCollection", "features": features}) + b"\n"
    )


def _feature(name: str, places: list[tuple[float, ...]]) -> dict[str, Any]:
    """A line needs two positions."""
    return {
        "type": "Feature",
        "properties": {
            "name": name,
            "stroke": COLOURS[name],
            "stroke-width": 1 + 2 * (name != FIXES),
        },
        "geometry": {"type": "LineString", "coordinates": places * (1 + (len(places) == 1))},
    }


class _Geometry(msgspec.Struct):
    type: Literal["LineString"]
    coordinates: list[tuple[float, float]]


class _Feature(msgspec.Struct):
    properties: dict[str, Any]
    geometry: _Geometry


class _Collection(msgspec.Struct):
    features: list[_Feature]


def read_geojson(path: Path) -> list[tuple[str, list[tuple[float, float]]]]:
    """The name of each line in such a file, and its longitudes and latitudes."""
    try:
        with refusing_deep_nesting(path):
            features = msgspec.json.decode(read_text(path, "GeoJSON"), type=_Collection).features
    except msgspec.DecodeError as error:
        raise InputError(f"{path} is damaged ({error}). Run 'riod replay' again.") from error
    return [(str(each.properties.get("name")), each.geometry.coordinates) for each in features]
