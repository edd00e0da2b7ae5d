"""Lays out the nonlinear terms of a reduced system for the kernels, and counts their work.

There are two kinds of term; see ``dynamics.Cubature``. An exact polynomial has a single point, so
its monomials simply become nodes of the main program. An empirical cubature runs its integrand on
wide slots of its own, each of which holds several points.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..graph.operations import Op
from ..graph.program import Program
from .dynamics import Cubature
from .interpreter import NODE_WORK, dependents
from .lanes import WIDE, WIDTH, wide_slots
from .sparsity import TILE, Panels, Plan, Superelement, Table, joined, table_of

#: So many rows of ``PointWorkspace.half`` are made before they are used. They fit into the cache.
HALF_ROWS = 40

#: The series for an elementary function takes about so many multiplications.
_FUNCTION_WORK = 20

#: The sources, the targets and the matrix of one block of a ``Table``.
type Block = tuple[np.ndarray, np.ndarray, np.ndarray]


class PackedPolynomials(NamedTuple):
    """All exact polynomials. Their results are nodes of the main program."""

    nodes: np.ndarray  # those that depend on the coefficients of the modes
    to_rows: Table  # the nodes' values -> minus the terms' share of the residual
    from_rows: Table  # the transpose of to_rows
    to_panels: Table  # the nodes' values -> the terms' Jacobian


class PackedPoints(NamedTuple):
    """All empirical cubatures in flat arrays, one after another.

    A cubature's data, leaves and results run over their entries and then over its points, which are
    padded to a multiple of ``WIDE``. A leaf or a node is live if it depends on the unknowns.
    """

    sizes: np.ndarray  # the counts of points, unknowns, nodes and live leaves, and of each list
    integrands: Program  # each numbers its own nodes from zero
    #: Seven lists of nodes for each cubature. They are the data, the leaves with the live ones
    #: first, the results, the nodes to compute at each point, the live ones among those, the nodes
    #: that all points share, and the same nodes in the main program.
    lists: np.ndarray
    data: np.ndarray
    trials: np.ndarray  # the modes of the unknowns, (points, live leaves, unknowns)
    tests: np.ndarray  # the weighted test functions, (points, results, unknowns)
    entries: np.ndarray  # the slot in the panels of each entry of the Jacobian
    to_leaves: Table  # the nodes' values -> all leaves
    to_rows: Table  # all results -> minus their share of the residual
    from_leaves: Table  # the transpose of to_leaves
    from_rows: Table  # the transpose of to_rows


class PackedCubatures(NamedTuple):
    """Both kinds of term, and about the multiplications that they take."""

    polynomials: PackedPolynomials
    points: PackedPoints
    residual_work: int
    jacobian_work: int  # beyond that of the residual


class PointWorkspace(NamedTuple):
    """One thread's slots."""

    leaves: np.ndarray
    results: np.ndarray
    leaf_slopes: np.ndarray  # the leaves' slopes, or their adjoints
    values: np.ndarray  # of an integrand's nodes, in wide slots
    slopes: np.ndarray  # their slopes, or their adjoints
    derivatives: np.ndarray  # of each result by each live leaf, at the points of one wide slot
    half: np.ndarray  # the derivatives times the modes; the Jacobian is testsᵀ times it
    jacobian: np.ndarray


def with_integrands(
    program: Program, cubatures: Sequence[Cubature], width: int
) -> tuple[Program, list[np.ndarray]]:
    """Append each distinct integrand to the program.

    Also returns, for each cubature, the new number of each node of its integrand. All programs
    share their first nodes: the number one, and the ``width`` columns of a sample and a step. The
    leaves of a polynomial become the nodes of the coefficients themselves.
    """
    parts, size, numbers = [program], len(program.ops), []
    known: dict[tuple[bytes, ...], np.ndarray] = {}
    for cubature in cubatures:
        integrand, is_polynomial = cubature.points.integrand, cubature.slopes is not None
        ops, starts, operands, weights = integrand.program
        key = (*map(bytes, integrand.program), cubature.points.nodes.tobytes() * is_polynomial)
        if key not in known:
            added = len(ops) - 1 - width
            known[key] = np.append(np.arange(1 + width), size + np.arange(added))
            if is_polynomial:
                known[key][integrand.leaves] = cubature.points.nodes
            starts = parts[-1].starts[-1] + starts[1 + width :]
            parts.append(Program(ops[1 + width :], starts, known[key][operands], weights))
            size += added
        numbers.append(known[key])
    parts[1:] = [part._replace(starts=part.starts[1:]) for part in parts[1:]]
    return Program(*map(np.concatenate, zip(*parts, strict=True))), numbers


