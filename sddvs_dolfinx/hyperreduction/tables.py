"""Tabulates an expression at its points, in a form that any modes can be put into.

An expression of the solution is split into a program for one point and a sparse matrix from the
dofs to that program's leaves. Multiplying the matrix with some modes gives the leaves of those
modes. Each table is sent to the rank that owns its subdomain.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from ..forms.integrals import cells_of
from ..forms.piecewise import by_material
from ..forms.point_values import dofs_of_cells
from ..forms.stand_in import StandIn
from ..inputs.binding import Binding
from ..kernels.pointwise import Integrand, Points
from ..runtime.limits import chunks
from ..runtime.parallel import comm_of, posted, together
from ..runtime.precision import ROUND_OFF
from ..subdomains.dof_layout import DofLayout, global_dofs
from ..subdomains.modes import Fields, Modes
from .integrands import Leaf, integrands_of
from .sites import Sites
from .sums_of_squares import shortened


class Key(NamedTuple):
    """Names a table among those of one expression, by three indices."""

    sites: int
    material: int
    subdomain: int


@dataclass(frozen=True)
class PointTable:
    """An integrand at P points of one subdomain.

    Attributes:
        integrand: The program for one point.
        data: The numbers that are fixed at each point, ``(P, data)``.
        operator: The matrix from the dofs to the leaves, point after point. For each source in
            turn, its columns are the subdomain's free dofs and then its Dirichlet dofs.
        readout: As in ``Sites``.
        targets: As in ``Sites``.
        sources: The fields that the leaves come from: 0 is the solution, and k is state k - 1.
        leaf_counts: If the last source is a test function, how many leaves each source has.
    """

    integrand: Integrand
    data: np.ndarray
    operator: scipy.sparse.csr_array
    readout: scipy.sparse.csr_array
    targets: np.ndarray
    sources: tuple[int, ...]
    leaf_counts: tuple[int, ...] = ()

    def __len__(self) -> int:
        return len(self.data)

    @cached_property
    def weights(self) -> np.ndarray:
        """The quadrature weights, ``(P,)``, if this is the table of an integral."""
        return self.readout.sum(axis=0)

    def nodes(self, fields: Fields) -> np.ndarray:
        """The nodes of the coefficients of the sources' modes."""
        return np.concatenate([fields[k].nodes for k in self.sources])

    def points(self, fields: Fields, rows: np.ndarray) -> Points:
        """Some points with the leaves of the given modes, ready to be evaluated."""
        count, nodes = len(self.integrand.leaves), self.nodes(fields)
        operator = self.operator[spread(rows, count)]
        if len(self.sources) == 1:
            leaves = operator @ fields[0].vectors
        else:
            size = len(fields[0].vectors)
            blocks = [
                operator[:, i * size : (i + 1) * size] @ fields[k].vectors
                for i, k in enumerate(self.sources)
            ]
            leaves = np.hstack(blocks)
        leaves = leaves.reshape(len(rows), count, len(nodes))
        return Points(self.integrand, self.data[rows], leaves, nodes)

    def in_chunks(
        self, fields: Fields, instants: int, rows: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, Points]]:
        """The rows and their points, in chunks that can be evaluated at so many instants."""
        rows = np.arange(len(self)) if rows is None else rows
        width = 4 * instants + len(self.integrand.leaves) * len(self.nodes(fields))
        for part in chunks(len(rows), width):
            yield rows[part], self.points(fields, rows[part])


