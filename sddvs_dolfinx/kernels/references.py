"""Passes a named tuple of arrays to a kernel as one pointer.

Numba passes a tuple by value, with seven numbers for each array, and the arguments of ``march``
hold over a hundred arrays. Copying them at each call takes longer than solving a small system, and
compiling those copies takes longer than compiling the arithmetic.

A ``Reference`` instead writes its tuple into a table of 64-bit words, once. A number takes one
word, an array takes its address and its shape, and a tuple within it takes the words of its own
fields. A kernel reads the fields by their names, as it would read those of the tuple.
"""

import zlib
from functools import cache
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import NativeValue, lower_getattr_generic, models, register_model, unbox

_WORD = ir.IntType(64)


class Reference:
    """A named tuple of numbers, arrays and such tuples. It keeps them alive for the kernels."""

    __slots__ = "_arrays", "_numba_type_", "_words", "address"

    def __init__(self, contents: Any) -> None:
        self._arrays: list[np.ndarray] = []
        words: list[int] = []
        self._numba_type_ = _type_of(self._written(contents, words))
        self._words = np.array(words, np.int64)
        self.address = self._words.ctypes.data

    def __reduce__(self) -> Any:
        raise TypeError("A Reference holds addresses, which mean nothing in another process.")

    def _written(self, value: Any, words: list[int]) -> Any:
        """Append the words of a value, and return a description of its type."""
        if isinstance(value, np.ndarray):
            self._arrays.append(array := np.ascontiguousarray(value))
            words += array.ctypes.data, *array.shape
            return array.dtype, array.ndim
        if isinstance(value, tuple):
            return type(value), *[self._written(field, words) for field in value]
        is_float = isinstance(value, float | np.floating)
        words.append(int(np.float64(value).view(np.int64)) if is_float else int(value))
        return numba.float64 if is_float else numba.int64


class _ReferenceType(numba.types.Type):
    """``fields`` has the first word and the type of each field, by name."""

    def __init__(self, kind: Any, types: list[Any]) -> None:
        self.fields, self.words = {}, 0
        for name, field in zip(kind._fields, types, strict=True):
            self.fields[name] = self.words, field
            self.words += getattr(field, "words", 1 + getattr(field, "ndim", 0))
        # Numba tells types apart by their names, also in its cache.
        super().__init__(f"{kind.__name__}_{zlib.crc32(str(self.fields).encode()):08x}")


@cache
def _type_of(description: Any) -> Any:
    if not isinstance(description, tuple):
        return description
    kind, *rest = description
    if isinstance(kind, np.dtype):
        return numba.types.Array(numba.from_dtype(kind), rest[0], "C")
    return _ReferenceType(kind, [_type_of(field) for field in rest])


@register_model(_ReferenceType)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, frontend_type: Any) -> None:
        super().__init__(manager, frontend_type, _WORD.as_pointer())


@unbox(_ReferenceType)
def _unbox(_kind: Any, reference: Any, c: Any) -> Any:
    address = c.pyapi.object_getattr_string(reference, "address")
    pointer = c.builder.bitcast(c.pyapi.long_as_voidptr(address), _WORD.as_pointer())
    c.pyapi.decref(address)
    return NativeValue(pointer)


@infer_getattr
class _FieldTypes(AttributeTemplate):
    key = _ReferenceType

    def generic_resolve(self, kind: _ReferenceType, name: str) -> Any:
        return kind.fields[name][1] if name in kind.fields else None


@lower_getattr_generic(_ReferenceType)
def _read_field(context: Any, builder: Any, kind: _ReferenceType, words: Any, name: str) -> Any:
    first, field = kind.fields[name]

    def word(index: int, wanted: Any) -> Any:
        place = builder.bitcast(builder.gep(words, [_WORD(first + index)]), wanted.as_pointer())
        loaded = builder.load(place)
        # No kernel changes the table, so the compiler may move this out of a loop.
        loaded.set_metadata("invariant.load", builder.module.add_metadata([]))
        return loaded

    if isinstance(field, _ReferenceType):
        return builder.gep(words, [_WORD(first)])
    if not isinstance(field, numba.types.Array):
        return word(0, context.get_value_type(field))
    array = context.make_array(field)(context, builder)
    shape = [word(1 + axis, _WORD) for axis in range(field.ndim)]
    strides = [_WORD(context.get_abi_sizeof(context.get_data_type(field.dtype)))]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = word(0, array.data.type)
    context.populate_array(
        array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
    )
    return array._getvalue()
