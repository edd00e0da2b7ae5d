"""Makes DOLFINx Functions from a surrogate's modes."""

from typing import Any

import numpy as np
from dolfinx import fem

from .forms.point_values import parts_of
from .online.basis import Basis


class Functions:
    """A basis on the user's space ``V``, with the cell tags of its subdomains."""

    def __init__(self, V: fem.FunctionSpace, basis: Basis, subdomains: Any) -> None:
        self.V, self.basis, self.subdomains = V, basis, subdomains
        self._blank = fem.Function(V)

    def make(self, owned: np.ndarray, name: str) -> fem.Function:
        """A Function that also carries the subdomains, for ``write_paraview``. Collective."""
        function = as_function(self._blank, owned, name)
        function.subdomains = self.subdomains
        return function

    @property
    def is_nodal(self) -> bool:
        """Whether each dof is a value at a point, and not a moment."""
        return all(part.element.interpolation_ident for part in parts_of(self.V))


def as_function(blank: fem.Function, owned: np.ndarray, name: str) -> fem.Function:
    """A copy of ``blank`` with other values. Copies share MPI communicators, which are few."""
    function = blank.copy()
    function.name = name
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function
