"""Functions of any mix of spaces as one ParaView data set.

Every field is sampled on the nodes of one Lagrange grid that is rich enough for all.

The XML is written here because DOLFINx's ``VTKFile`` pads a 2×2 tensor as if it were a
vector, cuts the names of its pieces at a dot (``run.1.pvd`` and ``run.2.pvd`` share them),
and does not notice when a piece could not be written.
"""

import os
import re
from base64 import b64encode
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

import basix
import basix.ufl
import numpy as np
from dolfinx import fem, la, plot
from dolfinx.mesh import Mesh, MeshTags

from .. import internals
from ..errors import InputError
from ..parallel import Comm, together

type Fields = Mapping[str, fem.Function]
type Arrays = dict[str, np.ndarray]

_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")
_NOT_XML = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_OUR_FILE = re.compile(r"step\d+(\.pvtu|_rank\d+\.vtu)")
_RESERVED = ("vtkGhostType", "vtkGhostLevels", "vtkValidPointMask")  # these hide cells


@dataclass(frozen=True)
class _Piece:
    """One rank's own cells, with the arrays on them under the names of VTK's XML elements."""

    cell_count: int
    point_count: int
    sections: dict[str, Arrays]
    colour: str


def write_paraview(
    path: str | os.PathLike[str], fields: Fields, *, subdomains: MeshTags | None = None
) -> Path:
    """Write a mapping name -> Function as one ``.pvd`` file, and return its path. Collective.

    It opens coloured by the first field. The data go to the folder ``<stem>_files`` beside
    it. A mixed Function gives the arrays ``name_0``, ``name_1``...

    ``subdomains`` are cell tags, written as the cell array "subdomain" with -1 where there
    is no tag. By default they are those of the first field that came from a surrogate.
    """
    return write_paraview_series(path, [fields], subdomains=subdomains)


def write_paraview_series(
    path: str | os.PathLike[str], steps: Iterable[Fields], *, subdomains: MeshTags | None = None
) -> Path:
    """Write mappings name -> Function as the time steps 0, 1, 2... of one ``.pvd``. Collective.

    Each step is written before the next is asked for, as by `write_paraview`, and the file
    is whole after each.
    """
    target = _target(path)
    folder = target.with_name(f"{target.stem}_files")
    if isinstance(steps, Mapping | fem.Function) or not isinstance(steps, Iterable):
        raise InputError('steps must be a list or generator such as [{"u": u0}, {"u": u1}].')
    entries: list[str] = []
    names: list[str] = []
    for step, fields in enumerate(steps):
        arrays = _unmixed(fields)
        mesh = next(iter(arrays.values())).function_space.mesh
        comm, names = mesh.comm, names or list(arrays)
        if any(other != (target, list(arrays)) for other in comm.allgather((target, list(arrays)))):
            raise InputError("Every MPI rank must pass the same path and the same field names.")
        if set(names) != set(arrays):
            raise InputError(
                f"Step {step} has the fields {list(arrays)} and step 0 has {names}. "
                "Give every step the same ones."
            )
        piece = _piece(mesh, arrays, _numbers(mesh, fields, subdomains))
        counts = comm.allgather(piece.cell_count)
        sources = {rank: f"step{step}_rank{rank}.vtu" for rank, n in enumerate(counts) if n}
        # Without "./", ParaView takes a name such as "a:b" for an absolute path.
        index = quoteattr(f"./{folder.name}/step{step}.pvtu")
        entries.append(f'<DataSet timestep="{step}" part="0" file={index}/>')
        with _writing(comm, target):
            if step == 0 and comm.rank == 0:
                _clear(target, folder)
        with _writing(comm, target):
            if comm.rank in sources:
                _write(folder / sources[comm.rank], "UnstructuredGrid", _piece_xml(piece))
        with _writing(comm, target):
            if comm.rank == 0:
                lines = _index_xml(piece, sources.values())
                _write(folder / f"step{step}.pvtu", "PUnstructuredGrid", lines)
                _write(target, "Collection", entries)
    if not entries:
        raise InputError("steps is empty. Pass at least one mapping from name to Function.")
    return target


