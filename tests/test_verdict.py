"""Faults that the error estimate cannot see are caught by the solves of the unsplit forms."""

import re

import numpy as np
import pytest
from problems import flux
from support import Square, true_errors

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.problem.discretisation import Discretisation
from sddvs_dolfinx.training import acceptance
from sddvs_dolfinx.training.calibration import Calibration
from sddvs_dolfinx.training.forecast import upper_mean


@pytest.fixture
def case():
    s = Square()
    return s.case((1 + s.uniform(1, 3) * s.x[0]) * flux(s.u, s.v) * s.dx)


def corrupt(monkeypatch, part, factor):
    """Scale one assembled term of one subdomain."""
    affine = Discretisation.affine

    def corrupted(*arguments):
        problem = affine(*arguments)
        subdomain = problem.subdomains[0]
        (subdomain.matrix.values if part == "matrix" else subdomain.loads)[0] *= factor
        return problem

    monkeypatch.setattr(Discretisation, "affine", corrupted)


@pytest.mark.parametrize("method", ["condensed", "explicit"])
@pytest.mark.parametrize("part", ["matrix", "load"])
def test_a_corrupted_term_is_caught(part, method, case, monkeypatch):
    corrupt(monkeypatch, part, 1.01)
    with pytest.raises(sddvs.ConvergenceError) as caught:
        case.problem().train(1e-6, method=method)
    model = caught.value.model
    assert model.report.error == pytest.approx(true_errors(model, case).mean(), rel=0.5)


@pytest.mark.parametrize("method", ["condensed", "explicit"])
def test_the_measured_error_decides_even_if_the_estimate_is_blind(method, case, monkeypatch):
    corrupt(monkeypatch, "load", 1.01)
    monkeypatch.setattr(Calibration, "fit_residual", lambda *_: None)
    with pytest.raises(sddvs.ConvergenceError):
        case.problem().train(1e-6, method=method)


def test_more_solves_take_the_place_of_an_estimate_that_misses_the_error(case, monkeypatch):
    usual = case.problem().train(1e-4).report
    corrupt(monkeypatch, "load", 1.0001)
    monkeypatch.setattr(Calibration, "fit_residual", lambda self, *_: self.gains.fill(1e-6))
    model = case.problem().train(1e-4)
    assert model.report.full_solves == usual.full_solves + 24
    assert model.report.error == pytest.approx(true_errors(model, case).mean(), rel=0.2)


def test_scatter_alone_calls_for_more_solves_and_not_for_more_modes(case, monkeypatch):
    usual = case.problem().train(1e-4).report

    def wide_at_first(values):
        return 1.0 if len(values) == 6 else upper_mean(values)

    monkeypatch.setattr(acceptance, "upper_mean", wide_at_first)
    report = case.problem().train(1e-4).report
    assert (report.terms, report.full_solves) == (usual.terms, usual.full_solves + 6)


def test_an_error_that_keeps_tol_but_swamps_the_spread_warns(monkeypatch):
    s = Square()
    case = s.case((1 + s.uniform(1, 1.0001) * s.x[0]) * flux(s.u, s.v) * s.dx)
    corrupt(monkeypatch, "load", 1.001)
    with pytest.warns(sddvs.SddvsWarning, match="not small beside its relative spread"):
        model = case.problem().train(1e-2)
    assert 1e-5 < true_errors(model, case).mean() < 1e-2


def test_a_huge_error_is_given_as_it_was_measured(case, monkeypatch):
    corrupt(monkeypatch, "load", 1e10)
    with pytest.raises(sddvs.ConvergenceError, match="cannot be trusted") as caught:
        case.problem().train(1e-6)
    stated = float(re.search(r"error of (\S+),", str(caught.value))[1])
    assert stated == pytest.approx(np.mean(true_errors(caught.value.model, case)), rel=0.5)
