"""Bad input, and a newcomer's mistakes, get a message that names the cause."""

import gc
import math
import os
import pickle
import signal

import dolfinx
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from problems import blocks, flux
from support import Square, check, distance, uniform

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.backend.compilation import compiling
from sddvs_dolfinx.backend.environment import require_dolfinx
from sddvs_dolfinx.runtime.parallel import Serial
from sddvs_dolfinx.training import loop
from sddvs_dolfinx.training.context import Training


@pytest.fixture
def s():
    square = Square(n=4)
    square.k = square.uniform(1, 2, name="k")
    square.a = square.k * flux(square.u, square.v) * square.dx
    return square


def some_tags(s, dim=2):
    return mesh.meshtags(s.mesh, dim, np.arange(3, dtype=np.int32), 1)


PROBLEMS = {
    "bilinear form": lambda s: s.case(s.k * s.v * s.dx).problem(),
    "must be a linear form": lambda s: s.case(s.a, s.a).problem(),
    "linear in each": lambda s: s.case(s.k * s.u**2 * s.v * s.dx).problem(),
    "in every term": lambda s: s.case(s.a - s.v * s.dx).problem(),
    "times a measure": lambda s: s.case(s.a, s.k * s.v).problem(),
    "without fem.form": lambda s: s.case(fem.form(s.a)).problem(),
    r"tag 9. The tags are \[1, 2, 3, 4\]": lambda s: s.case(s.a, s.v * s.dx(9)).problem(),
    "no exterior facet has the tag 3": lambda s: s.case(s.a, s.v * s.ds(3)).problem(),
    "has no tags": lambda s: s.case(s.a, s.v * ufl.ds(1)).problem(),
    "different subdomain_data": lambda s: s.case(
        s.a + s.u * s.v * s.dx(1, subdomain_data=some_tags(s))
    ).problem(),
    "29 of the 32 cells are untagged": lambda s: s.case(s.a).problem(subdomains=some_tags(s)),
    "dimension 2": lambda s: s.case(s.a).problem(subdomains=some_tags(s, 1)),
    "mesh of the problem": lambda s: s.case(s.a).problem(subdomains=Square(n=4).tags),
    "whole number": lambda s: s.case(s.a).problem(subdomains=2.5),
    "cannot make 99": lambda s: s.case(s.a).problem(subdomains=99),
    "second mesh": lambda s: s.case(s.a, fem.Function(Square(n=4).V) * s.v * s.dx).problem(),
    "would be ignored": lambda s: s.case(
        s.a, bcs=[fem.dirichletbc(0.0, s.dofs(s.left), s.V.clone())]
    ).problem(),
    "holds no dofs": lambda s: s.case(
        s.a, bcs=[fem.dirichletbc(0.0, s.dofs(s.facets(7)), s.V)]
    ).problem(),
    "shape of its space": lambda s: sddvs.dirichletbc(s.x, s.dofs(s.left), s.V),
    "outside the mesh": lambda s: s.case(s.a, p=[[0.5, 0.5], [1.001, 0.5]]).problem(),
    "2 columns": lambda s: s.case(s.a, p=np.zeros((2, 5))).problem(),
    "Output 'q' must be a linear form": lambda s: s.case(s.a, q=s.k * s.dx).problem(),
    "No random variable": lambda s: s.case(s.k.value * flux(s.u, s.v) * s.dx).problem(),
    "named 'k'": lambda s: s.case(s.a, s.uniform(0, 1, name="k") * s.v * s.dx).problem(),
    "not frozen": lambda s: sddvs.RandomVariable(s.mesh, scipy.stats.norm),
    "invalid parameters": lambda s: sddvs.RandomVariable(s.mesh, scipy.stats.uniform(3, -1)),
    "arrays as parameters": lambda s: sddvs.RandomVariable(s.mesh, scipy.stats.norm([0, 1])),
    "freeze": lambda s: math.exp(s.k),
    r"\.value": lambda s: float(s.k),
    "Dirichlet or Robin": lambda s: s.case(s.a, bcs=[]).problem().train(),
    "singular at k = 1.5": lambda s: (
        s.case(s.a, (s.x[0] - 0.5) * s.v * s.dx, []).problem().solve([1.5])
    ),
    "not zero on any cell": lambda s: s.case(s.k * flux(s.u, s.v) * s.dx(1)).problem().train(),
    "not finite for some samples, such as k": lambda s: (
        s.case(ufl.sqrt(s.k - 1.01) * s.a).problem().train()
    ),
    "coefficient .* is not finite": lambda s: (
        s.case(s.a, ufl.ln(s.k - 1.1 + s.x[0]) * s.v * s.dx).problem().train()
    ),
    "not finite at k": lambda s: s.case(s.a, ufl.ln(s.x[0] - 2) * s.v * s.dx).problem().train(),
    "cannot compile": lambda s: (
        s.case(s.a, abs(s.k * s.x)[0] * ufl.cell_avg(s.k * s.x[0]) * s.v * s.dx).problem().train()
    ),
    "between 0 and 1": lambda s: s.case(s.a).problem().train(0),
    '"condensed" or': lambda s: s.case(s.a).problem().train(method="pod"),
    "with method=": lambda s: s.case(s.a).problem().train(terms=sddvs.Terms(2, 2, 2)),
    "as many training samples": lambda s: (
        s.case(s.a).problem().train(method="explicit", samples=3, terms=sddvs.Terms(9))
    ),
}


