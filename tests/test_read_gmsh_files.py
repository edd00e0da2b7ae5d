"""read_mesh on files that Gmsh writes, against Gmsh's own view of their meshes."""

import itertools
import runpy
import signal
from contextlib import contextmanager
from pathlib import Path

import gmsh
import numpy as np
import pytest
import test_read_mesh
from test_read_mesh import EDGES, LEFT, NODES, size, text

from sddvs_dolfinx import InputError, SddvsWarning, read_mesh

MESHES = Path(__file__).parents[1] / "meshes"

read = test_read_mesh.read  # the fixture


@contextmanager
def session(**options):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        yield gmsh.model
    finally:
        gmsh.finalize()


@pytest.fixture
def saved(tmp_path):
    def saved():
        gmsh.write(str(tmp_path / "gmsh.msh"))
        return (tmp_path / "gmsh.msh").read_bytes()

    return saved


def two_squares(model, size=0.5):
    model.occ.fragment([(2, model.occ.addRectangle(x, 0, 0, 1, 1)) for x in (0, 1)], [])
    model.occ.synchronize()
    model.addPhysicalGroup(2, [1], 1, "left")
    model.addPhysicalGroup(2, [1, 2], 2, "both")
    rim = [curve for _, curve in model.getBoundary([(2, 1), (2, 2)], oriented=True)]
    model.addPhysicalGroup(1, rim, 3, "rim")
    model.mesh.setSize(model.getEntities(0), size)
    model.mesh.generate(2)


@pytest.mark.parametrize(
    "options",
    [
        *[{"MshFileVersion": v, "Binary": b} for v, b in itertools.product((2.2, 4.1), (0, 1))],
        *[{"SaveAll": 1, "SaveParametric": 1, "Binary": b} for b in (0, 1)],
    ],
    ids=str,
)
@pytest.mark.parametrize("parts", [1, 3])
def test_every_way_of_saving(read, saved, options, parts):
    with session(PartitionCreateGhostCells=1, **options) as model:
        two_squares(model)
        if parts > 1:
            model.mesh.partition(parts)
        m = read(saved())
    assert (m.cell_groups, m.facet_groups) == ({1: "left", 2: "both"}, {3: "rim"})
    assert size(m.dx("left") + m.dx("both") + m.ds("rim")) == 1 + 2 + 6
    assert len(m.facets("rim")) == 12


@pytest.mark.parametrize(("ghosts", "topology"), list(itertools.product((0, 1), (0, 1))))
@pytest.mark.parametrize(("version", "binary"), list(itertools.product((2.2, 4.1), (0, 1))))
@pytest.mark.parametrize("has_groups", [True, False])
def test_one_file_of_a_split_mesh(tmp_path, has_groups, version, binary, ghosts, topology):
    options = {"PartitionCreateGhostCells": ghosts, "PartitionCreateTopology": topology}
    with session(MshFileVersion=version, Binary=binary, **options) as model:
        two_squares(model)
        if not has_groups:
            model.removePhysicalGroups()
            for name in ("left", "both", "rim"):
                model.removePhysicalName(name)
        model.mesh.partition(3)
        gmsh.write(str(tmp_path / "whole_1.msh"))
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write(str(tmp_path / "part.msh"))
    (tmp_path / "whole_2.msh").touch()
    assert size(read_mesh(tmp_path / "whole_1.msh").dx()) == 2
    for part in (1, 2, 3):
        with pytest.raises(InputError, match=r"one part.*PartitionSplitMeshFiles = 0"):
            read_mesh(tmp_path / f"part_{part}.msh")
    for part in (1, 2, 3):
        alone = (tmp_path / f"part_{part}.msh").rename(tmp_path / "alone.msh")
        is_open = (version, ghosts, part) == (2.2, 0, 1)
        expect, kind = (pytest.warns, SddvsWarning) if is_open else (pytest.raises, InputError)
        with expect(kind, match="one part"):
            read_mesh(alone)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_partitions_whose_cells_are_in_no_group_are_not_missed(read, saved, version):
    with session(MshFileVersion=version, PartitionCreateGhostCells=1) as model:
        two_squares(model)
        model.removePhysicalGroups([(2, 2), (1, 3)])
        model.mesh.partition(8)
        assert size(read(saved()).dx()) == 1


