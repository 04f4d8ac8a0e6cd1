"""The one judge: turns the sensors' outcomes into a state and its reason."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from riod.estimates import Health, State
from riod.estimator.layout import HEIGHT
from riod.estimator.lifecycle import Lifecycle, Phase
from riod.estimator.outcomes import Effect, Finding, Outcome
from riod.estimator.timeline import NO_SCANS, SILENT_AFTER_S, Timeline

DEGRADED_AFTER_S = 0.5
LOST_AFTER_S = 2.0
"""Both count from the last confirming scan's own time."""
DEGRADED_VELOCITY_SIGMA_MPS = 0.25
LOST_VELOCITY_SIGMA_MPS = 2.0
_DEGRADED_HEIGHT_SIGMA_M = 0.5  # three of them are the room above and below a drone indoors
_HEIGHT_HELD_S = 3.0  # an aid's readings may be rejected for this long, as at a door
_DISPUTED_SCANS = 2  # one may be chance
_LOST_AFTER_DISPUTE_S = 0.8
_DISPUTE_MEMORY_S = 1.0
_LONGEST_STEP_S = 0.2  # a scan after a gap counts for no more than this
# A radar is suspect after so long of bad scans. Good ones in motion clear it at this rate.
_SUSPECT_S, _MOST_SUSPICION_S, _CLEARING = 0.3, 1.0, 0.4
_REVIEW_S = 0.25  # without scans. Poses stop at once regardless; this only ends the run
_MOVING_MPS = 0.1  # rest fits every mounting
_YOUNG_S = 3.0  # until then a run may rest on a false start, which is best made again

DISPUTE = "the radar's points agree on a velocity that the IMU contradicts"
_HEIGHT_CURE = "let a barometer or a downward rangefinder reach riod, and run riod calibrate"
_RUNNING = Phase.RUNNING
_TRACKING = Health(State.TRACKING)
_TOO_UNCERTAIN = Health(State.LOST, "the velocity is too uncertain")
_UNCERTAIN = Health(
    State.DEGRADED,
    "the velocity is uncertain: few points, vibration, IMU gaps or a mounting not yet learnt",
)
_DISAGREEMENT = Health(State.DEGRADED, "the radars disagree; check each one's rotation_deg")
_RANKS = {State.TRACKING: 0, State.DEGRADED: 1, State.LOST: 2}


class _Rule(NamedTuple):
    confirms: bool = False  # the scan still does
    excusable: bool = False  # if another sensor vouches for the pose
    disputes: int = 0  # scans that it counts as
    haste: float = 0.0  # how fast it leads to a loss, as a multiple of the time that passes
    young_haste: float = 0.0  # more of that while the run is young
    suspicious: bool = False  # it speaks against this radar, if there is another
    state: State | None = None  # which it imposes at once, whatever else is found


_RULES = {
    Effect.UNCONFIRMED: _Rule(excusable=True),
    Effect.INCOHERENT: _Rule(excusable=True, suspicious=True),
    Effect.DISPUTED: _Rule(excusable=True, disputes=1, haste=1, suspicious=True),
    Effect.REFUTED: _Rule(disputes=_DISPUTED_SCANS, haste=3, suspicious=True),
    Effect.OVERTURNED: _Rule(),
    Effect.DOUBT: _Rule(confirms=True),
    Effect.DRIFTS: _Rule(confirms=True),
    Effect.WARNING: _Rule(confirms=True, state=State.DEGRADED),
    Effect.AT_ODDS: _Rule(confirms=True, young_haste=2, suspicious=True, state=State.DEGRADED),
    Effect.VETO: _Rule(confirms=True, suspicious=True, state=State.LOST),
    Effect.NEEDS_HEIGHT: _Rule(confirms=True, state=State.LOST),
}