def stacked(tables: Sequence[PointTable], fields: Sequence[Fields]) -> tuple[PointTable, Fields]:
    """One table for the points of an integral in several subdomains, and the fields to go with it.

    The tables must have the same integrand, and their fields the same nodes.
    """
    count = len(tables[0].sources)
    sizes = [table.operator.shape[1] // count for table in tables]
    by_source = [
        scipy.sparse.block_diag(
            [
                t.operator[:, k * size : (k + 1) * size]
                for t, size in zip(tables, sizes, strict=True)
            ]
        )
        for k in range(count)
    ]
    table = replace(
        tables[0],
        data=np.concatenate([own.data for own in tables]),
        operator=scipy.sparse.hstack(by_source, "csr"),
        readout=scipy.sparse.block_diag([own.readout for own in tables], "csr"),
        targets=np.concatenate([own.targets for own in tables]),
    )
    return table, [
        Modes(np.vstack([own.vectors for own in parts]), parts[0].nodes)
        for parts in zip(*fields, strict=True)
    ]


def spread(rows: np.ndarray, width: int) -> np.ndarray:
    """The flat indices of some rows of an array that has ``width`` columns."""
    return (rows[:, None] * width + np.arange(width)).ravel()


def tabulate(
    all_sites: Sequence[Sites],
    u: StandIn,
    binding: Binding,
    layout: DofLayout,
    subject: str,
    test: fem.Function | None = None,
) -> dict[Key, PointTable]:
    """The tables of this rank's subdomains, with the present values of all data. Collective.

    ``subject`` names the expression in errors. ``test`` is a Function that stands for the test
    function in the expression, and becomes the last source.
    """
    letters = [
        (layout.partition.owners[s], (Key(index, material, s), table))
        for index, sites in enumerate(all_sites)
        for material, s, table in _local_tables(sites, u, binding, layout, subject, test)
    ]
    received: dict[Key, list[PointTable]] = {}
    for key, table in posted(layout.comm, letters):
        received.setdefault(key, []).append(table)
    with together(layout.comm):
        return {key: _joined(received[key], layout, key.subdomain) for key in sorted(received)}


def _local_tables(
    sites: Sites,
    u: StandIn,
    binding: Binding,
    layout: DofLayout,
    subject: str,
    test: fem.Function | None,
) -> list[tuple[int, int, PointTable]]:
    """This rank's points by material and subdomain, with operators on the global dofs."""
    functions = u.functions if test is None else [*u.functions, test]
    cells = cells_of(sites.entities)
    expression = remove_complex_nodes(expand_derivatives(u.without_views(sites.expression)))
    materials = by_material(expression, cells, layout.comm)
    integrands, data_leaves, leaves = integrands_of([e for e, _ in materials], functions, binding)
    sources = tuple(k for k, own in enumerate(leaves) if own or k == 0)
    data = _data(data_leaves, sites, u.function.function_space.mesh, subject)
    blocks = [_operator(leaves[k], sites, functions[k], layout.size, subject) for k in sources]
    operator = _by_point(blocks, len(sites.rows))
    width = sum(map(len, leaves))
    leaf_counts = () if test is None else tuple(len(leaves[k]) for k in sources)

    tables = []
    with together(layout.comm):
        readout = sites.readout.tocsc()
        subdomains = layout.partition.labels[cells].min(axis=1)[sites.rows]
        for material, (_, entities) in enumerate(materials):
            integrand, mixing = integrands[material], np.eye(width)
            if test is None:
                integrand, mixing = shortened(integrand, binding.inputs.width)
            is_inside = np.zeros(len(cells), bool)
            is_inside[entities] = True
            for s, rows in _grouped(np.flatnonzero(is_inside[sites.rows]), subdomains):
                identity = scipy.sparse.eye_array(len(rows))
                mixed = scipy.sparse.kron(identity, scipy.sparse.csr_array(mixing), "csr")
                own_readout = readout[:, spread(rows, len(integrand.results))].tocsr()
                used = np.flatnonzero(np.diff(own_readout.indptr))
                table = PointTable(
                    integrand,
                    data[rows],
                    mixed @ operator[spread(rows, width)],
                    own_readout[used],
                    sites.targets[used],
                    sources,
                    leaf_counts,
                )
                tables.append((material, s, table))
    return tables


def _grouped(rows: np.ndarray, labels: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each label that occurs among ``labels[rows]``, with the rows that have it."""
    rows = rows[np.argsort(labels[rows], kind="stable")]
    present, starts = np.unique(labels[rows], return_index=True)
    return zip(present.tolist(), np.split(rows, starts[1:]), strict=False)


def _stacked(leaves: list[Leaf]) -> tuple[Any, dict[str, tuple[list[int], list[int]]]]:
    """The distinct leaves as one UFL vector, which DOLFINx can evaluate in one call.

    The second result gives, for each side of a facet, the numbers of the leaves on that side and
    their places in the vector.
    """
    places = {key: i for i, key in enumerate(dict.fromkeys(leaf[:2] for leaf in leaves))}
    sides: dict[str, tuple[list[int], list[int]]] = {}
    for number, (node, entry, side) in enumerate(leaves):
        numbers, own = sides.setdefault(side, ([], []))
        numbers.append(number)
        own.append(places[node, entry])
    return ufl.as_vector([node[entry] if entry else node for node, entry in places]), sides


def _data(leaves: list[Leaf], sites: Sites, mesh: Any, subject: str) -> np.ndarray:
    """The values of the fixed data at all points, ``(P, data)``."""
    found = np.empty((len(sites.rows), len(leaves)))
    if leaves:
        vector, sides = _stacked(leaves)
        expression = sites.compiled(vector, mesh, subject)
        with together(comm_of(mesh)):
            for side, (numbers, places) in sides.items():
                for points, values in sites.evaluated(expression, mesh, side):
                    found[points, numbers] = values[:, places]
    return found


def _operator(
    leaves: list[Leaf], sites: Sites, u: fem.Function, size: int, subject: str
) -> scipy.sparse.csr_array:
    """The matrix from the ``size`` global dofs of ``u`` to its leaves at all points."""
    V = u.function_space
    shape = len(sites.rows) * len(leaves), size
    if not leaves:
        return scipy.sparse.csr_array(shape)
    vector, sides = _stacked(leaves)
    vector = ufl.replace(vector, {u: ufl.TestFunction(V)})
    expression = sites.compiled(vector, V.mesh, subject)
    with together(comm_of(V.mesh)):
        entries = [(np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64))]
        for side, (numbers, places) in sides.items():
            cells = cells_of(sites.entities)[sites.rows, -1 if side == "-" else 0]
            for points, values in sites.evaluated(expression, V.mesh, side):
                values = values[:, places]
                # A basis function that is zero at a point must not leave round-off in the matrix.
                sizes = np.abs(values)
                point, leaf, dof = np.nonzero(sizes > ROUND_OFF * sizes.max(axis=2, keepdims=True))
                rows = (points.start + point) * len(leaves) + np.array(numbers)[leaf]
                columns = global_dofs(V, dofs_of_cells(V, cells[points]))[point, dof]
                entries.append((values[point, leaf, dof], rows, columns))
        weights, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return scipy.sparse.csr_array((weights, (rows, columns)), shape)


def _by_point(blocks: list[scipy.sparse.csr_array], count: int) -> scipy.sparse.csr_array:
    """Join the sources' operators: each keeps its own columns, and a point's rows are adjacent."""
    if len(blocks) == 1:
        return blocks[0]
    starts = np.cumsum([0, *(block.shape[0] for block in blocks)])
    rows = [np.arange(a, b).reshape(count, (b - a) // max(count, 1)) for a, b in pairwise(starts)]
    return scipy.sparse.block_diag(blocks, "csr")[np.hstack(rows).ravel()]


def _joined(shares: list[PointTable], layout: DofLayout, s: int) -> PointTable:
    """Join the ranks' parts of a table, and number its columns by the subdomain's own dofs."""
    dofs = layout.dofs_of(s)
    order = np.argsort(dofs)
    operator = scipy.sparse.vstack([table.operator for table in shares], "csr")
    source, columns = np.divmod(operator.indices, layout.size)
    columns = source * len(dofs) + order[np.searchsorted(dofs, columns, sorter=order)]
    arrays = operator.data, columns.astype(operator.indptr.dtype), operator.indptr
    shape = operator.shape[0], len(shares[0].sources) * len(dofs)
    return replace(
        shares[0],
        data=np.concatenate([table.data for table in shares]),
        operator=scipy.sparse.csr_array(arrays, shape),
        readout=scipy.sparse.block_diag([table.readout for table in shares], "csr"),
        targets=np.concatenate([table.targets for table in shares]),
    )
