"""The estimator's errors. They do not depend on the computer."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import get_args

import numpy as np

from benchmarks.estimator.flights import (
    OUTSIDE_FLIGHTS,
    UNKIND_RIGS,
    Case,
    Table,
    ours,
    outside,
    run,
    walk,
)
from riod import rotations
from riod.config.estimator import Addition
from riod.sim import simulate

SCENARIOS = ("hall", "sparse", "fast", "hover", "rough", "corridor", "outdoor", "shaky")
SEEDS = range(301, 306)  # none of these was used for tuning
NO_OFFSET = "radar.time_offset_s=0"
THESIS = ("estimator.formulation=thesis",)


def recorded() -> Table:
    yield ["Recording", "Gap or MAE, m", "Also"]
    for label, settings in [
        ("walk", []),
        ("walk, no time offset stated", [NO_OFFSET]),
        ("walk, without its barometer", ["estimator.barometer=false"]),
    ]:
        outcome = run(walk(), *settings)
        found = outcome.replay.estimator.calibration
        yield [
            label,
            f"{np.linalg.norm(outcome.gap_m):.2f}",
            f"{np.linalg.norm(outcome.gap_m[:2]):.2f} m horizontally; "
            f"offset {found.time_offset_s:.3f} s; pitch {found.rotation_deg[1]:.1f}°",
        ]
    for name in OUTSIDE_FLIGHTS:
        _, _, metrics, nees = run(outside(name))
        assert metrics
        yield [
            f"{name}-1",
            f"{metrics.mae_m:.3f}",
            f"drift {metrics.drift_percent:.2f} %; NEES {nees:.1f}",
        ]


def _figures(name: str, seed: int) -> list[float]:
    result, _, m, nees = run(ours(name, seed))
    assert m
    return [m.mae_m, m.drift_percent or 0, m.yaw_rmse_deg, nees, result.estimator.resets]


def simulated() -> Table:
    yield ["Scenario", "MAE, m", "Worst MAE, m", "Final drift, %", "Yaw RMSE, °", "NEES", "Resets"]

    def row(label: str, figures: list[list[float]]) -> list[str]:
        mae, drift, yaw, nees, resets = np.transpose(figures)
        means = f"{drift.mean():.2f} {yaw.mean():.2f} {nees.mean():.2f} {resets.sum():.0f}"
        return [label, f"{mae.mean():.3f}", f"{mae.max():.3f}", *means.split()]

    every = []
    with ProcessPoolExecutor() as pool:
        for name in SCENARIOS:
            figures = list(pool.map(partial(_figures, name), SEEDS))
            every += figures
            yield row(name, figures)
    yield row(f"all {len(every)} flights", every)


def mounting() -> Table:
    yield ["Seed", "Position error, cm", "Rotation error, °"]
    for seed in SEEDS:
        flight = simulate("agile", seed)
        found = run(
            Case(flight.samples, flight.config),
            f"radar.position_m={[p - 0.4 for p in flight.radar_position_m]}",
            f"radar.rotation_deg={[a + 20 for a in flight.radar_rotation_deg]}",
            "radar.position_sigma_m=0.5",
            "radar.rotation_sigma_deg=25",
        ).replay.estimator.calibration
        true, estimated = rotations.matrix_from_rpy(
            np.radians([flight.radar_rotation_deg, found.rotation_deg])
        )
        shift_m = np.linalg.norm(np.subtract(found.position_m, flight.radar_position_m))
        turn_deg = np.degrees(np.linalg.norm(rotations.log(true @ estimated.T)))
        yield [str(seed), f"{100 * shift_m:.1f}", f"{turn_deg:.2f}"]


def _errors(
    variants: list[tuple[str, ...]], name: str, seed: int | None
) -> list[tuple[float, float]]:
    case = outside(name) if seed is None else ours(name, seed)
    outcomes = [run(case, *settings) for settings in variants]
    return [(o.metrics.mae_m, o.nees) for o in outcomes if o.metrics]


def ablation() -> Table:
    variants: dict[str, tuple[str, ...]] = {"riod": ()}
    variants |= {f"without `{a}`": (f"estimator.without=['{a}']",) for a in get_args(Addition)}
    variants["the thesis' formulation"] = THESIS
    settings = list(variants.values())
    flights = [(name, None) for name in OUTSIDE_FLIGHTS] + [
        (name, SEEDS[0]) for name in (*SCENARIOS, *UNKIND_RIGS)
    ]
    with ProcessPoolExecutor() as pool:
        results = np.array(list(pool.map(partial(_errors, settings), *zip(*flights, strict=True))))
    mae, nees = results.transpose(2, 1, 0)
    names = [f"{name}-1" if seed is None else name for name, seed in flights]

    yield ["Variant", "Walk gap, m", "MAE, m", "NEES", "Flight that suffers most"]
    for index, label in enumerate(variants):
        gap_m = np.linalg.norm(run(walk(), *settings[index]).gap_m)
        worst = np.argmax(mae[index] / mae[0])
        change = f"{names[worst]}: {mae[0, worst]:.3f} to {mae[index, worst]:.3f} m"
        typical = np.exp(np.log([mae[index], nees[index]]).mean(axis=1))
        yield [
            label,
            f"{gap_m:.2f}",
            f"{typical[0]:.3f}",
            f"{typical[1]:.1f}",
            change * bool(index),
        ]
