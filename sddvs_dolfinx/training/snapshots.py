"""The snapshots: the full-order solutions that a training has paid for."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..full_order.model import FullOrderModel
from ..full_order.trajectory import Guess, Trajectory
from ..rom.error_estimate import relative
from ..subdomains.dof_layout import DofLayout
from .ledger import Ledger
from .settings import FINEST_SOLVE, FIRST_SOLVES, FIRST_TRAJECTORIES, NEGLIGIBLE

#: A snapshot is solved again once it is this much less accurate than is now asked. The full-order
#: model may itself stop at ten times what was asked, and that must not count.
_STALE = 10.5

#: So many of some samples are solved even if the time is up, since a spread needs two.
_FEWEST = 2

#: A derivative is a difference quotient over this share of its step.
_DIFFERENCE = 1e-5

#: A sub-space holds only round-off if it is within this many times what round-off changes in it.
_VANISHING = 1e3


@dataclass(frozen=True)
class Snapshot:
    """The solution of one sample, on this rank's dofs. All its steps count as one vector.

    ``norms`` has its length in each sub-space. ``accuracy`` is the relative error that an iterative
    solver may have left in it, and zero after a direct solve. ``slopes`` may have the solution's
    derivatives by the inputs as columns, each times a short step in its input.
    """

    sample: np.ndarray
    values: Trajectory
    norms: np.ndarray
    accuracy: float
    slopes: np.ndarray | None = None


def unzipped(snapshots: Sequence[Snapshot]) -> tuple[np.ndarray, list[Trajectory]]:
    """The samples of some snapshots, and their solutions."""
    return np.array([s.sample for s in snapshots]), [s.values for s in snapshots]


class Snapshots:
    """Solves samples with the full-order model, and keeps every solution. Collective.

    Attributes:
        kept: All snapshots so far. The first is that of the typical sample.
        first_count: How many of them are solved before the first fit, the typical one included.
    """

    def __init__(self, full: FullOrderModel, layout: DofLayout, ledger: Ledger, steps: int) -> None:
        self._full, self._layout, self._ledger = full, layout, ledger
        self._finest = np.inf
        self._round_off: np.ndarray | None = None
        self._steps: np.ndarray | None = None
        self.kept: list[Snapshot] = []
        self.first_count = FIRST_TRAJECTORIES if steps >= FIRST_SOLVES else FIRST_SOLVES

    @property
    def first_random(self) -> list[Snapshot]:
        """The first snapshots, without the typical one. They are a plain random sample."""
        return self.kept[1 : self.first_count]

    @property
    def accuracy(self) -> float:
        """The largest relative error that a solver may have left in any snapshot."""
        return max(snapshot.accuracy for snapshot in self.kept)

    def solve(
        self, samples: np.ndarray, aim: float, guess: Guess | None = None, is_test: bool = True
    ) -> list[Snapshot]:
        """New snapshots, whose own error is negligible beside ``aim``.

        Once the time is up, the samples after the first few are left out.
        """
        new, start = [], time.perf_counter()
        for snapshot in self._solved(samples, min(NEGLIGIBLE * aim, self._finest), guess, is_test):
            new.append(snapshot)
            self._ledger.add_full_solves()
            if _FEWEST <= len(new) < len(samples) and self._ledger.has_no_time():
                break
        if is_test:
            self._ledger.solve_seconds = (time.perf_counter() - start) / len(new)
        self.kept += new
        last = self.kept[-1]
        if self._round_off is None and len(self.kept) > 1 and len(last.norms) > 1:
            # It is measured now, since no solver is left when a failure has to be explained.
            change = self._layout.norms(self._full.round_off(last.values.columns))
            self._round_off = relative(change[:, None], last.norms[:, None])
        return new

    def _solved(
        self, samples: np.ndarray, accuracy: float, guess: Guess | None, is_test: bool
    ) -> Iterator[Snapshot]:
        with self._ledger.stopwatch("full solves"):
            solutions = self._full.snapshots(samples, accuracy, guess, is_test)
            for sample, (steps, reached) in zip(samples, solutions, strict=True):
                norms, slopes = self._layout.norms(steps.columns), None
                if self._steps is not None:
                    others = sample + _DIFFERENCE * self._steps
                    slopes = self._full.changes(sample, steps.columns[:, 0], others) / _DIFFERENCE
                yield Snapshot(sample, steps, norms, reached, slopes)

    def take_slopes(self, steps: np.ndarray | None) -> None:
        """Give later snapshots their derivatives along the rows of ``steps``, if that is cheap."""
        self._steps = steps

    def refine(self, accuracy: float, guess: Guess | None = None) -> None:
        """Hold later solves to ``accuracy``, and iterate further on those that are much worse."""
        self._finest = min(self._finest, accuracy)
        stale = [i for i, s in enumerate(self.kept) if s.accuracy > _STALE * self._finest]
        samples = np.array([self.kept[i].sample for i in stale])
        earlier = {self.kept[i].sample.tobytes(): self.kept[i].values for i in stale}

        def so_far(sample: np.ndarray) -> np.ndarray:
            return next(iter(earlier[sample.tobytes()]))

        continued = self._solved(samples, self._finest, guess or so_far, is_test=False)
        for i, new in zip(stale, continued, strict=True):
            self.kept[i] = new

    def refine_for(self, aim: float) -> None:
        """Refine for a lower aim, and for the next step down too, which often follows."""
        if self.accuracy > _STALE * (needed := NEGLIGIBLE * aim):
            self.refine(min(needed, max(NEGLIGIBLE * needed, FINEST_SOLVE)))

    def finish_rough(self, aim: float, guess_for: Callable[[np.ndarray], Guess]) -> None:
        """Finish the first solves if they stopped early, starting from a model's answers."""
        if self.accuracy > aim:
            self.refine(NEGLIGIBLE * aim, guess_for(unzipped(self.kept)[0]))

    def typical_adjoint_solutions(self, loads: np.ndarray) -> np.ndarray:
        """Ā⁻ᵀ times each column, where Ā is the matrix of the typical snapshot."""
        return self._full.typical_adjoint_solutions(loads)

    def spread(self) -> float:
        """The median relative distance of the snapshots from the typical one."""
        first = self.kept[0]
        changes = [self._layout.norms(s.values.apart_from(first.values)) for s in self.kept[1:]]
        return float(np.median(relative(np.array(changes), first.norms)))

    def vanishing_subspace(self) -> int | None:
        """A sub-space of a mixed space in which the solution seems to be only round-off."""
        if self._round_off is None:
            return None
        is_zero = np.median([snapshot.norms for snapshot in self.kept], axis=0) == 0
        is_vanishing = is_zero | (_VANISHING * self._round_off > 1)
        # If all of them are, the problem is close to singular, which calls for other advice.
        return int(is_vanishing.argmax()) if 0 < is_vanishing.sum() < len(is_zero) else None
