"""Algorithms 2 and 3 of the paper: a subdomain's S_i(ξ) and F_i(ξ) as affine sums."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..online.model import chunks
from ..online.program import Graph
from ..subdomains.affine_problem import Subdomain
from ..training.candidate import interior_solver
from .algorithm_1_variable_separation import Recursion, separate


@dataclass(frozen=True)
class Condensation:
    """The terms of S_i or F_i: first the subdomain's own, then those of p_j β_k, k by k.

    The β_k follow ``recursion``. A one-term subdomain is exact with its own terms, and has none.
    """

    terms: np.ndarray
    recursion: Recursion


def term_nodes(
    recursion: Recursion, graph: Graph, factors: np.ndarray, own: np.ndarray
) -> np.ndarray:
    """The nodes that go with the terms of a ``Condensation``."""
    betas = recursion.nodes(graph, factors, own)
    products = [graph.product(int(beta), int(p)) for beta in betas for p in factors]
    return np.array([*own, *products], np.int64)


def exact_condensation(subdomain: Subdomain) -> tuple[Condensation, Condensation]:
    """S = A_ΓΓ - A_ΓI A_II⁻¹ A_IΓ and F_l = f_Γ - A_ΓI A_II⁻¹ f_I of a one-term subdomain."""
    inner, outer, matrix = subdomain.inner, subdomain.outer, subdomain.matrix.term(0)
    schur, coupling = matrix[outer, outer].toarray(), matrix[inner, outer].tocsc()
    with interior_solver(subdomain) as solver:
        solver.factorise(matrix[inner, inner]).noise(matrix[inner, inner])
        for columns in chunks(len(schur), inner.stop):
            schur[:, columns] -= matrix[outer, inner] @ solver.solve(coupling[:, columns].toarray())
        carried = matrix[outer, inner] @ solver.solve(subdomain.loads[:, inner].T)
    loads = subdomain.loads[:, outer] - carried.T
    return Condensation(schur[None], Recursion([], [])), Condensation(loads, Recursion([], []))


def affine_schur(
    subdomain: Subdomain, factors: np.ndarray, terms: int | None, tol: float
) -> Condensation:
    """Algorithm 2: S_i ≈ Σ_j p_j A_ΓΓ^j - Σ_k Σ_j p_j β_k A_ΓI^j X_k.

    Σ_k β_k X_k separates A_II⁻¹ A_IΓ as one block, so that all columns share their β_k. The
    paper's text separates each column, but only the block gives its counts of terms.
    """
    columns = subdomain.matrix.block(slice(None), subdomain.outer)
    own = np.array([columns.term(j).toarray() for j in range(len(columns))])
    return _condense(subdomain, factors, own, factors, terms, tol)


def affine_load(
    subdomain: Subdomain,
    factors: np.ndarray,
    load_factors: np.ndarray,
    terms: int | None,
    tol: float,
) -> Condensation:
    """Algorithm 3: F_i ≈ Σ_l q_l f_Γ^l - Σ_k Σ_j p_j γ_k A_ΓI^j y_k.

    Σ_k γ_k y_k separates A_II⁻¹ f_I.
    """
    return _condense(subdomain, factors, subdomain.loads, load_factors, terms, tol)


def _condense(
    subdomain: Subdomain,
    factors: np.ndarray,
    own: np.ndarray,
    own_factors: np.ndarray,
    terms: int | None,
    tol: float,
) -> Condensation:
    inner, outer = subdomain.inner, subdomain.outer
    interior, coupling = subdomain.matrix.block(inner, inner), subdomain.matrix.block(outer, inner)
    with interior_solver(subdomain) as solver:
        modes, recursion = separate(
            interior, factors, own[:, inner], own_factors, solver, terms, tol
        )
    carried = [-coupling.times(mode) for mode in modes]
    return Condensation(np.concatenate([own[:, outer], *carried]), recursion)


class InterfaceOperator:
    """S(ξ) = Σ_i R_iᵀ S_i(ξ) R_i, with terms of equal factors merged (the paper's Remark 3.1).

    Each block is a subdomain's places on the interface, its terms, and their merged numbers.
    """

    def __init__(self, size: int, count: int, blocks: Sequence[tuple[np.ndarray, ...]]) -> None:
        self._size, self._count, self._blocks = size, count, blocks

    def at(self, factors: np.ndarray) -> scipy.sparse.csr_array:
        values = [
            np.tensordot(factors[merged], terms, 1).ravel() for _, terms, merged in self._blocks
        ]
        rows = [np.repeat(places, len(places)) for places, _, _ in self._blocks]
        columns = [np.tile(places, len(places)) for places, _, _ in self._blocks]
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return scipy.sparse.csr_array(entries, (self._size, self._size))

    def times(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        products = np.zeros((self._count, self._size))
        for places, terms, merged in self._blocks:
            local = x[places] @ terms if transposed else terms @ x[places]
            np.add.at(products, (merged[:, None], places), local)
        return products
