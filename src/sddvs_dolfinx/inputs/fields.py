"""Random fields: truncated Karhunen-Loève expansions that go into UFL forms."""

import numbers
import weakref
from collections.abc import Sequence
from functools import cache
from typing import Any

import basix
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, la
from threadpoolctl import ThreadpoolController

from ..errors import InputError, warn, whole_number
from ..online.samples import check_distribution
from ..parallel import together
from .karhunen_loeve import MOST_TERMS, expand
from .nodes import nodes_of
from .variables import RandomVariable

_LEAST_RESOLVED = 0.7
_STANDARD_NORMAL = scipy.stats.norm()
_thread_pools = cache(ThreadpoolController)  # finding them takes as long as a small field

#: An indicator on each mesh, by the mesh's id, for later fields to copy.
_indicators: "weakref.WeakValueDictionary[int, fem.Function]" = weakref.WeakValueDictionary()


class RandomField:
    """The field ``mean + Σ sqrt(λ_i) ξ_i φ_i(x)``, with (λ_i, φ_i) the covariance's eigenpairs.

    Put ``expression`` into forms. Making a field is collective.

    Args:
        W: A scalar Lagrange or DG space, for the modes.
        covariance: A ``Matern``, or a function that takes points ``(n, gdim)`` and
            ``(m, gdim)`` and returns their covariances ``(n, m)``.
        terms: The number of terms. If None, ``energy`` decides it.
        energy: The share of the variance to keep.
        mean: A number or a scalar UFL expression, which may be random itself.
        distribution: A frozen ``scipy.stats`` distribution for each ξ_i; standard normal if
            None. It is not rescaled: the field's covariance is multiplied by its variance.
        cells: Indices of this rank's cells that the field varies on; the whole mesh if None.
            Elsewhere the field equals ``mean``.
        name: The name of its variable in samples, reports and plots.

    Attributes:
        expression: The field, as a UFL expression.
        fluctuation: The sum alone, not cut off at the edge of ``cells``.
        variable: The ``RandomVariable`` ξ, of shape ``(terms,)``.
        eigenvalues: The λ_i, descending.
        modes: The φ_i: Functions in ``space``, orthonormal in L2 over the cells.
        energy: The share that the terms keep of the variance of the field interpolated in W.
        resolved: The share of the covariance's variance that interpolation in W keeps.
        error: An estimate of the largest relative residual of an eigenpair.
    """

    def __init__(
        self,
        W: fem.FunctionSpace,
        covariance: Any,
        *,
        terms: int | None = None,
        energy: float = 0.99,
        mean: Any = 0.0,
        distribution: Any = None,
        cells: Any = None,
        name: str | None = None,
    ) -> None:
        _check_space(W)
        mesh = W.mesh
        distribution = _STANDARD_NORMAL if distribution is None else distribution
        with together(mesh.comm):
            terms = _checked_size(terms, energy)
            mean = _checked_mean(mean)
            check_distribution(distribution, name)
            listed = None if cells is None else _checked_cells(cells, mesh)
        chosen = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local)
        if listed is not None:
            indicator = _indicator(mesh, listed)
            dofs = indicator.function_space.dofmap.list[: len(chosen), 0]
            chosen = np.flatnonzero(indicator.x.array[dofs])
        if not any(mesh.comm.allgather(len(chosen))):
            raise InputError("cells is empty. Check the tag or group that it was taken from.")

        blank = fem.Function(W)
        # On these many small products, NumPy's and SciPy's BLAS threads only hold each other up.
        with _thread_pools().limit(limits=1, user_api="blas"):
            nodes = nodes_of(blank, chosen)
            expansion = expand(nodes, covariance, terms, energy)
        if expansion.resolved < _LEAST_RESOLVED:
            warn(
                f"The mesh is too coarse for the covariance: its space holds only "
                f"{expansion.resolved:.0%} of the variance. Use cells smaller than the "
                "correlation length."
            )

        self.space = W
        self.eigenvalues = expansion.eigenvalues
        self.energy = min(float(self.eigenvalues.sum()) / expansion.variance, 1.0)
        self.resolved = expansion.resolved
        self.error = expansion.error
        self.variable = RandomVariable(mesh, distribution, shape=self.eigenvalues.shape, name=name)
        self.variable.field = self
        blank.x.array[:] = 0
        self.modes: list[fem.Function] = []
        for index, values in enumerate(expansion.modes.T):
            mode = blank.copy()  # copies share MPI communicators, of which there are few
            mode.name = f"{name or 'field'}_mode_{index}"
            mode.x.array[nodes.dofs] = values
            mode.x.scatter_forward()
            self.modes.append(mode)
        scales = np.sqrt(self.eigenvalues).tolist()
        summands = [scales[i] * self.variable[i] * mode for i, mode in enumerate(self.modes)]
        self.fluctuation = ufl.variable(_balanced_sum(summands))
        local = self.fluctuation if listed is None else indicator * self.fluctuation
        self.expression = mean + local

    def __repr__(self) -> str:
        name = f" {self.variable.name!r}" if self.variable.name else ""
        return f"<RandomField{name}: {len(self.modes)} terms, {self.energy:.2%} of the variance>"


