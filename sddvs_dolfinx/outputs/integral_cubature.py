"""The equations from which an output that is an integral gets its empirical cubature.

There is one equation for each answer of the reduced-order model: the weighted points must add up to
the full quadrature. As many other answers then test the cubature.
"""

from dataclasses import replace

import numpy as np

from ..hyperreduction.answers import BATCH, Answers, AnswerSampler
from ..hyperreduction.cubature import (
    AFFORDABLE_POINTS,
    EQUATIONS_PER_POINT,
    FEW_POINTS,
    MARGIN,
    EmpiricalCubature,
    all_points,
    fit_cubature,
    has_kinks,
)
from ..hyperreduction.tables import PointTable
from ..linalg.nonnegative_least_squares import DenseColumns
from ..runtime.limits import CHUNK
from ..runtime.precision import ROUND_OFF
from ..sampling.weighted_draws import drawn_by_size
from ..subdomains.modes import Fields

#: The numbers of answers that a cubature is fitted on, in turn, until one passes its test.
_ANSWER_COUNTS = (128, 256, 512, 1024)

#: A cubature never misses by more than this share of the integral of the integrand's magnitude.
#: That is the only bound on an output that is round-off and so has no tolerance.
_COARSEST = 1e-3


def integrals_at(
    table: PointTable, modes: Fields, answers: Answers
) -> tuple[np.ndarray, np.ndarray]:
    """The full quadrature for each answer, and the mean size of each point's share of it.

    Answers from far in the tails do not count in the sizes.
    """
    is_usual = ~answers.is_far
    integrals, sizes = np.zeros(len(answers)), np.empty(len(table))
    with np.errstate(all="ignore"):
        for rows, points in table.in_chunks(modes, len(answers)):
            values = answers.at(points)
            integrals += table.weights[rows] @ values
            values[:, answers.is_far] = 0
            sizes[rows] = np.abs(values).sum(axis=1) / max(is_usual.sum(), 1)
    return integrals, sizes * np.abs(table.weights)


def allowed_miss(accuracy: float, sizes: np.ndarray) -> float:
    """``accuracy``, kept within the range that makes sense for points with these ``sizes``."""
    return float(np.clip(accuracy, ROUND_OFF * sizes.sum(), _COARSEST * sizes.sum()))


def integral_cubature(
    table: PointTable, modes: Fields, sampler: AnswerSampler, accuracy: float
) -> EmpiricalCubature:
    """Fit a cubature whose mean distance from the full quadrature is at most ``accuracy``."""
    if len(table) <= FEW_POINTS:
        return all_points(len(table))
    # Only a large table, whose full quadrature is costly, starts from less than a batch.
    fewest = _ANSWER_COUNTS[-1] if has_kinks(table) else min(BATCH, CHUNK // len(table))
    integrals = np.empty(0)
    for count in (count for count in _ANSWER_COUNTS if count >= fewest):
        answers = sampler.first(2 * count)
        more, sizes = integrals_at(table, modes, answers[len(integrals) :])
        integrals = np.append(integrals, more)
        if not np.isfinite(sizes).all():
            # The output keeps a point that is not finite, so that training reports the sample.
            return EmpiricalCubature(np.flatnonzero(~np.isfinite(sizes))[:1], np.ones(1))
        candidates = np.sort(drawn_by_size(sizes, AFFORDABLE_POINTS, np.random.default_rng(0)))
        is_finite = np.isfinite(integrals)
        usable = answers[is_finite]
        shares = usable.at(table.points(modes, candidates))
        shares *= np.outer(table.weights[candidates], usable.weights)
        wanted = integrals[is_finite] * usable.weights
        most = min(count // EQUATIONS_PER_POINT, len(table) // 2)
        cubature = _fit_and_test(shares, wanted, candidates, allowed_miss(accuracy, sizes), most)
        if cubature.is_accurate or len(cubature) >= len(table) // 2:
            break
    return cubature


def _fit_and_test(
    shares: np.ndarray, integrals: np.ndarray, candidates: np.ndarray, allowed: float, most: int
) -> EmpiricalCubature:
    """Fit on the first half of the answers and test on the second. ``shares`` is ``(P, n)``."""
    half = len(integrals) // 2
    accuracy = np.sqrt(half) * allowed / MARGIN
    equations = DenseColumns(shares[:, :half])
    cubature = fit_cubature(equations, integrals[:half], candidates, accuracy, most)
    found = cubature.factors @ shares[np.searchsorted(candidates, cubature.rows), half:]
    misses = np.abs(found - integrals[half:])
    return replace(cubature, is_accurate=bool(misses.sum() <= len(misses) * allowed))
