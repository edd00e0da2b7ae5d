"""Solves inside one subdomain, which are exact for all samples if its operator has one term."""

import numpy as np

from .affine_problem import AffineProblem, Subdomain
from .local_solver import LocalSolver


def interior_solver(subdomain: Subdomain, is_scaled: bool = False) -> LocalSolver:
    subject = f"The problem inside subdomain {subdomain.tag}, with its edge held fixed,"
    return LocalSolver(
        subject, None if is_scaled else subdomain.patch.subspaces, subdomain.patch.is_solid
    )


def load_quotients(problem: AffineProblem) -> dict[int, np.ndarray]:
    """For each one-term subdomain, the nodes of its load factors over its matrix factor."""
    quotient = problem.graph.quotient
    return {
        s: np.array(
            [quotient(int(load), int(problem.factors[s][0])) for load in problem.load_factors[s]],
            np.int64,
        )
        for s in problem.one_term
    }


def exact_modes(subdomain: Subdomain, trace: np.ndarray) -> np.ndarray:
    """For a one-term subdomain: the extension of each trace, then A_II⁻¹ of each load."""
    inner, outer, matrix = subdomain.inner, subdomain.outer, subdomain.matrix.term(0)
    modes = np.zeros((matrix.shape[0], trace.shape[1] + len(subdomain.loads)))
    modes[outer, : trace.shape[1]] = trace
    interior = matrix[inner, inner]
    with interior_solver(subdomain) as solver:
        loads = np.hstack([-(matrix[inner, outer] @ trace), subdomain.loads[:, inner].T])
        modes[inner] = solver.factorise(interior).solve_with_noise(interior, loads)[0]
    return modes
