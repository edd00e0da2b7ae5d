"""All outputs and derived fields of one problem, ready to be evaluated in full or reduced."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any

import numpy as np
from dolfinx import fem

from ..errors import InputError
from ..forms.integrals import Integral, deep_recursion, integrals_of
from ..forms.point_values import Probes, locate
from ..inputs.binding import Binding
from ..online.derived import DISPLACEMENT
from ..parallel import together, total
from ..subdomains.dof_layout import Layout
from . import plain, sites
from .declaration import (
    Derived,
    Functional,
    LinearForm,
    Probe,
    Request,
    mapped,
    subject_of,
    warn_of_stale_solutions,
)
from .requests import At, Maximum
from .stand_in import StandIn
from .tables import Key, Table, tabulate


class Kind(Enum):
    LINEAR = auto()  # assembled with the equations, as terms on the dofs
    INTEGRAL = auto()
    POINTS = auto()
    MAXIMUM = auto()
    FIELD = auto()


@dataclass(frozen=True)
class Output:
    """A linear output has ``terms``, and any other has ``sites``. A field has a ``blank``."""

    kind: Kind
    subject: str
    shape: tuple[int, ...]
    read: plain.Reader
    terms: Sequence[Integral] | Probes = ()
    sites: Sequence["sites.Sites"] = ()
    blank: Any = None


class Outputs:
    """By name, in ``items``. All calls are collective."""

    def __init__(self, requests: dict[str, Request], u: StandIn, binding: Binding) -> None:
        self._u, self._binding, self._V = u, binding, u.function.function_space
        requests = mapped(requests, binding.with_realisations)
        warn_of_stale_solutions(self._V, u, requests, binding)
        self._requests = mapped(requests, u.substituted)
        self._integrals = {
            name: integrals_of(r.expression, self._V.mesh, subject_of(name, r))
            for name, r in self._requests.items()
            if isinstance(r, LinearForm | Functional)
        }
        #: Those of all forms. One over interior facets may widen the interface.
        self.integrals = [integral for own in self._integrals.values() for integral in own]
        #: Those that the user asked for, and that have a tolerance.
        self.names = [name for name in requests if name != DISPLACEMENT]
        self._geometry: int | None = None
        self.refresh()

    @deep_recursion()
    def refresh(self) -> None:
        """Find the points again if the mesh was moved."""
        geometry = zlib.crc32(self._V.mesh.geometry.x)
        if any(self._V.mesh.comm.allgather(geometry != self._geometry)):
            self.items = {name: self._prepared(name, r) for name, r in self._requests.items()}
        self._geometry = geometry

    def _prepared(self, name: str, request: Request) -> Output:
        mesh, u, subject = self._V.mesh, self._u.function, subject_of(name, request)
        whole = self._binding.with_shared_realisations(request.expression)
        match request:
            case LinearForm() | Functional() if not self._integrals[name]:
                return Output(Kind.LINEAR, subject, (), lambda: np.zeros(1))
            case LinearForm():
                read = plain.of_linear_form(whole, u, subject)
                return Output(Kind.LINEAR, subject, (), read, self._integrals[name])
            case Probe():
                probes = locate(self._V, request.points, name)
                return Output(
                    Kind.LINEAR, subject, probes.shape, plain.of_probes(probes, u), probes
                )
            case Functional():
                found = [
                    s for i in self._integrals[name] for s in sites.of_integral(i, mesh, subject)
                ]
                return Output(
                    Kind.INTEGRAL, subject, (), plain.of_functional(whole, subject), (), found
                )
            case At():
                shape, found = sites.of_points(request, mesh, name)
                read = plain.of_points(whole, found, int(np.prod(shape)), mesh, subject)
                return Output(Kind.POINTS, subject, shape, read, (), found)
            case Maximum():
                found = [sites.of_maximum(request, name)]
                read = plain.of_maximum(whole, found[0], mesh, subject)
                return Output(Kind.MAXIMUM, subject, (), read, (), found)
            case Derived():
                blank = fem.Function(request.W)
                read = plain.of_field(whole, blank, subject)
                found = [sites.of_field(request.expression, request.W)]
                return Output(Kind.FIELD, subject, (), read, (), found, blank)

    def linear_terms(self) -> dict[str, Sequence[Integral] | Probes]:
        return {name: item.terms for name, item in self.items.items() if item.kind is Kind.LINEAR}

    @deep_recursion()
    def tables(self, layout: Layout) -> dict[str, dict[Key, Table]]:
        """For each output that is not linear, with the present values of all fixed data."""
        return {
            name: tabulate(item.sites, self._u, self._binding, layout, item.subject)
            for name, item in self.items.items()
            if item.kind is not Kind.LINEAR
        }

    def of_functions(self, samples: np.ndarray, solutions: Any) -> dict[str, np.ndarray]:
        """What plain DOLFINx gives for each sample and its vector of owned dofs.

        Each array is ``(entries, samples)``, and spread over the ranks: a field by its dofs, and
        any other wholly on rank 0.
        """
        comm, columns = self._V.mesh.comm, []
        items = {name: self.items[name] for name in self.names}
        if not items:
            return {}
        with self._binding.varying() as assign:
            for sample, solution in zip(samples, solutions, strict=True):
                self._u.assign(solution)
                with together(comm), np.errstate(all="ignore"):
                    assign(sample)
                    columns.append([item.read() for item in items.values()])
        found = {}
        for (name, item), own in zip(items.items(), zip(*columns, strict=True), strict=True):
            values = np.column_stack(own)
            if item.kind is Kind.MAXIMUM:
                values = np.max(comm.allgather(values), axis=0)
            elif item.kind is not Kind.FIELD:
                values = total(comm, values)
            found[name] = values if item.kind is Kind.FIELD or comm.rank == 0 else values[:0]
        return found

    def of_solutions(self, samples: np.ndarray, solutions: Any) -> dict[str, np.ndarray]:
        """``of_functions`` for full solutions, where every output must be finite."""
        found = self.of_functions(samples, solutions)
        for name, values in found.items():
            failures = total(self._V.mesh.comm, (~np.isfinite(values)).sum(axis=0))
            for sample in samples[failures > 0]:
                raise InputError(
                    f"{self.items[name].subject} is not finite for some samples, such as "
                    f"{self._binding.inputs.describe(sample)}. Keep its roots, logarithms and "
                    "divisors defined, as with ufl.max_value."
                )
        return found
