"""Conjugate gradients for several samples at once, preconditioned by one sample's factors.

In 3D a factorisation costs as much as hundreds of substitutions, and a block of
substitutions costs little more than one. So a new factorisation for each sample loses.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.linalg

from ..parallel import total
from ..subdomains.equilibration import Subspaces


def solve_together(
    operators: Sequence[Callable[[np.ndarray], np.ndarray]],
    loads: np.ndarray,
    known: np.ndarray,
    precondition: Callable[[np.ndarray], np.ndarray],
    accuracy: float,
    subspaces: Subspaces,
    most_steps: int,
) -> np.ndarray | None:
    """Solve ``operators[i](x[i]) = loads[i]`` to a relative error in each sub-space. Collective.

    ``known`` is the loads on the Dirichlet dofs, whose rows are the identity's, and else zero.
    The error is taken to be the preconditioned residual over the smallest eigenvalue of the
    preconditioned operator. Returns None if that is not reached in ``most_steps``, or if an
    operator is not positive definite.
    """

    comm = subspaces.comm

    def norms(rows: np.ndarray) -> np.ndarray:
        return np.array([subspaces.norms(row) for row in rows])

    def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return total(comm, np.einsum("sn,sn->s", left, right))

    x, residuals = known.copy(), loads - known
    directions = precondition(residuals)
    energies = dots(residuals, directions)
    active = np.flatnonzero(energies)
    steps: list[list[tuple[float, float]]] = [[] for _ in loads]
    for _ in range(most_steps):
        if not len(active):
            return x
        images = np.array([operators[i](directions[i]) for i in active.tolist()])
        curvatures = dots(directions[active], images)
        if not (curvatures > 0).all():
            return None
        alphas = energies[active] / curvatures
        x[active] += alphas[:, None] * directions[active]
        residuals[active] -= alphas[:, None] * images
        smoothed = precondition(residuals[active])
        betas = dots(residuals[active], smoothed) / energies[active]
        energies[active] *= betas
        directions[active] = smoothed + betas[:, None] * directions[active]
        for i, alpha, beta in zip(active, alphas, betas, strict=True):
            steps[i].append((alpha, beta))
        smallest = np.array([_smallest_ritz_value(steps[i]) for i in active])
        errors = norms(smoothed) / smallest[:, None]
        active = active[comm.bcast((errors > accuracy * norms(x[active])).any(axis=1))]
    return None


def _smallest_ritz_value(steps: Any) -> float:
    """Of the Lanczos matrix that the steps of conjugate gradients define."""
    alphas, betas = np.transpose(steps)
    diagonal = 1 / alphas + np.append(0, (betas / alphas)[:-1])
    beside = (np.sqrt(np.abs(betas)) / alphas)[:-1]
    return float(scipy.linalg.eigvalsh_tridiagonal(diagonal, beside)[0])
