"""Finds the energy of a problem in a mixed space, from the blocks of its typical matrix.

A mode w has parts in all sub-spaces. Let the diagonal matrix D weigh each sub-space's equations,
with the signs and sizes at which the couplings between them are symmetric or cancel. Then
(D w)ᵀ A w is the energy. For Stokes flow, D = (1, -1) leaves the dissipation of the velocity.
"""

from dataclasses import dataclass

import numpy as np

from ..runtime.parallel import together, total
from ..training.context import Training

#: Two blocks are partners, which are each other's transposes up to a factor, if their entries have
#: at least this correlation.
_TRANSPOSED = 0.9

#: A sub-space is weak if its own block has less than this share of the largest energy.
_WEAK = 1e-2


@dataclass(frozen=True)
class Energy:
    """The first two attributes have an entry for each sub-space.

    Attributes:
        weights: Those of D, with which the typical solution has an energy of about one.
        is_weak: Whether the sub-space has next to no energy of its own, as a pressure has.
        is_complete: Whether every coupling has a partner.
    """

    weights: np.ndarray
    is_weak: np.ndarray
    is_complete: bool


def energy_of(training: Training) -> Energy:
    """Collective. Nonlinear terms count with their typical tangents."""
    squares, crossed, energies = _block_sums(training)
    count = len(energies)
    are_partners = np.abs(crossed) > _TRANSPOSED * np.sqrt(squares * squares.T)
    weights, is_weak = np.zeros(count), np.zeros(count, bool)
    for root in np.argsort(energies == 0, kind="stable"):
        if weights[root]:
            continue
        # The sub-spaces that partners join share one energy. Their couplings are made to cancel,
        # and those that would then have a negative energy change their sign.
        weights[root], family = 1 / (energies[root] or 1), [root]
        for i in family:
            for j in np.flatnonzero(are_partners[i] & (weights == 0)):
                ratio = np.sqrt(squares[i, j] / squares[j, i])
                weights[j] = -weights[i] * np.sign(crossed[i, j]) * ratio
                weights[j] *= -1 if weights[j] * energies[j] < 0 else 1
                family.append(j)
        own = weights[family] * energies[family]
        is_weak[family] = own <= _WEAK * own.max()
        weights[family] /= own.max() or 1
    is_complete = (are_partners | (squares == 0) | np.eye(count, dtype=bool)).all()
    return training.comm.bcast(Energy(weights, is_weak, bool(is_complete)))


def _block_sums(training: Training) -> tuple[np.ndarray, ...]:
    """For the blocks A_ij of the typical matrix: A_ij : A_ij, A_ij : A_jiᵀ, and u_iᵀ A_ii u_i.

    The last is a mean over the steps of the typical solution u.
    """
    problem = training.tangent
    layout, count = problem.layout, len(problem.layout.subspace_sizes)
    columns = training.snapshots.kept[0].values.columns / np.sqrt(len(problem.time_grid))
    solution = layout.on_free_dofs(columns)[0]
    sums = np.zeros((3, count * count))
    with together(layout.comm):
        for s, subdomain in problem.subdomains.items():
            factors = problem.values(training.typical[None], subdomain.factors)[0]
            matrix, labels = subdomain.matrix.at(factors), layout.subspaces_of(s).astype(int)
            for row, other in enumerate([matrix, matrix.T]):
                products = matrix.multiply(other).tocoo()
                blocks = count * labels[products.row] + labels[products.col]
                sums[row] += np.bincount(blocks, products.data, count * count)
            for i in range(count):
                part = solution[s] * (labels == i)[:, None]
                sums[2, i] += np.vdot(part, matrix @ part)
    squares, crossed, energies = total(layout.comm, sums)
    return squares.reshape(count, count), crossed.reshape(count, count), energies[:count]
