"""The state of the whole estimate, from the records of its radars."""

import math
from collections.abc import Sequence

from riod.estimates import Health, State
from riod.estimator.health.record import DEGRADED_AFTER_S, DISPUTE, TRACKING, Record
from riod.estimator.layout import HEIGHT
from riod.estimator.lifecycle import Lifecycle, Phase
from riod.estimator.outcomes import Effect, Outcome
from riod.estimator.timeline import NO_SCANS, SILENT_AFTER_S, Timeline

LOST_AFTER_S = 2.0  # from the last confirming scan's own time
DEGRADED_VELOCITY_SIGMA_MPS = 0.25
LOST_VELOCITY_SIGMA_MPS = 2.0
_DEGRADED_HEIGHT_SIGMA_M = 0.5  # three of them are the room above and below a drone indoors
_HEIGHT_HELD_S = 3.0  # an aid's readings may be rejected for this long, as at a door
_REVIEW_S = 0.25  # without scans. Poses stop at once regardless; this only ends the run
_MOVING_MPS = 0.1  # rest fits every mounting

_HEIGHT_CURE = "let a barometer or a downward rangefinder reach riod, and run riod calibrate"
_RUNNING = Phase.RUNNING
_TOO_UNCERTAIN = Health(State.LOST, "the velocity is too uncertain")
_UNCERTAIN = Health(
    State.DEGRADED,
    "the velocity is uncertain: few points, vibration, IMU gaps or a mounting not yet learnt",
)
_DISAGREEMENT = Health(State.DEGRADED, "the radars disagree; check each one's rotation_deg")
_RANKS = {State.TRACKING: 0, State.DEGRADED: 1, State.LOST: 2}


