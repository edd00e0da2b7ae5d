"""Chooses between port modes and global modes, and sees early if neither will do."""

import numpy as np

from ..kernels.sparsity import joined
from ..training.candidate import Candidate
from ..training.context import Training
from ..training.costs import work_of_a_solve
from ..training.settings import FIRST_SOLVES, MOST_SOLVES, PROGRESS, TEST_SOLVES
from ..training.speedup import measured_speedup
from .novelty import Novelty

#: Ports must divide the full solves by this factor, since their fits and their answers cost more.
_SAVING = 1.7

#: With nonlinear terms they must save more, since each subdomain needs a cubature too.
_NONLINEAR_SAVING = 2.5

#: Up to this many inputs are few. A snapshot's derivatives by all of them cost less than it did.
_FEW_INPUTS = 12

#: A derivative counts times this share of its input's interquartile range, which is about the gap
#: between two snapshots.
_SLOPE_STEP = 0.15

#: The inputs are local if there are this many times more than in any one subdomain's matrix.
_LOCAL = 6

#: In a solid whose ports have this many dofs, a fit costs as much as many iterated solves.
_COSTLY_PORTS = 10_000

#: The most snapshots that are then solved before the first fit.
_MOST_AHEAD = 60

#: The nonlinear terms are first fitted when the novelty is within this many times the aim. It is
#: measured where the snapshots have their widest gaps, and overstates the mean error.
_SETTLED = 3

#: With more modes in one superelement, fitting a cubature takes many minutes in each round, and a
#: sample takes nearly as long as a full solve.
_MOST_NONLINEAR_MODES = 200

#: The modes that will be needed are forecast to at most this many times the present ones.
_FORESIGHT = 1.5

#: A model that is slower than the full solve is given up if its error is this many times the aim.
_FAR = 30


def must_be_global(training: Training) -> bool:
    """With one subdomain, there are no ports. One affine term then needs no solve at all."""
    problem = training.problem
    return len(problem.factors) == 1 and not problem.one_term


def has_a_choice(training: Training) -> bool:
    """Whether the snapshots must show which modes are better.

    Ports are sure to be, if their extensions are exact, or if each subdomain of a linear problem
    has its own few among many inputs. A steady linear problem with many inputs gains too, since it
    learns the interiors from local solves.
    """
    problem = training.problem
    if len(problem.factors) == 1 or len(problem.one_term) == len(problem.factors):
        return False

    def inputs(nodes: np.ndarray) -> int:
        return sum(column < problem.sampled.width for column in problem.graph.columns_of(nodes))

    if _is_one_solve(training) and problem.sampled.width > _FEW_INPUTS:
        return False
    is_local = _LOCAL * max(1, *map(inputs, problem.factors)) < inputs(joined(problem.factors))
    return training.is_nonlinear or not is_local


def _is_one_solve(training: Training) -> bool:
    return not (training.is_nonlinear or training.problem.time_grid.width)


def slope_steps(training: Training) -> np.ndarray | None:
    """Steps in the inputs, as rows, along which global modes learn from the snapshots' derivatives.

    With the factors of a steady linear solve at hand, a derivative costs only one substitution,
    and teaches nearly as much as a further snapshot.
    """
    if not _is_one_solve(training) or training.problem.sampled.width > _FEW_INPUTS:
        return None
    low, high = np.quantile(training.pool, [0.25, 0.75], axis=0)
    return _SLOPE_STEP * np.diag(high - low)[high > low]


def prefers_global(training: Training, novelty: Novelty) -> bool:
    """Whether port modes would save too few full solves to be worth their cost."""
    if training.is_nonlinear:
        fits = [_widest(training, novelty, kind) <= _MOST_NONLINEAR_MODES for kind in (True, False)]
        if fits[0] != fits[1]:
            return fits[0]
    by_global, by_ports = (novelty.needed(kind, training.aim) for kind in (True, False))
    if (steps := slope_steps(training)) is not None and not training.snapshots.accuracy:
        by_global /= 1 + len(steps) / 2
    saving = _NONLINEAR_SAVING if training.is_nonlinear else _SAVING
    return by_global + TEST_SOLVES <= saving * (by_ports + TEST_SOLVES)


def solves_ahead(training: Training) -> bool:
    """Whether samples are solved before the first fit, since they are so much cheaper."""
    layout, kept = training.problem.layout, training.snapshots.kept
    if training.is_nonlinear:
        return len(kept) < MOST_SOLVES
    is_costly = layout.is_solid and len(layout.interface) > _COSTLY_PORTS
    is_iterated = kept[-1].accuracy > 0 and not training.problem.time_grid.width
    return is_costly and is_iterated and len(layout.subspace_sizes) == 1 and len(kept) < _MOST_AHEAD


def solves_before_a_fit(training: Training, novelty: Novelty, is_global: bool) -> int:
    """How many more of those to solve now. It is zero once the modes have settled."""
    aim = _SETTLED * training.aim if training.is_nonlinear else training.aim / PROGRESS
    if novelty.of(is_global) <= aim:
        return 0
    count = len(training.snapshots.kept)
    missing = np.ceil((novelty.needed(is_global, aim) - count) / 2)
    return int(np.clip(missing, 2, max(count, FIRST_SOLVES) // 3 + 1))


def why_it_will_not_reduce(training: Training, novelty: Novelty, is_global: bool) -> str:
    """The cause for the user, if a nonlinear problem will need too many modes, or else nothing."""
    if not training.is_nonlinear or _widest(training, novelty, is_global) <= _MOST_NONLINEAR_MODES:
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


def _widest(training: Training, novelty: Novelty, is_global: bool) -> float:
    """About the modes that the largest superelement will have."""
    modes = novelty.global_modes if is_global else novelty.widest
    return modes * min(novelty.needed(is_global, training.aim) / novelty.known, _FORESIGHT)


def _cause(training: Training, modes: int, error: float, limit: str) -> str:
    return (
        f"The problem does not reduce: {modes} modes for {training.problem.layout.size} dofs still "
        f"miss a new solution by {min(error, 1):.0e}, and {limit}. The solutions differ too much "
        "from each other, as when many inputs act everywhere, a front or a wave travels far, or a "
        "pattern grows from noise. Raise tol, narrow the ranges of the inputs, or shorten the run. "
        "With a time_limit, training goes on for that long."
    )
