"""Nonlinear surrogates keep tol against plain ``NonlinearProblem``."""

import subprocess
import sys

import nonlinear_cases as cases
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from problems import blocks, flux
from scripts import Script, nonlinear_blocks
from stepped_cases import heat, keeps_tol, trajectory_errors
from support import distance, keep_ports

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.rom import evaluator

KINDS = "warm_conductor shear_thinning radiator reaction rubber channel allen_cahn"


@pytest.mark.parametrize("kind", KINDS.split())
def test_each_kind_over_seeds(kind):
    script = getattr(cases, kind)()
    problem = script.problem()
    for seed, tol in enumerate([1e-3, 1e-4, 1e-6]):
        script.reset()
        model = problem.train(tol, seed=seed)
        assert trajectory_errors(model, script, 6, 90 + seed).mean() <= tol
    xi = model.sample(1, 7)[0]
    assert distance(problem.solve(xi), [u.copy() for u in script.steps(xi)][-1]) < 1e-9


@pytest.mark.parametrize("kind", KINDS.split())
def test_each_kind_by_ports(kind, ports):
    assert "global" not in keeps_tol(getattr(cases, kind)(), count=3).report.terms


def test_a_term_that_is_nonlinear_in_a_state_alone(either_modes):
    keeps_tol(cases.allen_cahn(lagged=True))


@pytest.fixture(scope="module")
def fine():
    """A mesh on which the cubature keeps few of the points. The other subdomains are linear."""
    script = nonlinear_blocks(2, 36, only=1)
    with pytest.MonkeyPatch.context() as patch:
        keep_ports(patch)
        patch.setattr("sddvs_dolfinx.hyperreduction.term_sites._MOST_DEGREE", 0)
        return script, script.problem().train(1e-4)


def test_only_the_nonlinear_subdomain_has_points_and_iterates(fine):
    _, model = fine
    (rule,) = model._model.nonlinearity.cubatures
    assert rule.superelement == 1
    assert len(rule.points) == model.report.terms["points"] < 2 * 18**2 * 3 / 6
    assert model._model.evaluator.system.first_front > 0
    assert [s.interior_modes for s in model.report.subdomains.values()][2:] == [1, 1]


def test_the_estimate_follows_the_error_and_sees_the_cubature(fine):
    script, model = fine
    samples = model.sample(20, 5)
    ratios = model.error_estimate(samples) / trajectory_errors(model, script, 20, 5)
    assert ((ratios > 1 / 3) & (ratios < 3)).all()


def test_a_poor_cubature_is_seen_by_the_estimate_and_the_verdict(monkeypatch):
    monkeypatch.setattr("sddvs_dolfinx.hyperreduction.fitter._SHARE", 300)
    monkeypatch.setattr("sddvs_dolfinx.hyperreduction.term_sites._MOST_DEGREE", 0)
    script = nonlinear_blocks(2, 36, only=1)
    model = keeps_tol(script, 1e-3)
    ratios = model.error_estimate(model.sample(10, 5)) / trajectory_errors(model, script, 10, 5)
    assert ((ratios > 1 / 3) & (ratios < 3)).all()


@pytest.mark.parametrize("is_stepped", [False, True])
def test_a_linear_form_as_F_gives_the_linear_model(is_stepped):
    if is_stepped:
        script = heat()
        (a, L), linear = script.forms, script.problem().train(1e-5)
    else:
        case = blocks(2, 8)
        (a, L), linear = (case.a, case.L), case.problem(outputs={}).train(1e-5)
        script = Script((), fem.Function(case.V), case.variables, case.bcs, tags=case.tags)
    script.u.x.array[:] = script.guess[:] = 3
    script.forms = (ufl.action(a, script.u) - L,)
    model = script.problem(petsc_options={"snes_rtol": 1e-3}).train(1e-5)
    assert model._model.nonlinearity is None
    assert (model.report.terms, model.report.full_solves) == (
        linear.report.terms,
        linear.report.full_solves,
    )
    assert distance(model.solution(model.sample(1)), linear.solution(model.sample(1))) < 1e-10


