"""The pose graph, over places. Node 0 is the map's own frame, and never moves."""

import copy

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.linalg import SuperLU, spilu

from riod.mapping.places import carried, lever, seen_from, turned, wrapped
from riod.samples import Array

_ITERATIONS = 10
_SETTLED_RAD = 0.003  # only yaw makes the problem nonlinear
_SETTLED_WEIGHT = 0.1  # as a share of it
_INLIER_CHI2 = 9.5  # 95 % of right closures have a smaller squared error, in sigmas
_LEAST_WEIGHT = 0.1  # below this, a closure counts as rejected
_INSISTENCE = 100.0  # their weight at the start of that trial
_RETRIED = 16  # nodes, over which rejected closures are tried again with each new one


class Edge(Struct, frozen=True, eq=False):
    """Where the node `end` is, as seen from `start`. The covariance is along the axes of `end`."""

    start: int
    end: int
    step: Array
    covariance: Array


class PoseGraph:
    """Least squares by Gauss-Newton, with a sparse LU.

    A closure's weight falls as the other edges contradict it (dynamic covariance scaling).
    """

    def __init__(self) -> None:
        self.places: Array = np.zeros((1, 4))
        self.closures: list[Edge] = []
        # The edges: first the chain from each node to the next, then the closures.
        self._nodes = np.zeros((0, 2), np.intp)
        self._steps: Array = np.zeros((0, 4))
        self._roots: Array = np.zeros((0, 4, 4))  # of the information
        self._weights: Array = np.zeros(0)
        self._factors: SuperLU | None = None

    @property
    def held(self) -> NDArray[np.bool_]:
        """For each closure, whether it has kept its weight."""
        return self._weights[len(self.places) - 1 :] > _LEAST_WEIGHT

    def extend(self, step: Array, covariance: Array) -> int:
        """Add a node after the last one, and return its number."""
        node = len(self.places)
        self.places = np.vstack([self.places, carried(self.places[-1], step)])
        self._insert(node - 1, Edge(node - 1, node, step, covariance))
        return node

    def close(self, edge: Edge) -> None:
        """Add a closure. Nothing moves until `solve`."""
        self.closures.append(edge)
        self._insert(len(self._nodes), edge)

    def solve(self, odometry: Array) -> None:
        """Move the nodes to where the closures agree best with these places of nodes 1 and on."""
        chain = np.vstack([np.zeros(4), odometry])
        self._steps[: len(odometry)] = seen_from(chain[:-1], chain[1:])
        self._factors = None
        if not self.closures:
            self.places = chain
            return
        self._reweigh()
        cost = self._descend()
        # Rejected closures have no pull, so solutions in which the newest hold must be tried: one
        # that bends the odometry, and one that gives up the other closures.
        retried = (self._weights < _LEAST_WEIGHT) & (self._nodes[:, 1] > len(odometry) - _RETRIED)
        if retried[-1] and self.closures[-1].end == len(odometry):
            best = self.places, self._weights, self._factors
            cost = cost - _INLIER_CHI2 if self.held.any() else np.inf  # odometry overrules none
            links = np.arange(len(retried)) < len(odometry)
            for others in (self._weights, np.where(links, 1, _LEAST_WEIGHT**6)):
                self._weights = np.where(retried, _INSISTENCE, others)
                if (tried := self._descend()) < cost:
                    cost, best = tried, (self.places, self._weights, self._factors)
            self.places, self._weights, self._factors = best

    def without_closures(self) -> "PoseGraph":
        """The odometry alone."""
        chain, count = copy.copy(self), len(self.places) - 1
        chain.closures, chain._factors = [], None
        chain._nodes, chain._steps = self._nodes[:count], self._steps[:count]
        chain._roots, chain._weights = self._roots[:count], self._weights[:count]
        yaws_rad = np.append(0, chain._steps[:, 3].cumsum())
        chain.places = np.vstack([np.zeros(4), turned(chain._steps, yaws_rad[:-1]).cumsum(axis=0)])
        return chain

    def uncertainty(self, start: int, end: int) -> Array:
        """The covariance of `end` along the map's axes, if `start` is held."""
        difference = np.zeros((len(self.places), 4, 4))
        difference[end] = np.eye(4)
        difference[start] = -lever(self.places[end] - self.places[start]).T
        columns = difference[1:].reshape(-1, 4)
        self._factors = self._factors or self._linearised()[0]
        covariance: Array = columns.T @ self._factors.solve(columns)
        return covariance

    def _insert(self, row: int, edge: Edge) -> None:
        root = np.linalg.inv(np.linalg.cholesky(edge.covariance))
        self._nodes = np.insert(self._nodes, row, [edge.start, edge.end], axis=0)
        self._steps = np.insert(self._steps, row, edge.step, axis=0)
        self._roots = np.insert(self._roots, row, root, axis=0)
        self._weights = np.insert(self._weights, row, 1.0)
        self._factors = None

    def _descend(self) -> float:
        """To the nearest minimum, whose cost is returned."""
        for _ in range(_ITERATIONS):
            self._factors, gradient = self._linearised()
            change = self._factors.solve(-gradient).reshape(-1, 4)
            self.places = self.places + np.vstack([np.zeros(4), change])
            before, cost = self._weights, self._reweigh()
            moved = abs(np.log(self._weights / before)).max()
            if abs(change[:, 3]).max() < _SETTLED_RAD and moved < _SETTLED_WEIGHT:
                break
        return cost

    def _reweigh(self) -> float:
        """Returns the cost, to which no closure adds more than three times the inlier's limit."""
        squares = (self._residuals() ** 2).sum(axis=1)
        scales = np.minimum(2 * _INLIER_CHI2 / (_INLIER_CHI2 + squares), 1)
        scales[: len(self.places) - 1] = 1
        self._weights = scales**2
        return float(np.where(scales < 1, _INLIER_CHI2 * (3 - 2 * scales), squares).sum())

    def _residuals(self) -> Array:
        """Of each edge, in sigmas."""
        errors = seen_from(*self.places[self._nodes.T]) - self._steps
        errors[:, 3] = wrapped(errors[:, 3])
        residuals: Array = np.einsum("eij,ej->ei", self._roots, turned(errors, -self._steps[:, 3]))
        return residuals

    def _linearised(self) -> tuple[SuperLU, Array]:
        starts, ends = self.places[self._nodes.T]
        count, scales = len(starts), np.sqrt(self._weights)[:, None]
        by_end = turned(self._roots * scales[:, None], (starts[:, 3] + self._steps[:, 3])[:, None])
        by_start, offsets = -by_end, ends - starts
        by_start[..., 3] += by_end[..., 0] * offsets[:, 1:2] - by_end[..., 1] * offsets[:, :1]
        columns = (4 * self._nodes[:, None, :, None] + np.arange(4)).repeat(4, axis=1)
        jacobian = csr_array(
            (
                np.concatenate([by_start, by_end], axis=2).ravel(),
                columns.ravel().astype(np.intc),
                np.arange(0, 32 * count + 1, 8, dtype=np.intc),
            )
        )[:, 4:]
        # With nothing dropped this is the exact LU. splu would set aside megabytes more.
        factors = spilu(
            (jacobian.T @ jacobian).tocsc(),
            drop_tol=0,
            drop_rule="basic",
            fill_factor=3,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            panel_size=1,
            relax=1,
            options={"SymmetricMode": True},
        )
        return factors, jacobian.T @ (scales * self._residuals()).ravel()
