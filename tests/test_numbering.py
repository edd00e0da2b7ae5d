"""A saved dof vector gives the same function on any numbering of its mesh."""

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from io_cases import assert_same_function, bend, box, noise, space

from sddvs_dolfinx import InputError
from sddvs_dolfinx.saved.numbering import describe, transfer

SIMPLEX = [
    *[("P", 1), ("P", 2), ("P", 5), ("DG", 0), ("DG", 3), ("CR", 1), ("Regge", 1), ("HHJ", 1)],
    *[("N1curl", 1), ("N1curl", 3), ("N2curl", 2), ("RT", 1), ("RT", 3), ("BDM", 1), ("BDM", 2)],
    *[("P", 3, (2,)), ("P", 1, (2, 3)), ("P", 3, (3, 3), True), ["MINI", ("P", 1)]],
    [[("P", 3, (3,)), ("N1curl", 2)], ("DG", 1), [("RT", 2), ("P", 4)]],
]
CUBE = [
    *[("Q", 1), ("Q", 4), ("DQ", 2), ("DPC", 2), ("S", 3), ("S", 4, (2,)), ("Q", 3, (2,))],
    *[("N1curl", 1), ("N1curl", 2), ("RT", 1), ("RT", 2), [("RT", 2), ("Q", 3)]],
]
CASES = [
    *[("interval", spec) for spec in [("P", 1), ("P", 4), ("DG", 2)]],
    *[(cell, spec) for cell in ("triangle", "tetrahedron") for spec in SIMPLEX],
    *[(cell, spec) for cell in ("quadrilateral", "hexahedron") for spec in CUBE],
    ("triangle", ("iso", 1)),
    ("quadrilateral", ("N1curl", 4)),
]


def size(V):
    return V.dofmap.index_map.size_global * V.dofmap.index_map_bs


def carried(V, W):
    """Check that a random function in V arrives in W, and return the matrix."""
    saved, new = noise(V), fem.Function(W)
    P = transfer(W, describe(V), size(V))
    new.x.array[:] = P @ saved.x.array
    assert_same_function(saved, new)
    return P


@pytest.mark.parametrize(("cell", "spec"), CASES, ids=str)
@pytest.mark.parametrize("degree", [1, 3])
def test_any_numbering_gives_the_same_function(cell, spec, degree):
    n = 1 if (cell, degree) == ("tetrahedron", 3) else 2
    carried(*(space(box(cell, n, seed=seed, degree=degree, move=bend), spec) for seed in (1, 2)))


@pytest.mark.parametrize("spec", [("P", 4, (2,)), ("N1curl", 1), ("RT", 1), ("DG", 2)], ids=str)
def test_matrix_is_a_signed_permutation_where_it_can_be(spec):
    P = carried(*(space(box("tetrahedron", seed=seed), spec) for seed in (None, 2)))
    assert P.nnz == P.shape[0]
    assert (abs(P.data) == 1).all()


def test_same_numbering_gives_the_identity():
    V = space(box("tetrahedron", seed=1), [("N1curl", 3), ("P", 3)])
    assert np.array_equal(carried(V, V).toarray(), np.eye(size(V)))


def test_collapsed_real_and_prism_spaces():
    old, new = box("triangle", seed=1), box("triangle", seed=2)
    carried(space(old, [("P", 2, (2,)), ("P", 1)]).sub(0).collapse()[0], space(new, ("P", 2, (2,))))
    real = basix.ufl.real_element("triangle", (2,))
    carried(space(old, real), space(new, real))
    prisms = mesh.create_unit_cube(MPI.COMM_SELF, 2, 2, 2, mesh.CellType.prism)
    carried(space(prisms, ("P", 1)), space(prisms, ("P", 1)))


@pytest.mark.parametrize("spec", [("P", 3), ("N1curl", 2), ("RT", 2)], ids=str)
def test_surface_in_space(spec):
    def lift(x):
        return np.column_stack([x, x[:, 0] + 2 * x[:, 1]])

    V, W = (space(box("triangle", seed=seed, move=lift), spec) for seed in (1, 2))
    if spec[0] == "RT":  # the sign of its flux follows each cell's vertex order: another space
        with pytest.raises(InputError, match="oriented"):
            carried(V, W)
        W = V
    carried(V, W)


@pytest.mark.parametrize("move", [lambda x: 1e-9 * x, lambda x: x + 1e6, lambda x: x * [1, 1e-7]])
def test_tolerance_follows_the_cell(move):
    V = space(box("triangle", 3, seed=1, move=move), ("P", 1))
    W = space(box("triangle", 3, seed=2, move=lambda x: move(x) * (1 + 1e-15)), ("P", 1))
    P = transfer(W, describe(V), size(V))
    old, new = V.tabulate_dof_coordinates(), W.tabulate_dof_coordinates()
    assert (abs(P @ old - new) <= 1e-14 * abs(new).max(axis=0)).all()


