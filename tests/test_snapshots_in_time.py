"""Training's short cuts in a time loop give the steps of the plain script."""

from contextlib import closing

import nonlinear_cases as cases
import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import boundary_dofs, flux
from scripts import Script

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.full_order import step_loads
from sddvs_dolfinx.full_order.inverse import Inverse
from sddvs_dolfinx.full_order.model import FullOrderModel
from sddvs_dolfinx.full_order.solver import LinearSolver

STEPS = 200


@pytest.fixture(autouse=True)
def small_meshes_count(monkeypatch):
    monkeypatch.setattr(step_loads, "_LEAST_WORK", 0)


def counted(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(1) or method(*given))
    return calls


def snapshots(script, samples, **options):
    with closing(FullOrderModel(script.problem()._discrete.stages)) as full:
        found = full.snapshots(np.array(samples, float), 1e-5, **options)
        return [(np.array(list(steps)), accuracy) for steps, accuracy in found]


def assert_plain(script, samples, found):
    for sample, (steps, accuracy) in zip(samples, found, strict=True):
        exact = np.array([u.x.array.copy() for u in script.steps(sample)])
        assert np.linalg.norm(steps - exact) <= accuracy * np.linalg.norm(exact)


def two_step_scheme(weights):
    """u'' or u' by the given backward differences, with all that may be random or vary in time."""
    s = cases.Square(n=14)
    u, old, older = (fem.Function(s.V) for _ in range(3))
    k, heat = s.uniform(1, 2, name="k"), s.uniform(1, 2, name="heat")
    t, *w = cases.constants(s.mesh, 0, *weights)
    a = (heat * w[0] * s.u * s.v + k * flux(s.u, s.v) + s.u.dx(0) * s.v) * s.dx
    L = (k * s.x[0] * ufl.sin(5 * t) - heat * (w[1] * old + w[2] * older)) * s.v * s.dx
    old.interpolate(lambda x: x[0] * x[1])
    loop = {"times": np.linspace(0, 1, STEPS + 1), "update": {older: old, old: u}, "time": t}
    data = [(heat * t * s.x[1], boundary_dofs(s.V), s.V)]
    return Script((a, L), u, [k, heat], loop=loop, data=data)


def test_a_loop_that_damps_needs_few_substitutions(monkeypatch):
    script, samples = two_step_scheme([30, -40, 10]), [[1.2, 1.9], [1.8, 1.1]]
    calls = counted(monkeypatch, Inverse, "applied")
    assert_plain(script, samples, snapshots(script, samples))
    assert len(calls) < STEPS


def test_a_wave_goes_through_the_plain_loop():
    script, samples = two_step_scheme([4e4, -8e4, 4e4]), [[1.2, 1.9], [1.8, 1.1]]
    assert_plain(script, samples, snapshots(script, samples))


def test_parts_that_differ_from_the_form_are_not_used(monkeypatch):
    script, at_zero = two_step_scheme([30, -40, 10]), step_loads.StepLoads.at_zero
    monkeypatch.setattr(
        step_loads.StepLoads, "at_zero", lambda own, kind: (1 + (kind > 5)) * at_zero(own, kind)
    )
    monkeypatch.setattr(step_loads, "_CHECKED", 1)
    assert_plain(script, [[1.2, 1.9]], snapshots(script, [[1.2, 1.9]]))


def test_a_scheme_that_blows_up_from_round_off_alone_is_refused():
    """The solution is constant in space, so its Krylov space holds no unstable mode."""
    s = cases.Square(n=4)
    u, old, k = fem.Function(s.V), fem.Function(s.V), s.uniform(1, 2)
    old.x.array[:] = 1
    a, L = s.u * s.v * s.dx, (old * s.v - 0.005 * k * flux(old, s.v)) * s.dx
    script = Script((a, L), u, [k], loop={"times": np.arange(101.0), "update": {old: u}})
    with pytest.raises(sddvs.InputError, match="blows up"):
        snapshots(script, [[1.5]])


def loaded(residual, times):
    """A constant solution under a load t that rises in steps."""
    s = cases.Square(n=2)
    u, k, (t,) = fem.Function(s.V), s.uniform(1, 2), cases.constants(s.mesh, 0)
    F = (flux(u, s.v) + residual(u, k * t) * s.v) * s.dx
    return Script((F,), u, [k], loop={"times": times, "update": {}, "time": t})


def test_extrapolated_guesses_save_factorisations(monkeypatch):
    script = loaded(lambda u, t: u + u**3 - t, np.linspace(0, 2, 16) ** 2)
    calls = counted(monkeypatch, LinearSolver, "prepared")
    snapshots(script, [[1.5]])
    as_the_script = len(calls)
    assert_plain(script, [[1.5]], snapshots(script, [[1.5]], is_test=False))
    assert len(calls) - as_the_script < 0.8 * as_the_script


def test_an_extrapolated_guess_does_not_choose_the_branch():
    """The lines u = 1 + t and u = 2.9 - t cross. From the last step, Newton turns the corner."""
    script = loaded(lambda u, t: (u - 1 - t) * (2.9 - t - u), np.linspace(0, 1.5, 16))
    ((steps, _),) = snapshots(script, [[1]], is_test=False)
    t = np.linspace(0, 1.5, 16)[1:]
    assert steps.mean(axis=1) == pytest.approx(np.minimum(1 + t, 2.9 - t))


@pytest.mark.parametrize(
    ("times", "back"),
    [(np.arange(9.0), 1), ([0, 1, 2, 3, 4, 5, 13.4], 0)],
    ids=["the load turns back", "the load is held for a long step"],
)
def test_an_extrapolated_guess_does_not_slip_into_the_next_well(times, back):
    def well(t, least=min):
        return 0.75 * least(t, 5 - back * (t - 5))

    script = loaded(lambda u, t: ufl.sin(u - well(t, ufl.min_value)), np.array(times))
    ((steps, _),) = snapshots(script, [[1]], is_test=False)
    assert steps.mean(axis=1) == pytest.approx([well(t) for t in times[1:]])
