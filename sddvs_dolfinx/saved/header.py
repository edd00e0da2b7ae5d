"""The keys and types of the JSON header of a saved surrogate, and the check of a header."""

from dataclasses import is_dataclass
from functools import cache
from types import UnionType
from typing import (
    Any,
    NotRequired,
    TypedDict,
    Union,
    get_args,
    get_origin,
    get_type_hints,
    is_typeddict,
)

from ..report import Report


class VariableEntry(TypedDict):
    """An input. It has a SciPy ``family`` with arguments, or a ``kind`` of law held in arrays."""

    name: str
    shape: list[int]
    family: NotRequired[str]
    args: NotRequired[list[float]]
    kwds: NotRequired[dict[str, float]]
    kind: NotRequired[str]
    bounded: NotRequired[bool]


class OutputEntry(TypedDict):
    name: str
    shape: list[int]
    peak: NotRequired[bool]


class NonlinearityEntry(TypedDict):
    """``rules`` has the superelement of each term, and ``polynomials`` says which are exact."""

    rules: list[int]
    polynomials: NotRequired[list[int]]
    accuracy: float
    size: float


class ElementEntry(TypedDict):
    """A finite element, by the arguments of ``basix.ufl.element``."""

    family: str
    degree: int
    lagrange_variant: str
    dpc_variant: str
    discontinuous: bool
    shape: list[int]
    symmetric: bool


class DerivedFieldEntry(TypedDict):
    """``space`` names the arrays in which the field's space differs from the solution's."""

    name: str
    element: ElementEntry
    dofs: int
    space: list[str]
    blocks: int


class SavedHeader(TypedDict):
    """The whole header, apart from the keys "format" and "version"."""

    variables: list[VariableEntry]
    couplings: NotRequired[int]
    outputs: list[OutputEntry]
    steps: NotRequired[int]
    nonlinearity: NotRequired[NonlinearityEntry]
    counts: dict[str, int]
    report: Report
    space: list[str]
    cell_space: list[str]
    blocks: list[int]
    derived: NotRequired[list[DerivedFieldEntry]]


_hints = cache(get_type_hints)


def check_types(value: Any, kind: Any = SavedHeader, place: str = "header") -> None:
    """Raise ``ValueError`` at the first entry that is missing or is not of its ``kind``.

    Every ``int`` in a header is a count or an index, so it must not be negative.
    """
    if get_origin(kind) in (Union, UnionType):  # an entry that may be None
        if value is not None:
            check_types(value, get_args(kind)[0], place)
        return
    is_record = is_typeddict(kind) or is_dataclass(kind)
    wanted = dict if is_record else get_origin(kind) or kind
    is_whole = type(value) is int and abs(value) < 2**63
    fits = {int: is_whole and value >= 0, float: is_whole or type(value) is float}
    if not fits.get(wanted, type(value) is wanted):
        raise ValueError(f"{place} cannot be {value!r:.30}")
    if is_record:
        for key, hint in _hints(kind).items():
            if key in value:
                check_types(value[key], hint, f"{place}/{key}")
            elif key in getattr(kind, "__required_keys__", ()):
                raise ValueError(f"{place}/{key} is missing")
    elif wanted in (list, dict):
        for at, entry in enumerate(value) if wanted is list else value.items():
            check_types(entry, get_args(kind)[-1], f"{place}/{at}")
