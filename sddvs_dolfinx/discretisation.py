"""A user's problem after checking: it can be solved whole, or split and assembled."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from .errors import InputError
from .forms.boundary import Boundary, RandomDirichletBC, checked_conditions
from .forms.integrals import checked, compiled, deep_recursion, integrals_of, space_of
from .forms.shapes import Shape
from .forms.terms import Role, Separator
from .inputs.binding import Binding
from .outputs.collection import Outputs
from .outputs.declaration import declared
from .outputs.moved import pulled_back
from .outputs.stand_in import StandIn
from .subdomains.affine_problem import AffineProblem
from .subdomains.assembly import assemble
from .subdomains.dof_layout import Layout
from .subdomains.partition import partition
from .whole_domain.solver import FullSolver
from .whole_domain.system import FullSystem

#: Samples on which a displacement must turn no cell inside out before anything is solved.
_SURVEYED = 4096


class Discretisation:
    """Takes the arguments of ``RandomProblem``. Everything here is collective."""

    @deep_recursion()
    def __init__(
        self,
        a: Any,
        L: Any,
        bcs: Any,
        subdomains: Any,
        outputs: Any = None,
        petsc_options: Any = None,
        correlation: Any = None,
        u: Any = None,
        derived: Any = None,
        displacement: Any = None,
    ) -> None:
        self.V = V = space_of(a)
        a, L = checked(a, 2, V, "a"), checked(L, 1, V, "L")
        if V.mesh.geometry.x.dtype != np.float64:
            raise InputError("The mesh is in single precision. Create it with dtype=np.float64.")
        bcs, outputs = checked_conditions(bcs, V), _mapping(outputs, "outputs")
        self._options = _mapping(petsc_options, "petsc_options")
        stand_in = StandIn(V, u)
        requests = declared(V, stand_in, outputs, _mapping(derived, "derived"))
        self.shape = shape = None if displacement is None else Shape(V.mesh, displacement)
        if shape is not None:
            a, L, requests = (
                shape.form(a, "a"),
                shape.form(L, "L"),
                pulled_back(requests, shape, stand_in),
            )
            bcs = [_pulled_back(bc, shape) for bc in bcs]
        data = [bc.expression for bc in bcs if isinstance(bc, RandomDirichletBC)]
        plain = [bc for bc in bcs if not isinstance(bc, RandomDirichletBC)]
        asked = [request.expression for request in requests.values()]
        uses = [use for use in (a, L, *asked, *data, shape and shape.given) if use is not None]
        self.binding = Binding(V.mesh, uses, plain, correlation)

        self._a, self._L = map(self.binding.with_realisations, (a, L))
        self._a_integrals = integrals_of(self._a, V.mesh, "a")
        self._L_integrals = integrals_of(self._L, V.mesh, "L")
        if not self._a_integrals:
            raise InputError("a is zero, so the problem is singular. Check its terms.")
        self.outputs = Outputs(requests, stand_in, self.binding)
        self.partition = partition(V, subdomains, a, L)
        self._boundary = Boundary(V, bcs, self.binding)

    @cached_property
    def _compiled(self) -> tuple[fem.Form, fem.Form | None]:
        a, L = map(self.binding.with_shared_realisations, (self._a, self._L))
        return compiled(a, "a"), compiled(L, "L") if self._L_integrals else None

    @cached_property
    def layout(self) -> Layout:
        integrals = self._a_integrals + self._L_integrals + self.outputs.integrals
        return Layout(self.V, self.partition, integrals, self._boundary.dofs)

    def full_solver(self) -> FullSolver:
        system = FullSystem(self.V, *self._compiled, self._boundary, self.binding, self.shape)
        return FullSolver(system, self._options)

    @deep_recursion()
    def affine(self, seed: int, accuracy: float, output_accuracy: float) -> AffineProblem:
        """Split and assemble, with the present values of the ordinary Constants and Functions.

        Coefficients that do not split are separated to the given accuracies.
        """
        if self.shape is not None:
            survey = self.binding.inputs.draw(_SURVEYED, np.random.default_rng([seed, 4]))
            self.shape.check(self.binding, survey)
        accuracies = dict.fromkeys(Role, accuracy) | {Role.OUTPUT: output_accuracy}
        separator = Separator(self.V.mesh, self.binding, self.partition.owners, accuracies, seed)
        self.outputs.refresh()
        integrals = self._a_integrals, self._L_integrals, self.outputs.linear_terms()
        affine = assemble(
            self.V, self._compiled[0], *integrals, self._boundary, separator, self.layout
        )
        if self.shape is None:
            return affine
        return replace(affine, guards=self.shape.guards(self.binding, affine.graph))

    def is_stale(self) -> bool:
        """Whether the mesh or the data of the displacement changed, which are read only once."""
        return self.shape is not None and self.shape.has_changed()


def _pulled_back(bc: Any, shape: Shape) -> Any:
    if not isinstance(bc, RandomDirichletBC):
        return bc
    return replace(bc, expression=shape.expression(bc.expression, bc.space))


def _mapping(given: Any, name: str) -> dict[str, Any]:
    given = {} if given is None else given
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise InputError(f"{name} must be a dictionary whose keys are strings.")
    return dict(given)
