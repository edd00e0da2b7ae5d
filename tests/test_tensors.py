"""Nonlinear terms that are polynomials are kept as exact tensors."""

import nonlinear_cases as cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import flux
from scripts import Script
from stepped_cases import keeps_tol, trajectory_errors
from support import Square

from sddvs_dolfinx.hyperreduction import tensors


def burgers(is_stepped=False):
    """Convection with a random inflow, on a mesh of which one half is stretched."""
    s = Square(n=8)
    k, inflow, stretch = s.uniform(0.1, 0.3), s.uniform(0.5, 1.5), s.uniform(-0.3, 0.5)
    u, old = fem.Function(s.V), fem.Function(s.V)
    mean = (u + old) / 2 if is_stepped else u
    F = k * flux(u, s.v) + (1 + s.x[1]) * mean * mean.dx(0) * s.v - s.v
    loop = None
    if is_stepped:
        F, loop = F + (u - old) / 0.1 * s.v, {"times": 0.1 * np.arange(6), "update": {old: u}}
    moves = ufl.as_vector([stretch * ufl.max_value(s.x[0] - 0.5, 0), 0])
    data = [(inflow * s.x[1], s.dofs(s.left), s.V)]
    return Script((F * ufl.dx,), u, s.variables, [], loop, data, tags=s.tags, displacement=moves)


@pytest.mark.parametrize("is_stepped", [False, True])
def test_convection_on_a_moved_mesh_needs_no_points(is_stepped, either_modes):
    model = keeps_tol(burgers(is_stepped=is_stepped), 1e-3, count=3)
    assert all(term.slopes is not None for term in model._model.nonlinearity.cubatures)
    assert model.report.terms["points"] == 0


def test_the_estimate_sees_an_exact_term_and_the_model_reaches_a_tight_tolerance():
    script = cases.channel()
    model = script.problem().train(1e-9)
    errors = trajectory_errors(model, script, 6, 5)
    assert model.report.terms["points"] == 0
    assert errors.mean() < 1e-9
    assert 0.2 < np.median(model.error_estimate(model.sample(6, 5)) / errors) < 5


def test_a_whole_power_is_a_polynomial_and_a_large_one_gets_points(monkeypatch):
    assert keeps_tol(cases.small_loop(), 1e-3, count=2).report.terms["points"] == 0
    monkeypatch.setattr(tensors, "_PASSES", 1e9)
    assert keeps_tol(cases.small_loop(), 1e-3, count=2).report.terms["points"] > 0


def test_a_coefficient_that_rounding_would_wipe_out_gets_points():
    s = Square(n=6)
    u, k = fem.Function(s.V), s.uniform(1e15, 3e15)
    tiny = fem.Function(fem.functionspace(s.mesh, ("DG", 0)))
    tiny.interpolate(lambda x: np.where(x[0] < 0.5, 1e-15, 4e-15))
    F = (flux(u, s.v) + 20 * u * u / (1 + k * tiny) * s.v - 10 * s.v) * ufl.dx
    bcs = [fem.dirichletbc(0.0, s.dofs(s.left), s.V)]
    assert keeps_tol(Script((F,), u, s.variables, bcs), 1e-4, count=3).report.terms["points"] > 0
