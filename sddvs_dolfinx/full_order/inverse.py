"""Applies the inverse of the full matrix by a PETSc KSP.

The user's ``petsc_options`` decide the solver. Without any, the solver is multigrid for a large
solid, PETSc's own factorisation for many loads on a small problem or for a very small unsymmetric
one, and otherwise MUMPS. The first two give way to MUMPS if they fail.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..backend.mumps import (
    SINGULAR,
    choose_ordering,
    free_of_thread_count,
    keep_determinant,
    larger_margin,
    orientation,
    solve_block,
    uses_mumps,
)
from ..backend.solver_failures import petsc_error, preconditioner_error, worded
from ..errors import InputError, SetUpError
from ..runtime.precision import ROUND_OFF, TINY
from ..runtime.threads import serial_blas, threaded_blas
from . import multigrid
from .options import PREFIX, in_database, reason_of
from .system import FullSystem

#: From this many loads on, a slower set-up pays if it makes each load cheaper.
MANY_LOADS = 20

#: PETSc's own LU substitutes three times as fast as MUMPS, but above this size is too slow to make.
_NATIVE_DOFS = 400_000

#: Up to this size it also factorises faster than the LU of MUMPS, and so pays for a single load.
_FEW_DOFS = 12_000

_FACTORISATIONS = "lu", "cholesky"


class Inverse:
    """Keeps one KSP, so that the symbolic analysis is done once. Every call is collective.

    Vectors are arrays over the owned dofs, in the user's units. Call ``factorise`` and ``solve``
    inside ``configured``.

    Attributes:
        is_multigrid: Whether the solver is multigrid by the library's own choice.
        is_native: Whether it is PETSc's own factorisation by the library's own choice.
        quality: The smallest eigenvalue that multigrid has seen of its preconditioned matrix. It
            is one for any other solver.
        modes: The near-nullspace, one vector in each row, if it is known.
        used: The keys of the options that PETSc has read.
    """

    def __init__(self, system: FullSystem) -> None:
        self._system = system
        self._is_solid = system.V.mesh.topology.dim == 3
        self._options = dict(system.description.petsc_options)
        self.is_multigrid = self.is_native = False
        self._has_many_loads = system.description.loads_per_matrix >= MANY_LOADS
        if not self._options and not self._has_many_loads:
            self._options = multigrid.options_for(system.V)
            self.is_multigrid = bool(self._options)
        is_simple = not self._is_solid and system.comm.size == 1 and system.free.count == 1
        # A nonlinear stage needs the ``orientation``.
        is_free = not self._options and not system.description.stage.is_nonlinear
        self._may_be_native = is_simple and is_free
        self.quality = 1.0
        self.modes = system.description.stage.near_nullspace
        self.used: set[str] = set()
        self._ksp: Any = None
        self._has_attached_modes = False
        #: Whether the set-up may have more threads than the solves, which have one. That is safe
        #: for a direct solver only, since a preconditioner can hold a MUMPS of its own.
        self._may_thread = False
        #: The factors of the rows and columns of the matrix that the KSP was set up with.
        self._scaled_by = system.rows, system.columns

    @property
    def is_direct(self) -> bool:
        return bool(self._ksp.getType() == "preonly")

    @property
    def mumps_factors(self) -> Any:
        """The factor matrix if MUMPS alone solves the system, and otherwise None."""
        pc = self._ksp.getPC()
        return pc.getFactorMatrix() if self.is_direct and uses_mumps(pc) else None

    @property
    def orientation(self) -> int:
        """A number that changes when an eigenvalue of the matrix passes through zero.

        It is read off the factors of MUMPS, and is always zero for any other solver.
        """
        if not (factors := self.mumps_factors):
            return 0
        return orientation(factors, self._ksp.getPC().getType() == "cholesky")

    @contextmanager
    def configured(self) -> Iterator[None]:
        """Run PETSc with the options in its database, and turn its errors into the library's."""
        with self._worded(), in_database(self._options, self.used):
            yield

    def drop(self) -> None:
        """Destroy the KSP. The next ``factorise`` makes a new one."""
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    def factorise(self) -> None:
        """Set the solver up for the system's present matrix, and fall back if that fails."""
        self._scaled_by = self._system.rows, self._system.columns
        if self.is_multigrid and not self._system.may_be_definite():
            self._give_up_multigrid()
        while not self._set_up():
            if self.is_native:
                self._may_be_native = False
                self.drop()
            elif self.is_multigrid:
                self._give_up_multigrid()
            else:
                self._enlarge_workspace()

    def solve(self, load: np.ndarray, transposed: bool = False, rtol: float = 0) -> np.ndarray:
        """Solve for one load. If ``rtol`` is given, it replaces the user's tolerances."""
        system, ksp = self._system, self._ksp
        transposed = transposed and not system.is_symmetric
        usual = ksp.getTolerances()[:2]
        ksp.setTolerances(*((rtol, TINY) if rtol else usual))
        before, after = self._scaled_by[::-1] if transposed else self._scaled_by
        scaled = before * load
        scaled[system.fixed] = 0  # in their own units, these rows would swamp the residual's norm
        # PETSc's atol is absolute, so the load is scaled by a power of two to about length one.
        size = np.ldexp(1.0, np.frexp(system.norm(scaled))[1])
        solve = ksp.solveTranspose if transposed else ksp.solve
        solution = after * size * system.apply(solve, scaled / size)
        solution[system.fixed] = load[system.fixed]
        ksp.setTolerances(*usual)
        if ksp.getConvergedReason() < 0:
            if not self.is_multigrid:
                raise self._breakdown()
            self._give_up_multigrid()
            self.factorise()
            return self.solve(load, transposed)
        if self.is_multigrid and ksp.getIterationNumber() > 1:
            self.quality = min(self.quality, ksp.computeExtremeSingularValues()[1])
        return solution

    def applied(self, load: np.ndarray) -> np.ndarray:
        """Apply the factors or the preconditioner once, with none of a KSP's checks."""
        rows, columns = self._scaled_by
        return columns * self._system.apply(self._ksp.getPC().apply, rows * load)

    def substituted(self, loads: np.ndarray) -> np.ndarray:
        """Apply ``mumps_factors`` to all columns at once."""
        rows, columns = self._scaled_by
        scaled = np.multiply(rows[:, None], loads, order="F")
        with self._worded():
            solutions = solve_block(self.mumps_factors, scaled)
        solutions *= columns[:, None]
        return solutions

    @contextmanager
    def transposed(self) -> Iterator[None]:
        """Transpose the matrix itself, since not every preconditioner can be applied transposed."""
        self._transpose()
        try:
            yield
        finally:
            self._transpose()

    def _transpose(self) -> None:
        self._system.matrix.transpose()
        self._scaled_by = self._scaled_by[::-1]

    def _set_up(self) -> bool:
        """Factorise, or build the preconditioner, and return whether that worked on all ranks."""
        self._ksp = self._ksp or self._create_ksp()
        with threaded_blas() if self._may_thread else serial_blas():
            self._ksp.getPC().setUp()
        if self._system.anywhere(self._ksp.getPC().getFailedReason()):
            return False
        return not self.is_native or self._is_stable()

    def _is_stable(self) -> bool:
        """PETSc's own LU does not pivot, so the backward error of one solve is measured."""
        system = self._system
        load = np.random.default_rng(0).normal(size=len(system.rows)) / system.scaling.rows
        solution = self.applied(load)
        with np.errstate(all="ignore"):
            misfit = system.norm(system.scaling.rows * (load - system.times(solution)))
            return misfit < ROUND_OFF * system.norm(solution / system.scaling.columns) < np.inf

    def _give_up_multigrid(self) -> None:
        self.drop()
        for key in self._options:
            del PETSc.Options(PREFIX)[key]
        self._options.clear()
        self.is_multigrid = False
        self.quality = 1.0

    def _enlarge_workspace(self) -> None:
        """After a failed set-up, give MUMPS more room if it lacked that, and otherwise raise."""
        pc = self._ksp.getPC()
        try:
            margin = larger_margin(pc.getFactorMatrix()) if uses_mumps(pc) else 0
            if not margin:
                raise self._breakdown()
        finally:
            del pc  # a traceback would keep it alive, and destroying it is collective
            self.drop()
        self._options["mat_mumps_icntl_14"] = margin
        PETSc.Options(PREFIX)["mat_mumps_icntl_14"] = margin

    def _create_ksp(self) -> Any:
        ksp = PETSc.KSP().create(self._system.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._system.matrix)
        pc = ksp.getPC()
        self.is_native = self._may_be_native and self._native_pays()
        if self.is_native:
            ksp.setType("preonly")
            pc.setType("cholesky" if self._system.is_symmetric else "lu")
            pc.setFactorOrdering("nd")
            return ksp
        self._read_options(ksp)
        factorises = pc.getType() in _FACTORISATIONS
        if not factorises:
            self._attach_modes()
        elif "pc_factor_mat_solver_type" not in self._options:
            pc.setFactorSolverType("mumps")
        if pc.getType() == "cholesky" and not self._system.is_symmetric:
            raise SetUpError('The matrix is not symmetric. Set "pc_type" to "lu", not "cholesky".')
        if ksp.getType() == "preonly" and not factorises and pc.getType() != "redundant":
            raise SetUpError(
                f'"preonly" with "{pc.getType()}" does not solve the system. In petsc_options, '
                'choose a "ksp_type" such as "cg" or "gmres", or set "pc_type" to "lu".'
            )
        self._may_thread = factorises
        if uses_mumps(pc):
            pc.setFactorSetUpSolverType()
            self._may_thread = free_of_thread_count(pc.getFactorMatrix())
            choose_ordering(pc.getFactorMatrix(), self._is_solid)
            keep_determinant(pc.getFactorMatrix())
        return ksp

    def _native_pays(self) -> bool:
        """With few loads, a symmetric matrix goes to MUMPS, whose factors samples can share."""
        size = self._system.matrix.size[0]
        if self._has_many_loads:
            return size <= _NATIVE_DOFS
        return size <= _FEW_DOFS and not self._system.is_symmetric

    def _read_options(self, ksp: Any) -> None:
        """Set a direct solver as the default, and then let the options override it."""
        options, pc = self._options, ksp.getPC()
        if options.get("pc_type", "lu") in _FACTORISATIONS:
            ksp.setType("preonly")
        if options.get("ksp_type", "preonly") == "preonly":
            pc.setType("cholesky" if self._system.is_symmetric else "lu")
        if options.get("pc_type") in _FACTORISATIONS:
            pc.setType(options["pc_type"])
        # This must come before the options are read. Otherwise MUMPS is handed an ordering that
        # was meant for PETSc's own LU, and makes as much as 25 times the fill.
        pc.setFactorSolverType(options.get("pc_factor_mat_solver_type", "mumps"))
        try:
            ksp.setFromOptions()
        except PETSc.Error as error:
            raise SetUpError(f"PETSc refused petsc_options = {options}.\n{error}") from error
        ksp.setErrorIfNotConverged(False)  # ``solve`` looks at each failure itself
        if self.is_multigrid:
            ksp.setComputeSingularValues(True)

    def _attach_modes(self) -> None:
        if self._has_attached_modes:
            return
        system, modes = self._system, self.modes
        if modes is None:
            self.modes = modes = multigrid.rigid_modes(system.V)
        elif system.free.count > 1:  # the scaled matrix has other units than the user's modes
            modes = multigrid.orthonormal(system.comm, modes / system.columns)
        if modes is not None:
            multigrid.attach(system.matrix, modes)
        self._has_attached_modes = True

    def _breakdown(self) -> InputError:
        """The error that says why the set-up or the last solve failed. All ranks get the same."""
        pc = self._ksp.getPC()
        if uses_mumps(pc) and pc.getFactorMatrix().getMumpsInfog(1) in SINGULAR:
            return self._system.singular()
        errors = self._system.comm.allgather(preconditioner_error(pc, self._where()))
        if error := next(filter(None, errors), None):
            return error
        if self.is_direct:  # the factors are complete, and yet the solution overflows
            return self._system.singular()
        solver = f'The iterative solver "{self._ksp.getType()}"'
        return petsc_error(solver, reason_of(self._ksp), self._where())

    def _worded(self) -> AbstractContextManager[None]:
        return worded(self._where, lambda: self._ksp)

    def _where(self) -> str:
        return f"at {self._system.described()}"
