"""Dense LU with partial pivoting: the slow and safe way through a reduced system.

The evaluator turns to it for the samples that the solver of ``lane_solver.py``, which cannot
pivot, has flagged. It treats one lane at a time, reads the matrix from the same panels, and
leaves those unchanged. It alone decides that a system is singular.
"""

from typing import NamedTuple

import numpy as np

from .jit import inner_kernel
from .lane_solver import accumulate, clear
from .lanes import WIDTH, slots
from .sparsity import Plan, Table, matrix_entries

#: A system with a larger condition number counts as singular: under two digits would be right.
_LARGEST_CONDITION = 1e14


class PivotedLU(NamedTuple):
    """One thread's dense factors, for the first few lanes of a system with n unknowns."""

    magnitudes: Table  # ``Plan.matrix`` with the absolute value of each term
    entries: np.ndarray  # (entries, 3): the slot, the row and the column of each
    bounds: np.ndarray  # panels with the sum of the terms' absolute values
    lu: np.ndarray  # (lanes, n, n), stored by columns
    swaps: np.ndarray  # (lanes, n): the row that was exchanged with each row
    row_sizes: np.ndarray  # (lanes, n): the divisor of each row; NaN if the system is singular
    vectors: np.ndarray  # (3, n): scratch space


def pivoted_lu(plan: Plan, lanes: int) -> PivotedLU:
    size = len(plan.nodes)
    return PivotedLU(
        magnitudes=plan.matrix._replace(values=np.abs(plan.matrix.values)),
        entries=matrix_entries(plan.fronts),
        bounds=slots(plan.entries),
        lu=np.empty((lanes, size, size)),
        swaps=np.empty((lanes, size), np.int64),
        row_sizes=np.empty((lanes, size)),
        vectors=np.empty((3, size)),
    )


