"""No wrong number in silence: branches, Newton's failures, and what is refused."""

import gc
import weakref
from contextlib import nullcontext, suppress

import basix.ufl
import nonlinear_cases as cases
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from scripts import Script
from stepped_cases import keeps_tol
from support import distance

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.full_order.newton import Newton
from sddvs_dolfinx.rom.evaluator import Evaluator


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "ranges",
    [
        ((1, 1.1), (-0.7, 1), 0.1),
        ((1, 1.1), (-0.5, 2), 2),
        ((-0.5, 1), (0, 0), 1),
        ((-1, 0.5), (0, 0), 1),
    ],
    ids=["two wells", "fold", "pitchfork", "mostly below the pitchfork"],
)
def test_a_bifurcation_raises(ranges, seed):
    with pytest.raises(sddvs.ConvergenceError, match="between branches"):
        cases.bistable(*ranges).problem().train(1e-3, seed=seed)


def test_a_first_guess_that_leads_to_different_branches_raises():
    with pytest.raises(sddvs.ConvergenceError, match=r"jumps between branches.*leads to another"):
        cases.bistable((0.4, 2), (0.001, 0.002), 0.4).problem().train(1e-3)


def test_one_branch_of_several_is_followed():
    for guess in (2, -2):
        model = keeps_tol(cases.bistable((1, 2), (-0.1, 0.15), guess))
        assert (model.solution(model.sample(1)).x.array * guess > 0).all()


def test_a_full_solve_that_fails_names_its_sample():
    problem = cases.reaction(5, 8).problem()
    with pytest.raises(
        sddvs.ConvergenceError, match=r"failed at rate = 9, k = 1: .*no further than rate = 7"
    ):
        problem.solve([9, 1])
    with pytest.raises(sddvs.ConvergenceError, match=r"failed at rate = 7\..*fold"):
        problem.train(1e-3)


def test_a_failure_in_time_names_its_sample_and_time():
    with pytest.raises(
        sddvs.ConvergenceError, match=r"failed at xi0 = .* at the time 0.25.*MAX_IT"
    ):
        cases.allen_cahn().problem(petsc_options={"snes_max_it": 1}).train(1e-3)


def test_a_sample_that_newton_cannot_reach_is_walked_to(monkeypatch):
    script, xi, solve = cases.reaction(), np.array([6.0, 1.0]), Newton.solve
    exact, tried = next(script.steps(xi)).copy(), []

    def short_sighted(self, row, guess):
        tried.append(row[0])
        return solve(self, row, guess if guess.any() or row[0] < 4 else guess + np.nan)

    monkeypatch.setattr(Newton, "solve", short_sighted)
    assert distance(script.problem().solve(xi), exact) < 1e-9
    assert tried[:2] == [6, 3]
    assert len(tried) > 4


def test_later_solves_start_from_the_surrogate(monkeypatch):
    distances, solve = [], Newton.solve

    def watched(self, row, guess):
        found = solve(self, row, guess)
        distances.append(np.linalg.norm(found - guess) / np.linalg.norm(found))
        return found

    monkeypatch.setattr(Newton, "solve", watched)
    cases.shear_thinning().problem().train(1e-5)
    assert min(distances) < 1e-3
    assert distances[-8:] == [1] * 8  # the verdict's start as the user's script does


@pytest.fixture(scope="module")
def bratu():
    return cases.reaction().problem(outputs={"middle": [[0.5, 0.5]]}).train(1e-4)


@pytest.mark.filterwarnings("ignore:A sample has")
def test_a_sample_that_does_not_converge_is_never_returned(bratu):
    samples = np.array([[2, 1], [9, 1], [3, 1.0]])
    for call in (
        bratu.outputs,
        bratu.gradient,
        bratu.coefficients,
        bratu.solution,
        bratu.statistics,
    ):
        with pytest.raises(sddvs.InputError, match=r"Newton's method does not converge.*rate = 9"):
            call(samples)
    assert np.isinf(bratu.error_estimate(samples)).tolist() == [False, True, False]


def test_the_surrogate_walks_where_its_guess_is_of_no_use(bratu, monkeypatch):
    samples, march = bratu.sample(5), Evaluator._march
    expected = bratu.outputs(samples)["middle"]

    def with_a_poor_guess(self, course, batch, width, strategy, *guesses):
        if not strategy.continues:
            guesses = [np.full((len(batch), len(self.system.unknowns)), 1e6)]
        return march(self, course, batch, width, strategy, *guesses)

    monkeypatch.setattr(Evaluator, "_march", with_a_poor_guess)
    assert bratu.outputs(samples)["middle"] == pytest.approx(expected, rel=1e-7)


def test_what_is_refused():
    script = cases.reaction()
    s, u, (F,) = script.square, script.u, script.forms
    history = fem.Function(
        fem.functionspace(s.mesh, basix.ufl.quadrature_element("triangle", degree=1))
    )
    new = sddvs.RandomNonlinearProblem
    for message, call in {
        "plasticity": lambda: new(F + history * s.v * s.dx(degree=1), u),
        "F does not hold u": lambda: new(F, u.copy()),
        "The second argument is u": lambda: new(F, F),
        "no trial function": lambda: new(ufl.derivative(F, u), u),
        r"ufl.derivative\(energy, u\)": lambda: new(u**4 * s.dx, u),
        r"ufl.action\(a, u\) - L": lambda: new(s.u * s.v * s.dx, u),
        "goes to RandomNonlinearProblem": lambda: sddvs.RandomProblem(F, s.v * s.dx),
        "J must be a bilinear": lambda: new(F, u, J=F),
        "cannot be a state": lambda: new(F, u, stepping=sddvs.Stepping([0, 1], update={u: u})),
        "steady linear problems": lambda: script.problem().train(method="explicit"),
        "'snes_fd' of petsc_options": lambda: script.problem(petsc_options={"snes_fd": None}).solve(
            [1, 1]
        ),
        "snes_type": lambda: script.problem(petsc_options={"snes_type": "ksponly"}).solve([1, 1]),
    }.items():
        with pytest.raises(sddvs.InputError, match=message):
            call()


