"""Run under mpiexec: dofs saved on one number of ranks give the same function on another."""

import sys
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem

sys.path.insert(0, str(Path(__file__).parents[1]))
from io_cases import assert_same_function, bend, box, noise, space

from sddvs_dolfinx import InputError
from sddvs_dolfinx.saved.numbering import describe, transfer

comm = MPI.COMM_WORLD


def save(u):
    V = u.function_space
    description = describe(V)
    assert (description is None) == (V.mesh.comm.rank > 0)
    owned = u.x.array[: V.dofmap.index_map.size_local * V.dofmap.index_map_bs]
    return V.mesh.comm.bcast(description), np.concatenate(V.mesh.comm.allgather(owned))


def load(V, description, dofs):
    u, P = fem.Function(V), transfer(V, description, len(dofs))
    u.x.array[: P.shape[0]] = P @ dofs
    u.x.scatter_forward()
    return u


def main():
    for cell, spec in [
        ("interval", ("P", 3)),
        ("triangle", ["MINI", ("P", 1)]),
        ("triangle", basix.ufl.real_element("triangle", (2,))),
        ("quadrilateral", ("RT", 3)),
        ("tetrahedron", ("P", 3, (3,))),
        ("tetrahedron", [("N1curl", 2), [("BDM", 2), ("DG", 1)]]),
        ("hexahedron", [("N1curl", 2), ("Q", 3)]),
    ]:
        shape = {"cell": cell, "n": 6 if cell == "interval" else 3, "degree": 2, "move": bend}
        serial = noise(space(box(**shape, seed=1), spec))
        spread = load(space(box(**shape, seed=2, comm=comm), spec), *save(serial))
        assert_same_function(serial, spread)
        lopsided = load(space(box(**shape, seed=3, comm=comm, alone=True), spec), *save(spread))
        assert_same_function(serial, lopsided)
        for u in (spread, lopsided):
            assert np.allclose(load(serial.function_space, *save(u)).x.array, serial.x.array)

    # Each of these faults shows on some ranks only.
    description, dofs = save(noise(space(box("triangle", 8), ("P", 1))))
    dented = box("triangle", 8, comm=comm, move=lambda x: x + 0.01 * (x == 0.125).all(1)[:, None])
    with pytest.raises(InputError, match="not among"):
        load(space(dented, ("P", 1)), description, dofs)
    V = space(box("triangle", 8, comm=comm), ("P", 1))
    with pytest.raises(InputError, match="missing"):
        load(V, {} if comm.rank == comm.size - 1 else description, dofs)


try:
    main()
except BaseException:
    sys.excepthook(*sys.exc_info())
    comm.Abort(1)
