"""An integral that is at most quadratic in the solution, as exact small tensors."""

from functools import cache

import numpy as np

from ..online.operations import Op
from ..online.pointwise import CHANCE, POSITION, Integrand, Points
from ..online.program import ONE, Factor, Graph
from ..subdomains.modes import Modes
from .tables import Table

#: Beyond this many terms, a sparse quadrature rule is the cheaper.
_MOST_TERMS = 2000

#: A product of chance nodes, each with the power 1 or -1.
type Chance = tuple[tuple[int, int], ...]

#: By its chance and its leaves, each term's coefficient: a number, or one for each point.
type Polynomial = dict[tuple[Chance, tuple[int, ...]], float | np.ndarray]


class _NotQuadraticError(Exception):
    pass


def as_tensors(table: Table, modes: Modes, width: int) -> Points | None:
    """The weighted sum of a table's points, as one point whose leaves are the coefficients z.

    It is Σ_k θ_k(ξ) (c_k + l_kᵀz + zᵀQ_k z), with l_k of shape ``(m,)`` and Q_k of ``(m, m)``.
    None if the integrand has no such form. A sample has ``width`` columns.
    """
    try:
        polynomial = _expanded(table, width)
    except _NotQuadraticError:
        return None
    count, weights = len(modes.nodes), table.readout.sum(axis=0)
    tensors: dict[tuple[Chance, int], np.ndarray] = {}
    for rows, points in table.in_chunks(modes, 0):
        for (chance, leaves), coefficient in polynomial.items():
            term = weights[rows] * np.broadcast_to(coefficient, len(table))[rows]
            sides = [points.modes[:, leaf] for leaf in leaves]
            if len(sides) == 2:
                term = (sides[0].T * term) @ sides[1]
            else:
                term = term @ sides[0] if sides else term.sum()
            tensors[chance, len(leaves)] = tensors.get((chance, len(leaves)), 0) + term

    graph = Graph(width)
    z = graph.given(count)
    nodes = sorted({node for chance, _ in tensors for node, _ in chance})
    written = table.integrand.giving(nodes).written(graph, {})
    factors, terms = dict(zip(nodes, written, strict=True)), []
    for (chance, degree), tensor in tensors.items():
        term = _contracted(graph, tensor, z) if degree else graph.number(float(tensor))
        for node, power in chance:
            term = (
                graph.multiply(term, factors[node])
                if power > 0
                else graph.apply(Op.DIVIDE, term, factors[node])
            )
        terms.append(term)
    result = np.array([graph.unscaled(graph.add(terms))])
    integrand = Integrand(graph.program(), z[:0], z, result)
    return Points(integrand, np.empty((1, 0)), np.eye(count)[None], modes.nodes)


def _contracted(graph: Graph, tensor: np.ndarray, z: np.ndarray) -> Factor:
    if tensor.ndim == 1:
        return Factor(1.0, graph.linear(z, tensor))
    upper = np.triu(tensor) + np.triu(tensor.T, 1)
    return Factor(1.0, graph.dot(z, [graph.linear(z, row) for row in upper]))


def _expanded(table: Table, width: int) -> Polynomial:
    integrand = table.integrand
    leaves = {node: index for index, node in enumerate(integrand.leaves.tolist())}
    no_modes = np.empty((len(table), len(leaves), 0))

    @cache
    def fixed(node: int) -> np.ndarray:
        """A node that depends on position alone, at all points."""
        points = Points(integrand.giving([node]), table.data, no_modes, np.empty(0, np.int64))
        return points.values(np.zeros((1, width)), np.empty((1, 0)))[:, 0].copy()

    @cache
    def expand(node: int) -> Polynomial:
        if node in leaves:
            return {((), (leaves[node],)): 1.0}
        if integrand.dependence[node] <= CHANCE:
            return {(() if node == ONE else ((node, 1),), ()): 1.0}
        if integrand.dependence[node] == POSITION:
            return {((), ()): fixed(node)}
        op, operands = integrand.program.ops[node], integrand.operands(node)
        first, last = (integrand.dependence[operands[i]] for i in (0, -1))
        if op == Op.LINEAR:
            pairs = zip(operands, integrand.weights(node), strict=True)
            return _sum([_product(expand(n), {((), ()): weight}) for n, weight in pairs])
        if op == Op.DOT:
            terms = [expand(operand) for operand in operands]
            return _sum(list(map(_product, terms[::2], terms[1::2])))
        if op == Op.DIVIDE and last <= CHANCE:
            return _product(expand(operands[0]), {(((operands[1], -1),), ()): 1.0})
        if op == Op.DIVIDE and last == POSITION:
            return _product(expand(operands[0]), {((), ()): 1 / fixed(operands[1])})
        if op == Op.GATE and first == POSITION:
            is_open = fixed(operands[0]) != 0
            return {key: np.where(is_open, c, 0) for key, c in expand(operands[1]).items()}
        raise _NotQuadraticError

    with np.errstate(all="ignore"):
        return expand(int(integrand.results[0]))


def _sum(polynomials: list[Polynomial]) -> Polynomial:
    summed: Polynomial = {}
    for polynomial in polynomials:
        for key, coefficient in polynomial.items():
            summed[key] = summed.get(key, 0.0) + coefficient
    if len(summed) > _MOST_TERMS:
        raise _NotQuadraticError
    return summed


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    degree = sum(max((len(leaves) for _, leaves in side), default=0) for side in (left, right))
    if degree > 2 or len(left) * len(right) > _MOST_TERMS:
        raise _NotQuadraticError
    return _sum(
        [
            {
                (tuple(sorted(a[0] + b[0])), tuple(sorted(a[1] + b[1]))): x * y
                for b, y in right.items()
            }
            for a, x in left.items()
        ]
    )
