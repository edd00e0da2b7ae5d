"""Empirical cubature: a few points with positive weights that stand for a whole quadrature.

The method is that of Farhat et al. (2014) and Hernández et al. (2017). The caller sets up equations
G w = b. Column p of G holds what quadrature point p adds to some integrals, and b holds those
integrals, so w = 1 solves them. A sparse w ≥ 0 that nearly solves them gives the points.

``outputs.integral_cubature`` writes one equation for each answer of the reduced-order model.
``residual_cubature`` writes one for each snapshot and test mode.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..graph.operations import Op
from ..kernels.pointwise import POSITION, RANDOM_INPUTS
from ..linalg.nonnegative_least_squares import ColumnSource, sparse_weights
from .tables import PointTable

#: A fit needs this many equations for each point, or it would match those equations and no others.
EQUATIONS_PER_POINT = 3

#: The cubature of a nonlinear term usually needs about this many points for each mode.
POINTS_PER_MODE = 6

#: A few samples make up most of a mean miss, so its measured value scatters by about this factor.
#: A fit and the test that follows it are kept this far apart.
MARGIN = 3

#: This many points of an output cost next to nothing online, so no effort goes into having fewer.
FEW_POINTS = 48

#: This many points are cheap to evaluate for every answer. A search lists that many candidates, and
#: a nonlinear term that is no larger keeps all its points if no cubature is accurate.
AFFORDABLE_POINTS = 2000

_SWITCHING = (Op.GATE, Op.LESS, Op.EQUAL, Op.MIN, Op.MAX, Op.ABS)


@dataclass(frozen=True)
class EmpiricalCubature:
    """Some points of a ``PointTable``. It holds no modes, so it can serve any reduced basis.

    Attributes:
        rows: The points' rows in the table, in ascending order.
        factors: The positive number that multiplies the quadrature weight of each point.
        is_accurate: Whether it reached the accuracy that was asked of it.
    """

    rows: np.ndarray
    factors: np.ndarray
    is_accurate: bool = True

    def __len__(self) -> int:
        return len(self.rows)


NO_POINTS = EmpiricalCubature(np.empty(0, np.int64), np.empty(0))


def all_points(count: int) -> EmpiricalCubature:
    return EmpiricalCubature(np.arange(count), np.ones(count))


def fit_cubature(
    equations: ColumnSource,
    integrals: np.ndarray,
    candidates: np.ndarray,
    accuracy: float,
    most: int,
    start: EmpiricalCubature = NO_POINTS,
    is_late: Callable[[], bool] = bool,
) -> EmpiricalCubature:
    """Choose points and factors w such that |G w - b| ≤ ``accuracy``.

    Args:
        equations: The matrix G, with a column for each candidate.
        integrals: The vector b.
        candidates: The rows of the table that may be chosen, in ascending order.
        accuracy: The Euclidean length that the miss may have.
        most: The search gives up once it has this many points.
        start: An earlier cubature whose points, which must be candidates, start the search.
        is_late: Says whether the search must give up now.
    """
    first = np.searchsorted(candidates, start.rows)
    chosen, factors, miss = sparse_weights(equations, integrals, accuracy, most, first, is_late)
    order = np.argsort(chosen)
    return EmpiricalCubature(candidates[chosen[order]], factors[order], miss <= accuracy)


def has_kinks(table: PointTable) -> bool:
    """Whether the integrand switches on a quantity that varies with both the sample and the point.

    Such an integrand, as in contact, can become active at points where no sample has shown it.
    """
    integrand = table.integrand
    for _, op, operands, _ in integrand.steps:
        if op in _SWITCHING:
            deciding = operands[:1] if op == Op.GATE else operands[:2]
            if np.bitwise_or.reduce(integrand.dependence[deciding]) not in (
                0,
                RANDOM_INPUTS,
                POSITION,
            ):
                return True
    return False