@inner_kernel
def factorise(pivoted: PivotedLU, panels: np.ndarray, values: np.ndarray) -> None:
    """Factorise the matrix in ``panels``, which was formed from the nodes' ``values``.

    Each row is first divided by its largest term, so that the units of an equation do not matter.
    """
    entries, bounds = pivoted.entries, pivoted.bounds
    clear(bounds, 0, len(bounds) // WIDTH)
    accumulate(pivoted.magnitudes, values, bounds, True)
    for lane in range(len(pivoted.lu)):
        lu, row_sizes = pivoted.lu[lane], pivoted.row_sizes[lane]
        for i in range(len(lu)):
            row_sizes[i] = 0.0
            for j in range(len(lu)):
                lu[i, j] = 0.0
        for k in range(len(entries)):
            at, row = entries[k, 0] * WIDTH + lane, entries[k, 1]
            bounds[at] = max(bounds[at], abs(panels[at]))  # a Jacobian has nonlinear terms too
            row_sizes[row] = max(row_sizes[row], bounds[at])
        for k in range(len(entries)):
            at, row = entries[k, 0] * WIDTH + lane, entries[k, 1]
            lu[entries[k, 2], row] = panels[at] / row_sizes[row]
        _decompose(lu, pivoted.swaps[lane])
        if not _condition(pivoted, lane) < _LARGEST_CONDITION:
            for i in range(len(lu)):
                row_sizes[i] = np.nan


@inner_kernel
def substitute(pivoted: PivotedLU, panels: np.ndarray, x: np.ndarray, transposed: bool) -> None:
    """Replace the slots ``x`` by A⁻¹x, or by A⁻ᵀx.

    One step of iterative refinement follows. It restores the digits of unknowns that are far
    smaller than the others, as they are where the material is stiff.
    """
    entries, solution, residual = pivoted.entries, pivoted.vectors[0], pivoted.vectors[1]
    row, column = (2, 1) if transposed else (1, 2)
    for lane in range(len(pivoted.lu)):
        for i in range(len(solution)):
            solution[i] = residual[i] = x[i * WIDTH + lane]
        _solve(pivoted, lane, solution, transposed)
        for k in range(len(entries)):
            entry = panels[entries[k, 0] * WIDTH + lane]
            residual[entries[k, row]] -= entry * solution[entries[k, column]]
        _solve(pivoted, lane, residual, transposed)
        for i in range(len(solution)):
            x[i * WIDTH + lane] = solution[i] + residual[i]


@inner_kernel
def determinant_sign(pivoted: PivotedLU, lane: int) -> int:
    sign = 1
    for k in range(pivoted.lu.shape[1]):
        if (pivoted.lu[lane, k, k] < 0) != (pivoted.swaps[lane, k] != k):
            sign = -sign
    return sign


@inner_kernel
def _condition(pivoted: PivotedLU, lane: int) -> float:
    """Estimate the spectral radius of ``|A⁻¹| E``, where E holds the ``bounds``.

    That is about the factor by which a relative change of the terms can change the solution. No
    scaling of the rows or the columns alters it, and it is large if the terms cancel each other.
    Close to a singular matrix, A⁻¹ is nearly a product of two null vectors. So the signs of the
    left one turn A⁻¹ into ``|A⁻¹|``, and two steps of the power method are enough.
    """
    left, right, image = pivoted.vectors[0], pivoted.vectors[1], pivoted.vectors[2]
    entries, growth = pivoted.entries, 0.0
    for i in range(len(left)):
        left[i] = np.cos(i * i)  # as good as random
        right[i] = left[i] * pivoted.row_sizes[lane, i]
    _solve(pivoted, lane, left, True)
    _solve(pivoted, lane, right, False)
    for _ in range(2):
        for i in range(len(left)):
            image[i] = 0.0
        for k in range(len(entries)):
            term = pivoted.bounds[entries[k, 0] * WIDTH + lane] * right[entries[k, 2]]
            image[entries[k, 1]] += np.copysign(term, left[entries[k, 1]])
        _solve(pivoted, lane, image, False)
        before = after = 0.0
        for i in range(len(left)):
            before += abs(right[i])
            after += abs(image[i])
            right[i] = image[i]
        growth = after / before
    return growth


@inner_kernel
def _decompose(lu: np.ndarray, swaps: np.ndarray) -> None:
    """Gaussian elimination in place. ``lu[j]`` is column j."""
    size = len(lu)
    for k in range(size):
        best = k
        for i in range(k, size):
            if abs(lu[k, i]) > abs(lu[k, best]):
                best = i
        swaps[k] = best
        for j in range(size):
            lu[j, k], lu[j, best] = lu[j, best], lu[j, k]
        for i in range(k + 1, size):
            lu[k, i] /= lu[k, k]
        for j in range(k + 1, size):
            if lu[j, k] != 0:
                _subtract_multiple(lu[j], lu[k], lu[j, k], k + 1, size)


@inner_kernel
def _solve(pivoted: PivotedLU, lane: int, x: np.ndarray, transposed: bool) -> None:
    """Solve in place with one lane's factors. ``x`` holds plain numbers."""
    lu, swaps, row_sizes = pivoted.lu[lane], pivoted.swaps[lane], pivoted.row_sizes[lane]
    size = len(lu)
    if transposed:
        for k in range(size):
            x[k] = (x[k] - _dot(lu[k], x, 0, k)) / lu[k, k]
        for k in range(size - 1, -1, -1):
            x[k] -= _dot(lu[k], x, k + 1, size)
        for k in range(size - 1, -1, -1):
            x[k], x[swaps[k]] = x[swaps[k]], x[k]
    for k in range(size):
        x[k] /= row_sizes[k]
    if not transposed:
        for k in range(size):
            x[k], x[swaps[k]] = x[swaps[k]], x[k]
        for k in range(size):
            _subtract_multiple(x, lu[k], x[k], k + 1, size)
        for k in range(size - 1, -1, -1):
            x[k] /= lu[k, k]
            _subtract_multiple(x, lu[k], x[k], 0, k)


@inner_kernel
def _subtract_multiple(y: np.ndarray, x: np.ndarray, weight: float, start: int, stop: int) -> None:
    for i in range(np.uint64(start), np.uint64(stop)):  # unsigned, so that Numba vectorises it
        y[i] -= weight * x[i]


@inner_kernel
def _dot(x: np.ndarray, y: np.ndarray, start: int, stop: int) -> float:
    total = 0.0
    for i in range(start, stop):
        total += x[i] * y[i]
    return total
