"""Runs a ``Program`` on one group of samples, for values and for derivatives.

Each array has a slot for each node. ``tangent`` is the forward mode of automatic differentiation:
a node's slope is its derivative by one input. ``backward`` is the reverse mode: a node's adjoint
is the derivative of one result by that node.

On wide slots, the elementary operations come from ``vector_math.py`` where that has an answer.
"""

from collections.abc import Callable
from types import FunctionType
from typing import Any

import numba
import numpy as np
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from ..graph.operations import ELEMENTARY, Op
from ..graph.program import Program
from .jit import inner_kernel, kernel
from .lanes import (
    WIDTH,
    chain,
    has_nan,
    has_nonzero,
    load,
    load_for,
    load_run,
    read,
    root,
    spread_for,
    stack_room,
    store,
    store_run,
    width_of,
    write,
)
from .vector_math import vector_slopes, vector_value

#: Finding a node's operation and its operands takes as long as so many multiplications.
NODE_WORK = 10


def work_of(program: Program) -> int:
    """About the multiplications that all nodes take."""
    return len(program.operands) + NODE_WORK * len(program.ops)


@kernel
def ancestors(program: Program, wanted: np.ndarray) -> np.ndarray:
    """Flag the nodes on which the ``wanted`` ones depend, themselves included."""
    needed = np.zeros(len(program.ops), np.bool_)
    for node in wanted:
        needed[node] = True
    for node in range(len(needed) - 1, -1, -1):
        if needed[node]:
            for k in range(program.starts[node], program.starts[node + 1]):
                needed[program.operands[k]] = True
    return needed


@kernel
def dependents(program: Program, sources: np.ndarray) -> np.ndarray:
    """Flag the nodes that depend on ``sources``, themselves included."""
    flags = np.zeros(len(program.ops), np.bool_)
    for node in sources:
        flags[node] = True
    for node in range(len(flags)):
        for k in range(program.starts[node], program.starts[node + 1]):
            flags[node] |= flags[program.operands[k]]
    return flags


@inner_kernel
def fill(values: np.ndarray, first: int, batch: np.ndarray, start: int) -> None:
    """Put the rows of ``batch`` from ``start`` on into the lanes of the slots from ``first`` on.

    Lanes that are left over repeat the last row, so that they compute something harmless.
    """
    width = width_of(values)
    for lane in range(width):
        row = min(start + lane, len(batch) - 1)
        for column in range(batch.shape[1]):
            write(values, (first + column) * width + lane, batch[row, column])


@inner_kernel
def forward(program: Program, nodes: np.ndarray, values: np.ndarray) -> None:
    """Compute the ``values`` of ``nodes``, in order, from those of their operands."""
    ops, starts, operands, weights = program.ops, program.starts, program.operands, program.weights
    width = width_of(values)
    for node in nodes:
        op, k, stop = read(ops, node), read(starts, node), read(starts, node + 1)
        if op == Op.DOT and stop == k + 2:  # a single product, which is the most common node
            store(
                values, node, load(values, read(operands, k)) * load(values, read(operands, k + 1))
            )
        elif op == Op.LINEAR:
            even = odd = spread_for(values, 0.0)  # two sums hide each other's latency
            while k + 1 < stop:
                even += spread_for(values, read(weights, k)) * load(values, read(operands, k))
                odd += spread_for(values, read(weights, k + 1)) * load(
                    values, read(operands, k + 1)
                )
                k += 2
            if k < stop:
                even += spread_for(values, read(weights, k)) * load(values, read(operands, k))
            store(values, node, even + odd)
        elif op == Op.DOT:
            summed = spread_for(values, 0.0)
            for pair in range(k, stop, 2):
                summed += load(values, read(operands, pair)) * load(
                    values, read(operands, pair + 1)
                )
            store(values, node, summed)
        elif op == Op.DIVIDE:
            store(
                values, node, load(values, read(operands, k)) / load(values, read(operands, k + 1))
            )
        elif op == Op.SQRT:
            store(values, node, root(load(values, read(operands, k))))
        else:
            first, last, own = (
                read(operands, k) * width,
                read(operands, stop - 1) * width,
                node * width,
            )
            if values.ndim == 2:  # Numba compiles only the branch that holds
                for run in range(0, width, WIDTH):
                    found = vector_value(
                        op, load_run(values, first + run), load_run(values, last + run)
                    )
                    store_run(values, own + run, found)
                if not has_nan(load(values, node)):
                    continue
            for lane in range(width):
                if values.ndim != 2 or np.isnan(read(values, own + lane)):
                    a, b = read(values, first + lane), read(values, last + lane)
                    write(values, own + lane, _value(op, a, b))


