"""Chooses between port modes and global modes, and which snapshots each needs before a fit."""

import numpy as np

from ..kernels.sparsity import joined
from ..training.context import Training
from ..training.settings import FIRST_SOLVES, MOST_SOLVES, PROGRESS, TEST_SOLVES
from .novelty import Novelty
from .obstacles import has_too_many_modes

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

#: A smaller novelty may be only the error of the full solves, which no snapshot would remove.
_NOISE = 1e-9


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
    return _SLOPE_STEP * np.diag(high - low)[high > low] if (high > low).any() else None


def prefers_global(training: Training, novelty: Novelty) -> bool:
    """Whether port modes would save too few full solves to be worth their cost."""
    fits = [not has_too_many_modes(training, novelty, is_global) for is_global in (True, False)]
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
        return len(kept) < MOST_SOLVES and training.snapshots.vanishing_subspace() is None
    is_costly = layout.is_solid and len(layout.interface) > _COSTLY_PORTS
    is_iterated = kept[-1].accuracy > 0 and not training.problem.time_grid.width
    return is_costly and is_iterated and len(layout.subspace_sizes) == 1 and len(kept) < _MOST_AHEAD


def solves_before_a_fit(training: Training, novelty: Novelty, is_global: bool) -> int:
    """How many more of those to solve now. It is zero once the modes have settled."""
    aim = _SETTLED * training.aim if training.is_nonlinear else training.aim / PROGRESS
    if novelty.of(is_global) <= max(aim, _NOISE):
        return 0
    count = len(training.snapshots.kept)
    missing = np.ceil((novelty.needed(is_global, aim) - count) / 2)
    return int(np.clip(missing, 2, max(count, FIRST_SOLVES) // 3 + 1))
