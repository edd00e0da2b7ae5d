"""What the solvers of a subdomain and of the whole domain both need of MUMPS."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from .errors import InputError

#: Below so many dofs, in a plane and in a solid, minimum fill orders about as well as nested
#: dissection, and much sooner.
_SMALL_PLANE, _SMALL_SOLID = 500_000, 5000


def choose_ordering(factor: Any, is_solid: bool) -> None:
    if factor.size[0] < (_SMALL_SOLID if is_solid else _SMALL_PLANE):
        factor.setMumpsIcntl(7, 2)


def solve_block(factor: Any, loads: np.ndarray) -> np.ndarray:
    """Substitute for all columns of ``loads`` in one pass over the factors."""
    block = np.asfortranarray(loads)
    solutions = np.empty_like(block, order="F")
    sizes = (len(block), factor.size[0]), (PETSc.DECIDE, block.shape[1])
    with ExitStack() as handles:
        wrapped = [
            PETSc.Mat().createDense(sizes, array=a, comm=factor.comm) for a in (block, solutions)
        ]
        for handle in wrapped:
            handles.callback(handle.destroy)
        factor.matSolve(*wrapped)
    return solutions


def larger_margin(factor: Any) -> int:
    """After a failure: the ICNTL(14) to try next if pivoting outgrew the workspace, else zero.

    The next try needs a new PC, because PETSc does not clear this error from the old one.
    """
    code, margin = factor.getMumpsInfog(1), factor.getMumpsIcntl(14)
    is_cramped = code in (-8, -9, -14, -15, -17, -20)
    if code in (-5, -7, -13, -19) or (is_cramped and margin > 10_000):
        raise InputError(
            f"MUMPS ran out of memory (code {code}). Use more ranks or more subdomains, or an "
            "iterative solver in petsc_options."
        )
    return 3 * margin + 100 if is_cramped else 0
