"""Each kind of cell, element and mixed space trains to ``tol``, judged by ``LinearProblem``."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import Case, boundary_dofs, flux, tag_cells
from support import Square, check, uniform
from test_forms import mixed, with_interpolated_data
from ufl import div, dot, grad, inner

import sddvs_dolfinx as sddvs


@pytest.mark.parametrize(
    ("cell", "degree"), [(mesh.CellType.triangle, 3), (mesh.CellType.quadrilateral, 2)]
)
def test_higher_order(cell, degree):
    s = Square(("Lagrange", degree), n=4, cell=cell)
    check(s.case(ufl.exp(s.uniform(0, 1) * s.x[0]) * flux(s.u, s.v) * s.dx))


def test_distorted_quadrilaterals_keep_the_quadrature_of_the_whole_form():
    s = Square(cell=mesh.CellType.quadrilateral, n=4)
    s.mesh.geometry.x[:, 1] *= 1 + s.mesh.geometry.x[:, 0] ** 2
    check(s.case((1 + s.uniform(0, 1) * s.x[0]) * flux(s.u, s.v) * s.dx), 1e-11)


def test_hexahedra():
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 5, 5, 5, mesh.CellType.hexahedron)
    V, k = fem.functionspace(domain, ("Lagrange", 1)), uniform(domain, 0, 1)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    a = (1 + k * x[0]) * flux(u, v) * ufl.dx + ufl.exp(k * x[1]) * u * v * ufl.ds
    check(Case(a, v * ufl.dx, [], [k]), subdomains=3)


def test_curved_cells():
    s = Square(n=4)
    curved = fem.interpolate_geometry(s.mesh, fem.coordinate_element(mesh.CellType.triangle, 2))
    curved.geometry.x[:, 1] += 0.2 * np.sin(3 * curved.geometry.x[:, 0])
    V, k = fem.functionspace(curved, ("Lagrange", 2)), uniform(curved, 0, 1)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(curved)
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    check(Case((1 + k * x[0]) * flux(u, v) * ufl.dx, v * ufl.dx, bcs, [k]), 1e-9)


def test_edge_elements():
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 3, 3, 3)
    V, k = fem.functionspace(domain, ("N1curl", 2)), uniform(domain, 1, 5, shape=(2,))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    tags = tag_cells(domain, lambda x: x[0] > 0.4)
    dx = ufl.Measure("dx", domain, subdomain_data=tags)
    a = sum(k[i] * inner(ufl.curl(u), ufl.curl(v)) * dx(i) for i in (0, 1)) + inner(u, v) * dx
    g, dofs = k[0] * ufl.as_vector([x[1], 0, x[0] ** 2]), boundary_dofs(V)
    case = Case(a, inner(x, v) * dx, [sddvs.dirichletbc(g, dofs, V)], [k], tags)
    model = check(case, solve=with_interpolated_data(case, g, dofs, V))
    with pytest.warns(sddvs.SddvsWarning, match="not values at points"):
        _ = model.statistics(64).std


@pytest.mark.parametrize("affine", [True, False])
def test_discontinuous_elements_with_terms_across_subdomains(affine):
    s = Square(("DG", 1), n=6)
    if affine:
        k = ufl.conditional(ufl.lt(function_on_cells(s), 2), s.uniform(1, 2), s.uniform(3, 4))
    else:
        k = ufl.exp(s.uniform(0, 1) * (function_on_cells(s) + s.x[1]) / 3)
    u, v, n, penalty = s.u, s.v, ufl.FacetNormal(s.mesh), 20 / ufl.CellDiameter(s.mesh)
    harmonic = 2 * k("+") * k("-") / (k("+") + k("-"))
    jumps = -dot(ufl.avg(k * grad(u)), ufl.jump(v, n)) - dot(ufl.jump(u, n), ufl.avg(k * grad(v)))
    a = k * flux(u, v) * s.dx + k * (penalty * u * v - dot(grad(u), n) * v) * s.ds
    a += (jumps + harmonic * ufl.avg(penalty) * ufl.jump(u) * ufl.jump(v)) * ufl.dS
    check(s.case(a, bcs=[]))


def function_on_cells(s):
    f = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    f.x.array[s.tags.indices] = s.tags.values
    return f


def test_each_sub_space_of_a_mixed_space_keeps_tol_whatever_its_units(either_modes):
    s = Square(mixed(("Lagrange", 1, None), ("Lagrange", 2, None)), n=6)
    (t, c), (w, d), k = ufl.split(s.u), ufl.split(s.v), s.uniform(1, 3, shape=(2,))
    a = (flux(t, w) + (1 + k[0] * s.x[0]) * flux(c, d) - 1e-9 * t * d) * s.dx
    check(s.case(a + k[1] * flux(t, w) * s.dx(1), 1e3 * w * s.dx))


@pytest.mark.parametrize("subdomains", [None, 1])
def test_stokes(subdomains, either_modes):
    s = Square(mixed(("Lagrange", 2, (2,)), ("Lagrange", 1, None)), n=6)
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    a = (s.uniform(1, 3) * flux(u, v) - p * div(v) - q * div(u)) * s.dx
    a += s.uniform(10, 90) * inner(u, v) * s.dx(1)
    space = s.V.sub(0)
    walls = mesh.locate_entities_boundary(
        s.mesh, 1, lambda x: np.isclose(x[0] * x[1] * (1 - x[1]), 0)
    )
    walls = np.setdiff1d(walls, s.right)
    g = ufl.as_vector([s.uniform(1, 2) * s.x[1] * (1 - s.x[1]), 0])
    dofs = s.dofs(walls, (space, space.collapse()[0]))
    case = s.case(a, fem.Constant(s.mesh, 0.0) * q * s.dx, [sddvs.dirichletbc(g, dofs, space)])
    check(case, solve=with_interpolated_data(case, g, dofs, space), subdomains=subdomains)


@pytest.mark.parametrize("subdomains", [None, 1])
def test_mixed_poisson(subdomains, either_modes):
    s = Square(mixed(("RT", 1, None), ("DG", 0, None)))
    (sigma, p), (tau, q), k = ufl.split(s.u), ufl.split(s.v), s.uniform(0.1, 1, shape=(4,))
    a = sum(inner(sigma, tau) / k[i] * s.dx(i + 1) for i in range(4))
    a += (p * div(tau) + q * div(sigma)) * s.dx
    check(s.case(a, -q * s.dx, []), subdomains=subdomains)


def couette():
    """Its pressure is zero."""
    s = Square(mixed(("Lagrange", 2, (2,)), ("Lagrange", 1, None)), n=4)
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    a = (s.uniform(1, 3) * flux(u, v) - p * div(v) - q * div(u)) * s.dx
    walls = mesh.locate_entities_boundary(s.mesh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))
    bc = sddvs.dirichletbc([s.uniform(1, 2) * s.x[1], 0], s.dofs(walls, s.V.sub(0)), s.V.sub(0))
    return s, a, bc, v


def test_a_sub_space_that_is_zero_is_named():
    s, a, bc, _ = couette()
    with pytest.raises(sddvs.ConvergenceError, match="Sub-space 1") as caught:
        s.case(a, ufl.ZeroBaseForm((s.v,)), [bc]).problem().train()
    assert caught.value.model.report.full_solves < 40


def test_the_explicit_method_gives_up_soon_on_a_saddle_point():
    s, a, bc, v = couette()
    with pytest.raises(sddvs.ConvergenceError, match="condensed") as caught:
        s.case(a, s.x[0] * v[1] * s.dx, [bc]).problem().train(1e-9, method="explicit", samples=30)
    assert caught.value.model.report.full_solves < 60
