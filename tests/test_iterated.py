"""Training from one factorisation: the other samples are iterated, or fall back."""

from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.stats
from dolfinx import fem
from problems import blocks, example_3, flux, local_fields
from support import Square, check, true_errors

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.condensed import routes
from sddvs_dolfinx.condensed.galerkin import GalerkinReduction
from sddvs_dolfinx.full_order import iterated, multigrid
from sddvs_dolfinx.full_order.model import FullOrderModel
from sddvs_dolfinx.full_order.solver import LinearSolver
from sddvs_dolfinx.problem.discretisation import Discretisation

CG, GMRES = "by_conjugate_gradients", "by_gmres"


@pytest.fixture
def factorisations(monkeypatch):
    calls, prepared = [], LinearSolver.prepared
    monkeypatch.setattr(
        LinearSolver, "prepared", lambda *given: calls.append(1) or prepared(*given)
    )
    return calls


@pytest.fixture
def accuracies(monkeypatch):
    """That of the roughest snapshot in each fit."""
    found, fit = [], GalerkinReduction.fit

    def recorded(self, snapshots, cutoff):
        found.append(max(snapshot.accuracy for snapshot in snapshots))
        return fit(self, snapshots, cutoff)

    monkeypatch.setattr(GalerkinReduction, "fit", recorded)
    return found


@contextmanager
def solver_of(case, typical):
    discrete = case.problem()._discrete
    affine = discrete.affine(0, 1e-12, 1e-12)
    with closing(FullOrderModel(discrete.stages, affine=affine, has_outputs=True)) as solver:
        list(solver.snapshots(np.array([typical]), 1e-10))
        yield solver


def miss(found, exact):
    return np.linalg.norm(found.columns[:, 0] - exact) / np.linalg.norm(exact)


@pytest.mark.parametrize(("make", "method"), [(blocks, CG), (local_fields, CG), (example_3, GMRES)])
@pytest.mark.parametrize("has_outputs", [False, True])
def test_one_factorisation_is_enough(make, method, has_outputs, iterations, factorisations):
    case = make(n=24)
    check(case, 1e-4, outputs={"middle": [[0.5, 0.5]]} if has_outputs else {})
    assert set(iterations) == {(method, True)}
    assert len(factorisations) == 1


@pytest.mark.parametrize("name", ["factors", "unsymmetric", "multigrid"])
@pytest.mark.parametrize("is_test", [False, True])
def test_solutions_are_as_accurate_as_they_say(name, is_test, iterations, monkeypatch):
    monkeypatch.setattr(multigrid, "_LARGE_SCALAR", 0)
    case = example_3(24) if name == "unsymmetric" else blocks(3, 12, 2 + (name == "multigrid"))
    samples, plain = case.problem().sample(8, 3), case.plain_solver()
    exact = {xi.tobytes(): plain(xi).x.array.copy() for xi in samples}
    noise = np.random.default_rng(0).normal(size=len(plain(samples[0]).x.array))

    def near(xi):
        return exact[xi.tobytes()] * (1 + 1e-4 + 1e-4 * noise)

    with solver_of(case, samples.mean(axis=0)) as solver:
        for guess in (None, near):
            for xi, (found, accuracy) in zip(
                samples, solver.snapshots(samples, 1e-5, guess, is_test), strict=True
            ):
                assert miss(found, exact[xi.tobytes()]) < accuracy == 1e-5
    assert all(has_converged for _, has_converged in iterations)


def test_an_error_near_a_resonance_is_not_overlooked(iterations):
    """It leaves next to no residual, and no diagonal entry shows it."""
    s = Square(n=12)
    case = s.case((flux(s.u, s.v) - s.uniform(0, 20) * s.u * s.v) * s.dx)
    free = np.setdiff1d(np.arange(13**2), case.bcs[0].dof_indices()[0])
    matrices = []
    for square in (0, 1):
        case.assign([square])
        matrices.append(fem.assemble_matrix(fem.form(case.a)).to_dense()[np.ix_(free, free)])
    lowest = scipy.linalg.eigvalsh(matrices[0], matrices[0] - matrices[1])[0]
    sample = np.array([[lowest * (1 - 1e-5)]])
    exact = case.plain_solver()(sample[0]).x.array.copy()
    guess = exact * (1.01 + 1e-6 * np.random.default_rng(0).normal(size=len(exact)))
    with solver_of(case, [1.0]) as solver:
        ((found, _),) = solver.snapshots(sample, 1e-5, lambda _: guess)
    assert iterations == [(CG, True)]
    assert miss(found, exact) < 1e-5


def test_high_contrast_is_factorised_without_a_try(iterations, factorisations):
    model = check(blocks(3, 12, distribution=scipy.stats.loguniform(1, 1e6)), 1e-4)
    assert not iterations
    assert len(factorisations) == model.report.full_solves


def test_a_failed_iteration_is_not_tried_again(iterations):
    s = Square(n=12)  # definite at the median, and not beyond the first resonance near 20
    case = s.case((flux(s.u, s.v) - s.uniform(0, 36) * s.u * s.v) * s.dx)
    samples, plain = np.linspace([25], [35], 16), case.plain_solver()
    with solver_of(case, [18.0]) as solver:
        for xi, (found, accuracy) in zip(samples, solver.snapshots(samples, 1e-6), strict=True):
            assert miss(found, plain(xi).x.array) < 1e-10
            assert accuracy == 0
    assert iterations == [(CG, False)]


def test_a_fault_in_the_terms_cannot_hide(iterations, monkeypatch):
    affine = Discretisation.affine

    def faulty(*arguments):
        problem = affine(*arguments)
        problem.subdomains[4] = replace(
            problem.subdomains[4], loads=1.05 * problem.subdomains[4].loads
        )
        return problem

    monkeypatch.setattr(Discretisation, "affine", faulty)
    with pytest.raises(sddvs.ConvergenceError):
        blocks(3, 12).problem(outputs={}).train(1e-4)
    assert iterations


def test_a_spread_below_the_first_accuracy_is_kept(iterations, accuracies, monkeypatch):
    monkeypatch.setattr(multigrid, "_LARGE_SCALAR", 0)
    case = blocks(3, 9, 3, scipy.stats.uniform(1, 1e-7))
    model = case.problem(outputs={}).train(1e-2)
    assert iterations
    assert max(accuracies) < 3e-10
    assert true_errors(model, case, 5).mean() < 3e-10  # a hundredth of the spread
    assert model.report.full_solves <= 40


def test_random_solves_come_first_where_a_fit_is_costly(iterations, monkeypatch):
    case = blocks(3, 12, 3)
    usual = case.problem(outputs={}).train(1e-4).report
    monkeypatch.setattr(routes, "_COSTLY_PORTS", 0)
    report = check(case, 1e-4, outputs={}).report
    assert len(report.history) < len(usual.history)
    assert report.full_solves <= 1.5 * usual.full_solves


def test_rough_first_solves_cost_no_modes_in_later_rounds(iterations, accuracies, monkeypatch):
    case = blocks(3, 12, 3)
    rough = check(case, 1e-5, outputs={}).report
    assert max(accuracies[1:]) < 1e-5 < accuracies[0]
    monkeypatch.setattr(iterated, "_ROUGH", 1)
    sharp = case.problem(outputs={}).train(1e-5).report
    assert rough.full_solves <= sharp.full_solves + 2
    assert rough.history[-1].modes <= 1.05 * sharp.history[-1].modes
