"""Compares the barometer and the rangefinder with the climbs that the radars and the IMU show.

A radar that is tilted wrongly takes some of its way for a climb, and terrain slopes. So an aid is
judged by steep climbs, or by climbs and descents together.
"""

from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from riod import rotations
from riod.recording.rig.causes import Cause, Fault
from riod.recording.rig.series import STEP_S, blocks, extent, motion_on_grid, on_grid
from riod.recording.rig.survey import Survey
from riod.samples import Array

AIDS = ("barometer", "rangefinder")
_UNITS = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_SCALE_HEIGHT_M = 8400.0  # of the air
_SPAN = 20  # steps of the grid over which changes are compared
_GRAVITY_STEPS = 50  # to either side; the mean specific force over these gives the vertical
_TILT_SLOPE = 0.7  # no radar's error of elevation fakes a steeper climb
_GENTLE_SLOPE = 0.15  # of a ramp or a hill
_TERRAIN_SLOPE = 1.5  # stairs are less steep
_FEWEST_SPANS = 10
_HIGHEST_M, _COARSEST_M = 100.0, 0.25  # of a rangefinder's usual reading, and of its usual step
_STALE_S = 0.5
_FEWEST_HEIGHTS = 5


class _Spans(NamedTuple):
    """The aid's change beside the rig's motion, over spans of 2 s that begin every 0.1 s."""

    change: Array  # of the height by the aid
    climb_m: Array
    way_m: Array  # horizontal
    unwrapped: bool  # no Doppler wraps, which would fake steep climbs

    def steeper(self, slope: float, least_m: float) -> NDArray[np.bool_]:
        return np.abs(self.climb_m) > least_m + slope * self.way_m

    def mostly(self, chosen: NDArray[np.bool_], low: float, high: float, share: float) -> bool:
        """Whether, in over `share` of the chosen spans, change / climb is within these bounds."""
        gains = self.change[chosen] / self.climb_m[chosen]
        within = (low < gains) & (gains < high)
        return len(gains) >= _FEWEST_SPANS and bool(within.mean() > share)

    def both_ways(self, low: float, high: float, share: float) -> bool:
        return all(self.mostly(sign * self.climb_m > 0.2, low, high, share) for sign in (1, -1))

    def follow(self, scale: float) -> bool:
        """Whether the aid, times this, changes as the height does."""
        low, high = 0.6 / scale, 1.6 / scale
        steep = (self.steeper(slope, 0.2) for slope in (_TILT_SLOPE, _TERRAIN_SLOPE))
        return self.both_ways(low, high, 0.5) or any(self.mostly(s, low, high, 0.5) for s in steep)


def present_aids(survey: Survey) -> list[str]:
    """The aids that are enabled, and whose readings vary."""
    enabled = (aid for aid in AIDS if getattr(survey.config.estimator, aid))
    values = {aid: survey.series.readings(aid)[:, 1] for aid in enabled}
    return [aid for aid in values if len(np.unique(values[aid])) >= _FEWEST_HEIGHTS]


def check_aids(survey: Survey, mounted: bool) -> None:
    """Convert an aid's unit, or switch the aid off.

    A flight that riod recorded is never changed, so there a fault only makes the verdict doubtful.
    """
    for aid in present_aids(survey):
        name = survey.recording.details.get(f"{aid}_topic", f"The {aid}")
        check = _check_barometer if aid == "barometer" else _check_rangefinder
        if not (cause := check(survey, name, mounted)):
            continue
        if survey.imported:
            survey.recording.note(f"{name} is left out. {cause}")
            estimator = replace(survey.config.estimator, **{aid: False})
            survey.config = replace(survey.config, estimator=estimator)
        else:
            survey.doubts.append(replace(cause, cure=f"Mend it, or set estimator.{aid} = false."))


