"""What one radar's scans have said of the estimate, by a table of what each finding counts for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from riod.estimates import Health, State
from riod.estimator.outcomes import Effect, Finding, Outcome
from riod.estimator.timeline import NO_SCANS

DEGRADED_AFTER_S = 0.5  # from the last confirming scan's own time
_DISPUTED_SCANS = 2  # one may be chance
_LOST_AFTER_DISPUTE_S = 0.8
_DISPUTE_MEMORY_S = 1.0
_LONGEST_STEP_S = 0.2  # a scan after a gap counts for no more than this
# A radar is suspect after so long of bad scans. Good ones in motion clear it at this rate.
_SUSPECT_S, _MOST_SUSPICION_S, _CLEARING = 0.3, 1.0, 0.4
_YOUNG_S = 3.0  # until then a run may rest on a false start, which is best made again

DISPUTE = "the radar's points agree on a velocity that the IMU contradicts"
TRACKING = Health(State.TRACKING)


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


class Record:
    """Its suspicion outlives a run."""

    def __init__(self) -> None:
        self.suspicion_s = 0.0
        self.suspected_for: Finding | None = None
        self._dispute_s = 0.0
        self.reasons: dict[Effect, str] = {}  # of the last scan
        self.begin(-math.inf)

    def begin(self, time_s: float) -> None:
        """A new run."""
        # One that was contradicted has had its second chance: now the cause must show itself.
        self._retried = self.contradicts
        self._begun_s = self.confirmed_s = self.scan_s = self._disputed_until_s = time_s
        self.reasons = {}
        self.imposed: Health | None = None
        self._relapse: Health | None = None
        self._fault = ""
        self._disputes, self._dispute_s = 0, 0.0

    def scan(self, time_s: float, outcomes: Sequence[Outcome], held: bool, moving: bool) -> None:
        """Take a step's outcomes. `held` is whether an aid holds the height."""
        step_s, self.scan_s = min(time_s - self.scan_s, _LONGEST_STEP_S), time_s
        self._fault, self.reasons, self.imposed, suspicion = "", {}, None, None
        for outcome in outcomes:
            for finding in outcome.findings:
                rule = _RULES[finding.effect]
                if rule.excusable and any(other.vouches for other in outcomes):
                    continue
                if held and finding.effect is Effect.NEEDS_HEIGHT:
                    continue
                self.reasons[finding.effect] = finding.reason
                self._disputes += rule.disputes
                self._dispute_s += self._haste(rule) * step_s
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
        self._suspect(suspicion, step_s, moving)

    def _haste(self, rule: _Rule) -> float:
        return rule.haste + rule.young_haste * (self.is_young(self.scan_s) and not self._retried)

    def _suspect(self, suspicion: Finding | None, step_s: float, moving: bool) -> None:
        if suspicion:
            self.suspicion_s = min(self.suspicion_s + step_s, _MOST_SUSPICION_S)
            if self.suspicion_s > _SUSPECT_S:
                self.suspected_for = self.suspected_for or suspicion
        elif self.suspicion_s and moving and not self._fault:
            self.suspicion_s = max(0.0, self.suspicion_s - _CLEARING * step_s)
            self.suspected_for = self.suspected_for if self.suspicion_s else None
        # At odds again after a contradiction: a lull proves nothing, until the suspicion is low.
        if self._retried and Effect.AT_ODDS in self.reasons:
            self._relapse = Health(State.DEGRADED, self.reasons[Effect.AT_ODDS])
        elif self._relapse:
            self._relapse = self._relapse if self.suspicion_s > _SUSPECT_S else None
            self.imposed = self.imposed or self._relapse

    def is_young(self, now_s: float) -> bool:
        """Whether the run may still rest on a false start."""
        return now_s - self._begun_s < _YOUNG_S

    def forgive(self) -> None:
        """While it is set aside, its disputes are held against it and not against the state."""
        most = _DISPUTED_SCANS if Effect.DISPUTED in self.reasons else 0
        self._disputes, self._dispute_s = min(self._disputes, most), 0.0

    @property
    def is_coherent(self) -> bool:
        """Whether its points agree on something, if not with the state."""
        return not (self.suspected_for and self.suspected_for.effect is Effect.INCOHERENT)

    @property
    def contradicts(self) -> bool:
        """Whether it shows the state to be wrong, and does not just fail to confirm it."""
        return self._dispute_s >= _LOST_AFTER_DISPUTE_S or Effect.OVERTURNED in self.reasons

    def disputes(self, now_s: float) -> bool:
        """Whether its points have lately agreed on another velocity."""
        return self._disputes >= _DISPUTED_SCANS or now_s < self._disputed_until_s

    def objection(self, now_s: float) -> str:
        """Why it does not confirm the state, or nothing."""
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
        return Health(State.DEGRADED, reason) if reason else TRACKING
