"""Finds the random variables of a problem, and gives them the values of a sample."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from ..errors import InputError
from ..internals import mark_of, storage_of
from ..online.laws import Measurements
from ..online.samples import Inputs
from ..parallel import together
from .correlation import correlated
from .records import take_up
from .variables import RandomVariable


class Binding:
    """Ties the columns of a sample to the Constants in some forms, expressions and conditions.

    A random field's sum over its modes is replaced by one Function, its realisation, so that
    the size of a compiled kernel does not depend on the number of modes.
    """

    def __init__(
        self,
        mesh: Any,
        uses: Sequence[Any],
        bcs: Sequence[fem.DirichletBC],
        correlation: Any = None,
    ) -> None:
        variables = {
            constant.serial: constant
            for use in uses
            for constant in extract_type(use, ufl.Constant)
            if isinstance(constant, RandomVariable)
        }
        found = {serial: (v.record, v.value) for serial, v in variables.items()}
        for bc in bcs:
            if (record := mark_of(bc)) is not None:
                found[record.serial] = record, storage_of(bc)
        if not found:
            raise InputError(
                "No random variable appears in a, L, bcs or outputs. Put the RandomVariable itself "
                "into the form in place of a Constant: its .value is only a fixed number."
            )
        serials = sorted(found)
        records = [found[serial][0] for serial in serials]
        with together(mesh.comm):
            self.inputs = correlated(Inputs([r.description for r in records]), correlation)
        if len(set(mesh.comm.allgather(_fingerprint(self.inputs, correlation)))) > 1:
            raise InputError(
                "The measurements or correlations differ between MPI ranks. Give each rank all "
                "of them: broadcast what one rank has read or drawn."
            )
        self._columns = dict(zip(serials, self.inputs.columns.values(), strict=True))
        self._storage = [(found[serial][1], self._columns[serial]) for serial in serials]
        fields = [variables[s].field for s in sorted(variables) if variables[s].field is not None]
        shelves = dict.fromkeys(field.shelf for field in fields)
        self._shared = {shelf: shelf.functions[0].copy() for shelf in shelves}
        #: The random field that each realisation stands for. Those of a shelf share their memory.
        self.fields = {fem.Function(f.space, self._shared[f.shelf].x): f for f in fields}
        take_up(records, mesh.ufl_domain())

    def columns(self, variable: RandomVariable) -> np.ndarray:
        """A variable's columns, in the variable's shape."""
        span = self._columns[variable.serial]
        return np.arange(span.start, span.stop).reshape(variable.ufl_shape)

    def columns_of_condition(self, bc: fem.DirichletBC) -> range:
        """The columns that give a plain boundary condition its value; none if it is fixed."""
        if (record := mark_of(bc)) is None:
            return range(0)
        return range(self.inputs.width)[self._columns[record.serial]]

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


def _fingerprint(inputs: Inputs, correlation: Any) -> tuple[Any, ...]:
    """The data that users read from files or draw at random, as ranks may do differently."""
    tables = [v.law.rows for v in inputs.variables if isinstance(v.law, Measurements)]
    pairs = frozenset((correlation or {}).items())
    return pairs, *(hashlib.sha256(table.tobytes()).digest() for table in tables)


def _replaced(form: Any, mapping: dict[Any, Any]) -> Any:
    return ufl.replace(form, mapping) if mapping and form is not None else form