@inner_kernel
def tangent(program: Program, nodes: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> None:
    """Compute the ``slopes`` of ``nodes``, in order, from those of their operands."""
    ops, starts, operands, weights = program.ops, program.starts, program.operands, program.weights
    for node in nodes:
        op, start, stop = read(ops, node), read(starts, node), read(starts, node + 1)
        summed = spread_for(values, 0.0)
        if op == Op.LINEAR:
            for k in range(start, stop):
                summed += spread_for(values, read(weights, k)) * load(slopes, read(operands, k))
        elif op == Op.DOT:
            for k in range(start, stop):
                # The other factor is k's partner in its pair.
                other = load(values, read(operands, start + ((k - start) ^ 1)))
                summed += chain(load(slopes, read(operands, k)), other)
        else:
            first, last = read(operands, start), read(operands, stop - 1)
            a, b = load(slopes, first), load(slopes, last)
            if has_nonzero(a) or has_nonzero(b):
                by_a, by_b = _partials(op, values, first, last, node)
                summed = chain(a, by_a) + chain(b, by_b)
        store(slopes, node, summed)


@inner_kernel
def backward(program: Program, nodes: np.ndarray, values: np.ndarray, adjoints: np.ndarray) -> None:
    """Pass the adjoint of each of ``nodes``, last first, to its operands, and clear it."""
    ops, starts, operands, weights = program.ops, program.starts, program.operands, program.weights
    for position in range(len(nodes) - 1, -1, -1):
        node = read(nodes, position)
        adjoint = load(adjoints, node)
        if not has_nonzero(adjoint):
            continue
        op, start, stop = read(ops, node), read(starts, node), read(starts, node + 1)
        if op == Op.LINEAR:
            for k in range(start, stop):
                share = adjoint * spread_for(values, read(weights, k))
                store(adjoints, read(operands, k), load(adjoints, read(operands, k)) + share)
        elif op == Op.DOT:
            for k in range(start, stop):
                share = chain(adjoint, load(values, read(operands, start + ((k - start) ^ 1))))
                store(adjoints, read(operands, k), load(adjoints, read(operands, k)) + share)
        else:
            first, last = read(operands, start), read(operands, stop - 1)
            by_a, by_b = _partials(op, values, first, last, node)
            store(adjoints, first, load(adjoints, first) + chain(adjoint, by_a))
            store(adjoints, last, load(adjoints, last) + chain(adjoint, by_b))
        store(adjoints, node, spread_for(values, 0.0))


@inner_kernel
def _partials(op: int, values: np.ndarray, first: int, last: int, node: int) -> Any:
    """The derivatives of an elementary node by its ``first`` operand and by its ``last``."""
    width, room = width_of(values), stack_room()
    first, last, own = first * width, last * width, node * width
    if values.ndim == 2:
        for run in range(0, width, WIDTH):
            a, b = load_run(values, first + run), load_run(values, last + run)
            by_a, by_b = vector_slopes(op, a, b, load_run(values, own + run))
            store_run(room, run, by_a)
            store_run(room, width + run, by_b)
        found = load_for(values, room, 0), load_for(values, room, width)
        if not has_nan(found[0] + found[1]):
            return found
    for lane in range(width):
        value = read(values, own + lane)
        slopes = _slopes(op, read(values, first + lane), read(values, last + lane), value)
        write(room, lane, slopes[0])
        write(room, width + lane, slopes[1])
    return load_for(values, room, 0), load_for(values, room, width)


def _by_operation(signature: Any, function_of: Callable[[Op], Callable[..., Any]]) -> Any:
    """Generate ``f(op, *numbers)``, which jumps to ``function_of(op)`` for an elementary ``op``.

    The jump table is made from ``Op``, so a new operation needs no change here.
    """

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kinds, typing = signature.args[1:], context.typing_context
        result = cgutils.alloca_once(builder, context.get_value_type(signature.return_type))
        done = builder.append_basic_block()
        jump = builder.switch(arguments[0], done)
        for op in ELEMENTARY:
            function = function_of(op)
            if isinstance(function, FunctionType):
                function = register_jitable(error_model="numpy")(function)
                typing.refresh()
                context.refresh()
            count = len(kinds) if function_of(op) is op.slopes else op.arity
            kind = typing.resolve_value_type(function)
            called = typing.resolve_function_type(kind, kinds[:count], {})
            jump.add_case(int(op), block := builder.append_basic_block())
            builder.position_at_end(block)
            value = context.get_function(kind, called)(builder, arguments[1 : 1 + count])
            builder.store(value, result)
            builder.branch(done)
        builder.position_at_end(done)
        return builder.load(result)

    return signature, generate


_NUMBER = numba.float64


@intrinsic
def _value(_typing: Any, op: Any, a: Any, b: Any) -> Any:
    return _by_operation(_NUMBER(numba.int64, _NUMBER, _NUMBER), lambda op: op.on_numbers)


@intrinsic
def _slopes(_typing: Any, op: Any, a: Any, b: Any, value: Any) -> Any:
    pair = numba.types.UniTuple(_NUMBER, 2)
    return _by_operation(pair(numba.int64, _NUMBER, _NUMBER, _NUMBER), lambda op: op.slopes)
