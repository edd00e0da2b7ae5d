"""Solves the user's own, unsplit residual F(u) = 0 by Newton's method, with PETSc's SNES."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import ConvergenceError, InputError, SetUpError
from ..runtime.precision import EPSILON
from ..stages.stage import Stage
from .options import PREFIX, by_solver, in_database, reason_of, warn_of_unused
from .solver import FEW_DIGITS, LinearSolver
from .system import LoadAssembler, SystemDescription

#: The iteration has converged when its correction is below this share of each sub-space.
_CONVERGED = 1e-11

#: In that test, a solution that tends to zero counts as having this share of its guess's length.
_FLOOR = 1e-6

#: A Jacobian is kept while each correction is below this share of the one before, and of u.
_FAST = 0.03

#: ``snes_max_it`` is multiplied by this, since steps on a kept Jacobian are cheap but gain less.
_STEPS_FOR_ONE = 3

#: J is refused if it predicts this many times the true change. An inexact J is fine.
_TOO_STIFF = 1000

#: The options by which SNES would make the Jacobian itself.
_OWN_JACOBIANS = "snes_mf", "snes_fd", "snes_tr_qn"


class NewtonFailedError(ConvergenceError):
    """Newton's method failed from one guess. The message is a clause that says why."""


class _ShellContext:
    """Gives Python functions the method names that a shell matrix or preconditioner needs."""

    def __init__(self, call: Callable[[Any, Any], None], transposed: Any = None) -> None:
        self.mult = self.apply = lambda _, x, y: call(x, y)
        self.multTranspose = lambda _, x, y: transposed(x, y)


class _Residuals:
    """Assembles F and the Dirichlet data of a correction. No call is collective.

    The line search and the Jacobian both ask for F at each iterate. So ``during_a_solve``, when
    nothing but u changes, the last F is kept, and so is the data.
    """

    def __init__(self, stage: Stage, assemble_load: LoadAssembler) -> None:
        self._u, self._boundary = stage.u.function.x.array, stage.boundary
        self._assemble_load = assemble_load
        self._is_solving = False
        self._last: tuple[np.ndarray, np.ndarray] | None = None
        self._data: np.ndarray | None = None

    @contextmanager
    def during_a_solve(self) -> Iterator[None]:
        self._is_solving, self._last, self._data = True, None, None
        try:
            yield
        finally:
            self._is_solving = False

    def assemble(self, load: np.ndarray, row: np.ndarray) -> None:
        if not (self._is_solving and self._last and np.array_equal(self._u, self._last[0])):
            residual = np.zeros(len(load))
            self._assemble_load(residual, row)
            self._last = self._u.copy(), residual
        load += self._last[1]

    def missed_data(self) -> np.ndarray:
        if not self._is_solving or self._data is None:
            self._data = self._boundary.values()
        return self._u[self._boundary.dofs] - self._data


