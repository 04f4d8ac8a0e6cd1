"""The thesis' network: PointNet embeddings, two transformers and a matrix of affinities.

Its inputs are (batch, rows, columns). A padding row is all zeros, and is masked everywhere.
"""

from typing import Any

import torch
from msgspec import Struct
from torch import Tensor, nn

from riod.estimator.learned.inputs import Column

_MASKED = -1e4  # finite, so that a row of padding alone gives no NaN
_MEASURES = int(Column.SIGMAS)
# Rough means and spreads of the logarithms of the sigmas.
_LOG_SIGMAS = (-3.3, -3.3, -2.8, -3.2, 1.1)
_OLDEST = 30.0  # scans: training flights are short, and older tracks must not look strange
_TAIL = 16.0  # degrees of freedom of the pair's misfit


class Design(Struct, frozen=True):
    """The network's size, and which of riod's additions to the thesis it has."""

    width: int = 32
    heads: int = 2
    doppler_and_snr: bool = True
    closeness: bool = True


class Network(nn.Module):  # type: ignore[misc]
    """Gives the affinities (batch, tracks, 1 + points). The first column is "no match"."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        width = design.width
        self.point_net = nn.Sequential(
            nn.Linear(Column.COUNT + 3, 2 * width),
            nn.ReLU(),
            nn.Linear(2 * width, 2 * width),
            nn.ReLU(),
            nn.Linear(2 * width, width),
        )
        self.nothing = nn.Parameter(torch.zeros(1, 1, width))  # the thesis' leading zero point
        self.closeness = _Closeness(width) if design.closeness else None
        self.for_tracks = _Transformer(design)
        self.for_points = _Transformer(design)
        self.rivalry = nn.Parameter(torch.tensor(0.5))
        shown = torch.ones(Column.COUNT)
        if not design.doppler_and_snr:
            shown[[Column.DOPPLER, Column.SNR]] = 0
        self.register_buffer("shown", shown, persistent=False)

    def forward(self, tracks: Tensor, points: Tensor) -> Tensor:
        tracks, points = tracks * self.shown, points * self.shown
        track_mask, point_mask = _mask(tracks), _mask(points)
        old, new = self.point_net(_features(tracks)), self.point_net(_features(points))
        padding = track_mask[:, 1:, None] + point_mask[:, None, 1:]
        if self.closeness is None:
            near = torch.zeros_like(padding)
        else:
            near = self.closeness(tracks, points, old, new)
        near = nn.functional.pad(near, (1, 0, 1, 0))

        nothing = self.nothing.expand(old.shape[0], 1, -1)
        old, new = torch.cat([nothing, old], 1), torch.cat([nothing, new], 1)
        old, new = (
            old + self.for_tracks(old, track_mask, new, point_mask, near),
            new + self.for_points(new, point_mask, old, track_mask, near.transpose(1, 2)),
        )
        affinities = (old @ new.transpose(1, 2) / old.shape[2] ** 0.5 + near)[:, 1:]
        # A point comes from one reflector, so its affinity to other tracks lowers that to this one.
        odds = affinities[:, :, 1:] - affinities[:, :, :1] + padding
        demand = torch.logsumexp(nn.functional.pad(odds, (0, 0, 1, 0)), 1, keepdim=True)
        return nn.functional.pad(odds - self.rivalry * demand, (1, 0))


def _mask(rows: Tensor) -> Tensor:
    """To be added to scores: for the leading zero point, then for each row."""
    return nn.functional.pad((rows[:, :, Column.RANGE] <= 0) * _MASKED, (1, 0))


def _features(rows: Tensor) -> Tensor:
    """Each of about unit size."""
    ranges, cosines, doppler, snr, sigmas, age, history = rows.split([1, 2, 1, 1, 5, 1, 2], 2)
    return torch.cat(
        [
            ranges / 3 - 1,
            torch.log(ranges + 0.2) - 1,
            ranges * cosines / 2,
            2 * cosines,
            torch.tanh(doppler / 2) * 2,
            snr / 5,
            torch.log(sigmas + 1e-3) - rows.new_tensor(_LOG_SIGMAS),
            torch.log1p(age.clamp(max=_OLDEST)),
            history * rows.new_tensor((3.0, 1.0)),
        ],
        2,
    )


class _Closeness(nn.Module):  # type: ignore[misc]
    """The log likelihood of each pair's differences, under noise that each embedding adjusts.

    Dot products alone would have to learn to tell centimetres apart over many metres.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.adjustment = _zeroed(nn.Linear(width, _MEASURES))
        self.log_weights = nn.Parameter(torch.tensor([0, 0, 0, -1.0, -1.0]))
        self.offset = nn.Parameter(torch.tensor(5.0))

    def forward(self, tracks: Tensor, points: Tensor, old: Tensor, new: Tensor) -> Tensor:
        # As (batch, measures, tracks, points), which keeps the long axes innermost.
        apart = _by_measure(tracks)[..., None] - _by_measure(points)[:, :, None]
        variances = (
            self._variances(tracks, old)[..., None] + self._variances(points, new)[:, :, None]
        )
        misfit = (apart * apart / variances * self.log_weights.exp()[:, None, None]).sum(1)
        return self.offset - (_TAIL + _MEASURES) / 2 * torch.log1p(misfit / _TAIL)

    def _variances(self, rows: Tensor, embeddings: Tensor) -> Tensor:
        sigmas = rows[:, :, Column.SIGMAS : Column.AGE] + 1e-3
        gains = torch.exp(3 * torch.tanh(self.adjustment(embeddings) / 3))
        return _by_measure(sigmas * sigmas * gains)


