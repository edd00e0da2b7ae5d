"""A Numba type for one SIMD register, which holds a number for each of several samples.

The kernels treat a group of ``WIDTH`` samples side by side, one in each lane of the processor's
vector registers. A slot is the memory for one register: one quantity, for all samples of the
group. Slot ``i`` of a flat array is the ``WIDTH`` numbers from ``i * WIDTH`` on. Numba's own
vectoriser does not keep a tile of slots in registers across a loop, which the factorisation
needs, so the type is defined here.

The number of an array's axes tells the compiler how many lanes its slots have: ``WIDTH`` for one
axis, ``WIDE`` for two, and a single lane for three. So one kernel serves all three widths.
"""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model


def _has_wide_registers() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


#: The lanes of one of this processor's vector registers.
WIDTH = 8 if _has_wide_registers() else 4

#: The lanes of a wide slot. It takes four registers, so that more samples share the interpreter's
#: work on each node.
WIDE = 4 * WIDTH


class _LanesType(numba.types.Type):
    def __init__(self, width: int) -> None:
        super().__init__(name=f"Lanes{width}")
        self.vector = ir.VectorType(ir.DoubleType(), width)


_lanes = _LanesType(WIDTH)
_INDEX = ir.IntType(32)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, frontend_type: Any) -> None:
        super().__init__(manager, frontend_type, frontend_type.vector)


def _lanes_of(array: Any) -> _LanesType:
    return _LanesType((WIDTH, WIDE, 1)[array.ndim - 1])


def aligned(count: int) -> np.ndarray:
    """A zeroed array of ``count`` numbers that starts on a cache line.

    There is room after its end for a register that starts within it.
    """
    room = np.zeros(count + 8 + WIDTH)
    start = -room.ctypes.data % 64 // 8
    return room[start : start + count]


def slots(count: int) -> np.ndarray:
    return aligned(count * WIDTH)


def wide_slots(count: int) -> np.ndarray:
    return aligned(count * WIDE).reshape(count, WIDE)


def narrow_slots(count: int) -> np.ndarray:
    """Slots of one lane, for a call with a single sample."""
    return aligned(count).reshape(count, 1, 1)


def rows_of(make: Callable[[int], np.ndarray], count: int, length: int) -> np.ndarray:
    """An array with ``count`` rows, each of which is like ``make(length)``."""
    whole = make(count * length)
    return whole.reshape(count, len(whole) // max(count, 1), *whole.shape[1:])


@intrinsic
def stack_room(_typing: Any) -> Any:
    """Room for two wide slots, until the calling kernel returns, in which to reach single lanes."""
    return numba.types.CPointer(
        numba.types.float64
    )(), lambda _context, builder, *_: cgutils.alloca_once(builder, ir.DoubleType(), 2 * WIDE)


def _data(context: Any, builder: Any, kind: Any, array: Any) -> Any:
    """The address of the first number of an array, or of some ``stack_room``."""
    if isinstance(kind, numba.types.CPointer):
        return array
    return context.make_array(kind)(context, builder, array).data


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = _data(context, builder, signature.args[0], arguments[0])
    slot = context.cast(builder, arguments[1], signature.args[1], numba.types.intp)
    return builder.gep(
        builder.bitcast(data, _lanes_of(signature.args[0]).vector.as_pointer()), [slot]
    )


@intrinsic
def load(_typing: Any, array: Any, slot: Any) -> Any:
    """Read a slot into a register."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _lanes_of(array)(array, slot), generate


@intrinsic
def store(_typing: Any, array: Any, slot: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)
        return context.get_dummy_value()

    return numba.types.none(array, slot, value), generate


def _number(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(_data(context, builder, signature.args[0], arguments[0]), [arguments[1]])


@intrinsic
def read(_typing: Any, array: Any, index: Any) -> Any:
    """Read one number as if the array were flat, with no test for a negative index."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_number(context, builder, signature, arguments))

    return array.dtype(array, numba.types.intp), generate


@intrinsic
def write(_typing: Any, array: Any, index: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _number(context, builder, signature, arguments))
        return context.get_dummy_value()

    return numba.types.none(array, numba.types.intp, numba.types.float64), generate


@intrinsic
def load_run(_typing: Any, array: Any, index: Any) -> Any:
    """Read ``WIDTH`` consecutive numbers into a register, starting at any ``index``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _number(context, builder, signature, arguments)
        return builder.load(builder.bitcast(start, _lanes.vector.as_pointer()), align=8)

    return _lanes(array, numba.types.intp), generate


@intrinsic
def load_for(_typing: Any, like: Any, array: Any, index: Any) -> Any:
    """``load_run`` for as many lanes as the slots of ``like`` have."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.gep(_data(context, builder, array, arguments[1]), [arguments[2]])
        return builder.load(builder.bitcast(start, _lanes_of(like).vector.as_pointer()), align=8)

    return _lanes_of(like)(like, array, numba.types.intp), generate


@intrinsic
def store_run(_typing: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a register of any width to consecutive numbers, starting at any ``index``."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = _number(context, builder, signature, arguments)
        builder.store(arguments[2], builder.bitcast(start, value.vector.as_pointer()), align=8)
        return context.get_dummy_value()

    return numba.types.none(array, numba.types.intp, value), generate


def _shuffled(builder: Any, first: Any, second: Any, lanes: Iterable[int]) -> Any:
    """A register of the chosen ``lanes``, which count on from ``first`` into ``second``."""
    chosen = list(lanes)
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(chosen))(chosen))


