"""The controls of MUMPS that the subdomains' solvers and the full-order solver need.

``factor`` is PETSc's factor matrix. ICNTL, INFOG and RINFOG are the numbered controls and results
of the MUMPS users' guide.
"""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

#: Below this many dofs in 1D or 2D, ordering by minimum fill is about as good as nested dissection,
#: and much faster.
_SMALL_PLANE = 500_000

#: The same in 3D.
_SMALL_SOLID = 5000

#: The values of INFOG(1) that mean a workspace which is too small.
CRAMPED = -8, -9, -14, -15, -17, -20

#: The values of INFOG(1) that mean a singular matrix.
SINGULAR = -6, -10

#: PETSc and MUMPS count the entries of a block of loads in 32 bits.
_MOST_ENTRIES = np.iinfo(np.int32).max


def uses_mumps(pc: Any) -> bool:
    return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"


def free_of_thread_count(factor: Any) -> bool:
    """Let the factors be used with any number of threads, and return whether that could be set.

    If MUMPS spreads threads over its elimination tree, ICNTL(48), then every later call needs the
    number of threads that the analysis had.
    """
    try:
        factor.setMumpsIcntl(48, 0)
    except PETSc.Error:  # a PETSc that is older than this control
        return False
    return True


def choose_ordering(factor: Any, is_solid: bool) -> None:
    """Order a small matrix by approximate minimum fill, and leave a large one to MUMPS."""
    if factor.size[0] < (_SMALL_SOLID if is_solid else _SMALL_PLANE):
        factor.setMumpsIcntl(7, 2)


def larger_margin(factor: Any) -> int:
    """After a failure, the workspace margin ICNTL(14) to try next, or zero if none would help.

    Pivoting can outgrow the workspace that the analysis planned. The next try needs a new PC,
    because PETSc does not clear this error from the old one.
    """
    code, margin = factor.getMumpsInfog(1), factor.getMumpsIcntl(14)
    return 3 * margin + 100 if code in CRAMPED and margin <= 10_000 else 0


def has_negative_pivots(factor: Any) -> bool:
    """Whether a symmetric matrix has proved to be indefinite."""
    return bool(factor.getMumpsInfog(12))


def keep_determinant(factor: Any) -> None:
    """Let each factorisation multiply its pivots, for ``orientation``."""
    factor.setMumpsIcntl(33, 1)


def orientation(factor: Any, is_symmetric: bool) -> int:
    """The number of negative eigenvalues, or else its parity, from the determinant's sign.

    In parallel, MUMPS leaves the last front out of its count of negative pivots.
    """
    if is_symmetric and factor.comm.size == 1:
        return int(factor.getMumpsInfog(12))
    return int(factor.getMumpsRinfog(12) < 0)


def operations_per_entry(factor: Any) -> float:
    """The operations that the factorisation took, divided by the entries of the factors."""
    entries = factor.getMumpsInfog(29)
    if entries < 0:  # MUMPS then counts in millions
        entries *= -1e6
    return float(factor.getMumpsRinfog(3) / max(entries, 1))


def solve_block(factor: Any, loads: np.ndarray) -> np.ndarray:
    """Solve for the columns of ``loads``, in as few passes over the factors as possible."""
    loads = np.asfortranarray(loads)
    solutions = np.empty_like(loads, order="F")
    width = max(1, _MOST_ENTRIES // factor.size[0])
    for start in range(0, loads.shape[1], width):
        blocks = loads[:, start : start + width], solutions[:, start : start + width]
        sizes = (len(loads), factor.size[0]), (PETSc.DECIDE, blocks[0].shape[1])
        with ExitStack() as handles:
            wrapped = [PETSc.Mat().createDense(sizes, array=a, comm=factor.comm) for a in blocks]
            for handle in wrapped:
                handles.callback(handle.destroy)
            factor.matSolve(*wrapped)
    return solutions
