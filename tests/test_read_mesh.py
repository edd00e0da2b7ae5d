"""read_mesh on small files that are written here, against closed forms, and its refusals."""

import gzip
import struct

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

from sddvs_dolfinx import InputError, SddvsWarning, read_mesh

# Two unit squares side by side. Every element has the same geometric entity, as in files
# converted from other formats, and the node numbers have gaps and no order.
NODES = {10: (0, 0), 7: (1, 0), 300: (2, 0), 4: (0, 1), 55: (1, 1), 6: (2, 1), 99: (9, 9)}
LEFT = [(2, 1, 10, 7, 55), (2, 1, 10, 55, 4)]
RIGHT = [(2, 2, 7, 300, 6), (2, 2, 7, 6, 55)]
EDGES = [(1, 1, 10, 4), (1, 2, 7, 55)]
NAMES = {(2, 1): "left", (2, 2): "grès fin", (1, 1): "inlet", (1, 2): "joint"}


def text(elements=(*LEFT, *RIGHT, *EDGES), names=NAMES, nodes=NODES, place=lambda x, y: (x, y, 0)):
    """A file of version 2.2. An element is (type, group, *nodes)."""
    sections = {
        "PhysicalNames": [f'{dim} {number} "{name}"' for (dim, number), name in names.items()],
        "Nodes": [f"{n} {' '.join(map(str, place(*x)))}" for n, x in nodes.items()],
        "Elements": [
            f"{n} {code} 2 {group} 1 {' '.join(map(str, corners))}"
            for n, (code, group, *corners) in enumerate(elements, 1)
        ],
    }
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat"]
    for name, rows in sections.items():
        lines += [f"${name}", str(len(rows)), *rows, f"$End{name}"]
    return "\n".join(lines) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        path = tmp_path / "mesh.msh"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_mesh(path)

    return read


def size(measure, integrand=1.0):
    return pytest.approx(fem.assemble_scalar(fem.form(integrand * measure)), rel=1e-9)


def test_groups_by_name_number_and_tuple(read):
    m = read(text())
    x = ufl.SpatialCoordinate(m.mesh)
    assert m.mesh.geometry.x.shape[0] == 6
    assert m.cell_groups == {1: "left", 2: "grès fin"}
    assert size(m.dx("left"), x[0]) == 0.5
    assert size(m.dx(np.int32(2), degree=2), x[0]) == 1.5
    assert size(m.dx(("left", 1, 2))) == size(m.dx()).expected == 2
    assert size(m.ds("inlet"), 3 + x[0]) == 3
    assert size(m.dS("joint"), 3 + x[0]) == 4
    assert size(m.ds()) == 6
    assert np.array_equal(m.cells("gre\u0300s fin"), m.cell_tags.find(2))
    assert np.array_equal(m.facets("joint"), m.facet_tags.find(2))
    assert (len(m.cells()), len(m.facets())) == (4, 9)


def test_measures_mix_with_the_users_own(read):
    m = read(text())
    dx = ufl.Measure("dx", domain=m.mesh, subdomain_data=m.cell_tags)
    assert fem.assemble_scalar(fem.form(1 * m.dx() + 10 * dx(1) + 100 * m.dx(2))) == pytest.approx(
        112
    )


def test_overlapping_groups_stay_whole(read):
    cells = [*LEFT, *RIGHT, (2, 3, 55, 10, 7), (2, 3, 7, 300, 6), (2, 3, 7, 6, 55)]
    edges = [*EDGES, (1, 3, 4, 10), (1, 3, 55, 7), (1, 3, 10, 7), (1, 3, 7, 6)]
    m = read(text(cells + edges))
    form = 1 * m.dx(3) + 10 * m.dx((1, 3)) + 100 * m.dx("left") + 1000 * m.dx()
    assert fem.assemble_scalar(fem.form(form)) == pytest.approx(1.5 + 20 + 100 + 2000)
    assert size(m.ds(3) + m.ds("inlet") + m.ds(("inlet", 3))) == 2 + 1 + 2
    assert size(m.dS(3) + m.dS("joint") + m.dS(("joint", 3))) == 3 + 2 * np.sqrt(2)
    assert [len(m.cells(g)) for g in (1, 3, (1, 3))] == [2, 3, 4]
    assert sorted(m.cell_tags.values) == [1, 1, 2, 2]


def test_cells_in_no_group_stay_in_the_mesh(read):
    m = read(text([*LEFT, *((2, 0, *cell[2:]) for cell in RIGHT)], names={}))
    assert (len(m.cells()), len(m.cell_tags.indices), m.cell_groups) == (4, 2, {1: ""})
    with pytest.raises(InputError, match="no facet groups at all"):
        m.ds(1)