@pytest.mark.parametrize(
    ("cells", "order"),
    [
        *itertools.product(["line", "tri", "quad", "mixed", "tet"], [1, 2, 3]),
        ("hex", 1),
        ("hex", 2),
    ],
)
def test_curved_cells_have_gmshs_measure(read, saved, cells, order, recwarn):
    dim = {"line": 1, "tet": 3, "hex": 3}.get(cells, 2)
    subdivision = {"quad": 1, "hex": 2}.get(cells, 0)
    with session(MeshSizeMin=0.9, MeshSizeMax=0.9, SubdivisionAlgorithm=subdivision) as model:
        if dim == 1:
            model.occ.addCircle(0, 0, 0, 1, angle2=2)
        elif dim == 2:
            model.occ.fragment([(2, model.occ.addDisk(x, 0, 0, 1, 1)) for x in (0, 1)], [])
        else:
            model.occ.addCylinder(0, 0, 0, 0, 0, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(dim, [tag for _, tag in model.getEntities(dim)], 1)
        rim = model.getBoundary(model.getEntities(dim), oriented=False)
        model.addPhysicalGroup(dim - 1, [tag for _, tag in rim], 2)
        if cells == "mixed":
            model.mesh.setRecombine(2, 1)
        model.mesh.generate(dim)
        model.mesh.setOrder(order)
        expected = 0
        for code in model.mesh.getElementTypes(dim):
            points, weights = model.mesh.getIntegrationPoints(code, "CompositeGauss9")
            expected += (
                model.mesh.getJacobians(code, points)[1].reshape(-1, len(weights)) @ weights
            ).sum()
        m = read(saved())
    assert len(recwarn) == (cells == "mixed")
    assert m.mesh.ufl_domain().ufl_coordinate_element().degree == order
    assert size(m.dx(1, degree=9)).expected == pytest.approx(expected, rel=1e-6)
    outside = np.diff(m.mesh.topology.connectivity(dim - 1, dim).offsets) == 1
    assert np.array_equal(m.facets(2), np.flatnonzero(outside))


def test_groups_lost_by_save_all(read, saved):
    with session(MshFileVersion=2.2, SaveAll=1) as model:
        two_squares(model)
        with pytest.raises(InputError, match=r"Mesh\.SaveAll = 0"):
            read(saved())


@pytest.mark.parametrize(("version", "binary"), list(itertools.product((2.2, 4.1), (0, 1))))
def test_a_file_cut_off_anywhere(read, saved, version, binary):
    with session(MshFileVersion=version, Binary=binary) as model:
        two_squares(model, size=2)
        whole = saved().rstrip()
    for length in range(0, len(whole), 3):
        with pytest.raises(InputError, match="cut off"):
            read(whole[:length])


def test_warnings_of_a_model_that_was_probably_not_meant(read, saved):
    with pytest.warns(SddvsWarning, match="1 of the 2 facets of group 'inlet'"):
        assert len(read(text([*LEFT, *EDGES, (1, 1, 300, 6)])).facets("inlet")) == 1
    with pytest.warns(SddvsWarning, match="not joined"):
        read(text([*LEFT, (2, 2, 99, 300, 6)], nodes=NODES | {99: NODES[7]}))
    with session(MeshSizeMin=1) as model:
        model.occ.addBox(0, 0, 0, 1, 1, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(2, [1])
        model.mesh.generate(3)
        with pytest.warns(SddvsWarning, match="Physical Volume"):
            read(saved())


def test_the_users_gmsh_session_stays_as_it_was(read):
    def state():
        models = gmsh.model.list(), gmsh.model.getCurrent(), gmsh.model.getEntities()
        return models, gmsh.option.getNumber("Mesh.SaveAll"), signal.getsignal(signal.SIGINT)

    read(text())
    assert not gmsh.isInitialized()
    with session(SaveAll=1) as model:
        model.add("mine")
        two_squares(model)
        before = state()
        read(text())
        assert state() == before


@pytest.mark.parametrize(
    ("name", "coarse", "cells", "facets"),
    [
        (
            "three_layers",
            10,
            {"gravel": 3000, "clay": 4000, "sand": 3000},
            {"surface": 100, "drain": 100, "sides": 200},
        ),
        (
            "bracket",
            0.012,
            {"steel": 8e-5, "rubber": 3.5e-5, "aluminium": 2.54e-4},
            {"wall": 8e-3, "tip": 1.5e-3},
        ),
        (
            "aquifer",
            8,
            {("sand", "silt", "gravel"): 12000},
            {"river": 60, "lake": 60, "surface": 200, "bedrock": 200},
        ),
        (
            "cookies",
            0.1,
            {"cookie1": 0.0531, "cookie8": 0.0531, "source": 0.04, "dough": 0.535},
            {"boundary": 4},
        ),
    ],
)
def test_the_projects_meshes_and_their_scripts(tmp_path, name, coarse, cells, facets):
    interrupt = signal.getsignal(signal.SIGINT)
    runpy.run_path(MESHES / f"{name}.py")["write"](coarse, tmp_path / "new.msh")
    signal.signal(signal.SIGINT, interrupt)
    kept, new = read_mesh(MESHES / f"{name}.msh"), read_mesh(tmp_path / "new.msh")
    assert (kept.cell_groups, kept.facet_groups) == (new.cell_groups, new.facet_groups)
    for measure, sizes in ((kept.dx, cells), (kept.ds, facets)):
        for group, expected in sizes.items():
            assert size(measure(group)).expected == pytest.approx(expected, rel=0.01)
