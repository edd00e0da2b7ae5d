"""Reduces a nonlinear term that is a polynomial in the solution to exact tensors.

Let z be the coefficients of the modes. Convection, for example, then adds

    Σ_q θ_q(ξ) Σ_{j ≤ k} C_{q,jk} z_j z_k

to the reduced residual, where each C_{q,jk} is a vector with an entry for each test mode. This
needs no fit and has no error, but its size grows as a power of the number of modes.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ..graph.program import Graph
from ..kernels.pointwise import Integrand, Points
from ..runtime.limits import CHUNK, chunks
from ..runtime.parallel import together, united
from .cubature import POINTS_PER_MODE
from .polynomials import Expansion, RandomFactor, factor_in
from .term_groups import PieceKey, TermGroup, TermPiece

#: A solve with a cubature takes about this many residuals for each Jacobian.
_RESIDUALS = 8

#: A solve with a tensor takes about this many passes over it, for residuals and Jacobians.
_PASSES = 5

#: Integrating more products of modes than this takes longer than fitting a cubature.
_MOST_PRODUCTS = 10_000

#: That does not matter while it takes at most this many multiplications, which is under a second.
_LITTLE_WORK = 3e9

#: The tensors are compared with the full quadrature at this many samples.
_CHECKS = 4

#: They may miss it by this share, which allows for the rounding of a region's coefficients.
_MOST_MISS = 1e-10


@dataclass(frozen=True)
class ExactTensors:
    """The arrays of a ``Cubature`` that is a polynomial."""

    points: Points
    tests: np.ndarray
    probes: np.ndarray
    slopes: np.ndarray


def exact_tensors(
    group: TermGroup,
    expansions: dict[PieceKey, list[Expansion]],
    shape: tuple[int, int],
    width: int,
) -> ExactTensors | None:
    """The tensors of a group of one kind, or None if a cubature would be cheaper. Collective.

    ``shape`` has the numbers of test modes and of the probes' columns, and ``width`` the number of
    columns of a sample.
    """
    with together(group.comm):
        outlines = {key: _Outline.of(own, expansions[key]) for key, own in group.pieces.items()}
    outlines = united(group.comm, outlines)
    first = next(iter(outlines.values()))
    graph = Graph(width)
    leaves = graph.given(len(first.nodes))
    factors = {
        (key, region, factor): factor_in(graph, factor, integrand)
        for key, outline in outlines.items()
        for region, (integrand, terms) in enumerate(outline.regions)
        for factor in sorted({factor for factor, _ in terms})
    }
    blocks = sorted(
        {
            (factors[key, region, factor].node, sources)
            for key, outline in outlines.items()
            for region, (_, terms) in enumerate(outline.regions)
            for factor, sources in terms
        }
    )
    count = sum(_count(sources, first.spans) for _, sources in blocks)
    products = sum(_products_of(sources, first.spans) for _, sources in blocks)
    is_quick = products <= _MOST_PRODUCTS or products * len(group) * sum(shape) <= _LITTLE_WORK
    if not (blocks and is_quick and _pays(count, group, first.leaves, shape[0])):
        return None

    monomials = {block: _monomials(block[1], first.spans) for block in blocks}
    stops = np.cumsum([len(own) for own in monomials.values()])
    rows = {
        block: slice(stop - len(monomials[block]), stop)
        for block, stop in zip(blocks, stops, strict=True)
    }

    def of_piece(piece: TermPiece) -> np.ndarray:
        key, found = piece.key, np.zeros((count, sum(shape)))
        used = np.unique(piece.probes.indices)
        tests = np.hstack([piece.test, piece.probes[:, used].toarray()])
        columns = np.append(np.arange(shape[0]), shape[0] + used)
        for region, expansion in enumerate(expansions[key]):
            for (factor, sources), tensor in _tensors(piece, expansion, first, tests).items():
                scale, node = factors[key, region, factor]
                folded = _folded(tensor, sources, monomials[node, sources], first.spans)
                found[rows[node, sources], columns] += scale * folded
        return found

    tensor = group.summed(of_piece, count, sum(shape))
    terms = [
        (node, tuple(own)) for (node, _), listed in monomials.items() for own in listed.tolist()
    ]
    results, slopes = _written(graph, leaves, terms, shape[0])
    integrand = Integrand(graph.program(), leaves[:0], leaves, results)
    points = Points(integrand, np.empty((1, 0)), np.eye(len(leaves))[None], first.nodes)
    tests, probes = np.hsplit(np.pad(tensor, ((0, len(results) - count), (0, 0))), [shape[0]])
    if not _keeps_its_digits(group, points, tests):
        return None
    return ExactTensors(points, tests[None].copy(), probes.copy(), slopes)


def _keeps_its_digits(group: TermGroup, points: Points, tests: np.ndarray) -> bool:
    """Compare with the full quadrature, since multiplying out can cancel or round too much."""
    own = [piece.instants.rows[-_CHECKS:] for piece in group.pieces.values()]
    rows = next(rows for share in group.comm.allgather(own[:1]) for rows in share)
    coefficients = np.random.default_rng(0).normal(size=(len(rows), len(points.nodes)))

    def by_quadrature(piece: TermPiece) -> np.ndarray:
        return piece.term.residuals(piece.fields, rows, coefficients).T @ piece.test

    exact = group.summed(by_quadrature, len(rows), tests.shape[1])
    miss = np.linalg.norm(points.values(rows, coefficients).T @ tests - exact)
    return group.comm.bcast(miss <= _MOST_MISS * np.linalg.norm(exact))


@dataclass(frozen=True)
class _Outline:
    """What all ranks must know of a piece.

    Attributes:
        nodes: The nodes of the coefficients, field after field.
        spans: Where each field has its own among them.
        field_of: The field that each leaf of the integrand belongs to.
        regions: For each region, its integrand, and the factor and the fields of each term.
    """

    nodes: np.ndarray
    spans: list[slice]
    field_of: list[int]
    regions: list[tuple[Integrand, set[tuple[RandomFactor, tuple[int, ...]]]]]

    @property
    def leaves(self) -> int:
        return len(self.field_of)

    @staticmethod
    def of(piece: TermPiece, expansions: list[Expansion]) -> "_Outline":
        table = piece.term.table
        stops = np.cumsum([len(piece.fields[k].nodes) for k in table.sources]).tolist()
        spans = list(map(slice, [0, *stops], stops))
        field_of = piece.term.field_of
        regions = [
            (
                own.integrand,
                {
                    (f, tuple(field_of[i] for i in leaves))
                    for p in own.polynomials
                    for f, leaves in p
                },
            )
            for own in expansions
        ]
        return _Outline(table.nodes(piece.fields), spans, field_of, regions)


def _pays(monomials: int, group: TermGroup, leaves: int, modes: int) -> bool:
    """Whether the tensors take fewer multiplications than a cubature would, and fit the cache."""
    points = min(len(group), POINTS_PER_MODE * modes)
    by_cubature = points * (_RESIDUALS * (leaves + group.width) + group.width * modes)
    return _PASSES * monomials <= by_cubature and monomials * modes <= CHUNK


def _products_of(sources: tuple[int, ...], spans: list[slice]) -> int:
    """The number of ordered products, which are integrated before they are folded."""
    return math.prod(spans[k].stop - spans[k].start for k in sources)


def _count(sources: tuple[int, ...], spans: list[slice]) -> int:
    sizes = ((spans[k].stop - spans[k].start, sources.count(k)) for k in set(sources))
    return math.prod(math.comb(size + times - 1, times) if size else 0 for size, times in sizes)


def _monomials(sources: tuple[int, ...], spans: list[slice]) -> np.ndarray:
    """The distinct products of one coefficient from each of these fields, in ascending order."""
    found: list[tuple[int, ...]] = [()]
    for k in sorted(set(sources)):
        own = range(spans[k].start, spans[k].stop)
        ends = list(combinations_with_replacement(own, sources.count(k)))
        found = [start + end for start in found for end in ends]
    return np.array(found, np.int64).reshape(len(found), len(sources))


def _tensors(
    piece: TermPiece, expansion: Expansion, outline: _Outline, tests: np.ndarray
) -> dict[tuple[RandomFactor, tuple[int, ...]], np.ndarray]:
    """For each factor and fields, the integrals of all ordered products of modes with ``tests``."""
    term, spans = piece.term, outline.spans
    terms: dict[tuple[RandomFactor, tuple[int, ...]], dict[int, list]] = {}
    for result, polynomial in enumerate(expansion.polynomials):
        for (factor, leaves), coefficient in polynomial.items():
            sources = tuple(outline.field_of[i] for i in leaves)
            entry = leaves, np.broadcast_to(coefficient, len(expansion.rows))
            terms.setdefault((factor, sources), {}).setdefault(result, []).append(entry)
    sizes = {key: _products_of(key[1], spans) for key in terms}
    found = {key: np.zeros((size, tests.shape[1])) for key, size in sizes.items()}
    # The products of a chunk should stay in the cache.
    for some in chunks(len(expansion.rows), 8 * max(sizes.values(), default=0)):
        rows = expansion.rows[some]
        modes = term.table.points(piece.fields, rows).modes
        sides = [modes[:, i, spans[k]] for i, k in enumerate(outline.field_of)]
        tested = (term.tests_at(rows) @ tests).reshape(len(rows), term.width, -1)
        for key, by_result in terms.items():
            for result, entries in by_result.items():
                products = _products(
                    [(c[some, None], [sides[i] for i in own]) for own, c in entries]
                )
                found[key] += products.T @ tested[:, result]
    return found


def _products(terms: list[tuple[np.ndarray, list[np.ndarray]]]) -> np.ndarray:
    """At each point, the sum of some coefficients times the outer products of their vectors."""
    lefts = []
    for left, sides in terms:
        for side in sides[:-1]:
            left = (left[:, :, None] * side[:, None]).reshape(len(left), -1)
        lefts.append(left)
    if not terms[0][1]:
        return np.sum(lefts, axis=0)
    lasts = np.stack([sides[-1] for _, sides in terms], axis=1)
    return (np.stack(lefts, axis=2) @ lasts).reshape(len(lasts), -1)


def _folded(
    tensor: np.ndarray, sources: tuple[int, ...], monomials: np.ndarray, spans: list[slice]
) -> np.ndarray:
    """Add up the rows of the ordered products that are the same monomial."""
    if not sources or not len(tensor):
        return tensor
    ranges = [np.arange(spans[k].start, spans[k].stop) for k in sources]
    ordered = np.sort(np.reshape(np.meshgrid(*ranges, indexing="ij"), (len(sources), -1)), axis=0)
    shape = (spans[-1].stop,) * len(sources)
    keys = [np.ravel_multi_index(tuple(own), shape) for own in (monomials.T, ordered)]
    folded = np.zeros((len(monomials), tensor.shape[1]))
    np.add.at(folded, np.searchsorted(*keys), tensor)
    return folded


def _written(
    graph: Graph, leaves: np.ndarray, terms: list[tuple[int, tuple[int, ...]]], unknowns: int
) -> tuple[np.ndarray, np.ndarray]:
    """Write each factor times its monomial into the graph, followed by their derivatives.

    Returns:
        The ``results`` of the integrand, and the ``slopes`` of the ``Cubature``.
    """
    places = {term: index for index, term in enumerate(terms)}
    slopes = [
        (index, unknown, places.setdefault((factor, rest), len(places)))
        for index, (factor, monomial) in enumerate(terms)
        for unknown, rest in _without_one(monomial)
        if unknown < unknowns
    ]
    nodes: dict[tuple[int, tuple[int, ...]], int] = {}

    def node(factor: int, monomial: tuple[int, ...]) -> int:
        if monomial and (factor, monomial) not in nodes:
            last = int(leaves[monomial[-1]])
            nodes[factor, monomial] = graph.product(node(factor, monomial[:-1]), last)
        return nodes.get((factor, monomial), factor)

    results = [node(*term) for term in places]
    return np.array(results, np.int64), np.array(slopes, np.int64).reshape(-1, 3)


def _without_one(monomial: tuple[int, ...]) -> Iterator[tuple[int, tuple[int, ...]]]:
    for place, own in enumerate(monomial):
        yield own, monomial[:place] + monomial[place + 1 :]