@intrinsic
def repeated(_typing: Any, value: Any) -> Any:
    """Fill a wide register with copies of a narrower one."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        lanes = (lane % value.vector.count for lane in range(WIDE))
        return _shuffled(builder, arguments[0], arguments[0], lanes)

    return _LanesType(WIDE)(value), generate


@intrinsic
def spread_each(_typing: Any, like: Any, array: Any, index: Any) -> Any:
    """Fill a wide register with consecutive numbers, each spread over a slot of ``like``.

    Its product with a ``repeated`` slot holds that slot times each of the numbers.
    """
    width = _lanes_of(like).vector.count

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        start = builder.gep(_data(context, builder, array, arguments[1]), [arguments[2]])
        if width == 1:
            wide = signature.return_type.vector
            return builder.load(builder.bitcast(start, wide.as_pointer()), align=8)
        # Each number is spread as it is loaded, which takes no instruction of its own.
        numbers = (builder.load(builder.gep(start, [_INDEX(i)])) for i in range(WIDE // width))
        parts = [_broadcast(builder, _lanes_of(like).vector, number) for number in numbers]
        while len(parts) > 1:
            lanes = range(2 * parts[0].type.count)
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [_shuffled(builder, first, second, lanes) for first, second in pairs]
        return parts[0]

    return _LanesType(WIDE)(like, array, numba.types.intp), generate


def _broadcast(builder: Any, vector: Any, number: Any) -> Any:
    first = builder.insert_element(vector(ir.Undefined), number, _INDEX(0))
    return _shuffled(builder, first, first, [0] * vector.count)


def _spread(_context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return _broadcast(builder, signature.return_type.vector, arguments[-1])


@intrinsic
def spread(_typing: Any, number: Any) -> Any:
    """A register with the same number in every lane."""
    return _lanes(numba.types.float64), _spread


@intrinsic
def spread_for(_typing: Any, array: Any, number: Any) -> Any:
    """``spread`` for as many lanes as the slots of ``array`` have."""
    return _lanes_of(array)(array, numba.types.float64), _spread


@intrinsic
def width_of(_typing: Any, array: Any) -> Any:
    """The number of lanes in the slots of ``array``, which the compiler knows."""

    def generate(context: Any, *_: Any) -> Any:
        return context.get_constant(numba.types.intp, _lanes_of(array).vector.count)

    return numba.types.intp(array), generate


@intrinsic
def root(_typing: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(value.vector, [value.vector]), f"v{value.vector.count}f64"
        sqrt = cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.{name}")
        return builder.call(sqrt, arguments)

    return value(value), generate


@intrinsic
def magnitude(_typing: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        negative = builder.fcmp_ordered("<", arguments[0], value.vector(None))
        return builder.select(negative, builder.fneg(arguments[0]), arguments[0])

    return value(value), generate


@intrinsic
def first_lanes(_typing: Any, count: Any, value: Any, rest: Any) -> Any:
    """The first ``count`` lanes of one register, followed by the other lanes of another."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(arguments[0].type, value.vector.count)
        counts = _broadcast(builder, kind, arguments[0])
        is_first = builder.icmp_signed("<", kind(list(range(kind.count))), counts)
        return builder.select(is_first, *arguments[1:])

    return value(numba.types.intp, value, rest), generate


@intrinsic
def total(_typing: Any, value: Any) -> Any:
    """The sum of a register's lanes."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        (summed,) = arguments
        while half := summed.type.count // 2:
            halves = (_shuffled(builder, summed, summed, range(i, i + half)) for i in (0, half))
            summed = builder.fadd(*halves)
        return builder.extract_element(summed, _INDEX(0))

    return numba.types.float64(value), generate


def in_any_lane(builder: Any, flags: Any) -> Any:
    """Write the test whether any of a register of flags is set."""
    bits = builder.bitcast(flags, ir.IntType(flags.type.count))
    return builder.icmp_unsigned("!=", bits, bits.type(0))


@intrinsic
def has_nan(_typing: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return in_any_lane(builder, builder.fcmp_unordered("!=", arguments[0], arguments[0]))

    return numba.types.boolean(value), generate


@intrinsic
def has_nonzero(_typing: Any, value: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return in_any_lane(builder, builder.fcmp_unordered("!=", arguments[0], value.vector(None)))

    return numba.types.boolean(value), generate


@intrinsic
def chain(_typing: Any, adjoint: Any, slope: Any) -> Any:
    """``adjoint * slope``, but zero where either is.

    This is the product of the chain rule. A branch that was not taken may hold NaN, and the square
    root in the length of a zero vector has an infinite slope. Neither may spoil the derivative.
    """

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        unused = builder.or_(
            *(builder.fcmp_ordered("==", a, slope.vector(None)) for a in arguments)
        )
        return builder.select(unused, slope.vector(None), builder.fmul(*arguments))

    return slope(adjoint, slope), generate


def _define(symbol: Any, instruction: str) -> None:
    """Let a Python operator act on two registers."""

    @intrinsic
    def apply(_typing: Any, left: Any, right: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=["contract"])

        return left(left, right), generate

    @overload(symbol)
    def _(left, right):  # type: ignore[no-untyped-def]  # Numba compares the two signatures
        if isinstance(left, _LanesType) and left == right:
            return lambda left, right: apply(left, right)


_define(operator.add, "fadd")
_define(operator.iadd, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