@pytest.fixture(scope="module")
def radiating():
    script = cases.radiator()
    s, T, emissivity = script.square, script.u, script.variables[1]
    W = fem.functionspace(s.mesh, ("DG", 0))
    script.outputs = {
        "loss": emissivity * 5.67e-8 * (T**4 - 300.0**4) * s.ds(2),
        "mean": s.v * s.dx,
        "probe": [[0.1, 0.3]],
        "steepest": sddvs.Maximum(flux(T, T), W),
    }
    return script, script.problem(derived={"celsius": (T - 273.15, s.V)}).train(1e-5)


def test_outputs_of_a_nonlinear_problem(radiating):
    script, model = radiating
    samples = model.sample(6, 8)
    assert model.outputs(samples)["loss"] == pytest.approx(samples[:, 3] / 4, rel=2e-5)
    exact = next(script.steps(samples[0])).x.array - 273.15
    assert model.derived(samples[0])["celsius"].x.array == pytest.approx(exact, rel=1e-4)
    assert max(model.validate(6).output_errors.values()) <= 1e-5
    assert model.sobol("loss", 4096).total == pytest.approx([0, 0, 0, 1], abs=0.01)


@pytest.mark.parametrize("pivots", [False, True])
@pytest.mark.parametrize("kind", ["radiator", "warm_conductor", "channel", "allen_cahn"])
def test_gradients_against_differences(kind, pivots, monkeypatch):
    model = getattr(cases, kind)().problem(outputs={"probe": [[0.6, 0.3]]}).train(1e-3)
    xi = model.sample(1, 2)
    steps = np.diag(1e-4 * np.abs(xi[0]))
    expected = (model.outputs(xi + steps)["probe"] - model.outputs(xi - steps)["probe"]) / 2
    if pivots:
        monkeypatch.setattr(evaluator, "_FASTEST", evaluator._Strategy(pivots=True))
    batch = np.repeat(xi, 1 + pivots, axis=0)  # a single sample would take the short cut
    found = np.moveaxis(model.gradient(batch)["probe"][0] @ steps, -1, 0)
    assert found == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


def test_a_loaded_model_iterates_with_no_dolfinx(radiating, tmp_path):
    script, model = radiating
    model.save(path := tmp_path / "model.sddvs")
    loaded, xi = sddvs.load(path, script.V), model.sample(3)
    assert distance(loaded.solution(xi[0]), model.solution(xi[0])) < 1e-14
    assert np.array_equal(loaded.error_estimate(xi), model.error_estimate(xi))
    code = (
        "import sys; sys.modules.update(dict.fromkeys('dolfinx ufl basix mpi4py "
        "petsc4py'.split()));import sddvs_dolfinx; m = sddvs_dolfinx.load(sys.argv[1]);"
        "print(m.gradient(m.sample(3))['mean'][1, 2])"
    )
    printed = subprocess.run([sys.executable, "-c", code, path], capture_output=True, check=True)
    assert float(printed.stdout) == model.gradient(xi)["mean"][1, 2]


def test_a_load_that_is_zero_for_some_samples_or_at_the_median():
    for law, guess in [
        (scipy.stats.norm(0, 1), 0.5),
        (scipy.stats.randint(-1, 3), 0.0),
        (scipy.stats.randint(-1, 3), 0.5),
    ]:
        s = cases.Square()
        u, k, load = fem.Function(s.V), s.uniform(1, 2), sddvs.RandomVariable(s.mesh, law)
        u.x.array[:] = guess
        F = (k * flux(u, s.v) + (u + u**3 - load * s.x[0]) * s.v) * s.dx
        model = sddvs.RandomNonlinearProblem(F, u).train(1e-4)
        assert model.validate(8).mean <= 1e-4