class Judge:
    """Follows each run from its start to its loss. It is as healthy as its best radar."""

    def __init__(self, life: Lifecycle, timeline: Timeline, radars: int) -> None:
        self._life, self._timeline = life, timeline
        self._records = [Record() for _ in range(radars)]
        self._last = self._records[0]  # of the newest scan
        self._held_s = -math.inf
        self._silenced = self._flown = False
        self.contradicted = False
        """Whether the state itself seems wrong, and not just unconfirmed."""
        self._doubt = ""
        self._sound_until_s = -math.inf  # no record objects before then: the usual answer, at once
        self._lost_at_s = -math.inf  # unless another scan confirms the state

    def begin(self, time_s: float) -> None:
        """A new run."""
        self.contradicted = False
        if self._held_s > time_s:  # on another clock
            self._held_s = -math.inf
        for record in self._records:
            record.begin(time_s)

    def scan(self, radar: int, time_s: float, outcomes: Sequence[Outcome]) -> int:
        """Take a step's outcomes. Returns how often the pose has jumped with them."""
        jumps = 0
        for outcome in outcomes:
            jumps += outcome.jumped
            if outcome.holds_height:
                self._held_s = time_s
        self._last = record = self._records[radar]
        moving = record.suspicion_s > 0 and math.hypot(*self._life.rig.state.velocity) > _MOVING_MPS
        record.scan(time_s, outcomes, time_s - self._held_s < _HEIGHT_HELD_S, moving)
        self.contradicted = record.contradicts
        self._lost_at_s = time_s if self.contradicted else record.confirmed_s + LOST_AFTER_S
        health = record.imposed
        if len(self._records) > 1:
            if self.sets_aside(radar, time_s):
                record.forgive()
            self.contradicted = any(other.contradicts for other in self._records)
            lasts_s = DEGRADED_AFTER_S if self.contradicted else LOST_AFTER_S
            confirmed_s = [r.confirmed_s for r in self._records if not r.contradicts]
            self._lost_at_s = max(confirmed_s, default=-math.inf) + lasts_s
            health = self._best(time_s).imposed
        # Whoever gets the poses has not seen what the filter did in silence.
        silenced = health is not None and health.state is State.LOST
        jumps += self._flown and self._silenced and not silenced
        self._silenced, self._flown = silenced, self._flown or not silenced
        self._doubt = record.reasons.get(Effect.DOUBT, "") if record.reasons else ""
        if not self._doubt and self._is_height_vague(time_s):
            self._doubt = self.height_problem(time_s)
        sound = not (self._doubt or record.imposed or self.contradicted or record.disputes(time_s))
        sound &= len(self._records) == 1 or not record.is_young(time_s)
        self._sound_until_s = record.confirmed_s + DEGRADED_AFTER_S if sound else -math.inf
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
        suspect = self._records[radar]
        if not suspect.suspected_for:
            return False
        # After a loss the better one gets a head start.
        recent_s = DEGRADED_AFTER_S if self._life.phase is _RUNNING else 2 * LOST_AFTER_S
        return any(
            other.suspicion_s < suspect.suspicion_s and 0 <= time_s - other.confirmed_s < recent_s
            for other in self._records
        )

    @property
    def overturned(self) -> str:
        """Why the run must end with this very scan, or nothing."""
        return self._last.reasons.get(Effect.OVERTURNED, "") if self._last.reasons else ""

    def health(self, now_s: float) -> Health:
        """At the newest IMU sample."""
        if self._life.phase is not _RUNNING:
            return self._without_estimate(now_s)
        sigma_mps = self._life.predictor.velocity_sigma_mps
        if not sigma_mps < LOST_VELOCITY_SIGMA_MPS:
            return _TOO_UNCERTAIN
        if now_s < self._sound_until_s and sigma_mps <= DEGRADED_VELOCITY_SIGMA_MPS:
            return TRACKING
        several = len(self._records) > 1
        record = self._best(now_s) if several else self._last
        if now_s >= self._lost_at_s:
            return Health(State.LOST, self.overturned or record.objection(now_s) or DISPUTE)
        health = record.health(now_s)
        if health is not TRACKING:
            return health
        young = several and record.is_young(now_s)
        if young and any(other.disputes(now_s) and other.is_coherent for other in self._records):
            return _DISAGREEMENT
        if sigma_mps > DEGRADED_VELOCITY_SIGMA_MPS:
            return _UNCERTAIN
        return Health(State.DEGRADED, self._doubt) if self._doubt else TRACKING

    def radar_problem(self, radar: int, now_s: float) -> str:
        """Why it does not serve, or should be looked at."""
        if self._life.phase is not _RUNNING:
            return self._timeline.silence(radar)
        record = self._records[radar]
        if now_s - record.scan_s > DEGRADED_AFTER_S:
            return self._timeline.silence(radar) or NO_SCANS
        if record.suspected_for and self.sets_aside(radar, now_s):
            return f"set aside: {record.suspected_for.reason}"
        return record.health(now_s).reason

    def height_problem(self, now_s: float) -> str:
        """Why the height cannot be trusted, and the cure."""
        if self._life.phase is not _RUNNING or now_s - self._held_s < _HEIGHT_HELD_S:
            return ""
        reasons = self._best(now_s).reasons
        if Effect.NEEDS_HEIGHT in reasons:
            return reasons[Effect.NEEDS_HEIGHT]
        vague = "nothing holds the height, and it may be a metre off"
        cause = reasons.get(Effect.DRIFTS) or (self._is_height_vague(now_s) and vague)
        return f"{cause}; {_HEIGHT_CURE}" if cause else ""

    def _is_height_vague(self, now_s: float) -> bool:
        if now_s - self._held_s < _HEIGHT_HELD_S:
            return False
        return bool(self._life.backend.covariance[HEIGHT, HEIGHT] > _DEGRADED_HEIGHT_SIGMA_M**2)

    def _best(self, now_s: float) -> Record:
        """Of those that scan, if any does: one that is silent cannot lift another's veto."""
        return min(
            self._records,
            key=lambda record: (
                now_s - record.confirmed_s > DEGRADED_AFTER_S,
                _RANKS[record.health(now_s).state],
                -record.scan_s,
            ),
        )

    def _without_estimate(self, now_s: float) -> Health:
        life, timeline = self._life, self._timeline
        scanning = now_s - timeline.scan_s < SILENT_AFTER_S
        obstacle = life.obstacle if scanning else timeline.problem
        if life.phase is Phase.LOST:
            return Health(State.LOST, obstacle or life.loss)
        if now_s == -math.inf:
            return Health(State.WAITING, "no samples from the IMU")
        if life.phase is Phase.WAITING or not scanning:
            return Health(State.WAITING, obstacle)
        return Health(State.INITIALIZING, obstacle or "finding tilt and velocity")