def nudged(point):
    return lambda x: x + 1e-4 * (np.linalg.norm(x - point, axis=1) < 1e-9)[:, None]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        ({"n": 3}, "18 cells, not 8"),
        ({"cell": "quadrilateral"}, "4 vertices"),
        ({"degree": 1}, "another degree"),
        ({"move": lambda x: x + 0.5}, "spans"),
        ({"move": lambda x: x * 1.001}, "spans"),
        ({"move": lambda x: abs(x - [1, 0])}, "not among"),  # the other diagonal
        ({"move": nudged([0.5, 0.5])}, "not among"),
        ({"move": nudged([0.25, 0.5])}, "curved"),
    ],
)
def test_another_mesh_is_refused(other, message):
    usual = {"cell": "triangle", "degree": 2}
    with pytest.raises(InputError, match=message):
        carried(space(box(**usual), ("P", 1)), space(box(**usual | other), ("P", 1)))


def line(x, cells):
    domain = ufl.Mesh(basix.ufl.element("P", "interval", 1, shape=(1,)))
    return mesh.create_mesh(MPI.COMM_SELF, np.array(cells), domain, np.array(x, float)[:, None])


def test_a_crack_elsewhere_and_doubled_cells_are_refused():
    left = line([0, 1, 1, 2, 3], [[0, 1], [2, 3], [3, 4]])
    right = line([0, 1, 2, 2, 3], [[0, 1], [1, 2], [3, 4]])
    with pytest.raises(InputError, match="joined"):
        carried(space(left, ("P", 1)), space(right, ("P", 1)))
    doubled = space(line([0, 1, 0, 1], [[0, 1], [2, 3]]), ("P", 1))
    with pytest.raises(InputError, match="on top of each other"):
        carried(doubled, doubled)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (("P", 1), ("P", 2)),
        (("P", 1), ("DG", 1)),
        (("RT", 1), ("N1curl", 1)),
        (("P", 1, (4,)), ("P", 1, (2, 2))),
        (("P", 1, (3,)), ("P", 1, (2, 2), True)),
        (("P", 1, (2,)), [("P", 1), ("P", 1)]),
        ([("P", 1), ("P", 2)], [("P", 2), ("P", 1)]),
        (("P", 3), basix.ufl.element("P", "triangle", 3, basix.LagrangeVariant.equispaced)),
    ],
)
def test_another_element_is_refused(old, new):
    domain = box("triangle")
    with pytest.raises(InputError, match="another element"):
        carried(space(domain, old), space(domain, new))


def test_what_cannot_be_described_is_refused():
    domain = box("triangle")
    quadrature = space(domain, basix.ufl.quadrature_element("triangle", degree=2))
    single = mesh.create_unit_square(MPI.COMM_SELF, 1, 1, dtype=np.float32)
    view = space(domain, ("P", 1, (2,))).sub(0)
    for V in (None, quadrature, view, fem.functionspace(single, ("P", 1))):
        with pytest.raises(InputError):
            describe(V)


def test_damage_is_refused():
    V = space(box("triangle", seed=1), ("N1curl", 2))
    good = describe(V)
    for key, array in good.items():
        versions = [None, array.tolist(), array.astype(np.float32), array[None], array.ravel()[0]]
        if key != "element_name":
            versions += [array[:0], array[:-1], array[..., :-1]]
            for value in (np.nan, np.inf, 1e99) if array.dtype.kind == "f" else (-7, 2**62):
                versions.append(array.astype(type(value)))
                versions[-1].flat[-1] = value
        for version in versions:
            with pytest.raises(InputError):
                transfer(V, good | {key: version}, size(V))
        with pytest.raises(InputError, match=key):
            transfer(V, {k: v for k, v in good.items() if k != key}, size(V))
    for wrong in (size(V) + 1, 10**18, -1, 2.5, None):
        with pytest.raises(InputError):
            transfer(V, good, wrong)
    with pytest.raises(InputError):
        transfer(V, None, size(V))


def test_a_description_written_out_in_full_still_loads():
    """Pins the format: P1 on two intervals, numbered from the right."""
    probes = np.array([0.137, 0.523, 0.067, 0.313])
    basis = np.column_stack([1 - probes, probes])
    saved = {
        "cell": np.array([1, 2, 1]),
        "nodes": np.array([[0.0], [0.5], [1.0]]),
        "cell_nodes": np.array([[0, 1], [2, 1]]),
        "geometry_basis": basis,
        "element_layout": np.array([0, 0, 0, 0, 0, 3, 1, 1, 0]),
        "element_basis": basis.ravel(),
        "element_name": np.frombuffer(b"any words \xff", np.uint8),
        "block_size": np.array([1]),
        "cell_dofs": np.array([[2, 1], [0, 1]]),
        "cell_orientations": np.empty(0, int),
    }
    V = space(box("interval"), ("P", 1))
    assert describe(V).keys() == saved.keys()
    assert np.allclose(transfer(V, saved, 3) @ [1, 0.5, 0], V.tabulate_dof_coordinates()[:, 0])
