"""The sparse solvers, where they leave their usual path."""

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from problems import LU, blocks, flux
from support import Square, distance

from sddvs_dolfinx.full_order import inverse
from sddvs_dolfinx.subdomains import local_solver


@pytest.fixture
def margins(monkeypatch):
    """The workspace margins that were tried after a failure."""
    tried, larger_margin = [], local_solver.larger_margin

    def recorded(factor):
        tried.append(larger_margin(factor))
        return tried[-1]

    for module in (inverse, local_solver):
        monkeypatch.setattr(module, "larger_margin", recorded)
    return tried


def convection():
    """Without diffusion, its diagonal is zero, and pivoting makes far more fill than planned."""
    s = Square(n=100)
    a = (s.uniform(0, 1) * flux(s.u, s.v) + (s.u.dx(0) + 0.5 * s.u.dx(1)) * s.v) * s.dx
    return s.case(a, bcs=[fem.dirichletbc(0.0, s.dofs(s.left), s.V)])


def test_full_solver_enlarges_its_workspace(margins):
    case = convection()
    solved = case.problem().solve([[1.0], [1e-8]])[1]
    assert margins
    assert distance(solved, case.plain_solver(LU | {"mat_mumps_icntl_14": 800})([1e-8])) < 1e-6


def test_local_solver_enlarges_its_workspace(margins):
    case = convection()
    with local_solver.LocalSolver("It") as solver:
        for k in (1.0, 1e-8):
            case.assign([k])
            matrix = fem.assemble_matrix(fem.form(case.a), case.bcs).to_scipy()
            x = solver.factorise(matrix).solve(np.ones(matrix.shape[0]))
    assert margins
    np.testing.assert_allclose(matrix @ x, 1, rtol=1e-6)


def test_an_absolute_tolerance_does_not_stop_the_corrections():
    case, xi = blocks(2, 24), [0.2, 0.4, 0.6, 0.8]
    problem = case.problem(petsc_options={"ksp_type": "cg", "pc_type": "jacobi", "ksp_atol": 1e-6})
    assert distance(problem.solve(xi), case.plain_solver()(xi)) < 1e-11


@pytest.mark.parametrize("options", [{}, {"pc_type": "lu"}, {"ksp_type": "gmres", "pc_type": "lu"}])
def test_an_unsymmetric_matrix_has_no_more_fill_than_in_plain_dolfinx(options, monkeypatch):
    monkeypatch.setattr(inverse, "_FEW_DOFS", 0)
    monkeypatch.setattr(inverse, "choose_ordering", lambda *_: None)
    case = convection()
    problem = case.problem(petsc_options=options)
    problem.solve([1.0])
    case.assign([1.0])
    plain = LinearProblem(case.a, case.L, bcs=case.bcs, petsc_options_prefix="p_", petsc_options=LU)
    plain.solve()
    solvers = problem._kept.model._loop.solvers[0].linear.inverse._ksp, plain.solver
    ours, theirs = (ksp.getPC().getFactorMatrix().getMumpsInfog(29) for ksp in solvers)
    assert 0 < ours < 1.3 * theirs


@pytest.mark.parametrize("key", ["ksp_diagonal_scale", "ksp_reuse_preconditioner"])
def test_options_that_would_change_the_matrix_or_keep_old_factors(key):
    case, samples = blocks(2, 24), [[0.2, 0.4, 0.6, 0.8], [0.9, 0.1, 0.3, 0.5]]
    found = case.problem(petsc_options=LU | {key: True}).solve(samples)
    assert distance(found[1], case.plain_solver()(samples[1])) < 1e-11
