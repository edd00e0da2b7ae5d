"""Surrogates in time keep tol against the user's plain loop."""

from mpi4py import MPI

import numpy as np
import pytest
import stepped_cases as cases
import ufl
from dolfinx import fem
from scripts import blocks_in_time
from stepped_cases import UNEVEN, heat, keeps_tol, trajectory_errors
from support import Square, distance

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.full_order import step_loads
from sddvs_dolfinx.full_order.solver import LinearSolver
from sddvs_dolfinx.full_order.trajectory import Compressor
from sddvs_dolfinx.graph.program import ONE, Graph
from sddvs_dolfinx.kernels.sparsity import Superelement
from sddvs_dolfinx.linalg.equilibration import Subspaces
from sddvs_dolfinx.rom.evaluator import Evaluator
from sddvs_dolfinx.sampling.time_grid import TimeGrid, factorisation_plan


@pytest.mark.parametrize("times", [None, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("scheme", ["euler", "crank-nicolson", "bdf2"])
def test_schemes_with_time_and_schedules_in_every_place(scheme, times):
    keeps_tol(heat(scheme, times), seed=len(scheme))


@pytest.mark.parametrize(
    "make",
    [cases.moving_source, cases.newmark, cases.consolidation, cases.starting_flow, cases.upwind],
)
def test_kinds_of_loop(make, either_modes):
    script = make()
    model = keeps_tol(script)
    xi = model.sample(1, 5)[0]
    solved = script.problem().solve(xi, 3)
    exact = [u.copy() for u in script.steps(xi)]
    assert distance(solved, exact[3]) < 1e-9


@pytest.mark.parametrize(
    ("script", "tol", "subdomains"),
    [
        (lambda: cases.newmark(3 * UNEVEN), 1e-7, None),
        (lambda: cases.consolidation(storage=0), 1e-5, 3),
        (lambda: heat("bdf2", n=16), 1e-8, 1),
        (lambda: heat(times=np.array([1.0, 1.5])), 1e-6, None),
    ],
    ids=["uneven newmark", "no storage", "one subdomain", "one step"],
)
def test_tight_tolerances_and_other_cuts(script, tol, subdomains):
    keeps_tol(script(), tol, subdomains=subdomains)


def test_nafems_t3():
    model = cases.nafems_t3().problem().train(1e-4)
    assert model.times[-1] == 32
    assert model.outputs([35, 440.5])["T"][0, -1, 0] == pytest.approx(36.6, rel=0.005)


def test_validation_and_the_estimate_follow_the_plain_loop():
    script = heat(times=np.linspace(0, 2, 41), n=16)
    model = script.problem().train(1e-3)
    true = trajectory_errors(model, script, 8, seed=3)
    assert model.validate(8, 3).errors == pytest.approx(true, rel=1e-5)
    ratios = model.error_estimate(model.sample(8, 3)) / true
    assert ((ratios > 1 / 3) & (ratios < 3)).all()


@pytest.mark.parametrize("step", [7, 1500, 2999])
def test_a_source_that_is_on_for_one_step_of_thousands_is_separated(step):
    s, times = Square(), np.arange(3001.0)
    k, u, (t, when) = s.uniform(1, 2), fem.Function(s.V), cases.constants(s.mesh, 0, step + 1)
    L = ufl.conditional(abs(t - when) < 0.1 * (1 + s.x[0]), 50, 0) * s.v * s.dx
    stepping = sddvs.Stepping(times, update={}, time=t)
    problem = sddvs.RandomProblem(k * s.u * s.v * s.dx, L, u=u, stepping=stepping, subdomains=1)
    affine = problem._discrete.affine(0, 1e-3, 1e-3)
    (whole,), rows = affine.subdomains.values(), affine.time_grid.rows(np.ones((1, 1)))
    totals = affine.values(rows, whole.load_factors) @ whole.loads.sum(axis=1)
    assert totals == pytest.approx(50 * (np.arange(3000) == step))


def test_one_factorisation_for_each_distinct_matrix(monkeypatch):
    script = cases.newmark(UNEVEN)
    calls, prepared = [], LinearSolver.prepared
    monkeypatch.setattr(
        LinearSolver, "prepared", lambda *given: calls.append(1) or prepared(*given)
    )
    script.problem().solve([1.5, 1, 0.05])
    assert len(calls) == 3
    calls.clear()
    cases.newmark(np.linspace(1000, 1001, 31)).problem().solve([1.5, 1, 0.05])
    assert len(calls) == 1


@pytest.mark.parametrize("most", [1, 2, 3, 8])
def test_each_step_finds_the_factors_of_its_own_matrix(most):
    kinds = np.random.default_rng(most).integers(5, size=200)
    places, is_new = factorisation_plan(kinds[:, None] * 0.1, most)
    held = {}
    for kind, place, new in zip(kinds, places, is_new, strict=True):
        if new:
            held[place] = kind
        assert held[place] == kind
    assert len(held) <= most
    assert is_new.sum() == 5 or most < 5


@pytest.mark.parametrize("make", [blocks_in_time, cases.newmark, cases.upwind, cases.consolidation])
def test_the_kept_loads_of_a_long_loop_are_the_forms_own(make, monkeypatch):
    script = make(2, 6, 60) if make is blocks_in_time else make()
    if make is cases.consolidation:
        script.loop["times"] = np.arange(9.0)
    monkeypatch.setattr(step_loads, "_LEAST_WORK", 0)
    monkeypatch.setattr(step_loads, "MANY_LOADS", 0)
    problem = script.problem()
    samples = problem.sample(2, 1)
    for xi, found in zip(samples, problem.solve(samples), strict=True):
        assert distance(found, [u.copy() for u in script.steps(xi)][-1]) < 1e-9
    assert problem._kept.model._loop.solvers[0].linear.system.description.assemble_load.is_trusted


def test_kept_loads_that_differ_from_the_form_are_not_used(monkeypatch):
    script, parts = blocks_in_time(2, 6, 60), step_loads.StepLoads._parts
    monkeypatch.setattr(step_loads, "_LEAST_WORK", 0)
    monkeypatch.setattr(step_loads.StepLoads, "_parts", lambda *a: [1.001 * p for p in parts(*a)])
    found = script.problem().solve(np.full(4, 0.5))
    assert distance(found, [u.copy() for u in script.steps(np.full(4, 0.5))][-1]) < 1e-9


def test_compression_keeps_each_sub_space_in_few_columns():
    x, t = np.linspace(0, 1, 300), np.linspace(0, 1, 200)[:, None]
    labels = np.arange(300) % 2
    steps = np.where(labels, 1e-9 * np.sin(9 * x * t), 1e6 / (1 + x + t))
    compressor = Compressor(Subspaces(labels, 2, MPI.COMM_SELF), len(t), 1e-6)
    for step in steps:
        compressor.add(step)
    trajectory = compressor.finished()
    assert trajectory.columns.shape[1] < 16
    miss = np.array(list(trajectory)) - steps
    for k in (0, 1):
        assert np.linalg.norm(miss[:, labels == k]) < 1e-6 * np.linalg.norm(steps[:, labels == k])


def test_pivoting_gives_the_same_steps_and_slopes(monkeypatch):
    model = cases.consolidation().problem(outputs={"probe": [[0.7, 0.4]]}).train(1e-4)
    samples = model.sample(3)
    expected = (
        model.outputs(samples)["probe"],
        model.gradient(samples)["probe"] * samples[:, None, None, None],
    )
    march = Evaluator._march

    def doubtful(self, course, batch, width, strategy, *guesses):
        values, gradients, outcomes = march(self, course, batch, width, strategy, *guesses)
        if strategy.pivots:
            return values, gradients, outcomes
        return 0 * values, 0 * gradients, outcomes + 1

    monkeypatch.setattr(Evaluator, "_march", doubtful)
    found = (
        model.outputs(samples)["probe"],
        model.gradient(samples)["probe"] * samples[:, None, None, None],
    )
    for one, other in zip(found, expected, strict=True):
        assert (np.abs(one - other).max(axis=(0, 1)) < 1e-7 * np.abs(other).max(axis=(0, 1))).all()


@pytest.mark.parametrize("corner", [0.0, 1e-11, 1.0])
def test_a_step_that_needs_pivoting_gets_it(corner):
    graph, time_grid = Graph(3), TimeGrid(np.array([[1.0, 1.0], [2.0, 1.0]]))
    unknowns = graph.given(3)
    terms = np.zeros((2, 3, 3))
    terms[0], terms[1, 0, 0] = [[0, 1, 2], [3, 1, 1], [1, 2, 0.3]], 1
    element = Superelement(
        np.arange(3), np.array([ONE, 1]), terms, np.array([2]), np.array([[1.0, 2, 3]])
    )
    evaluator = Evaluator(graph.program(), [element], unknowns, width=1, time_grid=time_grid)
    values, failed = evaluator.values(np.array([[corner]]), time_grid.readings(unknowns, 1))
    assert not len(failed)
    assert values[0] == pytest.approx(
        np.linalg.solve(terms[0] + corner * terms[1], [2, 4, 6]), 1e-10
    )
