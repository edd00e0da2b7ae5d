"""A sample's equations as a matrix product and a load, which is all that an iteration needs.

They come either from the user's unsplit forms or from the subdomains' affine terms. Vectors are
arrays over the dofs that a rank owns, and are zero on the Dirichlet dofs. All calls are collective.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse
from dolfinx import fem, la

from ..runtime.parallel import together
from ..subdomains.affine_problem import AffineProblem
from .system import FullSystem


@dataclass(frozen=True)
class SampleSystem:
    """The equations ``times(x) = load``. On the Dirichlet dofs the solution is ``data``."""

    times: Callable[[np.ndarray], np.ndarray]
    load: np.ndarray
    data: np.ndarray


class UnsplitSystems:
    """Assembles the user's forms into a DOLFINx matrix, which takes half the time of PETSc's."""

    def __init__(self, system: FullSystem) -> None:
        self._system = system
        self._matrix = fem.create_matrix(system.form)
        self._ghosted = la.vector(self._matrix.index_map(1), self._matrix.block_size[1])
        self._view = self._matrix.to_scipy()

    def at(self, sample: np.ndarray) -> SampleSystem:
        system, ghosted = self._system, self._ghosted
        size = len(system.rows)
        load, data, packed = system.packed(sample)
        self._matrix.set_value(0)
        fem.assemble_matrix(self._matrix, system.form, **packed)
        self._matrix.scatter_reverse()
        matrix = copy.copy(self._view)  # shares the pattern, and gets values of its own
        matrix.data = self._matrix.data[: matrix.data.size].reshape(matrix.data.shape).copy()

        def times(x: np.ndarray) -> np.ndarray:
            ghosted.array[:size] = x
            ghosted.scatter_forward()
            product = matrix @ ghosted.array
            product[system.fixed] = 0
            return product

        known = np.zeros(size)
        known[system.fixed] = data
        load[system.fixed] = 0
        return SampleSystem(times, load - times(known), data)


class SplitSystems:
    """Adds up the subdomains' affine terms, with no assembly.

    A surrogate is made of the same terms, so these equations must never be used to test one.
    """

    def __init__(self, problem: AffineProblem, system: FullSystem) -> None:
        self._problem = problem
        self._system = system
        self._subdomains = list(problem.subdomains.values())

    def at(self, sample: np.ndarray) -> SampleSystem:
        layout = self._problem.layout
        places, indices, indptr = self._stacked_pattern
        with together(layout.comm):
            nodes = [own for d in self._subdomains for own in (d.factors, d.load_factors)]
            found = self._values(sample[None], nodes)
            values, loads = np.empty(len(indices)), [np.empty(0)]
            start = 0
            for d, factors, load_factors in zip(
                self._subdomains, found[::2], found[1::2], strict=True
            ):
                stop = start + len(d.matrix.indices)
                np.dot(factors[0], d.matrix.values, out=values[start:stop])
                loads.append(load_factors[0] @ d.loads)
                start = stop
            shape = len(places), layout.fetched_size
            matrix = scipy.sparse.csr_array((values, indices, indptr), shape)

        def summed(by_row: np.ndarray) -> np.ndarray:
            shares = np.bincount(places, by_row, layout.fetched_size)
            return layout.summed(shares.astype(float, copy=False))

        data = self._system.dirichlet_data(sample)
        return SampleSystem(
            lambda x: summed(matrix @ layout.fetched(x)), summed(np.concatenate(loads)), data
        )

    def residual_changes(self, sample: np.ndarray, others: np.ndarray, x: np.ndarray) -> np.ndarray:
        """How f - A x changes from a sample to each of some others, as rows."""
        layout = self._problem.layout
        fetched, shares = layout.fetched(x), np.zeros((layout.fetched_size, len(others)))
        with together(layout.comm):
            nodes = [own for d in self._subdomains for own in (d.factors, d.load_factors)]
            # The factors are subtracted first, since the terms of a residual cancel.
            found = [own[1:] - own[0] for own in self._values(np.vstack([sample, others]), nodes)]
            for d, places, factors, load_factors in zip(
                self._subdomains, layout.places(), found[::2], found[1::2], strict=True
            ):
                products = d.matrix.times(fetched[places])
                shares[places] += (load_factors @ d.loads - factors @ products).T
        return layout.summed(shares).T

    def diagonal_ratios(self, samples: np.ndarray, typical: np.ndarray) -> np.ndarray:
        """The least and the largest ratio of a diagonal entry to the typical sample's.

        The result has the shape ``(2, samples)``. For diffusion, these ratios are close to the
        ends of the spectrum of Ā⁻¹A, where Ā is the typical matrix.
        """
        comm = self._problem.layout.comm
        low, high = np.full(len(samples), np.inf), np.full(len(samples), -np.inf)
        with together(comm), np.errstate(all="ignore"):
            nodes = [d.factors for d in self._subdomains]
            found = self._values(np.vstack([typical, samples]), nodes)
            for factors, diagonals in zip(found, self._diagonals, strict=True):
                entries = factors @ diagonals
                is_used = entries.any(axis=0)
                ratios = entries[1:, is_used] / entries[0, is_used]
                low = np.minimum(low, ratios.min(axis=1, initial=np.inf))
                high = np.maximum(high, ratios.max(axis=1, initial=-np.inf))
        lows, highs = zip(*comm.allgather((low, high)), strict=True)
        return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])

    @cached_property
    def _stacked_pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pattern of this rank's subdomain matrices, stacked one below the other.

        Returns the place of each row in ``DofLayout.fetched``, and the CSR indices and pointers.
        """
        places = self._problem.layout.places()
        matrices = [d.matrix for d in self._subdomains]
        indices = (own[m.indices] for own, m in zip(places, matrices, strict=True))
        indptr = np.cumsum(np.concatenate([[0], *(np.diff(m.indptr) for m in matrices)]))
        none = np.empty(0, np.int32)  # a rank may have no subdomain
        rows = np.concatenate([none, *places]).astype(np.intp)
        return rows, np.concatenate([none, *indices]), indptr.astype(np.int32)

    @cached_property
    def _diagonals(self) -> list[np.ndarray]:
        return [d.matrix.diagonals() for d in self._subdomains]

    def _values(self, samples: np.ndarray, lists: list[np.ndarray]) -> list[np.ndarray]:
        """The values ``(samples, nodes)`` of each list of nodes, in one pass over the graph."""
        found = self._problem.values(samples, np.concatenate([np.empty(0, np.int64), *lists]))
        return np.hsplit(found, np.cumsum([len(nodes) for nodes in lists], dtype=int))[:-1]
