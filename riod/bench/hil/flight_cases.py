"""The cases of a closed-loop flight that is over: the true vehicle's checks, then the poses'."""

from riod.bench.hil import flight_judge, judge, limits
from riod.bench.hil.companion import Companion
from riod.bench.hil.courses import COURSES
from riod.bench.hil.flight import Flight, Leg
from riod.bench.hil.plan import FAULTS, MODES, OUTAGES, Plan
from riod.bench.hil.results import Case, Check, Findings
from riod.bench.hil.tampering import SIGNALS


def judge_flight(flight: Flight) -> list[Case]:
    """One for each leg, and a skipped one for each that was planned but not flown."""
    plan = flight.plan
    control = limits.read_control()[plan.kind][flight.config.autopilot.message]
    cases = [_judge(flight, leg, control) for leg in flight.legs]
    flown = {(leg.mode, leg.fault) for leg in flight.legs}
    for mode in plan.modes or ("",):
        for fault in ("", *plan.faults):
            if (mode, fault) not in flown:
                why = "the flight had ended" if flight.applies(fault) else "PX4 simulates one IMU"
                cases.append(Case(_name(plan, mode, fault), why, "skipped"))
    return cases


def _name(plan: Plan, mode: str, fault: str) -> str:
    first = "steady" if plan.faults or plan.modes else "closed_loop"
    return "/".join(filter(None, (mode, fault))) or first


def _describe(flight: Flight, leg: Leg) -> str:
    if leg.fault:
        return FAULTS[leg.fault].description
    if leg.mode:
        return f"all the time in {MODES[leg.mode]}"
    plan, message = flight.plan, flight.config.autopilot.message.upper()
    radar = ", with a poor radar" if plan.poor_radar else ""
    return f"{plan.duration_s:g} s on {message}: {COURSES[plan.course].summary}{radar}"


def _judge(flight: Flight, leg: Leg, control: limits.Lurches) -> Case:
    checks, figures = [Check.without("flown", leg.problem), *leg.checks], {}
    if flight.has_flown:
        figures = flight_judge.bench_figures(flight.station.truth, (leg.start_s, leg.end_s))
        findings = [_judge_vehicle(flight, leg, control)]
        if flight.companion and (leg.fault or not leg.mode):
            findings.append(_judge_poses(flight, flight.companion, leg))
        for more_checks, more_figures in findings:
            checks, figures = checks + more_checks, figures | more_figures
    name = _name(flight.plan, leg.mode, leg.fault)
    return Case.judged(name, _describe(flight, leg), leg.end_s - leg.start_s, checks, figures)


def _judge_vehicle(flight: Flight, leg: Leg, control: limits.Lurches) -> Findings:
    pilot, span, radio_lost = flight.pilot, (leg.start_s, leg.end_s), leg.fault == "radio_loss"
    errors = pilot.strays(span, may_stop=radio_lost) if leg.mode else pilot.errors(span)
    if not (leg.mode or leg.fault):
        return [flight_judge.height(errors)], {"wander_m": flight_judge.wander_m(errors)}
    if leg.problem and not len(errors):
        return [], {}
    if leg.fault != "ground_restart":  # which must take off as if nothing had happened
        errors = errors - errors[:1]
    checks = flight_judge.climb_and_turn(errors)
    if leg.fault:
        limit_m = limits.lurch_limit_m(control, leg.mode, leg.fault)
        checks.insert(0, flight_judge.lurch(errors, limit_m))
    if leg.fault and leg.mode:
        checks.append(Check.without("mode", pilot.mode_problem(span, leg.mode, radio_lost)))
    return checks, {}


def _judge_poses(flight: Flight, companion: Companion, leg: Leg) -> Findings:
    plan, span, (poses, _) = flight.plan, (leg.start_s, leg.end_s), companion.poses(leg.end_s)
    checks, figures = [], {"resets": flight_judge.resets(poses, leg.start_s)}
    if leg.fault in (*OUTAGES, "imu_failover", "ground_restart"):
        checks.append(flight_judge.recovery(poses, leg.cause_ended_s, leg.end_s))
    if leg.fault in ("radar_long_gap", "restart", "ground_restart"):
        figures["outage_s"] = judge.largest_gap_s(poses.arrivals_s, span)
    else:
        checks.append(flight_judge.unbroken(poses, span))
    if leg.fault in SIGNALS:
        checks.append(companion.corrected(leg.fault, span))
    if not leg.fault:
        checks.append(judge.tracking_share(poses.tracking))
        figures["forwarded_poses"] = flight.station.forwarded_poses
    if not (plan.faults or plan.modes):
        truth = flight.station.truth.trajectory()
        measured, more = flight_judge.drift(poses.sent, truth, plan.duration_s, plan.poor_radar)
        checks, figures = checks + measured, figures | more
    return checks + judge.honesty(poses, leg.start_s), figures
