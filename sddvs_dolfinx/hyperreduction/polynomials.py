"""Multiplies out the results of an integrand as polynomials in its leaves.

Each term is a product θ(ξ) c(x) times some leaves. The random factor θ depends only on the inputs,
and the coefficient c only on position.
"""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..graph.operations import Op
from ..graph.program import ONE, Factor, Graph
from ..kernels.pointwise import POSITION, RANDOM_INPUTS, SOLUTION, Integrand, Points
from ..runtime.precision import ROUND_OFF
from .integrands import on_new_graph

#: Beyond this many terms an empirical cubature is cheaper than the polynomial.
_MOST_TERMS = 2000

#: The same holds beyond this many regions, since each has factors of its own.
_MOST_REGIONS = 32

#: Values of c are rounded to this share of the largest, or of one, so that a region's cells agree.
_SAME = 10 * ROUND_OFF

#: A product of powers of nodes that depend only on the inputs, as pairs of a node and its power.
type RandomFactor = tuple[tuple[int, int], ...]

#: Maps a term's random factor and leaves to its coefficient: a number, or one for each point.
type Polynomial = dict[tuple[RandomFactor, tuple[int, ...]], float | np.ndarray]


@dataclass(frozen=True)
class Expansion:
    """The polynomial of each result at some ``rows`` of a table, with factors of ``integrand``."""

    rows: np.ndarray
    integrand: Integrand
    polynomials: list[Polynomial]


class _NoPolynomialError(Exception):
    pass


def expansions(
    integrand: Integrand, data: np.ndarray, width: int, degree: int
) -> list[Expansion] | None:
    """Multiply out at the points with these ``data``, or return None if that needs a higher degree.

    A coefficient such as 1 / (1 + ξ c(x)), which a moved mesh brings, is no sum of products. But
    c is often constant in each of a few regions, and each of those then gets an expansion. That
    rounds c, so the caller must compare the result with the integrand. ``width`` is the number of
    columns of a sample.
    """
    nodes = _entangled(integrand)
    constants: np.ndarray = np.empty((1, 0))
    labels: np.ndarray = np.zeros(len(data), int)
    if nodes:
        values = _fixed_values(integrand, nodes, data, width)
        if not np.isfinite(values).all():
            return None
        unit = 2.0 ** math.frexp(_SAME * max(float(np.abs(values).max()), 1))[1]
        rounded: np.ndarray = unit * np.round(values / unit) + 0.0
        constants, labels = np.unique(rounded, axis=0, return_inverse=True)
    if len(constants) > _MOST_REGIONS:
        return None
    found = []
    for label, values in enumerate(constants):
        rows = np.flatnonzero(labels == label)
        own = _with_constants(integrand, dict(zip(nodes, values, strict=True)), width)
        if (polynomials := expanded(own, data[rows], width, degree)) is None:
            return None
        found.append(Expansion(rows, own, polynomials))
    return found


def factor_in(graph: Graph, random_factor: RandomFactor, integrand: Integrand) -> Factor:
    """Write a random factor of the integrand into another graph."""
    product = graph.number(1)
    factors = integrand.giving([node for node, _ in random_factor]).written(graph, {})
    for factor, (_, power) in zip(factors, random_factor, strict=True):
        for _ in range(power):
            product = graph.multiply(product, factor)
        for _ in range(-power):
            product = graph.apply(Op.DIVIDE, product, factor)
    return product


def _entangled(integrand: Integrand) -> list[int]:
    """The functions of position alone that are mixed with the inputs other than by products."""
    both, dependence = POSITION | RANDOM_INPUTS, integrand.dependence
    pending = []
    for node, op, operands, _ in integrand.steps:
        if op in (Op.DIVIDE, Op.GATE):
            deciding = operands[op == Op.DIVIDE]
            pending += [deciding] if dependence[deciding] == both else []
        elif op not in (Op.LINEAR, Op.DOT) and dependence[node] == both:
            pending.append(node)
    seen = set()
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += integrand.operands(node) if dependence[node] == both else []
    return sorted(node for node in seen if dependence[node] == POSITION)


