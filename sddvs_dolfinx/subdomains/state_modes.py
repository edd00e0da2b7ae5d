"""The states of a time loop as modes times nodes, and the loads that they make.

A state is a combination of the modes of the solution, of the Dirichlet data and of the initial
values, with coefficients of its own. So the reduced loop follows the user's scheme exactly, and no
initial value is projected.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import scipy.linalg
import scipy.sparse

from ..graph.program import Factor, Graph
from ..kernels.dynamics import StateUpdate
from ..runtime.precision import ROUND_OFF
from .affine_problem import AffineMatrix, AffineProblem, Carried, Scheme, Subdomain
from .modes import Fields, Modes, Projection, StateNodes


def carried_by(by_state: Sequence[tuple[np.ndarray, AffineMatrix]]) -> Carried | None:
    """Collect each state's factors and terms, and store a term once for all its multiples.

    For example, the three states of Newmark's scheme share one mass matrix.
    """
    distinct: list[np.ndarray] = []
    entries = []
    for state, (factors, matrix) in enumerate(by_state):
        for q, factor in enumerate(factors.tolist()):
            if not matrix.values[q].any():
                continue
            index, scale = _as_multiple(matrix.term(q), distinct)
            if index == len(distinct):
                distinct.append(matrix.values[q])
            entries.append((index, state, factor, scale))
    if not entries:
        return None
    matrix = replace(by_state[0][1], values=np.array(distinct))
    return Carried(matrix, *map(np.array, zip(*entries, strict=True)))


def _as_multiple(term: scipy.sparse.csr_array, known: list[np.ndarray]) -> tuple[int, float]:
    """Find i and c such that the term's entries are c ``known[i]``. A new term gets the next i."""
    values = term.data
    bound = ROUND_OFF * np.repeat(abs(term).sum(axis=1), np.diff(term.indptr))
    for index, other in enumerate(known):
        scale = values @ other / (other @ other)
        if (abs(values - scale * other) <= bound).all():
            return index, scale
    return len(known), 1.0


def state_nodes(graph: Graph, scheme: Scheme, coefficients: Iterable[int]) -> StateNodes:
    """Add each state's nodes and their updates, given the nodes of the solution's coefficients.

    A state has one node for each of those coefficients, and then one for each initial mode.
    """
    count = len(scheme.weights)
    sources = sorted(set(coefficients))
    width = len(sources) + len(scheme.starts)
    nodes = graph.given(count * width).reshape(count, width)
    zero = graph.unscaled(graph.number(0)) if count else 0
    starts, nexts = np.full((2, count, width), zero)
    starts[scheme.owners, len(sources) + np.arange(len(scheme.starts))] = scheme.starts
    for k, i in np.ndindex(nodes.shape):
        in_solution = sources[i] if i < len(sources) else -1  # -1 stands for zero
        old = [in_solution, *nodes[:, i].tolist()]
        pairs = [p for p in zip(scheme.weights[k].tolist(), old, strict=True) if min(p) >= 0]
        if len(pairs) > 1:
            nexts[k, i] = graph.dot(*zip(*pairs, strict=True))
        elif pairs:
            nexts[k, i] = graph.product(*pairs[0])
    carry = StateUpdate(nodes.ravel(), starts.ravel(), nexts.ravel())
    return StateNodes(dict(zip(sources, nodes.T, strict=False)), nodes[:, len(sources) :], carry)


def _on_all_dofs(problem: AffineProblem, s: int, free: Modes, keeps_zeros: bool) -> Modes:
    """Extend a subdomain's modes to its Dirichlet dofs, and add the Dirichlet data's terms."""
    data = problem.boundary_modes[problem.subdomains[s].patch.fixed]
    used = data.any(axis=0) | keeps_zeros
    return Modes(
        scipy.linalg.block_diag(free.vectors, data[:, used]),
        np.append(free.nodes, problem.boundary_factors[used]),
    )


def fields_of(problem: AffineProblem, projection: Projection, s: int) -> Fields:
    """The solution and each state on one of this rank's subdomains. The states share vectors.

    With global modes, the fields of all subdomains have the same nodes.
    """
    solution = _on_all_dofs(problem, s, projection.subdomains[s], projection.is_global)
    states = projection.states
    if not len(states.of_starts):
        return [solution]
    used = projection.starts[s].any(axis=0) | projection.is_global
    vectors = np.hstack([solution.vectors, projection.starts[s][:, used]])
    like = [states.like[node] for node in solution.nodes.tolist()]
    nodes = np.column_stack([*like, states.of_starts[:, used]])
    return [solution, *(Modes(vectors, own) for own in nodes)]


def carried_factors(graph: Graph, carried: Carried, nodes: Sequence[np.ndarray]) -> np.ndarray:
    """The factor of each load of ``carried_loads``, given each state's ``nodes``.

    This does not read the matrices, so every rank can add the nodes of every subdomain.
    """
    found = []
    for term in range(carried.terms.max() + 1):
        own = np.flatnonzero(carried.terms == term)
        weights = [graph.unscaled(Factor(carried.scales[i], int(carried.factors[i]))) for i in own]
        for states in zip(*(nodes[k].tolist() for k in carried.states[own]), strict=True):
            found.append(
                graph.dot(weights, states) if len(own) > 1 else graph.product(*weights, *states)
            )
    return np.array(found, np.int64)


def carried_loads(subdomain: Subdomain, fields: Fields) -> np.ndarray:
    """Each of the states' matrices times each of their modes, as rows."""
    if subdomain.carried is None:
        return subdomain.loads[:0]
    return np.vstack([products.T for products in subdomain.carried.matrix.times(fields[1].vectors)])
