"""Reduces an integral that is at most quadratic in the solution to small, exact tensors."""

import numpy as np

from ..graph.program import Factor, Graph
from ..kernels.pointwise import Integrand, Points
from ..subdomains.modes import Fields
from .polynomials import expansions, factor_in
from .tables import PointTable


def as_tensors(table: PointTable, modes: Fields, width: int) -> Points | None:
    """The integral as a single point, whose leaves are the m coefficients z of the modes.

    That point computes Σ_k θ_k(ξ) (c_k + l_kᵀz + zᵀQ_k z), where l_k has the shape ``(m,)`` and Q_k
    the shape ``(m, m)``. The result is None if the integrand has no such form. ``width`` is the
    number of columns of a sample.
    """
    regions = expansions(table.integrand, table.data, width, degree=2)
    if regions is None:
        return None
    count = len(table.nodes(modes))
    graph = Graph(width)
    z = graph.given(count)
    tensors: dict[tuple[int, int], np.ndarray] = {}  # by the factor's node and the degree
    for region in regions:
        (polynomial,) = region.polynomials
        factors = {factor: factor_in(graph, factor, region.integrand) for factor, _ in polynomial}
        for rows, points in table.in_chunks(modes, 0, region.rows):
            places = np.searchsorted(region.rows, rows)
            for (factor, leaves), coefficient in polynomial.items():
                scale, node = factors[factor]
                coefficients = np.broadcast_to(coefficient, len(region.rows))[places]
                term = scale * table.weights[rows] * coefficients
                sides = [points.modes[:, leaf] for leaf in leaves]
                if len(sides) == 2:
                    term = (sides[0].T * term) @ sides[1]
                else:
                    term = term @ sides[0] if sides else term.sum()
                tensors[node, len(leaves)] = tensors.get((node, len(leaves)), 0) + term

    terms = []
    for (node, degree), tensor in tensors.items():
        term = _contracted(graph, tensor, z) if degree else graph.number(float(tensor))
        terms.append(graph.multiply(term, Factor(1.0, node)))
    result = np.array([graph.unscaled(graph.add(terms))])
    integrand = Integrand(graph.program(), z[:0], z, result)
    return Points(integrand, np.empty((1, 0)), np.eye(count)[None], table.nodes(modes))


def _contracted(graph: Graph, tensor: np.ndarray, z: np.ndarray) -> Factor:
    """Write lᵀz or zᵀQz into the graph. A triangle of Q halves the multiplications."""
    if tensor.ndim == 1:
        return Factor(1.0, graph.linear(z, tensor))
    upper = np.triu(tensor) + np.triu(tensor.T, 1)
    return Factor(1.0, graph.dot(z, [graph.linear(z, row) for row in upper]))