def _fixed_values(
    integrand: Integrand, nodes: list[int], data: np.ndarray, width: int
) -> np.ndarray:
    """The values of nodes that depend on position alone, ``(points, nodes)``."""
    no_modes = np.empty((len(data), len(integrand.leaves), 0))
    points = Points(integrand.giving(nodes), data, no_modes, np.empty(0, np.int64))
    return points.values(np.zeros((1, width)), np.empty((1, 0))).reshape(-1, len(nodes)).copy()


def _with_constants(integrand: Integrand, constants: dict[int, float], width: int) -> Integrand:
    """The same integrand with numbers in place of some nodes."""
    if not constants:
        return integrand
    graph, data, leaves, given = on_new_graph(integrand, np.arange(len(integrand.leaves)), width)
    numbers = {node: graph.number(value) for node, value in constants.items()}
    results = [graph.unscaled(result) for result in integrand.written(graph, given | numbers)]
    return Integrand(graph.program(), data, leaves, np.array(results, np.int64))


def expanded(
    integrand: Integrand, data: np.ndarray, width: int, degree: int
) -> list[Polynomial] | None:
    """As ``expansions``, for points that need no division into regions."""
    leaves = {node: index for index, node in enumerate(integrand.leaves.tolist())}

    @cache
    def fixed(node: int) -> np.ndarray:
        return _fixed_values(integrand, [node], data, width)[:, 0]

    def product(left: Polynomial, right: Polynomial) -> Polynomial:
        return _product(left, right, degree)

    @cache
    def expand(node: int) -> Polynomial:
        if node in leaves:
            return {((), (leaves[node],)): 1.0}
        op, operands = integrand.program.ops[node], integrand.operands(node)
        if node == ONE:
            return {((), ()): 1.0}
        if integrand.dependence[node] == POSITION:
            return {((), ()): fixed(node)}
        is_product = (op, len(operands)) in ((Op.LINEAR, 1), (Op.DOT, 2), (Op.DIVIDE, 2))
        if integrand.dependence[node] <= RANDOM_INPUTS and not is_product:
            return {(((node, 1),), ()): 1.0}
        first, last = (integrand.dependence[operands[i]] for i in (0, -1))
        if op == Op.LINEAR:
            pairs = zip(operands, integrand.weights(node), strict=True)
            return _sum([product(expand(n), {((), ()): weight}) for n, weight in pairs])
        if op == Op.DOT:
            terms = [expand(operand) for operand in operands]
            return _sum(list(map(product, terms[::2], terms[1::2])))
        if op == Op.DIVIDE and last in (0, RANDOM_INPUTS, POSITION):
            (((factor, _), below),) = expand(operands[1]).items()
            inverse = tuple((own, -power) for own, power in factor)
            return product(expand(operands[0]), {(inverse, ()): np.divide(1, below)})
        if op == Op.GATE and first == POSITION:
            is_open = fixed(operands[0]) != 0
            return {key: np.where(is_open, c, 0) for key, c in expand(operands[1]).items()}
        if op == Op.POWER and first & SOLUTION and last == 0:
            exponent = float(expand(operands[1]).get(((), ()), 0))
            if exponent.is_integer() and 0 < exponent <= degree:
                power = base = expand(operands[0])
                for _ in range(int(exponent) - 1):
                    power = product(power, base)
                return power
        raise _NoPolynomialError

    with np.errstate(all="ignore"):
        try:
            return [expand(node) for node in integrand.results.tolist()]
        except _NoPolynomialError:
            return None


def _sum(polynomials: list[Polynomial]) -> Polynomial:
    summed: Polynomial = {}
    for polynomial in polynomials:
        for key, coefficient in polynomial.items():
            summed[key] = summed.get(key, 0.0) + coefficient
    if len(summed) > _MOST_TERMS:
        raise _NoPolynomialError
    return summed


def _product(left: Polynomial, right: Polynomial, most: int) -> Polynomial:
    degree = sum(max((len(leaves) for _, leaves in side), default=0) for side in (left, right))
    if degree > most or len(left) * len(right) > _MOST_TERMS:
        raise _NoPolynomialError
    product: Polynomial = {}
    for (left_factor, left_leaves), x in left.items():
        for (right_factor, right_leaves), y in right.items():
            powers = Counter(dict(left_factor))
            powers.update(dict(right_factor))
            factor = tuple(sorted(pair for pair in powers.items() if pair[1]))
            key = factor, tuple(sorted(left_leaves + right_leaves))
            product[key] = product.get(key, 0.0) + x * y
    return product
