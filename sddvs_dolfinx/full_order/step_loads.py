"""The load of each step of a long linear loop, by sparse products in place of an assembly.

The linear form is linear in the states s_k, so L(s) = L(0) + Σ_k (∂L/∂s_k) s_k. UFL derives both
parts from the user's own form. Their sum is compared with that form from time to time, and is not
used again once the two have differed.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type

from ..forms.checks import compiled
from ..forms.integrals import Integral, with_fixed_quadrature
from ..inputs.binding import Binding
from ..inputs.variables import RandomVariable
from ..runtime.limits import SPARE_ROOM
from ..runtime.parallel import global_size
from ..sampling.time_grid import kinds_of_rows
from ..stages.stage import Stage
from .checks import FULL_ACCURACY
from .inverse import MANY_LOADS

#: The products pay for their compilation from this value of steps × dofs on.
_LEAST_WORK = 10**5

#: To bound the memory, the derivatives may take at most this many values during a run.
_MOST_MATRICES = 4

#: The first uses of each derivative are checked. One is too few, as initial states are often zero.
_FIRST_CHECKS = 2

#: After those, one step in this many is checked.
_CHECKED = 50


class StepLoads:
    """A ``LoadAssembler`` that keeps L(0) and ∂L/∂s_k. Making one is collective, a call is not.

    Steps are of the same kind if a part has the same time Constants there, and so the same value.

    Attributes:
        kinds: The kind of L(0) at each step.
        is_random: Whether L(0) depends on the sample.
        has_fixed_derivatives: Whether ∂L/∂s_k is the same at all steps.
        is_trusted: Whether the parts have agreed with the user's form in every check.
    """

    def __init__(self, stage: Stage) -> None:
        u, binding = stage.u, stage.binding
        self._whole = stage.compiled_forms[1]
        self._states = u.functions[1:]
        self._width = binding.sampled.width
        self._times = binding.time_grid.table[:, 0]

        form = u.without_views(with_fixed_quadrature(stage.full_order_equations.L, "L"))
        zeros = {function: ufl.zero(*function.ufl_shape) for function in u.functions}
        self._at_zero = _compiled_unless_empty(ufl.replace(form, zeros))
        self._derivatives = [_compiled_unless_empty(ufl.derivative(form, s)) for s in self._states]

        self.kinds = _kinds_of_steps(stage.integrals.load, binding)
        self.is_random = any(_is_random(i.integrand, binding) for i in stage.integrals.load)
        self._matrix_kinds = _kinds_of_steps(stage.state_integrals, binding)
        self.has_fixed_derivatives = not self._matrix_kinds.any()
        self._has_random_derivatives = any(
            _is_random(i.integrand, binding) for i in stage.state_integrals
        )
        self._size = len(u.function.x.array)
        self._matrices = [
            [None if form is None else fem.create_matrix(form) for form in self._derivatives]
            for _ in range(self._matrix_kinds.max() + 1)
        ]
        self.is_trusted = True
        self._sample = np.empty(0)
        #: By kind, for the present sample: L(0), ∂L/∂s_k by k, and the uses of those.
        self._loads: dict[int, np.ndarray] = {}
        self._products: dict[int, dict[int, Any]] = {}
        self._uses = np.zeros(len(self._matrices), int)

    @staticmethod
    def pays(stage: Stage) -> bool:
        """Whether a stage is linear, has states, and runs long enough on a large enough mesh."""
        steps = len(stage.binding.time_grid)
        is_long = steps >= MANY_LOADS and steps * global_size(stage.V) >= _LEAST_WORK
        if stage.is_nonlinear or not is_long or not stage.state_integrals:
            return False
        return bool(_kinds_of_steps(stage.state_integrals, stage.binding).max() < _MOST_MATRICES)

    def __call__(self, load: np.ndarray, row: np.ndarray) -> None:
        if not np.array_equal(row[: self._width], self._sample):
            self._begin(row[: self._width].copy())
        step = np.searchsorted(self._times, row[self._width])
        kind = self._matrix_kinds[step]
        parts = self._parts(kind, self.kinds[step]) if self.is_trusted else []
        self._uses[kind] += 1
        if parts and self._uses[kind] > _FIRST_CHECKS and step % _CHECKED:
            load += sum(parts)
            return
        fem.assemble_vector(load, self._whole)
        # In bending, the terms of a row cancel. So their own size sets the round-off.
        terms = [
            abs(matrix) @ np.abs(self._states[k].x.array)
            for k, matrix in self._products.get(kind, {}).items()
        ]
        size = max((np.abs(part).max(initial=0) for part in parts + terms), default=0)
        self.is_trusted &= bool((np.abs(load - sum(parts)) <= FULL_ACCURACY * size).all())

    def assemble_next(self) -> None:
        """Let the next calls assemble the user's form itself, and check the parts against it."""
        self._uses[:] = 0

    def at_zero(self, kind: int) -> np.ndarray:
        """L(0) for the sample of the last call. The variables must hold a step of this kind."""
        if (load := self._loads.get(kind)) is None:
            load = np.zeros(self._size)
            if self._at_zero is not None:
                fem.assemble_vector(load, self._at_zero)
            if len(self._loads) * self._size < SPARE_ROOM:
                self._loads[kind] = load
        return load

    def derivatives(self, kind: int = 0) -> dict[int, Any]:
        """The same for the sparse matrix ∂L/∂s_k of each state k that the form holds."""
        if kind not in self._products:
            found = {}
            for k, matrix in enumerate(self._matrices[kind]):
                if matrix is not None:
                    matrix.set_value(0.0)
                    fem.assemble_matrix(matrix, self._derivatives[k])
                    # SciPy is slow on small blocks. The matrix's further ghosts have no entries.
                    found[k] = matrix.to_scipy(ghosted=True).tocsr()[: self._size, : self._size]
            self._products[kind] = found
        return self._products[kind]

    def _begin(self, sample: np.ndarray) -> None:
        """Forget all that depends on the last sample."""
        self._sample = sample
        self.assemble_next()
        if self._has_random_derivatives:
            self._products = {}
        if self.is_random:
            self._loads = {}

    def _parts(self, kind: int, load_kind: int) -> list[np.ndarray]:
        """L(0), and then each product (∂L/∂s_k) s_k."""
        products = [m @ self._states[k].x.array for k, m in self.derivatives(kind).items()]
        return [self.at_zero(load_kind), *products]


def _compiled_unless_empty(form: Any) -> fem.Form | None:
    form = expand_derivatives(form)
    return None if form.empty() else compiled(form, "L")


def _kinds_of_steps(integrals: Sequence[Integral], binding: Binding) -> np.ndarray:
    """A number for each step. Two steps share it if the integrals' time Constants agree there."""
    ticks = np.concatenate(
        [np.empty(0, int), *(binding.time_columns_in(i.integrand) for i in integrals)]
    )
    return kinds_of_rows(binding.time_grid.table[:, np.unique(ticks)])


def _is_random(integrand: Any, binding: Binding) -> bool:
    variables = (isinstance(c, RandomVariable) for c in extract_type(integrand, ufl.Constant))
    return any(variables) or any(f in binding.fields for f in extract_coefficients(integrand))
