"""A scan's named fields to radar points, for the layouts that drivers and loggers write."""

from collections.abc import Callable, Sequence

import numpy as np
from msgspec import Struct, structs
from numpy.typing import NDArray

from riod.config.recording import BagConfig
from riod.errors import InputError
from riod.recording.imported.log import Columns
from riod.recording.imported.names import chosen_columns, first_named, listed, plain, words
from riod.recording.rig.velocities import ego_velocities
from riod.samples import RadarScan

NAMES = {
    **{
        axis: (axis, f"(pos(ition)?|p|point|loc)_?{axis}", f"{axis}_?(pos|coord)") for axis in "xyz"
    },
    "range": ("range", "r", "rng", "dist(ance)?", "rho"),
    "azimuth": ("azimuth(_angle)?", "azi?m?", "bearing", "angle"),
    "elevation": ("elevation(_angle)?", "el(ev?)?"),
    "doppler": (
        "v_doppler",
        "doppler",
        "dop(pler)?_?(v|vel|velocity|speed)?",
        "rad(ial)?_?(vel|velocity|speed)",
        "range_?rate",
        "velocity",
        "v_?r(ad|adial)?",
        "v|vel|speed",
    ),
    "snr": ("snr", "intensity", "power", "amplitude"),
}
_CARTESIAN, _POLAR = ("x", "y", "z"), ("range", "azimuth", "elevation")
# Only the drivers that keep TI's axes publish these.
_TI_AXES_NAMES = {"v_doppler_mps", "noise"}

PADDING = "bytes 12-15"
"""PCL's PointXYZI pads x, y, z to 16 bytes, and one driver stores Doppler in that padding."""
# Padding that is only uninitialised memory seldom reads as a speed between these.
_PLAUSIBLE_SPEED_MPS = (1e-4, 100.0)
# A radar sees nothing behind its antennas; this share of points may be corrupt.
_STRAY_SHARE = 0.02
_HIGHEST_SNR_DB = 60
_FEWEST_MOVING_SCANS = 5


class Layout(Struct, frozen=True):
    """Where a topic's scans keep what we need. A radar without elevation has no third field."""

    position: tuple[str, ...]
    radians_per_unit: float | None = None  # if the position is a range and angles
    doppler: str = ""
    snr: str | None = None
    snr_scale: float = 1.0
    axes: str = "ros"  # as far as the points tell
    note: str = ""

    def points(self, columns: Columns) -> NDArray[np.float32]:
        """The columns of `RadarScan.points`, in the log's axes and units. May raise KeyError."""
        points = np.zeros((size_of(columns), 5), dtype=np.float32)
        if not len(points):
            return points
        with np.errstate(over="ignore", invalid="ignore"):  # the estimator drops such points
            for column, name in enumerate(self.position):
                points[:, column] = columns[name]
            if self.radians_per_unit:
                distance = points[:, 0].astype(float)
                azimuth, elevation = points[:, 1:3].T.astype(float) * self.radians_per_unit
                level = distance * np.cos(elevation)
                points[:, 0], points[:, 1] = level * np.cos(azimuth), level * np.sin(azimuth)
                points[:, 2] = distance * np.sin(elevation)
            points[:, 3] = columns[self.doppler] if self.doppler else 0
            points[:, 4] = columns[self.snr] * self.snr_scale if self.snr else np.nan
        return points

    def describe(self) -> str:
        """The fields in words."""
        unit = {None: "", 1.0: " in radians"}.get(self.radians_per_unit, " in degrees")
        snr = self.snr or "none"
        return f"{', '.join(self.position)}{unit}; Doppler in {self.doppler}; SNR in {snr}"


def size_of(columns: Columns) -> int:
    """How many points a scan has."""
    return len(next(iter(columns.values()), ()))


