"""Groups the dofs into parts, whose residuals the error estimate divides by their stiffness.

A port or an interior is one part, unless the stiffness varies very differently across it from
sample to sample, as when a subdomain holds a stiff and a soft material.
"""

import numpy as np

from ..graph.program import ONE
from ..runtime.parallel import together, total, united
from ..runtime.precision import TINY
from ..subdomains.affine_problem import AffineProblem
from .settings import RARE

#: The most parts of one port or interior. Each adds to the cost of an estimate. The parts are told
#: apart at twice as many samples.
_MOST_PARTS = 12

#: Dofs stay together while the logarithms of their stiffness differ by less, in root mean square.
_SPREAD = 1.5


def scaled_parts(
    problem: AffineProblem, samples: np.ndarray
) -> dict[int, list[tuple[np.ndarray, int]]]:
    """For this rank's subdomains: each part's rows, and the node of its stiffness. Collective.

    The stiffness is the trace of the part's matrix, relative to that at the first sample.
    The nodes are added to the problem's graph.
    """
    layout, graph = problem.layout, problem.graph
    if len(layout.subspace_sizes) > 1:  # a saddle point's diagonal says nothing of its stiffness
        sizes = {s: subdomain.matrix.shape[0] for s, subdomain in problem.subdomains.items()}
        return {s: [(np.arange(size), ONE)] if size else [] for s, size in sizes.items()}
    nodes = np.unique(np.concatenate(problem.factors))
    factors = problem.values(samples, nodes)

    some = factors[: 2 * _MOST_PARTS]
    interface, labels = np.zeros((len(some), len(layout.interface))), {}
    with together(layout.comm):
        for s, subdomain in problem.subdomains.items():
            own, diagonals = np.searchsorted(nodes, subdomain.factors), subdomain.matrix.diagonals()
            interface[:, subdomain.patch.trace] += some[:, own] @ diagonals[:, subdomain.outer]
            labels[s] = np.zeros(subdomain.inner.stop, int)
            if not subdomain.is_one_term:
                labels[s] = _clusters(some[:, own] @ diagonals[:, subdomain.inner])
    interface = total(layout.comm, interface)
    shared = np.empty(len(layout.interface), int)
    for index, port in enumerate(layout.ports if layout.comm.rank == 0 else ()):
        shared[port.span] = index * _MOST_PARTS + _clusters(interface[:, port.span])
    shared = layout.comm.bcast(shared)

    rows, traces = {}, {}
    for s, subdomain in problem.subdomains.items():
        names = np.append(-1 - s * _MOST_PARTS - labels[s], shared[subdomain.patch.trace])
        rows[s] = {int(name): np.flatnonzero(names == name) for name in np.unique(names)}
        diagonals = subdomain.matrix.diagonals()
        traces[s] = {name: diagonals[:, part].sum(axis=1) for name, part in rows[s].items()}
    terms: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {}
    for s, by_name in united(layout.comm, traces).items():
        for name, trace in by_name.items():
            terms.setdefault(name, []).append((problem.factors[s], trace))
    stiffness = dict.fromkeys(terms, ONE)
    for name, pairs in terms.items():
        used, weights = map(np.concatenate, zip(*pairs, strict=True))
        trace = factors[:, np.searchsorted(nodes, used)] @ weights
        if np.mean(trace * trace[0] > 0) > 1 - RARE:
            stiffness[name] = graph.linear(used, weights / trace[0])
    return {s: [(part, stiffness[name]) for name, part in own.items()] for s, own in rows.items()}


def _clusters(diagonals: np.ndarray) -> np.ndarray:
    """Label each column by its nearest centre, where the farthest column is the next centre."""
    logarithms = np.log(np.maximum(np.abs(diagonals), TINY))
    logarithms -= logarithms[0]
    labels, distances = np.zeros(diagonals.shape[1], int), np.full(diagonals.shape[1], np.inf)
    for label in range(_MOST_PARTS):
        if distances.max(initial=0) < _SPREAD:
            break
        to_centre = np.sqrt(
            np.mean((logarithms - logarithms[:, [distances.argmax()]]) ** 2, axis=0)
        )
        labels[to_centre < distances] = label
        distances = np.minimum(distances, to_centre)
    return labels
