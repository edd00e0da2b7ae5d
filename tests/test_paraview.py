"""The files for ParaView, read back by VTK and compared with closed forms."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, mesh
from io_cases import bend, box, noise, parts, read_pvd, space
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter

from sddvs_dolfinx import InputError, write_paraview, write_paraview_series

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]


def function(domain, spec, formula):
    u = fem.Function(space(domain, spec))
    u.interpolate(formula)
    return u


def written(folder, fields, **options):
    (grid,) = read_pvd(write_paraview(folder / "new" / "u.pvd", fields, **options))
    return grid


def tagged(domain, cells, values):
    return mesh.meshtags(domain, domain.topology.dim, np.int32(cells), np.int32(values))


@pytest.mark.parametrize("cell", CELLS)
def test_lagrange_fields_share_one_grid(tmp_path, cell):
    domain = box(cell, seed=1)
    fields = {f"P{k}": function(domain, ("P", k), lambda x, k=k: x.sum(0) ** k) for k in (2, 1, 4)}
    fields["DG0"] = function(domain, ("DG", 0), lambda x: x[0])
    grid = written(tmp_path, fields)
    assert len(grid.x) == 9**domain.topology.dim
    assert grid.colour == ["P2"]
    for k in (1, 2, 4):
        assert np.allclose(grid.point[f"P{k}"][:, 0], grid.x.sum(1) ** k)
    assert np.allclose(grid.cell["DG0"][:, 0], grid.centres[:, 0])
    assert [u.name for u in fields.values()] == ["f"] * 4


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("cell", CELLS)
def test_vtk_sees_the_cells_and_the_field_between_the_nodes(tmp_path, cell, degree):
    def formula(x):
        return (x[0] + 2 * x[1] + 4 * x[2]) ** degree

    domain = box(cell, seed=1)
    grid = written(tmp_path, {"u": function(domain, ("P", degree), formula)})
    assert grid.vtk.GetCell(0).GetCellDimension() == domain.topology.dim
    weights = grid.weights([0.1, 0.2, 0.4])
    x = np.einsum("cn,cnd->dc", weights, grid.x[grid.cells])
    assert np.allclose((weights * grid.point["u"][grid.cells, 0]).sum(axis=1), formula(x))
    sizes = vtkCellSizeFilter()
    sizes.SetInputData(grid.vtk)
    sizes.Update()
    measure = ["Length", "Area", "Volume"][domain.topology.dim - 1]
    found = vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(measure))
    assert np.allclose(abs(found), 1 / len(grid.cells))


def test_vectors_and_tensors_are_padded_in_place(tmp_path):
    domain = box("triangle", seed=1)
    fields = {
        "tensor": function(domain, ("P", 1, (2, 2)), lambda x: np.outer([1, 2, 3, 4], x[0])),
        "symmetric": function(domain, ("P", 1, (2, 2), True), lambda x: np.ones((4, x.shape[1]))),
        "five": function(domain, ("P", 1, (5,)), lambda x: np.outer(range(5), x[0])),
        "curl": function(domain, ("N1curl", 2), lambda x: np.outer([1, 2], x[0])),
        "div": function(domain, ("RT", 2), lambda x: np.outer([3, 4], x[0])),
    }
    fields["symmetric"].x.array[:] = np.outer(
        fields["symmetric"].function_space.tabulate_dof_coordinates()[:, 0], [1, 2, 3]
    ).ravel()
    grid = written(tmp_path, fields)
    expected = [[1, 2, 0, 3, 4, 0, 0, 0, 0], [1, 2, 0, 2, 3, 0, 0, 0, 0], range(5), [1, 2, 0]]
    for name, factors in zip(fields, [*expected, [3, 4, 0]], strict=True):
        assert np.allclose(grid.point[name], np.outer(grid.x[:, 0], factors)), name


ENRICHED = basix.ufl.enriched_element(
    [basix.ufl.element("Bubble", "triangle", 3), basix.ufl.element("DG", "triangle", 1)]
)


@pytest.mark.parametrize(
    ("cell", "spec"),
    [
        *[("triangle", s) for s in [("DG", 2), ("CR", 1), ("iso", 1), ENRICHED, ("BDM", 1)]],
        ("triangle", ["MINI", [("P", 3, (2,)), ("P", 1)]]),
        ("tetrahedron", [("P", 3), ("N1curl", 2)]),
        ("quadrilateral", [("DPC", 1), ("S", 3)]),
        ("hexahedron", [("Q", 3), ("RT", 1)]),
    ],
    ids=lambda value: str(value)[:40],
)
@pytest.mark.parametrize("degree", [1, 2])
def test_each_cell_shows_its_own_values(tmp_path, cell, spec, degree):
    domain = box(cell, seed=1, degree=degree, move=bend)
    u = noise(space(domain, spec))
    grid = written(tmp_path, {"u": u})
    cells = np.arange(len(grid.cells), dtype=np.int32).repeat(grid.cells.shape[1])
    nodes = grid.cells.ravel()
    for part, values in zip(parts(u), grid.point.values(), strict=True):
        expected = part.eval(grid.x[nodes], cells, tol=1e-13, maxit=50)
        assert np.allclose(values[nodes, : expected.shape[1]], expected, atol=1e-8)


def test_mixed_parts_and_views(tmp_path):
    u = fem.Function(space(box("triangle"), [("DG", 0), [("P", 2, (2,)), ("P", 1)]]))
    u.sub(1).sub(0).interpolate(lambda x: x[:2] ** 2)
    grid = written(tmp_path, {"u": u, "y": u.sub(1).sub(0).sub(1)})
    assert (list(grid.cell), list(grid.point)) == (["u_0"], ["u_1_0", "u_1_1", "y"])
    assert grid.colour == ["u_0"]
    assert np.allclose(grid.point["u_1_0"], grid.x**2)
    assert np.allclose(grid.point["y"][:, 0], grid.x[:, 1] ** 2)
    with pytest.raises(InputError, match="u_0"):
        written(tmp_path, {"u": u, "u_0": u.sub(0)})


def test_only_cell_fields_keep_curved_cells(tmp_path):
    u = noise(space(box("triangle", degree=2, move=bend), ("DG", 0)))
    grid = written(tmp_path, {"u": u})
    assert (grid.cells.shape, grid.point, grid.colour) == ((8, 6), {}, ["u"])
    assert np.allclose(grid.x[grid.cells[:, 3]], grid.x[grid.cells[:, :2]].mean(1), atol=0.02)
    assert np.array_equal(grid.cell["u"][:, 0], u.x.array[u.function_space.dofmap.list[:, 0]])


def test_single_precision(tmp_path):
    domain = mesh.create_unit_square(MPI.COMM_SELF, 2, 2, dtype=np.float32)
    u = fem.Function(fem.functionspace(domain, ("RT", 1)), dtype=np.float32)
    u.interpolate(lambda x: x[:2])
    grid = written(tmp_path, {"u": u})
    assert np.allclose(grid.point["u"], grid.x, atol=1e-5)


def test_subdomains(tmp_path):
    domain = box("interval", 3)
    u, v = noise(space(domain, ("P", 1))), noise(space(domain, ("DG", 0)))
    assert not written(tmp_path, {"u": u}).cell
    v.subdomains = tagged(domain, [0, 2], [7, 0])
    assert written(tmp_path, {"u": u, "v": v}).cell["subdomain"].ravel().tolist() == [7, -1, 0]
    grid = written(tmp_path, {"subdomain": v}, subdomains=tagged(domain, [1], [-1]))
    assert grid.cell["subdomain_tag"].ravel().tolist() == [-2, -1, -2]
    assert np.allclose(np.sort(grid.cell["subdomain"].ravel()), np.sort(v.x.array))
    facets = mesh.meshtags(domain, 0, np.int32([0]), np.int32([1]))
    for wrong in (3, facets, tagged(box("interval", 3), [0], [1])):
        with pytest.raises(InputError, match="subdomains"):
            written(tmp_path, {"u": u}, subdomains=wrong)


def test_names_stay_text_and_data_sets_stay_apart(tmp_path):
    domain, name = box("interval"), '<σ> & "it\'s" 100%'
    stems = ["a", "a0", "a.1", "a.2", "a_files", name]
    for i, stem in enumerate(stems):
        u = function(domain, ("P", 1), lambda x, i=i: i + 0 * x[0])
        write_paraview(str(tmp_path / f"{stem}.pvd"), {name: u})
    for i, stem in enumerate(stems):
        (grid,) = read_pvd(tmp_path / f"{stem}.pvd")
        assert grid.colour == [name]
        assert np.allclose(grid.point[name], i)
    assert write_paraview(tmp_path / "bare", {"u": u}) == tmp_path / "bare.pvd"


def test_series_is_written_step_by_step_and_replaces_the_old_one(tmp_path):
    u, path = noise(space(box("triangle"), ("P", 1))), tmp_path / "u.pvd"

    def steps(count):
        for step in range(count):
            u.x.array[:] = count + step
            yield {"u": u}
            assert len(read_pvd(path)) == step + 1

    write_paraview_series(path, steps(4))
    (tmp_path / "u_files" / "notes.txt").touch()
    grids = read_pvd(write_paraview_series(path, steps(2)))
    assert np.allclose([grid.point["u"].mean() for grid in grids], [2, 3])
    assert len(list((tmp_path / "u_files").iterdir())) == 2 * 2 + 1
    for wrong in ([], {"u": u}, u, None, [u], [{"u": u}, {"v": u}]):
        with pytest.raises(InputError):
            write_paraview_series(path, wrong)


def test_bad_input_leaves_the_old_file(tmp_path):
    domain = box("triangle")
    u = noise(space(domain, ("P", 1)))
    path = write_paraview(tmp_path / "u.pvd", {"u": u})
    prisms = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, mesh.CellType.prism)
    others = [
        2 * u,
        fem.Function(u.function_space, dtype=np.complex128),
        fem.Function(space(domain, basix.ufl.quadrature_element("triangle", degree=2))),
        noise(space(box("triangle"), ("P", 1))),
    ]
    wrong = [u, [u], {}, {"u": noise(space(prisms, ("P", 1)))}]
    wrong += [{name: u} for name in (1, "", "a\0", "vtkGhostType")]
    for fields in wrong + [{"u": u, "v": v} for v in others]:
        with pytest.raises(InputError):
            write_paraview(path, fields)
    for other in (None, "", tmp_path / "u.xdmf", path / "u.pvd", tmp_path / ("u" * 300)):
        with pytest.raises(InputError):
            write_paraview(other, {"u": u})
    assert list(read_pvd(path)[0].point) == ["u"]
