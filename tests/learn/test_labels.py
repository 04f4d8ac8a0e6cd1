import numpy as np
import pytest
from msgspec.structs import replace

from riod.errors import InputError
from riod.learn.examples import examples_of
from riod.learn.flights import LabelledFlight, fingerprint, split
from riod.learn.labels import labels_of
from riod.learn.scoring import Score
from riod.learn.simulated import simulated_examples, true_poses
from tests.learn.identities import TrueIdentities


def test_labels_from_poses_are_better_than_the_geometric_matches(flight, matchings):
    found = labels_of(matchings, true_poses(flight, matchings))
    labelled = [replace(m, chosen=c) for m, c in zip(matchings, found, strict=True)]
    score = TrueIdentities(flight).score(labelled)
    assert score.precision > TrueIdentities(flight).score(matchings).precision > 0.8
    assert score.recall > 0.9


def test_labels_do_not_depend_on_the_origin_of_the_world(flight, matchings):
    poses = true_poses(flight, matchings[-30:])
    far = replace(poses, positions_m=poses.positions_m + np.array([5e5, 5e6, 400]))
    here, there = (
        np.concatenate([example.labels for example in examples_of(matchings[-30:], each)])
        for each in (poses, far)
    )
    assert (here >= 0).sum() > 500
    assert (here == there).mean() > 0.999


def test_a_score_counts_each_reflector_once():
    # Two tracks follow the first point's reflector; the third track's point is missed.
    right = np.array([[1, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0]], bool)
    score = Score()
    score.add(np.array([-1, 0, -1, 2]), right)
    assert (score.made, score.right, score.possible) == (2, 1, 2)
    assert str(score) == "precision 50.0%, recall 50.0%"


def test_simulated_flights_follow_from_the_seed():
    first, again, other = (
        fingerprint([LabelledFlight("", False, simulated_examples(seed, 7))]) for seed in (1, 1, 2)
    )
    assert first == again != other


def flights(recorded, simulated):
    kinds = [True] * recorded + [False] * simulated
    return [LabelledFlight(str(number), kind, [None]) for number, kind in enumerate(kinds)]


@pytest.mark.parametrize(
    "recorded, simulated, held", [(0, 2, [False]), (1, 20, [False] * 2), (3, 9, [True, False])]
)
def test_whole_flights_are_held_out(recorded, simulated, held):
    everything = flights(recorded, simulated)
    training, validation = split(everything, 0)
    assert [flight.recorded for flight in validation] == held
    assert set(training) == set(everything) - set(validation)


def test_one_flight_of_a_kind_cannot_be_split():
    with pytest.raises(InputError, match="raise --simulated"):
        split(flights(1, 1), 0)
