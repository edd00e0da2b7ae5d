"""A few points with nonnegative weights that give a term's residual against some test modes."""

from dataclasses import dataclass

import numpy as np

from ..outputs.tables import spread
from .moments import Moments
from .nonnegative import sparse_weights
from .tangent import Tangent
from .terms import Term

#: The points are chosen from this many, drawn half evenly and half by size, and then from more.
_CANDIDATES = (1500, 6000)

#: Equations of the fit, for each test mode and within a range. A rule has at most a share as many.
_ROWS_PER_MODE, _FEWEST_ROWS, _MOST_ROWS, _MOST_SHARE = 24, 400, 4000, 0.4

#: The rule keeps the Jacobian's diagonal to this share, so that no small mode loses its stiffness.
_DIAGONAL = 0.1


@dataclass(frozen=True)
class Demands:
    """What a rule must keep, for trial and test modes on a subdomain's free dofs.

    The root mean square over the moments of ``weights`` × |``metric`` × the residual's miss| must
    be below ``accuracy``. ``pivots`` are the sizes of the reduced Jacobian's diagonal.
    """

    trial: np.ndarray
    test: np.ndarray
    metric: np.ndarray
    weights: np.ndarray
    pivots: np.ndarray
    accuracy: float


def sparse_rule(
    term: Term, tangent: Tangent, moments: Moments, s: int, demands: Demands
) -> tuple[np.ndarray, np.ndarray]:
    """Points, and the factors on their own weights, by greedy nonnegative least squares.

    Each equation is a random sum of the moments against a random sum of the test modes. Those have
    about the same least-squares solution as all the pairs, and are far fewer.
    """
    count, (moment_count, size) = len(term.table), (len(moments.rows), demands.test.shape[1])
    everything = np.arange(count), np.ones(count)
    if count * term.width <= size:
        return everything
    generator, given = (
        np.random.default_rng(0),
        (moments.fields[s], moments.rows, moments.amounts(term)),
    )
    weights = demands.weights / np.sqrt(moment_count)
    residuals, sizes = np.zeros((len(demands.test), moment_count)), np.empty(count)
    reach = np.linalg.norm(demands.test, axis=1)
    for some, results in term.results(*given):
        tests = term.tests_at(some)
        residuals += tests.T @ results
        sizes[some] = (
            (np.abs(results) @ weights * (abs(tests) @ reach)).reshape(len(some), -1).sum(1)
        )
    if not np.isfinite(residuals).all():
        return everything
    chances = sizes / (sizes.sum() or 1) + 1 / count
    order = np.argsort(generator.exponential(size=count) / chances)
    scales = demands.accuracy / (_DIAGONAL * np.sqrt(size) * demands.pivots)
    diagonal = np.einsum("ij,ij->j", demands.test, tangent.matrix @ demands.trial)

    for attempt, most in enumerate(_CANDIDATES, 1):
        equations = int(
            np.clip(attempt * _ROWS_PER_MODE * size, attempt * _FEWEST_ROWS, _MOST_ROWS)
        )
        if moment_count * size <= equations:
            left, right = (
                np.repeat(np.eye(moment_count), size, 1),
                np.tile(np.eye(size), moment_count),
            )
        else:
            left = generator.normal(size=(moment_count, equations)) / np.sqrt(equations)
            right = generator.normal(size=(size, equations))
        left, right = weights[:, None] * left, demands.metric.T @ right
        points, columns = np.sort(order[:most]), []
        for some, results in term.results(*given, points):
            tests = term.tests_at(some) @ demands.test
            leaves = term.table.operator[spread(some, tangent.slopes.shape[2])]
            trials = leaves[:, : len(demands.trial)] @ demands.trial
            slopes = tangent.slopes[some] @ trials.reshape(len(some), -1, size)
            products = [
                (results @ left) * (tests @ right),
                tests * slopes.reshape(-1, size) * scales,
            ]
            columns.append(np.hstack(products).reshape(len(some), term.width, -1).sum(axis=1))
        target = np.einsum("ie,ie->e", (demands.test.T @ residuals) @ left, right)
        target = np.append(target, diagonal * scales)
        limit = max(int(_MOST_SHARE * equations), 2 * size)
        chosen, found, miss = sparse_weights(np.vstack(columns).T, target, demands.accuracy, limit)
        if miss <= demands.accuracy:
            break
        if count <= 2 * limit:
            return everything
    order = np.argsort(chosen)
    return points[chosen[order]], found[order]
