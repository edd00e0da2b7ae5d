"""The nonlinear terms of a reduced system, and their derivatives, for one group of samples.

The terms are sums over the points of empirical cubatures; see ``dynamics.Cubature``. Each is found
in three stages. The coefficients of the modes give the leaves, which are the entries of the
solution and its derivatives at the points. The integrand turns the leaves into results. The test
functions turn the results into a share of the residual.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..graph.program import Program
from .dynamics import Cubature
from .interpreter import backward, forward, tangent
from .jit import inlined_kernel, inner_kernel
from .lane_solver import accumulate, add_multiple, clear
from .lanes import WIDTH, load, read, slots, spread, store
from .sparsity import TILE, Panels, Plan, Superelement, Table, joined, table_of

#: So many rows of ``PointWorkspace.half`` are made before they are used. They fit into the cache.
_ROWS = 40


class PackedCubatures(NamedTuple):
    """All cubatures in flat arrays, one after another. Their integrands are in the main program."""

    sizes: np.ndarray  # the counts of points, data, leaves, results, computed nodes and unknowns
    nodes: np.ndarray  # the data, the leaves, the results, and the nodes to compute at each point
    data: np.ndarray
    trials: np.ndarray  # the modes at the points, padded to whole tiles
    tests: np.ndarray  # the weighted test functions, padded likewise
    entries: np.ndarray  # the slot in the panels of each entry of the Jacobian
    to_leaves: Table  # the nodes' values -> all leaves
    to_rows: Table  # all results -> minus their share of the residual
    from_leaves: Table  # the transpose of to_leaves
    from_rows: Table  # the transpose of to_rows


class PointWorkspace(NamedTuple):
    """One thread's slots."""

    leaves: np.ndarray
    results: np.ndarray
    leaf_slopes: np.ndarray  # the leaves' slopes, or their adjoints
    adjoints: np.ndarray  # of all nodes, to differentiate the integrand
    half: np.ndarray  # the integrand's derivatives times the modes; the Jacobian is testsᵀ times it
    jacobian: np.ndarray


def with_integrands(
    program: Program, cubatures: Sequence[Cubature], width: int
) -> tuple[Program, list[np.ndarray]]:
    """Append each distinct integrand to the program.

    Also returns, for each cubature, the new number of each node of its integrand. All programs
    share their first nodes: the number one, and the ``width`` columns of a sample and a step.
    """
    parts, size = [program], len(program.ops)
    known = {}
    keys = [tuple(map(bytes, cubature.points.integrand.program)) for cubature in cubatures]
    for key, cubature in zip(keys, cubatures, strict=True):
        if key not in known:
            ops, starts, operands, weights = cubature.points.integrand.program
            added = len(ops) - 1 - width
            known[key] = np.append(np.arange(1 + width), size + np.arange(added))
            starts = parts[-1].starts[-1] + starts[1 + width :]
            parts.append(Program(ops[1 + width :], starts, known[key][operands], weights))
            size += added
    parts[1:] = [part._replace(starts=part.starts[1:]) for part in parts[1:]]
    return Program(*map(np.concatenate, zip(*parts, strict=True))), [known[key] for key in keys]