class _Term(NamedTuple):
    """A cubature, and its place in the system."""

    cubature: Cubature
    numbers: np.ndarray  # of its integrand's nodes in the main program
    rows: np.ndarray  # of its unknowns, in the order of elimination
    entries: np.ndarray  # the slots of its Jacobian in the panels, (m, m)


def packed(
    cubatures: Sequence[Cubature],
    numbers: Sequence[np.ndarray],
    superelements: Sequence[Superelement],
    plan: Plan,
) -> PackedCubatures:
    """Lay the cubatures out for the kernels. ``numbers`` come from ``with_integrands``."""
    place, panels = np.argsort(plan.nodes), Panels.of(plan.fronts)
    exact: list[_Term] = []
    empirical: list[_Term] = []
    for cubature, number in zip(cubatures, numbers, strict=True):
        rows = place[superelements[cubature.superelement].unknowns]
        entries = panels.entry(rows[:, None], rows, plan.fronts.mirror)
        (empirical if cubature.slopes is None else exact).append(
            _Term(cubature, number, rows, entries)
        )
    polynomials, points = _polynomials(exact), _points(empirical)

    tables = polynomials.to_rows, points.to_leaves, points.to_rows
    residual = sum(table.values.size for table in tables)
    jacobian = polynomials.to_panels.values.size
    for cubature in cubatures:
        integrand = cubature.points.integrand
        count, results, size = cubature.tests.shape
        if cubature.slopes is not None:
            residual += _work(integrand.program, integrand.stages[1], NODE_WORK)
            continue
        leaves, live = _live(cubature)
        each_node = NODE_WORK * WIDTH / WIDE  # the points of a wide slot share it
        residual += count * _work(integrand.program, integrand.stages[1], each_node)
        backward = 2 * _work(integrand.program, live, each_node)  # it also stores at each operand
        jacobian += count * results * (backward + (leaves.sum() + size) * size)
    return PackedCubatures(polynomials, points, int(residual), int(jacobian))


def _work(program: Program, nodes: np.ndarray, each_node: float) -> int:
    """About the multiplications that some nodes take."""
    functions = np.isin(program.ops[nodes], (Op.LINEAR, Op.DOT), invert=True).sum()
    operands = np.diff(program.starts)[nodes].sum()
    return int(operands + each_node * len(nodes) + _FUNCTION_WORK * functions)


def _live(cubature: Cubature) -> tuple[np.ndarray, np.ndarray]:
    """A flag for each leaf that depends on the unknowns, and the computed nodes that do."""
    integrand, (_, each) = cubature.points.integrand, cubature.points.integrand.stages
    is_live = cubature.points.modes[:, :, : cubature.tests.shape[2]].any(axis=(0, 2))
    return is_live, each[dependents(integrand.program, integrand.leaves[is_live])[each]]


def _pruned(sources: np.ndarray, targets: np.ndarray, matrix: np.ndarray) -> Block:
    """A block without its rows and columns of zeros."""
    rows, columns = matrix.any(axis=1), matrix.any(axis=0)
    return sources[columns], targets[rows], matrix[np.ix_(rows, columns)]


def _transposed(blocks: list[Block]) -> Table:
    return table_of([(targets, sources, matrix.T) for sources, targets, matrix in blocks])


