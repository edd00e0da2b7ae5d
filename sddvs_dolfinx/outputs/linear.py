"""The user's outputs: as terms for assembly, and whole, to check those terms against."""

import zlib
from collections.abc import Mapping
from copy import copy
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from ..forms.integrals import Integral, checked, compiled, integrals_of
from ..forms.point_values import Probes, locate
from ..inputs.binding import Binding
from ..parallel import total


def output_forms(V: fem.FunctionSpace, outputs: Mapping[str, Any]) -> dict[str, Any]:
    """The outputs that are meant as forms, checked."""
    return {
        name: checked(output, 1, V, f"Output {name!r}")
        for name, output in outputs.items()
        if isinstance(output, ufl.BaseForm | ufl.core.expr.Expr | fem.Form)
    }


class Outputs:
    """Forms and points, by name. All calls are collective."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        given: Mapping[str, Any],
        forms: dict[str, Any],
        binding: Binding,
    ) -> None:
        self._V, self._binding, self._forms = V, binding, {}
        self._parts: dict[str, Any] = dict.fromkeys(given)
        self._points = {name: copy(points) for name, points in given.items() if name not in forms}
        self._geometry: int | None = None
        self.integrals: list[Integral] = []
        self.parts()
        for name in forms:
            form = binding.with_realisations(forms[name])
            self._parts[name] = integrals = integrals_of(form, V.mesh, f"Output {name!r}")
            if integrals:
                self.integrals += integrals
                self._forms[name] = compiled(
                    binding.with_shared_realisations(form), f"output {name!r}"
                )

    def parts(self) -> dict[str, list[Integral] | Probes]:
        """Each output's integrals or located points."""
        geometry = zlib.crc32(self._V.mesh.geometry.x)
        if any(self._V.mesh.comm.allgather(geometry != self._geometry)):  # the mesh may be moved
            self._parts |= {name: locate(self._V, p, name) for name, p in self._points.items()}
        self._geometry = geometry
        return self._parts

    def unsplit(
        self, samples: np.ndarray, solutions: np.ndarray
    ) -> dict[str, tuple[np.ndarray, float]]:
        """Each form applied to the columns of ``solutions``, and the round-off in that."""
        found, vector = {}, fem.Function(self._V).x
        for name, form in self._forms.items():
            sums = np.empty((2, len(samples)))
            with self._binding.varying() as assign:
                for i, (sample, solution) in enumerate(zip(samples, solutions.T, strict=True)):
                    assign(sample)
                    vector.array[:] = 0
                    fem.assemble_vector(vector.array, form)
                    vector.scatter_reverse(la.InsertMode.add)
                    weights = vector.array[: len(solution)]
                    sums[:, i] = weights @ solution, np.abs(weights) @ np.abs(solution)
            exact, gross = total(self._V.mesh.comm, sums)
            found[name] = exact, 1e-12 * gross.mean()
        return found
