"""Solves the full system with PETSc, and checks each solution."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..mumps import choose_ordering, larger_margin, solve_block
from ..online.threads import threaded_blas
from ..subdomains.equilibration import stretch
from . import multigrid
from .checks import check_residual, looks_huge, refined, refuse_floating, refuse_singular
from .options import PREFIX, in_database, warn_of_unused
from .system import FullSystem

#: What an iterative solver is driven to outside training.
FULL_ACCURACY = 1e-12

#: The relative residual to which a correction is iterated, and a solution for an estimate.
_CORRECTION, _FEW_DIGITS = 1e-4, 1e-5

#: For ``stretch``. Each correction of a direct solution then still gains four digits.
_BEARABLE = 1e6

#: A new solve takes as long as so many steps on the factors in hand, in a block of samples; and one
#: more for each so many operations that MUMPS spent on an entry of them.
_STEPS, _OPERATIONS_PER_STEP = 35, 20

#: With multigrid it takes as long as so many cycles, and so many times those for five digits.
_CYCLES, _ROUNDS = 60, 2.5

#: The relative residual to which multigrid solves for the probes of the error estimate.
_PROBES = 1e-2

#: PETSc's own LU is slower to make than MUMPS's, but substitutes three times as fast. It does not
#: pivot, so it is dropped unless a solve has a backward error below the last.
_MANY_LOADS, _NATIVE_DOFS, _STABLE = 20, 400_000, 1e-14


class FullSolver:
    """Keeps one KSP, so that the symbolic analysis is done once. Collective.

    Vectors are arrays over the dofs that this rank owns.
    """

    def __init__(
        self,
        system: FullSystem,
        options: Mapping[str, Any],
        loads: float = 1,
        modes: np.ndarray | None = None,
    ) -> None:
        """Each matrix has about so many ``loads``. ``modes`` are the user's near-nullspace."""
        self._system, self._given, self._options = system, options, dict(options)
        self._modes, self._has_modes = modes, False
        if not options and loads < _MANY_LOADS:
            self._options = multigrid.options_for(system.V)
        #: Whether multigrid is tried, by our own choice. It gives way to MUMPS if it does badly.
        self.is_multigrid = bool(self._options) and not options
        #: The smallest eigenvalue that was seen of the preconditioned matrix.
        self.quality = 1.0
        self._guess: Callable[[np.ndarray], np.ndarray | None] | None = None
        self._ksp: Any = None
        self._used: set[str] = set()
        self._is_checked = False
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
        load = self.prepared(sample)
        start = self._guess(sample) if self._guess and not self._is_direct() else None
        return self.solution(load, accuracy, start)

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

    def solution(
        self, load: np.ndarray, accuracy: float, start: np.ndarray | None = None
    ) -> np.ndarray:
        """With the matrix that was last ``prepared``. An iteration may ``start`` near it."""
        system = self._system
        with self._configured():
            if self.is_multigrid and not self._is_checked:
                modes = np.ones((1, len(load))) if self._modes is None else self._modes
                refuse_floating(system, modes)
            if start is None or not system.anywhere(load.any()):
                solution = self._inverse(load)
            else:
                solution = start.copy()
                solution[system.fixed] = load[system.fixed]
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
        self._guess = guess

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
        """Each sample's solution, with ``accuracy`` if it was iterated to that, and else zero."""
        for sample in samples:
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

    def steps_like_a_solve(self) -> float:
        """The steps with ``precondition`` that take as long as a new solve. Zero if it is unfit."""
        if self.is_multigrid:
            return _CYCLES + _ROUNDS * 6 / np.sqrt(self.quality)
        if self._given or self._is_native:
            return 0
        factor = self._ksp.getPC().getFactorMatrix()
        entries, is_symmetric = factor.getMumpsInfog(29), self._system.is_symmetric
        has_negative_pivots = is_symmetric and factor.getMumpsInfog(12)
        if has_negative_pivots or (not is_symmetric and self._system.free.count > 1):
            return 0
        operations = factor.getMumpsRinfog(3) / max(entries, -1e6 * entries, 1)  # millions if < 0
        return float(_STEPS + operations / _OPERATIONS_PER_STEP)

    def precondition(self, loads: np.ndarray) -> np.ndarray:
        """The factors, or one cycle of multigrid, on each row. Both are zero on ``fixed``."""
        if not self.is_multigrid:
            return self._substitute(self._ksp.getPC().getFactorMatrix(), loads.T).T
        with self._configured():
            found = np.array([self._applied(load) for load in loads])
        found[:, self._system.fixed] = 0
        return found

    def _substitute(self, factor: Any, loads: np.ndarray) -> np.ndarray:
        rows, columns = self._scaled_by
        solutions = solve_block(factor, np.multiply(rows[:, None], loads, order="F"))
        solutions *= columns[:, None]
        return solutions

    def adjoint_solutions(self, loads: np.ndarray) -> np.ndarray:
        """A⁻ᵀ times each column, to a few digits, with the matrix of the last ``solve``."""
        loads = loads.copy()
        loads[self._system.fixed] = 0
        pc = self._ksp.getPC()
        if self._system.is_symmetric and self._is_direct() and self._uses_mumps(pc):
            return self._substitute(pc.getFactorMatrix(), loads)
        digits = _PROBES if self.is_multigrid else _FEW_DIGITS
        transposes = not self._system.is_symmetric and not self._is_direct()
        with self._configured():
            if not transposes:
                return np.column_stack([self._inverse(x, True, digits) for x in loads.T])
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
        # own LU, and makes as much as 25 times the fill.
        pc.setFactorSolverType(self._options.get("pc_factor_mat_solver_type", "mumps"))
        ksp.setFromOptions()
        ksp.setErrorIfNotConverged(False)  # each failure is looked at here
        if self.is_multigrid:
            ksp.setComputeSingularValues(True)
        if pc.getType() not in ("lu", "cholesky"):
            self._attach_modes()
        elif "pc_factor_mat_solver_type" not in self._options:
            pc.setFactorSolverType("mumps")
        if pc.getType() == "cholesky" and not self._system.is_symmetric:
            raise InputError('The matrix is not symmetric. Set "pc_type" to "lu", not "cholesky".')
        if ksp.getType() == "preonly" and pc.getType() not in ("lu", "cholesky"):
            raise InputError(
                f'"preonly" with "{pc.getType()}" does not solve the system. In petsc_options, '
                'choose a "ksp_type" such as "cg" or "gmres", or set "pc_type" to "lu".'
            )
        if self._uses_mumps(pc):
            pc.setFactorSetUpSolverType()
            choose_ordering(pc.getFactorMatrix(), self._system.dim == 3)
        return ksp

    def _attach_modes(self) -> None:
        system, modes = self._system, self._modes
        if self._has_modes:
            return
        if modes is None:
            self._modes = modes = multigrid.rigid_modes(system.V)
        elif system.free.count > 1:  # the matrix has other units
            modes = multigrid.orthonormal(system.comm, modes / system.columns)
        if modes is not None:
            multigrid.attach(system.matrix, modes)
        self._has_modes = True

    def _give_up_multigrid(self) -> None:
        self._drop_ksp()
        for key in self._options:
            del PETSc.Options(PREFIX)[key]
        self._options.clear()
        self.is_multigrid, self.quality = False, 1.0

    @staticmethod
    def _uses_mumps(pc: Any) -> bool:
        return pc.getType() in ("lu", "cholesky") and pc.getFactorSolverType() == "mumps"

    def _is_direct(self) -> bool:
        return bool(self._ksp.getType() == "preonly")

    def _factorise(self) -> None:
        self._scaled_by = self._system.rows, self._system.columns
        if self.is_multigrid and not self._system.may_be_definite():
            self._give_up_multigrid()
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
            if self.is_multigrid:
                del pc
                self._give_up_multigrid()
                continue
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
        reason = ksp.getConvergedReason()
        if self.is_multigrid and reason < 0:
            self._give_up_multigrid()
            self._factorise()
            return self._inverse(load, transposed)
        if self.is_multigrid and ksp.getIterationNumber() > 1:
            self.quality = min(self.quality, ksp.computeExtremeSingularValues()[1])
        if reason < 0:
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
