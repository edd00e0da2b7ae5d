"""The snapshots as the columns of a matrix, scaled so that a POD measures relative errors."""

from collections.abc import Sequence

import numpy as np

from ..subdomains.affine_problem import AffineProblem
from ..training.context import Training
from ..training.settings import ERROR_SHARE
from ..training.snapshots import Snapshot

#: A component is weighed at most this much more, since the errors of the others spill into it. One
#: that is smaller still gets a lower aim.
_MOST_EMPHASIS = 100


def sizes_of(problem: AffineProblem, snapshots: Sequence[Snapshot]) -> np.ndarray:
    """The root mean square of the dofs, as ``(snapshots, sub-spaces)``."""
    counts = problem.layout.subspace_sizes * len(problem.time_grid)
    return np.array([s.norms for s in snapshots]) / np.sqrt(counts)


def weights_of(
    problem: AffineProblem, snapshots: Sequence[Snapshot], dof_sizes: np.ndarray
) -> np.ndarray:
    """For each snapshot, the factor that gives its smallest sub-space the typical size."""
    sizes = sizes_of(problem, snapshots)
    return np.divide(dof_sizes, sizes, out=np.zeros_like(sizes), where=sizes > 0).max(axis=1)


def columns_of(problem: AffineProblem, snapshot: Snapshot, cutoff: float) -> np.ndarray:
    """The columns of a trajectory that could add a mode, scaled to the length of one step."""
    columns, steps = snapshot.values.columns, len(problem.time_grid)
    if steps == 1:
        return columns
    norms = np.array([problem.layout.norms(column) for column in columns.T])
    matters = (norms > ERROR_SHARE * cutoff * snapshot.norms).any(axis=1)
    return columns[:, matters | (np.arange(len(matters)) == 0)] / np.sqrt(steps)


def dof_weights(problem: AffineProblem, dof_sizes: np.ndarray) -> np.ndarray:
    """A weight for each owned dof, with which each sub-space of a solution has the length one.

    The Dirichlet dofs have modes of their own, and the weight zero.
    """
    layout = problem.layout
    weights = (1 / (dof_sizes * np.sqrt(layout.subspace_sizes)))[layout.subspaces]
    weights[layout.own_fixed] = 0
    return weights


def emphasis(training: Training) -> np.ndarray:
    """A further weight for each owned dof, with which a small component keeps ``tol`` too."""
    components, tol = training.components, training.request.tol
    counts = (components.floors == 0) & components.within_reach(tol)
    shares = np.where(counts, components.shares * tol / training.aim, 1)
    return 1 / np.append(shares.clip(1 / _MOST_EMPHASIS, 1), 1)[components.labels]
