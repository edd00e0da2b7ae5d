"""Reduced saddle points stay regular, and reduced time steps do not grow, at every sample."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import flux
from scaled_problems import mixed
from scripts import Script
from stepped_cases import held_at, keeps_tol, taylor_hood, trajectory_errors
from support import Square

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.condensed import equations, greedy


def stretched_box(weight=-1.0):
    """Stokes flow under a sliding lid, from rest, in a box whose width varies by a factor of 10."""
    s = Square(taylor_hood(), n=8)
    width = s.uniform(0.3, 3)
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    wh, old = fem.Function(s.V), fem.Function(s.V)
    F = ufl.inner(u - ufl.split(old)[0], v) / 0.004 + flux(u, v) - p * ufl.div(v)
    F = (F + weight * q * ufl.div(u)) * ufl.dx
    held = mesh.locate_entities_boundary(s.mesh, 1, lambda x: x[1] > 0.1)
    lid = held_at(s, 0, held, lambda x: np.array([np.isclose(x[1], 1), 0 * x[0]]))
    loop = {"times": 0.004 * np.arange(21), "update": {old: wh}}
    moves = ufl.as_vector([(width - 1) * s.x[0], 0])
    return Script(ufl.system(F), wh, s.variables, [lid], loop, tags=s.tags, displacement=moves)


def relaxing_bar():
    """A viscoelastic plate whose viscous strain is an unknown, over a wide range of times."""
    s = Square(mixed(("Lagrange", 2, None), ("DG", 1, (2,))), n=5)
    stiffness, time = s.uniform(0.2, 3), s.uniform(0.02, 2)
    (u, e), (v, f) = ufl.split(s.u), ufl.split(s.v)
    wh, old = fem.Function(s.V), fem.Function(s.V)
    stress = ufl.grad(u) + stiffness * (1 + s.x[0]) * (ufl.grad(u) - e)
    rate = time * (e - ufl.split(old)[1]) / 0.05 + e - ufl.grad(u)
    F = (ufl.dot(stress, ufl.grad(v)) + ufl.dot(rate, f)) * ufl.dx - s.x[1] * v * s.ds(2)
    loop = {"times": 0.05 * np.arange(31), "update": {old: wh}}
    return Script(ufl.system(F), wh, s.variables, [held_at(s, 0, s.left)], loop, tags=s.tags)


def wave():
    """The wave equation as a system of first order, whose two couplings are no transposes."""
    s = Square(mixed(("Lagrange", 1, None), ("Lagrange", 1, None)), n=8)
    stiffness = s.uniform(0.8, 1.2)
    (u, speed), (v, w) = ufl.split(s.u), ufl.split(s.v)
    wh, old = fem.Function(s.V), fem.Function(s.V)
    u_old, speed_old = ufl.split(old)
    F = ((u - u_old) / 0.05 - (speed + speed_old) / 2) * v + (speed - speed_old) / 0.05 * w
    F += stiffness * (1 + s.x[0]) * flux(u + u_old, w) / 2 - s.x[1] * w
    loop = {"times": 0.05 * np.arange(31), "update": {old: wh}}
    bcs = [held_at(s, 0, s.left), held_at(s, 1, s.left)]
    return Script(ufl.system(F * ufl.dx), wh, s.variables, bcs, loop, tags=s.tags)


@pytest.mark.parametrize("make", [stretched_box, relaxing_bar])
def test_no_sample_of_the_whole_range_blows_up(make, either_modes, monkeypatch):
    proposals, propose = [], greedy.CondensedMethod.propose
    monkeypatch.setattr(
        greedy.CondensedMethod, "propose", lambda m: proposals.append(propose(m)) or proposals[-1]
    )
    script = make()
    model = keeps_tol(script, 1e-3, count=3)
    assert max(round_.error for round_ in model.report.history) < 0.1  # not even in early rounds
    assert model.error_estimate(model.sample(4000, 3)).max() < 2e-2
    assert model.report.full_solves <= 30


@pytest.mark.parametrize("weight", [-1.0, 3e4])
def test_the_energy_of_stokes_flow_is_found_in_any_units(weight, monkeypatch):
    found, energy_of = [], equations.energy_of
    monkeypatch.setattr(equations, "energy_of", lambda t: found.append(energy_of(t)) or found[-1])
    stretched_box(weight).problem().train(1e-2)
    assert found[0].weights[0] / found[0].weights[1] == pytest.approx(weight)
    assert found[0].is_weak.tolist() == [False, True]
    assert found[0].is_complete


def test_a_system_with_no_such_energy_trains_too():
    keeps_tol(wave(), 1e-3, count=3)


def test_unstable_port_modes_give_way_to_global_ones(monkeypatch):
    for_modes = sddvs.condensed.local_tests.LocalTests.for_modes

    def reversed_inside(tests, trial, count, *others):
        test = for_modes(tests, trial, count, *others)
        test[:, count:] = test[::-1, count:]
        return test

    monkeypatch.setattr("sddvs_dolfinx.condensed.local_tests.LocalTests.for_modes", reversed_inside)
    monkeypatch.setattr("sddvs_dolfinx.condensed.routes.has_a_choice", lambda _: False)
    script = stretched_box()
    model = script.problem().train(1e-3)
    assert model.report.terms["global"]
    assert model.report.full_solves <= 40
    assert trajectory_errors(model, script, 2).mean() < 1e-3
