"""Tightens the numerical separation of coefficients until the first full solves agree with it."""

from collections.abc import Callable

import numpy as np

from ..online.evaluator import Evaluator
from ..parallel import together, total
from ..subdomains.affine import AffineProblem
from ..subdomains.outputs import Outputs
from .training import Training

#: The share of the tolerance that may go to separation.
_SHARE = 0.15
_FINEST = 5e-14
_ATTEMPTS = 5


def first_accuracies(tol: float) -> tuple[float, float]:
    """For the coefficients of the equations and of the outputs."""
    return max(tol, _FINEST), max(tol / 30, _FINEST)


def refine_separation(
    training: Training, assemble: Callable[[float, float], AffineProblem], outputs: Outputs
) -> str | None:
    """Returns what is wrong if an output's terms still miss its unsplit form by ``tol``.

    Validation sees only the solution, so nothing later would notice that. Collective.
    """
    if not len(training.problem.defects) and not outputs.integrals:
        return None
    samples = np.array([s.sample for s in training.snapshots[1:]])
    solutions = np.column_stack([s.values for s in training.snapshots[1:]])
    unsplit = outputs.unsplit(samples, solutions)
    accuracies = np.array(first_accuracies(training.tol))
    for attempt in range(1, _ATTEMPTS + 1):
        excesses, fault = [_equations_excess(training, samples, solutions), 0.0], None
        split = _split_outputs(training.problem, samples, solutions)
        for name, (exact, round_off) in unsplit.items():
            miss, size = np.abs(split[name] - exact).mean(), np.abs(exact).mean()
            # A hundredth of the spread, if that is less, keeps the output's statistics right.
            spread = exact.std() if exact.std() > 10 * round_off else np.inf
            allowed = max(min(_SHARE * training.tol * size, spread / 100), round_off, 1e-300)
            excesses[1] = max(excesses[1], min(miss, 1e6 * allowed) / allowed)
            if not miss <= max(training.tol * size, round_off):
                fault = (
                    f"The terms of output {name!r} miss its value, about {size:.1e}, by {miss:.1e}. "
                    "Raise tol, or apply the form to solution(xi) yourself."
                )
        excess = np.array(training.comm.bcast(excesses))
        finer = np.where(excess > 1, accuracies / np.maximum(5 * excess, 1), accuracies)
        finer = np.maximum(finer, _FINEST)
        if (finer == accuracies).all() or attempt == _ATTEMPTS:
            break
        accuracies = finer
        training.adopt(assemble(*accuracies))
    return training.comm.bcast(fault)


def _equations_excess(training: Training, samples: np.ndarray, solutions: np.ndarray) -> float:
    """The error that separation causes, over its share. Calibrates the estimate of that error."""
    problem = training.problem
    if not len(problem.defects):
        return 0.0
    errors = training.sketcher.splitting_errors(samples, solutions)
    tried = np.vstack([samples, training.pool[:512]])
    defects = Evaluator(problem.graph.program()).values(tried, problem.defects)[0].max(axis=1)
    gain = errors.sum() / max(defects[: len(samples)].sum(), 1e-14)
    training.gains[1] = training.comm.bcast(gain)
    return max(errors.mean(), gain * defects.mean()) / (_SHARE * training.aim)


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
