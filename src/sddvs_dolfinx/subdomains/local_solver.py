"""Sparse LU on one rank, by MUMPS through petsc4py."""

from contextlib import ExitStack
from typing import Any, Self

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ..errors import InputError

#: Below this size, minimum fill orders as well as nested dissection and much sooner.
SMALL_MATRIX = 30_000


def order_by_minimum_fill(factor: Any) -> None:
    factor.setMumpsIcntl(7, 2)


class LocalSolver:
    """Factorises matrices of one pattern, which is analysed once. Use it in a ``with`` block."""

    def __init__(self, subject: str) -> None:
        self._subject = subject
        self._owned = ExitStack()
        self._matrix: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._owned.close()

    def _own(self, handle: Any) -> Any:
        self._owned.callback(handle.destroy)
        return handle

    def factorise(self, matrix: scipy.sparse.csr_array) -> Self:
        if not matrix.shape[0]:
            return self
        csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
        if self._matrix is None:
            comm = PETSc.COMM_SELF
            self._matrix = self._own(PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=comm))
            self._pc = self._own(PETSc.PC().create(comm))
            self._pc.setOptionsPrefix("sddvs_local_")  # out of reach of a user's global options
            self._pc.setOperators(self._matrix)
            self._pc.setType("lu")
            self._pc.setFactorSolverType("mumps")
            self._pc.setFactorSetUpSolverType()
            self._factor = self._own(self._pc.getFactorMatrix())
            if matrix.shape[0] < SMALL_MATRIX:
                order_by_minimum_fill(self._factor)
        else:
            self._matrix.setValuesCSR(*csr)
            self._matrix.assemble()
        self._pc.setUp()
        while self._pc.getFailedReason():
            if not give_more_room(self._factor):
                raise self._singular()
            self._pc.setFailedReason(0)
            self._matrix.stateIncrease()
            self._pc.setUp()
        return self

    def solve(self, loads: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Solve for one load, or for a block of them with one in each column."""
        if not loads.size:
            return np.zeros(loads.shape)
        self._factor.setMumpsIcntl(9, 0 if transposed else 1)
        solutions = solve_block(self._factor, loads.reshape(len(loads), -1))
        if not np.isfinite(solutions).all():
            raise self._singular()
        return solutions.reshape(loads.shape)

    def noise(self, matrix: scipy.sparse.csr_array) -> float:
        """The relative error of a solve with the factorised ``matrix``, which must be regular."""
        if not matrix.shape[0]:
            return 0.0
        known = np.random.default_rng(0).uniform(0.5, 1, matrix.shape[0])
        known /= np.sqrt(abs(matrix).max(axis=1).toarray().ravel())
        error = np.linalg.norm(self.solve(matrix @ known) - known) / np.linalg.norm(known)
        if not error < 1e-3:
            raise self._singular()
        return float(error)

    def _singular(self) -> InputError:
        return InputError(
            f"{self._subject} is singular, as can happen in a saddle-point problem or at a "
            "resonance. Choose other subdomains, or pass subdomains=1."
        )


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


def give_more_room(factor: Any) -> bool:
    """If MUMPS failed because pivoting outgrew its workspace, enlarge that for another try."""
    margin = factor.getMumpsIcntl(14)
    if factor.getMumpsInfog(1) not in (-8, -9, -14, -15, -17, -20) or margin > 10_000:
        return False
    factor.setMumpsIcntl(14, 2 * margin + 100)
    return True
