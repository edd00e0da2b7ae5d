"""Newton's method, full and reduced, with the options and the material laws that users bring."""

from mpi4py import MPI

import nonlinear_cases as cases
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import flux
from programs import rubber_arm
from scripts import Script
from stepped_cases import trajectory_errors
from support import distance, uniform

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.condensed import decisions
from sddvs_dolfinx.full_order import newton, newton_steps
from sddvs_dolfinx.rom import evaluator
from sddvs_dolfinx.rom.model import ReducedModel


def heated_rod(capacity=None, times=None):
    """A rod in SI units that a penalty keeps near 400 K, or with a capacity, one in a fire."""
    rod = mesh.create_interval(MPI.COMM_SELF, 12, [0, 0.03])
    V = fem.functionspace(rod, ("Lagrange", 1))
    T, old, v, dx = fem.Function(V), fem.Function(V), ufl.TestFunction(V), ufl.dx(degree=2)
    T.x.array[:] = old.x.array[:] = 300
    k, film = uniform(rod, 10, 20), uniform(rod, 100, 300)
    if capacity is None:
        F = 1e4 * (ufl.max_value(T - 400, 0) - 140) * v * dx + film * (T - 300) * v * ufl.ds
        return Script((F + k * flux(T, v) * dx,), T, [k, film])
    F = (capacity(T) * (T - old) / times[1] * v + k * flux(T, v)) * dx + film * (
        T - 1300
    ) * v * ufl.ds
    loop = {"times": times, "update": {old: T}}
    return Script((F,), T, [k, film], loop=loop, options={"snes_atol": 1e-6, "snes_max_it": 200})


def test_a_line_search_that_solves_for_itself():
    script, xi = heated_rod(), [15, 200]
    found = script.problem(petsc_options={"snes_linesearch_type": "nleqerr"}).solve(xi)
    assert distance(found, next(script.steps(xi))) < 1e-9


def test_as_many_iterations_as_the_script_needs_are_enough():
    script, xi = cases.reaction(), [5, 1]
    script.options = {"snes_rtol": 1e-4}
    next(script.steps(xi))
    options = script.options | {"snes_max_it": script._plain[0].solver.getIterationNumber()}
    found = script.problem(petsc_options=options, petsc_options_prefix="rod_").solve(xi)
    assert distance(found, next(script.steps(xi))) < 1e-4


def test_a_wrong_jacobian_or_option_is_named():
    script, xi = heated_rod(), [15, 200]
    size = fem.Constant(script.V.mesh, 1e14)
    problem = script.problem(J=size * ufl.derivative(*script.forms, script.u))
    with pytest.raises(sddvs.InputError, match="J is over 1000 times larger"):
        problem.solve(xi)
    size.value = -1
    with pytest.raises(sddvs.ConvergenceError, match="Your J may be the cause"):
        problem.solve(xi)
    with pytest.raises(sddvs.InputError, match=r"^PETSc refused petsc_options"):
        script.problem(petsc_options={"pc_type": "no such"}).solve(xi)


def steel(T):
    """The heat capacity of EN 1993-1-2, which has a cusp at 735 °C."""
    C, when = T - 273.15, ufl.conditional
    rising = when(
        C < 600, 425 + 0.773 * C - 1.69e-3 * C**2 + 2.22e-6 * C**3, 666 + 13002 / (738 - C)
    )
    return 7850 * when(C < 735, rising, when(C < 900, 545 + 17820 / (C - 731), 650))


def test_a_full_solve_gets_past_a_cusp(monkeypatch):
    problem = heated_rod(steel, 60.0 * np.arange(13)).problem()
    samples = problem.sample(400, 1)[[105, 118, 146, 147, 225, 318, 391]]
    for found, near in zip(problem.solve(samples), problem.solve(samples * 1.002), strict=True):
        assert distance(found, near) < 5e-3
    monkeypatch.setattr(newton_steps, "_AHEAD", ())
    monkeypatch.setattr(newton.Newton, "line_searches", lambda _: [None])
    with pytest.raises(sddvs.ConvergenceError, match="shorter steps"):
        problem.solve(samples)


def test_a_slender_body_gets_full_steps_where_the_line_search_stalls():
    script, xi = rubber_arm(1), np.array([0.883618, 7.54135, 0.0047616, 0.00558647])
    script.options = {"snes_linesearch_type": "none", "snes_atol": 1e-11}
    exact = next(script.steps(xi)).copy()
    assert distance(script.problem().solve(xi, step=0), exact) < 1e-8
    with pytest.raises(sddvs.ConvergenceError, match="MAX_IT"):
        script.problem(petsc_options={"snes_linesearch_type": "bt"}).solve(xi, step=0)


def test_a_cusp_in_a_materials_law(monkeypatch):
    script = heated_rod(steel, 40.0 * np.arange(21))
    model = script.problem(subdomains=1).train(1e-3)
    samples = model.sample(2000, 5)
    assert np.isfinite(model.error_estimate(samples)).all()
    assert trajectory_errors(model, script, 4).mean() < 1e-3
    monkeypatch.setattr(evaluator, "_LEAPS", ())
    assert np.isinf(model.error_estimate(samples)).any()


def test_a_training_that_fails_for_samples_with_no_answer_says_so(monkeypatch):
    indicators = ReducedModel.indicators

    def with_gaps(model, batch):
        return np.where(np.arange(len(batch))[:, None] == 100, np.inf, indicators(model, batch))

    monkeypatch.setattr(ReducedModel, "indicators", with_gaps)
    monkeypatch.setattr(decisions, "should_give_up", lambda *_: True)
    with pytest.raises(sddvs.ConvergenceError, match="no answer for 1 of 4096 samples, such as"):
        cases.reaction().problem().train(1e-3)


@pytest.mark.filterwarnings("ignore:A sample has")
def test_no_leap_finds_a_solution_where_there_is_none():
    script = cases.reaction()
    script.loop = {"times": [0, 1, 2], "update": {}}
    model = script.problem().train(1e-3)
    estimates = model.error_estimate([[5, 1], [7.5, 1], [9, 1], [30, 1]])
    assert np.isinf(estimates).tolist() == [False, True, True, True]
