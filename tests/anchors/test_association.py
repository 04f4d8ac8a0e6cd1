import numpy as np

from riod.estimator.sensors.anchors.association import Associator

SIGMA_M = 0.01


def match(associator, predicted_m, ranges_m, sigma_m=0.004):
    residuals = np.array(ranges_m, float) - np.array(predicted_m)[:, None]
    covariance = sigma_m**2 * np.eye(len(predicted_m))
    pairs = associator.match(residuals[..., None], covariance, np.array([SIGMA_M**2]))
    return {pair.anchor: pair.echo for pair in pairs}


def following(predicted_m, ranges_m):
    associator = Associator()
    for _ in range(6):
        match(associator, predicted_m, ranges_m)
    return associator


def test_each_echo_goes_to_its_anchor_and_the_gate_keeps_out_the_rest():
    anchors = [0.9, 0.6, 0.75]
    associator = following(anchors, anchors)
    assert match(associator, anchors, [0.3, 0.61, 0.81, 0.89]) == {0: 3, 1: 1}
    assert match(associator, anchors, []) == {}


def test_one_echo_serves_one_anchor():
    associator = following([0.6, 0.62], [0.6, 0.62])
    assert len(match(associator, [0.6, 0.62], [0.603])) == 1


def test_a_missing_anchor_takes_only_an_echo_that_lasts():
    associator = following([0.6, 0.9], [0.6])
    found = [1 in match(associator, [0.6, 0.9], [0.6, 0.92]) for _ in range(3)]
    assert found == [False, False, True]


def test_a_neighbours_echo_does_not_vouch_for_a_false_one():
    associator = following([0.95, 0.89], [0.95])
    assert match(associator, [0.95, 0.89], [0.917, 0.95]) == {0: 1}


def test_the_previous_scans_choose_between_two_echoes():
    for sign in (-1, 1):
        associator = Associator()
        for _ in range(3):
            match(associator, [1.0], [1 + sign * 0.06], sigma_m=0.05)
        assert match(associator, [1.0], [1 - sign * 0.16, 1 + sign * 0.06], 0.05) == {0: 1}


def test_two_lasting_echoes_that_fit_alike_are_both_left():
    associator = Associator()
    assert not any(match(associator, [1.0], [0.95, 1.05], sigma_m=0.05) for _ in range(6))
