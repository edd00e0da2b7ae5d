"""Functions of any mix of spaces as one ParaView data set."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from mpi4py import MPI  # noqa: F401  (loads libmpi for DOLFINx)

from dolfinx import fem
from dolfinx.mesh import MeshTags

from ..errors import InputError
from .grid import Fields, sampled_piece, subdomain_numbers, unmixed
from .series import Series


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
    series = Series(path)
    if isinstance(steps, Mapping | fem.Function) or not isinstance(steps, Iterable):
        raise InputError('steps must be a list or generator such as [{"u": u0}, {"u": u1}].')
    names: list[str] = []
    for step, fields in enumerate(steps):
        arrays = unmixed(fields)
        mesh = next(iter(arrays.values())).function_space.mesh
        comm, names = mesh.comm, names or list(arrays)
        request = series.target, list(arrays)
        if any(other != request for other in comm.allgather(request)):
            raise InputError("Every MPI rank must pass the same path and the same field names.")
        if set(names) != set(arrays):
            raise InputError(
                f"Step {step} has the fields {list(arrays)} and step 0 has {names}. "
                "Give every step the same ones."
            )
        series.append(
            comm, sampled_piece(mesh, arrays, subdomain_numbers(mesh, fields, subdomains))
        )
    if not names:
        raise InputError("steps is empty. Pass at least one mapping from name to Function.")
    return series.target
