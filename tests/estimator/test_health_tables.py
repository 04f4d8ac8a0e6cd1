"""Tables of cases for the health logic: what state a series of the sensors' outcomes leads to."""

from types import SimpleNamespace

import numpy as np
import pytest

from riod.estimates import State
from riod.estimator.health import Judge
from riod.estimator.layout import HEIGHT
from riod.estimator.lifecycle import Phase
from riod.estimator.outcomes import NOTHING, Effect, Finding, Outcome
from riod.estimator.timeline import NO_SCANS

PERIOD_S = 1 / 16  # exact in binary, so that no case depends on rounding
TRACKING, DEGRADED, LOST = State.TRACKING, State.DEGRADED, State.LOST


def found(effect, *others):
    """The outcomes of a scan with this finding, whose reason is the effect's name."""
    return [Outcome(findings=(Finding(effect, effect.name),)), *others]


GOOD, SILENT = [NOTHING], None
EMPTY, INCOHERENT = found(Effect.UNCONFIRMED), found(Effect.INCOHERENT)
DISPUTED, REFUTED = found(Effect.DISPUTED), found(Effect.REFUTED)
HOLDS, CONFIRMED = Outcome(holds_height=True), Outcome(confirms_pose=True)


class Run:
    """A judge that is given outcomes directly, in place of a filter's."""

    def __init__(self, radars=1, age_s=4.0):
        self.life = SimpleNamespace(
            phase=Phase.RUNNING,
            predictor=SimpleNamespace(velocity_sigma_mps=0.05),
            drift=SimpleNamespace(
                covariance=np.zeros((9, 9)),
                state=SimpleNamespace(velocity=(1.0, 0.0, 0.0)),
                slope_sigmas=(0.005, 0.005),
            ),
            start_problem="",
            loss="",
        )
        self.timeline = SimpleNamespace(scan_s=0.0, problem=NO_SCANS, silence=lambda radar: "")
        self.judge, self.now_s, self.jumps = Judge(self.life, self.timeline, radars), 0.0, 0
        self.judge.begin(0, 0.0)
        self.play([(age_s, *[GOOD] * radars)])

    def play(self, spans):
        """Each span is its duration, and then the outcomes of each radar's scans in it."""
        for duration_s, *radars in spans:
            for _ in range(round(duration_s / PERIOD_S)):
                self.now_s += PERIOD_S
                for radar, outcomes in enumerate(radars):
                    if outcomes is not SILENT:
                        aside = self.judge.sets_aside(radar, self.now_s)
                        self.jumps += self.judge.scan(radar, self.now_s, outcomes, aside)
        return self

    @property
    def health(self):
        health = self.judge.health(self.now_s)
        return health.state, health.reason


