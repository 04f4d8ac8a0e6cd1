"""To find a landmark again closes a loop, which is most of the accuracy among few reflectors."""

import numpy as np
import pytest

from riod.estimator.learned.inputs import Column
from riod.estimator.learned.model import Model
from riod.learn.labels import NEIGHBOURS, labels_of, right_pairs
from riod.learn.scoring import Score
from riod.learn.simulated import true_poses
from riod.learn.watching import WatchedEstimator
from riod.sim import simulate
from tests.learn.identities import TrueIdentities


@pytest.fixture(scope="module")
def sparse():
    flight = simulate("sparse", 7, 45.0)
    estimator = WatchedEstimator(flight.config)
    estimator.run(flight.samples)
    return flight, estimator.matchings


def score_of_the_long_unseen(flight, matchings, answers):
    truth, score = TrueIdentities(flight), Score()
    for matching, chosen in zip(matchings, answers, strict=True):
        truth.add(matching)
        old = np.flatnonzero(matching.pair.tracks[:, Column.AGE] > NEIGHBOURS)
        score.add(chosen[old], right_pairs(matching, truth.known)[old])
    assert score.possible > 30
    return score


def test_labels_know_a_landmark_that_comes_back(sparse):
    score = score_of_the_long_unseen(*sparse, labels_of(sparse[1], true_poses(*sparse)))
    assert min(score.precision, score.recall) > 0.8


def test_the_shipped_model_finds_it_too(sparse):
    model = Model()
    answers = [model.match(m.pair.tracks, m.pair.points) for m in sparse[1]]
    score = score_of_the_long_unseen(*sparse, answers)
    assert min(score.precision, score.recall) > 0.8