@pytest.mark.parametrize("cause", PROBLEMS)
def test_bad_problem(cause, s):
    with pytest.raises(sddvs.InputError, match=cause):
        PROBLEMS[cause](s)


@pytest.fixture(scope="module")
def model():
    return blocks(2, 8).problem().train()


@pytest.mark.parametrize(
    ("xi", "cause"),
    [
        (np.ones(3), "has 4 values"),
        (np.ones((4, 9)), "transposed"),
        ([0.5, np.nan, 0.5, 0.5], r"k\[1\] = nan"),
        ([0.5j] * 4, "real numbers"),
        ({"c": 1}, "named 'c'"),
        ({"k": np.ones(3)}, r"shape \(4,\)"),
        ({"k[0]": 0.5}, r"'k\[1\]' is missing"),
    ],
)
def test_bad_sample(xi, cause, model):
    for method in (model.coefficients, model.solution, model.outputs, model.error_estimate):
        with pytest.raises(sddvs.InputError, match=cause):
            method(xi)


def test_every_form_of_a_sample(model):
    batch = model.sample(5)
    expected = model.coefficients(batch)
    by_column = dict(zip(model.names, batch.T, strict=True))
    for xi in (batch.tolist(), np.asfortranarray(batch), {"k": batch}, by_column):
        np.testing.assert_array_equal(model.coefficients(xi), expected)
    alone = model.coefficients(batch[2:3])  # its kernel adds the same terms in another order
    np.testing.assert_array_equal(model.coefficients(batch[2]), alone)
    np.testing.assert_allclose(alone, expected[2:3], rtol=1e-12)
    assert model.coefficients(batch[:0]).shape == (0, expected.shape[1])
    assert len(model.solution(batch)) == 5


def test_freezing_an_expression_of_a_variable_is_explained(s):
    with pytest.warns(sddvs.SddvsWarning, match="ufl.exp"), pytest.raises(TypeError):
        math.exp(2 * s.k)


def test_a_variable_that_is_never_used(s):
    idle = uniform(s.mesh, 0, 1, name="idle")
    with pytest.warns(sddvs.SddvsWarning, match="'idle'"):
        problem = s.case(s.a, idle.value * s.v * s.dx).problem()
    assert problem.names == ["k"]


def test_a_conductivity_that_can_go_negative(s):
    k = sddvs.RandomVariable(s.mesh, scipy.stats.norm(1, 0.3), name="normal")
    problem = s.case(
        s.k * flux(s.u, s.v) * s.dx((1, 2, 3)) + k * flux(s.u, s.v) * s.dx(4)
    ).problem()
    with pytest.warns(sddvs.SddvsWarning, match="subdomain 4 .* normal = -"):
        problem.train(1e-4)