ONE_RADAR = {
    "good scans": ([(1, GOOD)], TRACKING, ""),
    "a short silence": ([(0.45, SILENT)], TRACKING, ""),
    "over half a second of silence": ([(0.6, SILENT)], DEGRADED, NO_SCANS),
    "nearly two seconds of it": ([(1.9, SILENT)], DEGRADED, NO_SCANS),
    "two seconds of it": ([(2, SILENT)], LOST, NO_SCANS),
    "one good scan ends a silence": ([(1.5, SILENT), (PERIOD_S, GOOD)], TRACKING, ""),
    "a few empty scans": ([(0.45, EMPTY)], TRACKING, ""),
    "empty scans count as silence": ([(0.6, EMPTY)], DEGRADED, "UNCONFIRMED"),
    "two seconds of them": ([(2, EMPTY)], LOST, "UNCONFIRMED"),
    "anchors excuse empty scans": ([(3, found(Effect.UNCONFIRMED, CONFIRMED))], TRACKING, ""),
    "one dispute may be chance": ([(PERIOD_S, DISPUTED)], TRACKING, ""),
    "two disputes": ([(2 * PERIOD_S, DISPUTED)], DEGRADED, "DISPUTED"),
    "disputes for 0.75 s": ([(0.75, DISPUTED)], DEGRADED, "DISPUTED"),
    "disputes for 0.8 s": ([(0.8, DISPUTED)], LOST, "DISPUTED"),
    "the doubt outlasts its cause": ([(0.5, DISPUTED), (1.1, GOOD)], DEGRADED, "DISPUTED"),
    "and then ends": ([(0.5, DISPUTED), (1.35, GOOD)], TRACKING, ""),
    "good scans between disputes do not excuse them": (
        [(2 * PERIOD_S, DISPUTED), (PERIOD_S, GOOD)] * 7 + [(2 * PERIOD_S, DISPUTED)],
        LOST,
        "DISPUTED",
    ),
    "rare disputes never add up": ([(PERIOD_S, DISPUTED), (0.25, GOOD)] * 40, TRACKING, ""),
    "a scan after a gap counts for little": (
        [(1.5, SILENT), (PERIOD_S, DISPUTED)],
        DEGRADED,
        "DISPUTED",
    ),
    "anchors excuse disputed scans": ([(3, found(Effect.DISPUTED, CONFIRMED))], TRACKING, ""),
    "refuted for 0.25 s": ([(0.25, REFUTED)], DEGRADED, "REFUTED"),
    "refuted for 0.3 s": ([(0.3, REFUTED)], LOST, "REFUTED"),
    "nothing confirms_pose for a refuted pose": (
        [(0.3, found(Effect.REFUTED, CONFIRMED))],
        LOST,
        "REFUTED",
    ),
    "overturned once": ([(PERIOD_S, found(Effect.OVERTURNED))], LOST, "OVERTURNED"),
    "a doubt acts at once": ([(PERIOD_S, found(Effect.DOUBT))], DEGRADED, "DOUBT"),
    "it never stops the poses": ([(10, found(Effect.DOUBT))], DEGRADED, "DOUBT"),
    "and it ends at once": ([(10, found(Effect.DOUBT)), (PERIOD_S, GOOD)], TRACKING, ""),
    "at odds, in a settled run": ([(10, found(Effect.AT_ODDS))], DEGRADED, "AT_ODDS"),
    "a veto wins over a doubt": (
        [(PERIOD_S, found(Effect.VETO, *found(Effect.DOUBT)))],
        LOST,
        "VETO",
    ),
    "no elevation, and no aid": ([(PERIOD_S, found(Effect.NEEDS_HEIGHT))], LOST, "NEEDS_HEIGHT"),
    "no elevation, and an aid that pauses": (
        [(1, found(Effect.NEEDS_HEIGHT, HOLDS)), (2.9, found(Effect.NEEDS_HEIGHT))],
        TRACKING,
        "",
    ),
    "no elevation, and an aid that has ended": (
        [(1, found(Effect.NEEDS_HEIGHT, HOLDS)), (3.1, found(Effect.NEEDS_HEIGHT))],
        LOST,
        "NEEDS_HEIGHT",
    ),
}


@pytest.mark.parametrize("case", ONE_RADAR)
def test_one_radar(case):
    spans, *health = ONE_RADAR[case]
    assert list(Run().play(spans).health) == health


@pytest.mark.parametrize(
    ("age_s", "outcomes", "contradicted"),
    [
        (4, SILENT, False),
        (4, EMPTY, False),
        (4, INCOHERENT, False),
        (4, found(Effect.AT_ODDS), False),
        (4, DISPUTED, True),
        (0.25, EMPTY, False),
        (0.25, INCOHERENT, True),  # a new run may rest on a false start
        (0.25, found(Effect.AT_ODDS), True),
    ],
)
def test_what_shows_the_estimate_to_be_wrong_and_not_just_unconfirmed(
    age_s, outcomes, contradicted
):
    assert Run(age_s=age_s).play([(2.5, outcomes)]).judge.contradicted == contradicted


