"""Run under mpiexec: the ranks write one grid with each cell once, and fail together."""

import shutil
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem, mesh

sys.path.insert(0, str(Path(__file__).parents[1]))
from io_cases import box, read_pvd, space

from sddvs_dolfinx import InputError, write_paraview, write_paraview_series

comm = MPI.COMM_WORLD


def check(folder, alone):
    domain = box("triangle", 6, seed=1, comm=comm, alone=alone)
    u = fem.Function(space(domain, ("P", 3)))
    u.interpolate(lambda x: x[0] ** 3 + x[1])
    ghosts = u.x.array[u.function_space.dofmap.index_map.size_local :]
    ghosts[:] = 99
    w = fem.Function(space(domain, [("N1curl", 2), ("DG", 0)]))
    w.sub(0).interpolate(lambda x: x[:2])
    w.sub(1).interpolate(lambda x: x[1])
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    left = cells[mesh.compute_midpoints(domain, 2, cells)[:, 0] < 0.5]
    u.subdomains = mesh.meshtags(domain, 2, left, np.full(len(left), 4, np.int32))

    for fields in ({"u": u}, {"u": u, "w": w}):
        grids = read_pvd(write_paraview_series(folder / "new" / "u.pvd", [fields] * 2))
        assert len(grids) == 2
        for grid in grids:
            assert len(grid.cells) == len(np.unique(grid.centres.round(9), axis=0)) == 72
            assert np.allclose(grid.point["u"][:, 0], grid.x[:, 0] ** 3 + grid.x[:, 1])
            assert (grid.cell["subdomain"][:, 0] == np.where(grid.centres[:, 0] < 0.5, 4, -1)).all()
    assert np.allclose(grid.point["w_0"], grid.x)
    assert np.allclose(grid.cell["w_1"][:, 0], grid.centres[:, 1])
    assert (ghosts == 99).all()

    comm.Barrier()
    if comm.rank == 0:
        for file in (folder / "new").rglob("*.*"):
            file.chmod(0o640)
    write_paraview_series(folder / "new" / "u.pvd", [fields] * 3)
    assert {file.stat().st_mode & 0o777 for file in (folder / "new").rglob("*.*")} == {0o640}

    with pytest.raises(InputError, match="Cannot write"):
        write_paraview(folder / "new" / "u.pvd" / "u.pvd", fields)
    if comm.size > 1:
        with pytest.raises(InputError, match="same path"):
            write_paraview(folder / f"{comm.rank}.pvd", fields)

    def blocked():
        yield fields
        if comm.rank == comm.size - 1:
            (folder / f"{alone}_files" / f"step1_rank{comm.rank}.vtu").mkdir()
        yield fields

    with pytest.raises(InputError, match="Cannot write"):
        write_paraview_series(folder / f"{alone}.pvd", blocked())
    assert len(read_pvd(folder / f"{alone}.pvd")) == 1


try:
    temporary = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    check(temporary, alone=False)
    check(temporary, alone=True)
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(temporary)
except BaseException:
    sys.excepthook(*sys.exc_info())
    comm.Abort(1)
