"""Forms and solves the reduced system of a single sample, with neighbouring rows in the lanes.

A call with one sample has no other samples to fill the lanes with. The factors are those of
``lane_solver.py``, with two changes that let a substitution take a register of rows at a time:

- The panels are kept twice. The second half of their array holds each panel by columns.
- Each diagonal block of ``WIDTH`` pivots is scaled to a unit diagonal and replaced by its inverse.
"""

from typing import Any

import numpy as np

from .jit import inner_kernel
from .lanes import WIDTH, first_lanes, load_run, read, spread, stack_room, store_run, total, write
from .sparsity import TABLE_TILE, TILE, Fronts, Table

#: A tile has two registers of rows. Its eight independent sums hide the latency of each.
_ROWS = 2 * WIDTH

_IDENTITY = np.eye(WIDTH)


def scratch_size(fronts: Fronts) -> int:
    """The numbers that ``factorise_alone`` needs for a tile, a front and the tile's weights."""
    widths, heights = fronts.shapes[:, :2].T
    return TILE * _ROWS + int((widths * (2 * heights + 4 * _ROWS + TILE)).max(initial=0))


@inner_kernel
def accumulate_alone(table: Table, source: np.ndarray, target: np.ndarray, absolute: bool) -> None:
    """``lane_solver.accumulate``, with the rows of a tile in the lanes."""
    sizes, sources, targets, values = table.sizes, table.sources, table.targets, table.values
    room = stack_room()
    first = row = value = 0
    for block in range(len(sizes)):
        stop, end = first + sizes[block, 0], row + sizes[block, 1]
        for top in range(row, end, WIDTH):
            tile, within = divmod(top - row, TABLE_TILE)
            at = value + tile * TABLE_TILE * (stop - first) + within
            a = b = c = d = spread(0.0)  # four sums in turn hide each other's latency
            for k in range(np.uint64(first), np.uint64(stop)):
                x = read(source, sources[k])
                a, b, c, d = b, c, d, a + load_run(values, at) * spread(abs(x) if absolute else x)
                at += TABLE_TILE
            summed = (a + b) + (c + d)
            if sizes[block, 2] and top + WIDTH <= end:
                store_run(target, targets[top], load_run(target, targets[top]) + summed)
                continue
            store_run(room, 0, summed)
            for i in range(top, min(top + WIDTH, end)):
                slot = targets[np.uint64(i)]
                write(target, slot, read(target, slot) + read(room, i - top))
        value += (end - row + (row - end) % TABLE_TILE) * (stop - first)
        first, row = stop, end


@inner_kernel
def subtract_product_alone(
    fronts: Fronts, panels: np.ndarray, x: np.ndarray, y: np.ndarray
) -> None:
    """``lane_solver.subtract_matrix_product``, with neighbouring columns in the lanes."""
    shapes, zero = fronts.shapes, spread(0.0)
    for front in range(len(shapes)):
        width, height = shapes[front, 0], shapes[front, 1]
        slot, rows = shapes[front, 2], fronts.rows[shapes[front, 3] :]
        for left in range(0, width, WIDTH):
            pivot = rows[left]
            known, upper = load_run(x, pivot), zero
            for i in range(left, height):
                row, at = read(rows, i), slot + i * width + left
                lower = first_lanes(min(i + 1, width) - left, load_run(panels, at) * known, zero)
                write(y, row, read(y, row) - total(lower))
                entries = first_lanes(
                    min(i, width) - left, load_run(panels, fronts.mirror + at), zero
                )
                upper += entries * spread(read(x, row))
            _put(y, pivot, width - left, load_run(y, pivot) - upper)


