"""Training answers by global modes wherever they are cheaper, and learns them by the best way."""

import weakref
from dataclasses import replace

import nonlinear_cases
import numpy as np
import programs
import pytest
import scipy.stats
import ufl
from problems import blocks, smooth_field, turning_wind
from scripts import blocks_in_time
from stepped_cases import keeps_tol, moving_source, starting_flow
from support import check, distance, keep_ports, true_errors

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.condensed import compression, greedy, routes
from sddvs_dolfinx.kernels.interpreter import ancestors
from sddvs_dolfinx.sampling.far_apart import far_apart
from sddvs_dolfinx.training import candidate


@pytest.fixture
def from_ports(monkeypatch):
    """Makes training learn by ports, and find global modes from the answers."""
    monkeypatch.setattr(routes, "has_a_choice", lambda _: False)


def by_ports(case, tol):
    with pytest.MonkeyPatch.context() as patch:
        keep_ports(patch)
        return case.problem().train(tol)


@pytest.mark.parametrize(("make", "tol"), [(smooth_field, 1e-4), (turning_wind, 1e-3)])
def test_few_inputs_get_global_modes_at_no_further_solve(make, tol, from_ports):
    case = make(24 if make is smooth_field else 8)
    case.tags = case.tags or 4
    model, before = check(case, tol, count=40), by_ports(case, tol)
    assert "global" not in before.report.terms
    assert 2 * model.report.terms["global"] < before.coefficients(model.sample(1)).size
    assert model.report.full_solves <= before.report.full_solves
    ratios = model.error_estimate(model.sample(40, 99)) / true_errors(model, case, 40)
    assert 0.3 < np.median(ratios) < 3


@pytest.mark.parametrize(
    "make", [moving_source, starting_flow, nonlinear_cases.radiator, nonlinear_cases.channel]
)
def test_every_kind_of_problem_gets_them_from_its_answers(make, from_ports):
    script = make()
    model, before = keeps_tol(script, count=3), by_ports(script, 1e-4)
    assert model.report.terms["global"] < len(before._model.unknowns)
    assert model._model.evaluator.work < before._model.evaluator.work


@pytest.mark.parametrize(("name", "n"), [("nozzle", 4), ("footing", 5)])
def test_the_default_is_as_cheap_as_one_subdomain(name, n):
    script = getattr(programs, name)(n)
    model, whole = (
        keeps_tol(script, 1e-3, 3, subdomains=3),
        keeps_tol(script, 1e-3, 1, subdomains=1),
    )
    assert model.report.terms["global"]
    assert model._model.evaluator.work < 2 * whole._model.evaluator.work
    assert model.report.full_solves < 1.5 * whole.report.full_solves


def test_the_subdomains_share_one_cubature():
    script = nonlinear_cases.shear_thinning()
    shared, whole = (keeps_tol(script, count=2, subdomains=n).report.terms for n in (8, 1))
    assert shared["global"]
    assert 0 < shared["points"] < 1.5 * whole["points"]


@pytest.mark.parametrize("law", [lambda u: u**2, ufl.exp])
def test_an_integral_costs_no_more_for_being_cut_into_subdomains(law):
    script = nonlinear_cases.warm_conductor()
    script.outputs = {"total": law(script.u / 4) * ufl.dx(degree=4)}
    cut, whole = (script.problem(subdomains=n).train(1e-3) for n in (8, 1))
    assert cut.validate(4).output_errors["total"] < 1e-3
    nodes = [ancestors(m._model.program, m._model.output_nodes).sum() for m in (cut, whole)]
    assert nodes[0] < 1.5 * nodes[1]


def test_derivatives_of_the_snapshots_save_full_solves(monkeypatch):
    case = turning_wind(12)
    solves = check(case, 1e-4).report.full_solves
    monkeypatch.setattr(routes, "slope_steps", lambda _: None)
    assert solves < 0.85 * case.problem().train(1e-4).report.full_solves


def test_a_round_does_not_spend_its_solves_on_one_corner():
    points = np.linspace(0, 1, 101)[:, None]
    errors = np.abs(points[:, 0] - 0.5) * np.where(points[:, 0] > 0.5, 1.5, 1)
    assert far_apart(points, np.array([[0.5]]), 2, errors).tolist() == [100, 0]


