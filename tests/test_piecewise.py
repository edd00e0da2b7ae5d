"""``piecewise`` equals a sum over ``dx(tag)``, in plain DOLFINx and in its split."""

from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import blocks, flux
from support import Square, check

import sddvs_dolfinx as sddvs


def test_values_in_plain_dolfinx():
    s = Square(n=4)
    k = s.uniform(1, 3)
    scalar = sddvs.piecewise(s.mesh, s.tags, {1: 5, (2, 4): k * s.x[0]}, default=-1.0)
    vector = sddvs.piecewise(s.mesh, s.tags, {(1, 2): np.array([1, 2]), (3, 4): s.x})
    found = [fem.assemble_scalar(fem.form(e * s.dx)) for e in (scalar, vector[1])]
    np.testing.assert_allclose(found, [5 / 4 + 2 * 0.375 - 1 / 4, 1 + 0.375])


def test_it_splits_as_tags_do_and_brings_the_subdomains():
    case = blocks(3, 12)
    (k,), (v, u) = case.variables, case.a.arguments()
    kappa = sddvs.piecewise(case.V.mesh, case.tags, {i: k[i] for i in range(9)})
    nu = sddvs.piecewise(case.V.mesh, case.tags, {0: 0.0, 4: k[4] / 3}, default=0.3)
    case.a, case.L = ufl.exp(kappa) / (1 + nu) * flux(u, v) * ufl.dx, nu * v * ufl.dx
    report = check(case, 1e-8, subdomains=None, outputs={}).report
    assert {tag: s.operator_terms for tag, s in report.subdomains.items()} == dict.fromkeys(
        range(9), 1
    )
    assert report.local_solves == 0


def test_a_guarded_zero():
    s = Square(n=4)
    R = sddvs.piecewise(s.mesh, s.tags, {(1, 2): 2.0, (3, 4): 0.0})
    a = s.uniform(1, 2) * flux(s.u, s.v) * s.dx
    check(s.case(a, ufl.conditional(R > 0, 1 / R + ufl.ln(R) + R**-2, 0) * s.v * s.dx))
    with pytest.raises(sddvs.InputError, match="leaves a Ln undefined"):
        s.case(a, ufl.ln(R) * s.v * s.dx).problem()


def test_each_side_of_a_facet_has_its_own_material():
    s = Square(("DG", 1), 4)
    k = s.uniform(1, 5, shape=(2,))
    kappa = sddvs.piecewise(s.mesh, s.tags, {(1, 4): k[0], 2: k[1], 3: 2.0})
    penalty = 40 * kappa("+") * kappa("-") / ufl.avg(kappa) * ufl.jump(s.u) * ufl.jump(s.v) * ufl.dS
    case = s.case(kappa * flux(s.u, s.v) * s.dx + penalty + kappa * s.u * s.v * s.ds(1), bcs=[])
    check(case, 1e-8)


def test_groups_of_a_gmsh_mesh():
    soil = sddvs.read_mesh(Path(__file__).parents[1] / "meshes" / "aquifer.msh")
    kappa = soil.piecewise({("sand", "silt"): 2.0, "gravel": 7.0})
    parts = 2 * soil.dx(("sand", "silt")) + 7 * soil.dx("gravel")
    found, expected = (fem.assemble_scalar(fem.form(form)) for form in (kappa * soil.dx(), parts))
    assert found == pytest.approx(expected)
    with pytest.raises(sddvs.InputError, match="no value for 'silt'"):
        soil.piecewise({"sand": 1, "gravel": 2})
    with pytest.raises(sddvs.InputError, match="no cell group 'clay'"):
        soil.piecewise({"clay": 1}, default=2)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        ({1: 1, 2: 1, 4: 1}, "no value for 3"),
        ({(1, 2, 3, 4): 1, 7: 1}, r"key 7, but the cell tags are \[1, 2, 3, 4\]"),
        ({(1, 2): 1, (2, 3, 4): 1}, "overlaps"),
        ({(1, 2): 1, (3, 4): [1, 2]}, "one shape"),
        ({(1, 2): 1, (3, 4): "steel"}, "needs a number"),
        ([1, 2, 3, 4], "dictionary"),
    ],
)
def test_mistake(values, cause):
    s = Square(n=2)
    with pytest.raises(sddvs.InputError, match=cause):
        sddvs.piecewise(s.mesh, s.tags, values)


def test_cells_with_no_tag_need_a_default():
    s = Square(n=2)
    some = mesh.meshtags(s.mesh, 2, np.arange(3, dtype=np.int32), 1)
    with pytest.raises(sddvs.InputError, match="5 cells have no tag"):
        sddvs.piecewise(s.mesh, some, {1: 1.0})
