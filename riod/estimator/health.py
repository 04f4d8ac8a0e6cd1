"""The one judge: turns the sensors' outcomes into a state and its reason."""

from collections.abc import Sequence
from typing import NamedTuple

from riod.estimates import Health, State
from riod.estimator.lifecycle import Lifecycle, Phase
from riod.estimator.outcomes import Effect, Outcome
from riod.estimator.timeline import NO_SCANS, Timeline

DEGRADED_AFTER_S = 0.5
LOST_AFTER_S = 2.0
"""Both count from the last confirming scan's own time."""
DEGRADED_VELOCITY_SIGMA_MPS = 0.25
LOST_VELOCITY_SIGMA_MPS = 2.0
_SILENT_AFTER_S = 1.0  # while starting: several scans of the slowest profile
_DISPUTED_SCANS = 2  # one may be chance
_LOST_AFTER_DISPUTE_S = 0.8
_DISPUTE_MEMORY_S = 1.0
_LONGEST_STEP_S = 0.2  # a scan after a gap counts for no more than this

DISPUTE = "the radar's points agree on a velocity that the IMU contradicts"
_TRACKING = Health(State.TRACKING)


class _Rule(NamedTuple):
    confirms: bool = False  # the scan still does
    excusable: bool = False  # if another sensor vouches for the pose
    disputes: int = 0  # scans that it counts as
    haste: float = 0.0  # how fast it leads to a loss, as a multiple of the time that passes


_RULES = {
    Effect.UNCONFIRMED: _Rule(excusable=True),
    Effect.DISPUTED: _Rule(excusable=True, disputes=1, haste=1),
    Effect.REFUTED: _Rule(disputes=_DISPUTED_SCANS, haste=3),
    Effect.OVERTURNED: _Rule(),
    Effect.DOUBT: _Rule(confirms=True),
    Effect.WARNING: _Rule(confirms=True),
    Effect.VETO: _Rule(confirms=True),
}


class Judge:
    """Follows each run from its start to its loss."""

    def __init__(self, life: Lifecycle, timeline: Timeline) -> None:
        self._life, self._timeline = life, timeline
        self.begin(0.0)

    def begin(self, time_s: float) -> None:
        """A new run."""
        self.lost_at_s = time_s + LOST_AFTER_S
        """Unless another scan confirms the state."""
        self._confirmed_s = self._scan_s = self._disputed_until_s = time_s
        self._fault = ""
        self._reasons: dict[Effect, str] = {}  # of the last scan
        self._disputes, self._dispute_s = 0, 0.0

    def scan(self, time_s: float, outcomes: Sequence[Outcome]) -> None:
        """Take a step's outcomes."""
        step_s, self._scan_s = min(time_s - self._scan_s, _LONGEST_STEP_S), time_s
        self._fault, self._reasons = "", {}
        for outcome in outcomes:
            for finding in outcome.findings:
                rule = _RULES[finding.effect]
                if rule.excusable and any(other.vouches for other in outcomes):
                    continue
                self._reasons[finding.effect] = finding.reason
                self._disputes += rule.disputes
                self._dispute_s += rule.haste * step_s
                if not rule.confirms:
                    self._fault = finding.reason
        # Disputes count up and agreement counts down, so a lucky scan does not clear the record.
        if not self._fault:
            self._confirmed_s = time_s
            self._disputes = max(0, self._disputes - 1)
            self._dispute_s = max(0.0, self._dispute_s - step_s)
        if self._disputes >= _DISPUTED_SCANS:
            self._disputed_until_s = time_s + _DISPUTE_MEMORY_S
        self.lost_at_s = time_s if self.contradicted else self._confirmed_s + LOST_AFTER_S

    @property
    def overturned(self) -> str:
        """Why the run must end with this very scan, or nothing."""
        return self._reasons.get(Effect.OVERTURNED, "")

    @property
    def contradicted(self) -> bool:
        """Whether the state itself seems wrong, and not just unconfirmed."""
        return self._dispute_s >= _LOST_AFTER_DISPUTE_S or Effect.OVERTURNED in self._reasons

    def health(self, now_s: float) -> Health:
        """At the newest IMU sample."""
        if self._life.phase is not Phase.RUNNING:
            return self._without_estimate(now_s)
        sigma_mps, reasons = self._life.predictor.velocity_sigma_mps, self._reasons
        if not sigma_mps < LOST_VELOCITY_SIGMA_MPS:
            return Health(State.LOST, "the velocity is too uncertain")
        if now_s >= self.lost_at_s:
            return Health(State.LOST, self._objection(now_s) or self._fault or DISPUTE)
        if reasons and Effect.VETO in reasons:
            return Health(State.LOST, reasons[Effect.VETO])
        reason = (reasons and reasons.get(Effect.WARNING)) or self._objection(now_s)
        if not reason and sigma_mps > DEGRADED_VELOCITY_SIGMA_MPS:
            reason = "the velocity is uncertain: few points, vibration or IMU gaps"
        reason = reason or (reasons and reasons.get(Effect.DOUBT)) or ""
        return Health(State.DEGRADED, reason) if reason else _TRACKING

    def _objection(self, now_s: float) -> str:
        if self._disputes >= _DISPUTED_SCANS or now_s < self._disputed_until_s:
            return f"{DISPUTE}; check radar.rotation_deg and the vibration"
        if now_s - self._scan_s > DEGRADED_AFTER_S:
            return NO_SCANS
        if now_s - self._confirmed_s > DEGRADED_AFTER_S:
            return self._fault or DISPUTE
        return ""

    def _without_estimate(self, now_s: float) -> Health:
        life, timeline = self._life, self._timeline
        scanning = now_s - timeline.scan_s < _SILENT_AFTER_S
        obstacle = life.obstacle if scanning else timeline.problem
        if life.phase is Phase.LOST:
            return Health(State.LOST, obstacle or life.loss)
        if now_s == -float("inf"):
            return Health(State.WAITING, "no samples from the IMU")
        if life.phase is Phase.WAITING or not scanning:
            return Health(State.WAITING, obstacle)
        return Health(State.INITIALIZING, obstacle or "finding tilt and velocity")