@inner_kernel
def factorise_alone(
    fronts: Fronts, panels: np.ndarray, space: np.ndarray, inverse_pivots: np.ndarray
) -> None:
    """Copy each front by columns to the scratch ``space``, factorise it there, and copy it back."""
    shapes, rows, row_slots, mirror = fronts.shapes, fronts.rows, fronts.row_slots, fronts.mirror
    column_starts, column_slots = fronts.column_starts, fronts.column_slots
    sides, by_columns = 2 if mirror else 1, len(panels) // 2
    for front in range(len(shapes)):
        width, height = shapes[front, 0], shapes[front, 1]
        slot, index = shapes[front, 2], shapes[front, 3]
        pivot = rows[index]
        padded = -(-height // WIDTH) * WIDTH + WIDTH  # the length of a column in the copy
        copy = TILE * _ROWS  # where the copy starts, after the tile
        weights = copy + sides * width * padded
        for side in range(sides):
            for k in range(width):
                column = copy + (side * width + k) * padded
                store_run(space, column + padded - _ROWS, spread(0.0))
                store_run(space, column + padded - WIDTH, spread(0.0))
                for i in range(height):
                    write(space, column + i, read(panels, slot + side * mirror + i * width + k))
        start = 0
        while start < height:
            stop = min(start + TILE, width if start < width else height)
            done, first = min(start, width), start // WIDTH * WIDTH
            for side in range(sides if done else 0):
                own = copy + side * width * padded
                other = copy + (sides - 1 - side) * width * padded
                for k in range(done):
                    for j in range(TILE):
                        entry = read(space, other + k * padded + start + j)
                        weight = entry * read(inverse_pivots, pivot + k)
                        write(space, weights + TILE * k + j, weight)
                for top in range(first, height, _ROWS):
                    _tile(space, own + top, padded, weights, done)
                    for j in range(start, stop):
                        if start < width:  # the front's own column, and not a later front's
                            for i in range(0, _ROWS, WIDTH):
                                at, update = own + j * padded + top + i, (j - start) * _ROWS + i
                                store_run(space, at, load_run(space, at) - load_run(space, update))
                            continue
                        base, shift = column_starts[index + j], column_slots[index + j]
                        for i in range(max(top, j), min(top + _ROWS, height)):
                            at = row_slots[np.uint64(base + i)] + shift + side * mirror
                            update = (j - start) * _ROWS + i - top
                            write(panels, at, read(panels, at) - read(space, update))
            for j in range(start, min(stop, width)):
                for side in range(sides):
                    own = copy + side * width * padded
                    other = copy + (sides - 1 - side) * width * padded
                    column = own + j * padded
                    for k in range(start, j):
                        entry = read(space, other + k * padded + j)
                        weight = entry * read(inverse_pivots, pivot + k)
                        for i in range(first, height, WIDTH):
                            product = load_run(space, own + k * padded + i) * spread(weight)
                            store_run(space, column + i, load_run(space, column + i) - product)
                    own = slot + side * mirror
                    for i in range(j, height):
                        write(panels, own + i * width + j, read(space, column + i))
                    for i in range(first, height, WIDTH):
                        at = by_columns + own + j * height + i
                        _put(panels, at, height - i, load_run(space, column + i))
                write(inverse_pivots, pivot + j, 1 / read(space, copy + j * padded + j))
            start = stop
        for side in range(sides):
            _invert_blocks(
                panels, slot + side * mirror, width, height, inverse_pivots[pivot:], space
            )


@inner_kernel
def _invert_blocks(
    panels: np.ndarray,
    slot: int,
    width: int,
    height: int,
    inverse_pivots: np.ndarray,
    space: np.ndarray,
) -> None:
    """Replace the diagonal blocks of one panel, in both its copies. ``space`` holds one inverse."""
    by_columns = len(panels) // 2 + slot
    for top in range(0, width, WIDTH):
        count = min(WIDTH, width - top)
        for i in range(count):
            row, found = slot + (top + i) * width + top, load_run(_IDENTITY, i * WIDTH)
            for k in range(i):
                weight = read(panels, row + k) * read(inverse_pivots, top + k)
                found = found - load_run(space, k * WIDTH) * spread(weight)
            store_run(space, i * WIDTH, found)
            for k in range(count):
                write(panels, row + k, read(space, i * WIDTH + k))
                write(panels, by_columns + (top + k) * height + top + i, read(space, i * WIDTH + k))


@inner_kernel
def substitute_down_alone(
    fronts: Fronts, panels: np.ndarray, inverse_pivots: np.ndarray, x: np.ndarray, side: int
) -> None:
    shapes, room = fronts.shapes, stack_room()
    for front in range(len(shapes)):
        width, height = shapes[front, 0], shapes[front, 1]
        slot, rows = len(panels) // 2 + shapes[front, 2] + side, fronts.rows[shapes[front, 3] :]
        for top in range(0, width, WIDTH):
            pivot, stop = rows[top], min(top + WIDTH, width)
            left = load_run(x, pivot) - _combination(panels, slot + top, height, x, rows, 0, top)
            _put(x, pivot, stop - top, left)
            found = _combination(panels, slot + top, height, x, rows, top, stop)
            _put(x, pivot, stop - top, found * load_run(inverse_pivots, pivot))
        for top in range(width, height, WIDTH):
            store_run(room, 0, _combination(panels, slot + top, height, x, rows, 0, width))
            for i in range(top, min(top + WIDTH, height)):
                target = rows[np.uint64(i)]
                write(x, target, read(x, target) - read(room, i - top))


@inner_kernel
def substitute_up_alone(
    fronts: Fronts, panels: np.ndarray, inverse_pivots: np.ndarray, x: np.ndarray, side: int
) -> None:
    shapes = fronts.shapes
    for front in range(len(shapes) - 1, -1, -1):
        width, height = shapes[front, 0], shapes[front, 1]
        slot, rows = shapes[front, 2] + side, fronts.rows[shapes[front, 3] :]
        for top in range((width - 1) // WIDTH * WIDTH, -1, -WIDTH):
            pivot, stop = rows[top], min(top + WIDTH, width)
            known = _combination(panels, slot + top, width, x, rows, stop, height)
            _put(x, pivot, stop - top, load_run(x, pivot) - known * load_run(inverse_pivots, pivot))
            _put(x, pivot, stop - top, _combination(panels, slot + top, width, x, rows, top, stop))


@inner_kernel
def _combination(
    panels: np.ndarray, at: int, stride: int, x: np.ndarray, rows: np.ndarray, first: int, stop: int
) -> Any:
    """The sum over k of ``x[rows[k]]`` times the register at ``at + k * stride``."""
    a = b = c = d = spread(0.0)
    at += first * stride
    for k in range(np.uint64(first), np.uint64(stop)):
        a, b, c, d = b, c, d, a + load_run(panels, at) * spread(read(x, rows[k]))
        at += stride
    return (a + b) + (c + d)


@inner_kernel
def _put(x: np.ndarray, start: int, count: int, value: Any) -> None:
    """Store the first ``count`` lanes of a register."""
    store_run(x, start, first_lanes(count, value, load_run(x, start)))


@inner_kernel
def _tile(space: np.ndarray, start: int, stride: int, weights: int, depth: int) -> None:
    """Multiply some rows of a front by the weights, and put the tile at the start of ``space``."""
    a = b = c = d = (spread(0.0), spread(0.0))
    for k in range(depth):
        x = load_run(space, start + k * stride), load_run(space, start + k * stride + WIDTH)
        a = _add_multiple(a, x, read(space, weights + TILE * k))
        b = _add_multiple(b, x, read(space, weights + TILE * k + 1))
        c = _add_multiple(c, x, read(space, weights + TILE * k + 2))
        d = _add_multiple(d, x, read(space, weights + TILE * k + 3))
    for j, column in enumerate((a, b, c, d)):
        store_run(space, j * _ROWS, column[0])
        store_run(space, j * _ROWS + WIDTH, column[1])


@inner_kernel
def _add_multiple(y: Any, x: Any, weight: float) -> Any:
    return y[0] + x[0] * spread(weight), y[1] + x[1] * spread(weight)
