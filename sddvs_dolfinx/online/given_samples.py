"""Reads the samples that a user gives: arrays by position, and whatever has names by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError, warn
from .columns import Columns

type Items = list[tuple[Any, Any]]


def read(inputs: Columns, xi: Any) -> np.ndarray:
    """One sample or a batch as a finite ``(n, d)`` array."""
    batch = _as_array(inputs, xi)
    given = batch.shape
    batch = np.atleast_2d(batch)
    if batch.ndim > 2 or batch.shape[1] != inputs.width:
        hint = ""
        if len(given) == 2 and given[0] == inputs.width:
            hint = " It looks transposed: pass xi.T."
        elif len(given) == 1 and inputs.width == 1:
            hint = " For a batch of one variable, pass xi[:, None]."
        raise InputError(
            f"A sample has {inputs.width} values ({inputs.listed()}), and a batch has one sample "
            f"in each row, but the shape given is {given}.{hint}"
        )
    if not np.isfinite(batch).all():
        row, column = np.argwhere(~np.isfinite(batch))[0]
        raise InputError(
            f"Sample {row} has {inputs.names[column]} = {batch[row, column]}. "
            "Remove or replace values that are NaN or infinite."
        )
    return np.ascontiguousarray(batch)


def _as_array(inputs: Columns, xi: Any) -> np.ndarray:
    if isinstance(xi, Mapping):
        return _by_name(inputs, list(xi.items()))
    items, has_rows = _labelled(xi)
    if items is None:
        if isinstance(xi, list | tuple) and any(map(_has_names, xi)):
            return np.vstack([read(inputs, row) for row in xi])
        return _numbers(xi, "A sample")
    if _names_any(inputs, items):
        return _by_name(inputs, items, has_rows)
    if not has_rows and _is_name(inputs, getattr(xi, "name", None)):  # one column of a table
        return _by_name(inputs, [(xi.name, np.asarray(xi))])
    if has_rows and any(_is_name(inputs, label) for label in getattr(xi, "index", ())):
        raise InputError(
            "The table has the names of the inputs on its rows, but each row must be a sample. "
            "It looks transposed: pass xi.T."
        )
    if text := [label for label, _ in items if _is_text(label)]:
        warn(
            f"No label of these samples, such as {text[0]!r}, is the name of an input, so they "
            f"are read by position as: {inputs.listed()}. Rename them, or pass a plain array."
        )
    values = [_numbers(value, f"The value of {label!r}") for label, value in items]
    if has_rows:
        return np.column_stack(values) if values else np.empty((0, 0))
    return np.concatenate([np.empty(0), *(value.ravel() for value in values)])


def _labelled(xi: Any) -> tuple[Items | None, bool]:
    """The labels and values of a table or a record, and whether it is a table. Else None."""
    if hasattr(xi, "dims") and hasattr(xi, "to_pandas") and xi.ndim in (1, 2):  # xarray
        xi = xi.to_pandas()
    if names := getattr(getattr(xi, "dtype", None), "names", None):  # NumPy
        return [(name, xi[name]) for name in names], xi.ndim > 0
    if isinstance(xi, tuple) and hasattr(xi, "_fields"):
        return list(zip(xi._fields, xi, strict=True)), False
    if hasattr(xi, "items") and hasattr(xi, "index"):  # pandas, whose labels may repeat
        return list(xi.items()), xi.ndim > 1
    for attribute in ("column_names", "columns"):  # Arrow, Polars
        if hasattr(xi, attribute):
            return [(name, xi[name]) for name in getattr(xi, attribute)], True
    return None, False


def _has_names(row: Any) -> bool:
    if type(row) in (list, tuple) or isinstance(row, float | int):  # quick, for long lists
        return False
    return isinstance(row, Mapping) or _labelled(row)[0] is not None


def _is_text(label: Any) -> bool:
    return any(map(_is_text, label)) if isinstance(label, tuple) else isinstance(label, str | bytes)


def _is_name(inputs: Columns, label: Any) -> bool:
    return isinstance(label, str) and label in inputs.places


def _names_any(inputs: Columns, items: Items) -> bool:
    return any(_is_name(inputs, label) for label, _ in items)


def _by_name(inputs: Columns, items: Items, has_rows: bool = False) -> np.ndarray:
    given = [
        part
        for name, value in items
        if _is_name(inputs, name)
        for part in _placed(inputs, name, value, has_rows)
    ]
    counts = {len(array) for _, array in given} - {1}
    if len(counts) > 1:
        raise InputError(f"The values hold {sorted(counts)} samples. Give each as many.")
    batch = np.empty((counts.pop() if counts else 1, inputs.width))
    times_given = np.zeros(inputs.width, int)
    for columns, array in given:
        batch[:, columns] = array
        times_given[columns] += 1
    for column in np.flatnonzero(times_given != 1):
        fault = "is given twice" if times_given[column] else "is missing"
        message = f"{inputs.names[column]!r} {fault}. Give each of: {inputs.listed()}."
        unknown = [name for name, _ in items if not _is_name(inputs, name)]
        if unknown and not times_given[column]:
            message += (
                f" No random variable of this problem is named {unknown[0]!r}. A variable counts "
                "only if a form or a condition uses it."
            )
        raise InputError(message)
    return batch


def _placed(inputs: Columns, name: str, value: Any, has_rows: bool) -> list[tuple[slice, Any]]:
    """Where the value under one name goes, with a row for each sample."""
    columns, shape = inputs.places[name]
    if shape and not has_rows:
        entries, is_table = _labelled(value)
        own = set(inputs.names[columns])
        if entries := [entry for entry in entries or () if entry[0] in own]:
            return [part for entry in entries for part in _placed(inputs, *entry, is_table)]
    array = _numbers(value, f"The value of {name!r}")
    is_batch = array.ndim > 0 and array.shape[1:] == shape
    if not is_batch and (has_rows or array.shape != shape):
        raise InputError(
            f"{name!r} has shape {shape}, but its value has shape {array.shape}. Give one "
            "value, or one for each sample along the first axis."
            + (f" A table may have a column for each entry, as in '{name}[0]'." if shape else "")
        )
    return [(columns, array.reshape(-1, columns.stop - columns.start))]


def _numbers(value: Any, subject: str) -> np.ndarray:
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O":  # as from a table that also holds text
            array = np.array(array.tolist())
        if array.dtype.kind not in "biuf":
            raise TypeError(f"its type is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise InputError(f"{subject} must be an array of real numbers: {error}.") from error
    if np.ma.is_masked(value):
        return np.where(value.mask, np.nan, array)
    return array.astype(np.float64, copy=False)
