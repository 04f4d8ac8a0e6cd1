"""Gated greedy association of echoes with anchors, with the previous scan as a prior.

It serves ranges (one number an echo) and points (three). Each pair that is taken narrows the
predictions of the other anchors. A pair that has a serious rival is left out.
"""

from collections import deque

import numpy as np
from msgspec import Struct

from riod.samples import Array

GATES = {1: 11.0, 3: 16.0}
"""On the normalised squared residual, by the numbers in an echo: 999 true pairs in 1000 pass."""
_LEAST_ODDS = 20.0
_NEW_PAIR_PRIOR = 0.2
# Where the prediction's variance is this many times the noise's, a false echo would do harm.
_WIDE = 1.0
# An anchor that is that vague, or had no echo in these scans, needs one that two of them show too.
_REMEMBERED_SCANS = 3
# Mistaking two echoes or two anchors that are this close (squared sigmas) only adds noise,
# unless either anchor is vague: then the state would follow the mistake as the two part.
_HARMLESS = 20.0


class Pair(Struct, frozen=True, eq=False):
    """An anchor and its echo. `variance` is the noise, with what harmless rivals add."""

    anchor: int
    echo: int
    nis: float
    variance: Array


class Associator:
    """Remembers the last scans' residuals: a true pair repeats its own, a false echo does not."""

    def __init__(self) -> None:
        self._previous: deque[tuple[Array, np.ndarray]] = deque(maxlen=_REMEMBERED_SCANS)
        self._matched: deque[list[int]] = deque(maxlen=_REMEMBERED_SCANS)

    def forget(self) -> None:
        """The next scan does not follow the last."""
        self._previous.clear()
        self._matched.clear()

    def match(
        self, residuals: Array, covariance: Array, noise: Array, widest: float = np.inf
    ) -> list[Pair]:
        """The pairs, surest first.

        `residuals` is (anchors, echoes, numbers), `covariance` that of all predictions together,
        and `noise` an echo's variances. An anchor is skipped while the variance of its first
        number is above `widest`, but is still a rival.
        """
        anchors, echoes, size = residuals.shape
        repeated, repeats = self._repeats(residuals, noise)
        priors = np.where(repeated, 1.0, _NEW_PAIR_PRIOR)
        followed = np.zeros(anchors, bool)
        followed[[anchor for matched in self._matched for anchor in matched]] = True
        own, noises = np.arange(anchors), np.diag(noise)
        pairs: list[Pair] = []
        while len(pairs) < min(anchors, echoes):
            blocks = covariance.reshape(anchors, size, anchors, size)[own, :, own]
            information = np.linalg.inv(blocks + noises)
            nis = ((residuals @ information) * residuals).sum(axis=2)
            weights = priors * np.exp(-nis / 2) * np.sqrt(np.linalg.det(information))[:, None]
            vague = blocks[:, 0, 0] > _WIDE * noise[0]
            narrow = followed & ~vague
            allowed = (nis < GATES[size]) & (priors > 0) & ((repeats >= 2) | narrow[:, None])
            allowed &= (blocks[:, 0, 0] < widest)[:, None]
            pair = _surest(weights, allowed, vague, nis, residuals, noise)
            if pair is None:
                break
            pairs.append(pair)
            priors[pair.anchor] = priors[:, pair.echo] = 0
            cross = covariance[:, size * pair.anchor : size * (pair.anchor + 1)]
            gain = cross @ information[pair.anchor]
            shift = gain @ residuals[pair.anchor, pair.echo]
            residuals = residuals - shift.reshape(anchors, 1, size)
            covariance = covariance - gain @ cross.T
        free = np.ones((anchors, echoes), bool)
        for pair in pairs:  # an anchor's echo is no evidence for its neighbour
            free[:, pair.echo] = own == pair.anchor
        self._previous.append((residuals, free))
        self._matched.append([pair.anchor for pair in pairs])
        return pairs

    def _repeats(self, residuals: Array, noise: Array) -> tuple[np.ndarray, np.ndarray]:
        """Whether the last scans had about each residual, and how many left it to that anchor."""
        repeated = np.zeros(residuals.shape[:2], bool)
        repeats = np.zeros(residuals.shape[:2], int)
        for previous, free in self._previous:
            changes = residuals[:, :, None] - previous[:, None]
            close = changes**2 @ (0.5 / noise) < GATES[len(noise)]
            repeated |= close.any(axis=2)
            repeats += (close & free[:, None]).any(axis=2)
        return repeated, repeats


def _surest(
    weights: Array,
    allowed: np.ndarray,
    vague: np.ndarray,
    nis: Array,
    residuals: Array,
    noise: Array,
) -> Pair | None:
    """The likeliest pair whose rivals, for its anchor and for its echo, are remote or harmless."""
    anchors, echoes = np.nonzero(allowed)
    for k in np.argsort(-weights[anchors, echoes], kind="stable").tolist():
        anchor, echo = int(anchors[k]), int(echoes[k])
        rivals = np.concatenate([weights[anchor], weights[:, echo]]) / weights[anchor, echo]
        squares = np.concatenate([residuals[anchor], residuals[:, echo]]) - residuals[anchor, echo]
        squares **= 2
        harmful = squares @ (1 / noise) > _HARMLESS
        harmful[-len(vague) :] |= (vague | vague[anchor]) & (np.arange(len(vague)) != anchor)
        if rivals @ harmful < 1 / _LEAST_ODDS:
            rivals[harmful] = 0
            ambiguity = rivals @ squares / (rivals.sum() - 1)  # the pair itself is in there twice
            return Pair(anchor, echo, float(nis[anchor, echo]), noise + ambiguity)
    return None