def _target(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name such as 'results/u.pvd', not {path!r}.")
    target = Path(path)
    if target.name in ("", "..") or target.suffix not in ("", ".pvd"):
        raise InputError(f"Cannot write {str(path)!r}: give a file name that ends in .pvd.")
    if _NOT_XML.search(target.name) or "\\" in target.name or "\0" in str(target):
        raise InputError(f"Cannot write {str(path)!r}: leave out backslashes and control codes.")
    return target.with_suffix(".pvd")


def _unmixed(fields: Any) -> dict[str, fem.Function]:
    """Check the fields, and give each sub-space of a mixed one its own name."""
    if not isinstance(fields, Mapping) or not fields:
        raise InputError('Fields must map at least one name to a Function, as in {"u": u}.')
    arrays: dict[str, fem.Function] = {}

    def add(name: str, u: fem.Function) -> None:
        element = u.function_space.ufl_element()
        if element.is_mixed:
            for i in range(len(element.sub_elements)):
                add(f"{name}_{i}", u.sub(i))
        elif element.is_quadrature:
            raise InputError(f"{name!r} has values at quadrature points only. Project it on DG.")
        elif name in arrays:
            raise InputError(f"A field and a part of a mixed one are both {name!r}. Rename one.")
        else:
            arrays[name] = u

    for name, u in fields.items():
        if not isinstance(name, str) or not name or _NOT_XML.search(name) or name in _RESERVED:
            raise InputError(f"ParaView cannot take {name!r} as a name. Use other, printable text.")
        if not isinstance(u, fem.Function):
            raise InputError(f"{name!r} is a {type(u).__name__}. Interpolate it into a Function.")
        if np.issubdtype(u.dtype, np.complexfloating):
            raise InputError(f"{name!r} is complex. Write its real and imaginary parts apart.")
        mesh = u.function_space.mesh
        if mesh is not next(iter(fields.values())).function_space.mesh:
            raise InputError(f"{name!r} is not on the first field's mesh. Give it its own file.")
        if (cell := mesh.topology.cell_name()) not in _CELLS:
            raise InputError(f"Cannot write {cell} cells. Use one of {', '.join(_CELLS)}.")
        add(name, u)
    return arrays


def _numbers(mesh: Mesh, fields: Fields, tags: Any) -> np.ndarray | None:
    """The subdomain number of each owned cell, if there are tags."""
    for u in fields.values():
        tags = getattr(u, "subdomains", None) if tags is None else tags
    if tags is None:
        return None
    tdim = mesh.topology.dim
    if not isinstance(tags, MeshTags) or tags.dim != tdim or not internals.same_mesh(tags, mesh):
        raise InputError("subdomains must be MeshTags of the cells of the fields' own mesh.")
    untagged = min(mesh.comm.allgather(tags.values.min(initial=0).item())) - 1
    numbers = np.full(mesh.topology.index_map(tdim).size_local, untagged)
    owned = tags.indices < len(numbers)
    numbers[tags.indices[owned]] = tags.values[owned]
    return numbers


def _piece(mesh: Mesh, arrays: dict[str, fem.Function], numbers: np.ndarray | None) -> _Piece:
    """Sample the fields on the least Lagrange grid that holds them and the cells' shape."""
    elements = {name: u.function_space.ufl_element() for name, u in arrays.items()}
    nodal = {name: e for name, e in elements.items() if _degree(e) > 0}
    grid = basix.ufl.element(
        "Lagrange",
        mesh.basix_cell(),
        max([mesh.geometry.cmaps[0].degree, *map(_degree, nodal.values())]),
        lagrange_variant=basix.LagrangeVariant.equispaced,  # where VTK has its nodes
        discontinuous=not all(map(_is_continuous, nodal.values())),
        dtype=mesh.geometry.x.dtype,
    )
    space = fem.functionspace(mesh, grid)
    cells = np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)
    topology, types, x = plot.vtk_mesh(space, cells)
    nodes = space.dofmap.list[cells]
    used = np.bincount(nodes.ravel(), minlength=len(x)) > 0
    renumbered = np.cumsum(used) - 1

    point_data: Arrays = {}
    cell_data: Arrays = {}
    points = grid.basix_element.points
    for name, u in arrays.items():
        if name in nodal:
            values = _sample(u, points, cells)
            at_nodes = np.empty((len(x), *values.shape[2:]))
            at_nodes[nodes] = values
            point_data[name] = _padded(at_nodes[used])
        else:
            cell_data[name] = _padded(_sample(u, points[:1], cells)[:, 0])
    if numbers is not None:
        label = "subdomain"
        while label in arrays:
            label += "_tag"
        cell_data[label] = numbers[:, None]
    sections = {
        "PointData": point_data,
        "CellData": cell_data,
        "Points": {"Points": x[used].astype(np.float64)},
        "Cells": {
            "connectivity": renumbered[topology.reshape(-1, grid.dim + 1)[:, 1:]].reshape(-1, 1),
            "offsets": grid.dim * np.arange(1, len(cells) + 1)[:, None],
            "types": types.astype(np.uint8)[:, None],
        },
    }
    return _Piece(len(cells), int(used.sum()), sections, colour=next(iter(arrays)))


def _degree(element: Any) -> int:
    """The degree of the Lagrange nodes that show all of an element."""
    is_macro = element.basix_element.polyset_type != basix.PolysetType.standard
    return element.embedded_superdegree * (2 if is_macro else 1)