def test_slow_global_modes_give_way_to_ports(monkeypatch):
    monkeypatch.setattr(routes, "_LOCAL", np.inf)
    report = blocks_in_time(4, 24, 10).problem().train(1e-4).report
    assert "global" not in report.terms
    assert report.full_solves <= 30


def test_many_local_inputs_keep_their_ports():
    assert "global" not in check(blocks(3, 24), 1e-4).report.terms


def test_a_global_model_is_a_whole_surrogate(tmp_path):
    case = smooth_field(24)
    case.outputs = {"mean": case.L}
    case.problem().train(1e-5).save(tmp_path / "model")
    model, plain = sddvs.load(tmp_path / "model", case.V), case.plain_solver()
    assert model.report.terms["global"]
    xi = model.sample(1, 5)[0]
    assert distance(model.solution(xi), plain(xi)) < 3e-5
    rebuilt = np.zeros(model.report.dofs)
    for part in (model.interface, model.boundary, *model.interiors.values()):
        for weight, mode in zip(part.coefficients(xi)[0], part.modes, strict=True):
            rebuilt += weight * mode.x.array
    np.testing.assert_allclose(rebuilt, model.solution(xi).x.array, atol=1e-14)
    steps = 1e-5 * np.eye(len(xi))
    slopes = (model.outputs(xi + steps)["mean"] - model.outputs(xi - steps)["mean"]) / 2e-5
    np.testing.assert_allclose(model.gradient(xi)["mean"][0], slopes, atol=1e-9)


def test_global_modes_that_miss_too_much_cost_no_verdict(from_ports, monkeypatch):
    monkeypatch.setattr(greedy, "ERROR_SHARE", 30)
    assert check(smooth_field(24), 1e-4).report.full_solves == 16


def test_a_model_that_only_just_looks_ready_still_gets_global_modes(from_ports, monkeypatch):
    cheapest = greedy.CondensedMethod._cheapest

    def on_the_edge(method, condensed, forecast, standing):
        return cheapest(method, condensed, forecast, replace(standing, aim=2 * standing.expected))

    monkeypatch.setattr(greedy.CondensedMethod, "_cheapest", on_the_edge)
    case = turning_wind(8)
    case.tags = 4
    assert check(case, 1e-3).report.terms["global"]


def test_global_modes_follow_a_strict_output_at_no_further_solve(from_ports, monkeypatch):
    case = blocks(2, 8, distribution=scipy.stats.uniform(1, 0.1))
    case.outputs = {"corner": [[0.125, 0.125]]}
    case.tags = 9
    model = case.problem().train(1e-3, output_tol=1e-6)
    assert model.report.terms["global"]
    assert model.validate(20).output_errors["corner"] < 1e-6
    monkeypatch.setattr(greedy, "ERROR_SHARE", 1)
    bold = case.problem().train(1e-3, output_tol=1e-6)
    monkeypatch.setattr(greedy, "_GLOBAL_TRIES", 0)
    assert bold.report.full_solves <= case.problem().train(1e-3, output_tol=1e-6).report.full_solves


def test_global_modes_that_would_cost_more_than_the_solves_are_not_tried(from_ports, monkeypatch):
    case = smooth_field(24)
    assert "global" in case.problem().train(1e-4).report.terms
    monkeypatch.setattr(compression, "work_of_a_solve", lambda *_: 1)
    assert "global" not in case.problem().train(1e-4).report.terms


def test_a_large_problem_holds_one_model_at_a_time(monkeypatch):
    built, alive, build = [], [], greedy.build

    def counted(*given):
        alive.append(sum(basis() is not None for basis in built))
        built.append(weakref.ref((made := build(*given)).basis))
        return made

    monkeypatch.setattr(greedy, "build", counted)
    monkeypatch.setattr(greedy, "_GLOBAL_TRIES", 0)
    monkeypatch.setattr(candidate, "SPARE_ROOM", 0)
    blocks(3, 12, 3).problem().train(1e-4)
    assert len(alive) > 1
    assert not any(alive)
