"""The step solvers of nonlinear stages, which choose the guesses for Newton's method."""

import math
from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from ..errors import ConvergenceError
from ..runtime.precision import EPSILON, TINY
from ..stages.stage import Stage
from .interfaces import SolveRequest
from .newton import Newton, NewtonFailedError
from .system import LoadAssembler

#: A time step that fails starts again from ahead of the last solution, by these multiples of the
#: last step's change. That takes it past a cusp in a material's law.
_AHEAD = 1, 2, 0.5

#: An extrapolated guess is confirmed if it misses by less than this share of the step's change.
_SMOOTH = 0.25

#: A guess is extrapolated from at most this many steps. More would magnify their irregularities.
_PAST = 4

#: No guess is extrapolated over a step that is more than this many times as long as the last.
_LONGER = 2


class NewtonStepSolver:
    """What the step solvers of nonlinear stages share. They differ in their choice of guesses."""

    is_exact = True

    def __init__(self, stage: Stage, assemble_load: LoadAssembler) -> None:
        self._newton = Newton(stage, assemble_load)
        self.linear = self._newton.linear
        self._system = self.linear.system

    def factorise(self, row: np.ndarray) -> None:
        self.linear.prepared(row)

    def close(self) -> None:
        self._newton.close()


class NewtonSteps(NewtonStepSolver):
    """The ``StepSolver`` of a nonlinear stage in time. A step starts from the one before.

    A snapshot that tests no model first tries a guess that is extrapolated from the last steps.
    """

    def __init__(self, stage: Stage, assemble_load: LoadAssembler) -> None:
        super().__init__(stage, assemble_load)
        self._states = stage.u.functions[1:]
        self._times = stage.binding.time_grid.table[:, 0]
        #: The solutions of the last two steps.
        self._before = self._last = self._newton.first_guess
        #: The divided differences of the last solutions in time, from order zero.
        self._differences: list[np.ndarray] = []
        #: How many of them would have predicted the last step well, and that step's orientation.
        self._terms = self._orientation = 0

    def solve(self, row: np.ndarray, index: int, request: SolveRequest) -> np.ndarray:
        if request.is_test:
            return self._as_the_script(row, index)
        if index == 0:
            self._differences, self._terms = [], 0
        guesses = self._extrapolations(index)
        found = None
        if self._terms > 1:
            last, present = np.diff(self._times[index - 2 : index + 1])
            if present <= _LONGER * last:
                found = self._from_ahead(row, guesses[self._terms - 1])
        if found is None:
            found = self._as_the_script(row, index)
        self._learn(index, found, guesses)
        return found

    def _as_the_script(self, row: np.ndarray, index: int) -> np.ndarray:
        tries = (each for _ in self._newton.line_searches() for each in self._guesses(index))
        for guess, reuses in tries:
            try:
                found = self._newton.solve(row, guess, reuses)
            except NewtonFailedError as error:
                failure = str(error)
            else:
                self._before = self._last if index else guess
                self._last = found
                return found
        raise ConvergenceError(
            f"The full solve failed at {self._system.described()}: {failure}. Use shorter steps, "
            "and check that the solution does not blow up there."
        )

    def _from_ahead(self, row: np.ndarray, guess: np.ndarray) -> np.ndarray | None:
        """Solve from an extrapolated guess, or return None unless the path went smoothly on.

        Where it turns, or the Jacobian changes its orientation, the guess might choose the branch.
        """
        newton = self._newton
        guess = newton.meeting_data(row, guess)
        # A Jacobian from the last solution is out of date by a whole step.
        reuses = newton.keeps_jacobian and newton.has_inherited_jacobian
        try:
            found = newton.solve(row, guess, reuses, _SMOOTH * self._change(guess, self._last))
        except NewtonFailedError:
            found = None
        if found is None or self.linear.inverse.orientation != self._orientation:
            newton.keeps_jacobian = False
            return None
        self._before, self._last = self._last, found
        return found

    def _extrapolations(self, index: int) -> list[np.ndarray]:
        """Newton's polynomials through the last one, two and more solutions, at this step."""
        spans = self._times[index] - self._times[index - len(self._differences) : index][::-1]
        factors = np.cumprod([1, *spans[:-1]])
        return list(accumulate(c * d for c, d in zip(factors, self._differences, strict=False)))

    def _learn(self, index: int, found: np.ndarray, guesses: list[np.ndarray]) -> None:
        """Add a solution to the differences, and choose the degree of the next guess."""
        change = self._change(found, self._before)
        misses = [(self._system.subspaces.norms(found - x) / change).max() for x in guesses]
        self._terms = int(np.argmin(misses)) + 1 if min(misses, default=1) <= _SMOOTH else 0
        self._orientation = self.linear.inverse.orientation
        differences = [found]
        for order, earlier in enumerate(self._differences[: _PAST - 1], 1):
            span = self._times[index] - self._times[index - order]
            differences.append((differences[-1] - earlier) / span)
        self._differences = differences

    def _change(self, x: np.ndarray, last: np.ndarray) -> np.ndarray:
        """The length of a step in each sub-space. One that is at rest gets a little room too."""
        norms = self._system.subspaces.norms
        return norms(x - last) + math.sqrt(EPSILON) * norms(x) + TINY

    def _guesses(self, index: int) -> Iterator[tuple[np.ndarray, bool]]:
        """Yield the guesses to try for a step, each with whether it reuses the last Jacobian."""
        if index == 0:
            yield self._newton.first_guess, False
            if self._states:
                yield np.array(self._states[0].x.array[: len(self._last)]), False
            return
        if self._newton.keeps_jacobian:
            yield self._last, True
        yield self._last, False
        for ahead in _AHEAD:
            yield self._last + ahead * (self._last - self._before), False
