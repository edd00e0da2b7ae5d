"""The snapshots of a steady linear problem, from one factorisation or multigrid set-up.

The typical sample's matrix Ā is factorised, and preconditions a Krylov iteration for each other
sample's matrix A. That is far cheaper than a new factorisation unless A differs much from Ā. So the
number of steps is forecast, and samples that would need too many are solved one by one.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..backend.mumps import has_negative_pivots, operations_per_entry
from ..linalg.block_krylov import Iteration, by_conjugate_gradients, by_gmres
from ..runtime.precision import ROUND_OFF
from ..subdomains.affine_problem import AffineProblem
from .checks import BEYOND_ROUND_OFF, FULL_ACCURACY
from .interfaces import SnapshotSource, SolveRequest
from .sample_systems import SampleSystem, SplitSystems, UnsplitSystems
from .solver import LinearSolver
from .trajectory import Guess, Trajectory

#: Below this many dofs a factorisation takes no time, and its solution is exact.
_FEWEST_DOFS = 3000

#: So many samples share each pass over the factors. More are faster, but take more memory.
_BLOCK = 8

#: With no output and no empirical interpolation to measure, the error may be this many times what
#: was asked for. It is an upper bound, and training counts it.
_SLACK = 10

#: If every subdomain has one term, the error of an iterate is itself like a solution, and teaches
#: the ports as much. The first snapshots may then have this many times more error still, as long
#: as they keep half of their digits.
_ROUGH = 400

#: Assembling and checking a new system takes about as long as this many steps of an iteration.
_ASSEMBLY_STEPS = 35

#: Factorising it takes one more step for each so many operations on an entry of the factors.
_OPERATIONS_PER_STEP = 20

#: A new solve by PETSc's own LU, which only small systems get, takes as long as this many steps.
_NATIVE_STEPS = 15


class Iterated:
    """A ``SnapshotSource`` that iterates where that is faster than ``one_by_one``. Collective.

    ``solver`` is the one that ``one_by_one`` uses. The first sample must be the typical one.
    """

    def __init__(
        self,
        one_by_one: SnapshotSource,
        solver: LinearSolver,
        problem: AffineProblem,
        has_outputs: bool,
    ) -> None:
        self._one_by_one = one_by_one
        self._solver = solver
        self._system = solver.system
        self._split = SplitSystems(problem, solver.system)
        self._splits_exactly = not len(problem.defects)
        self._has_slack = self._splits_exactly and not has_outputs
        self._may_be_rough = self._has_slack and len(problem.one_term) == len(problem.factors)
        #: The typical sample and its solution, and whether the solver still holds its matrix.
        self._typical: tuple[np.ndarray, np.ndarray] | None = None
        self._holds_typical = True
        #: The number of steps that take as long as a new solve. Zero rules out any iteration.
        self._budget = 0.0
        self._has_tried_gmres = False

    def snapshots(
        self, samples: np.ndarray, request: SolveRequest
    ) -> Iterator[tuple[Trajectory, float]]:
        if self._typical is None:
            ((first, reached),) = self._one_by_one.snapshots(samples[:1], request)
            self._typical = samples[0], first.columns[:, 0]
            self._budget = _steps_like_a_solve(self._solver)
            samples = samples[1:]
            yield first, reached
        size = 1 if self._solver.inverse.is_multigrid else _BLOCK
        accuracy = self._accuracy_for(request)
        for start in range(0, len(samples), size):
            block = samples[start : start + size]
            solutions = self._iterated(block, request, accuracy, *self._typical)
            if solutions is None:
                self._holds_typical = False
                yield from self._one_by_one.snapshots(block, request)
            else:
                yield from ((Trajectory.of(solution), accuracy) for solution in solutions)

    def changes(self, sample: np.ndarray, solution: np.ndarray, others: np.ndarray) -> np.ndarray:
        """To first order, how the solution changes from ``sample`` to each of some near ``others``.

        ``solution`` must be the snapshot that was just yielded. This costs one substitution for
        each column of the result, which has none unless that snapshot had factors of its own.
        """
        if self._holds_typical or not self._solver.inverse.is_direct:
            return np.empty((len(solution), 0))
        free = solution.copy()
        free[self._system.fixed] = 0
        changes = self._split.residual_changes(sample, others, free)
        return self._solver.precondition(np.nan_to_num(changes)).T

    def _accuracy_for(self, request: SolveRequest) -> float:
        accuracy = _SLACK * request.accuracy if self._has_slack else request.accuracy
        is_first_round = not (request.is_test or request.guess)
        if self._may_be_rough and is_first_round and not self._solver.inverse.is_multigrid:
            return min(_ROUGH * accuracy, math.sqrt(accuracy))
        return accuracy

    def _iterated(
        self,
        samples: np.ndarray,
        request: SolveRequest,
        accuracy: float,
        typical: np.ndarray,
        typical_solution: np.ndarray,
    ) -> np.ndarray | None:
        """The solutions as rows, or None if it is better to solve these samples one by one."""
        if not self._budget or accuracy <= FULL_ACCURACY:
            return None
        solver, system = self._solver, self._system
        budget = self._budget
        if solver.inverse.mumps_factors:  # a pass over the factors costs as much as two loads
            budget *= (len(samples) + 2) / (_BLOCK + 2)
        low, high = self._split.diagonal_ratios(samples, typical)
        # The forecast assumes that a surrogate's guess already has half of the digits.
        gain = 1 / (math.sqrt(accuracy) if request.guess else accuracy)
        with np.errstate(all="ignore"):
            needed = _steps_of_cg(high / low / solver.inverse.quality, gain)
        if not ((low > 0).all() and needed.mean() <= budget):
            return None
        if not self._holds_typical:
            solver.prepared(typical)
            self._holds_typical = True

        # The terms differ from the forms by round-off, and a test must not rely on them at all.
        may_split = self._splits_exactly and not request.is_test and accuracy > BEYOND_ROUND_OFF
        unsplit = self._unsplit  # making it takes much memory, so do that before there are modes
        systems = [(self._split if may_split else unsplit).at(sample) for sample in samples]
        loads = np.array([own.load for own in systems])
        x = self._starts(samples, loads, request.guess, typical_solution)
        task = Iteration(
            operators=[own.times for own in systems],
            loads=loads,
            precondition=solver.precondition,
            lowest=solver.inverse.quality * np.minimum(low, self._softening(systems, x)),
            subspaces=system.subspaces,
            accuracy=accuracy,
            most_steps=int(1.5 * budget) + 2,
        )
        with np.errstate(all="ignore"):
            if system.is_symmetric and all(self._is_symmetric(own) for own in systems):
                has_converged = by_conjugate_gradients(task, x)
            else:
                has_converged = system.subspaces.count == 1 and self._by_gmres(task, x)
        if not has_converged:
            self._budget = 0  # the forecast cannot be trusted for this problem
            return None
        x[:, system.fixed] = [own.data for own in systems]
        return x

    def _by_gmres(self, task: Iteration, x: np.ndarray) -> bool:
        """The diagonal says little of an unsymmetric matrix, so one system is tried alone first."""
        if not self._has_tried_gmres and len(x) > 1:
            self._has_tried_gmres = True
            one = replace(
                task, operators=task.operators[:1], loads=task.loads[:1], lowest=task.lowest[:1]
            )
            if not by_gmres(one, x[:1]):
                return False
        return by_gmres(task, x)

    def _starts(
        self, samples: np.ndarray, loads: np.ndarray, guess: Guess | None, otherwise: np.ndarray
    ) -> np.ndarray:
        guesses = (guess(sample) if guess else None for sample in samples)
        x = np.array([otherwise if own is None else own for own in guesses])
        x[:, self._system.fixed] = 0
        x[[not self._system.anywhere(load.any()) for load in loads]] = 0
        return x

    def _softening(self, systems: list[SampleSystem], x: np.ndarray) -> np.ndarray:
        """x·Ax over x·Āx. This is tiny near a singular sample, which no diagonal entry shows."""
        energies = [
            [start @ own.times(start), start @ self._system.times(start)]
            for own, start in zip(systems, x, strict=True)
        ]
        present, typical = np.abs(self._system.comm.allreduce(np.array(energies))).T
        return np.divide(present, typical, out=np.ones(len(x)), where=typical > 0)

    def _is_symmetric(self, own: SampleSystem) -> bool:
        """Whether y·Ax equals x·Ay up to round-off, for two random vectors."""
        x, y = self._probes
        terms = y * own.times(x)
        sums = np.array([terms.sum() - x @ own.times(y), terms @ terms])
        skew, squares = self._system.comm.allreduce(sums)
        return bool(abs(skew) <= ROUND_OFF * np.sqrt(squares * self._system.matrix.size[0]))

    @cached_property
    def _probes(self) -> np.ndarray:
        system = self._system
        probes = np.random.default_rng(system.comm.rank).uniform(-1, 1, (2, len(system.rows)))
        probes[:, system.fixed] = 0
        return probes * system.scaling.columns

    @cached_property
    def _unsplit(self) -> UnsplitSystems:
        return UnsplitSystems(self._system)


def _steps_of_cg(condition: np.ndarray | float, gain: float) -> np.ndarray:
    """The classical bound on the steps in which conjugate gradients divide an error by ``gain``."""
    return np.sqrt(condition) * np.log(2 * gain) / 2


def _steps_like_a_solve(solver: LinearSolver) -> float:
    """The number of preconditioned steps that take as long as a new solve.

    It is zero if the solver is unfit to be a preconditioner, or if the user has chosen it.
    """
    system, inverse = solver.system, solver.inverse
    if system.matrix.size[0] < _FEWEST_DOFS or system.description.petsc_options:
        return 0
    if inverse.is_native:
        return _NATIVE_STEPS
    if inverse.is_multigrid:
        return _ASSEMBLY_STEPS + float(_steps_of_cg(1 / inverse.quality, 1 / FULL_ACCURACY))
    factors = inverse.mumps_factors
    is_unfit = has_negative_pivots(factors) if system.is_symmetric else system.free.count > 1
    return 0 if is_unfit else _ASSEMBLY_STEPS + operations_per_entry(factors) / _OPERATIONS_PER_STEP
