"""A sparse direct solver for one group of samples, with a sample in each lane.

It is a supernodal factorisation in the layout that ``sparsity.Fronts`` describes. All lanes run
the same instructions, so none can pivot. ``step_solver.py`` checks each solution instead, and a
sample that fails the check goes to ``pivoted_solver.py``.
"""

from typing import Any

import numpy as np

from .jit import inlined_kernel, inner_kernel
from .lanes import load, magnitude, read, spread, spread_for, store, width_of
from .lone_solver import (
    accumulate_alone,
    factorise_alone,
    substitute_down_alone,
    substitute_up_alone,
    subtract_product_alone,
)
from .sparsity import TABLE_TILE, TILE, Fronts, Plan, Table

#: So many columns are updated together, so that a panel that is too large for the processor's
#: nearer caches is fetched once for all of them. It is a multiple of ``TILE``.
_BLOCK = 8

#: An update scales at most so many slots at once. With eight lanes they take 16 KiB, which leaves
#: room in the nearest cache for the rows that they multiply.
_MOST_SCALED = 256


@inner_kernel
def clear(array: np.ndarray, start: int, stop: int) -> None:
    for slot in range(start, stop):
        store(array, slot, spread_for(array, 0.0))


@inner_kernel
def copy(source: np.ndarray, target: np.ndarray, start: int, stop: int) -> None:
    for slot in range(start, stop):
        store(target, slot, load(source, slot))


@inner_kernel
def scatter(source: np.ndarray, target: np.ndarray, places: np.ndarray) -> None:
    for slot in range(len(places)):
        store(target, places[slot], load(source, slot))


@inner_kernel
def multiply(plan: Plan, solution: np.ndarray, products: np.ndarray) -> None:
    """Multiply each term of the matrix by the solution. ``Plan`` describes the ``products``."""
    clear(products, 0, len(plan.product_rows))
    accumulate(plan.products, solution, products, False)


@inner_kernel
def subtract_products(plan: Plan, products: np.ndarray, values: np.ndarray, x: np.ndarray) -> None:
    """Subtract each of the products, times the value of its factor, from ``x``."""
    factors, rows = plan.product_factors, plan.product_rows
    for slot in range(len(rows)):
        term = load(values, factors[slot]) * load(products, slot)
        store(x, rows[slot], load(x, rows[slot]) - term)


