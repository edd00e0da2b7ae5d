"""Training ends early, with the cause and its best model, if time is up or nothing is gained."""

import nonlinear_cases as cases
import numpy as np
import pytest
from problems import blocks
from stepped_cases import heat, trajectory_errors
from support import true_errors

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.condensed import obstacles
from sddvs_dolfinx.runtime.progress import Deadline
from sddvs_dolfinx.training import speedup
from sddvs_dolfinx.training.ledger import Ledger


@pytest.fixture
def a_second_a_solve(monkeypatch):
    """A clock that counts the full solves."""
    solves, add = [], Ledger.add_full_solves
    monkeypatch.setattr(Ledger, "add_full_solves", lambda *a: solves.append(1) or add(*a))

    def start(deadline, comm, seconds, real=Deadline.__init__):
        solves.clear()
        real(deadline, comm, seconds)
        deadline.has_passed_here = lambda: seconds is not None and len(solves) >= seconds

    monkeypatch.setattr(Deadline, "__init__", start)


@pytest.mark.parametrize("limit", [1, 9, 12])
@pytest.mark.parametrize("make", [lambda: blocks(4, 16), heat, cases.warm_conductor])
def test_a_time_limit_ends_with_a_model_whose_error_was_measured(make, limit, a_second_a_solve):
    case = make()
    with pytest.raises(sddvs.ConvergenceError, match=f"time_limit of {limit} sec") as caught:
        case.problem().train(1e-11, time_limit=limit)
    model = caught.value.model
    assert model.report.full_solves <= max(limit, 4) + 4
    errors = (trajectory_errors if hasattr(case, "steps") else true_errors)(model, case, 3)
    assert errors.mean() < 30 * model.report.error + 1e-10 < 30


def test_a_test_that_was_cut_short_accepts_nothing(a_second_a_solve):
    problem = blocks(2, 8).problem()
    assert problem.train(1e-2, time_limit=100).report.full_solves == 16
    with pytest.raises(sddvs.ConvergenceError, match="cannot be trusted"):
        problem.train(1e-2, time_limit=12)


@pytest.mark.parametrize("method", ["condensed", "explicit"])
def test_the_real_clock_ends_either_method(method):
    with pytest.raises(sddvs.ConvergenceError, match="time_limit") as caught:
        blocks(2, 8).problem().train(method=method, time_limit=1e-9)
    assert np.isfinite(caught.value.model.outputs(np.full(4, 0.5))["mean"]).all()


@pytest.mark.parametrize("limit", [0, -1.0, np.nan, "60", True, [1]])
def test_a_bad_time_limit_is_refused(limit):
    with pytest.raises(sddvs.InputError, match="time_limit must be a positive number of seconds"):
        blocks(2, 4).problem().train(time_limit=limit)


def test_too_many_nonlinear_modes_are_named_early_unless_time_is_granted(monkeypatch):
    monkeypatch.setattr(obstacles, "_MOST_NONLINEAR_MODES", 5)
    problem = cases.warm_conductor().problem()
    with pytest.raises(sddvs.ConvergenceError, match=r"does not reduce: .* modes for 81") as caught:
        problem.train(1e-6)
    assert caught.value.model.report.full_solves == 16
    assert caught.value.model.validate(3).mean < 0.1
    assert problem.train(1e-6, time_limit=1e4).report.error < 1e-6


def test_a_model_that_is_slow_and_far_off_is_given_up_only_if_the_clock_agrees(monkeypatch):
    monkeypatch.setattr(obstacles, "work_of_a_solve", lambda _: 1)
    problem = blocks(3, 12, 3).problem()
    assert problem.train(1e-6).report.error < 1e-6
    monkeypatch.setattr(speedup, "_seconds", lambda *_: 1e3)
    with pytest.raises(sddvs.ConvergenceError, match=r"does not reduce.*longer than a full"):
        problem.train(1e-6)


def test_the_speedup_is_reported_and_saved_and_a_poor_one_warns(monkeypatch, tmp_path):
    monkeypatch.setattr(speedup, "_seconds", lambda *_: 1e-12)
    model = blocks(2, 8).problem().train(1e-3)
    assert model.report.speedup > 1e6
    assert "speed-up" in str(model.report)
    model.save(tmp_path / "model")
    assert sddvs.load(tmp_path / "model").report.speedup == model.report.speedup
    monkeypatch.setattr(speedup, "_seconds", lambda *_: 1e3)
    with pytest.warns(sddvs.SddvsWarning, match="hardly faster than the full solve"):
        blocks(2, 8).problem().train(1e-3)
