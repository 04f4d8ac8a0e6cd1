import numpy as np
import pytest

from riod.mapping.graph import Edge, PoseGraph
from riod.mapping.odometry import window_of
from riod.mapping.places import carried, seen_from

SIGMAS = np.array([0.02, 0.05, 0.03, 0.01])


def chain(steps):
    graph = PoseGraph()
    for step in steps:
        graph.extend(step, np.diag(SIGMAS**2))
    return graph


def test_a_sure_closure_is_met_and_spread_along_the_chain():
    graph = chain(np.tile([2.0, 0.0, 0.05, np.pi / 10 + 0.01], (21, 1)))
    graph.close(Edge(1, 21, np.zeros(4), np.eye(4) * 1e-8))
    graph.solve(graph.places[1:])
    steps = seen_from(graph.places[1:-1], graph.places[2:])
    assert steps == pytest.approx(np.tile([2.0, 0.0, 0.0, np.pi / 10], (20, 1)), abs=2e-3)


def test_a_closure_loses_its_weight_when_more_contradict_it_and_regains_it():
    graph = PoseGraph()
    graph.extend(np.zeros(4), np.eye(4))

    def close(y_m):
        node = graph.extend(np.zeros(4), np.eye(4) * 1e-4)
        graph.close(Edge(0, node, np.array([0, y_m, 0, 0]), np.diag(SIGMAS**2)))
        graph.solve(np.zeros((node, 4)))
        return round(graph.places[-1, 1], 1)

    assert [close(y_m) for y_m in (1, 1, -1)] == [1, 1, 1]
    assert [close(-1), close(-1)][-1] == -1 and graph.held.tolist() == [0, 0, 1, 1, 1]
    assert [close(1), close(1)][-1] == 1 and graph.held.tolist() == [1, 1, 0, 0, 0, 1, 1]
    assert graph.without_closures().places == pytest.approx(0)


def test_the_uncertainty_between_two_nodes_is_that_of_noisy_chains():
    rng = np.random.default_rng(0)
    steps = rng.uniform([1, -1, 0, -0.5], [2, 1, 0.1, 0.8], (12, 4))
    graph = chain(steps)
    ends = np.tile(graph.places[4], (20_000, 1))
    for step in steps[4:]:
        ends = carried(
            carried(ends, np.tile(step, (len(ends), 1))), rng.normal(0, SIGMAS, ends.shape)
        )
    assert graph.uncertainty(4, 12) == pytest.approx(np.cov(ends.T), rel=0.06, abs=3e-4)


def test_an_unsure_first_heading_swings_the_window_about_the_start():
    graph = PoseGraph()
    graph.extend(np.array([1.0, 2.0, 0.0, 0.3]), np.diag([1.0, 1.0, 1.0, 0.02]))
    graph.extend(np.array([30.0, 5.0, 0.0, 1.0]), np.eye(4) * 1e-8)
    window = window_of(graph.places[2], graph.uncertainty(0, 2))
    assert window.pivot_m == pytest.approx([1, 2], abs=0.01)
    assert window.radius_m == pytest.approx(4, abs=0.01)


def test_the_factors_are_exact_however_much_they_fill_in():
    rng = np.random.default_rng(0)
    graph = chain(np.zeros((150, 4)) + np.array([0, 0, 1.0, 0]))
    pairs = [(n, n + 1) for n in range(150)]
    for start, end in np.sort([rng.choice(151, 2, replace=False) for _ in range(300)]).tolist():
        graph.close(Edge(start, end, np.array([0, 0, end - start, 0.0]), np.diag(SIGMAS**2)))
        pairs.append((start, end))
    rows = np.array([np.eye(151)[end] - np.eye(151)[start] for start, end in pairs])[:, 1:]
    dense = np.linalg.inv(rows.T @ rows)[-1, -1] * np.diag(SIGMAS**2)
    assert graph.uncertainty(0, 150) == pytest.approx(dense, rel=1e-9, abs=1e-15)
