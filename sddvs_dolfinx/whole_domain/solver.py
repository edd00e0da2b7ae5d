"""Solves the full system with PETSc, and checks each solution."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..mumps import (
    SMALL_MATRIX,
    larger_margin,
    order_by_minimum_fill,
    solve_block,
)
from ..online.threads import threaded_blas
from ..subdomains.equilibration import stretch
from .block_cg import solve_together
from .checks import check_residual, looks_huge, refined, refuse_singular
from .options import PREFIX, in_database, warn_of_unused
from .system import FullSystem

#: What an iterative solver is driven to outside training.
FULL_ACCURACY = 1e-12

#: The relative residual to which a correction is iterated, and a solution for an estimate.
_CORRECTION, _FEW_DIGITS = 1e-4, 1e-5

#: For ``stretch``. Each correction of a direct solution then still gains four digits.
_BEARABLE = 1e6

#: Iterating on old factors pays if MUMPS spent this many operations on each of their entries.
#: Each further 50 pay for one more step on one sample.
_COSTLY_FACTORS = 400
_BLOCK = 8

#: PETSc's own LU is slower to make than MUMPS's, but substitutes three times as fast. It does not
#: pivot, so it is dropped unless a solve has a backward error below the last.
_MANY_LOADS, _NATIVE_DOFS, _STABLE = 20, 400_000, 1e-14


class FullSolver:
    """Keeps one KSP, so that the symbolic analysis is done once. Collective.

    Vectors are arrays over the dofs that this rank owns.
    """

    def __init__(self, system: FullSystem, options: Mapping[str, Any], loads: float = 1) -> None:
        """Each matrix will be solved for about so many ``loads``."""
        self._system, self._given, self._options = system, options, dict(options)
        self._ksp: Any = None
        self._used: set[str] = set()
        self._is_checked, self._may_iterate = False, not options
        is_small = (
            system.dim < 3 and system.matrix.size[0] <= _NATIVE_DOFS and system.comm.size == 1
        )
        self._is_native = (
            not options and is_small and system.free.count == 1 and loads >= _MANY_LOADS
        )
        is_direct = options.get("pc_type", "lu") in ("lu", "cholesky")
        is_direct = options.get("ksp_type", "preonly" if is_direct else "") == "preonly"
        self._may_stretch = is_direct and system.free.count > 1
        is_mumps = options.get("pc_factor_mat_solver_type", "mumps") == "mumps"
        system.scales_each_dof = self._may_stretch and is_mumps
        #: The factors of the rows and columns of the matrix that the KSP was set up with.
        self._scaled_by = system.rows, system.columns

    @property
    def system(self) -> FullSystem:
        return self._system

    def close(self) -> None:
        self._drop_ksp()
        self._system.close()

    def solve(self, sample: np.ndarray, accuracy: float) -> np.ndarray:
        """The solution at a sample. An iterative solver is driven to ``accuracy``."""
        return self.solution(self.prepared(sample), accuracy)

    def prepared(self, sample: np.ndarray) -> np.ndarray:
        """Assemble and factorise the matrix of a sample, and return its load."""
        load = self._assemble(sample)
        with self._configured():
            self._factorise()
            if self._may_stretch:
                self._stretch(sample)
        return load

    def again(self, load: np.ndarray, accuracy: float) -> np.ndarray:
        """``solution``, with a matrix that has passed its checks."""
        if not (self._is_direct() and self._system.free.count == 1):
            return self.solution(load, accuracy)
        return self._applied(load)

    def solution(self, load: np.ndarray, accuracy: float) -> np.ndarray:
        """With the matrix that was last ``prepared``."""
        system = self._system
        with self._configured():
            solution = self._inverse(load)
            if looks_huge(system, load, solution) or not self._is_checked:
                refuse_singular(system, self._roughly)
                self._is_checked = True
            if self._is_direct() and system.free.count == 1:
                check_residual(system, load, solution)
            else:
                wanted = None if self._is_direct() else accuracy
                solution = refined(system, self._roughly, load, solution, wanted)
        warn_of_unused(self._given, self._used, system)
        return solution

    def expect(self, guess: Any, is_test: bool) -> None:
        """A linear solve has no use for a guess."""

    def _stretch(self, sample: np.ndarray) -> None:
        """Improve the scaling by what the first factors show, and if so factorise again."""
        system, self._may_stretch = self._system, False
        factors = stretch(system.scaling, system.free, self._inverse, _BEARABLE)
        if (factors := system.comm.bcast(factors)) is not None:
            system.stretch = factors[[1, 1]] if system.is_symmetric else factors
            self._drop_ksp()
            self._assemble(sample)
            self._factorise()

    def _assemble(self, sample: np.ndarray) -> np.ndarray:
        was_symmetric, load = self._system.is_symmetric, self._system.assemble(sample)
        if was_symmetric != self._system.is_symmetric:
            self._drop_ksp()
        return load

    def solve_many(
        self, samples: np.ndarray, accuracy: float
    ) -> Iterator[tuple[np.ndarray, float]]:
        """Each sample's solution, with ``accuracy`` if it was iterated to that, and else zero.

        They come from the factors in hand if that is faster.
        """
        for start in range(0, len(samples), _BLOCK):
            block = samples[start : start + _BLOCK]
            if (solutions := self._iterate(block, accuracy)) is not None:
                yield from ((solution, accuracy) for solution in solutions)
                continue
            for sample in block:
                solution = self.solve(sample, accuracy)
                yield solution, 0.0 if self._is_direct() else accuracy

    def round_off(self, solutions: np.ndarray) -> np.ndarray:
        """For each column, a change such as round-off makes in a solve with the last matrix.

        Each row is off by a unit in the last place of its terms. On a regular mesh the cells round
        alike, so part of that has the sign of the solution, and does not cancel.
        """
        generator = np.random.default_rng(self._system.comm.rank)
        signs, noise = generator.uniform(-1, 1, (2, *solutions.shape))
        terms = np.abs([self._system.times(column) for column in (signs * solutions).T]).T
        loads = np.finfo(float).eps * terms * (np.sign(solutions) + noise)
        loads[self._system.fixed] = 0
        if self._system.is_symmetric:
            return self.adjoint_solutions(loads)
        with self._configured():
            return np.column_stack([self._inverse(load, rtol=_FEW_DIGITS) for load in loads.T])

    def _iterate(self, samples: np.ndarray, accuracy: float) -> np.ndarray | None:
        if not (self._may_iterate and self._ksp and self._system.is_symmetric and accuracy > 1e-12):
            return None
        with ExitStack() as handles:
            factor = self._ksp.getPC().getFactorMatrix()
            handles.callback(factor.destroy)
            entries = factor.getMumpsInfog(29)  # in millions if negative
            cost = factor.getMumpsRinfog(3) / max(entries, -1e6 * entries, 1)
            self._may_iterate = False  # until this block has converged
            if cost < _COSTLY_FACTORS or factor.getMumpsInfog(12):  # negative pivots
                return None
            loads, operators = [], []
            for sample in samples:
                loads.append(self._assemble(sample))
                operators.append(self._system.frozen(handles))
            if not self._system.is_symmetric:
                return None
            solutions = solve_together(
                operators,
                np.array(loads),
                np.array(loads) * (self._system.free.labels < 0),
                lambda rows: self._substitute(factor, rows.T).T,
                accuracy / 10,
                self._system.subspaces,
                int(len(samples) * cost / 50),
            )
        self._may_iterate = solutions is not None
        return solutions

    def _substitute(self, factor: Any, loads: np.ndarray) -> np.ndarray:
        rows, columns = self._scaled_by
        return columns[:, None] * solve_block(factor, rows[:, None] * loads)

    def adjoint_solutions(self, loads: np.ndarray) -> np.ndarray:
        """A⁻ᵀ times each column, to a few digits, with the matrix of the last ``solve``."""
        loads = loads.copy()
        loads[self._system.fixed] = 0
        pc = self._ksp.getPC()
        if self._system.is_symmetric and self._is_direct() and self._uses_mumps(pc):
            return self._substitute(pc.getFactorMatrix(), loads)
        transposes = not self._system.is_symmetric and not self._is_direct()
        with self._configured():
            if not transposes:
                return np.column_stack([self._inverse(x, True, _FEW_DIGITS) for x in loads.T])
            self._transpose()  # not every preconditioner can be applied transposed
            try:
                return np.column_stack([self._inverse(x, False, _FEW_DIGITS) for x in loads.T])
            finally:
                self._transpose()

    def _transpose(self) -> None:
        self._system.matrix.transpose()
        self._scaled_by = self._scaled_by[::-1]

    def _drop_ksp(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    @contextmanager
    def _configured(self) -> Iterator[None]:
        """Run PETSc with the user's options, and word its errors."""
        try:
            with in_database(self._options, self._used):
                yield
        except PETSc.Error as error:
            raise InputError(
                f"PETSc failed at {self._system.described()}. Check that the problem is not "
                f"singular, and petsc_options = {dict(self._options)}.\n{error}"
            ) from error

    def _create_ksp(self) -> Any:
        ksp = PETSc.KSP().create(self._system.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(self._system.matrix)
        pc = ksp.getPC()
        if self._options.get("pc_type", "lu") in ("lu", "cholesky"):
            ksp.setType("preonly")
        if self._options.get("ksp_type", "preonly") == "preonly":
            pc.setType("cholesky" if self._system.is_symmetric else "lu")
        if self._is_native:
            pc.setType("lu")
            pc.setFactorOrdering("nd")
            return ksp
        if self._options.get("pc_type") in ("lu", "cholesky"):
            pc.setType(self._options["pc_type"])
        # Before the options are read, or MUMPS is handed an ordering that was meant for PETSc's
        # own LU, and makes up to twenty times the fill.
        pc.setFactorSolverType(self._options.get("pc_factor_mat_solver_type", "mumps"))
        ksp.setFromOptions()
        ksp.setErrorIfNotConverged(False)  # each failure is looked at here
        if pc.getType() in ("lu", "cholesky") and "pc_factor_mat_solver_type" not in self._options:
            pc.setFactorSolverType("mumps")
        if pc.getType() == "cholesky" and not self._system.is_symmetric:
            raise InputError('The matrix is not symmetric. Set "pc_type" to "lu", not "cholesky".')
        if ksp.getType() == "preonly" and pc.getType() not in ("lu", "cholesky"):
            raise InputError(
                f'"preonly" with "{pc.getType()}" does not solve the system. In petsc_options, '
                'choose a "ksp_type" such as "cg" or "gmres", or set "pc_type" to "lu".'
            )
        if (
            self._uses_mumps(pc)
            and self._system.dim < 3
            and self._system.matrix.size[0] < SMALL_MATRIX
        ):
            pc.setFactorSetUpSolverType()
            order_by_minimum_fill(pc.getFactorMatrix())
        return ksp

    @staticmethod
    def _uses_mumps(pc: Any) -> bool:
        return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"

    def _is_direct(self) -> bool:
        return bool(self._ksp.getType() == "preonly")

    def _factorise(self) -> None:
        self._scaled_by = self._system.rows, self._system.columns
        while True:
            self._ksp = self._ksp or self._create_ksp()
            pc = self._ksp.getPC()
            with threaded_blas():
                pc.setUp()
            if self._is_native and (pc.getFailedReason() or not self._is_stable()):
                del pc
                self._is_native = False
                self._drop_ksp()
                continue
            if not self._system.anywhere(pc.getFailedReason()):
                return
            try:
                margin = larger_margin(pc.getFactorMatrix()) if self._uses_mumps(pc) else 0
            finally:
                del pc
                self._drop_ksp()
            if not margin:
                raise self._breakdown()
            self._options["mat_mumps_icntl_14"] = margin
            PETSc.Options(PREFIX)["mat_mumps_icntl_14"] = margin

    def _is_stable(self) -> bool:
        system = self._system
        load = np.random.default_rng(0).normal(size=len(system.rows)) / system.scaling.rows
        solution = self._applied(load)
        with np.errstate(all="ignore"):
            misfit = system.norm(system.scaling.rows * (load - system.times(solution)))
            return misfit < _STABLE * system.norm(solution / system.scaling.columns) < np.inf

    def _applied(self, load: np.ndarray) -> np.ndarray:
        """The factors alone, with none of a KSP's checks."""
        rows, columns = self._scaled_by
        return columns * self._system.apply(self._ksp.getPC().apply, rows * load)

    def _breakdown(self) -> InputError:
        error = self._system.singular()
        if (name := self._options.get("pc_factor_mat_solver_type", "mumps")) == "mumps":
            return error
        return InputError(f'{error} Or "{name}" met a zero pivot that MUMPS, the default, avoids.')

    def _roughly(self, load: np.ndarray) -> np.ndarray:
        return self._inverse(load, rtol=_CORRECTION)

    def _inverse(self, load: np.ndarray, transposed: bool = False, rtol: float = 0) -> np.ndarray:
        """With ``rtol``, that alone stops an iteration, whatever the user's tolerances."""
        ksp, usual = self._ksp, self._ksp.getTolerances()[:2]
        ksp.setTolerances(*((rtol, 1e-300) if rtol else usual))
        system, transposed = self._system, transposed and not self._system.is_symmetric
        before, after = self._scaled_by[::-1] if transposed else self._scaled_by
        scaled = before * load
        scaled[system.fixed] = 0  # in their own units, these rows would swamp the residual's norm
        size = np.ldexp(1.0, np.frexp(system.norm(scaled))[1])  # PETSc's atol is absolute
        solve = ksp.solveTranspose if transposed else ksp.solve
        solution = after * size * system.apply(solve, scaled / size)
        solution[system.fixed] = load[system.fixed]
        ksp.setTolerances(*usual)
        if (reason := ksp.getConvergedReason()) < 0:
            if self._is_direct():
                raise self._breakdown()
            names = {
                code: name
                for name, code in vars(PETSc.KSP.ConvergedReason).items()
                if name.isupper()
            }
            raise InputError(
                f"The iterative solver stopped with {names.get(reason)} at "
                f"{self._system.described()}. Check that the problem is not singular, or change "
                "or leave out petsc_options."
            )
        return solution
