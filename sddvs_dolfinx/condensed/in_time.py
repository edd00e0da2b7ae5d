"""What a time loop adds to the condensed method.

A state is a sum of the solution's modes and of its initial value's terms, with coefficients of its
own. So the reduced loop is the user's own scheme, and no initial value has to be projected.
"""

from dataclasses import replace

import numpy as np

from ..graph.program import ONE
from ..kernels.sparsity import Superelement
from ..runtime.parallel import together, united
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Projection
from ..subdomains.state_modes import carried_factors, carried_loads, fields_of, state_nodes


def slow_problem(problem: AffineProblem, typical: np.ndarray) -> AffineProblem:
    """The problem whose operator extends the port modes in a time loop.

    If a step's own matrix extended it, a port mode would die away within a few cells, and leave
    more to the interior modes. So the typical operator is taken for a solution that grows by the
    factor e over the whole run. The states then nearly cancel the mass term, whatever the scheme.
    """
    responses = problem.responses(typical[None], 1 + 1 / len(problem.time_grid))[0]
    subdomains = dict(problem.subdomains)
    for s, subdomain in problem.subdomains.items():
        if (carried := subdomain.carried) is not None:
            weights = problem.values(typical[None], carried.factors)[0] * carried.scales
            weights = np.bincount(carried.terms, weights * responses[carried.states])
            free = carried.matrix.block(slice(None), slice(subdomain.matrix.shape[0]))
            values = problem.values(typical[None], subdomain.factors) @ subdomain.matrix.values
            matrix = replace(subdomain.matrix, values=values - weights @ free.values)
            subdomains[s] = replace(subdomain, factors=np.array([ONE]), matrix=matrix)
    return replace(problem, subdomains=subdomains)


def with_states(
    problem: AffineProblem, projection: Projection, tests: dict[int, np.ndarray], known: np.ndarray
) -> Projection:
    """Give the states nodes in the graph, and add their loads to each superelement. Collective.

    ``tests`` are the test modes, and ``known`` the nodes of the coefficients that are not unknowns.
    """
    comm, graph = problem.layout.comm, projection.graph
    states = state_nodes(graph, problem.scheme, np.append(projection.unknowns, known).tolist())
    starts = problem.layout.on_subdomains(problem.scheme.modes)
    projection, shares = replace(projection, states=states, starts=starts), {}
    with together(comm):
        for s, subdomain in problem.subdomains.items():
            if (carried := subdomain.carried) is not None:
                fields = fields_of(problem, projection, s)
                loads = carried_loads(subdomain, fields) @ tests[s]
                light = replace(carried, matrix=carried.matrix.block(slice(0), slice(0)))
                shares[s] = light, [field.nodes for field in fields[1:]], loads
    superelements = list(projection.superelements)
    for s, (carried, nodes, loads) in united(comm, shares).items():
        index = projection.superelement_of(s)
        factors = carried_factors(graph, carried, nodes)
        superelements[index] = _with_loads(superelements[index], factors, loads)
    return replace(projection, superelements=superelements)


def _with_loads(superelement: Superelement, factors: np.ndarray, loads: np.ndarray) -> Superelement:
    """Add some loads. Those that share a factor become one."""
    distinct, places = np.unique(np.append(superelement.load_factors, factors), return_inverse=True)
    summed = np.zeros((len(distinct), len(superelement.unknowns)))
    np.add.at(summed, places, np.vstack([superelement.loads, loads]))
    return replace(superelement, load_factors=distinct, loads=summed)
