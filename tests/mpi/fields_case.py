"""A field on a distributed mesh equals the same field on one rank. Run under mpiexec."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from scipy.spatial import KDTree

from sddvs_dolfinx import InputError, Matern, RandomField

WORLD = MPI.COMM_WORLD
P1 = ("Lagrange", 1)


def square(n, cell="triangle", ghosts="shared_facet"):
    return lambda comm: meshes.create_unit_square(
        comm, n, n, meshes.CellType[cell], ghost_mode=meshes.GhostMode[ghosts]
    )


def cube(comm):
    return meshes.create_unit_cube(comm, 6, 6, 6, meshes.CellType.hexahedron)


def corner(x):
    return (x[0] < 0.26) & (x[1] < 0.26)


def compare(make, element, covariance, where=None, **size):
    fields = []
    for comm in (WORLD, MPI.COMM_SELF):
        mesh = make(comm)
        cells = where and meshes.locate_entities(mesh, mesh.topology.dim, where)
        fields.append(
            RandomField(fem.functionspace(mesh, element), covariance, cells=cells, **size)
        )
    shared, alone = fields
    points, all_points = (field.space.tabulate_dof_coordinates() for field in fields)
    same = KDTree(all_points).query(points)[1]
    np.testing.assert_allclose(shared.eigenvalues, alone.eigenvalues, rtol=1e-9)
    np.testing.assert_allclose(shared.energy, alone.energy, rtol=1e-9)
    for mode, expected in zip(shared.modes, alone.modes, strict=True):
        np.testing.assert_allclose(mode.x.array, expected.x.array[same], atol=1e-6)
    return shared


def main():
    smooth, rough = Matern(1, 0.3, np.inf), Matern(1, 0.5, 0.5)
    compare(square(20, "quadrilateral"), P1, smooth, terms=2)
    compare(square(20), ("DG", 0), rough, energy=0.8)
    compare(square(12, ghosts="none"), ("Lagrange", 3), rough, lambda x: x[0] < 0.51, terms=6)
    compare(square(70), P1, rough, terms=5)
    compare(cube, P1, rough, terms=3)

    field = compare(square(16), P1, smooth, corner, terms=4)
    field.variable.value[:] = 1
    square_norm = WORLD.allreduce(fem.assemble_scalar(fem.form(field.expression**2 * ufl.dx)))
    np.testing.assert_allclose(square_norm, field.eigenvalues.sum(), rtol=1e-12)

    # One rank lists cells, ghosts among them; the other ranks list none.
    W = field.space
    cell_map = W.mesh.topology.index_map(2)
    listed = np.arange(cell_map.size_local + cell_map.num_ghosts if WORLD.rank == 0 else 0)
    constant = RandomField(W, lambda x, y: np.ones((len(x), len(y))), cells=listed)
    np.testing.assert_allclose(constant.eigenvalues, [WORLD.allreduce(len(listed)) / 512])
    last = WORLD.rank == WORLD.size - 1
    RandomField(W, smooth, terms=2, cells=[0] if last else [])

    with pytest.raises(InputError, match="index -1"):
        RandomField(W, smooth, cells=[-1] if last else [0])
    with pytest.raises(InputError, match="not finite"):
        RandomField(W, lambda x, y: smooth(x, y) * (np.nan if last else 1))
    with pytest.raises(InputError, match="at most"):
        RandomField(W, Matern(1, 5, np.inf), terms=60)
    if WORLD.rank == 0:
        print(f"Fields agree on {WORLD.size} ranks.")


if __name__ == "__main__":
    main()
