"""A user's problem after checking: it can be solved whole, or split and assembled."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..errors import InputError
from ..forms.boundary import Boundary, RandomDirichletBC, checked_conditions
from ..forms.integrals import checked, deep_recursion, integrals_of, space_of
from ..forms.probes import locate
from ..forms.terms import Separator
from ..inputs.binding import Binding
from ..internals import compiling
from .affine import AffineProblem
from .assembly import assemble
from .full_solver import FullSolver
from .full_system import FullSystem
from .layout import Layout
from .partition import partition


class Discretisation:
    """Takes the arguments of ``RandomProblem``. Everything here is collective."""

    @deep_recursion()
    def __init__(
        self, a: Any, L: Any, bcs: Any, subdomains: Any, outputs: Any, petsc_options: Any
    ) -> None:
        self.V = V = space_of(a)
        a, L = checked(a, 2, V, "a"), checked(L, 1, V, "L")
        if V.mesh.geometry.x.dtype != np.float64:
            raise InputError("The mesh is in single precision. Create it with dtype=np.float64.")
        bcs, outputs = checked_conditions(bcs, V), _mapping(outputs, "outputs")
        self._options = _mapping(petsc_options, "petsc_options")
        functionals = {
            name: checked(output, 1, V, f"Output {name!r}")
            for name, output in outputs.items()
            if isinstance(output, ufl.BaseForm | ufl.core.expr.Expr | fem.Form)
        }
        data = [bc.expression for bc in bcs if isinstance(bc, RandomDirichletBC)]
        plain = [bc for bc in bcs if not isinstance(bc, RandomDirichletBC)]
        uses = [use for use in (a, L, *functionals.values(), *data) if use is not None]
        self.binding = Binding(V.mesh, uses, plain)

        def analysed(form: Any, name: str) -> tuple[Any, list[Any]]:
            form = self.binding.with_realisations(form)
            integrals = integrals_of(form, V.mesh, name)
            return (form if integrals else None), integrals

        (self._a, self._a_integrals), (self._L, self._L_integrals) = (
            analysed(a, "a"),
            analysed(L, "L"),
        )
        if self._a is None:
            raise InputError("a is zero, so the problem is singular. Check its terms.")
        self._outputs: dict[str, Any] = {
            name: analysed(functionals[name], f"Output {name!r}")[1]
            if name in functionals
            else locate(V, output, name)
            for name, output in outputs.items()
        }
        self.partition = partition(V, subdomains, a, L)
        self._boundary = Boundary(V, bcs, self.binding)

    @cached_property
    def _compiled(self) -> tuple[fem.Form, fem.Form | None]:
        try:
            with deep_recursion(), compiling():
                a, L = (self.binding.with_shared_realisations(f) for f in (self._a, self._L))
                return fem.form(a), fem.form(L)
        except (RuntimeError, ValueError, TypeError, NotImplementedError) as error:
            raise InputError(
                f"DOLFINx cannot compile a or L: {error} Try them in a plain LinearProblem."
            ) from error

    @cached_property
    def layout(self) -> Layout:
        functionals = [
            i for output in self._outputs.values() if isinstance(output, list) for i in output
        ]
        integrals = self._a_integrals + self._L_integrals + functionals
        return Layout(self.V, self.partition, integrals, self._boundary.dofs)

    def full_solver(self) -> FullSolver:
        system = FullSystem(self.V, *self._compiled, self._boundary, self.binding)
        return FullSolver(system, self._options)

    @deep_recursion()
    def affine(self, accuracy: float, seed: int) -> AffineProblem:
        """Split and assemble, with the present values of the ordinary Constants and Functions."""
        separator = Separator(self.V.mesh, self.binding, self.partition.owners, accuracy, seed)
        integrals = self._a_integrals, self._L_integrals, self._outputs
        return assemble(
            self.V, self._compiled[0], *integrals, self._boundary, separator, self.layout
        )


def _mapping(given: Any, name: str) -> dict[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise InputError(f"{name} must be a dictionary whose keys are strings.")
    return dict(given)
