"""Finds a sparse w ≥ 0 with |G w - b| below a given accuracy.

This is a greedy active-set method. Each pass adds the columns of G that shorten the residual most,
solves the least-squares problem on the chosen columns, and drops those whose weights would be
negative. At the end, the columns that the accuracy can spare are removed.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.linalg

from ..runtime.precision import ROUND_OFF, TINY

#: A pass adds up to this many columns, so that it can use matrix products.
_ADDED = 16

#: It chooses them from a list of this many columns with high scores.
_LISTED = 128

#: Most of that list comes from a random subset of this size. The very highest scores belong to
#: nearly equal columns, such as those of neighbouring points.
_SUBSET = 1500

#: The search gives up after this many passes that shorten the residual by less than 1%.
_PATIENCE = 5

#: The search goes this many times below the accuracy and then prunes. That leaves fewer columns
#: than stopping at the accuracy.
_OVERSHOOT = 2


class ColumnSource(Protocol):
    """The matrix G, which may be too large to form."""

    def scores(self, residual: np.ndarray) -> np.ndarray:
        """Each column's product with the residual, divided by roughly the column's length."""

    def __getitem__(self, chosen: np.ndarray) -> np.ndarray:
        """Some columns, as the rows of an array."""


class DenseColumns:
    """A ``ColumnSource`` whose columns are held in memory, as the rows of an array."""

    def __init__(self, rows: np.ndarray) -> None:
        self._rows = rows
        lengths = np.linalg.norm(rows, axis=1)
        self._lengths = np.where(lengths > 0, lengths, np.inf)

    def scores(self, residual: np.ndarray) -> np.ndarray:
        return self._rows @ residual / self._lengths

    def __getitem__(self, chosen: np.ndarray) -> np.ndarray:
        return self._rows[chosen]


@dataclass(frozen=True)
class _ActiveSet:
    """The ``chosen`` columns of G and their QR factors: Q is ``span``ᵀ and R is ``triangle``."""

    chosen: np.ndarray
    span: np.ndarray
    triangle: np.ndarray

    def only(self, is_kept: np.ndarray) -> "_ActiveSet":
        if is_kept.all():
            return self
        rotation, triangle = np.linalg.qr(self.triangle[:, is_kept])
        return _ActiveSet(self.chosen[is_kept], rotation.T @ self.span, triangle)

    def outside(self, rows: np.ndarray) -> np.ndarray:
        """The part of some vectors orthogonal to the span. A second pass mends round-off."""
        for _ in range(2):
            rows = rows - (rows @ self.span.T) @ self.span
        return rows

    def solved(self, target: np.ndarray, earlier: np.ndarray) -> tuple["_ActiveSet", np.ndarray]:
        """The columns that keep a positive weight, and their least-squares weights.

        This is the inner loop of the Lawson-Hanson method. It moves from the ``earlier`` weights of
        the first columns towards the optimum, and drops each column whose weight reaches zero.
        """
        count = len(self.chosen)
        chosen, triangle, projected = self.chosen, self.triangle, self.span @ target
        feasible, rotation = np.pad(earlier, (0, count - len(earlier))), np.eye(count, order="F")
        while len(chosen):
            kept = slice(len(chosen))
            along = projected @ rotation[:, kept]
            weights = scipy.linalg.solve_triangular(triangle[kept], along, check_finite=False)
            if not len(falling := np.flatnonzero(~(weights > 0))):
                span = self.span if len(chosen) == count else rotation[:, kept].T @ self.span
                return _ActiveSet(chosen, span, triangle[kept]), weights
            shares = feasible[falling] / (feasible[falling] - weights[falling] + TINY)
            first = int(falling[len(shares) - 1 - shares[::-1].argmin()])
            feasible = np.delete(feasible + shares.min() * (weights - feasible), first).clip(0)
            chosen = np.delete(chosen, first)
            if len(chosen):
                rotation, triangle = scipy.linalg.qr_delete(
                    rotation,
                    triangle,
                    first,
                    which="col",
                    overwrite_qr=len(chosen) < count - 1,
                    check_finite=False,
                )
        return _ActiveSet(chosen, self.span[:0], np.empty((0, 0))), np.empty(0)


def sparse_weights(
    columns: ColumnSource,
    target: np.ndarray,
    accuracy: float,
    most: int,
    start: np.ndarray,
    is_late: Callable[[], bool] = bool,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Choose columns of G and positive weights w for them.

    Args:
        columns: The matrix G.
        target: The vector b.
        accuracy: The length that G w - b may have.
        most: No pass starts once this many columns are chosen.
        start: The columns to start from.
        is_late: Says whether the search must give up now.

    Returns:
        The indices of the columns, their weights, and the length of G w - b. That exceeds
        ``accuracy`` if the search gave up.
    """
    active = _ActiveSet(start[:0], np.empty((0, len(target))), np.empty((0, 0)))
    if 0 < len(start) <= most:
        span, triangle = np.linalg.qr(columns[start].T)
        is_independent = np.abs(triangle.diagonal()) > ROUND_OFF * np.linalg.norm(triangle, axis=0)
        active = _ActiveSet(start, span.T, triangle).only(is_independent)
    generator = np.random.default_rng(0)
    stalls, earlier, weights = 0, np.inf, np.ones(len(active.chosen))
    while True:
        active, weights = active.solved(target, weights)
        residual = active.outside(target)
        miss = float(np.linalg.norm(residual))
        if not miss <= 0.99 * earlier:
            stalls += 1
        gives_up = len(active.chosen) >= most or stalls == _PATIENCE or is_late()
        if miss <= accuracy / _OVERSHOOT or gives_up:
            return _pruned(active, weights, miss, accuracy)
        scores = columns.scores(residual)
        scores[active.chosen] = 0
        if len(listed := _promising(scores, generator)):
            active = _widened(active, listed, columns[listed], residual)
        earlier = miss


