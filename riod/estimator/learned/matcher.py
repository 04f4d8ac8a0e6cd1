"""The learned matcher, as the front end calls it."""

from pathlib import Path

from riod._fast.radar import EgoVelocity, Tracks
from riod.estimator.learned.inputs import pair_of
from riod.estimator.learned.model import SHIPPED, Model


class LearnedMatcher:
    """Asks a network which point belongs to which track. An empty path is the shipped model."""

    def __init__(self, path: str, ego: EgoVelocity) -> None:
        self._model = Model(Path(path) if path else SHIPPED)
        self._ego = ego

    def match(self, tracks: Tracks) -> None:
        """Set `tracks.matches`."""
        pair = pair_of(tracks, self._ego.velocity_mps)
        tracks.matches = pair.matches(self._model.match(pair.tracks, pair.points), tracks.count)
