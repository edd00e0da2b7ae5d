"""The affine decomposition of a problem, subdomain by subdomain.

An affine sum is Σ_q θ_q(ξ) A_q, where the terms A_q are fixed arrays and the factors θ_q are scalar
functions of the inputs ξ. A factor is stored as the number of its node in the problem's ``Graph``.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse

from ..graph.program import Graph
from ..rom.evaluator import GraphValues
from ..sampling.joint_distribution import JointDistribution
from ..sampling.time_grid import TimeGrid
from .dof_layout import DofLayout, Patch


def is_symmetric(matrix: scipy.sparse.csr_array, share: float) -> bool:
    """Whether A x equals Aᵀ x for a random x, up to a ``share`` of each row's terms."""
    x = np.random.default_rng(0).uniform(0.5, 1, matrix.shape[0])
    return bool((np.abs(matrix @ x - matrix.T @ x) <= share * (abs(matrix) @ x)).all())


@dataclass(frozen=True)
class AffineMatrix:
    """Sparse terms that share one CSR pattern. ``values`` has the shape ``(terms, entries)``."""

    shape: tuple[int, int]
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def term(self, index: int) -> scipy.sparse.csr_array:
        return self._with_entries(self.values[index])

    def at(self, factors: np.ndarray) -> scipy.sparse.csr_array:
        """The sum of the terms with these values of the factors."""
        return self._with_entries(factors @ self.values)

    def plus(self, matrix: scipy.sparse.csr_array) -> "AffineMatrix":
        """The same terms and one more, on the union of their patterns."""
        pattern = (self._places() + abs(matrix)).sorted_indices()
        keys = self._keys(pattern.tocoo())
        values = np.zeros((len(self) + 1, len(keys)))
        values[:-1, np.searchsorted(keys, self._keys(self._places().tocoo()))] = self.values
        added = matrix.tocoo()
        is_entry = added.data != 0
        values[-1, np.searchsorted(keys, self._keys(added)[is_entry])] = added.data[is_entry]
        return AffineMatrix(self.shape, pattern.indptr, pattern.indices, values)

    def times(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Each term times ``x``, along a new first axis."""
        products = np.empty((len(self), self.shape[transposed], *x.shape[1:]))
        for index in range(len(self)):
            products[index] = (self.term(index).T if transposed else self.term(index)) @ x
        return products

    def between(self, test: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """testᵀ times each term times ``trial``, along a new first axis.

        A term often fills only part of the shared pattern, so its empty rows are left out.
        """
        products = np.empty((len(self), test.shape[1], trial.shape[1]))
        for index in range(len(self)):
            term, tested = self.term(index), test
            if 2 * np.count_nonzero(term.data) < len(term.data):
                term = term.copy()
                term.eliminate_zeros()
                rows = np.flatnonzero(np.diff(term.indptr))
                term, tested = term[rows], test[rows]
            if trial.shape[1] > 2 * test.shape[1]:
                products[index] = (term.T @ tested).T @ trial
            else:
                products[index] = tested.T @ (term @ trial)
        return products

    def block(self, rows: slice, columns: slice) -> "AffineMatrix":
        return self._kept(self._places()[rows, columns])

    def among(self, dofs: np.ndarray) -> "AffineMatrix":
        """The rows and columns of some dofs, in their order."""
        return self._kept(self._places()[dofs][:, dofs].sorted_indices())

    def is_symmetric(self, factors: np.ndarray) -> bool:
        """Whether the sum with these factors is symmetric.

        The dofs must be of one sub-space, or large units in one block would hide another block.
        """
        used = np.flatnonzero(factors)
        return is_symmetric(self._with_entries(factors[used] @ self.values[used]), 1e-12)

    def diagonals(self) -> np.ndarray:
        """The diagonal of each term, as rows."""
        diagonals = [self.term(i).diagonal() for i in range(len(self))]
        return np.reshape(diagonals, (len(self), self.shape[0]))

    def _with_entries(self, entries: np.ndarray) -> scipy.sparse.csr_array:
        return scipy.sparse.csr_array((entries, self.indices, self.indptr), self.shape)

    def _places(self) -> scipy.sparse.csr_array:
        """The pattern with its entries numbered from one, so that SciPy's indexing tracks them."""
        return self._with_entries(np.arange(1, len(self.indices) + 1))

    def _kept(self, kept: scipy.sparse.csr_array) -> "AffineMatrix":
        return AffineMatrix(kept.shape, kept.indptr, kept.indices, self.values[:, kept.data - 1])

    def _keys(self, matrix: scipy.sparse.coo_array) -> np.ndarray:
        return matrix.row.astype(np.int64) * self.shape[1] + matrix.col


@dataclass(frozen=True)
class Readout:
    """A subdomain's part of the outputs that are linear in the solution.

    Row r of ``on_free`` is applied to the free dofs, and row r of ``on_boundary`` to the factors of
    the Dirichlet data. Their sum, times node ``factors[r]``, adds to output entry ``slots[r]``.
    """

    slots: np.ndarray
    factors: np.ndarray
    on_free: scipy.sparse.csr_array
    on_boundary: np.ndarray


@dataclass(frozen=True)
class Carried:
    """The load that the states of a time loop put on a subdomain.

    It is the sum over i of ``scales[i]`` × node ``factors[i]`` × ``matrix.term(terms[i])`` × state
    ``states[i]``. The matrices have a row for each free dof, and a column for each dof.
    """

    matrix: AffineMatrix
    terms: np.ndarray
    states: np.ndarray
    factors: np.ndarray
    scales: np.ndarray


@dataclass(frozen=True)
class Scheme:
    """How the states of a time loop start, and how each step updates them.

    After a step, state k is Σ_l ``weights[k, l]`` v_l, where v_0 is the solution and v_l is state
    l - 1. The weights are nodes, or -1 for zero. The initial value of state ``owners[i]`` has the
    term node ``starts[i]`` × ``modes[:, i]``, on the owned dofs.
    """

    weights: np.ndarray
    starts: np.ndarray
    owners: np.ndarray
    modes: np.ndarray


@dataclass(frozen=True)
class Subdomain:
    """One subdomain's matrix A(ξ) = Σ_q θ_q(ξ) A_q and load f(ξ) = Σ_l φ_l(ξ) f_l.

    Both are on its free dofs, the interior ones first. The loads include the lifted Dirichlet data.

    Attributes:
        tag: The user's number of the subdomain.
        factors: The nodes of θ_q, for the terms A_q of ``matrix``.
        load_factors: The nodes of φ_l, for the rows f_l of ``loads``.
        is_interpolated: Whether some A_q come from empirical interpolation.
        carried: The load that the states add, if there is any.
        is_nonlinear: Whether there are nonlinear integrals too, which are kept elsewhere.
    """

    tag: int
    patch: Patch
    factors: np.ndarray
    matrix: AffineMatrix
    load_factors: np.ndarray
    loads: np.ndarray
    readout: Readout
    is_interpolated: bool
    carried: Carried | None = None
    is_nonlinear: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether the matrix and the loads are all of its equations."""
        return self.carried is None and not self.is_nonlinear

    @property
    def inner(self) -> slice:
        """The interior dofs."""
        return slice(0, len(self.patch.interior))

    @property
    def outer(self) -> slice:
        """The dofs on the ports."""
        return slice(len(self.patch.interior), self.matrix.shape[0])

    @property
    def is_one_term(self) -> bool:
        """Whether A(ξ) is a multiple of one matrix, so that one factorisation serves every ξ."""
        return len(self.factors) == 1 and self.is_plain


@dataclass(frozen=True)
class AffineProblem:
    """What both training methods start from.

    Only ``subdomains``, the layout's patches and the scheme's modes differ between the ranks.

    Attributes:
        inputs: The columns of the graph: the ``sampled`` inputs, then those of the ``time_grid``.
        subdomains: Those that this rank owns, by their numbers.
        factors: For every subdomain in order, the nodes of its matrix factors.
        load_factors: The same for its load factors.
        boundary_factors: The nodes of the Dirichlet data, one for each column of
            ``boundary_modes``, whose rows are the dofs ``layout.fixed``.
        defects: Nodes that estimate the error of each empirical interpolation.
        one_term: The numbers of all subdomains whose matrix has one term.
        guards: Nodes that are not finite where a sample has no answer.
    """

    inputs: JointDistribution
    graph: Graph
    layout: DofLayout
    subdomains: dict[int, Subdomain]
    factors: list[np.ndarray]
    load_factors: list[np.ndarray]
    boundary_factors: np.ndarray
    boundary_modes: np.ndarray
    output_shapes: dict[str, tuple[int, ...]]
    defects: np.ndarray
    sampled: JointDistribution
    time_grid: TimeGrid
    scheme: Scheme
    one_term: list[int]
    guards: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @cached_property
    def values(self) -> GraphValues:
        """``values(samples, nodes)`` gives the factors, ``(samples, nodes)``."""
        return GraphValues(self.graph)

    def largest_defects(self, samples: np.ndarray) -> np.ndarray:
        """Each sample's largest interpolation error, as a root mean square over the steps."""
        steps, counts = self.time_grid.estimated
        found = self.values(self.time_grid.rows(samples, steps), self.defects).max(axis=1)
        return np.sqrt(found.reshape(len(samples), -1) ** 2 @ counts / counts.sum())

    def responses(self, rows: np.ndarray, growth: float) -> np.ndarray:
        """The ratio of each state to the solution, if each step multiplies both by ``growth``.

        The result has the shape ``(rows, states)``.
        """
        weights = np.nan_to_num(self.weights(rows))
        own = growth * np.eye(weights.shape[1]) - weights[:, :, 1:]
        return (np.linalg.pinv(own) @ weights[:, :, :1])[:, :, 0]

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """The scheme's weights, ``(rows, states, 1 + states)``."""
        nodes = self.scheme.weights
        found = self.values(rows, np.maximum(nodes, 0).ravel())
        return found.reshape(len(rows), *nodes.shape) * (nodes >= 0)