def _check_rangefinder(survey: Survey, name: str, mounted: bool) -> Cause | None:
    rows = survey.series.readings("rangefinder")
    changed = np.diff(rows[:, 1], prepend=0) != 0
    since_s = rows[:, 0] - np.maximum.accumulate(np.where(changed, rows[:, 0], -np.inf))
    step = np.median(np.abs(np.diff(rows[changed, 1])))
    rows = rows[since_s < _STALE_S]  # a sensor that is out of reach may repeat its last reading
    spans = _spans(survey, rows, mounted, slant=True)
    if unit := next((unit for unit, scale in _UNITS.items() if spans.follow(scale)), None):
        if unit != "m":
            evidence = f"{name} follows the rig's climbs if it is in {unit}."
            if not survey.imported or survey.config.bag.rangefinder_scale != 1:
                return Fault.RANGEFINDER_UNIT.shown_by(evidence)
            survey.mend("Rangefinder's unit", evidence, rangefinder_scale=_UNITS[unit])
        return None
    low, usual, high = np.quantile(rows[:, 1], [0.05, 0.5, 0.95])
    if usual > _HIGHEST_M or step > _COARSEST_M:
        return Fault.RANGEFINDER_UNIT.shown_by(
            f"{name} typically reads {usual:.4g} in steps of {step:.2g}, which is no height in "
            "metres, and the motion does not show its unit."
        )
    if spans.unwrapped and spans.steeper(_TERRAIN_SLOPE, 0.4).sum() >= _FEWEST_SPANS:
        return Fault.RANGEFINDER.shown_by(f"{name} does not follow the rig's steepest climbs.")
    chosen_by_user = survey.config.bag.rangefinder_topic or not survey.imported
    # Over terrain the readings change gently, or now and then. Toward a wall they run all the time.
    least_m = np.maximum(0.3, _GENTLE_SLOPE * spans.way_m)
    running = (np.abs(spans.change) > least_m)[spans.way_m > 0.5]
    if len(running) >= _FEWEST_SPANS and running.mean() > 0.6 and not chosen_by_user:
        return Fault.RANGEFINDER.shown_by(
            f"{name} reads from {low:.1f} to {high:.1f} m, and the rig's climbs do not account "
            "for that."
        )
    survey.recording.note(
        f"{name} is taken to look down, though no climb confirms it. If it does not, set "
        "estimator.rangefinder = false."
    )
    return None


def _check_barometer(survey: Survey, name: str, mounted: bool) -> Cause | None:
    """Rotors and doors upset every barometer at times, so only lasting disagreement counts."""
    rows = survey.series.readings("barometer")
    rows[:, 1] = -_SCALE_HEIGHT_M * np.log(rows[:, 1])
    spans = _spans(survey, rows, mounted, slant=False)
    steep = spans.steeper(_TILT_SLOPE, 0.5) & spans.unwrapped
    moved_m = np.hypot(spans.way_m, spans.climb_m)
    if spans.both_ways(-np.inf, -0.3, 0.8):
        evidence = "rises when the rig climbs, and falls when it descends"
    elif spans.both_ways(3, np.inf, 0.8):
        evidence = "changes several times as much as the rig's climbs account for"
    elif steep.sum() > 5 * _FEWEST_SPANS and spans.mostly(steep, -0.25, 0.25, 0.8):
        evidence = "hardly changes when the rig climbs"
    elif len(moved_m) and np.mean(np.abs(spans.change) > 3 + moved_m) > 0.5:
        evidence = "changes by more metres of height than the rig moves"
    else:
        return None
    return Fault.BAROMETER.shown_by(f"The pressure of {name} {evidence}.")


def _spans(survey: Survey, rows: Array, mounted: bool, slant: bool) -> _Spans:
    """Compare an aid's rows of a time and a height with the rig's motion.

    With `slant`, the rows hold a distance along the body's z axis in place of the height.
    """
    velocities = [np.empty((0, 4))]
    for radar in survey.radars:
        fit = radar.mounting
        if (fit or mounted) and not (radar.planar or radar.problems):
            stated = rotations.matrix_from_rpy(np.radians(radar.stated.rotation_deg))
            known = survey.series.velocities(radar.number)
            turned = known[:, 1:] @ (fit.rotation if fit else stated).T
            velocities.append(np.c_[known[:, 0] + radar.stated.time_offset_s, turned])
    known, found = np.concatenate(velocities), [np.empty((0, 3))]
    for imu in blocks(survey.series.imu()):
        attitudes, gained_mps, _ = motion_on_grid(imu)
        at = np.arange(len(attitudes))
        if len(at) <= _SPAN:
            continue
        before, after = (np.clip(at + s, 0, at[-1]) for s in (-_GRAVITY_STEPS, _GRAVITY_STEPS))
        up = np.einsum("nji,nj->ni", attitudes, gained_mps[after] - gained_mps[before])
        up /= np.linalg.norm(up, axis=1, keepdims=True)
        velocity = on_grid(known[:, 0], known[:, 1:], extent(imu))
        rates = np.c_[(velocity * up).sum(axis=1), np.linalg.norm(np.cross(velocity, up), axis=1)]
        heights = on_grid(rows[:, 0], rows[:, 1:], extent(imu))[:, 0] * (up[:, 2] if slant else 1)
        windows = sliding_window_view(rates[1:], _SPAN, axis=0)
        counts = np.isfinite(windows).sum(axis=2)
        moves_m = np.nansum(windows, axis=2) / counts * _SPAN * STEP_S
        changes = heights[_SPAN:] - heights[:-_SPAN]
        if slant:  # the edge of a table is a step, which the median leaves out
            changes = _SPAN * np.median(sliding_window_view(np.diff(heights), _SPAN), axis=1)
        found.append(np.c_[changes, moves_m][counts[:, 0] > _SPAN / 2])
    table = np.concatenate(found)
    change, climb_m, way_m = table[np.isfinite(table).all(axis=1)].T
    return _Spans(change, climb_m, way_m, not any(radar.wraps for radar in survey.radars))
