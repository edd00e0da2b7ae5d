"""The types of the entries in a saved surrogate's header."""

from dataclasses import is_dataclass
from functools import cache
from typing import Any, NotRequired, TypedDict, get_args, get_origin, get_type_hints, is_typeddict

from ..report import Report


class _Variable(TypedDict):
    name: str
    shape: list[int]
    family: NotRequired[str]
    args: NotRequired[list[float]]
    kwds: NotRequired[dict[str, float]]
    kind: NotRequired[str]
    bounded: NotRequired[bool]


class _Output(TypedDict):
    name: str
    shape: list[int]
    peak: NotRequired[bool]


class _Nonlinearity(TypedDict):
    rules: list[int]
    accuracy: float
    size: float


class _Element(TypedDict):
    family: str
    degree: int
    lagrange_variant: str
    dpc_variant: str
    discontinuous: bool
    shape: list[int]
    symmetric: bool


class _Field(TypedDict):
    name: str
    element: _Element
    dofs: int
    space: list[str]
    blocks: int


class Header(TypedDict):
    variables: list[_Variable]
    couplings: NotRequired[int]
    outputs: list[_Output]
    steps: NotRequired[int]
    nonlinearity: NotRequired[_Nonlinearity]
    counts: dict[str, int]
    report: Report
    space: list[str]
    cell_space: list[str]
    blocks: list[int]
    derived: NotRequired[list[_Field]]


_hints = cache(get_type_hints)


def check(value: Any, kind: Any = Header, place: str = "header") -> None:
    """Raise ``ValueError`` at the first entry that is missing or is not of its ``kind``.

    Every ``int`` is a count or an index.
    """
    is_record = is_typeddict(kind) or is_dataclass(kind)
    wanted = dict if is_record else get_origin(kind) or kind
    is_whole = type(value) is int and abs(value) < 2**63
    fits = {int: is_whole and value >= 0, float: is_whole or type(value) is float}
    if not fits.get(wanted, type(value) is wanted):
        raise ValueError(f"{place} cannot be {value!r:.30}")
    if is_record:
        for key, hint in _hints(kind).items():
            if key in value:
                check(value[key], hint, f"{place}/{key}")
            elif key in getattr(kind, "__required_keys__", ()):
                raise ValueError(f"{place}/{key} is missing")
    elif wanted in (list, dict):
        for at, entry in enumerate(value) if wanted is list else value.items():
            check(entry, get_args(kind)[-1], f"{place}/{at}")