def packed(
    cubatures: Sequence[Cubature],
    numbers: Sequence[np.ndarray],
    superelements: Sequence[Superelement],
    plan: Plan,
) -> PackedCubatures:
    """Lay the cubatures out for the kernels. ``numbers`` come from ``with_integrands``."""
    place, panels = np.argsort(plan.nodes), Panels.of(plan.fronts)
    sizes, nodes, entries, to_leaves, to_rows = [], [], [], [], []
    leaves = results = 0
    for cubature, number in zip(cubatures, numbers, strict=True):
        points, integrand = cubature.points, cubature.points.integrand
        own = place[superelements[cubature.superelement].unknowns]
        lists = integrand.data, integrand.leaves, integrand.results, integrand.stages[1]
        sizes.append([len(points), *map(len, lists), len(own)])
        nodes += [number[listed] for listed in lists]
        entries.append(panels.entry(own[:, None], own, plan.fronts.mirror).ravel())
        modes = points.modes.reshape(len(points) * len(integrand.leaves), len(points.nodes))
        tests = cubature.tests.reshape(-1, len(own))
        to_leaves.append((points.nodes, leaves + np.arange(len(modes)), modes))
        to_rows.append((results + np.arange(len(tests)), own, -tests.T))
        leaves, results = leaves + len(modes), results + len(tests)

    def padded(modes: np.ndarray) -> np.ndarray:
        return np.pad(modes, ((0, 0), (0, 0), (0, -modes.shape[2] % TILE))).ravel()

    def transposed(blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Table:
        return table_of([(targets, sources, matrix.T) for sources, targets, matrix in blocks])

    trials = [own.points.modes[:, :, : own.tests.shape[2]] for own in cubatures]
    return PackedCubatures(
        sizes=np.array(sizes, np.int64),
        nodes=joined(nodes),
        data=np.concatenate([cubature.points.data.ravel() for cubature in cubatures]),
        trials=np.concatenate([padded(modes) for modes in trials]),
        tests=np.concatenate([padded(cubature.tests) for cubature in cubatures]),
        entries=joined(entries),
        to_leaves=table_of(to_leaves),
        to_rows=table_of(to_rows),
        from_leaves=transposed(to_leaves),
        from_rows=transposed(to_rows),
    )


def point_workspace(cubatures: PackedCubatures, node_count: int) -> PointWorkspace:
    points, _, leaves, results, _, unknowns = cubatures.sizes.T
    wide = unknowns.max() + TILE
    return PointWorkspace(
        leaves=slots(points @ leaves),
        results=slots(points @ results),
        leaf_slopes=slots(points @ leaves),
        adjoints=slots(node_count),
        half=slots((_ROWS + results.max()) * wide),
        jacobian=slots(wide**2),
    )


#: What ``_at_points`` does at each point, beyond computing the integrand.
_VALUES, _JACOBIAN, _TANGENT, _ADJOINT = range(4)


@inlined_kernel
def subtract_terms(
    program: Program,
    cubatures: PackedCubatures,
    work: PointWorkspace,
    values: np.ndarray,
    x: np.ndarray,
    panels: np.ndarray,
) -> None:
    """Subtract the terms from ``x``, and add their Jacobian to ``panels`` unless that is empty."""
    _apply(cubatures.to_leaves, values, work.leaves)
    _at_points(program, cubatures, work, values, panels, _JACOBIAN if len(panels) else _VALUES)
    accumulate(cubatures.to_rows, work.results, x, False)


@inlined_kernel
def subtract_slopes(
    program: Program,
    cubatures: PackedCubatures,
    work: PointWorkspace,
    values: np.ndarray,
    slopes: np.ndarray,
    x: np.ndarray,
) -> None:
    """Subtract the terms' slope from ``x``. ``subtract_terms`` must have set the leaves."""
    _apply(cubatures.to_leaves, slopes, work.leaf_slopes)
    _at_points(program, cubatures, work, values, slopes, _TANGENT)
    accumulate(cubatures.to_rows, work.results, x, False)


@inlined_kernel
def pass_adjoints(
    program: Program,
    cubatures: PackedCubatures,
    work: PointWorkspace,
    values: np.ndarray,
    multipliers: np.ndarray,
    adjoints: np.ndarray,
) -> None:
    """Subtract the derivatives of ``multipliers · terms`` from the nodes' ``adjoints``.

    ``subtract_terms`` must have set the leaves.
    """
    _apply(cubatures.from_rows, multipliers, work.results)
    _at_points(program, cubatures, work, values, adjoints, _ADJOINT)
    accumulate(cubatures.from_leaves, work.leaf_slopes, adjoints, False)


@inner_kernel
def _apply(table: Table, source: np.ndarray, target: np.ndarray) -> None:
    clear(target, 0, len(target) // WIDTH)
    accumulate(table, source, target, False)


@inner_kernel
def _at_points(
    program: Program,
    cubatures: PackedCubatures,
    work: PointWorkspace,
    values: np.ndarray,
    other: np.ndarray,
    job: int,
) -> None:
    """Run each integrand at its points. ``other`` is the job's panels, slopes or adjoints."""
    # Where the current cubature or point starts in each of the flat arrays.
    node = datum = leaf = result = trial = test = entry = 0
    for cubature in range(len(cubatures.sizes)):
        counts = cubatures.sizes[cubature]
        data = cubatures.nodes[node:][: counts[1]]
        leaves = cubatures.nodes[node + len(data) :][: counts[2]]
        results = cubatures.nodes[node + len(data) + len(leaves) :][: counts[3]]
        node += len(data) + len(leaves) + len(results) + counts[4]
        each, size = cubatures.nodes[node - counts[4] : node], counts[5]
        wide = size + -size % TILE  # the unknowns, padded to whole tiles
        made = 0  # the rows of ``work.half`` that wait to be used
        if job == _JACOBIAN:
            clear(work.jacobian, 0, wide * wide)
        for point in range(counts[0]):
            for i in range(len(data)):
                store(values, data[i], spread(cubatures.data[datum + i]))
            for i in range(len(leaves)):
                store(values, leaves[i], load(work.leaves, leaf + i))
            forward(program, each, values)
            if job == _TANGENT:
                for i in range(len(leaves)):
                    store(other, leaves[i], load(work.leaf_slopes, leaf + i))
                tangent(program, each, values, other)
            if job == _ADJOINT:
                for i in range(len(results)):
                    adjoint = load(other, results[i]) + load(work.results, result + i)
                    store(other, results[i], adjoint)
                backward(program, each, values, other)
                for i in range(len(leaves)):
                    store(work.leaf_slopes, leaf + i, load(other, leaves[i]))
                    store(other, leaves[i], spread(0.0))
            else:
                for i in range(len(results)):
                    found = load(other if job == _TANGENT else values, results[i])
                    store(work.results, result + i, found)
            if job == _JACOBIAN:
                for i in range(len(results)):
                    store(work.adjoints, results[i], spread(1.0))
                    backward(program, each, values, work.adjoints)
                    _half_row(work, leaves, cubatures.trials[trial:], made * wide, wide)
                    made += 1
                if made >= _ROWS or point == counts[0] - 1:
                    _add_products(work, cubatures.tests[test:], made, wide)
                    test, made = test + made * wide, 0
            datum, leaf, result = datum + len(data), leaf + len(leaves), result + len(results)
            trial += len(leaves) * wide
        for i in range(size if job == _JACOBIAN else 0):
            for j in range(size):
                slot = cubatures.entries[entry + i * size + j]
                store(other, slot, load(other, slot) + load(work.jacobian, i * wide + j))
        entry += size * size


@inner_kernel
def _half_row(
    work: PointWorkspace, leaves: np.ndarray, trials: np.ndarray, start: int, wide: int
) -> None:
    """Find one result's derivative by each unknown from the leaves' adjoints, and clear those."""
    zero = spread(0.0)
    for j in range(0, wide, TILE):
        sums = (zero, zero, zero, zero)
        for i in range(len(leaves)):
            sums = add_multiple(sums, _four(trials, i * wide + j), load(work.adjoints, leaves[i]))
        for k in range(TILE):
            store(work.half, start + j + k, sums[k])
    for leaf in leaves:
        store(work.adjoints, leaf, zero)


@inner_kernel
def _add_products(work: PointWorkspace, tests: np.ndarray, rows: int, wide: int) -> None:
    """Add testsᵀ times ``half`` to the Jacobian, a tile at a time in registers."""
    half, jacobian = work.half, work.jacobian
    for j in range(0, wide, TILE):
        for i in range(0, wide, TILE):
            corner = i * wide + j
            a, b = _slots(jacobian, corner), _slots(jacobian, corner + wide)
            c, d = _slots(jacobian, corner + 2 * wide), _slots(jacobian, corner + 3 * wide)
            for row in range(rows):
                x, weights = _slots(half, row * wide + j), _four(tests, row * wide + i)
                a, b = add_multiple(a, x, weights[0]), add_multiple(b, x, weights[1])
                c, d = add_multiple(c, x, weights[2]), add_multiple(d, x, weights[3])
            for k, sums in enumerate((a, b, c, d)):
                slot = corner + k * wide
                store(jacobian, slot, sums[0])
                store(jacobian, slot + 1, sums[1])
                store(jacobian, slot + 2, sums[2])
                store(jacobian, slot + 3, sums[3])


@inner_kernel
def _slots(array: np.ndarray, at: int) -> tuple:
    return load(array, at), load(array, at + 1), load(array, at + 2), load(array, at + 3)


@inner_kernel
def _four(numbers: np.ndarray, at: int) -> tuple:
    a, b = spread(read(numbers, at)), spread(read(numbers, at + 1))
    return a, b, spread(read(numbers, at + 2)), spread(read(numbers, at + 3))
