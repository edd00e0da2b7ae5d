"""The modes in a saved surrogate: gathered block by block, and read onto any numbering."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx import fem
from dolfinx.mesh import meshtags

from ..errors import InputError
from ..functions import Functions, as_function
from ..online.basis import Basis, Block
from ..online.model import ReducedModel
from ..parallel import together
from ..report import Report
from ..subdomains.dof_layout import global_dofs
from . import archive
from .model import read_model, read_report
from .numbering import describe, transfer


def _cell_space(V: fem.FunctionSpace) -> fem.FunctionSpace:
    return fem.functionspace(V.mesh, ("DG", 0))


def save(path: Path, header: dict[str, Any], arrays: Iterator[Any], functions: Functions) -> None:
    """Write ``header`` and ``arrays`` with the mesh and the modes. Collective.

    Rank 0 writes, and holds one other rank's block at a time.
    """
    V, basis, comm = functions.V, functions.basis, functions.basis.comm
    cells = _cell_space(V)
    space, cell_space = describe(V), describe(cells)
    labels = np.empty(len(functions.subdomains.values), np.int32)
    labels[cells.dofmap.list[:, 0]] = functions.subdomains.values
    labels = comm.gather(labels[: cells.dofmap.index_map.size_local])
    pieces = comm.allgather([block.piece for block in basis.blocks])
    private = comm.Dup()  # so that no message of the user's is taken for a block
    arriving = (private.recv(source=rank) for rank in range(1, comm.size) for _ in pieces[rank])

    def contents(space: dict[str, Any], differing: dict[str, Any]) -> Iterator[tuple[str, Any]]:
        yield from arrays
        yield from ((f"space/{key}", array) for key, array in space.items())
        yield from ((f"cell_space/{key}", array) for key, array in differing.items())
        yield "cell_tags", np.concatenate(labels)
        for index, block in enumerate(b for source in (basis.blocks, arriving) for b in source):
            yield f"blocks/{index}/dofs", block.dofs
            yield f"blocks/{index}/modes", block.modes

    try:
        with together(comm):
            if space is None or cell_space is None:
                for block in basis.blocks:
                    private.send(block, dest=0)
                return
            differing = {k: a for k, a in cell_space.items() if not np.array_equal(a, space[k])}
            header |= {
                "space": list(space),
                "cell_space": list(differing),
                "blocks": [piece for share in pieces for piece in share],
            }
            try:
                archive.write(path, header, contents(space, differing))
            finally:
                for _ in arriving:  # after a failure the other ranks are still sending
                    pass
    finally:
        private.Free()


def load(path: Path, V: Any) -> tuple[ReducedModel, Report, Functions]:
    """Read a whole surrogate, with the modes on the dofs that this rank owns. Collective."""
    if not isinstance(V, fem.FunctionSpace):
        raise InputError(f"V must be the function space of the problem, not {type(V).__name__}.")
    comm = V.mesh.comm
    with together(comm), archive.reading(path) as file:
        model, report = read_model(file), read_report(file)
        size, header = report.dofs, file.header
        space = {key: file.array(f"space/{key}") for key in file.header["space"]}
        differing = {key: file.array(f"cell_space/{key}") for key in file.header["cell_space"]}
        tags = file.array("cell_tags")
        archive.require(tags.ndim == 1 and np.isin(tags, model.tags).all(), "its tags differ")
    renumber, cells = transfer(V, space, size).tocsc(), _cell_space(V)
    labels = as_function(
        fem.Function(cells), transfer(cells, space | differing, len(tags)) @ tags, ""
    )
    labels = np.rint(labels.x.array[cells.dofmap.list[:, 0]]).astype(np.int32)

    blocks, covered = [], np.zeros(renumber.shape[0], int)
    with together(comm), archive.reading(path) as file:
        archive.require(repr(file.header) == repr(header), "it changed while it was read")
        for index, piece in enumerate(header["blocks"]):
            dofs = file.indices(f"blocks/{index}/dofs", size)
            onto = renumber[:, dofs]
            if len(rows := np.unique(onto.indices)):
                archive.require(piece in range(len(model.pieces)), "a block has no piece")
                columns = model.pieces[piece].columns
                modes = file.numbers(f"blocks/{index}/modes", len(dofs), len(columns))
                blocks.append(Block(piece, global_dofs(V, rows), columns, onto[rows] @ modes))
                covered[rows] += 1
        if (covered != 1).any():
            raise InputError(
                f"The modes in {path} do not map one to one onto these dofs, as when a condition "
                "holds part of an edge's dofs. Number the mesh as it was in training."
            )
    subdomains = meshtags(
        V.mesh, V.mesh.topology.dim, np.arange(len(labels), dtype=np.int32), labels
    )
    return model, report, Functions(V, Basis(comm, renumber.shape[0], blocks), subdomains, {})
