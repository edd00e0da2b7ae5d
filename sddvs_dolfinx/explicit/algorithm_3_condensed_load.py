"""Algorithm 3 of the paper: a subdomain's load on the interface, F_i(ξ), as an affine sum."""

import numpy as np

from ..subdomains.affine_problem import Subdomain
from .condensation import Condensation, condense


def affine_load(
    subdomain: Subdomain,
    factors: np.ndarray,
    load_factors: np.ndarray,
    terms: int | None,
    tol: float,
) -> Condensation:
    """With A(ξ) = Σ_j p_j(ξ) A^j and f(ξ) = Σ_l q_l(ξ) f^l, of J and L terms,

        F_i(ξ) = f_Γ(ξ) - A_ΓI(ξ) y(ξ),   where   A_II(ξ) y(ξ) = f_I(ξ).

    Algorithm 1 gives y(ξ) ≈ Σ_k γ_k(ξ) y_k, with N_F modes y_k on the interior dofs. Then

        F_i(ξ) ≈ Σ_l q_l f_Γ^l - Σ_k Σ_j p_j γ_k A_ΓI^j y_k.

    Args:
        subdomain: Holds the A^j and the f^l.
        factors: p at the training samples, ``(samples, J)``.
        load_factors: q at the same samples, ``(samples, L)``.
        terms: N_F, or None to stop by ``tol``.
        tol: The relative size of the last modes of y.

    Returns:
        The terms, ``(L + J N_F, g)`` for g interface dofs, and the recursion of the γ_k.
    """
    return condense(subdomain, factors, subdomain.loads, load_factors, terms, tol)
