"""Runs a ``Program`` on one group of samples: forwards for values, backwards for derivatives."""

import math

import numba
import numpy as np

from .jit import kernel
from .lanes import WIDTH, chain, load, spread, store
from .program import Op, Program

_BESSEL = numba.float64(numba.int32, numba.float64)
_bessel_j = numba.types.ExternalFunction("jn", _BESSEL)  # the C library's, as in FFCx's kernels
_bessel_y = numba.types.ExternalFunction("yn", _BESSEL)


@kernel
def schedule(program: Program, wanted: np.ndarray) -> np.ndarray:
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
def forward(program: Program, nodes: np.ndarray, values: np.ndarray) -> None:
    """Compute the slots of ``values`` for ``nodes``, in order."""
    ops, starts, operands, weights = program
    for node in nodes:
        op, k, stop = ops[node], starts[node], starts[node + 1]
        if op == Op.LINEAR:
            even = odd = spread(0.0)
            while k + 1 < stop:
                even += spread(weights[k]) * load(values, operands[k])
                odd += spread(weights[k + 1]) * load(values, operands[k + 1])
                k += 2
            if k < stop:
                even += spread(weights[k]) * load(values, operands[k])
            store(values, node, even + odd)
        elif op == Op.DOT:
            summed = spread(0.0)
            for pair in range(k, stop, 2):
                summed += load(values, operands[pair]) * load(values, operands[pair + 1])
            store(values, node, summed)
        elif op == Op.DIVIDE:
            store(values, node, load(values, operands[k]) / load(values, operands[k + 1]))
        else:
            first, last = operands[k] * WIDTH, operands[stop - 1] * WIDTH
            for lane in range(WIDTH):
                values[node * WIDTH + lane] = _value(op, values[first + lane], values[last + lane])


@kernel
def backward(program: Program, nodes: np.ndarray, values: np.ndarray, adjoints: np.ndarray) -> None:
    """Pass the adjoint of each of ``nodes``, last first, to its operands, and clear it."""
    ops, starts, operands, weights = program
    for position in range(len(nodes) - 1, -1, -1):
        node = nodes[position]
        op, start, stop = ops[node], starts[node], starts[node + 1]
        idle = True
        for lane in range(WIDTH):
            idle &= adjoints[node * WIDTH + lane] == 0
        if idle:
            continue
        adjoint = load(adjoints, node)
        if op == Op.LINEAR:
            for k in range(start, stop):
                share = adjoint * spread(weights[k])
                store(adjoints, operands[k], load(adjoints, operands[k]) + share)
        elif op == Op.DOT:
            for k in range(start, stop):
                share = chain(adjoint, load(values, operands[start + ((k - start) ^ 1)]))
                store(adjoints, operands[k], load(adjoints, operands[k]) + share)
        else:
            first, last = operands[start] * WIDTH, operands[stop - 1] * WIDTH
            for lane in range(WIDTH):
                weight, value = adjoints[node * WIDTH + lane], values[node * WIDTH + lane]
                if weight != 0:
                    by_first, by_last = _slopes(
                        op, values[first + lane], values[last + lane], value
                    )
                    adjoints[first + lane] += weight * by_first
                    adjoints[last + lane] += weight * by_last
        store(adjoints, node, spread(0.0))


@kernel
def _value(op: int, a: float, b: float) -> float:
    if op == Op.EXP:
        return math.exp(a)
    if op == Op.POWER:
        return a**b
    if op == Op.GATE:
        return b if a != 0 else 0.0
    if op == Op.LESS:
        return 1.0 if a < b else 0.0
    if op == Op.EQUAL:
        return 1.0 if a == b else 0.0
    if op == Op.MIN:
        return np.fmin(a, b)
    if op == Op.MAX:
        return np.fmax(a, b)
    if op == Op.ATAN2:
        return math.atan2(a, b)
    if op == Op.BESSEL_J:
        return _bessel_j(np.int32(a), b)
    if op == Op.BESSEL_Y:
        return _bessel_y(np.int32(a), b)
    if op == Op.ABS:
        return abs(a)
    if op == Op.SQRT:
        return math.sqrt(a)
    if op == Op.LN:
        return math.log(a)
    if op == Op.COS:
        return math.cos(a)
    if op == Op.SIN:
        return math.sin(a)
    if op == Op.TAN:
        return math.tan(a)
    if op == Op.COSH:
        return math.cosh(a)
    if op == Op.SINH:
        return math.sinh(a)
    if op == Op.TANH:
        return math.tanh(a)
    if op == Op.ACOS:
        return math.acos(a)
    if op == Op.ASIN:
        return math.asin(a)
    if op == Op.ATAN:
        return math.atan(a)
    return math.erf(a)


@kernel
def _slopes(op: int, a: float, b: float, value: float) -> tuple[float, float]:
    """The derivatives of ``value = op(a, b)`` by ``a`` and by ``b``."""
    if op == Op.DIVIDE:
        return 1 / b, -value / b
    if op == Op.EXP:
        return value, 0.0
    if op == Op.POWER:
        return b * a ** (b - 1), value * math.log(a) if a > 0 else 0.0
    if op == Op.GATE:
        return 0.0, 1.0 if a != 0 else 0.0
    if op == Op.LESS or op == Op.EQUAL:
        return 0.0, 0.0
    if op == Op.MIN or op == Op.MAX:
        return (1.0, 0.0) if value == a else (0.0, 1.0)
    if op == Op.ATAN2:
        return b / (a * a + b * b), -a / (a * a + b * b)
    if op == Op.BESSEL_J or op == Op.BESSEL_Y:
        return 0.0, (_value(op, a - 1, b) - _value(op, a + 1, b)) / 2
    if op == Op.ABS:
        return np.sign(a), 0.0
    if op == Op.SQRT:
        return 0.5 / value, 0.0
    if op == Op.LN:
        return 1 / a, 0.0
    if op == Op.COS:
        return -math.sin(a), 0.0
    if op == Op.SIN:
        return math.cos(a), 0.0
    if op == Op.TAN:
        return 1 + value * value, 0.0
    if op == Op.COSH:
        return math.sinh(a), 0.0
    if op == Op.SINH:
        return math.cosh(a), 0.0
    if op == Op.TANH:
        return 1 - value * value, 0.0
    if op == Op.ACOS:
        return -1 / math.sqrt(1 - a * a), 0.0
    if op == Op.ASIN:
        return 1 / math.sqrt(1 - a * a), 0.0
    if op == Op.ATAN:
        return 1 / (1 + a * a), 0.0
    return 2 / math.sqrt(math.pi) * math.exp(-a * a), 0.0
