"""The common elementary operations, and their slopes, on a whole register at once.

The C library takes one number at a time, which would be most of the work at the points of a
cubature. The formulas here treat all lanes alike. They give NaN outside the range in which they
are right to round-off, and so does an operation that has no formula. The interpreter leaves such
lanes to the functions of ``Op``, which remain the definition.

The formulas run while a kernel is compiled, and write its instructions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from ..graph.operations import Op
from .lanes import in_any_lane

#: ln 2 and π/2 as sums. All parts but the last end in zero bits, so their multiples are exact.
_LN_2 = 6.93147180369123816490e-01, 1.90821492927058770002e-10
_HALF_PI = 1.57079632673412561417, 6.07710050630396597660e-11, 2.02226624879595063154e-21

#: Up to this angle, the multiples of those parts of π/2 are exact.
_LARGEST_ANGLE = 1e5

#: The exponential of a number up to this size neither overflows nor loses digits to underflow.
_LARGEST_EXPONENT = 700.0

#: A power that is found as exp(y) has y times the round-off of y. Up to this y, that is 1e-14.
_LARGEST_LOGARITHM = 40.0

#: Whole exponents with up to so many bits are multiplied out, which also serves a negative base.
_EXPONENT_BITS = 4

#: The layout of a double: the bits of its fraction, and the bias of its exponent.
_FRACTION_BITS, _BIAS = 52, 1023

#: Adding this rounds a number to a whole one, which then stands in the last bits of the sum.
_ROUNDER = 1.5 * 2.0**_FRACTION_BITS


@dataclass(frozen=True)
class _Register:
    """A register of the kernel that is being compiled. Arithmetic on it writes instructions."""

    builder: Any
    value: Any

    def of(self, other: "_Register | float") -> Any:
        return other.value if isinstance(other, _Register) else self.value.type(float(other))

    def _apply(self, instruction: str, left: Any, right: Any) -> "_Register":
        write = getattr(self.builder, instruction)
        return _Register(self.builder, write(self.of(left), self.of(right), flags=["contract"]))

    def __add__(self, other: Any) -> "_Register":
        return self._apply("fadd", self, other)

    def __sub__(self, other: Any) -> "_Register":
        return self._apply("fsub", self, other)

    def __mul__(self, other: Any) -> "_Register":
        return self._apply("fmul", self, other)

    def __truediv__(self, other: Any) -> "_Register":
        return self._apply("fdiv", self, other)

    def __rtruediv__(self, other: Any) -> "_Register":
        return self._apply("fdiv", other, self)

    def __neg__(self) -> "_Register":
        return self * -1

    def __abs__(self) -> "_Register":
        return self.with_bits(lambda bits: self.builder.and_(bits, bits.type(2**63 - 1)))

    def where(self, relation: str, other: Any, then: Any, otherwise: Any = math.nan) -> "_Register":
        """``then`` in the lanes that stand in this relation to ``other``, which NaN never does."""
        holds = self.builder.fcmp_ordered(relation, self.value, self.of(other))
        chosen = self.builder.select(holds, self.of(then), self.of(otherwise))
        return _Register(self.builder, chosen)

    def with_bits(self, change: Callable[[Any], Any]) -> "_Register":
        kind = self.value.type
        bits = self.builder.bitcast(self.value, ir.VectorType(ir.IntType(64), kind.count))
        return _Register(self.builder, self.builder.bitcast(change(bits), kind))


def _rounded(x: _Register) -> _Register:
    return x + _ROUNDER - _ROUNDER


def _halved(whole: _Register) -> tuple[_Register, _Register]:
    """The quotient and the remainder of a whole number over two."""
    half = _rounded(whole * 0.5 - 0.25)
    return half, whole - half * 2


def _series(x: _Register, coefficients: Sequence[float]) -> _Register:
    """A polynomial. Each of those below ends where its terms fall under round-off."""
    summed = x * coefficients[-1] + coefficients[-2]
    for coefficient in coefficients[-3::-1]:
        summed = summed * x + coefficient
    return summed


def _two_to(whole: _Register) -> _Register:
    biased = whole + (_ROUNDER + _BIAS)
    return biased.with_bits(lambda bits: whole.builder.shl(bits, bits.type(_FRACTION_BITS)))


def _exp(x: _Register) -> _Register:
    """With x = k ln 2 + r, this is 2ᵏ exp r."""
    k = _rounded(x * (1 / math.log(2)))
    near = _series(x - k * _LN_2[0] - k * _LN_2[1], [1 / math.factorial(n) for n in range(14)])
    return abs(x).where("<", _LARGEST_EXPONENT, near * _two_to(k))


def _ln(x: _Register) -> _Register:
    """With x = 2ᵏ m and m near one, this is k ln 2 + 2 artanh((m - 1) / (m + 1))."""
    builder = x.builder

    def exponent(bits: Any) -> Any:
        rounder = builder.bitcast(x.of(_ROUNDER), bits.type)
        return builder.or_(builder.lshr(bits, bits.type(_FRACTION_BITS)), rounder)

    k = (x * math.sqrt(2)).with_bits(exponent) - (_ROUNDER + _BIAS)
    m = x * _two_to(-k)
    s = (m - 1) / (m + 1)
    found = s * _series(s * s, [2 / (2 * n + 1) for n in range(11)]) + k * _LN_2[1] + k * _LN_2[0]
    return x.where(">", 0, abs(k).where("<", _LARGEST_EXPONENT, found))


def _sin(x: _Register, quarters: int = 0) -> _Register:
    """The sine of x plus some quarter turns. With x = k π/2 + r, that is ± sin r or ± cos r."""
    k = _rounded(x * (2 / math.pi))
    r = x - k * _HALF_PI[0] - k * _HALF_PI[1] - k * _HALF_PI[2]
    even, odd = ([(-1) ** n / math.factorial(2 * n + i) for n in range(9)] for i in (0, 1))
    halves, is_cosine = _halved(k + quarters)
    found = is_cosine.where("==", 0, r * _series(r * r, odd), _series(r * r, even))
    return abs(x).where("<", _LARGEST_ANGLE, _halved(halves)[1].where("==", 0, found, -found))


def _power(a: _Register, b: _Register) -> _Register:
    builder = a.builder
    left, square, product = abs(b), a, _Register(builder, a.of(1))
    for _ in range(_EXPONENT_BITS):
        left, bit = _halved(left)
        product, square = bit.where("==", 0, product, product * square), square * square
    whole = b.where("==", _rounded(b), left.where("==", 0, b.where("<", 0, 1 / product, product)))

    # Most exponents are whole numbers, so the rest is skipped unless a lane needs it.
    found = cgutils.alloca_once_value(builder, whole.value)
    with builder.if_then(in_any_lane(builder, builder.fcmp_unordered("!=", *[whole.value] * 2))):
        logarithm = b * _ln(a)
        general = abs(logarithm).where("<", _LARGEST_LOGARITHM, _exp(logarithm))
        builder.store(whole.where("==", whole, whole, general).value, found)
    return _Register(builder, builder.load(found))


def _of_the_chosen(a: _Register, _b: _Register, y: _Register) -> tuple[_Register, _Register]:
    return y.where("==", a, 1, 0), y.where("==", a, 0, 1)


_VALUES: dict[Op, Callable[..., Any]] = {
    Op.POWER: _power,
    Op.GATE: lambda a, b: a.where("==", 0, 0, b),
    Op.LESS: lambda a, b: a.where("<", b, 1, 0),
    Op.EQUAL: lambda a, b: a.where("==", b, 1, 0),
    Op.MIN: lambda a, b: a.where("<", b, a, a.where(">=", b, b)),
    Op.MAX: lambda a, b: a.where(">", b, a, a.where("<=", b, b)),
    Op.ABS: lambda a, b: abs(a),
    Op.EXP: lambda a, b: _exp(a),
    Op.LN: lambda a, b: _ln(a),
    Op.COS: lambda a, b: _sin(a, 1),
    Op.SIN: lambda a, b: _sin(a),
}

_SLOPES: dict[Op, Callable[..., Any]] = {
    **{op: op.slopes for op in (Op.DIVIDE, Op.LESS, Op.EQUAL, Op.SQRT, Op.EXP, Op.LN)},
    Op.POWER: lambda a, b, y: (b * _power(a, b - 1), a.where(">", 0, y * _ln(a), 0)),
    Op.GATE: lambda a, b, y: (0, a.where("==", 0, 0, 1)),
    Op.MIN: _of_the_chosen,
    Op.MAX: _of_the_chosen,
    Op.ABS: lambda a, b, y: (a.where("==", 0, 0, a / y), 0),
    Op.COS: lambda a, b, y: (_sin(a, 2), 0),
    Op.SIN: lambda a, b, y: (_sin(a, 1), 0),
}


def _jump(builder: Any, arguments: Any, formulas: dict[Op, Any], count: int) -> list[Any]:
    """Write a jump to the formula for the first argument, and return its ``count`` registers."""
    registers = [_Register(builder, argument) for argument in arguments[1:]]
    results = [cgutils.alloca_once_value(builder, registers[0].of(math.nan)) for _ in range(count)]
    done = builder.append_basic_block()
    jump = builder.switch(arguments[0], done)
    for op, formula in formulas.items():
        jump.add_case(int(op), block := builder.append_basic_block())
        builder.position_at_end(block)
        found = formula(*registers)
        for result, register in zip(results, found if count > 1 else [found], strict=True):
            builder.store(registers[0].of(register), result)
        builder.branch(done)
    builder.position_at_end(done)
    return [builder.load(result) for result in results]


@intrinsic
def vector_value(_typing: Any, op: Any, a: Any, b: Any) -> Any:
    """The value of an elementary operation in each lane, or NaN."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return _jump(builder, arguments, _VALUES, 1)[0]

    return a(numba.int64, a, b), generate


@intrinsic
def vector_slopes(_typing: Any, op: Any, a: Any, b: Any, value: Any) -> Any:
    """Its derivatives by ``a`` and by ``b`` in each lane, or NaN."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        slopes = _jump(builder, arguments, _SLOPES, 2)
        return context.make_tuple(builder, signature.return_type, slopes)

    return numba.types.UniTuple(a, 2)(numba.int64, a, b, value), generate
