"""Test modes with which a reduced system in a mixed space is regular at every sample.

A mode w has parts in all sub-spaces. Let D weigh each sub-space's equations, with the signs and
sizes at which the couplings between them are symmetric or cancel. Then (D w)ᵀ A w is the problem's
energy. For Stokes flow, D = (1, -1) leaves the dissipation of the velocity, which is positive at
every sample. So the reduced matrix is regular, and an implicit time step cannot gain energy.

A pressure has no energy of its own. It is held by its supremizer Ā⁻ᵀ G w, where G picks the
sub-spaces that lack energy, and Ā is the typical matrix. The test modes are

    T = D W + δ Ā⁻ᵀ G W,

which is T-coercivity (Ciarlet 2012). The share δ is lowered until the symmetric part of the reduced
matrix is positive definite on many samples. A problem with no such energy gets T = Ā⁻ᵀ W, which
makes the reduced typical matrix the identity.
"""

import os

import numpy as np

from ..kernels.sparsity import joined
from ..runtime.parallel import together, total
from ..subdomains.affine_problem import AffineProblem
from ..training.context import Training
from ..training.settings import FEWEST_SAMPLES

#: Two blocks of the matrix are each other's transposes, up to a factor, if their entries have at
#: least this correlation.
_TRANSPOSED = 0.9

#: A sub-space lacks energy if it has less than this share of the largest.
_WEAK = 1e-2

#: The shares δ that are tried in turn. At one, the supremizers weigh as much as the energy.
_SHARES = 1.0, 1 / 8, 1 / 64


class StableTests:
    """Finds the test modes for any global modes of a problem. Collective.

    ``weights`` are the ``dof_weights``, in which the modes are orthonormal.
    """

    def __init__(self, training: Training, weights: np.ndarray) -> None:
        self._training, self._weights = training, weights
        self._factors, self._is_weak = equation_weights(training)
        problem = training.tangent
        self._nodes = np.unique(joined(problem.factors))
        values = problem.values(training.rows, self._nodes)
        extreme = np.append(values.argmin(axis=0), values.argmax(axis=0))[:FEWEST_SAMPLES]
        tried = np.union1d(extreme, np.arange(FEWEST_SAMPLES // 4))
        self._values = np.vstack([problem.values(training.typical[None], self._nodes), values[tried]])

    def for_modes(self, modes: np.ndarray, trial: dict[int, np.ndarray]) -> dict[int, np.ndarray]:
        """The test modes on this rank's subdomains, where ``modes`` are the same as ``trial``."""
        layout = self._training.problem.layout
        weighted = {s: self._factors[layout.subspaces_of(s), None] * w for s, w in trial.items()}
        energies = self._symmetric_parts(trial, weighted)
        mode = os.environ.get("TESTS")
        if mode == "pg":
            return self._supremizers(modes, np.ones_like(self._is_weak))
        supremizers, held = dict.fromkeys(trial, 0.0), 0.0
        if self._is_weak.any():
            supremizers = self._supremizers(modes, self._is_weak)
            held = self._symmetric_parts(trial, supremizers)
        counts = [self._definite(energies + share * held) for share in _SHARES]
        if os.environ.get("V"): print("   definite", counts, len(self._values), self._factors, self._is_weak)
        if not max(counts) and not mode:
            return self._supremizers(modes, np.ones_like(self._is_weak))
        share = float(mode) if mode else _SHARES[int(np.argmax(counts))]
        return {s: own + share * supremizers[s] for s, own in weighted.items()}

    def _supremizers(self, modes: np.ndarray, is_picked: np.ndarray) -> dict[int, np.ndarray]:
        layout = self._training.problem.layout
        loads = modes * (self._weights**2 * is_picked[layout.subspaces])[:, None]
        return layout.on_free_dofs(self._training.snapshots.typical_adjoint_solutions(loads))[0]

    def _symmetric_parts(
        self, trial: dict[int, np.ndarray], tests: dict[int, np.ndarray]
    ) -> np.ndarray:
        """Those of the reduced affine terms, with the typical tangents of the nonlinear ones."""
        comm = self._training.comm
        count = max(comm.allgather(max((own.shape[1] for own in trial.values()), default=0)))
        terms = np.zeros((len(self._nodes), count, count))
        with together(comm):
            for s, subdomain in self._training.tangent.subdomains.items():
                for q, place in enumerate(np.searchsorted(self._nodes, subdomain.factors)):
                    terms[place] += tests[s].T @ (subdomain.matrix.term(q) @ trial[s])
        terms = total(comm, terms)
        return terms + terms.mT

    def _definite(self, terms: np.ndarray) -> int:
        """At how many samples the sum is positive definite, or zero if not at the typical one."""
        import scipy.linalg

        flags = [not scipy.linalg.lapack.dpotrf(np.tensordot(v, terms, 1))[1] for v in self._values]
        return self._training.comm.bcast(flags[0] * sum(flags))


def equation_weights(training: Training) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal of D, with which a typical solution has the energy one, and that of G."""
    squares, crossed, energies = _block_sums(training, training.tangent)
    count = len(energies)
    are_partners = np.abs(crossed) > _TRANSPOSED * np.sqrt(squares * squares.T)
    factors, is_weak = np.zeros(count), np.zeros(count, bool)
    for root in np.argsort(energies == 0, kind="stable"):
        if factors[root]:
            continue
        # The sub-spaces that partners join have one energy.
        factors[root], family = 1 / (energies[root] or 1), [root]
        for i in family:
            for j in np.flatnonzero(are_partners[i] & (factors == 0)):
                ratio = np.sqrt(squares[i, j] / squares[j, i])
                factors[j] = -factors[i] * np.sign(crossed[i, j]) * ratio
                family.append(j)
        own = factors[family] * energies[family]
        largest = np.abs(own).max() or 1
        is_weak[family] = np.abs(own) < _WEAK * largest
        factors[family] *= np.where(own < 0, -1, 1) / largest
    return training.comm.bcast((factors, is_weak))


def _block_sums(training: Training, problem: AffineProblem) -> tuple[np.ndarray, ...]:
    """For the blocks A_ij of the typical matrix: A_ij : A_ij, A_ij : A_jiᵀ, and u_iᵀ A_ii u_i.

    The last is a mean over the steps of the typical solution u.
    """
    layout = problem.layout
    count = len(layout.subspace_sizes)
    columns = training.snapshots.kept[0].values.columns / np.sqrt(len(problem.time_grid))
    solution = layout.on_free_dofs(columns)[0]
    sums = np.zeros((3, count * count))
    with together(layout.comm):
        for s, subdomain in problem.subdomains.items():
            matrix = subdomain.matrix.at(problem.values(training.typical[None], subdomain.factors)[0])
            labels = layout.subspaces_of(s)
            for row, other in enumerate([matrix, matrix.T]):
                products = matrix.multiply(other).tocoo()
                blocks = count * labels[products.row] + labels[products.col]
                sums[row] += np.bincount(blocks, products.data, count * count)
            for i in range(count):
                part = solution[s] * (labels == i)[:, None]
                sums[2, i] += np.vdot(part, matrix @ part)
    squares, crossed, energies = total(layout.comm, sums)
    return squares.reshape(count, count), crossed.reshape(count, count), energies[:count]
