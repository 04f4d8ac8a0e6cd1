"""The state of the whole estimate, from the evidence of its radars."""

import math
from collections.abc import Sequence

from riod.estimates import Health, State
from riod.estimator.health.evidence import DEGRADED_AFTER_S, DISPUTE, TRACKING, Evidence
from riod.estimator.layout import HEIGHT
from riod.estimator.lifecycle import Lifecycle, Phase
from riod.estimator.outcomes import NO_ELEVATION, Outcome
from riod.estimator.timeline import NO_SCANS, SILENT_AFTER_S, Timeline

LOST_AFTER_S = 2.0  # from the last confirming scan's own time
DEGRADED_VELOCITY_SIGMA_MPS = 0.25
LOST_VELOCITY_SIGMA_MPS = 2.0
# Of the drift since an aid last held the height. Three of them are the room around a drone indoors.
_DEGRADED_HEIGHT_SIGMA_M = 0.5
_POOR_SLOPE = 0.02
_HEIGHT_HELD_S = 3.0  # an aid's readings may be rejected for this long, as at a door
_REVIEW_S = 0.125  # without scans: to fuse the aids, and to end the run. Poses stop regardless

_VAGUE_HEIGHT = (
    "nothing holds the height, and it may be a metre off; let a barometer or a downward "
    "rangefinder reach riod, and run riod calibrate"
)
_RUNNING = Phase.RUNNING
_TOO_UNCERTAIN = Health(State.LOST, "the velocity is too uncertain")
_UNCERTAIN = Health(
    State.DEGRADED,
    "the velocity is uncertain: few points, vibration, IMU gaps or a mounting not yet learnt",
)
_RANKS = {State.TRACKING: 0, State.DEGRADED: 1, State.LOST: 2}


