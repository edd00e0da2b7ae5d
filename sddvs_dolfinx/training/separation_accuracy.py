"""Tightens the numerical separation of coefficients until the full solves agree with it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..outputs.linear import Outputs
from ..parallel import together, total
from ..subdomains.affine_problem import AffineProblem
from .calibration import Calibration, defects, separation_errors, with_defect_gain
from .context import Training
from .verdict import Verdict

type Method = Callable[[Training, Calibration], Verdict]

#: The share of the tolerance that may go to separation.
_SHARE = 0.15

#: Interpolation gets no better than this in double precision.
_FINEST = 5e-14
_ATTEMPTS = 5

#: How much finer than seems needed the next separation is, and how much after a failed method.
_OVERSHOOT, _STEP = 5, 30

#: Samples of the pool on which the mean defect is taken.
_DEFECT_SAMPLES = 512


def first_accuracies(tol: float) -> tuple[float, float]:
    """For the coefficients of the equations and of the outputs."""
    return max(tol, _FINEST), max(tol / _STEP, _FINEST)


@dataclass(frozen=True)
class Separated:
    """A training on the separation that ``assemble(*accuracies)`` gave, and its calibration."""

    training: Training
    assemble: Callable[[float, float], AffineProblem]
    accuracies: np.ndarray
    calibration: Calibration

    @property
    def mean_defect(self) -> float:
        return float(defects(self.training, self.training.pool[:_DEFECT_SAMPLES]).mean())

    def tightened(self, ratios: np.ndarray) -> "Separated | None":
        """With the accuracies divided by the ratios that are not zero; None if they cannot be."""
        reached = self.accuracies.copy()
        if ratios[0]:  # an interpolant may be far better than was asked
            reached[0] = min(reached[0], 3 * self.mean_defect)
        finer = np.maximum(reached / np.maximum(ratios, 1), _FINEST)
        finer = self.training.comm.bcast(np.where(ratios, finer, self.accuracies))
        if (finer == self.accuracies).all():
            return None
        training = self.training.with_problem(self.assemble(*finer))
        calibration = replace(self.calibration, is_held_by_separation=False)
        return Separated(training, self.assemble, finer, calibration)


def train_with_separation(
    training: Training,
    method: Method,
    assemble: Callable[[float, float], AffineProblem],
    outputs: Outputs,
) -> tuple[Verdict, str | None]:
    """Run a method, and again on a finer separation while that helps. Collective.

    Also returns what is wrong if an output's terms miss its unsplit form by ``tol``.
    Validation sees only the solution, and would not notice that.
    """
    accuracies = np.array(first_accuracies(training.ledger.tol))
    state, fault = _fitted(Separated(training, assemble, accuracies, Calibration()), outputs)
    best = verdict = method(state.training, state.calibration)
    for _ in range(_ATTEMPTS):
        if best.bound <= training.aim or not len(state.training.problem.defects):
            break
        try:
            finer = replace(state, calibration=verdict.calibration).tightened(np.array([_STEP, 0]))
        except InputError:  # it would take too many terms
            break
        if finer is None:
            break
        state, earlier = finer, best.bound
        verdict = method(state.training, state.calibration)
        best = verdict if verdict.bound < earlier else best
        if verdict.bound > earlier / 2 and not verdict.calibration.is_held_by_separation:
            break
    return best, fault


def _fitted(state: Separated, outputs: Outputs) -> tuple[Separated, str | None]:
    """Tighten until the first solves agree with the terms."""
    snapshots, tol = state.training.snapshots.kept[1:], state.training.ledger.tol
    if not len(state.training.problem.defects) and not outputs.integrals:
        return state, None
    samples = np.array([s.sample for s in snapshots])
    solutions = np.column_stack([s.values for s in snapshots])
    unsplit = outputs.unsplit(samples, solutions)
    for attempt in range(1, _ATTEMPTS + 1):
        training = state.training
        excesses, fault = np.zeros(2), None  # the errors over their shares
        if len(training.problem.defects):
            seen = separation_errors(training, snapshots)
            calibration = with_defect_gain(state.calibration, training, snapshots, seen)
            state = replace(state, calibration=calibration)
            expected = calibration.defect * state.mean_defect
            excesses[0] = max(seen.mean(), expected) / (_SHARE * training.aim)
        split = _split_outputs(training.problem, samples, solutions)
        for name, (exact, round_off) in unsplit.items():
            miss, size = np.abs(split[name] - exact).mean(), np.abs(exact).mean()
            # A hundredth of the spread, if that is less, keeps the output's statistics right.
            spread = exact.std() if exact.std() > 10 * round_off else np.inf
            allowed = max(min(_SHARE * tol * size, spread / 100), round_off, 1e-300)
            excesses[1] = max(excesses[1], min(miss, 1e6 * allowed) / allowed)
            if not miss <= max(tol * size, round_off):
                fault = (
                    f"The terms of output {name!r} miss its value, about {size:.1e}, by "
                    f"{miss:.1e}. Raise tol, or apply the form to solution(xi) yourself."
                )
        ratios = training.comm.bcast(np.where(excesses > 1, _OVERSHOOT * excesses, 0))
        if attempt == _ATTEMPTS or (finer := state.tightened(ratios)) is None:
            break
        state = finer
    return state, training.comm.bcast(fault)


def _split_outputs(
    problem: AffineProblem, samples: np.ndarray, solutions: np.ndarray
) -> dict[str, np.ndarray]:
    """The first entry of each output, from its terms and the full ``solutions``."""
    layout = problem.layout
    interiors, interface = layout.split(solutions)
    starts = np.cumsum(
        [0, *(np.prod(shape, dtype=int) for shape in problem.output_shapes.values())]
    )
    sums = np.zeros((starts[-1], len(samples)))
    with together(layout.comm):
        data = problem.values(samples, problem.boundary_factors).T
        for s, subdomain in problem.subdomains.items():
            readout, free = (
                subdomain.readout,
                np.vstack([interiors[s], interface[subdomain.patch.trace]]),
            )
            rows = readout.on_free @ free + readout.on_boundary @ data
            np.add.at(sums, readout.slots, rows * problem.values(samples, readout.factors).T)
    return dict(zip(problem.output_shapes, total(layout.comm, sums)[starts[:-1]], strict=True))
