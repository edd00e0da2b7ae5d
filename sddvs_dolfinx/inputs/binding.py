"""Finds the random variables of a problem, and gives them the values of a sample."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from ..errors import InputError, warn
from ..internals import mark_of
from ..online.samples import Inputs
from .variables import RandomVariable, unclaimed


class Binding:
    """Ties the columns of a sample to the Constants in some forms, expressions and conditions.

    A random field's sum over its modes is replaced by one Function, its realisation, so that
    the size of a compiled kernel does not depend on the number of modes.
    """

    def __init__(self, mesh: Any, uses: Sequence[Any], bcs: Sequence[fem.DirichletBC]) -> None:
        variables = {
            constant.serial: constant
            for use in uses
            for constant in extract_type(use, ufl.Constant)
            if isinstance(constant, RandomVariable)
        }
        found = {serial: (v.description, v.value) for serial, v in variables.items()}
        for bc in bcs:
            if (mark := mark_of(bc)) is not None:
                found[mark[0]] = mark[1], bc.g.value
        serials = sorted(found)
        self.inputs = Inputs([found[serial][0] for serial in serials])
        self._columns = dict(zip(serials, self.inputs.columns.values(), strict=True))
        self._storage = [(found[serial][1], self._columns[serial]) for serial in serials]
        fields = [variables[s].field for s in sorted(variables) if variables[s].field is not None]
        shelves = dict.fromkeys(field.shelf for field in fields)
        self._shared = {shelf: shelf.functions[0].copy() for shelf in shelves}
        #: The random field that each realisation stands for. Those of a shelf share their memory.
        self.fields = {fem.Function(f.space, self._shared[f.shelf].x): f for f in fields}
        _warn_of_unused(mesh, serials)

    def columns(self, variable: RandomVariable) -> np.ndarray:
        """A variable's columns, in the variable's shape."""
        span = self._columns[variable.serial]
        return np.arange(span.start, span.stop).reshape(variable.ufl_shape)

    def columns_of_condition(self, bc: fem.DirichletBC) -> range:
        """The columns that give a plain boundary condition its value; none if it is fixed."""
        mark = mark_of(bc)
        return range(0) if mark is None else range(self.inputs.width)[self._columns[mark[0]]]

    def with_realisations(self, form: Any) -> Any:
        """A form or expression for splitting, with a Function of its own for each field."""
        return _replaced(form, {f.stored_sum: function for function, f in self.fields.items()})

    def with_shared_realisations(self, form: Any) -> Any:
        """From ``with_realisations``, the same form with the fewest Functions to pack."""
        return _replaced(
            form, {function: self._shared[f.shelf] for function, f in self.fields.items()}
        )

    @contextmanager
    def varying(self, cells: np.ndarray | None = None) -> Iterator[Callable[[np.ndarray], None]]:
        """Yield a function that assigns a sample, and put the user's values back at the end.

        Fields are updated on ``cells`` only, or everywhere if that is None.
        """
        updates = []
        for function, field in self.fields.items():
            dofs = field.dofs
            if cells is not None:
                dofs = dofs[np.isin(dofs, field.space.dofmap.list[cells], kind="table")]
            modes = np.array([mode.x.array[dofs] for mode in field.stored])
            updates.append((function.x.array, dofs, modes, field))

        def assign(sample: np.ndarray) -> None:
            for storage, span in self._storage:
                storage[...] = sample[span].reshape(storage.shape)
            for array, dofs, modes, field in updates:
                array[dofs] = (np.sqrt(field.eigenvalues) * field.variable.value) @ modes

        saved = [storage.copy() for storage, _ in self._storage]
        try:
            yield assign
        finally:
            for (storage, _), value in zip(self._storage, saved, strict=True):
                storage[...] = value


def _replaced(form: Any, mapping: dict[Any, Any]) -> Any:
    return ufl.replace(form, mapping) if mapping and form is not None else form


def _warn_of_unused(mesh: Any, used: list[int]) -> None:
    """Warn, once, of variables on this mesh that no problem has used."""
    for serial in used:
        unclaimed.pop(serial, None)
    idle = [v for v in list(unclaimed.values()) if v.ufl_domain() is mesh.ufl_domain()]
    for variable in idle:
        del unclaimed[variable.serial]
    if not used:
        raise InputError(
            "No random variable appears in a, L, bcs or outputs. Put the RandomVariable itself "
            "into the form in place of a Constant: its .value is only a fixed number."
        )
    if idle:
        names = ", ".join(repr(variable.name or str(variable)) for variable in idle)
        warn(
            f"No form or condition of this problem uses the random variable {names}, so samples "
            "have no column for it. If it should act, use the variable itself, not its .value."
        )
