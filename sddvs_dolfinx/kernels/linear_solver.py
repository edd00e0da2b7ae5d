"""Linear solves for one group of samples, and the tests that decide whether to trust them.

``factorise`` and ``substitute`` work in the lanes, unless ``pivoted`` has room for dense factors.
If ``pivoted`` is None, Numba does not even compile the pivoted solver.
"""

from typing import Any, NamedTuple

import numpy as np

from . import lane_solver, pivoted_solver
from .jit import inlined_kernel, inner_kernel
from .lanes import load, magnitude, read, spread_for, store, width_of
from .sparsity import Fronts

#: A pivot or a load that is this small beside its row is left to the pivoted solver to judge.
NEARLY_SINGULAR = 1e-12


class Factorisation(NamedTuple):
    """The slots of one matrix, which the solver in the lanes replaces by its factors."""

    panels: np.ndarray
    inverse_pivots: np.ndarray
    scratch: np.ndarray


@inlined_kernel
def factorise(fronts: Fronts, factors: Factorisation, pivoted: Any, values: np.ndarray) -> None:
    if pivoted is not None and len(pivoted.lu):
        pivoted_solver.factorise(pivoted, factors.panels, values)
    else:
        lane_solver.factorise(fronts, factors.panels, factors.scratch, factors.inverse_pivots)


@inlined_kernel
def substitute(
    fronts: Fronts, factors: Factorisation, pivoted: Any, x: np.ndarray, transposed: bool
) -> None:
    """Replace ``x`` by A⁻¹x, or by A⁻ᵀx."""
    panels, inverse_pivots, _ = factors
    if pivoted is not None and len(pivoted.lu):
        pivoted_solver.substitute(pivoted, panels, x, transposed)
    else:
        side = fronts.mirror if transposed else 0
        lane_solver.substitute_down(fronts, panels, inverse_pivots, x, side)
        lane_solver.substitute_up(fronts, panels, inverse_pivots, x, fronts.mirror - side)


@inner_kernel
def determinant_sign(factors: Factorisation, pivoted: Any, first: int, stop: int, lane: int) -> int:
    """The sign of one lane's determinant, for the rows that were factorised last."""
    if pivoted is not None and len(pivoted.lu):
        return pivoted_solver.determinant_sign(pivoted, min(lane, len(pivoted.lu) - 1))
    inverse_pivots, sign = factors.inverse_pivots, 1
    for row in range(first, stop):
        if read(inverse_pivots, row * width_of(inverse_pivots) + lane) < 0:
            sign = -sign
    return sign


@inner_kernel
def check_pivots(
    inverse_pivots: np.ndarray, row_scale: np.ndarray, size: int, doubtful: np.ndarray
) -> bool:
    """Flag the lanes that have a tiny pivot, and tell whether all pivots are positive."""
    lanes, is_positive = width_of(row_scale), True
    for row in range(size):
        for lane in range(lanes):
            growth = read(inverse_pivots, row * lanes + lane) * read(row_scale, row * lanes + lane)
            is_positive &= growth > 0
            doubtful[lane] |= not abs(growth) < 1 / NEARLY_SINGULAR
    return is_positive


@inner_kernel
def scaled_norms(b: np.ndarray, row_scale: np.ndarray, x: np.ndarray, size: int) -> Any:
    """The 1-norms of ``b / row_scale`` and of ``x``. For a residual b, both are in x's units."""
    of_b = of_x = spread_for(x, 0.0)
    for row in range(size):
        of_b += magnitude(load(b, row)) / load(row_scale, row)
        of_x += magnitude(load(x, row))
    return of_b, of_x


@inner_kernel
def flag_negative(margin: Any, scratch: np.ndarray, doubtful: np.ndarray) -> None:
    """Flag the lanes in which ``margin`` is negative or NaN."""
    store(scratch, 0, margin)
    for lane in range(width_of(scratch)):
        doubtful[lane] |= not read(scratch, lane) >= 0
