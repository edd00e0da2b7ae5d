"""The derived fields in a saved surrogate: their blocks as arrays, and back on any numbering."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import fem

from ..online.derived import PointBlock, on_used_points
from ..online.model import ReducedModel
from ..online.operations import Op
from ..online.pointwise import Integrand, Points
from ..subdomains.dof_layout import global_dofs
from .archive import Archive, require
from .model import read_program


def arrays_of(block: PointBlock) -> Iterator[tuple[str, np.ndarray]]:
    points, readout = block.points, block.readout
    yield from ((f"program/{k}", array) for k, array in points.integrand.program._asdict().items())
    yield "results", points.integrand.results
    yield from ((name, getattr(points, name)) for name in ("data", "modes", "nodes"))
    yield "dofs", block.dofs
    yield from (("weights", readout.data), ("columns", readout.indices), ("starts", readout.indptr))


def read_block(
    file: Archive, at: str, model: ReducedModel, W: fem.FunctionSpace, renumber: Any
) -> tuple[np.ndarray, PointBlock | None]:
    """The owned dofs of ``W`` that a block gives, by ``renumber``, and its part for them."""
    dofs = file.indices(at + "dofs", renumber.shape[1])
    onto = renumber[:, dofs]
    if not len(rows := np.unique(onto.indices)):
        return rows, None
    points = _read_points(file, at, model)
    width = len(points.integrand.results)
    require(width == np.prod(W.value_shape), "a derived field has another shape")
    columns = file.indices(at + "columns", len(points) * width)
    starts = file.indices(at + "starts", len(columns) + 1, len(dofs) + 1)
    is_ordered = starts[0] == 0 and starts[-1] == len(columns) and (np.diff(starts) >= 0).all()
    require(is_ordered, "a derived field is malformed")
    arrays = file.numbers(at + "weights", len(columns)), columns, starts
    readout = onto[rows].tocsr() @ scipy.sparse.csr_array(arrays, (len(dofs), len(points) * width))
    used, readout = on_used_points(readout, width)
    order = np.argsort(
        np.append(readout.indices, 0)[readout.indptr[:-1]], kind="stable"
    )  # by point
    return rows, PointBlock(global_dofs(W, rows[order]), readout[order], points[used])


def _read_points(file: Archive, at: str, model: ReducedModel) -> Points:
    program, nodes = (
        read_program(file, at + "program/"),
        file.indices(at + "nodes", len(model.program.ops)),
    )
    data = file.array(at + "data")  # a branch that is not taken may hold NaN
    require(data.ndim == 2 and data.dtype == np.float64, "a derived field has no data")
    modes = file.numbers(at + "modes", len(data), None, len(nodes))
    given = np.flatnonzero(program.ops == Op.GIVEN)
    first = 1 + model.inputs.width
    count = first + data.shape[1] + modes.shape[1]
    require(len(given) == count == given[-1] + 1, "a derived field's inputs do not match")
    leaves, results = given[first + data.shape[1] :], file.indices(at + "results", len(program.ops))
    return Points(
        Integrand(program, given[first:][: data.shape[1]], leaves, results), data, modes, nodes
    )
