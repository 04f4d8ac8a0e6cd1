"""Follows reflectors from scan to scan, as trails and landmarks."""

from riod._fast.radar import GeometricMatcher, Tracks
from riod.config.estimator import EstimatorConfig
from riod.estimator.learned import LearnedMatcher
from riod.estimator.outcomes import NOTHING, Outcome
from riod.estimator.protocols import Backend, Matcher
from riod.estimator.sensors.radar.dopplers import Dopplers
from riod.estimator.tuning import Tuning
from riod.samples import RadarScan

# With so many where they should be, the points that disagree are something moving.
_LANDMARKS_THAT_CONFIRM = 3
# Where points are matched whatever their Dopplers say, trails are a witness of their own too.
_RANGES_THAT_CONFIRM = 6


class Reflectors:
    """Comes after `dopplers`, and takes the points that it has found static."""

    def __init__(self, config: EstimatorConfig, tuning: Tuning, dopplers: Dopplers) -> None:
        self._wanted = tuning.trails or tuning.landmarks > 0
        self._matches_all = not tuning.static_matches
        self._noise = dopplers.cloud.noise
        self.tracks = Tracks(tuning, dopplers.cloud, dopplers.ego.radar)
        self.matcher: Matcher = (
            LearnedMatcher(config.model, dopplers.ego)
            if config.matcher == "learned"
            else GeometricMatcher(tuning)
        )

    def update(self, scan: RadarScan, backend: Backend) -> Outcome:
        """Match the points to the trails and landmarks, and give the back end those."""
        tracks = self.tracks
        # Without elevation, a reflector would seem to stay in the middle of the beam.
        if not (self._wanted and self._noise.has_elevation and tracks.predict(backend)):
            return NOTHING
        self.matcher.match(tracks)
        tracks.fuse(backend)
        innovations = tracks.innovations
        confirms_pose = innovations["landmark"].used >= _LANDMARKS_THAT_CONFIRM
        if self._matches_all:
            confirms_pose |= innovations["trail"].used >= _RANGES_THAT_CONFIRM
        return Outcome(innovations, confirms_pose=confirms_pose)