def _polynomials(terms: Sequence[_Term]) -> PackedPolynomials:
    nodes, to_rows, to_panels = [], [], []
    for cubature, numbers, rows, entries in terms:
        integrand, (tests,) = cubature.points.integrand, cubature.tests
        results = numbers[integrand.results]
        nodes.append(numbers[integrand.stages[1]])
        to_rows.append(_pruned(results, rows, -tests.T))
        of, by, summands = np.asarray(cubature.slopes, np.int64).reshape(-1, 3).T
        for column in range(len(rows)):
            own = by == column
            sources, places = np.unique(results[summands[own]], return_inverse=True)
            matrix = np.zeros((len(sources), len(rows)))
            np.add.at(matrix, places, tests[of[own]])
            to_panels.append(_pruned(sources, entries[:, column], matrix.T))
    # Terms with the same integrand share its nodes, and an adjoint must pass each node only once.
    return PackedPolynomials(
        np.unique(joined(nodes)), table_of(to_rows), _transposed(to_rows), table_of(to_panels)
    )


def _points(terms: Sequence[_Term]) -> PackedPoints:
    sizes, programs, all_lists, data, trials, to_leaves, to_rows = [], [], [], [], [], [], []
    leaf = result = operand = 0
    for cubature, numbers, rows, _ in terms:
        points, integrand = cubature.points, cubature.points.integrand
        program, (_, each), (is_live, live) = integrand.program, integrand.stages, _live(cubature)
        order = np.argsort(~is_live, kind="stable")
        used = joined([integrand.results, *(np.array(integrand.operands(n), int) for n in each)])
        shared = np.setdiff1d(used, joined([each, integrand.data, integrand.leaves]))
        lists = [integrand.data, integrand.leaves[order], integrand.results, each, live]
        lists += [shared, numbers[shared]]
        sizes.append([len(points), len(rows), len(program.ops), is_live.sum(), *map(len, lists)])
        all_lists += lists
        # A program has one more start than it has nodes, so the operations are padded to match.
        ops = np.append(program.ops, Op.GIVEN)
        programs.append(program._replace(ops=ops, starts=operand + program.starts))
        operand += len(program.operands)

        own, spare = np.arange(len(points)), -len(points) % WIDE
        data.append(np.pad(points.data, ((0, spare), (0, 0)), "edge").T)
        trials.append(points.modes[:, is_live, : len(rows)])
        for i in order:
            to_leaves.append(_pruned(points.nodes, leaf + own, points.modes[:, i]))
            leaf += len(points) + spare
        for tests in cubature.tests.transpose(1, 2, 0):
            to_rows.append(_pruned(result + own, rows, -tests))
            result += len(points) + spare

    def flat(arrays: Sequence[np.ndarray]) -> np.ndarray:
        """A register may read past the end of the last array. What it reads there is not used."""
        return np.concatenate([*(array.ravel() for array in arrays), np.zeros(WIDE)])

    indices = (joined(program[i] for program in programs) for i in range(3))
    return PackedPoints(
        sizes=np.array(sizes, np.int64).reshape(-1, 11),
        integrands=Program._make([*indices, flat([program.weights for program in programs])]),
        lists=joined(all_lists),
        data=flat(data),
        trials=flat(trials),
        tests=flat([term.cubature.tests for term in terms]),
        entries=joined(term.entries.ravel() for term in terms),
        to_leaves=table_of(to_leaves),
        to_rows=table_of(to_rows),
        from_leaves=_transposed(to_leaves),
        from_rows=_transposed(to_rows),
    )


def point_workspace(make: Callable[[int], np.ndarray], points: PackedPoints) -> PointWorkspace:
    """Make room for as many samples as the slots from ``make`` have lanes."""
    count, unknowns, nodes, live, _, leaves, results = points.sizes.T[:7]
    padded, lanes = count + -count % WIDE, make(1).size
    size, together = int(unknowns.max(initial=0)), WIDE // lanes
    across = -(-size // together)  # the wide slots that a row of the Jacobian takes
    return PointWorkspace(
        leaves=make(padded @ leaves),
        results=make(padded @ results),
        leaf_slopes=make(padded @ leaves),
        values=wide_slots(nodes.max(initial=0)),
        slopes=wide_slots(nodes.max(initial=0)),
        derivatives=make((results * live).max(initial=0) * together),
        half=wide_slots((HALF_ROWS + results.max(initial=0)) * across),
        jacobian=wide_slots((size + TILE) * across),
    )
