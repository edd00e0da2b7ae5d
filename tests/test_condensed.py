"""The default method keeps ``tol`` against plain ``LinearProblem``."""

import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from problems import blocks, example_1, example_2, example_3, flux, local_fields, tag_cells
from support import Square, check, distance, true_errors

import sddvs_dolfinx as sddvs

PROMISES = {
    "example 1": (example_1, 1e-8),
    "example 2": (lambda: example_2(40), 1e-8),
    "example 3": (lambda: example_3(24), 1e-5),
    "blocks": (lambda: blocks(3, 36), 1e-10),
    "contrast": (lambda: blocks(4, 32, distribution=scipy.stats.loguniform(1e-3, 1e3)), 1e-5),
    "lognormal": (lambda: blocks(3, 30, distribution=scipy.stats.lognorm(1.5)), 1e-6),
    "local fields": (lambda: local_fields(30), 1e-4),
    "3x3x3": (lambda: blocks(3, 9, dim=3), 1e-4),
}


@pytest.mark.parametrize("name", PROMISES)
def test_tol_is_kept_over_seeds(name):
    make, tol = PROMISES[name]
    case = make()
    problem, solve = case.problem(), case.plain_solver()
    for seed in range(3):
        model = problem.train(tol, seed=seed)
        assert true_errors(model, case, 60, 100 + seed, solve).mean() <= tol
        assert model.report.full_solves <= 72


@pytest.mark.parametrize("name", ["blocks", "contrast", "local fields"])
def test_error_estimate_follows_the_error(name):
    make, tol = PROMISES[name]
    model = make().problem().train(tol)
    validation = model.validate(30)
    ratios = model.error_estimate(validation.samples) / validation.errors
    assert 0.3 < np.median(ratios) < 3
    assert ratios.min() > 0.1


@pytest.mark.parametrize("separated", [False, True])
def test_error_estimate_grows_outside_the_training_range(separated):
    s = Square(n=12)
    k = s.uniform(0, 1)
    case = s.case((ufl.exp(k * s.x[0]) if separated else 1 + k**4 * s.x[0]) * flux(s.u, s.v) * s.dx)
    model = case.problem().train(1e-6)
    with pytest.warns(sddvs.SddvsWarning, match="error_estimate") as caught:
        error = distance(model.solution([5.0]), case.plain_solver()([5.0]))
    assert len(caught) == 1
    assert error > 1e-5
    assert 0.03 < model.error_estimate([5.0])[0] / error < 30


@pytest.mark.parametrize("method", ["condensed", "explicit"])
@pytest.mark.parametrize(
    "number",
    [
        lambda x: (abs(x[0] - 0.5625) < 0.06) * 1,  # one cell wide: no interior dofs
        lambda x: (abs(x[:2] - 0.5) < 0.25).all(axis=0) * 7,  # away from the boundary
        lambda x: (np.floor(4 * x[0]) + np.floor(4 * x[1])) % 2 - 5,  # in several pieces
        lambda x: np.floor(8 * x[0]),  # no interior dofs anywhere
    ],
)
def test_awkward_partitions(number, method, either_modes):
    s = Square()
    k = s.uniform(1, 3)
    a = flux(s.u, s.v) * s.dx + k * s.x[0] * flux(s.u, s.v) * s.dx((1, 2))
    check(s.case(a), 1e-7, method, subdomains=tag_cells(s.mesh, number))


@pytest.mark.parametrize("method", ["condensed", "explicit"])
def test_zero_load(method):
    s = Square()
    a = (1 + s.uniform(1, 3) * s.x[0]) * flux(s.u, s.v) * s.dx
    model = (
        s.case(a, fem.Constant(s.mesh, 0.0) * s.v * s.dx, q=s.v * s.dx)
        .problem()
        .train(method=method)
    )
    assert not model.solution([2.0]).x.array.any()
    assert model.outputs([2.0])["q"] == model.error_estimate([2.0]) == model.validate(2).max == 0
    assert not model.statistics(64).std.x.array.any()


def test_a_load_that_is_seldom_on_is_learned():
    s = Square(n=12)
    k, trigger = s.uniform(1, 3), s.uniform(0, 1)
    L = s.v * s.dx + ufl.conditional(trigger > 0.99, 50, 0) * ufl.sin(9 * s.x[1]) * s.v * s.dx(1)
    case = s.case((1 + k * s.x[0]) * flux(s.u, s.v) * s.dx, L)
    model = case.problem().train(1e-6)
    assert distance(model.solution([2, 0.995]), case.plain_solver()([2, 0.995])) < 1e-4


@pytest.mark.parametrize("method", ["condensed", "explicit"])
def test_an_unreachable_tolerance_stops_soon_with_the_best_model(method):
    s = Square(n=16)
    case = s.case((1 + s.uniform(1, 3) * s.x[0]) * flux(s.u, s.v) * s.dx)
    with pytest.raises(sddvs.ConvergenceError, match="round-off") as caught:
        case.problem().train(1e-18, method=method)
    assert caught.value.model.report.full_solves < 60
    assert true_errors(caught.value.model, case).mean() < 1e-12