def test_a_median_input_that_is_singular_does_no_harm():
    s = Square()
    check(s.case(s.uniform(-1, 1) ** 2 * flux(s.u, s.v) * s.dx))


def test_ctrl_c_in_training_loses_nothing(s, monkeypatch):
    case, s.k.value = s.case(s.a), 1.25
    problem = case.problem()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(fem, "assemble_vector", lambda *_: os.kill(os.getpid(), signal.SIGINT))
        problem.solve([1.9])
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(loop, "acceptance_test", lambda *_: os.kill(os.getpid(), signal.SIGINT))
        problem.train()
    assert s.k.value == 1.25
    assert distance(problem.train().solution([1.1]), problem.solve([1.1])) < 1e-6


def test_ctrl_c_waits_for_the_compiler():
    steps = []
    with pytest.raises(KeyboardInterrupt), compiling(Serial()):
        os.kill(os.getpid(), signal.SIGINT)
        steps.append("finished")
    assert steps == ["finished"]


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [("__version__", "0.9.0", "too old"), ("default_scalar_type", np.complex128, "complex128")],
)
def test_an_unsuitable_dolfinx(name, value, cause, monkeypatch):
    monkeypatch.setattr(dolfinx, name, value)
    with pytest.raises(sddvs.InputError, match=cause):
        require_dolfinx()


def test_progress_shows_only_on_a_terminal_or_on_request(s, capsys):
    problem = s.case(s.a).problem()
    problem.train().statistics(64)
    assert capsys.readouterr() == ("", "")
    problem.train(progress=True)
    assert "training" in capsys.readouterr().err


def test_training_fifty_times_leaves_nothing_behind(s):
    from petsc4py import PETSc

    def alive():
        gc.collect()
        return sum(
            issubclass(type(o), PETSc.Object | Training | fem.Function) for o in gc.get_objects()
        )

    problem = s.case(s.a + s.u * s.v * s.dx).problem(petsc_options={"pc_type": "lu"})
    problem.train(1e-3)
    before = alive(), PETSc.Options().getAll()
    for seed in range(50):
        problem.train(1e-3, seed=seed)
    assert (alive(), PETSc.Options().getAll()) == before


def test_a_singular_sample_is_refused_after_regular_ones(s):
    problem = s.case(flux(s.u, s.v) * s.dx + s.k * s.u * s.v * s.ds, bcs=[]).problem()
    regular = problem.solve([1.0])
    with pytest.raises(sddvs.InputError, match="singular at k = 0"):
        problem.solve([0.0])
    assert distance(problem.solve([1.0]), regular) < 1e-12


def test_numpy_functions_keep_a_variable_random(s):
    check(s.case(np.exp(s.k) * np.sqrt(s.k) * flux(s.u, s.v) * s.dx))


@pytest.mark.parametrize(
    "use",
    [
        lambda s, f: f * s.v,
        lambda s, f: 1 + f,
        lambda s, f: ufl.exp(f),
        lambda s, f: sddvs.dirichletbc(f, s.dofs(s.left), s.V),
    ],
)
def test_a_field_in_place_of_its_expression(use, s):
    with pytest.raises(ValueError, match=r"\.expression"):
        use(s, sddvs.RandomField(s.V, sddvs.Matern(1, 1, np.inf), terms=2))


def test_what_belongs_to_the_library_says_so_elsewhere(s, model):
    with pytest.raises(AttributeError, match="RandomProblem only"):
        fem.assemble_matrix(fem.form(s.a), [sddvs.dirichletbc(s.k, s.dofs(s.left), s.V)])
    with pytest.raises(TypeError, match="save and load"):
        pickle.dumps(model)
    with pytest.raises(sddvs.InputError, match="where the solution would stand"):
        s.case(s.a, q=s.u * s.dx).problem()
