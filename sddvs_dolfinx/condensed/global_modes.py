"""Global modes: one small basis W for the whole domain, and the dense system

    Tᵀ A(ξ) W y = Tᵀ f(ξ).

Port modes save full solves, but if a few inputs act everywhere, a global basis is far smaller. It
is the POD basis either of the snapshots themselves, or of a model's answers (``compression.py``).
The test basis T is W, unless the space is mixed (``stability.py``).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.linalg

from ..kernels.sparsity import Superelement, joined
from ..linalg.pod import pod_rank, triangle_of
from ..runtime.limits import CHUNK, chunks
from ..runtime.parallel import together, total
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Modes, Projection
from ..training.context import Training
from ..training.settings import ERROR_SHARE
from ..training.snapshots import Snapshot
from .equations import ReducedEquations, projected
from .snapshot_columns import columns_of, dof_weights, emphasis, weights_of
from .stability import StableTests
from .term_merging import TermMerger

#: Adding up Q terms costs a third as much as factorising their sum if it has this times Q rows.
_TERMS_MATTER = 9


class GlobalReduction:
    """Makes a ``Projection`` with global modes, for every kind of problem. Collective.

    Modes are given as columns on the dofs that this rank owns.
    """

    def __init__(self, training: Training, equations: ReducedEquations) -> None:
        self._training, self._problem, self._equations = training, training.problem, equations

    @cached_property
    def _weights(self) -> np.ndarray:
        return dof_weights(self._problem, self._equations.dof_sizes)

    @cached_property
    def _tests(self) -> StableTests:
        return StableTests(self._training, self._equations.energy, self._weights)

    @cached_property
    def _merger(self) -> TermMerger:
        return TermMerger(self._training, np.unique(joined(self._problem.factors)))

    def fit(
        self, snapshots: Sequence[Snapshot], cutoff: float, most: int | None = None
    ) -> Projection:
        """The equations on modes that miss the snapshots by ``cutoff``, or on ``most`` modes."""
        comm = self._training.comm
        columns = [columns_of(self._problem, snapshot, cutoff) for snapshot in snapshots]
        scales = weights_of(self._problem, snapshots, self._equations.dof_sizes)
        for snapshot, scale in zip(snapshots, scales.tolist(), strict=True):
            if snapshot.slopes is not None:
                columns.append(snapshot.slopes)
                scales = np.append(scales, scale)
        scales = scales.repeat([own.shape[1] for own in columns])
        triangle = self._triangle(columns, self._weights * emphasis(self._training)) * scales
        combinations = None
        if comm.rank == 0:
            _, values, right = scipy.linalg.svd(triangle, False, lapack_driver="gesvd")
            count = pod_rank(values, cutoff * np.sqrt(len(snapshots)))
            if most is not None and count > most:
                count, cutoff = most, float(np.linalg.norm(values[most:])) / np.sqrt(len(snapshots))
            combinations = scales[:, None] * right[:count].T / values[:count]
        combinations, cutoff = comm.bcast((combinations, min(cutoff, ERROR_SHARE)))
        modes = np.empty((len(self._weights), combinations.shape[1]))
        for rows, block in _blocks(columns):
            modes[rows] = block @ combinations
        self.orthonormalise(modes)
        return self.onto(modes, cutoff)

    def orthonormalise(self, modes: np.ndarray) -> np.ndarray:
        """Combine independent modes in place, so that the unknowns will have no units.

        Returns the matrix by which they were multiplied.
        """
        modes[self._problem.layout.own_fixed] = 0
        inverse = np.eye(count := modes.shape[1])
        if count:
            inverse = scipy.linalg.solve_triangular(self._triangle([modes], self._weights), inverse)
        for rows in chunks(len(modes), count):
            modes[rows] = modes[rows] @ inverse
        return inverse

    def onto(self, modes: np.ndarray, cutoff: float) -> Projection:
        """The equations on orthonormal modes, which leave an error of about ``cutoff``."""
        problem, layout, count = self._problem, self._problem.layout, modes.shape[1]
        trial, interface = layout.on_free_dofs(modes)
        tests = trial
        if count and len(layout.subspace_sizes) > 1:
            tests = self._tests.for_modes(modes, trial)
        del modes

        graph = problem.graph.copy()
        superelement = _summed(problem, self._shares(trial, tests), count)
        if self._training.has_interpolation and 0 < count < _TERMS_MATTER * len(
            superelement.factors
        ):
            superelement = self._merger.merged(graph, superelement, ERROR_SHARE * cutoff)
        unknowns = graph.given(count)
        if all(layout.comm.allgather(all(self._equations.is_symmetric.values()))):
            matrices = (superelement.matrices + superelement.matrices.mT) / 2
            superelement = replace(superelement, matrices=matrices)
        projection = Projection(
            graph,
            [Modes(interface[port.span], unknowns) for port in layout.ports],
            {s: Modes(own, unknowns) for s, own in trial.items()},
            [superelement],
            unknowns,
            is_global=True,
        )
        return self._equations.completed(projection, tests, unknowns[:0], cutoff)

    def _shares(
        self, trial: dict[int, np.ndarray], tests: dict[int, np.ndarray]
    ) -> Iterator[Superelement]:
        return (projected(own, trial[s], tests[s]) for s, own in self._problem.subdomains.items())

    def _triangle(self, columns: Sequence[np.ndarray], weights: np.ndarray) -> np.ndarray:
        blocks = (weights[rows, None] * block for rows, block in _blocks(columns))
        return triangle_of(blocks, sum(own.shape[1] for own in columns), self._training.comm)


def _blocks(columns: Sequence[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
    """Some arrays side by side, a few rows at a time, since a whole copy might not fit."""
    width = sum(own.shape[1] for own in columns)
    step = max(4 * width, CHUNK // max(width, 1))
    for start in range(0, len(columns[0]), step):
        rows = slice(start, start + step)
        yield rows, np.hstack([own[rows] for own in columns])


def _summed(problem: AffineProblem, shares: Iterable[Superelement], count: int) -> Superelement:
    """The sum of all ranks' superelements, in which the terms that share a factor become one."""
    comm = problem.layout.comm
    factors, load_factors = (np.unique(joined(f)) for f in (problem.factors, problem.load_factors))
    matrices, loads = np.zeros((len(factors), count, count)), np.zeros((len(load_factors), count))
    with together(comm):
        for share in shares:
            matrices[np.searchsorted(factors, share.factors)] += share.matrices
            loads[np.searchsorted(load_factors, share.load_factors)] += share.loads
    matrices, loads = total(comm, matrices), total(comm, loads)
    return Superelement(np.arange(count), factors, matrices, load_factors, loads)