def test_a_singular_sample_is_reported_and_not_returned():
    model = blocks(3, 12).problem().train(1e-4)
    batch = model.sample(20)
    batch[13, 4] = 0
    with pytest.warns(sddvs.SddvsWarning), pytest.raises(sddvs.InputError, match="sample 13"):
        model.outputs(batch)
    assert np.flatnonzero(np.isinf(model.error_estimate(batch))).tolist() == [13]


def test_a_vanishing_robin_term_is_reported_or_shows_in_the_estimate():
    s = Square()
    a = flux(s.u, s.v) * s.dx + s.uniform(0, 1) * s.u * s.v * s.ds
    problem = s.case(a, s.x[0] * s.v * s.dx, []).problem()
    with pytest.raises(sddvs.InputError, match="singular"):
        problem.train(1e-10).coefficients([0.0])
    assert problem.train(1e-4).error_estimate([0.0])[0] > 1e-2


def test_the_same_seed_gives_the_same_model():
    problem = blocks(3, 12).problem(subdomains=4)
    xi = problem.sample(3)
    first, second = (problem.train(1e-4, seed=5).outputs(xi)["mean"] for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize("make", [lambda: blocks(3, 24), lambda: example_3(16)])
def test_a_loose_iterative_solver_is_driven_to_tol(make):
    case = make()
    check(case, 1e-8, petsc_options={"ksp_type": "gmres", "pc_type": "gamg", "ksp_rtol": 1e-2})


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, "DIVERGED"),
        ({"ksp_type": "preonly", "pc_type": "jacobi"}, "does not solve"),
        ({"pc_type": "no such thing"}, "petsc_options"),
        ({"pc_type": "cholesky"}, "not symmetric"),
    ],
)
def test_solver_options_are_honoured_and_checked(options, cause):
    with pytest.raises(sddvs.InputError, match=cause):
        example_3(16).problem(petsc_options=options).train()


def test_stiff_and_soft_materials_in_one_subdomain():
    s = Square(n=20)
    k = sddvs.RandomVariable(s.mesh, scipy.stats.loguniform(1e-14, 1e-6), shape=(4,))
    s.variables.append(k)
    bcs = [
        fem.dirichletbc(value, s.dofs(side), s.V) for value, side in [(0.0, s.left), (1.0, s.right)]
    ]
    case = s.case(
        sum(k[i] * flux(s.u, s.v) * s.dx(i + 1) for i in range(4)), ufl.ZeroBaseForm((s.v,)), bcs
    )
    model = case.problem(subdomains=3).train(1e-3, seed=1)
    case.L = fem.Constant(s.mesh, 0.0) * s.v * s.dx
    errors = true_errors(model, case, 300)
    worst = np.argsort(errors)[-20:]
    assert errors.mean() < 1e-3
    assert np.median(model.error_estimate(model.sample(300, 99))[worst] / errors[worst]) > 0.2


@pytest.mark.parametrize(("std", "subdomains"), [(1, 1), (2, 2)])
def test_wide_lognormal_fields_train_and_hold_in_the_tails(std, subdomains):
    s = Square(n=16)
    field = sddvs.RandomField(s.V, sddvs.Matern(std, 0.5, 2.5), terms=3)
    s.variables.append(field.variable)
    case = s.case(
        ufl.exp(field.expression) * flux(s.u, s.v) * s.dx,
        bcs=[fem.dirichletbc(0.0, s.dofs(s.left), s.V)],
    )
    problem, solve = case.problem(subdomains=subdomains), case.plain_solver()
    rare = problem.sample(10_000, 5)
    rare = rare[np.argsort(np.linalg.norm(rare, axis=1))[-10:]]
    for seed in range(4):
        model = problem.train(1e-3, seed=seed)
        assert true_errors(model, case, 200, solve=solve).mean() < 1e-3
        assert max(distance(model.solution(xi), solve(xi)) for xi in rare) < 0.2


def test_a_separated_load_that_is_seldom_on():
    s = Square(n=16)
    shift = sddvs.RandomVariable(s.mesh, scipy.stats.norm(0, 0.1))
    s.variables.append(shift)
    L = (1 + 1000 * ufl.max_value(s.x[0] + shift - 1.26, 0)) * s.v * s.dx
    case = s.case(flux(s.u, s.v) * s.dx, L)
    assert distance(case.problem().train().solution([0.33]), case.plain_solver()([0.33])) < 1e-4


def test_a_random_wind_is_not_taken_for_a_negative_conductivity():
    s = Square(n=12)
    k, angle = s.uniform(3e-3, 1), s.uniform(0, 6.28)
    wind = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    a = (k * flux(s.u, s.v) + ufl.dot(wind, ufl.grad(s.u)) * s.v) * s.dx
    check(s.case(a, bcs=[fem.dirichletbc(0.0, s.dofs(np.union1d(s.left, s.right)), s.V)]), 1e-4)


def test_a_penalty_that_swamps_the_operator_is_named():
    s = Square()
    a = (1 + s.uniform(0, 1) * s.x[0]) * flux(s.u, s.v) * s.dx + 1e16 * s.u * s.v * s.ds(1)
    with pytest.raises(sddvs.ConvergenceError, match="penalty"):
        s.case(a, (1e16 * s.uniform(1, 2) * s.v * s.ds(1) + s.v * s.dx), []).problem().train(
            samples=128
        )
