"""Solves the linear system of a step, and checks each solution."""

import numpy as np

from ..linalg.equilibration import stretch
from ..runtime.precision import EPSILON
from .checks import check_residual, looks_huge, refined, refuse_floating, refuse_singular
from .inverse import Inverse
from .options import warn_of_unused
from .system import FullSystem, SystemDescription
from .trajectory import Guess

#: The relative residual to which a correction, or a solve for an estimate, is iterated.
FEW_DIGITS = 1e-4

#: Multigrid reduces the error as fast as the residual, so for an estimate it stops here already.
_MULTIGRID_DIGITS = 1e-2

#: Each time a matrix has solved this many times more loads, one is refined even if none needed it.
_RECHECK = 4


class LinearSolver:
    """Assembles, factorises and solves one system after another. Every call is collective.

    Vectors are arrays over the dofs that this rank owns.
    """

    def __init__(self, description: SystemDescription) -> None:
        self.system = FullSystem(description)
        self.inverse = Inverse(self.system)
        self._has_checked_regularity = False
        self._may_stretch = description.allows_direct_solver and self.system.free.count > 1
        self._stretch: np.ndarray | None = None
        #: The number of loads that the present matrix has solved, and that of the next check.
        self._uses = self._next_check = 0
        #: The largest relative error of a sub-space that refinement has found with that matrix.
        self._plain_error = 0.0

    def close(self) -> None:
        self.inverse.drop()
        self.system.close()

    def solve(self, sample: np.ndarray, accuracy: float, guess: Guess | None = None) -> np.ndarray:
        """The solution at a sample. An iteration goes from ``guess``, if any, to ``accuracy``."""
        load = self.prepared(sample)
        start = guess(sample) if guess and not self.inverse.is_direct else None
        return self.solution(load, accuracy, start)

    def prepared(self, sample: np.ndarray) -> np.ndarray:
        """Assemble and factorise the matrix of a sample, and return its load."""
        load = self._assemble(sample)
        self._uses, self._next_check, self._plain_error = 0, 0, 0.0
        with self.inverse.configured():
            self.inverse.factorise()
            if self._may_stretch:
                self._may_stretch = False
                self._improve_scaling(sample)
        return load

    def solution(
        self, load: np.ndarray, accuracy: float, start: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve with the matrix that was last ``prepared``, and check the result."""
        system, inverse = self.system, self.inverse
        with inverse.configured():
            if inverse.is_multigrid and not self._has_checked_regularity:
                constant = np.ones((1, len(load)))
                refuse_floating(system, constant if inverse.modes is None else inverse.modes)
            if start is None or not system.anywhere(load.any()):
                solution = inverse.solve(load)
            else:
                solution = start.copy()
                solution[system.fixed] = load[system.fixed]
            if looks_huge(system, load, solution) or not self._has_checked_regularity:
                refuse_singular(system, self._roughly)
                self._has_checked_regularity = True
            if self._needs_refinement:
                wanted = None if inverse.is_direct else accuracy
                plain, solution = solution, refined(system, self._roughly, load, solution, wanted)
                self._note_error(plain, solution)
            else:
                check_residual(system, load, solution)
        warn_of_unused(system.description.petsc_options, inverse.used, system)
        return solution

    def further_solution(self, load: np.ndarray, accuracy: float) -> np.ndarray:
        """The same as ``solution``, but faster, for a matrix that has already passed its checks.

        A direct solution is left unrefined if those that were refined already had ``accuracy``.
        """
        is_proven = self._uses + 1 < self._next_check and self._plain_error <= accuracy
        if self._needs_refinement and not (self.inverse.is_direct and is_proven):
            return self.solution(load, accuracy)
        self._uses += 1
        return self.inverse.applied(load)

    def rough_solution(self, load: np.ndarray) -> np.ndarray:
        """Solve to a few digits with the last matrix, and check nothing."""
        if self.inverse.is_direct:
            return self.inverse.applied(load)
        with self.inverse.configured():
            return self._roughly(load)

    def precondition(self, loads: np.ndarray) -> np.ndarray:
        """Apply the factors, or one cycle of multigrid, to each row. Rows are zero on ``fixed``."""
        if self.inverse.mumps_factors:
            return self.inverse.substituted(loads.T).T
        with self.inverse.configured():
            found = np.array([self.inverse.applied(load) for load in loads])
        found[:, self.system.fixed] = 0
        return found

    def adjoint_solutions(self, loads: np.ndarray) -> np.ndarray:
        """A⁻ᵀ times each column, to a few digits, where A is the last matrix."""
        loads = loads.copy()
        loads[self.system.fixed] = 0
        inverse, is_symmetric = self.inverse, self.system.is_symmetric
        if is_symmetric and inverse.mumps_factors:
            return inverse.substituted(loads)
        digits = _MULTIGRID_DIGITS if inverse.is_multigrid else FEW_DIGITS
        with inverse.configured():
            if is_symmetric or inverse.is_direct:
                return np.column_stack([inverse.solve(x, True, digits) for x in loads.T])
            with inverse.transposed():
                return np.column_stack([self._roughly(x) for x in loads.T])

    def round_off(self, solutions: np.ndarray) -> np.ndarray:
        """For each column, a change such as round-off makes in a solve with the last matrix.

        Each equation is disturbed by a unit in the last place of its terms. The cells of a regular
        mesh round alike, so part of the disturbance has the solution's sign, and does not cancel.
        """
        generator = np.random.default_rng(self.system.comm.rank)
        signs, noise = generator.uniform(-1, 1, (2, *solutions.shape))
        terms = np.abs([self.system.times(column) for column in (signs * solutions).T]).T
        loads = EPSILON * terms * (np.sign(solutions) + noise)
        loads[self.system.fixed] = 0
        if self.system.is_symmetric:
            return self.adjoint_solutions(loads)
        with self.inverse.configured():
            return np.column_stack([self._roughly(load) for load in loads.T])

    @property
    def _needs_refinement(self) -> bool:
        return not self.inverse.is_direct or self.system.free.count > 1

    def _note_error(self, plain: np.ndarray, solution: np.ndarray) -> None:
        """Record what refinement changed. A solution with an empty sub-space proves nothing."""
        norms = self.system.free.norms
        self._uses += 1
        if (sizes := norms(solution)).all():
            self._plain_error = max(self._plain_error, (norms(solution - plain) / sizes).max())
            self._next_check = _RECHECK * self._uses

    def _assemble(self, sample: np.ndarray) -> np.ndarray:
        was_symmetric = self.system.is_symmetric
        load = self.system.assemble(sample, self._stretch)
        if was_symmetric != self.system.is_symmetric:  # LU must take the place of Cholesky
            self.inverse.drop()
        return load

    def _improve_scaling(self, sample: np.ndarray) -> None:
        """Factorise again if the first factors show that another scaling is much better."""
        system = self.system
        # A direct solution is corrected, so each solve needs to gain only a few digits.
        factors = stretch(system.scaling, system.free, self.inverse.solve, FEW_DIGITS)
        if (factors := system.comm.bcast(factors)) is not None:
            self._stretch = factors[[1, 1]] if system.is_symmetric else factors
            self.inverse.drop()
            self._assemble(sample)
            self.inverse.factorise()

    def _roughly(self, load: np.ndarray) -> np.ndarray:
        return self.inverse.solve(load, rtol=FEW_DIGITS)