class Newton:
    """Newton's method from a given guess. Every call is collective.

    SNES takes the steps and does the line search, and ``linear`` assembles and solves the
    Jacobians. Residuals are scaled by the rows of the first Jacobian, so that the units of a
    sub-space do not matter. The size of the corrections decides when to stop, and not the
    tolerances of SNES.
    """

    def __init__(self, stage: Stage, assemble_load: LoadAssembler) -> None:
        linear_options, snes_options = by_solver(stage.petsc_options)
        for key in snes_options:
            if key.startswith(_OWN_JACOBIANS):
                raise InputError(
                    f"{key!r} of petsc_options cannot be used, since Jacobians are made from J or "
                    "F and kept while they serve. Leave it out."
                )
        self._u = u = stage.u

        self._residuals = own = _Residuals(stage, assemble_load)
        description = SystemDescription(stage, linear_options, own.assemble, own.missed_data)
        self.linear = LinearSolver(description)
        self._system = self.linear.system
        #: The values of the user's u.
        self.first_guess = np.array(u.user.x.array[: len(self._system.rows)])
        #: Whether the last Jacobian converged fast enough to serve for another correction.
        self.keeps_jacobian = False
        #: Whether the last solve has needed no Jacobian of its own.
        self.has_inherited_jacobian = False
        #: The ``Inverse.orientation`` of the Jacobian at the last guess that was factorised.
        self.first_orientation = 0
        self._has_users_J = self._must_check_J = stage.equations.a is not None
        self._create_snes()
        try:
            self._configure_snes(snes_options)
        except InputError:
            self.close()
            raise

    def close(self) -> None:
        for handle in (self._snes, self._shell, self._x, self._residual):
            handle.destroy()
        self.linear.close()

    def solve(
        self,
        row: np.ndarray,
        guess: np.ndarray,
        reuses: bool = False,
        reach: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the solution, or raise ``NewtonFailedError``.

        With ``reuses``, the iteration starts with the last Jacobian that was factorised. It fails
        at once if it gets further from the guess than ``reach``, which has a length for each
        sub-space.
        """
        self._guess, self._reach = guess, reach
        try:
            found = self._iterated(row, guess, reuses)
        except NewtonFailedError as error:
            if not self._has_users_J:
                raise
            raise NewtonFailedError(f"{error}. Your J may be the cause: try without it") from error
        if self._must_check_J and self._system.anywhere(found.any()):
            self._refuse_stiff_jacobian(found)
            self._must_check_J = False
        return found

    def meeting_data(self, row: np.ndarray, x: np.ndarray) -> np.ndarray:
        """A copy of x that has the Dirichlet data of ``row``."""
        self._u.assign(np.zeros(len(x)))
        x = x.copy()
        x[self._system.fixed] = -self._system.dirichlet_data(row)
        return x

    def chord_step(self, row: np.ndarray, x: np.ndarray) -> np.ndarray:
        """One step from x on the last Jacobian, with no line search. It need not be finite."""
        system, x = self._system, self.meeting_data(row, x)
        self._u.assign(x)
        residual = system.vectors(row)[0]
        residual[system.fixed] = 0
        if not np.isfinite(system.norm(residual)):
            return x + np.nan
        return x - self.linear.rough_solution(residual)

    def line_searches(self) -> Iterator[None]:
        """Yield with the present line search, and then with the other, unless the user chose one.

        A line search on the residual stalls where a slender body turns, while full steps converge.
        The one that was set when the caller stopped stays in force.
        """
        yield
        if self._has_default_search:
            self._swap_line_search()
            yield
            self._swap_line_search()

    def _swap_line_search(self) -> None:
        search = self._snes.getLineSearch()
        search.setType("none" if search.getType() == "bt" else "bt")

    def has_load(self, row: np.ndarray) -> bool:
        """Whether u = 0 fails to solve the equations."""
        self._u.assign(np.zeros(len(self.first_guess)))
        residual, data = self._system.vectors(row)
        residual[self._system.fixed] = data
        return self._system.anywhere(residual.any())

    def _create_snes(self) -> None:
        system, guarded = self._system, self._guarded
        self._x, self._residual = system.matrix.createVecs()
        products = _ShellContext(guarded(self._times), guarded(self._times_transposed))
        self._shell = PETSc.Mat().createPython(system.matrix.sizes, products, system.comm)
        self._shell.setUp()
        self._snes = PETSc.SNES().create(system.comm)
        self._snes.setOptionsPrefix(PREFIX)
        evaluate, linearise = guarded(self._evaluate), guarded(self._linearise)
        self._snes.setFunction(lambda _, x, y: evaluate(x, y), self._residual)
        self._snes.setJacobian(lambda _, x, *__: linearise(x, None), self._shell)

    def _configure_snes(self, options: Mapping[str, Any]) -> None:
        snes = self._snes
        used: set[str] = set()
        try:
            with in_database(options, used):
                snes.setFromOptions()
        except PETSc.Error as error:
            raise InputError(f"PETSc refused petsc_options = {dict(options)}.\n{error}") from error
        warn_of_unused(options, used, self._system, of_snes=True)
        if (kind := snes.getType()) not in ("newtonls", "newtontr"):
            raise InputError(f'"snes_type" must be "newtonls" or "newtontr" here, not "{kind}".')
        has_chosen = any(key.startswith("snes_linesearch") for key in options)
        self._has_default_search = kind == "newtonls" and not has_chosen
        snes.setErrorIfNotConverged(False)
        if "snes_max_it" in options:
            snes.setTolerances(max_it=_STEPS_FOR_ONE * snes.getTolerances()[3])
        snes.setConvergenceTest(self._test)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("python")
        snes.getKSP().getPC().setPythonContext(_ShellContext(self._guarded(self._correct)))

    def _iterated(self, row: np.ndarray, guess: np.ndarray, reuses: bool) -> np.ndarray:
        """Run SNES. Its callbacks share the attributes that are set here."""
        system = self._system
        self._row = row
        self._found: np.ndarray | None = None
        self._error: BaseException | None = None
        self._floor = _FLOOR * system.subspaces.norms(guess)
        self._last_change = np.inf
        try:
            with system.binding.varying(), self._residuals.during_a_solve():
                self._u.assign(guess)
                if reuses and system.anywhere(system.vectors(row)[1].any()):
                    reuses = False  # the guess misses the Dirichlet data
                self._x.array[:] = guess if reuses else self._begun(guess)
                self.has_inherited_jacobian = reuses
                self._is_jacobian_unchecked = False
                self._snes.solve(None, self._x)
            if self._error is not None:
                raise self._error
        except SetUpError:
            raise
        except InputError as error:
            raise NewtonFailedError(
                f"one of Newton's steps met this: {error}".rstrip(".")
            ) from error
        finally:
            self._error = None  # it holds on to the caller's frames
        if self._found is None:
            raise NewtonFailedError(
                f"Newton's method stopped with {reason_of(self._snes)} after "
                f"{self._snes.getIterationNumber()} iterations"
            )
        return self._found

    def _begun(self, guess: np.ndarray) -> np.ndarray:
        """Factorise at the guess. If it misses the Dirichlet data, take a step that meets them."""
        system = self._system
        try:
            load = self.linear.prepared(self._row)
            self._weights = system.scaling.rows.copy()
            self.first_orientation = self.linear.inverse.orientation
            self.keeps_jacobian = True
            correction = self.linear.solution(load, FEW_DIGITS)
        except SetUpError:
            raise
        except InputError as error:
            raise NewtonFailedError(
                "Newton's method cannot start from its guess, as radiation cannot from zero "
                f"kelvin. {error}".rstrip(".")
            ) from error
        self.keeps_jacobian = not system.anywhere(load[system.fixed].any())
        return guess if self.keeps_jacobian else guess - correction

    def _refuse_stiff_jacobian(self, solution: np.ndarray) -> None:
        """Compare the user's J with a finite difference of F.

        With a J that is far too large, every correction is small and looks like convergence.
        """
        system = self._system
        generator = np.random.default_rng(system.comm.rank)
        nudge = math.sqrt(EPSILON) * solution * generator.uniform(-1, 1, len(solution))
        nudge[system.fixed] = 0
        with system.binding.varying():
            change = self._evaluate(solution + nudge) - self._evaluate(solution)
        if system.norm(self._times(nudge)) > _TOO_STIFF * system.norm(change):
            raise SetUpError(
                f"J is over {_TOO_STIFF:g} times larger than the derivative of F at "
                f"{system.described()}. Check its units and factors, or leave it out."
            )

    # The callbacks of SNES follow.

    def _guarded(self, call: Callable[[np.ndarray], Any]) -> Callable[[Any, Any], None]:
        """Make a callback that stores an exception, since none may pass through PETSc.

        Once there is a solution or an exception, every callback gives zeros, so that SNES returns.
        """

        def guarded(x: Any, y: Any) -> None:
            result: Any = 0
            try:
                if not self._is_over:
                    result = call(x.array_r)
            except BaseException as error:
                self._error = error
            if y is not None:
                y.array[:] = result

        return guarded

    @property
    def _is_over(self) -> bool:
        return self._found is not None or self._error is not None

    def _test(self, snes: Any, iteration: int, norms: tuple[float, ...]) -> int:
        reasons = PETSc.SNES.ConvergedReason
        if not self._is_over and norms[2] == 0:  # the residual is exactly zero
            self._found = np.array(self._x.array_r)
        return reasons.CONVERGED_ITS if self._is_over else reasons.ITERATING

    def _evaluate(self, x: np.ndarray) -> np.ndarray:
        self._u.assign(x)
        residual = self._system.vectors(self._row)[0]
        residual[self._system.fixed] = 0
        return self._weights * residual

    def _linearise(self, x: np.ndarray) -> None:
        self._iterate = np.array(x)
        self._is_iterate_judged = False
        if not self.keeps_jacobian:
            self._u.assign(x)
            self.linear.prepared(self._row)
            self.has_inherited_jacobian = False
            self._is_jacobian_unchecked = True

    def _times(self, x: np.ndarray) -> np.ndarray:
        return self._weights * self._system.times(x)

    def _times_transposed(self, x: np.ndarray) -> np.ndarray:
        return self._system.times(self._weights * x, transposed=True)

    def _correct(self, residual: np.ndarray) -> np.ndarray:
        linear = self.linear
        solve = linear.solution if self._is_jacobian_unchecked else linear.further_solution
        correction = solve(residual / self._weights, FEW_DIGITS)
        self._is_jacobian_unchecked = False
        # A line search may solve again, for a residual that does not belong to the iterate.
        if not self._is_iterate_judged:
            self._is_iterate_judged = True
            self._judge(correction)
        return correction

    def _judge(self, correction: np.ndarray) -> None:
        """Decide from a correction whether to stop, and otherwise whether to keep the Jacobian."""
        system, norms = self._system, self._system.subspaces.norms
        moved, columns = self._iterate - correction, system.scaling.columns
        if self._reach is not None and not (norms(moved - self._guess) <= self._reach).all():
            raise NewtonFailedError("Newton's method strayed from its guess")
        change = system.norm(correction / columns) / (system.norm(moved / columns) or 1)
        # Below √ε, a Newton step would reach round-off. One that does not even halve is there.
        is_stalled = self._last_change / 2 < change < math.sqrt(EPSILON)
        is_round_off = is_stalled and not self.has_inherited_jacobian
        if is_round_off or (norms(correction) <= _CONVERGED * (norms(moved) + self._floor)).all():
            # A zero solution must be exact, or its relative error would have no meaning.
            is_tiny = (norms(moved) <= _CONVERGED * self._floor).all()
            self._found = 0 * moved if is_tiny and not self.has_load(self._row) else moved
        else:
            self.keeps_jacobian = change < _FAST * min(self._last_change, 1)
            self._last_change = change
