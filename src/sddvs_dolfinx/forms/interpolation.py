"""Greedy empirical interpolation of a function of position and chance. Arrays only."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

#: Most terms for one coefficient on one subdomain.
MAX_RANK = 600

_BATCH = 128
_CHECKS = 16


@dataclass(frozen=True)
class Interpolant:
    """c(x, ξ) ≈ Σ_m c(x_m, ξ) q_m(x), where q_m is one at x_m and zero at the other points.

    The q_m are sums of the user's own coefficient at ``samples``, so they can be assembled
    in any integral, with its own quadrature. ``checks`` are further points, and
    ``at_checks[m]`` is q_m there.
    """

    points: np.ndarray
    samples: np.ndarray
    recipe: np.ndarray
    cardinal: np.ndarray
    checks: np.ndarray
    at_checks: np.ndarray

    def combined(self, snapshots: np.ndarray) -> np.ndarray:
        """From something linear in c, with a row for each sample, the same of each q_m.

        ``recipe`` is as ill-conditioned as the interpolant is accurate. Substitution with it
        is stable, and a product with its inverse is not.
        """
        return self.cardinal @ _solve(self.recipe, snapshots)


def interpolate(
    draw: Callable[[int], tuple[np.ndarray, np.ndarray]], accuracy: float, floor: float
) -> Interpolant | None:
    """Add terms until new samples are met to ``accuracy``; None if ``MAX_RANK`` is too few.

    ``draw(n)`` gives n new samples and their values, ``(n, points)``. A sample's error is the
    root mean square over the points, relative to that of its values or to ``floor``.
    """
    samples, values = draw(_BATCH)
    basis = np.empty((MAX_RANK, values.shape[1]))
    recipe = np.zeros((MAX_RANK, MAX_RANK))  # snapshots = recipe @ basis
    points: list[int] = []
    chosen = []
    passed, errors_at = 0, {}
    while passed < 3:
        rank = len(points)
        weights = np.zeros((_BATCH, MAX_RANK))
        weights[:, :rank] = _solve(basis[:rank, points].T, values[:, points].T).T
        misses = values - weights[:, :rank] @ basis[:rank]
        sizes = np.maximum(np.linalg.norm(values, axis=1), floor * np.sqrt(values.shape[1]))
        sizes[sizes == 0] = 1
        errors = np.linalg.norm(misses, axis=1) / sizes
        errors_at[rank] = errors.mean()
        if _hopeless(errors_at, accuracy):
            return None
        passed = passed + 1 if errors.mean() <= accuracy else 0
        # A batch teaches a few terms only: later ones would fit its accidents.
        while not passed and errors.mean() > accuracy / 2 and len(points) < rank + _BATCH // 4:
            if (new := len(points)) == MAX_RANK:
                return None
            worst = errors.argmax()
            point = int(np.abs(misses[worst]).argmax())
            basis[new] = misses[worst] / misses[worst, point]
            weights[:, new] = misses[:, point]
            recipe[new] = weights[worst]
            misses = scipy.linalg.blas.dger(
                -1.0, basis[new], weights[:, new], a=misses.T, overwrite_a=True
            ).T
            points.append(point)
            chosen.append(samples[worst])
            errors = np.sqrt(np.einsum("sp,sp->s", misses, misses)) / sizes
        samples, values = draw(_BATCH)

    rank = len(points)
    cardinal = np.linalg.inv(basis[:rank, points])
    checks = np.linspace(0, values.shape[1] - 1, _CHECKS).astype(int)
    return Interpolant(
        np.array(points, int),
        np.reshape(chosen, (rank, samples.shape[1])),
        recipe[:rank, :rank].copy(),
        cardinal,
        checks,
        cardinal @ basis[:rank, checks],
    )


def _hopeless(errors_at: dict[int, float], accuracy: float) -> bool:
    """Whether even the average rate of decay so far, kept up, would need far too many terms."""
    rank = max(errors_at)
    if rank < MAX_RANK // 4 or errors_at[rank] <= accuracy:
        return False
    rate = np.log(errors_at[0] / errors_at[rank]) / rank
    return bool(rate * MAX_RANK < np.log(errors_at[0] / accuracy))


def _solve(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    return scipy.linalg.solve_triangular(lower, right, lower=True, check_finite=False)