@inner_kernel
def subtract_matrix_product(
    fronts: Fronts, panels: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """Subtract A x from ``y``, where ``panels`` hold the matrix A itself and not its factors."""
    if x.ndim == 3:
        subtract_product_alone(fronts, panels, x, y)
        return
    shapes, rows, mirror = fronts.shapes, fronts.rows, fronts.mirror
    for front in range(len(shapes)):
        width, height = shapes[front, 0], shapes[front, 1]
        slot, index = shapes[front, 2], shapes[front, 3]
        pivot = rows[index]
        for i in range(height):
            row, target = slot + i * width, rows[index + i]
            own, left = load(x, target), load(y, target)
            for k in range(min(i, width)):
                left = left - load(panels, row + k) * load(x, pivot + k)
                store(y, pivot + k, load(y, pivot + k) - load(panels, mirror + row + k) * own)
            store(y, target, left - load(panels, row + i) * own if i < width else left)


@inner_kernel
def accumulate(table: Table, source: np.ndarray, target: np.ndarray, absolute: bool) -> None:
    """Add the table's blocks times ``source``, or times its ``absolute`` values, to ``target``."""
    if target.ndim == 3:  # Numba compiles only the branch that holds
        accumulate_alone(table, source, target, absolute)
        return
    sizes, sources, targets, values = table.sizes, table.sources, table.targets, table.values
    zero = spread(0.0)
    first = row = value = 0
    for block in range(len(sizes)):
        stop, end = first + sizes[block, 0], row + sizes[block, 1]
        for top in range(row, end, TABLE_TILE):
            upper = lower = (zero, zero, zero, zero)
            # Unsigned, so that Numba leaves out its test for a negative index.
            for k in range(np.uint64(first), np.uint64(stop)):
                x = load(source, sources[k])
                if absolute:
                    x = magnitude(x)
                upper = add_multiple(upper, _four(values, value), x)
                lower = add_multiple(lower, _four(values, value + TILE), x)
                value += TABLE_TILE
            for i, summed in enumerate(upper + lower):
                if top + i < end:
                    slot = targets[np.uint64(top + i)]
                    store(target, slot, load(target, slot) + summed)
        first, row = stop, end


@inner_kernel
def _four(numbers: np.ndarray, at: int) -> Any:
    a, b = spread(read(numbers, at)), spread(read(numbers, at + 1))
    return a, b, spread(read(numbers, at + 2)), spread(read(numbers, at + 3))


@inner_kernel
def factorise(
    fronts: Fronts, panels: np.ndarray, scaled: np.ndarray, inverse_pivots: np.ndarray
) -> None:
    """Factorise A = X0 D⁻¹ X1ᵀ in place: left-looking within a front, right-looking between them.

    Each front is eliminated ``TILE`` columns at a time. At the start of each ``_BLOCK`` columns,
    the share of all earlier ones is subtracted from the whole block. A later tile of the block then
    lacks only the share of the tiles before it. ``scaled`` is scratch space for ``_scale``, with at
    least ``TILE`` slots for each unknown.
    """
    if panels.ndim == 3:  # Numba compiles only the branch that holds
        factorise_alone(fronts, panels, scaled, inverse_pivots)
        return
    shapes, rows, row_slots, mirror = fronts.shapes, fronts.rows, fronts.row_slots, fronts.mirror
    column_starts, column_slots = fronts.column_starts, fronts.column_slots
    sides = 2 if mirror else 1
    room = min(scaled.size // width_of(scaled), _MOST_SCALED)
    for front in range(len(shapes)):
        width, height = shapes[front, 0], shapes[front, 1]
        slot, index = shapes[front, 2], shapes[front, 3]
        pivot = rows[index]
        start = 0
        while start < height:
            # Subtract the share of the columns from ``first`` to ``done``, as many at once as there
            # is room for. It goes to those from ``start`` to ``stop``, here or in later fronts.
            within = start % _BLOCK if start < width else 0
            first, done = start - within if within else 0, min(start, width)
            stop = min(start + (TILE if within else _BLOCK), width if start < width else height)
            padded = stop - start + (start - stop) % TILE
            while first < done:
                depth = done - first if (done - first) * padded <= room else room // padded
                for side in range(sides):
                    own, other = side * mirror, slot + (1 - side) * mirror + start * width + first
                    count = stop - start
                    _scale(
                        panels, other, width, count, depth, inverse_pivots, pivot + first, scaled
                    )
                    for top in range(start, height, TILE):
                        row = slot + own + top * width
                        for left in range(start, min(top + 1, stop), TILE):
                            at = (left - start) * depth
                            a, b, c, d = _tile(panels, row + first, width, scaled, at, depth)
                            if top > left and left + TILE <= width and top + TILE <= height:
                                _subtract_tile(panels, row + left, width, (a, b, c, d))
                                continue
                            # The tile is cut by the diagonal or an edge, or is for later fronts.
                            for j in range(left, min(left + TILE, stop)):
                                base = read(column_starts, index + j) + top
                                shift = own + read(column_slots, index + j)
                                for i in range(TILE):
                                    if j <= top + i < height:
                                        target = read(row_slots, base + i) + shift
                                        store(panels, target, load(panels, target) - a[i])
                                a, b, c = b, c, d
                first += depth
            if start < width:
                stop = min(start + TILE, width)
                _eliminate(panels, slot, mirror, width, height, inverse_pivots, pivot, start, stop)
            start = stop


@inlined_kernel
def _scale(
    panels: np.ndarray,
    slot: int,
    width: int,
    count: int,
    depth: int,
    inverse_pivots: np.ndarray,
    pivot: int,
    scaled: np.ndarray,
) -> None:
    """Copy ``count`` rows of ``depth`` entries, times the inverse pivots, as ``_tile`` reads them.

    They become the scaled columns. Copies of the last row fill the last tile.
    """
    for top in range(0, count, TILE):
        for k in range(depth):
            weight = load(inverse_pivots, pivot + k)
            for i in range(TILE):
                entry = load(panels, slot + min(top + i, count - 1) * width + k)
                store(scaled, top * depth + TILE * k + i, entry * weight)


@inlined_kernel
def _subtract_tile(panels: np.ndarray, slot: int, width: int, tile: Any) -> None:
    a, b, c, d = tile
    for i in range(TILE):
        row = slot + i * width
        store(panels, row, load(panels, row) - a[i])
        store(panels, row + 1, load(panels, row + 1) - b[i])
        store(panels, row + 2, load(panels, row + 2) - c[i])
        store(panels, row + 3, load(panels, row + 3) - d[i])


@inlined_kernel
def _eliminate(
    panels: np.ndarray,
    slot: int,
    mirror: int,
    width: int,
    height: int,
    inverse_pivots: np.ndarray,
    pivot: int,
    start: int,
    stop: int,
) -> None:
    """Eliminate at most ``TILE`` columns of a front, which lack only each other's shares."""
    sides = 2 if mirror else 1
    below = stop if stop - start == TILE else height
    for j in range(start, stop):
        for side in range(sides):
            own, other = slot + side * mirror, slot + (1 - side) * mirror
            for k in range(start, j):
                weight = load(panels, other + j * width + k) * load(inverse_pivots, pivot + k)
                for i in range(j, below):
                    row = own + i * width
                    store(panels, row + j, load(panels, row + j) - load(panels, row + k) * weight)
        store(inverse_pivots, pivot + j, spread(1.0) / load(panels, slot + j * width + j))
    # Below a whole tile, one pass over the rows serves all four columns. They are called a to d,
    # and ``cb`` is the multiple of b that is subtracted from c.
    for side in range(sides if below < height else 0):
        own, other = slot + side * mirror + start, slot + (1 - side) * mirror + start * (width + 1)
        p, q = load(inverse_pivots, pivot + start), load(inverse_pivots, pivot + start + 1)
        ba = load(panels, other + width) * p
        ca, cb = load(panels, other + 2 * width) * p, load(panels, other + 2 * width + 1) * q
        da, db = load(panels, other + 3 * width) * p, load(panels, other + 3 * width + 1) * q
        dc = load(panels, other + 3 * width + 2) * load(inverse_pivots, pivot + start + 2)
        for i in range(below, height):
            row = own + i * width
            a = load(panels, row)
            b = load(panels, row + 1) - a * ba
            c = load(panels, row + 2) - a * ca - b * cb
            store(panels, row + 1, b)
            store(panels, row + 2, c)
            store(panels, row + 3, load(panels, row + 3) - a * da - b * db - c * dc)


@inner_kernel
def _tile(
    panels: np.ndarray, slot: int, width: int, scaled: np.ndarray, at: int, depth: int
) -> Any:
    """Multiply four rows of a panel by four scaled columns, keeping the sums in registers."""
    zero = spread(0.0)
    a = b = c = d = (zero, zero, zero, zero)
    for k in range(depth):
        x = (
            load(panels, slot + k),
            load(panels, slot + width + k),
            load(panels, slot + 2 * width + k),
            load(panels, slot + 3 * width + k),
        )
        a = add_multiple(a, x, load(scaled, at + TILE * k))
        b = add_multiple(b, x, load(scaled, at + TILE * k + 1))
        c = add_multiple(c, x, load(scaled, at + TILE * k + 2))
        d = add_multiple(d, x, load(scaled, at + TILE * k + 3))
    return a, b, c, d


@inner_kernel
def add_multiple(y: Any, x: Any, weight: Any) -> Any:
    """``y + x * weight`` for tuples of four registers."""
    return y[0] + x[0] * weight, y[1] + x[1] * weight, y[2] + x[2] * weight, y[3] + x[3] * weight


@inner_kernel
def substitute_down(
    fronts: Fronts, panels: np.ndarray, inverse_pivots: np.ndarray, x: np.ndarray, side: int
) -> None:
    """Substitute forward, in place. ``side`` is 0 to solve with A, and ``mirror`` for Aᵀ."""
    if x.ndim == 3:
        substitute_down_alone(fronts, panels, inverse_pivots, x, side)
        return
    shapes, rows = fronts.shapes, fronts.rows
    for front in range(len(shapes)):
        width, height = shapes[front, 0], shapes[front, 1]
        slot, index = shapes[front, 2] + side, shapes[front, 3]
        pivot = rows[index]
        for top in range(0, height, TILE):  # four sums at once hide each other's latency
            row, done = slot + top * width, min(top, width)
            a = b = c = d = spread_for(x, 0.0)
            for k in range(done):
                known = load(x, pivot + k)
                a += load(panels, row + k) * known
                b += load(panels, row + width + k) * known
                c += load(panels, row + 2 * width + k) * known
                d += load(panels, row + 3 * width + k) * known
            for i in range(top, min(top + TILE, height)):
                target = rows[np.uint64(index + i)]
                value = load(x, target) - a
                for k in range(done, min(i, width)):
                    value = value - load(panels, slot + i * width + k) * load(x, pivot + k)
                if i < width:
                    value = value * load(inverse_pivots, pivot + i)
                store(x, target, value)
                a, b, c = b, c, d


@inner_kernel
def substitute_up(
    fronts: Fronts, panels: np.ndarray, inverse_pivots: np.ndarray, x: np.ndarray, side: int
) -> None:
    """Substitute backward, in place. ``side`` is ``mirror`` to solve with A, and 0 for Aᵀ."""
    if x.ndim == 3:
        substitute_up_alone(fronts, panels, inverse_pivots, x, side)
        return
    shapes, rows = fronts.shapes, fronts.rows
    for front in range(len(shapes) - 1, -1, -1):
        width, height = shapes[front, 0], shapes[front, 1]
        slot, index = shapes[front, 2] + side, shapes[front, 3]
        pivot = rows[index]
        for stop in range(width, 0, -TILE):
            left = max(stop - TILE, 0)
            a = b = c = d = spread_for(x, 0.0)
            for i in range(stop, height):
                known, row = load(x, rows[np.uint64(index + i)]), slot + i * width + left
                a += load(panels, row) * known
                b += load(panels, row + 1) * known
                c += load(panels, row + 2) * known
                d += load(panels, row + 3) * known
            for k in range(left + TILE - 1, left - 1, -1):
                if k < stop:
                    for i in range(k + 1, stop):
                        d += load(panels, slot + i * width + k) * load(x, pivot + i)
                    store(x, pivot + k, load(x, pivot + k) - d * load(inverse_pivots, pivot + k))
                d, c, b = c, b, a