@pytest.mark.parametrize(
    "options",
    [
        {"snes_linesearch_type": "none", "snes_rtol": 1e-2, "snes_error_if_not_converged": True},
        {"ksp_type": "gmres", "pc_type": "ilu", "snes_max_it": 20},
        {"snes_lag_jacobian": 3},
        {"-ksp_type": "gmres", "-pc_type": "ilu"},
        {"ksp_type": "preonly", "pc_type": "redundant"},
        {"snes_type": "newtontr", "pc_type": "lu"},
    ],
)
def test_petsc_options_do_not_loosen_the_solution(options):
    script, xi = cases.reaction(), [5, 1]
    found = script.problem(petsc_options=options).solve(xi)
    assert distance(found, next(script.steps(xi))) < 1e-9


def test_a_jacobian_of_the_users_and_a_misspelt_option():
    script, xi = cases.reaction(), [2, 1]
    s = script.square
    with pytest.warns(sddvs.SddvsWarning, match="snes_max_its"):
        found = script.problem(
            J=cases.flux(s.u, s.v) * s.dx, petsc_options={"snes_max_its": 3}
        ).solve(xi)
    assert distance(found, next(script.steps(xi))) < 1e-9


def test_an_interrupt_inside_snes_comes_through_and_changes_nothing(monkeypatch):
    script = cases.radiator()
    problem, before = (
        script.problem(),
        [script.u.x.array.copy(), *(v.value.copy() for v in script.variables)],
    )

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Newton, "_correct", interrupt)
    with pytest.raises(KeyboardInterrupt):
        problem.solve([6, 7, 0.6, 1e4])
    after = [script.u.x.array, *(v.value for v in script.variables)]
    assert all(map(np.array_equal, before, after))


def test_a_first_guess_at_which_the_jacobian_is_singular_is_named_first():
    script = cases.radiator()
    script.guess[:] = 0
    with pytest.raises(sddvs.ConvergenceError, match=r"^[^:]*: Newton's method cannot start"):
        script.problem().solve([6, 7, 0.6, 1e4])


def obstacle(law, n):
    s = cases.Square(n=n)
    u, old, load = fem.Function(s.V), fem.Function(s.V), sddvs.RandomVariable(s.mesh, law)
    rate, share = cases.constants(s.mesh, 0, 1)
    pushed = rate * (u - old) - share * load + 1e3 * ufl.max_value(u - 0.1, 0)
    F = (cases.flux(u, s.v) + pushed * s.v) * s.dx(degree=1)
    bcs = [fem.dirichletbc(0.0, cases.boundary_dofs(s.V), s.V)]
    return Script((F,), u, [load], bcs, tags=s.tags), old, rate, share


@pytest.mark.parametrize(("n", "seed"), [(8, 0), (24, 0), (24, 1), (24, 2)])
def test_contact_that_no_snapshot_has_shown(n, seed, either_modes):
    law = scipy.stats.norm(1, 0.2)
    script = obstacle(law, n)[0]
    model = script.problem().train(1e-4, seed=seed)
    loads = law.ppf((np.arange(92, 100) + 0.5) / 100)[:, None]  # the rest do not touch
    errors = [distance(model.solution(xi), next(script.steps(xi))) for xi in loads]
    assert np.sum(errors) / 100 < 1e-4
    assert model.error_estimate(loads[-1]) > errors[-1] / 10


def test_contact_in_one_step_of_many():
    script, old, rate, share = obstacle(scipy.stats.uniform(1, 0.2), 24)
    rate.value, pulse = 1, np.where(np.arange(60) == 37, 2.0, 0.5)
    script.loop = {"times": np.arange(61.0), "update": {old: script.u}, "schedule": {share: pulse}}
    script.starts[old] = old.x.array.copy()
    keeps_tol(script, count=2)


def test_a_form_that_ffcx_gets_wrong_is_refused_or_right():
    script = cases.reaction()
    s, u, (rate, k) = script.square, script.u, script.variables
    parts = (
        (k * (1 + u) * cases.flux(u, s.v) - 4 * rate * s.v) * s.dx,
        20 * u**3 * s.v * s.dx(degree=2),
    )
    script.forms = (sum(parts),)
    next(script.steps([3, 1]))
    whole, *apart = (fem.assemble_vector(fem.form(f)).array.copy() for f in (sum(parts), *parts))
    is_right = np.allclose(whole, sum(apart), atol=1e-9)
    with nullcontext() if is_right else pytest.raises(sddvs.InputError, match="one degree"):
        keeps_tol(script)


def test_a_failed_solve_does_not_hold_on_to_the_callers_objects():
    """Left to the garbage collector, PETSc's would die at another time on each rank, and hang."""

    def caller():
        local = fem.Function(script.u.function_space)
        with suppress(sddvs.ConvergenceError):
            script.problem().solve([9, 1])
        return weakref.ref(local)

    script = cases.reaction()
    script.problem().solve([1, 1])
    gc.disable()
    try:
        assert caller()() is None
    finally:
        gc.enable()
