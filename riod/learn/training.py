"""Fits the network to labelled examples, an epoch at a time."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from msgspec import Struct
from torch import Tensor

from riod.estimator.learned.inputs import Table
from riod.estimator.learned.model import choose
from riod.learn.examples import Example
from riod.learn.network import Design, Network
from riod.learn.scoring import Score
from riod.learn.watching import Integers

ACCEPTANCE = 0.4
"""The chance that a match must exceed."""

_BATCH = 8
_PEAK_RATE = 4e-3
_WARM_UP = 0.03  # of all steps
_PADDING_LABEL = -100
_USUAL_TRACKS = 50  # a batch is weighted by its tracks, so that sparse scans count for less
_SIZE_JITTER = 0.15


class Validation(Struct, frozen=True):
    """How well the network agrees with the labels of flights that it is not trained on."""

    loss: float
    score: Score


class Trainer:
    """The same seed and examples give the same weights, whether or not it is resumed."""

    def __init__(self, design: Design, seed: int, epochs: int) -> None:
        torch.manual_seed(seed)
        torch.set_flush_denormal(True)  # distant pairs give denormal numbers, which are slow
        self.network = Network(design)
        self.optimiser = torch.optim.AdamW(self.network.parameters(), betas=(0.9, 0.98), fused=True)
        self.seed, self.epochs = seed, epochs
        self.epochs_done = 0

    def train_epoch(
        self, examples: Sequence[Example], on_progress: Callable[[int], object]
    ) -> float:
        """One pass, in an order of its own. Returns the mean loss of a track."""
        batches = _batches(examples, np.random.default_rng([self.seed, self.epochs_done]))
        total = 0.0
        for step, batch in enumerate(batches):
            done = (self.epochs_done + (step + 0.5) / len(batches)) / self.epochs
            rate = _PEAK_RATE * min(done / _WARM_UP, (1 + math.cos(math.pi * done)) / 2)
            self.optimiser.param_groups[0]["lr"] = rate
            loss = _loss(self._affinities(batch), batch)
            self.optimiser.zero_grad()
            (loss / (_BATCH * _USUAL_TRACKS)).backward()
            torch.nn.utils.clip_grad_norm_(self.network.parameters(), 1.0, foreach=True)
            self.optimiser.step()
            total += loss.item()
            on_progress(len(batch))
        self.epochs_done += 1
        return total / sum(len(example.tracks) for example in examples)

    def validate(self, examples: Sequence[Example]) -> Validation:
        """Judge the network as it is now."""
        loss, score = 0.0, Score()
        for example, chances in self.chances(examples):
            right = chances[np.arange(len(chances)), example.labels + 1]
            loss -= float(np.log(np.maximum(right, 1e-30)).sum())
            score.add(choose(chances, ACCEPTANCE), example.right_pairs)
        return Validation(loss / sum(len(example.tracks) for example in examples), score)

    def chances(self, examples: Sequence[Example]) -> Iterator[tuple[Example, Table]]:
        """Each example, in any order, with the network's answer as `Model.chances` gives it."""
        for batch in _batches(examples, np.random.default_rng(0)):
            with torch.no_grad():
                chances = self._affinities(batch).softmax(2).numpy()
            for example, padded in zip(batch, chances, strict=True):
                yield example, padded[: len(example.tracks), : len(example.points) + 1]

    def _affinities(self, batch: Sequence[Example]) -> Tensor:
        tracks = _pad([example.tracks for example in batch], 0)
        return self.network(tracks, _pad([example.points for example in batch], 0))


def _loss(affinities: Tensor, batch: Sequence[Example]) -> Tensor:
    """The summed cross-entropy of the rows, in which a label is a column and 0 is no match."""
    labels = _pad([example.labels + 1 for example in batch], _PADDING_LABEL)
    return torch.nn.functional.cross_entropy(
        affinities.flatten(0, 1), labels.flatten(), ignore_index=_PADDING_LABEL, reduction="sum"
    )


def _pad(arrays: Sequence[Table] | Sequence[Integers], value: int) -> Tensor:
    tensors = [torch.from_numpy(array) for array in arrays]
    return torch.nn.utils.rnn.pad_sequence(tensors, batch_first=True, padding_value=value)


def _batches(examples: Sequence[Example], rng: np.random.Generator) -> list[list[Example]]:
    """Shuffled, each of examples of about one size, so that little of it is padding."""
    sizes = np.log([len(example.tracks) + len(example.points) for example in examples])
    order = np.argsort(sizes + rng.normal(0, _SIZE_JITTER, len(sizes)))
    starts = rng.permutation(np.arange(0, len(order), _BATCH))
    return [[examples[index] for index in order[start : start + _BATCH]] for start in starts]
