"""Fits the first guess of the online Newton iteration, as a function of what is known."""

from collections.abc import Sequence

import numpy as np
import scipy.spatial

from ..graph.operations import Op
from ..graph.program import ONE, Graph
from ..runtime.parallel import together, united
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Projection
from .instants import Instants, Pick, rows_of

#: The guess follows the inputs once there are this many snapshots for each. Fewer would overfit.
_SNAPSHOTS_PER_INPUT = 2

#: The widths that are tried for the radial basis functions, in standard deviations of the inputs.
_WIDTHS = 0.5, 1.0, 2.0, 4.0

#: The amounts of smoothing that are tried for them.
_RIDGES = 1e-10, 1e-7, 1e-4, 1e-2


def first_guesses(
    problem: AffineProblem,
    projection: Projection,
    picks: Sequence[Pick],
    instants: dict[int, Instants],
    dof_sizes: np.ndarray,
) -> tuple[np.ndarray, float]:
    """Regress the reduced unknowns on the Dirichlet data, the initial values and the inputs.

    The Dirichlet data has modes of its own, so a guess that did not follow it would jump at the
    boundary. In time, later steps take from the guess only the change that this data causes. In
    a steady problem, radial basis functions interpolate what the regression leaves. That saves
    iterations, and keeps Newton's method on the snapshots' branch. Collective.

    Returns:
        A new node of the projection's graph for each unknown, and the typical length of the vector
        of unknowns.
    """
    rows = rows_of(problem, picks)
    is_first = np.concatenate([steps == 0 for _, _, steps, _ in picks])
    unknowns = _projected(problem, projection, instants, dof_sizes, len(rows))
    size = float(np.sqrt(np.mean(unknowns**2) * unknowns.shape[1]))

    # Each regression has its nodes and the instants that it uses, and fits what the last one left.
    regressions, known = [], problem.scheme.starts
    if problem.time_grid.width:
        regressions.append((problem.boundary_factors, np.ones(len(rows), bool)))
    else:
        known = np.append(known, problem.boundary_factors)
    inputs = 1 + np.arange(problem.sampled.width)
    if is_first.sum() > _SNAPSHOTS_PER_INPUT * (len(known) + len(inputs)):
        known = np.union1d(known, inputs)
    regressions.append((known, is_first))

    slopes, left = [], unknowns
    for nodes, used in regressions:
        values = problem.values(rows, nodes)
        slopes.append(_slopes(values[used], left[used]))
        left = left - values @ slopes[-1]
    sources = np.concatenate([[ONE], *(nodes for nodes, _ in regressions)])
    # The guess passes through the typical solution. A mean of solutions is none itself, and in a
    # slender body it has stresses from which Newton's method may not recover.
    comm = problem.layout.comm
    table = comm.bcast(np.vstack([left[0], *slopes]))
    if not problem.time_grid.width:
        found = comm.bcast(_interpolant(rows, left - left[0]) if comm.rank == 0 else None)
        if found is not None:
            sources = np.append(sources, _radial_functions(projection.graph, rows, found[0]))
            table = np.vstack([table, found[1]])
    return np.array([projection.graph.linear(sources, own) for own in table.T], np.int64), size


def _projected(
    problem: AffineProblem,
    projection: Projection,
    instants: dict[int, Instants],
    dof_sizes: np.ndarray,
    count: int,
) -> np.ndarray:
    """The unknowns that best match each instant on the subdomains that have it, ``(count, N)``."""
    comm, shares = problem.layout.comm, {}
    with together(comm):
        for s, own in instants.items():
            sizes = dof_sizes[problem.layout.subspaces_of(s), None]
            trial = projection.subdomains[s].vectors
            span, triangle = np.linalg.qr(trial / sizes)
            shares[s] = triangle, span.T @ (own.fields[0].vectors[: len(trial)] / sizes)
    equations: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for s, share in united(comm, shares).items():
        equations.setdefault(projection.superelement_of(s), []).append(share)
    unknowns = np.zeros((count, len(projection.unknowns)))
    for index, pairs in equations.items():
        matrix, loads = map(np.vstack, zip(*pairs, strict=True))
        unknowns[:, projection.superelements[index].unknowns] = np.linalg.lstsq(matrix, loads)[0].T
    return unknowns


def _scales(samples: np.ndarray) -> np.ndarray:
    """One over each input's standard deviation, or zero if it hardly varies."""
    spreads = samples.std(axis=0)
    return 1 / np.where(spreads > 1e-9 * np.abs(samples).max(axis=0), spreads, np.inf)


def _interpolant(samples: np.ndarray, values: np.ndarray) -> tuple[float, np.ndarray] | None:
    """The width and the weights of inverse multiquadrics about the samples, if they help.

    They must halve the error at a sample that is left out, which is its weight over its diagonal
    entry in the inverse matrix.
    """
    squares = scipy.spatial.distance.cdist(*[samples * _scales(samples)] * 2, "sqeuclidean")
    least, best = np.linalg.norm(values) / 2, None
    for width in _WIDTHS:
        strengths, vectors = np.linalg.eigh(1 / np.sqrt(1 + squares / width**2))
        for ridge in _RIDGES:
            inverse = vectors / (np.abs(strengths) + ridge) @ vectors.T
            weights = inverse @ values
            if (error := np.linalg.norm(weights / inverse.diagonal()[:, None])) < least:
                least, best = error, (width, weights)
    return best


def _radial_functions(graph: Graph, samples: np.ndarray, width: float) -> np.ndarray:
    """The node of 1 / √(1 + r²) for each sample, where r is the scaled distance from it."""
    scales, mean = _scales(samples) / width, samples.mean(axis=0)
    scaled = [
        graph.node(Op.LINEAR, [ONE, 1 + i], [-scale * mean[i], scale])
        for i, scale in enumerate(scales)
    ]
    terms = np.array([ONE, graph.dot(scaled, scaled), *scaled])
    squares = (
        graph.linear(terms, np.array([1 + centre @ centre, 1, *(-2 * centre)]))
        for centre in (samples - mean) * scales
    )
    return np.array([graph.quotient(ONE, graph.node(Op.SQRT, [own])) for own in squares])


def _slopes(given: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The slopes of a linear regression. It ignores constant and nearly dependent columns."""
    means, spreads = given.mean(axis=0), given.std(axis=0)
    spreads[spreads <= 1e-9 * np.abs(means)] = np.inf
    slopes = np.linalg.lstsq((given - means) / spreads, wanted - wanted.mean(axis=0), 1e-6)[0]
    return slopes / spreads[:, None]