class Judge:
    """Follows each run from its start to its loss. It is as healthy as its best radar."""

    def __init__(self, life: Lifecycle, timeline: Timeline, radars: int) -> None:
        self._life, self._timeline = life, timeline
        self._radars = [Evidence() for _ in range(radars)]
        self._last = self._radars[0]  # of the newest scan
        self._held_s, self._held_variance = -math.inf, 0.0  # when an aid last held the height
        self._aided_s = -math.inf  # the same, without the floor and the ceiling
        self._vague = self._silenced = self._flown = False
        self.contradicted = False
        """Whether the state itself seems wrong, and not just unconfirmed."""
        self._sound_until_s = -math.inf  # no radar objects before then: the usual answer, at once
        self._lost_at_s = -math.inf  # unless another scan confirms the state

    def begin(self, radar: int, time_s: float) -> None:
        """This radar has begun a run, or resumed one."""
        if self._held_s > time_s:  # on another clock
            self._held_s = -math.inf
        for evidence in self._radars:
            evidence.begin(time_s)
        self._radars[radar].clear()
        self._silenced = False

    def scan(self, radar: int, time_s: float, outcomes: Sequence[Outcome], aside: bool) -> int:
        """Take a step's outcomes. Returns how often the pose has jumped with them."""
        jumps, variance = 0, self._life.drift.covariance.item(HEIGHT, HEIGHT)
        for outcome in outcomes:
            jumps += outcome.jumped
            if outcome.holds_height:
                self._held_s, self._held_variance = time_s, variance
                self._aided_s = self._aided_s if outcome.by_radar else time_s
        held = time_s - self._held_s < _HEIGHT_HELD_S
        self._last = best = self._radars[radar]
        speed_mps = math.hypot(*self._life.drift.state.velocity) if aside else 0.0
        best.scan(time_s, outcomes, held, aside, speed_mps)
        self.contradicted = best.contradicts
        self._lost_at_s = time_s if self.contradicted else best.confirmed_s + LOST_AFTER_S
        if len(self._radars) > 1:
            self.contradicted = any(other.contradicts for other in self._radars)
            lasts_s = DEGRADED_AFTER_S if self.contradicted else LOST_AFTER_S
            confirmed_s = [other.confirmed_s for other in self._radars if not other.contradicts]
            self._lost_at_s = max(confirmed_s, default=-math.inf) + lasts_s
            best = self._best(time_s)
        # Whoever gets the poses has not seen what the filter did in silence.
        silenced = best.imposed is not None and best.imposed.state is State.LOST
        jumps += self._flown and self._silenced and not silenced
        self._silenced, self._flown = silenced, self._flown or not silenced
        self._vague = not held and variance - self._held_variance > _DEGRADED_HEIGHT_SIGMA_M**2
        sound = not (self._vague or best.imposed or best.cause or self.contradicted)
        self._sound_until_s = best.confirmed_s + DEGRADED_AFTER_S if sound else -math.inf
        return jumps

    def review_s(self, now_s: float) -> float:
        """The IMU's time at which to ask again. If that is not after now, the run is lost."""
        if self._life.phase is not _RUNNING:
            return now_s + _REVIEW_S
        if not self._life.predictor.velocity_sigma_mps < LOST_VELOCITY_SIGMA_MPS:
            return now_s
        return min(self._lost_at_s, now_s + _REVIEW_S)

    def sets_aside(self, radar: int, time_s: float) -> bool:
        """Whether this radar is only to be watched, as it is suspect and a better one serves."""
        suspect = self._radars[radar]
        if not suspect.cause:
            return False
        # After a loss the better one gets a head start.
        recent_s = DEGRADED_AFTER_S if self._life.phase is _RUNNING else 2 * LOST_AFTER_S
        return any(
            other.score_s < suspect.score_s and 0 <= time_s - other.confirmed_s < recent_s
            for other in self._radars
        )

    def health(self, now_s: float) -> Health:
        """At the newest IMU sample."""
        if self._life.phase is not _RUNNING:
            return self._without_estimate(now_s)
        sigma_mps = self._life.predictor.velocity_sigma_mps
        if not sigma_mps < LOST_VELOCITY_SIGMA_MPS:
            return _TOO_UNCERTAIN
        if now_s < self._sound_until_s and sigma_mps <= DEGRADED_VELOCITY_SIGMA_MPS:
            return TRACKING
        best = self._best(now_s)
        if now_s >= self._lost_at_s:
            return Health(State.LOST, best.objection(now_s) or DISPUTE)
        health = best.health(now_s)
        if health is not TRACKING:
            return health
        if sigma_mps > DEGRADED_VELOCITY_SIGMA_MPS:
            return _UNCERTAIN
        return Health(State.DEGRADED, _VAGUE_HEIGHT) if self._vague else TRACKING

    def radar_problem(self, radar: int, now_s: float) -> str:
        """Why it does not serve, or should be looked at."""
        if self._life.phase is not _RUNNING:
            return self._timeline.silence(radar)
        evidence = self._radars[radar]
        if now_s - evidence.scan_s > DEGRADED_AFTER_S:
            return self._timeline.silence(radar) or NO_SCANS
        if evidence.cause and self.sets_aside(radar, now_s):
            return f"set aside: {evidence.cause.reason}"
        return evidence.health(now_s).reason

    def height_problem(self, now_s: float) -> str:
        """Why the height cannot be trusted, and the cure."""
        if self._life.phase is not _RUNNING:
            return ""
        imposed = self._best(now_s).imposed
        if imposed and imposed.reason == NO_ELEVATION:
            return NO_ELEVATION
        drift = self._life.drift
        # A poor radar's floor only slows the drift, because the ground may slope.
        drifts = (
            drift.slope_sigmas[0] > _POOR_SLOPE
            and drift.covariance.item(HEIGHT, HEIGHT) > _DEGRADED_HEIGHT_SIGMA_M**2
            and not 0 <= now_s - self._aided_s < _HEIGHT_HELD_S
        )
        return _VAGUE_HEIGHT if self._vague or drifts else ""

    def _best(self, now_s: float) -> Evidence:
        """Of those that scan, if any does: one that is silent cannot lift another's veto."""
        if len(self._radars) == 1:
            return self._last
        return min(
            self._radars,
            key=lambda evidence: (
                now_s - evidence.confirmed_s > DEGRADED_AFTER_S,
                _RANKS[evidence.health(now_s).state],
                -evidence.scan_s,
            ),
        )

    def _without_estimate(self, now_s: float) -> Health:
        life, timeline = self._life, self._timeline
        scanning = now_s - timeline.scan_s < SILENT_AFTER_S
        start_problem = life.start_problem if scanning else timeline.problem
        if life.phase in (Phase.COASTING, Phase.LOST):
            return Health(State.LOST, start_problem or life.loss)
        if now_s == -math.inf:
            return Health(State.WAITING, "no samples from the IMU")
        if life.phase is Phase.WAITING or not scanning:
            return Health(State.WAITING, start_problem)
        return Health(State.INITIALIZING, start_problem or "finding tilt and velocity")
