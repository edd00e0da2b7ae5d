"""Algorithm 2 of the paper: a subdomain's Schur complement S_i(ξ) as an affine sum."""

import numpy as np

from ..subdomains.affine_problem import Subdomain
from .condensation import Condensation, condense


def affine_schur(
    subdomain: Subdomain, factors: np.ndarray, terms: int | None, tol: float
) -> Condensation:
    """With A(ξ) = Σ_j p_j(ξ) A^j on n interior and g interface dofs, and J terms,

        S_i(ξ) = A_ΓΓ(ξ) - A_ΓI(ξ) X(ξ),   where   A_II(ξ) X(ξ) = A_IΓ(ξ).

    Algorithm 1 gives X(ξ) ≈ Σ_k β_k(ξ) X_k, with N_S modes X_k of shape ``(n, g)``. Then

        S_i(ξ) ≈ Σ_j p_j A_ΓΓ^j - Σ_k Σ_j p_j β_k A_ΓI^j X_k.

    X is separated as one block, so that all columns share their β_k. The paper's text separates
    each column, but only the block gives its counts of terms.

    Args:
        subdomain: Holds the A^j.
        factors: p at the training samples, ``(samples, J)``.
        terms: N_S, or None to stop by ``tol``.
        tol: The relative size of the last modes of X.

    Returns:
        The terms, ``(J (N_S + 1), g, g)``, and the recursion of the β_k.
    """
    columns = subdomain.matrix.block(slice(None), subdomain.outer)
    own = np.array([columns.term(j).toarray() for j in range(len(columns))])
    return condense(subdomain, factors, own, factors, terms, tol)
