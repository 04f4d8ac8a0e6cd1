"""The daemon's health: the estimator's, corrected by what reaches the autopilot."""

import math

from riod.drivers.autopilot.session import AutopilotSession
from riod.estimates import Health, State

POSE_GAP_S = 0.15
"""A longer gap between poses is reported. PX4 starts fusing only with gaps under 200 ms."""
POSE_LOSS_S = 0.4
"""PX4 stops fusing after this long."""
_CALM_S = 1.0
"""How long after a gap the state stays degraded, so that bursts do not make it flicker."""
_CLEAR_S = 0.5
"""How long the estimator must be content before the state is tracking again."""
_FLYING = (State.TRACKING, State.DEGRADED)
_GAP_REASONS = {
    "poses_not_finite": "the estimate is not a number. Restart riod, and report the recording.",
    "poses_link_full": "the autopilot link is full. Check its baud rate and flow control.",
    "poses_too_old": "the IMU data comes late. Check the link and the CPU load.",
}
_NO_IMU = "the IMU data has gaps or comes in bursts. Check the cable, and prefer a UART to USB."
_HELD_UP = "riod was held up. Stop other programs, or run it as the service, which has priority."


class Judge:
    """Once the autopilot has had poses, none means lost. Ask about every 50 ms."""

    def __init__(self, session: AutopilotSession) -> None:
        self._session = session
        self._withheld = dict.fromkeys(_GAP_REASONS, 0)
        self._gap_reason = ""
        self._doubt = Health(State.DEGRADED)
        self._gap_s = self._doubted_s = -math.inf
        self._judged_s = math.inf

    def health(self, now_s: float, own: Health, sent_s: float, radar_problem: str) -> Health:
        """From the estimator's `own`, the time of the last pose, and why no radar gives scans."""
        session, flown = self._session, sent_s > -math.inf
        self._explain_gaps(now_s, sent_s)
        if problem := session.problem(now_s):
            return Health(State.LOST if flown else State.WAITING, problem)
        if own.state not in _FLYING:
            state = State.WAITING if radar_problem and own.state is not State.LOST else own.state
            return Health(State.LOST if flown else state, radar_problem or own.reason)
        if not flown:
            return Health(State.INITIALIZING, self._gap_reason or "the first pose is on its way.")
        if now_s - sent_s > POSE_GAP_S:
            self._gap_s = now_s
            if now_s - sent_s > POSE_LOSS_S:
                return Health(State.LOST, self._gap_reason or _NO_IMU)
        if self._gap_reason == _HELD_UP:  # which also holds up the scans
            return Health(State.DEGRADED, _HELD_UP)
        if own.state is State.DEGRADED:
            self._doubt, self._doubted_s = Health(own.state, radar_problem or own.reason), now_s
        if now_s - self._doubted_s < _CLEAR_S:
            return self._doubt
        if now_s - self._gap_s < _CALM_S:
            return Health(State.DEGRADED, self._gap_reason or _NO_IMU)
        if session.is_unheard(now_s):
            return Health(State.DEGRADED, "the autopilot has stopped answering. Check its RX wire.")
        return own

    def _explain_gaps(self, now_s: float, sent_s: float) -> None:
        judged_s, self._judged_s = self._judged_s, now_s
        withheld = ""
        for name, reason in _GAP_REASONS.items():
            if (count := self._session.counters.get(name, 0)) != self._withheld[name]:
                self._withheld[name], withheld = count, withheld or reason
        if now_s - judged_s > POSE_GAP_S:
            self._gap_reason, self._gap_s = _HELD_UP, now_s
        elif withheld and self._gap_reason != _HELD_UP:
            self._gap_reason = withheld
        elif now_s - self._gap_s > _CALM_S and now_s - sent_s < POSE_GAP_S:
            self._gap_reason = ""
