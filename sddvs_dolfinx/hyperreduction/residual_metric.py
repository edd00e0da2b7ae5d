"""Measures an error in the reduced residual by how far it would move the solution.

An error r moves the reduced unknowns by J⁻¹r, where J is the reduced Jacobian at the typical
solution, and the dofs by V J⁻¹r. A random sketch of V J⁻¹ gives the length of that change.
"""

from collections.abc import Mapping

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ..runtime.parallel import together, total
from ..runtime.precision import TINY
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Projection

#: The sketch has this many more directions than a subdomain has modes, so that it misses none.
_OVERSAMPLING = 16


def reduced_jacobian(
    problem: AffineProblem,
    projection: Projection,
    typical: np.ndarray,
    tangents: Mapping[int, np.ndarray],
) -> scipy.sparse.csc_array:
    """J, from the linear terms at the ``typical`` row and each superelement's ``tangents``."""
    entries = []
    for s, superelement in enumerate(projection.superelements):
        factors = problem.values(typical[None], superelement.factors)[0]
        matrix = np.tensordot(factors, superelement.matrices, 1) + tangents.get(s, 0)
        rows, columns = np.meshgrid(superelement.unknowns, superelement.unknowns, indexing="ij")
        entries.append((matrix.ravel(), rows.ravel(), columns.ravel()))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return scipy.sparse.csc_array((values, (rows, columns)), (len(projection.unknowns),) * 2)


def pivot_sizes(jacobian: scipy.sparse.csc_array) -> np.ndarray:
    """The size of each diagonal entry, with a floor for rows that have none, as a pressure's."""
    return np.maximum(np.abs(jacobian.diagonal()), 1e-2 * _row_sizes(jacobian))


def sketched_effects(
    problem: AffineProblem,
    projection: Projection,
    jacobian: scipy.sparse.csc_array,
    dof_sizes: np.ndarray,
) -> np.ndarray:
    """A matrix Z such that a reduced residual r moves the dofs by about |Zᵀr|. Collective.

    Each dof counts relative to ``dof_sizes``, the typical size of a dof in its sub-space.
    """
    layout = problem.layout
    count = (
        max(len(superelement.unknowns) for superelement in projection.superelements) + _OVERSAMPLING
    )
    directions = np.zeros((jacobian.shape[0], count))
    with together(layout.comm):
        for s, modes in projection.subdomains.items():
            own = projection.superelements[projection.superelement_of(s)].unknowns
            relative = modes.vectors[:, : len(own)] / dof_sizes[layout.subspaces_of(s), None]
            root = np.linalg.qr(relative, "r")
            directions[own] += root.T @ np.random.default_rng(s).normal(size=(len(root), count))
    directions = total(layout.comm, directions) / np.sqrt(count)
    scales = 1 / _row_sizes(jacobian)
    try:
        factors = scipy.sparse.linalg.splu(jacobian.T.multiply(scales).tocsc())
    except RuntimeError:  # J is singular, which the model's errors will show
        return scales[:, None] * directions
    return scales[:, None] * factors.solve(directions)


def _row_sizes(matrix: scipy.sparse.csc_array) -> np.ndarray:
    return np.maximum(abs(matrix).max(axis=1).toarray().ravel(), np.sqrt(TINY))
