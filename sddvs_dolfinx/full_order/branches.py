"""The step solver of a steady nonlinear stage, which keeps to one branch of solutions.

A nonlinear problem can have several solutions. A surrogate is continuous in the inputs, so it can
follow only one branch, and that must be the branch to which the user's first guess leads. Where
Newton's method alone does not show this, the solver walks to the sample from a solved one, by
continuation along the straight line between their inputs.

Convergence alone does not keep a walk on its branch. At an imperfect pitchfork the branch turns
sharply, and an unstable one goes straight on, so a long stride lands on that with ease. But the
Jacobian is regular all along a branch, and so keeps its orientation: the sign of its determinant,
or the number of its negative eigenvalues. A stride that changes the orientation is shortened.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ..errors import ConvergenceError
from ..rom.error_estimate import relative
from ..stages.stage import Stage
from .interfaces import SolveRequest
from .newton import NewtonFailedError
from .newton_steps import NewtonStepSolver
from .system import LoadAssembler

#: A solution within this relative distance of its prediction confirms the prediction.
_NEAR = 0.05

#: Two solutions of one sample are different if their relative distance is more than this.
_DISTINCT = 1e-5

#: The first and longest stride of a walk, as a share of the whole way.
_LONGEST = 0.25

#: A walk gives up when its stride falls below this share, as it does at a fold.
_SHORTEST = 2e-3

#: Chord steps have reached a solution once this share of their first distance from it is left.
_REACHED = 0.03

#: They are settling elsewhere if a step is shorter than this share of the distance that is left.
_SETTLING = 0.25

#: After this many chord steps, a solve by Newton's method would have been cheaper.
_CHORD_STEPS = 8

_ADVICE = (
    "A surrogate can follow one branch only. Keep the inputs on one side of the bifurcation, or "
    "give u a first guess, or the problem an imperfection, that leads to one branch for them all."
)


@dataclass(frozen=True, eq=False)
class _Point:
    """A solved sample, with the orientation of its Jacobian."""

    sample: np.ndarray
    solution: np.ndarray
    orientation: int


class _Link(Enum):
    """What a cheap test says of two points: one branch, a sign of two, or nothing."""

    JOINED = auto()
    SUSPECT = auto()
    UNKNOWN = auto()


class Branch(NewtonStepSolver):
    """A ``StepSolver`` that finds the solution which the user's script would, or says why not."""

    def __init__(self, stage: Stage, assemble_load: LoadAssembler) -> None:
        super().__init__(stage, assemble_load)
        self._inputs = stage.binding.inputs
        low, high = self._inputs.quantiles(0.1, 0.9)
        #: The unit in which each input counts in the distance between two samples.
        self._spreads = np.where(high > low, high - low, np.where(high == 0, 1, np.abs(high)))
        #: Training's solves so far. Training holds the same arrays.
        self._points: list[_Point] = []
        #: Two samples with no load: one whose solution is zero (False), and one where it is not.
        self._unloaded: dict[bool, str] = {}
        #: Why Newton's method last failed.
        self._failure = ""

    def solve(self, row: np.ndarray, index: int, request: SolveRequest) -> np.ndarray:
        if not request.is_training:
            return self._as_the_script(row).solution
        found = self._on_branch(row, request) if self._points else self._as_the_script(row)
        self._points.append(found)
        if len(self._points) > 1:
            self._refuse_vanishing(row, found.solution)
        return found.solution

    def _as_the_script(self, sample: np.ndarray) -> _Point:
        """Solve from the user's first guess, or else by a walk from the median sample."""
        median, failures = self._inputs.quantiles(0.5)[0], []
        for _ in self._newton.line_searches():
            if found := self._tried(sample, self._newton.first_guess):
                return found
            failures.append(self._failure)
            if (median != sample).any() and (
                start := self._tried(median, self._newton.first_guess)
            ):
                break
        else:
            raise self._failed(sample, failures[0], None)
        walked = self._walked(start, sample)
        if walked.sample is not sample:
            raise self._failed(sample, failures[-1], walked.sample)
        return walked

    def _on_branch(self, sample: np.ndarray, request: SolveRequest) -> _Point:
        """Find a solution that is connected to the earlier ones, by the cheapest proof of that.

        A warm solve starts from the surrogate's answer, and a cold one from the user's first
        guess. A test is always solved cold, as the user's script would. The reduced equations have
        branches of their own, so a warm solve is not trusted merely for confirming its guess.
        """
        offsets = np.array([point.sample for point in self._points]) - sample
        origin = self._points[np.linalg.norm(offsets / self._spreads, axis=1).argmin()]
        guess = request.guess(sample) if request.guess else None
        if guess is not None and not request.is_test and (warm := self._tried(sample, guess)):
            link = self._link(origin, warm)
            if link is _Link.JOINED or (link is _Link.UNKNOWN and self._is_near(warm, guess)):
                return warm
        cold = self._tried(sample, self._newton.first_guess)
        failure = self._failure
        if cold and (
            (guess is not None and self._is_near(cold, guess))
            or self._link(origin, cold) is _Link.JOINED
            or self._is_same(self._stride(origin, sample, origin.solution), cold)
        ):
            return cold
        walked = self._walked(origin, sample)
        has_arrived = walked.sample is sample
        if cold is None and not has_arrived:
            raise self._failed(sample, failure, walked.sample)
        if cold is None or (has_arrived and self._is_same(walked, cold)):
            return walked
        describe = self._inputs.describe
        ending = "leads to another" if has_arrived else f"ends at about {describe(walked.sample)}"
        raise ConvergenceError(
            f"The solution jumps between branches over the inputs. At {describe(sample)} the first "
            f"guess leads to one solution, but the branch through {describe(origin.sample)} "
            f"{ending}. {_ADVICE}"
        )

    def _link(self, origin: _Point, found: _Point) -> _Link:
        """Whether chord steps lead from ``origin`` to the point that was solved last.

        They use that point's Jacobian, and so cost no factorisation. They say nothing if they
        diverge, as they do where a slender body turns.
        """
        if found.orientation != origin.orientation:
            return _Link.SUSPECT
        x = origin.solution
        first = left = self._length(x - found.solution)
        for _ in range(_CHORD_STEPS):
            x, before = self._newton.chord_step(found.sample, x), x
            if self._length(x - before) < _SETTLING * left:
                return _Link.SUSPECT
            left = self._length(x - found.solution)
            if left <= _REACHED * first:
                return _Link.JOINED
            if not left < first / _SETTLING:
                break
        return _Link.UNKNOWN

    def _refuse_vanishing(self, sample: np.ndarray, found: np.ndarray) -> None:
        """Refuse a pitchfork, where a first guess dies away for some samples and not for others."""
        anywhere = self._system.anywhere
        if anywhere(self._newton.first_guess.any()) and not self._newton.has_load(sample):
            self._unloaded[anywhere(found.any())] = self._inputs.describe(sample)
        if len(self._unloaded) == 2:
            raise ConvergenceError(
                "The solution changes between branches over the inputs: it is zero at "
                f"{self._unloaded[False]}, but not at {self._unloaded[True]}. {_ADVICE}"
            )

    def _walked(self, origin: _Point, sample: np.ndarray) -> _Point:
        """Walk from ``origin`` as far as possible. Each guess is a secant extrapolation.

        If the walk arrives, the result holds ``sample`` itself. Where even the shortest stride
        changes the orientation, another branch crosses this one, and the walk goes straight on.
        """
        done, stride, last = 0.0, _LONGEST, origin
        slope = np.zeros(len(origin.solution))
        while stride >= _SHORTEST and done < 1:
            ahead = min(done + stride, 1.0)
            there = sample if ahead == 1 else origin.sample + ahead * (sample - origin.sample)
            guess, shorter = last.solution + (ahead - done) * slope, (ahead - done) / 3
            found = self._stride(last, there, guess, may_cross=shorter < _SHORTEST)
            if found is None:
                stride = shorter
            else:
                slope = (found.solution - last.solution) / (ahead - done)
                done, last = ahead, found
                stride = min(1.5 * stride, _LONGEST)
        return last

    def _stride(
        self, last: _Point, sample: np.ndarray, guess: np.ndarray, may_cross: bool = False
    ) -> _Point | None:
        """The next point of a branch, or None if Newton's method fails or may have left it.

        The orientation at the guess counts too. From beyond a pitchfork, Newton's method can be
        thrown to the mirror image of the branch, which has the right orientation.
        """
        if (found := self._tried(sample, guess)) is None:
            return None
        is_regular = last.orientation == self._newton.first_orientation == found.orientation
        return found if is_regular or (may_cross and self._is_near(found, guess)) else None

    def _tried(self, sample: np.ndarray, guess: np.ndarray) -> _Point | None:
        try:
            solution = self._newton.solve(sample, guess)
        except NewtonFailedError as failure:
            self._failure = str(failure)  # the error would hold on to the caller's frames
            return None
        return _Point(sample, solution, self.linear.inverse.orientation)

    def _is_near(self, found: _Point, guess: np.ndarray) -> bool:
        norms = self._system.subspaces.norms
        sizes = np.maximum(norms(found.solution), norms(guess))
        return bool(relative(norms(found.solution - guess), sizes) < _NEAR)

    def _is_same(self, one: _Point | None, other: _Point) -> bool:
        """The first solution sets a least size, so that two which have died away are the same."""
        if one is None:
            return False
        size = self._length(other.solution) + _DISTINCT * self._length(self._points[0].solution)
        return self._length(one.solution - other.solution) <= _DISTINCT * size

    def _length(self, x: np.ndarray) -> float:
        """A norm in which the units of the sub-spaces do not matter."""
        return self._system.norm(x / self._system.scaling.columns)

    def _failed(self, sample: np.ndarray, failure: str, reached: np.ndarray | None) -> Exception:
        describe = self._inputs.describe
        advice = (
            "Give u a better first guess, such as the solution at the median inputs, and check "
            "petsc_options."
        )
        if reached is not None:
            advice = (
                f"A walk there from a solved sample got no further than {describe(reached)}. That "
                "may be a fold, where the solution ends or jumps between branches. Keep the inputs "
                "short of it."
            )
        return ConvergenceError(f"The full solve failed at {describe(sample)}: {failure}. {advice}")
