"""Models of the cost of full solves and of reduced ones, in multiplications of the online kernels.

Training decides by these and not by timings, so that a seed always gives the same model.
"""

import numpy as np

from ..rom.model import ReducedModel
from .context import Training

#: The multiplications that take as long as a full solve on a very small mesh.
_LEAST_WORK = 3e8

#: The further ones for each dof.
_WORK_PER_DOF = 1e4

#: The time steps of a linear problem that take as long as one factorisation.
_STEPS_PER_SOLVE = 30

#: A solve by Newton's method takes as long as this many factorisations.
_NEWTON_STEPS = 4


def work_of_a_solve(training: Training | None = None) -> float:
    """The cost of one full solve with all its steps. By default it is that on a very small mesh."""
    if training is None:
        return _LEAST_WORK
    steps = len(training.problem.time_grid)
    solves = _NEWTON_STEPS * steps if training.is_nonlinear else 1 + steps / _STEPS_PER_SOLVE
    return _LEAST_WORK + _WORK_PER_DOF * training.problem.layout.size * solves


def dense_work(model: ReducedModel, sizes: np.ndarray) -> np.ndarray:
    """About the cost of a sample if the model had each of these numbers of global modes."""
    evaluator, superelements = model.evaluator, model.superelements
    if evaluator.is_steady_and_linear:
        terms = len(np.unique(np.concatenate([own.factors for own in superelements])))
        matrix = (terms * sizes**2 + sizes**3 / 3) / (
            1 if evaluator.system.plan.fronts.mirror else 2
        )
        return matrix + (evaluator.work - evaluator.system_work) * sizes / len(model.unknowns)
    # A step's cost grows with the entries of the superelements. That of a nonlinear term grows
    # faster, since it needs more points too.
    power = 2.0
    if model.nonlinearity:
        power = 2.5
        superelements = [
            superelements[i] for i in {c.superelement for c in model.nonlinearity.cubatures}
        ]
    return evaluator.work * sizes**power / sum(len(own.unknowns) ** power for own in superelements)