def _by_measure(rows: Tensor) -> Tensor:
    return rows[:, :, :_MEASURES].transpose(1, 2).contiguous()


class _Transformer(nn.Module):  # type: ignore[misc]
    """Encodes the other scan, and decodes from it what that means for each row of this one."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.encoder_attention, self.encoder_feed = _Attention(design), _feed(design.width)
        self.self_attention, self.cross_attention = _Attention(design), _Attention(design)
        self.decoder_feed = _feed(design.width)
        # How much each head of the cross-attention keeps to rows that are close.
        self.focus = nn.Parameter(torch.linspace(0, -1.5, design.heads)[:, None, None])

    def forward(
        self, own: Tensor, own_mask: Tensor, other: Tensor, other_mask: Tensor, near: Tensor
    ) -> Tensor:
        other = other + self.encoder_attention(other, None, other_mask[:, None, None])
        other = other + self.encoder_feed(other)
        change = self.self_attention(own, None, own_mask[:, None, None])
        bias = near[:, None] * self.focus.exp() + other_mask[:, None, None]
        change = change + self.cross_attention(own + change, other, bias)
        return change + self.decoder_feed(own + change)


class _Attention(nn.Module):  # type: ignore[misc]
    """Of rows to other rows, or to themselves, with a bias on the scores."""

    def __init__(self, design: Design) -> None:
        super().__init__()
        self.heads = design.heads
        self.norm = nn.LayerNorm(design.width)
        self.query, self.key, self.value = (nn.Linear(design.width, design.width) for _ in range(3))
        self.out = _zeroed(nn.Linear(design.width, design.width))

    def forward(self, rows: Tensor, others: Tensor | None, bias: Tensor) -> Tensor:
        rows = self.norm(rows)
        others = rows if others is None else self.norm(others)
        parts = (self.query(rows), self.key(others), self.value(others))
        query, key, value = (part.unflatten(2, (self.heads, -1)).transpose(1, 2) for part in parts)
        # Written out, since the exporter fails on PyTorch's fused attention with a learnt bias.
        mixed = (query / query.shape[3] ** 0.5 @ key.transpose(2, 3) + bias).softmax(3) @ value
        return self.out(mixed.transpose(1, 2).flatten(2))


def _feed(width: int) -> Any:
    layers = (nn.Linear(width, 2 * width), nn.ReLU(), _zeroed(nn.Linear(2 * width, width)))
    return nn.Sequential(nn.LayerNorm(width), *layers)


def _zeroed(layer: Any) -> Any:
    """A layer that starts with no effect."""
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer
