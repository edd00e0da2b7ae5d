"""Merges the interpolated terms of a global superelement whose factors are nearly dependent.

Each subdomain has an empirical interpolation of its own for each coefficient. If a few inputs
decide them all, a few combinations of their factors stand for the rest.
"""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..graph.program import Graph
from ..kernels.sparsity import Superelement
from ..linalg.pod import pod_rank
from ..runtime.parallel import together
from ..training.context import Training
from ..training.settings import POOL_SIZE, SMALL_POOL

#: The merged terms must be fewer by this factor, since their factors cost something too.
_GAIN = 1.3

#: There must be this many samples for each term that is kept, or it would fit only those samples.
_SAMPLES_PER_TERM = 4


class TermMerger:
    """Finds the combinations of some ``factors`` once, for any modes and accuracy. Collective."""

    def __init__(self, training: Training, factors: np.ndarray) -> None:
        found, problem = None, training.problem
        with together(training.comm):
            if training.comm.rank == 0:
                columns = list(range(problem.sampled.width))
                far = training.rows[:SMALL_POOL].copy()
                far[:, columns] = problem.sampled.draw_far(
                    len(far), np.random.default_rng(0), columns
                )
                count = min(max(_SAMPLES_PER_TERM * len(factors), 4 * SMALL_POOL), POOL_SIZE)
                found = _principal_axes(
                    problem.values(np.vstack([training.rows[:count], far]), factors)
                )
        self._sizes, self._values, self._axes, self._count = training.comm.bcast(found)

    def merged(self, graph: Graph, superelement: Superelement, accuracy: float) -> Superelement:
        """A superelement whose factors are right to ``accuracy``, and are added to ``graph``.

        The error estimate keeps the terms as they were, and so sees what this loses.
        """
        rank = pod_rank(self._values, accuracy)
        # A factor that is mostly zero has no usual size, and stays as it is.
        is_seen = self._sizes > 0
        if _GAIN * rank > is_seen.sum() or _SAMPLES_PER_TERM * rank > self._count:
            return superelement
        axes, sizes = self._axes[:rank], self._sizes[is_seen]
        factors = [graph.linear(superelement.factors[is_seen], axis / sizes) for axis in axes]
        matrices = np.tensordot(axes * sizes, superelement.matrices[is_seen], 1)
        return replace(
            superelement,
            factors=np.append(superelement.factors[~is_seen], factors).astype(np.int64),
            matrices=np.concatenate([superelement.matrices[~is_seen], matrices]),
        )


def _principal_axes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Each factor's usual size, the POD of the factors in those units, and the samples it had."""
    values = values[np.isfinite(values).all(axis=1)]
    sizes = np.median(np.abs(values), axis=0)
    rows = values[:, sizes > 0] / sizes[sizes > 0]
    _, strengths, axes = scipy.linalg.svd(rows, False, lapack_driver="gesvd")
    return sizes, strengths / np.sqrt(len(rows)), axes, len(rows)
