"""Nothing depends on the units of a sub-space, a coefficient, an equation or the mesh."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from problems import Case, boundary_dofs, flux, tag_cells
from scaled_problems import Reference, Units, darcy, diffusion, heated_membrane, held, mixed, stokes
from support import Square, check, distance, uniform

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.graph.program import ONE, Graph
from sddvs_dolfinx.kernels.sparsity import Superelement
from sddvs_dolfinx.rom.error_estimate import PROBES, relative_error
from sddvs_dolfinx.rom.evaluator import Evaluator
from sddvs_dolfinx.training import failure_advice

TOL = 1e-5
PROBLEMS = darcy, stokes, diffusion, heated_membrane


def trained(problem):
    return problem.train(TOL, samples=128)


@cache
def in_units_of_one(make, modes="as chosen"):
    return Reference(make()), trained(make().case.problem())


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("make", PROBLEMS)
def test_any_units_give_the_same_answers_for_the_same_work(make, seed, either_modes):
    (reference, usual), scaled = in_units_of_one(make, either_modes), make(Units.drawn(seed))
    problem = scaled.case.problem()
    assert reference.error(problem.solve, scaled) < 1e-12
    model = trained(problem)
    assert reference.error(model.solution, scaled) < TOL
    assert reference.output_error(model, scaled) < TOL
    assert model.report.output_errors["q"] > 0  # so it was not taken for round-off
    assert model.report.full_solves <= usual.report.full_solves + 2
    estimates = [m.error_estimate(reference.samples).mean() for m in (model, usual)]
    assert 0.5 < estimates[0] / estimates[1] < 2


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (diffusion, {"ksp_type": "cg", "pc_type": "icc"}),
        (diffusion, {"ksp_type": "gmres", "pc_type": "none"}),
        (heated_membrane, {"ksp_type": "gmres", "pc_type": "ilu"}),
        (stokes, {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_gmres_restart": 400}),
    ],
)
def test_iterative_solvers_are_accurate_in_each_sub_space(make, options):
    for units in Units(1e-9, 1e-20, 1e9, 1e-9), Units.drawn(1):
        scaled = make(units)
        solve = scaled.case.problem(petsc_options=options).solve
        assert in_units_of_one(make)[0].error(solve, scaled) < 1e-11


def test_blocks_on_old_factors_are_accurate_in_any_units(iterations):
    scaled = diffusion(Units(coefficient=1e-20))
    model = trained(scaled.case.problem())
    assert iterations
    assert all(has_converged for _, has_converged in iterations)
    assert in_units_of_one(diffusion)[0].error(model.solution, scaled) < TOL


@pytest.mark.parametrize("make", [darcy, stokes, diffusion])
def test_singular_problems_are_refused_in_any_units(make):
    for seed in range(6):
        problem = make(Units.drawn(seed), 24 if seed % 2 else 4, is_enclosed=True).case.problem()
        with pytest.raises(sddvs.InputError, match="problem is singular"):
            problem.train()


@pytest.mark.parametrize("make", [diffusion, stokes])
def test_the_remedy_for_a_free_constant_trains(make):
    scaled = make(is_enclosed=True)
    case, square = scaled.case, scaled.square
    with pytest.raises(
        sddvs.InputError, match=r"pure Neumann.*fix one dof of it with a dirichletbc"
    ):
        case.problem().train()
    corner = mesh.locate_entities(square.mesh, 0, lambda x: x[0] + x[1] < 1e-9)
    square.mesh.topology.create_connectivity(0, 2)
    space = case.V.sub(1) if make is stokes else case.V
    case.bcs.append(fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 0, corner), space))
    check(case, TOL)


def test_rock_in_si_units():
    rock = Square(mixed(("RT", 1, None), ("DG", 0, None)), 96)
    rock.mesh.geometry.x[:] *= 100
    (u, p), (v, q), dx = ufl.split(rock.u), ufl.split(rock.v), ufl.dx
    permeability = sddvs.RandomVariable(rock.mesh, scipy.stats.lognorm(0.5, scale=1e-15))
    a = (1e-3 / permeability * ufl.dot(u, v) - p * ufl.div(v) - q * ufl.div(u)) * dx
    L = -1e5 * (1 - rock.x[0] / 100) * ufl.dot(v, ufl.FacetNormal(rock.mesh)) * ufl.ds
    model = sddvs.RandomProblem(a, L, outputs={"flux": v[0] / 100 * dx}).train()
    np.testing.assert_allclose(model.outputs([[1e-15], [2e-15]])["flux"], [1e-7, 2e-7], rtol=1e-6)


def test_a_beam_in_mixed_form_keeps_its_digits():
    """Pivots in the mass matrix would square the condition of the Laplacian, 4e8."""
    line = mesh.create_unit_interval(MPI.COMM_WORLD, 30_000)
    V = fem.functionspace(
        line, basix.ufl.mixed_element([basix.ufl.element("P", "interval", 1)] * 2)
    )
    (moment, w), (m, z), k = ufl.TrialFunctions(V), ufl.TestFunctions(V), uniform(line, 1, 2)
    a = (k * moment * m - flux(w, m) - flux(moment, z)) * ufl.dx
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V, V.sub(i)), V.sub(i)) for i in range(2)]
    case = Case(a, z * ufl.dx, bcs, [k], tag_cells(line, lambda x: x[0] > 0.5))
    assert distance(case.problem().solve([1.5]), case.plain_solver()([1.5])) < 1e-7
    check(case, 1e-6, count=2)


def _sheared(units):
    """Couette flow, whose pressure is zero."""
    scaled = stokes(units, 4)
    s, case = scaled.square, scaled.case
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    viscosity, pressure = (fem.Constant(s.mesh, x) for x in (units.coefficient, units.second))
    k, speed = s.variables
    case.a = (viscosity * k * flux(u, v) - pressure * (p * ufl.div(v) + q * ufl.div(u))) * s.dx
    case.L = ufl.ZeroBaseForm((s.v,))
    case.bcs = [sddvs.dirichletbc([speed * s.x[1], 0], s.dofs(s.walls, s.V.sub(0)), s.V.sub(0))]
    return case.problem(outputs={})


@pytest.mark.parametrize("second", [1e-20, 1e20])
def test_a_sub_space_is_called_zero_only_if_it_is(second):
    with pytest.raises(sddvs.ConvergenceError, match="Sub-space 1"):
        trained(_sheared(Units(second=second)))
    with pytest.raises(sddvs.ConvergenceError, match='Use method="condensed"'):
        stokes(Units(second=second), 4).case.problem().train(1e-9, method="explicit", samples=4)


def test_large_units_are_not_taken_for_a_penalty(monkeypatch):
    scaled = heated_membrane(Units(equation=1e20))
    scaled.case.bcs.append(held(scaled.square, scaled.square.right, scaled.case.V.sub(1)))
    monkeypatch.setattr(failure_advice, "_ROUND_OFF", 0)  # so that the advice looks further
    with pytest.raises(sddvs.ConvergenceError, match="use more subdomains"):
        scaled.case.problem(outputs={}).train(1e-18, samples=128)


@pytest.mark.parametrize("equation", [1e-20, 1e20])
def test_a_change_of_sign_is_seen_in_each_sub_space(equation):
    scaled = heated_membrane(Units(equation=equation))
    s = scaled.square
    (t, w), (r, z) = ufl.split(s.u), ufl.split(s.v)
    tension = sddvs.RandomVariable(s.mesh, scipy.stats.norm(1, 0.3), name="tension")
    weight = fem.Constant(s.mesh, equation)
    scaled.case.a = (sum(s.variables) * flux(t, r) + weight * (tension * flux(w, z) - t * z)) * s.dx
    with pytest.warns(sddvs.SddvsWarning, match="changes sign .* tension = -"):
        scaled.case.problem(outputs={}).train(1e-2, samples=128)


@pytest.mark.parametrize("seed", [1, 3])
def test_an_output_that_is_round_off_is_exempt_in_any_units(seed):
    scaled = darcy(Units.drawn(seed))
    v = ufl.split(scaled.square.v)[0]
    outputs = scaled.case.outputs | {"leak": ufl.div(v) * scaled.square.dx}
    errors = trained(scaled.case.problem(outputs=outputs)).report.output_errors
    assert errors["leak"] == 0 < errors["q"]


def test_the_estimate_near_a_singular_sample_has_no_units():
    sums, norms = np.ones((2, 1, 2 * PROBES)) * [[[1e-6]], [[1]]], np.array([[1, 1e6]])
    found = [
        relative_error(sums * np.repeat([1, unit], PROBES), norms * [1, unit])[0]
        for unit in (1e-20, 1, 1e20)
    ]
    np.testing.assert_allclose(found, found[1])
    assert found[1] > 1e-5


def test_the_pivoted_solver_takes_equations_in_any_units():
    matrix = np.array([[0.0, 1, 2], [1, 0, 3], [2, 1, 0]])
    units, graph = np.array([1e-20, 1, 1e20]), Graph(1)
    terms, loads = (units[:, None] * matrix)[None], units[None]
    element = Superelement(np.arange(3), np.array([1]), terms, np.array([ONE]), loads)
    unknowns = graph.given(3)
    evaluator, exact = (
        Evaluator(graph.program(), [element], unknowns),
        np.linalg.solve(matrix, [1] * 3),
    )
    np.testing.assert_allclose(evaluator.values(np.array([[2.0]]), unknowns)[0][0], exact / 2)
    np.testing.assert_allclose(
        evaluator.gradients(np.array([[2.0]]), unknowns)[0].ravel(), -exact / 4
    )