def _is_continuous(element: Any) -> bool:
    return not element.discontinuous and element.basix_sobolev_space == basix.SobolevSpace.H1


def _sample(u: fem.Function, points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Values at reference points, ``(cells, points, *shape)``. Collective."""
    V, element = u.function_space, u.function_space.ufl_element()
    # A copy, since the user's ghost values may be stale and are not ours to update.
    x = la.vector(u.x.index_map, u.x.block_size, dtype=u.dtype)
    x.array[:] = u.x.array
    x.scatter_forward()
    is_plain = element.map_type == basix.MapType.identity and not element.is_symmetric
    if is_plain and not V.element.needs_dof_transformations:  # spares the compiler
        basis = element.basix_element.tabulate(0, points)[0]
        dofs = x.array.reshape(-1, V.dofmap.bs)[V.dofmap.list[cells]]
        dofs = dofs.reshape(len(cells), basis.shape[1], element.block_size)
        basis[abs(basis) < 1e-14] = 0
        values = np.einsum("pdv,cdb->cpvb", basis, dofs, optimize=True)
        return values.reshape(len(cells), len(points), *u.ufl_shape)
    with internals.compiling():
        expression = fem.Expression(fem.Function(V, x, dtype=u.dtype), points, V.mesh.comm)
    if not len(cells):
        return np.empty((0, len(points), *u.ufl_shape))
    return expression.eval(V.mesh, cells)


def _padded(values: np.ndarray) -> np.ndarray:
    """``(n, components)``, with vectors and tensors filled up with zeros to 3 and 3×3."""
    shape = values.shape[1:]
    if len(shape) in (1, 2) and max(shape) <= 3:
        values = np.pad(values, [(0, 0), *((0, 3 - n) for n in shape)])
    return values.reshape(len(values), np.prod(values.shape[1:], dtype=int)).astype(np.float64)


def _declared(name: str, values: np.ndarray) -> str:
    kind = {"f": "Float", "i": "Int", "u": "UInt"}[values.dtype.kind] + str(8 * values.itemsize)
    return f'type="{kind}" Name={quoteattr(name)} NumberOfComponents="{values.shape[1]}"'


def _active(piece: _Piece, section: str) -> str:
    """ParaView colours by "Scalars", whatever their width, and warps by "Vectors"."""
    arrays = piece.sections[section] if section.endswith("Data") else {}
    vectors = [name for name, values in arrays.items() if values.shape[1] == 3]
    scalars = f" Scalars={quoteattr(piece.colour)}" if piece.colour in arrays else ""
    return scalars + (f" Vectors={quoteattr(vectors[0])}" if vectors else "")


def _piece_xml(piece: _Piece) -> Iterator[str]:
    yield f'<Piece NumberOfPoints="{piece.point_count}" NumberOfCells="{piece.cell_count}">'
    for section, arrays in piece.sections.items():
        yield f"<{section}{_active(piece, section)}>"
        for name, values in arrays.items():
            data = values.astype(values.dtype.newbyteorder("<"), copy=False).tobytes()
            yield f'<DataArray {_declared(name, values)} format="binary">'
            yield b64encode(len(data).to_bytes(8, "little") + data).decode()
            yield "</DataArray>"
        yield f"</{section}>"
    yield "</Piece>"


def _index_xml(piece: _Piece, sources: Iterable[str]) -> Iterator[str]:
    for section in ("PointData", "CellData", "Points"):
        yield f"<P{section}{_active(piece, section)}>"
        yield from (f"<PDataArray {_declared(*item)}/>" for item in piece.sections[section].items())
        yield f"</P{section}>"
    yield from (f'<Piece Source="{source}"/>' for source in sources)


def _write(path: Path, kind: str, lines: Iterable[str]) -> None:
    # VTK reorders the nodes of curved hexahedra in files older than version 2.1.
    header = f'type="{kind}" version="2.2" byte_order="LittleEndian" header_type="UInt64"'
    with path.open("w", encoding="utf-8") as file:
        file.write(f'<?xml version="1.0" encoding="UTF-8"?>\n<VTKFile {header}>\n<{kind}>\n')
        file.writelines(f"{line}\n" for line in lines)
        file.write(f"</{kind}>\n</VTKFile>\n")


def _clear(target: Path, folder: Path) -> None:
    """Remove an earlier data set of this name, so that old and new pieces never meet."""
    target.unlink(missing_ok=True)
    folder.mkdir(parents=True, exist_ok=True)
    for file in list(folder.iterdir()):
        if _OUR_FILE.fullmatch(file.name):
            file.unlink()


@contextmanager
def _writing(comm: Comm, target: Path) -> Iterator[None]:
    with together(comm):
        try:
            yield
        except OSError as error:
            raise InputError(
                f"Cannot write {target}: {error}. Choose a folder that every rank can write to."
            ) from error
