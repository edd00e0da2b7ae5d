"""Any two features together keep ``tol``, or are refused at once with the reason."""

from itertools import combinations, product

import pytest
import ufl
from pair_cases import (
    ON_ONE_RANK,
    ON_TWO_RANKS,
    PEAKS,
    STEADY_KINDS,
    SWITCHES,
    Body,
    Case,
    Plain,
    check,
)

import sddvs_dolfinx as sddvs


@pytest.fixture(scope="module")
def body():
    return Body()


@pytest.fixture(scope="module")
def plain(body):
    return Plain(body)


def accepted(body, *switches):
    """A case that was made into a problem, so its variables do not warn that nothing used them."""
    case = Case(body, switches)
    case.problem()
    return case


def test_the_cases_cover_every_pair(body):
    for pair in combinations(SWITCHES, 2):
        settings = {tuple(switch in case for switch in pair) for case in ON_ONE_RANK + ON_TWO_RANKS}
        assert settings == set(product([False, True], repeat=2)), pair

    def features(switches, *more):
        case = accepted(body, *switches)
        return {*case.outputs, *case.options["derived"], *switches, "saving", *more}

    runs = [features(case) for case in ON_ONE_RANK]
    runs += [features(case, "mpi") for case in ON_TWO_RANKS]
    for pair in combinations([*SWITCHES, *STEADY_KINDS, *PEAKS, "derived", "saving", "mpi"], 2):
        assert any(run.issuperset(pair) for run in runs), pair


@pytest.mark.parametrize("switches", ON_ONE_RANK, ids=lambda case: "+".join(case) or "none")
def test_keeps_tol(plain, switches, tmp_path):
    check(plain, switches, tmp_path / "model.sddvs")


def test_a_peak_of_a_steady_problem_is_refused(body):
    case = accepted(body)
    case.outputs["peak"] = sddvs.Peak(case.outputs["points"])
    with pytest.raises(sddvs.InputError, match="over time, but the problem has no stepping"):
        case.problem()


def test_a_shape_that_changes_in_time_is_refused(body):
    case = accepted(body, "stepping", "shape")
    case.options["displacement"] *= case.pulse
    with pytest.raises(sddvs.InputError, match="displacement changes with time"):
        case.problem()


def test_a_shape_that_follows_the_solution_is_refused(body):
    case = accepted(body, "nonlinear", "shape")
    case.options["displacement"] += ufl.as_vector([0.01 * case.uh, 0])
    with pytest.raises(sddvs.InputError, match="displacement holds the solution"):
        case.problem()


@pytest.mark.parametrize("switch", ["stepping", "nonlinear"])
def test_the_explicit_method_is_refused(body, switch):
    with pytest.raises(sddvs.InputError, match="is for steady linear problems"):
        Case(body, (switch,)).problem().train(method="explicit")
