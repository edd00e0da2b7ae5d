"""A Function of our own in place of the user's ``u``, which no call may change."""

from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_coefficients

from ..errors import InputError


class StandIn:
    """Also stands in for ``u.sub(i)`` and ``u.split()``, which share the values of ``u``.

    UFL takes those for Functions of their own, so they would silently count as fixed data.
    All calls are collective.
    """

    def __init__(self, V: fem.FunctionSpace, u: Any) -> None:
        is_on_V = isinstance(u, fem.Function) and u.function_space == V
        if u is not None and not is_on_V:
            raise InputError(
                "u must be a fem.Function on the space of the trial function, as in LinearProblem."
            )
        self.user, self.function = u, fem.Function(V)
        self._views = {(): self.function}

    def assign(self, owned: np.ndarray) -> None:
        self.function.x.array[: len(owned)] = owned
        self.function.x.scatter_forward()

    def aliases(self, expression: Any) -> list[fem.Function]:
        """The Functions in a form or expression that are ``u`` or a view of it."""
        if self.user is None:
            return []
        functions, comm = extract_coefficients(expression), self.function.function_space.mesh.comm
        shared = [
            isinstance(f, fem.Function) and np.shares_memory(f.x.array, self.user.x.array)
            for f in functions
        ]
        anywhere = np.any(comm.allgather(shared), axis=0)  # a rank may have no dofs
        return [f for f, is_alias in zip(functions, anywhere, strict=True) if is_alias]

    def substituted(self, expression: Any) -> Any:
        """With views of the same kind, so that UFL picks the quadrature that the user would get."""
        mapping = {f: self._view(f.function_space.component()) for f in self.aliases(expression)}
        return ufl.replace(expression, mapping) if mapping else expression

    def without_views(self, expression: Any) -> Any:
        """From ``substituted``, the same in terms of the whole ``function``."""
        mapping = {
            view: reduce(lambda whole, i: ufl.split(whole)[i], component, self.function)
            for component, view in self._views.items()
            if component
        }
        return ufl.replace(expression, mapping) if mapping else expression

    def _view(self, component: Any) -> fem.Function:
        if (key := tuple(component)) not in self._views:
            self._views[key] = self._view(key[:-1]).sub(key[-1])
        return self._views[key]
