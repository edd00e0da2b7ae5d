"""Tightens the numerical separation of coefficients until the first full solves agree with it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError
from ..online.evaluator import Evaluator
from ..outputs.linear import Outputs
from ..parallel import together, total
from ..subdomains.affine_problem import AffineProblem
from .context import Training, Verdict

#: The share of the tolerance that may go to separation.
_SHARE = 0.15
_FINEST = 5e-14
_ATTEMPTS = 5


def first_accuracies(tol: float) -> tuple[float, float]:
    """For the coefficients of the equations and of the outputs."""
    return max(tol, _FINEST), max(tol / 30, _FINEST)


def train_with_separation(
    training: Training,
    method: Callable[[], Verdict],
    assemble: Callable[[float, float], AffineProblem],
    outputs: Outputs,
) -> tuple[Verdict, str | None]:
    """Run a method, and again on a finer separation while that helps. Collective.

    Also returns what is wrong if an output's terms miss its unsplit form by ``tol``.
    Validation sees only the solution, and would not notice that.
    """
    refiner = _Refiner(training, assemble, outputs)
    fault = refiner.fit()
    best = method()
    for _ in range(_ATTEMPTS):
        if best.bound <= training.aim or not len(training.problem.defects):
            break
        try:
            if not refiner.tighten([30, 0]):
                break
        except InputError:  # it would take too many terms
            break
        verdict, earlier = method(), best.bound
        best = verdict if verdict.bound < earlier else best
        if verdict.bound > earlier / 2 and not training.is_held_by_separation:
            break
    return best, fault


class _Refiner:
    def __init__(
        self,
        training: Training,
        assemble: Callable[[float, float], AffineProblem],
        outputs: Outputs,
    ) -> None:
        self._training, self._assemble, self._outputs = training, assemble, outputs
        self._accuracies = np.array(first_accuracies(training.tol))

    def fit(self) -> str | None:
        """Tighten until the first solves agree with the terms."""
        training, snapshots = self._training, self._training.snapshots[1:]
        if not len(training.problem.defects) and not self._outputs.integrals:
            return None
        samples = np.array([s.sample for s in snapshots])
        solutions = np.column_stack([s.values for s in snapshots])
        unsplit = self._outputs.unsplit(samples, solutions)
        for attempt in range(1, _ATTEMPTS + 1):
            excesses, fault = np.zeros(2), None  # the errors over their shares
            if len(training.problem.defects):
                seen = training.calibrate_separation(snapshots).mean()
                expected = training.gains[1] * training.defects(training.pool[:512]).mean()
                excesses[0] = max(seen, expected) / (_SHARE * training.aim)
            split = _split_outputs(training.problem, samples, solutions)
            for name, (exact, round_off) in unsplit.items():
                miss, size = np.abs(split[name] - exact).mean(), np.abs(exact).mean()
                # A hundredth of the spread, if that is less, keeps the output's statistics right.
                spread = exact.std() if exact.std() > 10 * round_off else np.inf
                allowed = max(min(_SHARE * training.tol * size, spread / 100), round_off, 1e-300)
                excesses[1] = max(excesses[1], min(miss, 1e6 * allowed) / allowed)
                if not miss <= max(training.tol * size, round_off):
                    fault = (
                        f"The terms of output {name!r} miss its value, about {size:.1e}, by "
                        f"{miss:.1e}. Raise tol, or apply the form to solution(xi) yourself."
                    )
            if attempt == _ATTEMPTS or not self.tighten(np.where(excesses > 1, 5 * excesses, 0)):
                break
        return training.comm.bcast(fault)

    def tighten(self, ratios: Any) -> bool:
        """Divide the accuracies by the ratios that are not zero. False if nothing can change."""
        training, reached = self._training, self._accuracies.copy()
        if len(training.problem.defects):  # an interpolant may be far better than was asked
            reached[0] = min(reached[0], 3 * training.defects(training.pool[:512]).mean())
        finer = np.where(
            ratios, np.maximum(reached / np.maximum(ratios, 1), _FINEST), self._accuracies
        )
        if ((finer := training.comm.bcast(finer)) == self._accuracies).all():
            return False
        self._accuracies = finer
        training.adopt(self._assemble(*finer))
        return True


def _split_outputs(
    problem: AffineProblem, samples: np.ndarray, solutions: np.ndarray
) -> dict[str, np.ndarray]:
    """The first entry of each output, from its terms and the full ``solutions``."""
    layout, evaluator = problem.layout, Evaluator(problem.graph.program())
    interiors, interface = layout.split(solutions)
    starts = np.cumsum(
        [0, *(np.prod(shape, dtype=int) for shape in problem.output_shapes.values())]
    )
    sums = np.zeros((starts[-1], len(samples)))
    with together(layout.comm):
        data = evaluator.values(samples, problem.boundary_factors)[0].T
        for s, subdomain in problem.subdomains.items():
            readout, free = (
                subdomain.readout,
                np.vstack([interiors[s], interface[subdomain.patch.trace]]),
            )
            rows = readout.on_free @ free + readout.on_boundary @ data
            np.add.at(sums, readout.slots, rows * evaluator.values(samples, readout.factors)[0].T)
    return dict(zip(problem.output_shapes, total(layout.comm, sums)[starts[:-1]], strict=True))
