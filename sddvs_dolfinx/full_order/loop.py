"""The one loop of the full-order model: over the steps, and within a step over the stages."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..runtime.progress import progress_bar
from ..stages.stage import Stage
from .checks import LAST_DIGIT
from .history import StateHistory
from .interfaces import SolveRequest, StepSolver
from .solver import LinearSolver
from .trajectory import Compressor, Trajectory

#: A trajectory is kept to this share of the error that is asked for. That costs a few more
#: columns, and saves a second solve when an output later needs more accuracy.
_RESERVE = 1e-3

#: A row, and each stage's solution and states there.
type _Instant = tuple[np.ndarray, list[list[np.ndarray]]]


def trajectory_accuracy(request: SolveRequest) -> float:
    """The relative error to which the steps of a time loop are solved and kept."""
    return max(_RESERVE * request.accuracy, LAST_DIGIT)


def _ignore(*_: object) -> None:
    pass


class StageLoop:
    """Runs the stages of a problem through its time grid. Every call is collective.

    A steady problem is one step with no states. ``solvers`` has the step solver of each stage.
    """

    def __init__(
        self, stages: Sequence[Stage], solvers: Sequence[StepSolver], progress: bool | None
    ) -> None:
        self._stages = stages
        self.solvers = solvers
        self._progress = progress
        self._binding = stages[-1].binding
        #: The row of the last run's typical step, and each stage's solution and states there.
        self._typical: _Instant = np.empty(0), []
        #: The same for the first run.
        self._first: _Instant | None = None

    def solve(
        self,
        sample: np.ndarray,
        request: SolveRequest,
        count: int,
        keep: Callable[[np.ndarray], None] = _ignore,
    ) -> np.ndarray:
        """Run the first ``count`` steps, and refuse a sample for which the scheme blows up.

        The last stage's solution is passed to ``keep`` at each step, and returned at the end.
        """
        rows = self._binding.time_grid.rows(sample[None], slice(count))
        solution, histories = self._run(rows, request, keep, {})
        for k, history in histories.items():
            if history.suspects().any():
                _, nudged = self._run(rows, request, _ignore, {k: history.nudge()})
                history.refuse_blow_up(nudged[k])
        return solution

    def snapshots(
        self, samples: np.ndarray, request: SolveRequest
    ) -> Iterator[tuple[Trajectory, float]]:
        """Solve the samples one by one, as a ``SnapshotSource``."""
        count = len(self._binding.time_grid)
        subspaces = self.solvers[-1].linear.system.subspaces
        if not self._stages[-1].is_steady:  # a step starts from the one before, and needs no guess
            request = replace(request, accuracy=trajectory_accuracy(request), guess=None)
        for sample in samples:
            compressor = Compressor(subspaces, count, request.accuracy)
            self.solve(sample, request, count, compressor.add)
            is_exact = count == 1 and all(solver.is_exact for solver in self.solvers)
            yield compressor.finished(), 0.0 if is_exact else request.accuracy

    def remember(self, row: np.ndarray, values: list[list[np.ndarray]]) -> None:
        """Note the typical step of a run, with each stage's solution and states there."""
        self._typical = row, values
        self._first = self._first or self._typical

    def at_typical_step(self) -> LinearSolver:
        """The last stage's linear solver, with the matrix of the last sample's typical step."""
        is_steady = len(self._binding.time_grid) == 1
        return self.solvers[-1].linear if is_steady else self._factorised(*self._typical)

    def at_first_sample(self) -> LinearSolver:
        """The same, with the matrix of the first sample that was solved."""
        return self._factorised(*(self._first or self._typical))

    def _factorised(self, row: np.ndarray, values: list[list[np.ndarray]]) -> LinearSolver:
        for stage, own in zip(self._stages, values, strict=True):
            stage.u.assign(*own)
        self.solvers[-1].factorise(row)
        return self.solvers[-1].linear

    def _run(
        self,
        rows: np.ndarray,
        request: SolveRequest,
        keep: Callable[[np.ndarray], None],
        nudges: Mapping[int, np.ndarray],
    ) -> tuple[np.ndarray, dict[int, StateHistory]]:
        """Return the last solution, and the history of each stage k that has states.

        ``nudges[k]`` is added to the initial states of stage k.
        """
        with self._stepping(len(rows)) as count_step:
            histories = {
                k: StateHistory(stage, self.solvers[k].linear.system.subspaces, rows, nudges.get(k))
                for k, stage in enumerate(self._stages)
                if len(stage.states)
            }
            for index, row in enumerate(rows):
                for k, history in histories.items():
                    self._stages[k].u.assign(*history.states, first=1)
                solutions = self._step(row, index, request)
                if index == self._binding.time_grid.typical:
                    self._remember_step(row, solutions, histories)
                for k, history in histories.items():
                    history.advance(index, solutions[k])
                keep(solutions[-1])
                count_step()
        return solutions[-1], histories

    def _step(self, row: np.ndarray, index: int, request: SolveRequest) -> list[np.ndarray]:
        """Solve the stages in order. The request's guess is of the last stage's solution."""
        solutions = []
        for stage, solver in zip(self._stages[:-1], self.solvers, strict=False):
            solutions.append(solver.solve(row, index, replace(request, guess=None)))
            stage.u.assign(solutions[-1])  # for the forms of the later stages
        return [*solutions, self.solvers[-1].solve(row, index, request)]

    def _remember_step(
        self, row: np.ndarray, solutions: list[np.ndarray], histories: dict[int, StateHistory]
    ) -> None:
        values = [[solution] for solution in solutions]
        for k, history in histories.items():
            values[k] += history.states
        self.remember(row, values)

    @contextmanager
    def _stepping(self, count: int) -> Iterator[Callable[[], None]]:
        """Show a progress bar for many steps, and gather the random fields' modes once for all."""
        if count == 1:
            yield _ignore
            return
        comm = self.solvers[-1].linear.system.comm
        bar = progress_bar(comm, self._progress, "stepping", "steps", count)
        with bar, self._binding.varying():
            yield bar.update
