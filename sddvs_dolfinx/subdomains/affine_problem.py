"""The problem after splitting: for each subdomain, sparse terms and the nodes of their factors."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse

from ..online.evaluator import GraphValues
from ..online.program import Graph
from ..online.samples import Inputs
from .dof_layout import Layout, Patch


@dataclass(frozen=True)
class AffineMatrix:
    """Sparse terms that share one CSR pattern. ``values`` has a row for each."""

    shape: tuple[int, int]
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def term(self, index: int) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((self.values[index], self.indices, self.indptr), self.shape)

    def at(self, factors: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array(
            (factors @ self.values, self.indices, self.indptr), self.shape
        )

    def times(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Each term times ``x``, along a new first axis."""
        products = np.empty((len(self), self.shape[transposed], *x.shape[1:]))
        for index in range(len(self)):
            products[index] = (self.term(index).T if transposed else self.term(index)) @ x
        return products

    def block(self, rows: slice, columns: slice) -> "AffineMatrix":
        return self._kept(self._places()[rows, columns])

    def among(self, dofs: np.ndarray) -> "AffineMatrix":
        """The rows and columns of some dofs, in their order."""
        return self._kept(self._places()[dofs][:, dofs].sorted_indices())

    def _places(self) -> scipy.sparse.csr_array:
        places = np.arange(1, len(self.indices) + 1)
        return scipy.sparse.csr_array((places, self.indices, self.indptr), self.shape)

    def _kept(self, kept: scipy.sparse.csr_array) -> "AffineMatrix":
        return AffineMatrix(kept.shape, kept.indptr, kept.indices, self.values[:, kept.data - 1])

    def is_symmetric(self, factors: np.ndarray) -> bool:
        """Whether the sum with these factors is, judged by its action on one vector.

        The dofs must be of one sub-space, or large units in one block would hide another.
        """
        used = np.flatnonzero(factors)
        matrix = replace(self, values=self.values[used]).at(factors[used])
        x = np.random.default_rng(0).uniform(0.5, 1, self.shape[0])
        return bool((np.abs(matrix @ x - matrix.T @ x) <= 1e-12 * (abs(matrix) @ x)).all())

    def diagonals(self) -> np.ndarray:
        return np.reshape(
            [self.term(i).diagonal() for i in range(len(self))], (len(self), self.shape[0])
        )


@dataclass(frozen=True)
class Readout:
    """Row r, times the value of node ``factors[r]``, adds to output number ``slots[r]``."""

    slots: np.ndarray
    factors: np.ndarray
    on_free: scipy.sparse.csr_array
    on_boundary: np.ndarray  # applied to each term of the Dirichlet data


@dataclass(frozen=True)
class Subdomain:
    """A_i(ξ) = Σ factors[q] matrix.term(q) and f_i(ξ) = Σ load_factors[l] loads[l].

    Both are on the free dofs, interior first. The Dirichlet data has moved into the loads.
    """

    tag: int
    patch: Patch
    factors: np.ndarray
    matrix: AffineMatrix
    load_factors: np.ndarray
    loads: np.ndarray
    readout: Readout
    is_separated: bool  # some matrix terms come from interpolation

    @property
    def inner(self) -> slice:
        return slice(0, len(self.patch.interior))

    @property
    def outer(self) -> slice:
        return slice(len(self.patch.interior), self.matrix.shape[0])

    @property
    def is_one_term(self) -> bool:
        return len(self.factors) == 1


@dataclass(frozen=True)
class AffineProblem:
    """What both methods start from. Only ``subdomains`` differs between ranks."""

    inputs: Inputs
    graph: Graph
    layout: Layout
    subdomains: dict[int, Subdomain]
    #: The nodes of every subdomain's matrix factors and load factors, in order.
    factors: list[np.ndarray]
    load_factors: list[np.ndarray]
    #: The Dirichlet data on ``layout.fixed`` is ``boundary_modes`` times these nodes.
    boundary_factors: np.ndarray
    boundary_modes: np.ndarray
    output_shapes: dict[str, tuple[int, ...]]
    defects: np.ndarray
    #: Nodes that are not finite where a sample has no answer.
    guards: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @cached_property
    def values(self) -> GraphValues:
        """``values(samples, nodes)`` gives the factors, ``(samples, nodes)``."""
        return GraphValues(self.graph)
