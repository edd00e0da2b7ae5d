"""Saving, loading, and what a damaged file does."""

import io
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from damage import DATA, HEADER, SQUARES, members_of, npy
from dolfinx import fem, mesh
from problems import flux
from support import Square, distance

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.backend import releases
from sddvs_dolfinx.saved.archive import VERSION

VERSION_1 = Path(__file__).parent / "data" / "version_1.sddvs"


def small_case():
    """The problem of the files in data/. It uses every part of the format."""
    s = Square(n=4)
    k = s.uniform(1, 2, shape=(2,), name="κ/../<k>")
    g = sddvs.RandomVariable(s.mesh, scipy.stats.lognorm(0.2, scale=3), name="g")
    s.variables.append(g)
    a = k[0] * flux(s.u, s.v) * s.dx((1, 2, 3)) + ufl.exp(k[1] * s.x[0]) * flux(s.u, s.v) * s.dx(4)
    bcs = [fem.dirichletbc(g, s.dofs(s.left), s.V)]
    return s.case(a, bcs=bcs, **{"a/../mean": k[0] * s.v * s.dx, "probe": [[0.9, 0.8]]})


@pytest.fixture(scope="module", params=["condensed", "explicit"])
def kept(request, tmp_path_factory):
    case, path = small_case(), tmp_path_factory.mktemp("saved") / "model.sddvs"
    model = case.problem().train(1e-4, method=request.param)
    model.save(path)
    return case, model, path


def answers(model):
    xi = model.sample(5)
    named = [*model.outputs(xi).values(), *model.gradient(xi).values()]
    return np.concatenate(
        [a.ravel() for a in (model.coefficients(xi), model.error_estimate(xi), *named)]
    )


def test_round_trip(kept, tmp_path):
    case, model, path = kept
    sddvs.load(path, case.V).save(tmp_path / "again")
    for loaded in (sddvs.load(path), sddvs.load(tmp_path / "again", case.V)):
        assert (loaded.names, loaded.report) == (model.names, model.report)
        np.testing.assert_array_equal(answers(loaded), answers(model))
    xi = model.sample(1)
    assert distance(loaded.solution(xi), model.solution(xi)) < 1e-14
    assert distance(loaded.statistics(256).std, model.statistics(256).std) < 1e-10
    np.testing.assert_array_equal(loaded.interiors[4].dofs, model.interiors[4].dofs)
    np.testing.assert_array_equal(loaded.solution(xi).subdomains.values, case.tags.values)
    for needs_mesh in (
        lambda m: m.solution(xi),
        lambda m: m.statistics(64).mean,
        lambda m: m.save(path),
    ):
        with pytest.raises(sddvs.InputError, match=r"load\(path, V\)"):
            needs_mesh(sddvs.load(path))


def test_version_1_opens_whole():
    case = small_case()
    model, xi = sddvs.load(VERSION_1, case.V), np.array([1.2, 1.7, 2.5])
    exact = case.plain_solver()(xi)
    assert model.names == ["κ/../<k>[0]", "κ/../<k>[1]", "g"]
    assert distance(model.solution(xi), exact) < 1e-6
    mean = fem.assemble_scalar(fem.form(ufl.action(case.outputs["a/../mean"], exact)))
    assert model.outputs(xi)["a/../mean"][0] == pytest.approx(mean, rel=1e-6)
    assert model.gradient(xi)["probe"][0, 0, 2] == pytest.approx(1, rel=1e-4)
    assert model.error_estimate(xi)[0] < 1e-5
    assert np.median(model.sample(4000)[:, 2]) == pytest.approx(3, rel=0.02)
    assert model.report.tol == 1e-6


@pytest.mark.parametrize("name", SQUARES)
def test_a_file_that_is_saved_again_has_the_same_keys_and_arrays(name, tmp_path):
    """So renaming an attribute cannot change the format unnoticed."""
    sddvs.load(DATA / f"{name}.sddvs", Square(**SQUARES[name]).V).save(tmp_path / "again")
    old, new = members_of(DATA / f"{name}.sddvs"), members_of(tmp_path / "again")
    header, added = json.loads(old[HEADER]), set()
    if header["version"] == 2:
        header |= {"version": VERSION, "report": header["report"] | {"speedup": None}}
        added = {name.replace("tests", "stiffness") for name in old if name.endswith("/tests.npy")}
    assert new.keys() == old.keys() | added
    assert json.loads(new[HEADER]) == header
    # Loading may reorder what lies on the mesh. All else must come back as it was.
    on_mesh = ("blocks/", "derived/", "space/", "cell_")
    for member in old:
        if member.endswith(".npy") and not member.startswith(on_mesh):
            arrays = (np.load(io.BytesIO(file[member])) for file in (new, old))
            np.testing.assert_array_equal(*arrays, err_msg=member, strict=True)