def find_layout(
    first: Sequence[Columns],
    throughout: Callable[[], list[Columns]],
    bag: BagConfig,
    named: dict[str, str],
) -> Layout:
    """The layout of a topic's scans, none of them empty, given the fields that the user `named`.

    Doppler shows only once the rig moves, so scans from `throughout` the topic may be needed.
    An InputError's text follows the topic's name.
    """
    names = list(first[0])
    scans = [scan for scan in first if list(scan) == names]
    declared = [name for name in names if name != PADDING]
    found = {q: name for q, wanted in NAMES.items() if (name := first_named(wanted, names))}
    chosen = chosen_columns("radar_columns", named, declared)
    if bag.doppler_field:
        chosen |= chosen_columns("doppler_field", {"doppler": bag.doppler_field}, names)
    found = {q: name for q, name in (found | chosen).items() if len(_all(scans, name))}
    layout = _position(found, "range" in chosen, scans, bag)
    if layout is None:
        raise InputError(
            f"has neither x, y and z nor a range and angles. {listed(declared)} Name them with "
            'bag.radar_columns = ["x=NAME", "y=NAME", "z=NAME"].'
        )
    doppler, note = found.get("doppler"), ""
    unknown = [name for name in names if name not in found.values()]
    if "doppler" not in chosen and unknown and not (doppler and _all(scans, doppler).any()):
        wider = scans + [scan for scan in throughout() if list(scan) == names]
        if not (doppler and _all(wider, doppler).any()):
            fitting = [name for name in unknown if _holds_doppler(name, layout, wider)]
            if len(fitting) == 1:
                (doppler,) = fitting
                note = "" if doppler == PADDING else _taken_for_doppler(doppler)
    if doppler is None:
        raise InputError(
            f"has no Doppler field. {listed(declared)} Name it with --set bag.doppler_field=NAME, "
            "or record with a driver that publishes Doppler."
        )
    snr, snr_scale = found.get("snr"), 1.0
    if snr and plain(snr) == "snr":  # TI sends it in tenths of a decibel
        values = _all(scans, snr)
        whole = not (values % 1).any() and np.median(values) > _HIGHEST_SNR_DB
        snr_scale = 0.1 if values.dtype.kind in "iu" or whole else 1.0
    axes = _axes(np.concatenate([layout.points(scan) for scan in scans]), names)
    return structs.replace(
        layout, doppler=doppler, snr=snr, snr_scale=snr_scale, axes=axes, note=note
    )


def _taken_for_doppler(name: str) -> str:
    return (
        f"has no live field of a known name for Doppler, but '{name}' behaves like it and is "
        f'taken (bag.doppler_field = "{name}").'
    )


def _all(scans: Sequence[Columns], name: str) -> NDArray[np.float64]:
    values: NDArray[np.float64] = np.concatenate([scan[name] for scan in scans])
    return values[np.isfinite(values)]


def _position(
    found: dict[str, str], polar_chosen: bool, scans: Sequence[Columns], bag: BagConfig
) -> Layout | None:
    cartesian, polar = (
        tuple(found[q] for q in kind if q in found) for kind in (_CARTESIAN, _POLAR)
    )
    has_polar = "range" in found and "azimuth" in found
    if "x" in found and "y" in found:
        filled = any(_all(scans, name).any() for name in cartesian)
        if not has_polar or (filled and not polar_chosen and len(cartesian) >= len(polar)):
            return Layout(cartesian)
    if not has_polar:
        return None
    widest = np.quantile(np.abs(np.r_[_all(scans, polar[1]), 0]), 1 - _STRAY_SHARE)
    named = "deg" in words(polar[1])
    in_degrees = {"deg": True, "rad": False}.get(bag.angle_unit, named or widest > 2 * np.pi)
    return Layout(polar, np.pi / 180 if in_degrees else 1.0)


def _axes(points: NDArray[np.float32], names: Sequence[str]) -> str:
    x_ahead, y_ahead, z_ahead = np.mean(points[:, :3] < 0, axis=0) <= _STRAY_SHARE
    if x_ahead != y_ahead:
        return "ti" if y_ahead else "ros"
    if z_ahead and not x_ahead and np.median(points[:, 2]) > 0:
        return "rdf"  # as a camera's
    return "ros" if _TI_AXES_NAMES.isdisjoint(names) else "ti"


def _holds_doppler(name: str, layout: Layout, scans: Sequence[Columns]) -> bool:
    """Whether each scan's values fit one velocity, which changes, as it would not for an angle."""
    values = np.concatenate([scan[name] for scan in scans])
    if name == PADDING:
        low, high = _PLAUSIBLE_SPEED_MPS
        plausible = (values == 0) | ((abs(values) > low) & (abs(values) < high))
        # PCL itself leaves 0 or 1 there.
        return bool(plausible.mean() > 1 - _STRAY_SHARE and not np.isin(values, (0, 1)).all())
    if not (values < 0).any():
        return False
    layout = structs.replace(layout, doppler=name)
    unit = np.quantile(np.abs(values[np.isfinite(values) & (values != 0)]), 0.5)
    factors = np.array([1, 1, 1, 1 / unit, 1], np.float32)
    points = (layout.points(scan) * factors for scan in scans)
    fits = ego_velocities([RadarScan(0.0, rows) for rows in points])
    moving = [fit for fit in fits if len(fit.doppler_mps) > 5 and fit.doppler_mps.std() > 0.2]
    found = np.array([f.velocity_mps for f in moving if f.agreeing > 0.6 * len(f.doppler_mps)])
    found = found[np.isfinite(found).all(axis=1)] if len(found) else found
    if len(found) < max(_FEWEST_MOVING_SCANS, len(moving) / 2):
        return False
    middle = np.median(found, axis=0)
    return bool(np.median(np.linalg.norm(found - middle, axis=1)) > 0.15 * np.linalg.norm(middle))
