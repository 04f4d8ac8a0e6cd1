"""Labelled flights, and their split into those to train on and those to judge by."""

import hashlib
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from riod.errors import InputError
from riod.learn.examples import Example

_VALIDATION_SHARE = 0.1


class LabelledFlight(Struct, frozen=True, eq=False):
    """The examples of one flight."""

    name: str
    recorded: bool
    examples: list[Example]


def split(
    flights: Sequence[LabelledFlight], seed: int
) -> tuple[list[LabelledFlight], list[LabelledFlight]]:
    """Flights for training, and for validation. Neighbouring scans are too alike to be parted.

    Recorded and simulated flights each give their share, if there are two or more of them.
    """
    flights = [flight for flight in flights if flight.examples]
    rng = np.random.default_rng(seed)
    held: set[LabelledFlight] = set()
    for recorded in (True, False):
        kind = [flight for flight in flights if flight.recorded == recorded]
        if len(kind) > 1:
            count = max(1, round(_VALIDATION_SHARE * len(kind)))
            held |= {kind[index] for index in rng.permutation(len(kind))[:count]}
    if not held:
        raise InputError(
            "training needs two recorded or two simulated flights, since one is kept for "
            "validation. Give more recordings, or raise --simulated."
        )
    return [f for f in flights if f not in held], [f for f in flights if f in held]


def examples_in(flights: Sequence[LabelledFlight]) -> list[Example]:
    """The examples of all these flights, in one list."""
    return [example for flight in flights for example in flight.examples]


def fingerprint(flights: Sequence[LabelledFlight]) -> str:
    """A text that changes with any input or label."""
    digest = hashlib.sha256()
    for example in examples_in(flights):
        for array in (example.tracks, example.points, example.labels):
            digest.update(array.tobytes())
    return digest.hexdigest()
