"""What one radar's scans say of the estimate: a leaky score of the evidence against it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from riod.estimates import Health, State
from riod.estimator.outcomes import Effect, Finding, Outcome
from riod.estimator.timeline import NO_SCANS

DEGRADED_AFTER_S = 0.5  # from the last confirming scan's own time
_LONGEST_STEP_S = 0.2  # a scan after a gap counts for no more than this

# The score is in seconds of scans that dispute the estimate.
_SUSPECT_S = 0.12  # two scans, as one may be chance
_CONTRADICTS_S = 0.8
_BELOW_CONTRADICTION_S = 0.6  # the most for evidence that need not be against the estimate
_LEAK = 0.4  # for each second of scans that confirm it
_CLEARING_MPS = 1.0
# A new run may rest on a false start, so for this long any evidence can contradict it. A run that
# follows a contradiction is exempt: the cause is then a lasting one, and must show itself.
_TRIAL_S = 3.0

DISPUTE = "the radar's points agree on a velocity that the IMU contradicts"
TRACKING = Health(State.TRACKING)


class _Rule(NamedTuple):
    confirms: bool = False  # the scan still does
    excusable: bool = False  # if another sensor confirms the pose
    weight: float = 0.0  # what a second of such scans adds to the score
    decides: bool = False  # they can raise it to a contradiction
    state: State | None = None  # which it imposes at once, whatever else is found


_RULES = {
    Effect.UNCONFIRMED: _Rule(excusable=True),
    Effect.INCOHERENT: _Rule(excusable=True, weight=0.4),
    Effect.DISPUTED: _Rule(excusable=True, weight=1, decides=True),
    Effect.REFUTED: _Rule(weight=3, decides=True),
    Effect.OVERTURNED: _Rule(weight=math.inf, decides=True),
    Effect.DOUBT: _Rule(confirms=True, state=State.DEGRADED),
    Effect.AT_ODDS: _Rule(confirms=True, weight=1, state=State.DEGRADED),
    Effect.VETO: _Rule(confirms=True, weight=1, state=State.LOST),
    Effect.NEEDS_HEIGHT: _Rule(confirms=True, state=State.LOST),
}


class Evidence:
    """The score outlives a run, so that a bad radar stays set aside."""

    def __init__(self) -> None:
        self.score_s = 0.0
        self.cause: Finding | None = None
        """What made the radar suspect. It stays so until the score is back at zero."""
        self.begin(-math.inf)

    def begin(self, time_s: float) -> None:
        """A new run."""
        self._trial_until_s = time_s + _TRIAL_S * (not self.contradicts)
        self.score_s = min(self.score_s, _BELOW_CONTRADICTION_S)
        self.confirmed_s = self.scan_s = time_s
        self.imposed: Health | None = None
        self._fault = ""

    def clear(self) -> None:
        """Its scans have proved a new estimate."""
        self.score_s, self.cause = 0.0, None

    def scan(
        self, time_s: float, outcomes: Sequence[Outcome], held: bool, aside: bool, speed_mps: float
    ) -> None:
        """Take a step's outcomes. `held` is whether an aid holds the height.

        While a radar is set `aside`, its disputes are no evidence against the estimate. It is then
        cleared by the way that it confirms, and not by the time, as rest fits every mounting.
        """
        step_s, self.scan_s = min(time_s - self.scan_s, _LONGEST_STEP_S), time_s
        self._fault, self.imposed, against = "", None, False
        for outcome in outcomes:
            for finding in outcome.findings:
                rule = _RULES[finding.effect]
                if rule.excusable and any(other.confirms_pose for other in outcomes):
                    continue
                if held and finding.effect is Effect.NEEDS_HEIGHT:
                    continue
                if not rule.confirms:
                    self._fault = finding.reason
                if rule.state and not (self.imposed and self.imposed.state is State.LOST):
                    self.imposed = Health(rule.state, finding.reason)
                if rule.weight and step_s:
                    against = True
                    self._raise(finding, rule, step_s, aside)
        if not self._fault:
            self.confirmed_s = time_s
            if self.score_s and not against:
                share = min(speed_mps / _CLEARING_MPS, 1) if aside else 1
                self.score_s = max(self.score_s - _LEAK * share * step_s, 0.0)
                self.cause = self.cause if self.score_s else None

    def _raise(self, finding: Finding, rule: _Rule, step_s: float, aside: bool) -> None:
        decides = not aside and (rule.decides or self.scan_s < self._trial_until_s)
        most_s = _CONTRADICTS_S if decides else _BELOW_CONTRADICTION_S
        raised_s = min(self.score_s + rule.weight * step_s, most_s)
        if raised_s > max(self.score_s, _SUSPECT_S):
            self.cause = finding
        self.score_s = max(self.score_s, raised_s)

    @property
    def contradicts(self) -> bool:
        """Whether it shows the estimate to be wrong, and does not just fail to confirm it."""
        return self.score_s >= _CONTRADICTS_S

    def objection(self, now_s: float) -> str:
        """Why it does not confirm the estimate, or nothing."""
        if self.cause:
            return self.cause.reason
        if now_s - self.scan_s > DEGRADED_AFTER_S:
            return NO_SCANS
        return self._fault if now_s - self.confirmed_s > DEGRADED_AFTER_S else ""

    def health(self, now_s: float) -> Health:
        """If this were the only radar, and the run not yet lost."""
        if self.imposed:
            return self.imposed
        reason = self.objection(now_s)
        return Health(State.DEGRADED, reason) if reason else TRACKING
