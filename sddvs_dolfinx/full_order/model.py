"""The full-order model of a problem, and the choice of a solver for each of its stages."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from dolfinx import fem

from ..stages.stage import Stage
from ..subdomains.affine_problem import AffineProblem
from .branches import Branch
from .checks import FULL_ACCURACY
from .interfaces import SnapshotSource, SolveRequest, StepSolver
from .iterated import Iterated
from .krylov_steps import KrylovSteps
from .linear_steps import LinearSteps
from .loop import StageLoop
from .newton_steps import NewtonSteps
from .quadrature_check import checked_assembler, may_be_miscompiled
from .step_loads import StepLoads
from .system import LoadAssembler
from .trajectory import Guess, Trajectory


class FullOrderModel:
    """Solves the user's own, unsplit forms on the whole mesh. Every call is collective.

    The one exception is a snapshot that tests no model, which may be solved from the affine terms.
    Vectors are arrays over the dofs that this rank owns.

    Args:
        stages: The solves of one step, in order. The last one gives the problem's solution. The
            forms of a stage may hold ``u.function`` of an earlier stage, and the states of any.
            All stages have the same ``binding``.
        progress: Whether a time loop shows a progress bar.
        affine: In training, the affine decomposition, which lets samples share a factorisation.
        has_outputs: Whether training will measure outputs on the solutions.
    """

    def __init__(
        self,
        stages: Sequence[Stage],
        progress: bool | None = False,
        affine: AffineProblem | None = None,
        has_outputs: bool = False,
    ) -> None:
        last = stages[-1]
        solvers = []
        with ExitStack() as made:  # frees the earlier solvers if a later stage is refused
            for stage in stages:
                solvers.append(_step_solver(stage, [s for s in stages if s is not stage]))
                made.callback(solvers[-1].close)
            self._loop = StageLoop(stages, solvers, progress)
            self._source: SnapshotSource = self._loop
            if len(stages) == 1 and isinstance(solver := solvers[0], LinearSteps):
                loads = solver.linear.system.description.assemble_load
                if affine is not None and last.is_steady:
                    self._source = Iterated(self._loop, solver.linear, affine, has_outputs)
                elif isinstance(loads, StepLoads) and KrylovSteps.applies(solver, loads):
                    self._source = KrylovSteps(self._loop, last, solver, loads)
            self._owned = made.pop_all()
        self._steps = len(last.binding.time_grid)

    def solve(self, sample: np.ndarray, step: int) -> np.ndarray:
        """The solution at one step of one sample, to ``FULL_ACCURACY``, as the script finds it."""
        return self._loop.solve(sample, SolveRequest(FULL_ACCURACY), step + 1)

    def trajectory(self, sample: np.ndarray) -> Trajectory:
        """The same as ``solve``, for all steps."""
        return next(self._loop.snapshots(sample[None], SolveRequest(FULL_ACCURACY)))[0]

    def snapshots(
        self, samples: np.ndarray, accuracy: float, guess: Guess | None = None, is_test: bool = True
    ) -> Iterator[tuple[Trajectory, float]]:
        """For training: each sample's solution, and the relative error that it may have.

        The first sample of the first call must be the typical one. An iteration is driven to
        ``accuracy``, and may start from ``guess``. Solutions that will test a reduced model
        (``is_test``) take no short cut that depends on that model or on the affine terms.
        """
        request = SolveRequest(accuracy, guess, is_training=True, is_test=is_test)
        return self._source.snapshots(samples, request)

    def changes(self, sample: np.ndarray, solution: np.ndarray, others: np.ndarray) -> np.ndarray:
        """As ``Iterated.changes``. It has no columns unless the problem is one linear solve."""
        if isinstance(self._source, Iterated):
            return self._source.changes(sample, solution, others)
        return np.empty((len(solution), 0))

    def round_off(self, solutions: np.ndarray) -> np.ndarray:
        """For each column, a change such as round-off makes in a solve like the last.

        The steps of a time loop add up their round-off like a random walk.
        """
        return np.sqrt(self._steps) * self._loop.at_typical_step().round_off(solutions)

    def adjoint_solutions(self, loads: np.ndarray) -> np.ndarray:
        """A⁻ᵀ times each column, to a few digits. A is the last sample's, at its typical step."""
        return self._loop.at_typical_step().adjoint_solutions(loads)

    def typical_adjoint_solutions(self, loads: np.ndarray) -> np.ndarray:
        """The same for the typical sample, whose matrix is factorised again."""
        return self._loop.at_first_sample().adjoint_solutions(loads)

    def close(self) -> None:
        """Free the PETSc objects."""
        self._owned.close()


def _step_solver(stage: Stage, others: Sequence[Stage]) -> StepSolver:
    assemble_load = _load_assembler(stage, others)
    if not stage.is_nonlinear:
        return LinearSteps(stage, assemble_load, _reads(stage.full_order_equations.a, others))
    return Branch(stage, assemble_load) if stage.is_steady else NewtonSteps(stage, assemble_load)


def _load_assembler(stage: Stage, others: Sequence[Stage]) -> LoadAssembler:
    L = stage.compiled_forms[1]
    if L is None:
        return lambda load, row: None
    if may_be_miscompiled(stage):
        return checked_assembler(stage)
    if StepLoads.pays(stage) and not _reads(stage.full_order_equations.L, others):
        return StepLoads(stage)
    return lambda load, row: fem.assemble_vector(load, L)


def _reads(form: Any, stages: Sequence[Stage]) -> bool:
    """Whether a form holds the unknown or a state of one of these stages."""
    return any(
        not set(stage.u.functions).isdisjoint(stage.u.without_views(form).coefficients())
        for stage in stages
    )