def _balanced_sum(summands: Sequence[Any]) -> Any:
    """A sum of logarithmic depth, since UFL recurses over it."""
    half = len(summands) // 2
    return _balanced_sum(summands[:half]) + _balanced_sum(summands[half:]) if half else summands[0]


def _indicator(mesh: Any, cells: np.ndarray) -> fem.Function:
    """The DG0 Function that is 1 on the cells that any rank lists, and 0 elsewhere."""
    earlier: Any = _indicators.get(id(mesh))
    # Garbage collection may have taken it on some ranks only.
    if all(mesh.comm.allgather(earlier is not None)):
        indicator = earlier.copy()
    else:
        indicator = _indicators[id(mesh)] = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    indicator.name = "indicator"
    values = indicator.x.array
    values[:] = 0
    values[indicator.function_space.dofmap.list[cells, 0]] = 1
    indicator.x.scatter_reverse(la.InsertMode.add)
    np.minimum(values, 1, out=values)
    indicator.x.scatter_forward()
    return indicator


def _check_space(W: Any) -> None:
    remedy = 'Make one with fem.functionspace(mesh, ("Lagrange", 1)).'
    if not isinstance(W, fem.FunctionSpace):
        raise InputError(
            f"The first argument of RandomField is a function space, not a {type(W).__name__}. "
            + remedy
        )
    if W.component():
        raise InputError("A random field cannot live in a sub-space. Pass W.collapse()[0].")
    element = W.ufl_element()
    scalar = not (element.is_mixed or element.is_quadrature or element.reference_value_shape)
    if not (
        scalar
        and element.element_family == basix.ElementFamily.P
        and element.basix_element.interpolation_is_identity
    ):
        raise InputError(
            f"A random field needs a scalar Lagrange or DG space, not {element}. {remedy}"
        )
    if W.mesh.geometry.x.dtype != np.float64:
        raise InputError("A random field needs a mesh in double precision: use dtype=np.float64.")


def _checked_size(terms: Any, energy: Any) -> int | None:
    if isinstance(energy, bool) or not (
        isinstance(energy, numbers.Real) and 0 < float(energy) <= 1
    ):
        raise InputError(f"energy must be a share above 0 and up to 1, like 0.99, not {energy!r}.")
    if terms is None:
        return None
    if whole_number(terms, "terms") > MOST_TERMS:
        raise InputError(f"terms={terms} is above the limit of {MOST_TERMS}. Ask for fewer.")
    return int(terms)


def _checked_mean(mean: Any) -> Any:
    if isinstance(mean, ufl.core.expr.Expr):
        if not (mean.ufl_shape or mean.ufl_free_indices or ufl.algorithms.extract_arguments(mean)):
            return mean
    elif isinstance(mean, numbers.Real) and np.isfinite(float(mean)):
        return float(mean)
    raise InputError(
        "mean must be a finite number or a scalar UFL expression with no test or trial "
        f"function, not {mean!r}. For another RandomField, pass its .expression."
    )


def _checked_cells(cells: Any, mesh: Any) -> np.ndarray:
    indices = np.asarray(cells)
    if indices.ndim != 1 or (indices.size and indices.dtype.kind not in "iu"):
        raise InputError(
            "cells must be a flat array of cell indices, such as cell_tags.find(tag). "
            "Turn a mask into indices with numpy.flatnonzero."
        )
    index_map = mesh.topology.index_map(mesh.topology.dim)
    count = index_map.size_local + index_map.num_ghosts
    outside = indices[(indices < 0) | (indices >= count)]
    if outside.size:
        raise InputError(
            f"cells holds the index {outside[0]}, but this rank has {count} cells. Pass local "
            "indices of cells (not facets), such as cell_tags.find(tag)."
        )
    return indices.astype(np.int32)
