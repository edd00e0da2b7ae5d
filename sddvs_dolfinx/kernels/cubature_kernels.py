"""The nonlinear terms of a reduced system, and their derivatives, for one group of samples.

An empirical cubature is found in three stages. The coefficients of the modes give the leaves, which
are the entries of the solution and its derivatives at the points. The integrand turns the leaves
into results. The test functions turn the results into a share of the residual.

The integrand runs on wide slots, whose lanes hold all samples of the group at several points. So a
group of one sample still fills them. An exact polynomial is just more nodes of the main program.
"""

import numpy as np

from ..graph.program import Program
from .cubatures import HALF_ROWS, PackedCubatures, PackedPoints, PointWorkspace
from .interpreter import backward, forward, tangent
from .jit import inlined_kernel, inner_kernel
from .lane_solver import accumulate, clear
from .lanes import (
    WIDE,
    load,
    load_for,
    read,
    repeated,
    spread_each,
    spread_for,
    store,
    store_run,
    width_of,
)
from .sparsity import TILE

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
    polynomials, points = cubatures.polynomials, cubatures.points
    forward(program, polynomials.nodes, values)
    accumulate(polynomials.to_rows, values, x, False)
    if len(panels):
        accumulate(polynomials.to_panels, values, panels, False)
    clear(work.leaves, 0, work.leaves.size // width_of(values))
    accumulate(points.to_leaves, values, work.leaves, False)
    _at_points(points, work, values, panels, _JACOBIAN if len(panels) else _VALUES)
    accumulate(points.to_rows, work.results, x, False)


@inlined_kernel
def subtract_slopes(
    program: Program,
    cubatures: PackedCubatures,
    work: PointWorkspace,
    values: np.ndarray,
    slopes: np.ndarray,
    x: np.ndarray,
) -> None:
    """Subtract the terms' slope from ``x``. ``subtract_terms`` must have been at these values."""
    polynomials, points = cubatures.polynomials, cubatures.points
    tangent(program, polynomials.nodes, values, slopes)
    accumulate(polynomials.to_rows, slopes, x, False)
    clear(work.leaf_slopes, 0, work.leaf_slopes.size // width_of(values))
    accumulate(points.to_leaves, slopes, work.leaf_slopes, False)
    _at_points(points, work, values, slopes, _TANGENT)
    accumulate(points.to_rows, work.results, x, False)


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

    ``subtract_terms`` must have been at these values.
    """
    polynomials, points = cubatures.polynomials, cubatures.points
    accumulate(polynomials.from_rows, multipliers, adjoints, False)
    backward(program, polynomials.nodes, values, adjoints)
    clear(work.results, 0, work.results.size // width_of(values))
    accumulate(points.from_rows, multipliers, work.results, False)
    _at_points(points, work, values, adjoints, _ADJOINT)
    accumulate(points.from_leaves, work.leaf_slopes, adjoints, False)


@inner_kernel
def _at_points(
    points: PackedPoints, work: PointWorkspace, values: np.ndarray, other: np.ndarray, job: int
) -> None:
    """Run each integrand at its points. ``other`` is the job's panels, slopes or adjoints."""
    own, slopes, lanes = work.values, work.slopes, width_of(values)
    together, zero = WIDE // lanes, spread_for(own, 0.0)  # a wide slot holds so many points
    whole = points.integrands
    # Where the current cubature starts in each of the flat arrays.
    node = listed = datum = leaf = result = trial = test = entry = 0
    for cubature in range(len(points.sizes)):
        counts = points.sizes[cubature]
        count, size, live_count = counts[0], counts[1], counts[3]
        program = Program(whole.ops[node:], whole.starts[node:], whole.operands, whole.weights)
        data, listed = _next_list(points.lists, listed, counts[4])
        leaves, listed = _next_list(points.lists, listed, counts[5])
        results, listed = _next_list(points.lists, listed, counts[6])
        each, listed = _next_list(points.lists, listed, counts[7])
        live, listed = _next_list(points.lists, listed, counts[8])
        shared, listed = _next_list(points.lists, listed, counts[9])
        sources, listed = _next_list(points.lists, listed, counts[10])
        padded, across = count + -count % WIDE, -(-size // together)
        stride = padded * lanes  # the numbers from one leaf or result to the next

        if job != _VALUES:
            clear(slopes, 0, counts[2])
        if job == _JACOBIAN:
            clear(work.jacobian, 0, (size + TILE) * across)
        for i in range(len(shared)):
            store(own, shared[i], repeated(load(values, sources[i])))
            if job == _TANGENT:
                store(slopes, shared[i], repeated(load(other, sources[i])))
        for i in range(len(leaves)):  # lanes that are left over repeat the last point
            start = leaf + i * padded
            for point in range(count, count + -count % together):
                store(work.leaves, start + point, load(work.leaves, start + count - 1))

        made = 0  # the rows of ``work.half`` that wait to be used
        for point in range(0, count, together):
            at_leaf, at_result = (leaf + point) * lanes, (result + point) * lanes
            for i in range(len(data)):
                store(own, data[i], spread_each(values, points.data, datum + i * padded + point))
            for i in range(len(leaves)):
                store(own, leaves[i], load_for(own, work.leaves, at_leaf + i * stride))
                if job == _TANGENT:
                    store(slopes, leaves[i], load_for(own, work.leaf_slopes, at_leaf + i * stride))
            forward(program, each, own)
            if job == _TANGENT:
                tangent(program, each, own, slopes)
            if job == _ADJOINT:
                for i in range(len(results)):
                    adjoint = load_for(own, work.results, at_result + i * stride)
                    store(slopes, results[i], load(slopes, results[i]) + adjoint)
                backward(program, each, own, slopes)
                for i in range(len(leaves)):
                    store_run(work.leaf_slopes, at_leaf + i * stride, load(slopes, leaves[i]))
                    store(slopes, leaves[i], zero)
                continue
            for i in range(len(results)):
                found = load(slopes if job == _TANGENT else own, results[i])
                store_run(work.results, at_result + i * stride, found)
            if job != _JACOBIAN:
                continue

            for i in range(len(results)):
                store(slopes, results[i], spread_for(own, 1.0))
                backward(program, live, own, slopes)
                for k in range(live_count):
                    at = (i * live_count + k) * WIDE
                    store_run(work.derivatives, at, load(slopes, leaves[k]))
                    store(slopes, leaves[k], zero)
            for item in range(min(together, count - point)):
                half = work.half[made * across :]
                modes = points.trials[trial:]
                _half_rows(work.derivatives, item, len(results), live_count, modes, size, half)
                trial, made = trial + live_count * size, made + len(results)
                if made >= HALF_ROWS or point + item == count - 1:
                    _add_products(points.tests[test:], size, work.half, made, across, work.jacobian)
                    test, made = test + made * size, 0

        for i in range(len(shared) if job == _ADJOINT else 0):
            for item in range(together):
                adjoint = load_for(values, slopes, shared[i] * WIDE + item * lanes)
                store(other, sources[i], load(other, sources[i]) + adjoint)
        for i in range(size if job == _JACOBIAN else 0):
            for j in range(size):
                slot = points.entries[entry + i * size + j]
                term = load_for(values, work.jacobian, i * across * WIDE + j * lanes)
                store(other, slot, load(other, slot) + term)
        node, datum, entry = node + counts[2] + 1, datum + len(data) * padded, entry + size * size
        leaf, result = leaf + len(leaves) * padded, result + len(results) * padded


@inner_kernel
def _next_list(lists: np.ndarray, start: int, count: int) -> tuple[np.ndarray, int]:
    return lists[start : start + count], start + count


@inner_kernel
def _half_rows(
    derivatives: np.ndarray,
    item: int,
    results: int,
    leaves: int,
    modes: np.ndarray,
    size: int,
    half: np.ndarray,
) -> None:
    """Differentiate the results at one point by the unknowns, several to each wide slot."""
    together, slot = WIDE // width_of(derivatives), 0
    for result in range(results):
        for j in range(0, size, together):
            summed = spread_for(half, 0.0)
            for k in range(leaves):
                slope = repeated(load(derivatives, (result * leaves + k) * together + item))
                summed += spread_each(derivatives, modes, k * size + j) * slope
            store(half, slot, summed)
            slot += 1


@inner_kernel
def _add_products(
    tests: np.ndarray, size: int, half: np.ndarray, rows: int, across: int, jacobian: np.ndarray
) -> None:
    """Add testsᵀ times ``half`` to the Jacobian, a tile at a time in registers."""
    for j in range(across):
        for i in range(0, size, TILE):
            corner = i * across + j
            a, b = load(jacobian, corner), load(jacobian, corner + across)
            c, d = load(jacobian, corner + 2 * across), load(jacobian, corner + 3 * across)
            for row in range(rows):
                x, at = load(half, row * across + j), row * size + i
                a += x * spread_for(half, read(tests, at))
                b += x * spread_for(half, read(tests, at + 1))
                c += x * spread_for(half, read(tests, at + 2))
                d += x * spread_for(half, read(tests, at + 3))
            store(jacobian, corner, a)
            store(jacobian, corner + across, b)
            store(jacobian, corner + 2 * across, c)
            store(jacobian, corner + 3 * across, d)
