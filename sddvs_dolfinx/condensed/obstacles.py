"""Sees early that a problem does not reduce, and says why."""

from ..training.candidate import Candidate
from ..training.context import Training
from ..training.costs import work_of_a_solve
from ..training.speedup import measured_speedup
from .novelty import Novelty

#: With more modes in one superelement, fitting a cubature takes many minutes in each round, and a
#: sample takes nearly as long as a full solve.
_MOST_NONLINEAR_MODES = 200

#: The modes that will be needed are forecast to at most this many times the present ones.
_FORESIGHT = 1.5

#: A model that is slower than the full solve is given up if its error is this many times the aim.
_FAR = 30


def has_too_many_modes(training: Training, novelty: Novelty, is_global: bool) -> bool:
    """Whether the largest superelement will have more than its nonlinear terms allow."""
    modes = novelty.global_modes if is_global else novelty.widest
    growth = min(novelty.needed(is_global, training.aim) / novelty.known, _FORESIGHT)
    return training.is_nonlinear and modes * growth > _MOST_NONLINEAR_MODES


def why_it_will_not_reduce(training: Training, novelty: Novelty, is_global: bool) -> str:
    """The cause for the user, if a nonlinear problem will need too many modes, or else nothing."""
    if not has_too_many_modes(training, novelty, is_global):
        return ""
    limit = f"over {_MOST_NONLINEAR_MODES} would be needed, which is too many for nonlinear terms"
    return _cause(training, novelty.global_modes, novelty.of_global, limit)


def why_it_does_not_reduce(training: Training, candidate: Candidate, error: float) -> str:
    """The same for any model that is far from the aim, and already slower than the full solve.

    The model of the costs must say so, and then the clock too.
    """
    model = candidate.model
    is_slow = model.evaluator.work > work_of_a_solve(training)
    if not is_slow or error < _FAR * training.aim or measured_speedup(training, model) > 1:
        return ""
    limit = "a sample already takes longer than a full solve"
    return _cause(training, len(model.unknowns), error, limit)


def _cause(training: Training, modes: int, error: float, limit: str) -> str:
    return (
        f"The problem does not reduce: {modes} modes for {training.problem.layout.size} dofs still "
        f"miss a new solution by {min(error, 1):.0e}, and {limit}. The solutions differ too much "
        "from each other, as when many inputs act everywhere, a front or a wave travels far, or a "
        "pattern grows from noise. Raise tol, narrow the ranges of the inputs, or shorten the run. "
        "With a time_limit, training goes on for that long."
    )
