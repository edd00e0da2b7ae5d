"""The user's outputs: as terms for assembly, and whole, to check those terms against."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from ..forms.integrals import Integral, checked, compiled, integrals_of
from ..forms.probes import Probes, locate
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
    """``parts`` has each output's integrals or located points. All calls are collective."""

    def __init__(
        self,
        V: fem.FunctionSpace,
        given: Mapping[str, Any],
        forms: dict[str, Any],
        binding: Binding,
    ) -> None:
        self._V, self._binding, self._forms = V, binding, {}
        self.parts: dict[str, list[Integral] | Probes] = {}
        self.integrals: list[Integral] = []
        for name, output in given.items():
            if name not in forms:
                self.parts[name] = locate(V, output, name)
                continue
            form = binding.with_realisations(forms[name])
            self.parts[name] = integrals = integrals_of(form, V.mesh, f"Output {name!r}")
            if integrals:
                self.integrals += integrals
                self._forms[name] = compiled(
                    binding.with_shared_realisations(form), f"output {name!r}"
                )

    def mismatches(
        self, samples: np.ndarray, solutions: list[np.ndarray], claimed: Mapping[str, np.ndarray]
    ) -> dict[str, float]:
        """How far ``claimed`` values are from the unsplit forms applied to ``solutions``.

        It is relative to the magnitudes that each form adds up, as an output may be zero.
        """
        found, vector = {}, fem.Function(self._V).x
        for name, form in self._forms.items():
            sums = np.empty((2, len(samples)))
            with self._binding.varying() as assign:
                for i, (sample, solution) in enumerate(zip(samples, solutions, strict=True)):
                    assign(sample)
                    vector.array[:] = 0
                    fem.assemble_vector(vector.array, form)
                    vector.scatter_reverse(la.InsertMode.add)
                    weights = vector.array[: len(solution)]
                    sums[:, i] = weights @ solution, np.abs(weights) @ np.abs(solution)
            exact, gross = total(self._V.mesh.comm, sums)
            found[name] = np.abs(claimed[name] - exact).sum() / (gross.sum() or np.inf)
        return found