class _Record:
    """What one radar's scans have said. Its suspicion outlives a run."""

    def __init__(self) -> None:
        self.suspicion_s = 0.0
        self.suspected_for: Finding | None = None
        self._dispute_s = 0.0
        self.reasons: dict[Effect, str] = {}  # of the last scan
        self.begin(-math.inf)

    def begin(self, time_s: float) -> None:
        # One that was contradicted has had its second chance: now the cause must show itself.
        self._retried = self.contradicts
        self._begun_s = self.confirmed_s = self.scan_s = self._disputed_until_s = time_s
        self.reasons = {}
        self.imposed: Health | None = None
        self._relapse: Health | None = None
        self._fault = ""
        self._disputes, self._dispute_s = 0, 0.0

    def scan(self, time_s: float, outcomes: Sequence[Outcome], held: bool, moving: bool) -> None:
        step_s, self.scan_s = min(time_s - self.scan_s, _LONGEST_STEP_S), time_s
        self._fault, self.reasons, self.imposed, suspicion = "", {}, None, None
        for outcome in outcomes:
            for finding in outcome.findings:
                fresh = self.is_young(time_s) and not self._retried
                rule = _RULES[finding.effect]
                if rule.excusable and any(other.vouches for other in outcomes):
                    continue
                if held and finding.effect is Effect.NEEDS_HEIGHT:
                    continue
                self.reasons[finding.effect] = finding.reason
                self._disputes += rule.disputes
                self._dispute_s += (rule.haste + rule.young_haste * fresh) * step_s
                if not rule.confirms:
                    self._fault = finding.reason
                if rule.suspicious:
                    suspicion = suspicion or finding
                if rule.state and not (self.imposed and self.imposed.state is State.LOST):
                    self.imposed = Health(rule.state, finding.reason)
        # Disputes count up and agreement counts down, so a lucky scan does not clear the record.
        if not self._fault:
            self.confirmed_s = time_s
            if self._disputes or self._dispute_s:
                self._disputes = max(0, self._disputes - 1)
                self._dispute_s = max(0.0, self._dispute_s - step_s)
        if self._disputes >= _DISPUTED_SCANS:
            self._disputed_until_s = time_s + _DISPUTE_MEMORY_S
        if suspicion:
            self.suspicion_s = min(self.suspicion_s + step_s, _MOST_SUSPICION_S)
            if self.suspicion_s > _SUSPECT_S:
                self.suspected_for = self.suspected_for or suspicion
        elif self.suspicion_s and moving and not self._fault:
            self.suspicion_s = max(0.0, self.suspicion_s - _CLEARING * step_s)
            self.suspected_for = self.suspected_for if self.suspicion_s else None
        # At odds again after a contradiction: a lull proves nothing, until the suspicion is gone.
        if self._retried and Effect.AT_ODDS in self.reasons:
            self._relapse = Health(State.DEGRADED, self.reasons[Effect.AT_ODDS])
        elif self._relapse:
            self._relapse = self._relapse if self.suspected_for else None
            self.imposed = self.imposed or self._relapse

    def is_young(self, now_s: float) -> bool:
        return now_s - self._begun_s < _YOUNG_S

    def forgive(self) -> None:
        """While it is set aside, its disputes are held against it and not against the state."""
        most = _DISPUTED_SCANS if Effect.DISPUTED in self.reasons else 0
        self._disputes, self._dispute_s = min(self._disputes, most), 0.0

    @property
    def is_coherent(self) -> bool:
        return not (self.suspected_for and self.suspected_for.effect is Effect.INCOHERENT)

    @property
    def contradicts(self) -> bool:
        return self._dispute_s >= _LOST_AFTER_DISPUTE_S or Effect.OVERTURNED in self.reasons

    def disputes(self, now_s: float) -> bool:
        return self._disputes >= _DISPUTED_SCANS or now_s < self._disputed_until_s

    def objection(self, now_s: float) -> str:
        if self.disputes(now_s):
            return f"{DISPUTE}; check radar.rotation_deg and the vibration"
        if now_s - self.scan_s > DEGRADED_AFTER_S:
            return NO_SCANS
        if now_s - self.confirmed_s > DEGRADED_AFTER_S:
            return self._fault or DISPUTE
        return ""

    def health(self, now_s: float) -> Health:
        """If this were the only radar, and the run not yet lost."""
        if self.imposed:
            return self.imposed
        reason = self.objection(now_s)
        return Health(State.DEGRADED, reason) if reason else _TRACKING


class Judge:
    """Follows each run from its start to its loss. It is as healthy as its best radar."""

    def __init__(self, life: Lifecycle, timeline: Timeline, radars: int) -> None:
        self._life, self._timeline = life, timeline
        self._records = [_Record() for _ in range(radars)]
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
        recent_s = DEGRADED_AFTER_S if self._life.phase is Phase.RUNNING else 2 * LOST_AFTER_S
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
            return _TRACKING
        several = len(self._records) > 1
        record = self._best(now_s) if several else self._last
        if now_s >= self._lost_at_s:
            return Health(State.LOST, self.overturned or record.objection(now_s) or DISPUTE)
        health = record.health(now_s)
        if health is not _TRACKING:
            return health
        young = several and record.is_young(now_s)
        if young and any(other.disputes(now_s) and other.is_coherent for other in self._records):
            return _DISAGREEMENT
        if sigma_mps > DEGRADED_VELOCITY_SIGMA_MPS:
            return _UNCERTAIN
        return Health(State.DEGRADED, self._doubt) if self._doubt else _TRACKING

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

    def _best(self, now_s: float) -> _Record:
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