def test_loads_with_only_numpy_scipy_and_numba(kept):
    _, model, path = kept
    script = f"""
import json, sys
for name in "dolfinx ufl basix ffcx mpi4py petsc4py gmsh matplotlib tqdm threadpoolctl".split():
    sys.modules[name] = None
import sddvs_dolfinx as sddvs
model = sddvs.load({str(path)!r})
xi = model.sample(2)
found = (
    model.outputs(xi)["probe"], model.gradient(xi)["probe"], model.error_estimate(xi),
    model.statistics(256, progress=True).outputs["probe"].mean, model.sobol("probe", 256).total,
)
print(json.dumps([x for array in found for x in array.ravel().tolist()]))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=os.environ
    )
    assert done.returncode == 0, done.stderr
    xi = model.sample(2)
    expected = (
        model.outputs(xi)["probe"],
        model.gradient(xi)["probe"],
        model.error_estimate(xi),
        model.statistics(256).outputs["probe"].mean,
        model.sobol("probe", 256).total,
    )
    np.testing.assert_allclose(json.loads(done.stdout), np.concatenate(expected, axis=None), 1e-9)


@pytest.mark.parametrize("element", [("Lagrange", 3, (2,)), ("N1curl", 2)])
def test_loads_on_the_same_mesh_numbered_otherwise(element, tmp_path):
    s, rng = Square(element, n=4), np.random.default_rng(0)

    def form(V, k):
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        return (k * flux(u, v) + ufl.inner(u, v)) * ufl.dx, ufl.inner(x * x[0], v) * ufl.dx

    s.case(*form(s.V, s.uniform(1, 2)), []).problem().train(1e-8).save(tmp_path / "m")
    order = rng.permutation(len(s.mesh.geometry.x))
    cells = rng.permuted(rng.permutation(np.argsort(order)[releases.cell_nodes(s.mesh)]), axis=1)
    shape = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    s.mesh = mesh.create_mesh(MPI.COMM_WORLD, cells, shape, s.mesh.geometry.x[order, :2])
    V, s.variables = fem.functionspace(s.mesh, element), []
    exact = s.case(*form(V, s.uniform(1, 2)), []).plain_solver()([1.3])
    assert distance(sddvs.load(tmp_path / "m", V).solution([1.3]), exact) < 1e-7


@pytest.mark.parametrize("other", [{"n": 5}, {"n": 4, "element": ("Lagrange", 2)}])
def test_another_mesh_or_element_is_refused(other):
    with pytest.raises(sddvs.InputError, match=r"mesh|element"):
        sddvs.load(VERSION_1, Square(**other).V)


def test_damaged_and_cut_files_give_the_right_result_or_an_error(tmp_path):
    V, whole, rng = Square(n=4).V, VERSION_1.read_bytes(), np.random.default_rng(0)

    def result(path):
        model = sddvs.load(path, V)
        return np.append(answers(model), model.solution([1.5, 1.5, 3]).x.array)

    right, refused = result(VERSION_1), 0
    for trial in range(300):
        damaged = bytearray(whole[: rng.integers(len(whole))] if trial % 5 == 0 else whole)
        for place in rng.integers(len(damaged), size=trial % 5):
            damaged[place] ^= rng.integers(1, 256)
        (tmp_path / "m").write_bytes(damaged)
        try:
            np.testing.assert_array_equal(result(tmp_path / "m"), right)
        except sddvs.InputError:
            refused += 1
    assert refused > 200


def in_header(change):
    def edit(content):
        header = json.loads(content)
        change(header)
        return json.dumps(header).encode()

    return edit


def in_array(change):
    return lambda content: npy(change(np.load(io.BytesIO(content))))


@pytest.mark.parametrize(
    ("member", "edit", "cause"),
    [
        ("header.json", in_header(lambda h: h.update(version=VERSION + 1)), "newer"),
        ("header.json", in_header(lambda h: h["variables"][0].update(shape=[10**9])), "limit"),
        (
            "header.json",
            in_header(lambda h: h["variables"][0].update(family="describe")),
            "unknown",
        ),
        ("header.json", in_header(lambda h: h["counts"].update(pieces=10**12)), "damaged"),
        ("gains.npy", lambda _: npy(np.ones(2), (10**12,)), "limit"),
        ("gains.npy", lambda _: npy(np.ones(2), (10**9,)), "size"),
        ("gains.npy", lambda _: npy(np.array([{}, {}])), "numbers"),
        ("program/operands.npy", in_array(lambda a: a + 10**6), "range"),
        ("program/operands.npy", in_array(lambda a: a * 0 + a.max()), "loop"),
        ("elements/0/unknowns.npy", in_array(lambda a: a - 1), "range"),
        ("elements/0/matrices.npy", in_array(lambda a: a[:, 1:]), "shape"),
    ],
)
def test_a_well_formed_file_with_wrong_content_is_refused(member, edit, cause, tmp_path):
    with zipfile.ZipFile(VERSION_1) as source, zipfile.ZipFile(tmp_path / "m", "w") as target:
        for name in source.namelist():
            target.writestr(name, edit(source.read(name)) if name == member else source.read(name))
    with pytest.raises(sddvs.InputError, match=cause):
        sddvs.load(tmp_path / "m")


def test_a_failed_save_leaves_the_old_file_whole(kept, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "m").write_bytes(b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(sddvs.InputError, match="No space"):
        kept[1].save(tmp_path / "m")
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("m", b"old")]


def test_a_distribution_that_cannot_be_saved_is_named(tmp_path):
    class Wide(scipy.stats.rv_discrete):
        def _ppf(self, q):
            return np.ceil(1e7 * q)

    s = Square(n=4)
    wide = sddvs.RandomVariable(s.mesh, Wide(a=1, b=10**7)(), name="wide")
    model = s.case(wide * flux(s.u, s.v) * s.dx).problem().train()
    with pytest.raises(sddvs.InputError, match="'wide' cannot be saved"):
        model.save(tmp_path / "m")
    assert not list(tmp_path.iterdir())
