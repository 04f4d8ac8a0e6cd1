"""Between latitude and longitude, and metres around an origin.

A level position is a complex number: north + i west. These are the x and y of riod's frame with z
up and a yaw of zero at north, so multiplying by exp(i turn) turns anticlockwise.
"""

import cmath
import math

_EQUATOR_M, _ECCENTRICITY_2 = 6378137.0, 6.69437999014e-3  # WGS 84
_PX4_RADIUS_M = 6371000.0
_ARDUPILOT_RADIUS_M = 6378100.0


class Plane:
    """A local map of the WGS 84 ellipsoid. Its two directions are exact inverses."""

    def __init__(self, latitude_deg: float, longitude_deg: float) -> None:
        self._latitude_deg, self._longitude_deg = latitude_deg, longitude_deg
        self._meridian_m, self._normal_m = self._radii_m()

    def position_m(self, latitude_deg: float, longitude_deg: float) -> complex:
        """North and west of the origin."""
        east_rad = math.radians(math.remainder(longitude_deg - self._longitude_deg, 360))
        north_m = math.radians(latitude_deg - self._latitude_deg) * self._meridian_m
        return complex(north_m, -east_rad * self._parallel_m(latitude_deg))

    def coordinates_deg(self, position_m: complex) -> tuple[float, float]:
        """Latitude and longitude."""
        latitude_deg = self._latitude_deg + math.degrees(position_m.real / self._meridian_m)
        east_deg = math.degrees(-position_m.imag / self._parallel_m(latitude_deg))
        return latitude_deg, math.remainder(self._longitude_deg + east_deg, 360)

    def _radii_m(self) -> tuple[float, float]:
        """Of the Earth's curvature towards north and towards east."""
        squash = 1 - _ECCENTRICITY_2 * math.sin(math.radians(self._latitude_deg)) ** 2
        normal_m = _EQUATOR_M / math.sqrt(squash)
        return normal_m * (1 - _ECCENTRICITY_2) / squash, normal_m

    def _parallel_m(self, latitude_deg: float) -> float:
        return self._normal_m * math.cos(math.radians((latitude_deg + self._latitude_deg) / 2))


class ArduPilotPlane(Plane):
    """ArduPilot's local frame, which takes the Earth for a sphere."""

    def _radii_m(self) -> tuple[float, float]:
        return _ARDUPILOT_RADIUS_M, _ARDUPILOT_RADIUS_M


class Px4Plane(Plane):
    """PX4's local frame: the azimuthal equidistant projection of a sphere."""

    def position_m(self, latitude_deg: float, longitude_deg: float) -> complex:
        place = cmath.rect(1, math.radians(latitude_deg))
        west = cmath.rect(place.real, math.radians(self._longitude_deg - longitude_deg))
        # Along the origin's meridian, the real part points up and the imaginary part north.
        local = complex(west.real, place.imag) / cmath.rect(1, math.radians(self._latitude_deg))
        sine, direction_rad = cmath.polar(complex(local.imag, west.imag))
        return cmath.rect(_PX4_RADIUS_M * math.atan2(sine, local.real), direction_rad)

    def coordinates_deg(self, position_m: complex) -> tuple[float, float]:
        distance_m, direction_rad = cmath.polar(position_m)
        arc = cmath.rect(1, distance_m / _PX4_RADIUS_M)
        level = cmath.rect(arc.imag, direction_rad)
        meridian = complex(arc.real, level.real) * cmath.rect(1, math.radians(self._latitude_deg))
        cosine, west_rad = cmath.polar(complex(meridian.real, level.imag))
        longitude_deg = math.remainder(self._longitude_deg - math.degrees(west_rad), 360)
        return math.degrees(math.atan2(meridian.imag, cosine)), longitude_deg
