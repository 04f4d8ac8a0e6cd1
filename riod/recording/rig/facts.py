"""What one radar's scans show. The checks, the verdict and the doctor all measure it here."""

from collections.abc import Sequence

import numpy as np

from riod.recording.rig import doppler, fields
from riod.recording.rig.agreement import FITTING_SHARE, REACH_S, agreement, best_offset
from riod.recording.rig.causes import Cause, Fault, Level, listed
from riod.recording.rig.motion import Motion, known_velocities
from riod.recording.rig.mounting_fit import MountingFit, both_fits, is_mirrored
from riod.recording.rig.velocities import ego_velocities
from riod.samples import Array, RadarScan, Vec3

NOTABLE_DEG = 5.0
"""A mounting that is further off is worth correcting."""
WRONG_DEG = 15.0
"""The filter does not recover from a mounting that is further off."""
MEASURED_LEVER_M = 0.05
"""How well a stated position is known."""
_USUAL_DELAY_S = 0.17


class RadarFacts:
    """What one radar's scans show. Their times must include the config's time offset."""

    def __init__(self, scans: Sequence[RadarScan], number: int = 0) -> None:
        self.number, self.table = number, f"extra_radar.{number}" if number else "radar"
        self.offset_s = 0.0
        """What is best added to the scans' times."""
        self.shows_offset = False
        self.fits: tuple[MountingFit, MountingFit] | None = None
        """The best rotation and the best reflection."""
        self.measure(scans)

    def measure(self, scans: Sequence[RadarScan]) -> None:
        """Find what needs no IMU."""
        self.scans, self.points = scans, fields.all_points(scans)
        self.rate_hz = fields.rate_hz(np.array([scan.time_s for scan in scans]))
        self.planar = fields.lacks_elevation(self.points)
        self.clutter_removed = fields.lacks_zero_doppler(self.points)
        self.velocities = ego_velocities(scans)
        self._known = known_velocities(doppler.without_wrapped(self.velocities))
        if self.clutter_removed:  # it leaves nothing at rest, which says nothing of the scene
            self.velocities = [v for v in self.velocities if len(v.directions) > 2]
        self.largest_doppler_mps, self.wrapping = doppler.wrapping(self.velocities)

    @property
    def wraps(self) -> bool:
        """Whether Doppler visibly wraps in more than a few scans."""
        return self.wrapping >= doppler.WRAPPING_SHARE

    @property
    def known(self) -> Array:
        """Rows of time and velocity, at the best offset."""
        timed: Array = self._known + np.r_[self.offset_s, 0, 0, 0]
        return timed

    def find_offset(self, motion: Motion, position_m: Vec3, reach_s: float = REACH_S) -> None:
        """Set `offset_s`, before any fit: a wrong offset would pass for a rotation.

        An offset beyond a driver's usual delay is taken only if it fits clearly better than its
        neighbours.
        """
        if found := best_offset(motion, self._known, position_m, reach_s):
            offset_s, best = found
            rivals = (agreement(motion, self._known, position_m, offset_s + s) for s in (-0.4, 0.4))
            rival = min((each.share for each in rivals if each), default=0)
            self.shows_offset = best.share < min(FITTING_SHARE, 0.85 * rival)
            self.offset_s = offset_s * (self.shows_offset or abs(offset_s) < _USUAL_DELAY_S)

    def fit(self, motion: Motion, position_m: Vec3, sigma_m: float = MEASURED_LEVER_M) -> None:
        """Set `fits`, given the radar's position and the sigma of that position."""
        self.fits = both_fits(motion, self.known, position_m, sigma_m)

    @property
    def best_fit(self) -> MountingFit | None:
        """The rotation, or the reflection if that is far better."""
        return self.fits[is_mirrored(*self.fits)] if self.fits else None

    @property
    def mounting(self) -> MountingFit | None:
        """`best_fit`, if the radar has elevation and the motion is enough to act on it."""
        fit = self.best_fit
        return fit if fit and fit.is_sure and not self.planar else None

    def clutter_cause(self) -> Cause | None:
        """The cause to report if the radar removes the points without Doppler, or else None."""
        evidence = "No point has zero Doppler, so the radar sees nothing while the rig is at rest."
        return Fault.CLUTTER_REMOVAL.shown_by(evidence) if self.clutter_removed else None

    def mounting_cause(self, stated_deg: Sequence[Vec3], sigma_deg: float) -> Cause | None:
        """The cause to report if the motion refutes this radar's rotation, or else None.

        `stated_deg` holds the rotations of all radars, so that swapped ones are noticed.
        """
        fit, own_deg = self.mounting, stated_deg[self.number]
        if fit and fit.mirrored:
            return Fault.MIRROR.shown_by(
                "The radar's velocity matches the IMU only as a mirror image, which no mounting "
                "gives.",
                remedy="Check the driver that made the recording.",
            )
        if not fit or not fit.refutes(own_deg, NOTABLE_DEG):
            return None
        evidence = (
            f"The radar's velocity matches the IMU when the radar is turned "
            f"{fit.angle_to_deg(own_deg):.0f}° (±{fit.sigma_deg:.0f}°) from the configured "
            f"{listed(own_deg, 0)}."
        )
        wrong = fit.refutes(own_deg, max(WRONG_DEG, 2.5 * sigma_deg))
        if wrong and not all(fit.refutes(other, WRONG_DEG) for other in stated_deg):
            return Fault.SWAPPED.shown_by(f"{evidence} That is how another radar should point.")
        return Fault.MOUNTING.shown_by(
            evidence,
            Level.WRONG if wrong else Level.DOUBTFUL,
            table=self.table,
            rotation_deg=listed(fit.rotation_deg, 0),
        )