# The spans; the state; the start of each radar's problem.
TWO_RADARS = {
    "one falls silent": ([(5, SILENT, GOOD)], TRACKING, [NO_SCANS, ""]),
    "one sees nothing": ([(5, GOOD, EMPTY)], TRACKING, ["", "UNCONFIRMED"]),
    "one disputes the other": ([(5, GOOD, DISPUTED)], TRACKING, ["", "set aside: DISPUTED"]),
    "one fits nothing": ([(5, INCOHERENT, GOOD)], TRACKING, ["set aside: INCOHERENT", ""]),
    "it comes back": ([(5, GOOD, DISPUTED), (1.6, GOOD, GOOD)], TRACKING, ["", ""]),
    "both fall silent": ([(2, SILENT, SILENT)], LOST, [NO_SCANS, NO_SCANS]),
    "the better one falls silent": (
        [(2, GOOD, DISPUTED), (1, SILENT, DISPUTED)],
        LOST,
        [NO_SCANS, "DISPUTED"],
    ),
    "a silent one lifts no veto": ([(1, SILENT, found(Effect.VETO))], LOST, [NO_SCANS, "VETO"]),
}


@pytest.mark.parametrize("case", TWO_RADARS)
def test_two_radars(case):
    spans, state, problems = TWO_RADARS[case]
    run = Run(radars=2).play(spans)
    assert run.health[0] is state
    assert [run.judge.radar_problem(radar, run.now_s) for radar in (0, 1)] == problems


def test_rest_does_not_clear_a_radar_because_it_fits_any_mounting():
    run = Run(radars=2).play([(5, GOOD, DISPUTED)])
    run.life.drift.state.velocity = (0.0, 0.0, 0.0)
    assert run.play([(20, GOOD, GOOD)]).judge.sets_aside(1, run.now_s)


@pytest.mark.parametrize(
    ("sigma_mps", "state"),
    [(0.25, TRACKING), (0.26, DEGRADED), (1.9, DEGRADED), (2.0, LOST), (np.nan, LOST)],
)
def test_the_velocity_s_sigma(sigma_mps, state):
    run = Run()
    run.life.predictor.velocity_sigma_mps = sigma_mps
    assert run.health[0] is state
    assert (run.judge.review_s(run.now_s) <= run.now_s) == (state is LOST)


@pytest.mark.parametrize(
    ("held_m", "now_m", "unheld_s", "state"),
    [
        (0.0, 0.45, 4, TRACKING),
        (0.0, 0.55, 4, DEGRADED),
        (0.0, 0.55, 2, TRACKING),  # an aid may pause, as at a door
        (1.0, 1.05, 4, TRACKING),  # only the drift since it was held counts
    ],
)
def test_the_height_s_sigma(held_m, now_m, unheld_s, state):
    run = Run()
    run.life.drift.covariance[HEIGHT, HEIGHT] = held_m**2
    run.play([(1, [HOLDS])])
    run.life.drift.covariance[HEIGHT, HEIGHT] = now_m**2
    assert run.play([(unheld_s, GOOD)]).health[0] is state
    assert bool(run.judge.height_problem(run.now_s)) == (state is DEGRADED)


@pytest.mark.parametrize(
    ("spans", "jumps"),
    [
        ([(1, found(Effect.DOUBT)), (1, GOOD)], 0),
        ([(PERIOD_S, [Outcome(jumped=True)]), (1, GOOD)], 1),
        ([(0.25, found(Effect.VETO)), (1, GOOD)], 1),  # the filter has moved while no pose was sent
    ],
)
def test_what_counts_as_a_jump(spans, jumps):
    assert Run().play(spans).jumps == jumps


@pytest.mark.parametrize(
    ("phase", "now_s", "start_problem", "health"),
    [
        (Phase.WAITING, -np.inf, "", (State.WAITING, "no samples from the IMU")),
        (Phase.WAITING, 5.0, "", (State.WAITING, NO_SCANS)),
        (Phase.STARTING, 0.1, "", (State.INITIALIZING, "finding tilt and velocity")),
        (Phase.STARTING, 0.1, "few points", (State.INITIALIZING, "few points")),
        (Phase.STARTING, 5.0, "few points", (State.WAITING, NO_SCANS)),
        (Phase.COASTING, 0.1, "", (LOST, "the last loss")),
        (Phase.COASTING, 5.0, "", (LOST, NO_SCANS)),
        (Phase.LOST, 0.1, "few points", (LOST, "few points")),
    ],
)
def test_outside_a_run(phase, now_s, start_problem, health):
    run = Run(age_s=0)
    run.life.phase, run.life.start_problem, run.life.loss = phase, start_problem, "the last loss"
    run.now_s = now_s
    assert run.health == health