def _promising(scores: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The columns with the highest positive scores, overall and within a random subset."""
    subset = generator.permutation(len(scores))[:_SUBSET]
    best_of_subset = subset[np.argsort(-scores[subset])[: _LISTED - _ADDED]]
    listed = np.union1d(np.argsort(-scores)[:_ADDED], best_of_subset)
    return listed[scores[listed] > 0]


def _widened(
    active: _ActiveSet, listed: np.ndarray, rows: np.ndarray, residual: np.ndarray
) -> _ActiveSet:
    """Add the listed columns that shorten the residual most, one after another."""
    left = active.outside(rows)
    floors = ROUND_OFF * np.linalg.norm(rows, axis=1)
    taken, directions = list[int](), [active.span[:0]]
    for _ in range(_ADDED):
        lengths = np.sqrt(np.einsum("ij,ij->i", left, left))
        gains = np.divide(left @ residual, lengths, out=np.zeros(len(left)), where=lengths > floors)
        best = int(gains.argmax())
        if not gains[best] > 0:
            break
        direction = left[best] / lengths[best]
        residual = residual - gains[best] * direction
        # In place, this takes the new direction out of every row.
        left = scipy.linalg.blas.dger(-1.0, direction, left @ direction, a=left.T, overwrite_a=1).T
        floors[best] = np.inf
        taken.append(best)
        directions.append(direction)
    added = np.linalg.qr(active.outside(np.vstack(directions)).T)[0].T
    span = np.vstack([active.span, added])
    triangle = np.hstack([np.pad(active.triangle, ((0, len(taken)), (0, 0))), span @ rows[taken].T])
    return _ActiveSet(np.append(active.chosen, listed[taken]), span, np.triu(triangle))


def _pruned(
    active: _ActiveSet, weights: np.ndarray, miss: float, accuracy: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """Remove the least useful columns while the accuracy holds and the weights stay positive."""
    chosen, squared = active.chosen, miss**2
    identity = np.eye(len(chosen))
    inverse = scipy.linalg.solve_triangular(active.triangle, identity, check_finite=False)
    while len(chosen):
        # Row i of R⁻¹ is the direction that only column i reaches. Removing that column adds
        # costs[i] to the squared miss.
        lengths = np.linalg.norm(inverse, axis=1)
        costs = (weights / lengths) ** 2
        affordable = np.argsort(costs)[: (squared + costs <= accuracy**2).sum()]
        for i in affordable:
            unit = inverse[i] / lengths[i]
            along = inverse @ unit
            others = np.delete(weights - along * weights[i] / lengths[i], i)
            if (others > 0).all():
                break
        else:
            break
        inverse = np.delete(inverse - np.outer(along, unit), i, axis=0)
        weights, chosen = others, np.delete(chosen, i)
        squared += costs[i]
    return chosen, weights, float(np.sqrt(squared))
