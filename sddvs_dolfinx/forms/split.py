"""Writes a UFL expression as a sum of scalar factors times parameter-free expressions."""

from collections.abc import Callable, Iterable
from enum import Flag, auto
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc

from ..errors import InputError
from ..inputs.binding import Binding
from ..inputs.variables import RandomVariable
from ..online.program import ONE, Factor, Graph, Op
from .scalars import Scalars, field_terms, summands, unsupported

#: Most terms in one integral.
MAX_TERMS = 2000

#: A product of sums with more terms than this is separated numerically instead.
_MOST_EXPANDED = 200

_UNIT = uc.IntValue(1)


class Piece(NamedTuple):
    """``factor(ξ) * mixed(x, ξ) * spatial(x)``. ``mixed`` is None if the split is exact."""

    factor: Factor
    mixed: Any
    spatial: Any


class _Holds(Flag):
    CHANCE = auto()
    POSITION = auto()
    ARGUMENT = auto()


class Splitter:
    """Splits expressions that are in index notation and have their derivatives applied.

    Ordinary scalar Constants are read now, and become part of the factors.
    """

    def __init__(self, mesh: Any, binding: Binding, graph: Graph) -> None:
        self._mesh, self._binding, self._graph = mesh, binding, graph
        self._scalars = Scalars(binding, graph)
        self._one = graph.number(1)
        self._contents: dict[Any, _Holds] = {}
        self._pieces: dict[Any, list[Piece]] = {}

    def __call__(self, node: Any) -> list[Piece]:
        if node not in self._pieces:
            self._pieces[node] = self._merged(self._split(node))
        return self._pieces[node]

    def _holds(self, node: Any) -> _Holds:
        if node not in self._contents:
            holds = _Holds(0)
            match node:
                case RandomVariable():
                    holds = _Holds.CHANCE
                case uc.Argument():
                    holds = _Holds.ARGUMENT | _Holds.POSITION
                case uc.Coefficient() if node in self._binding.fields:
                    holds = _Holds.CHANCE | _Holds.POSITION
                case uc.Coefficient() | uc.GeometricQuantity():
                    holds = _Holds.POSITION
            for operand in node.ufl_operands:
                holds |= self._holds(operand)
            self._contents[node] = holds
        return self._contents[node]

    def _merged(self, pieces: Iterable[Piece]) -> list[Piece]:
        """Add up the factors of pieces that are otherwise the same, and drop zeros."""
        factors: dict[tuple[Any, Any], list[Factor]] = {}
        for factor, mixed, spatial in pieces:
            if not isinstance(spatial, uc.Zero):
                factors.setdefault((mixed, spatial), []).append(factor)
        _check_count(len(factors))
        merged = (Piece(self._graph.add(summed), *key) for key, summed in factors.items())
        return [piece for piece in merged if piece.factor.scale]

    def _split(self, node: Any) -> list[Piece]:
        holds, operands = self._holds(node), node.ufl_operands
        if _Holds.POSITION not in holds and not node.ufl_shape and not node.ufl_free_indices:
            return [Piece(self._scalars(node), None, _UNIT)]
        if _Holds.CHANCE not in holds:
            return [Piece(self._one, None, node)]
        if (terms := field_terms(self._binding, node)) is not None:
            return [
                Piece(Factor(float(scale), self._graph.column(int(column)).node), None, mode)
                for column, scale, mode in zip(*terms, strict=True)
            ]
        match node:
            case uc.Sum():
                return [piece for term in summands(node) for piece in self(term)]
            case uc.Variable():
                return self(operands[0])
            case uc.Indexed() | uc.ComponentTensor() | uc.IndexSum():
                return self._mapped(operands[0], lambda part: type(node)(part, operands[1]))
            case uc.Restricted():
                return [
                    Piece(factor, None if mixed is None else mixed(node.side()), part(node.side()))
                    for factor, mixed, part in self(operands[0])
                ]
            case uc.ListTensor():
                return self._listed(operands)
            case uc.Product():
                return self._product(node)
            case uc.Division():
                return self._quotient(*operands)
            case uc.Power():
                return self._power(node)
            case uc.Conditional():
                return self._conditional(*operands)
        return self._entrywise(node)

    def _mapped(self, operand: Any, linear: Callable[[Any], Any]) -> list[Piece]:
        return [Piece(factor, mixed, linear(spatial)) for factor, mixed, spatial in self(operand)]

    def _listed(self, rows: tuple[Any, ...]) -> list[Piece]:
        zeros = [_zero_like(row) for row in rows]
        return [
            Piece(factor, mixed, uc.ListTensor(*zeros[:i], spatial, *zeros[i + 1 :]))
            for i, row in enumerate(rows)
            for factor, mixed, spatial in self(row)
        ]

    def _product(self, node: Any) -> list[Piece]:
        left, right = map(self, node.ufl_operands)
        if len(left) * len(right) > max(_MOST_EXPANDED, len(left), len(right)):
            if _Holds.ARGUMENT not in self._holds(node):
                return self._entrywise(node)
            left, right = (
                self(side) if _Holds.ARGUMENT in self._holds(side) else self._entrywise(side)
                for side in node.ufl_operands
            )
        return self._expanded(left, right)

    def _expanded(self, left: list[Piece], right: list[Piece]) -> list[Piece]:
        _check_count(len(left) * len(right))
        return [
            Piece(
                self._graph.multiply(a.factor, b.factor),
                b.mixed if a.mixed is None else a.mixed if b.mixed is None else a.mixed * b.mixed,
                uc.Product(a.spatial, b.spatial),
            )
            for a in left
            for b in right
        ]

    def _quotient(self, above: Any, below: Any) -> list[Piece]:
        divisors = self(below)
        if len(divisors) != 1 or divisors[0].mixed is not None:
            return self._expanded(self(above), [Piece(self._one, 1 / below, _UNIT)])
        divisor, _, part = divisors[0]
        return [
            Piece(self._graph.apply(Op.DIVIDE, factor, divisor), mixed, uc.Division(spatial, part))
            for factor, mixed, spatial in self(above)
        ]

    def _power(self, node: Any) -> list[Piece]:
        base, exponent = node.ufl_operands
        pieces = self(base)
        if self._holds(exponent) or any(piece.mixed is not None for piece in pieces):
            return self._entrywise(node)
        power = self._scalars(exponent).scale
        if power.is_integer() and len(pieces) == 1:
            factor = self._graph.apply(Op.POWER, pieces[0].factor, Factor(power, ONE))
            return [Piece(factor, None, pieces[0].spatial ** int(power))]
        if power in (2, 3, 4) and len(pieces) ** power <= _MOST_EXPANDED:
            expanded = pieces
            for _ in range(int(power) - 1):
                expanded = self._merged(self._expanded(expanded, pieces))
            return expanded
        return self._entrywise(node)

    def _conditional(self, condition: Any, *branches: Any) -> list[Piece]:
        holds, pieces = self._holds(condition), []
        for taken, branch in zip((condition, ufl.Not(condition)), branches, strict=True):
            for factor, mixed, spatial in self(branch):
                if mixed is not None or holds == _Holds.CHANCE | _Holds.POSITION:
                    mixed = ufl.conditional(taken, _UNIT if mixed is None else mixed, 0)
                elif _Holds.POSITION in holds:
                    spatial = ufl.conditional(taken, spatial, _zero_like(spatial))
                if _Holds.POSITION not in holds:
                    factor = self._graph.apply(Op.GATE, self._scalars(taken), factor)
                pieces.append(Piece(factor, mixed, spatial))
        return pieces

    def _entrywise(self, node: Any) -> list[Piece]:
        """One piece for each entry: a factor, or a mixed one if it depends on position too."""
        holds = self._holds(node)
        if _Holds.ARGUMENT in holds:
            raise unsupported(node)
        free = tuple(uc.Index(count) for count in node.ufl_free_indices)
        axes = ufl.indices(len(node.ufl_shape))
        if not free and not axes:
            is_mixed = _Holds.POSITION in holds
            return [Piece(self._one, node, _UNIT)] if is_mixed else self(node)
        tensor = ufl.as_tensor(node[axes] if axes else node, free + axes) if free else node
        _check_count(int(np.prod(tensor.ufl_shape)))
        pieces = []
        for entry in np.ndindex(tensor.ufl_shape):
            # A Constant and not a literal, so that all entries share one compiled kernel.
            unit = fem.Constant(self._mesh, np.zeros(tensor.ufl_shape))
            unit.value[entry] = 1
            spatial = ufl.as_tensor(unit[free + axes], axes) if free else unit
            if _Holds.POSITION in holds:
                pieces.append(Piece(self._one, tensor[entry], spatial))
            else:
                pieces.append(Piece(self._scalars(tensor, entry), None, spatial))
        return pieces


def _zero_like(node: Any) -> Any:
    return uc.Zero(node.ufl_shape, node.ufl_free_indices, node.ufl_index_dimensions)


def _check_count(count: int) -> None:
    if count > MAX_TERMS:
        raise InputError(
            f"An integrand splits into {count} terms or more, and the limit is {MAX_TERMS}. Use "
            "fewer modes, or multiply the random coefficients together before they meet the test "
            "and trial functions, so that their product can be separated numerically."
        )