@pytest.mark.parametrize(
    ("method", "group", "message"),
    [
        ("dx", "Left", r"groups are 'left' \(1\), 'grès fin' \(2\)"),
        ("cells", 9, "no cell group 9"),
        ("dx", "inlet", "facet group: use .ds"),
        ("facets", "left", "cell group: use .dx"),
        ("ds", "joint", r"Use \.dS\('joint'\)"),
        ("dS", ("joint", "inlet"), r"Use \.ds\('inlet'\)"),
        ("dx", "void", "is empty"),
        *[("dx", group, "A group is a name") for group in ((), True, 1.5)],
    ],
)
def test_wrong_group(read, method, group, message):
    m = read(text(names=NAMES | {(2, 8): "void"}))
    with pytest.raises(InputError, match=message):
        getattr(m, method)(group)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", " \t\n\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_ends(read, encoding, line_end):
    m = read(text().replace("\n", line_end).encode(encoding))
    assert (len(m.cells("grès fin")), len(m.facets("inlet"))) == (2, 1)


@pytest.mark.parametrize(
    ("place", "gdim"),
    [
        (lambda x, y: (x, y, 5), 2),
        (lambda x, y: (x, 0, y), 3),
        (lambda x, y: (1e-9 * x, 0.6e-9 * y, 0.8e-9 * y), 3),
    ],
)
def test_any_plane(read, place, gdim):
    m = read(text(place=place))
    assert m.mesh.geometry.dim == gdim
    assert size(m.dx(), 1 / place(1, 0)[0] ** 2) == 2
    assert m.mesh.geometry.x.max(axis=0)[:gdim] == pytest.approx(place(2, 1)[:gdim], abs=0)


def test_one_dimension(read):
    m = read(text([(1, 1, 10, 7), (1, 2, 300, 7), (15, 1, 300), (15, 2, 7)], names={}))
    x = ufl.SpatialCoordinate(m.mesh)
    assert m.mesh.geometry.dim == 1
    assert size(m.dx(2) + m.ds(1) + m.dS(2), x[0]) == 1.5 + 2 + 1


@pytest.mark.parametrize("turn", range(4))
def test_a_quadrilateral_that_is_not_convex_is_cut_inside(read, turn):
    quadrilateral = (3, 1, *np.roll([10, 7, 55, 4], turn))
    with pytest.warns(SddvsWarning, match="split into two triangles"):
        m = read(text([quadrilateral, RIGHT[0]], nodes=NODES | {55: (0.25, 0.25)}))
    assert size(m.dx("left")) == 0.25


@pytest.mark.parametrize("order", "<>")
def test_binary_with_cells_in_blocks_and_either_byte_order(read, order):
    nodes = b"".join(struct.pack(order + "i3d", n, *x, 0) for n, x in NODES.items())
    cells = [2, 4, 1, *(n for cell in LEFT + RIGHT for n in (1, *cell[1:]))]
    m = read(
        b"$MeshFormat\n2.2 1 8\n%b\n$EndMeshFormat\n$Nodes\n7\n%b\n$EndNodes\n"
        b"$Elements\n4\n%b\n$EndElements\n"
        % (struct.pack(order + "i", 1), nodes, struct.pack(f"{order}23i", *cells))
    )
    assert size(m.dx(2)) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (gzip.compress(text().encode()), "Unpack"),
        ("$NOD\n0\n$ENDNOD\n", "format 1"),
        (text().replace("2.2 0", "4 0"), "format 4.*msh41"),
        (text().replace("2.2 0", "2.2 1"), "marked as binary"),
        (text().replace("300 2 0", "300 2,5 0"), "'2,5'"),
        (text().replace("300 2 0", "300 nan 0"), "node 300"),
        (text().replace("300 2 0", "301 2 0"), "node 300, which is not"),
        (text().replace("99 9 9", "7 9 9"), "node 7 is given twice"),
        (text().replace("$Elements\n6", "$Elements\n5"), "announces"),
        (text().replace("$Nodes\n7", "$Nodes\n7000000000000"), "announces"),
        (text([]), "no cells"),
        (text(EDGES), "Physical Surface 'left' has no cells"),
        (text([(2, 1, 10, 7, 7)]), "one node twice"),
        (text(place=lambda x, y: (x, 0, 0)), "flat"),
        (text([*LEFT, *RIGHT, (2, 1, 7, 55, 99)]), "3 cells meet"),
        (
            text([*LEFT, (9, 1, *range(6))], nodes=NODES | dict.fromkeys([0, 1, 2, 3, 5], (3, 3))),
            "order",
        ),
        (text([(4, 1, 10, 7, 4, 6), (6, 1, 10, 7, 300, 4, 55, 6)]), "prisms.*Recombine"),
        (text([(4, 1, 10, 7, 4, 6), (5, 1, *NODES, 7)]), "tetrahedra and hexahedra"),
        (text([(16, 1, *range(8))]), "SecondOrderIncomplete = 0"),
        (text([(23, 1, *range(15))]), "ElementOrder"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_wrong_arguments(tmp_path):
    for path in (tmp_path, tmp_path / "missing.msh", None):
        with pytest.raises(InputError, match="path"):
            read_mesh(path)
    with pytest.raises(InputError, match="communicator"):
        read_mesh(MPI.COMM_WORLD, "mesh.msh")


def test_a_script_is_never_run(read, tmp_path):
    script = f'Printf("ran") > "{tmp_path / "ran"}";\n'
    with pytest.raises(InputError, match="never run"):
        read(script)
    (tmp_path / "mesh.msh.opt").write_text(script)
    read(text())
    read(script + text() + script)
    assert not (tmp_path / "ran").exists()
