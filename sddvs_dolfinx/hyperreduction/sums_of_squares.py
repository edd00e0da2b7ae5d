"""Shortens an integrand that holds the squared length of something linear in the solution.

As users write it, a von Mises stress takes nine leaves and some thirty nodes. It can be rewritten
as a random factor times the root of five squares, which is several times cheaper at each point.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..graph.program import Factor
from ..kernels.pointwise import POSITION, SOLUTION, Integrand
from ..runtime.precision import ROUND_OFF
from .integrands import on_new_graph
from .polynomials import Polynomial, RandomFactor, expanded, factor_in

#: The θ and the R of a node that equals θ(ξ) |R x|², where x are the leaves.
type Squares = tuple[RandomFactor, np.ndarray]


def shortened(integrand: Integrand, width: int) -> tuple[Integrand, np.ndarray]:
    """A program with the same results from no more leaves. A sample has ``width`` columns.

    Returns:
        The program, and the matrix that gives its leaves from the old ones.
    """
    squares: dict[int, Squares] = {}
    pending, seen = integrand.results.tolist(), set()
    while pending:
        if (node := pending.pop()) not in seen and integrand.dependence[node] & SOLUTION:
            seen.add(node)
            if (found := _as_squares(integrand, node, width)) is None:
                pending += integrand.operands(node)
            else:
                squares[node] = found
    kept = np.flatnonzero(np.isin(integrand.leaves, list(seen)))
    needed = np.flatnonzero(np.isin(integrand.leaves, integrand.needed))
    if len(kept) + sum(len(root) for _, root in squares.values()) > len(needed):
        squares, kept = {}, needed

    graph, data, old_leaves, given = on_new_graph(integrand, kept, width)
    new_leaves = [graph.given(len(root)) for _, root in squares.values()]
    for (node, (factor, _)), own in zip(squares.items(), new_leaves, strict=True):
        length = Factor(1.0, graph.dot(own, own))
        given[node] = graph.multiply(length, factor_in(graph, factor, integrand))
    results = np.array([graph.unscaled(f) for f in integrand.written(graph, given)], np.int64)
    leaves = np.concatenate([old_leaves, *new_leaves])
    rows = [np.eye(len(integrand.leaves))[kept], *(root for _, root in squares.values())]
    return Integrand(graph.program(), data, leaves, results), np.vstack(rows)


def _as_squares(integrand: Integrand, node: int, width: int) -> Squares | None:
    """Write a node as a sum of the fewest squares, if that is exact up to round-off."""
    if integrand.dependence[node] & POSITION:
        return None
    polynomial = _quadratic(integrand, node, width)
    if not polynomial or any(len(leaves) != 2 for _, leaves in polynomial):
        return None
    matrices = _matrices(polynomial, integrand)
    # With every weight made positive nothing cancels, which gives the scale of the round-off.
    program = integrand.program._replace(weights=np.abs(integrand.program.weights))
    positive = replace(integrand, program=program)
    gross = _matrices(_quadratic(positive, node, width), integrand)
    factors = [f for f, matrix in matrices.items() if (np.abs(matrix) > ROUND_OFF * gross[f]).any()]
    if len(factors) != 1:
        return None
    (factor,) = factors
    diagonal = gross[factor].diagonal()
    scale = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    matrix = matrices[factor] / np.outer(scale, scale)
    # A pivoted Cholesky factorisation leaves nothing over only if the matrix is semi-definite.
    upper, order, rank, _ = scipy.linalg.lapack.dpstrf(matrix, tol=ROUND_OFF)
    root = np.triu(upper)[:rank, np.argsort(order)]
    is_exact = np.abs(root.T @ root - matrix).max() <= ROUND_OFF
    return (factor, root * scale) if is_exact else None


def _quadratic(integrand: Integrand, node: int, width: int) -> Polynomial:
    """A node that does not depend on position, multiplied out. It is empty if that fails."""
    no_data = np.empty((0, len(integrand.data)))
    return (expanded(integrand.giving([node]), no_data, width, degree=2) or [{}])[0]


def _matrices(polynomial: Polynomial, integrand: Integrand) -> dict[RandomFactor, np.ndarray]:
    """The symmetric matrix of each random factor, for a polynomial whose terms are quadratic."""
    matrices: dict[RandomFactor, np.ndarray] = {}
    for (factor, (i, j)), coefficient in polynomial.items():
        matrix = matrices.setdefault(factor, np.zeros((len(integrand.leaves),) * 2))
        np.add.at(matrix, ([i, j], [j, i]), coefficient / 2)
    return matrices
