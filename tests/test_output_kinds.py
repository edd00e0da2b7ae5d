"""Every way to write an output gives what plain DOLFINx gives, with its derivatives."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem, mesh
from output_cases import Study, conduction, solid, stress, von_mises, warm_room
from problems import Case, blocks, flux
from support import Square, uniform

import sddvs_dolfinx as sddvs


def on_square(s, outputs, derived=None):
    """``outputs`` takes the solution and a variable."""
    k, uh = s.uniform(1, 3, name="k"), fem.Function(s.V)
    a = ((1 + k * s.x[0]) * flux(s.u, s.v) + ufl.inner(s.u, s.v)) * s.dx
    load = ufl.as_vector([1 + s.x[i % 2] for i in range(len(s.v))]) if s.v.ufl_shape else s.x[1]
    case = s.case(a, ufl.inner(load, s.v) * s.dx, [], **outputs(uh, k))
    return Study(case, uh, derived(uh, k) if derived else {})


def test_integrals_of_every_kind():
    s = Square(("Lagrange", 2), 4)
    n, h = ufl.FacetNormal(s.mesh), ufl.CellDiameter(s.mesh)
    jump = fem.Function(fem.functionspace(s.mesh, ("DG", 1)))
    jump.x.array[:] = np.random.default_rng(0).uniform(1, 2, len(jump.x.array))

    def outputs(u, k):
        return {
            "facets": ufl.avg(h) * ufl.jump(jump * ufl.grad(u), n) ** 2 * ufl.dS,
            "sides": ufl.exp(k * u("+") * jump("-")) * ufl.dS(degree=3),
            "vertices": k * u**2 * ufl.dP + u**3 * s.ds(2),
            "lumped": ufl.sin(9 * u) * s.dx((1, 4), scheme="vertex", degree=1),
            "affine": k * (s.v.dx(0) - 0.3) * s.dx + s.v * s.ds(1) + 2 * s.dx(2),
            "both": s.v * s.dx + u * u / k * s.dx(3) + s.v * u / jump * s.dx(1),
            "no solution": k**2 * s.x[0] * s.dx,
            "curvature": ufl.div(ufl.grad(u)) * ufl.conditional(s.x[0] < 0.3, u, 2) * s.dx,
        }

    on_square(s, outputs).check(1e-7, 10)


@pytest.mark.parametrize("dim", [1, 3])
def test_other_dimensions_and_distorted_cells(dim):
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 9)
    if dim == 3:
        domain = mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 3, mesh.CellType.hexahedron)
    domain.geometry.x[:, 0] *= 1 + 0.3 * domain.geometry.x[:, 1] * domain.geometry.x[:, 2]
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, uh, k = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), uniform(domain, 1, 2)
    x = ufl.SpatialCoordinate(domain)[0]
    outputs = {
        "skin": uh**4 * ufl.ds(degree=2) + uh**2 * ufl.dx(degree=2),
        "slope": sddvs.At(uh.dx(0), [[1 / 3] * dim]),
    } | ({"edges": uh**2 * ufl.dr(degree=2)} if dim == 3 else {})
    a = (k * flux(u, v) + u * v) * ufl.dx(degree=2)
    Study(Case(a, x * v * ufl.dx(degree=2), [], [k], None, outputs), uh).check(1e-7, 5)


def test_parts_of_a_mixed_solution_are_the_solution():
    parts = [
        basix.ufl.element("RT", "triangle", 2),
        basix.ufl.element("P", "triangle", 1, shape=(2,)),
    ]
    s = Square(basix.ufl.mixed_element(parts), 4)

    def outputs(u, k):
        first, second = u.split()
        return {
            "views": ufl.exp(ufl.div(first) * second[1]) * s.dx,
            "nested": sddvs.At([k * u.sub(1).sub(0), ufl.split(u)[0][1]], [[0.3, 0.4], [0.5, 0.5]]),
        }

    on_square(s, outputs).check(1e-7, 5)


def test_lengths_are_shortened_only_where_that_is_exact():
    s = Square(("Lagrange", 1, (2,)), 4)

    def outputs(u, k):
        slope, big = ufl.grad(u), 1e10 * k
        expressions = [
            von_mises(stress(u, k, k / 7)),
            ufl.sqrt(ufl.dot(u, u) + 1e-20 * ufl.inner(big * slope, big * slope)),
            u[0] ** 2 - u[1] ** 2 + ufl.det(slope),
            ufl.sqrt((1e-9 * u[0]) ** 2 + (1e-9 * u[1]) ** 2) * u[1] + (u[0] - 0.1) ** 2 / 1e9,
        ]
        return {str(i): sddvs.At(e, [[0.3, 0.4]]) for i, e in enumerate(expressions)}

    study = on_square(s, outputs)
    study.check(1e-9, 5)
    discrete = study.problem()._discrete
    (table,) = discrete.outputs.tables(discrete.layout)["0"].values()
    assert len(table.integrand.leaves) == 3  # of the four entries of the gradient


def test_a_maximum_over_some_cells_and_many_points():
    s = Square(n=6)
    points = np.random.default_rng(0).uniform(0, 1, (300, 2))

    def outputs(u, k):
        return {"low": sddvs.Maximum(u, s.V, s.tags.find(1)), "cloud": sddvs.At(k * u, points)}

    model = on_square(s, outputs).check(1e-6, 5)
    found = model.outputs([[1.5], [2.5]])
    assert (found["low"].shape, found["cloud"].shape) == ((2,), (2, 300))
    assert (found["low"] * [1.5, 2.5] < found["cloud"].max(axis=1)).all()


def test_gradients_and_sobol_indices():
    study = conduction()
    model = study.problem().train(1e-8)
    xi, steps = np.array([0.7, 1.3, 0.9, 1.6]), 1e-5 * np.eye(4)
    above, below = study.plain(xi + steps), study.plain(xi - steps)
    for name, found in model.gradient(xi).items():
        slopes = (above[name] - below[name]).T / 2e-5
        np.testing.assert_allclose(found.reshape(-1, 4), slopes, atol=1e-4 * np.abs(slopes).max())
    assert model.outputs(xi)["gauge"].shape == (1, 4, 2)
    assert model.sobol("steepest", 512).total.sum() >= 1


def test_a_root_at_zero_spoils_no_other_derivative():
    model = solid().problem().train(1e-3)
    batch = model.sample(3)
    batch[1, -2:] = 0  # no load, and so no stress
    found = model.gradient(batch)
    assert all(np.isfinite(slopes).all() for slopes in found.values())
    assert not found["peak"][1].any()
    np.testing.assert_array_equal(found["peak"][::2], model.gradient(batch[::2])["peak"])

    s = Square(n=2)
    f, uh = s.uniform(0, 1, name="f"), fem.Function(s.V)
    outputs = {"root": sddvs.At(ufl.sqrt(uh), [[0.3, 0.3]]), "mean": uh * s.dx}
    model = s.case(s.u * s.v * s.dx, f * s.v * s.dx, [], **outputs).problem(u=uh).train()
    with pytest.warns(sddvs.SddvsWarning, match="'root' has no derivative at sample 0, f = 0"):
        found = model.gradient([[0.0], [0.25]])
    np.testing.assert_allclose(found["root"].ravel(), [np.nan, 1])
    np.testing.assert_allclose(found["mean"], 1)
    with pytest.warns(sddvs.SddvsWarning), pytest.raises(sddvs.InputError, match="output 'root'"):
        model.outputs([-1.0])


def test_the_size_of_an_output_does_not_follow_the_mesh():
    def size(n):
        case = blocks(2, n, distribution=scipy.stats.uniform(1, 0.5))
        uh, case.L = fem.Function(case.V), uniform(case.V.mesh, 0.1, 2) * case.L
        outputs = {
            "peak": sddvs.Maximum(uh, case.V),
            "cost": (uh - 0.1) ** 2 * ufl.dx,
            "rough": ufl.exp(9 * uh) * ufl.dx(degree=2),
        }
        return len(case.problem(u=uh, outputs=outputs).train(1e-2)._model.program.ops)

    assert size(96) < 1.5 * size(48)  # with four times the cells


def test_nothing_of_the_users_changes_and_constants_are_read_at_training():
    study = warm_room()
    domain = study.uh.function_space.mesh
    scale, points = fem.Constant(domain, 1.0), np.array([[0.4, 0.4]])
    study.uh.x.array[:] = 7
    problem = study.problem(outputs={"q": sddvs.At(scale * study.uh, points), "p": points})
    values = [k.value.copy() for k in study.case.variables]
    scale.value, points[0] = 3, 0.9
    model = problem.train(1e-4)
    model.validate(2)
    found = model.outputs(model.sample(2))
    np.testing.assert_allclose(found["q"], 3 * found["p"])
    assert (study.uh.x.array == 7).all()
    assert all(
        np.array_equal(k.value, v) for k, v in zip(study.case.variables, values, strict=True)
    )


@pytest.fixture
def s():
    square = Square(n=4)
    square.k, square.uh = square.uniform(1, 2, name="k"), fem.Function(square.V)
    return square


def ask(s, output=None, **options):
    case = s.case(s.k * flux(s.u, s.v) * s.dx, **({} if output is None else {"q": output}))
    return case.problem(**{"u": s.uh} | options)


def quadrature_space(s):
    return fem.functionspace(s.mesh, basix.ufl.quadrature_element("triangle", degree=1))


MISTAKES = {
    "'q' is an expression.*sddvs.At": lambda s: ask(s, s.k * ufl.grad(s.uh)[0]),
    "'q' must be a linear form.*needs u=": lambda s: ask(s, s.uh**2 * s.dx, u=None),
    "'q' has a term with a Function.*u=": lambda s: ask(s, (s.v + s.uh**2) * s.dx, u=None),
    "'q' needs u=": lambda s: ask(s, sddvs.At(s.uh, [[0, 0]]), u=None),
    "'d' needs u=": lambda s: ask(s, u=None, derived={"d": (s.uh, s.V)}),
    "not linear in the test function": lambda s: ask(s, s.v**2 * s.dx),
    "u must be a fem.Function": lambda s: ask(s, u=s.u),
    "on the space of the trial": lambda s: ask(s, u=fem.Function(Square(n=4).V)),
    r"scalar expression.*shape \(2,\)": lambda s: sddvs.Maximum(ufl.grad(s.uh), s.V),
    "needs a function space": lambda s: sddvs.Maximum(s.uh, s.mesh),
    "test or trial function": lambda s: sddvs.At(s.u, [[0, 0]]),
    "not a Form": lambda s: sddvs.At(s.uh * s.dx, [[0, 0]]),
    "needs a facet": lambda s: sddvs.At(s.uh * ufl.FacetNormal(s.mesh), [[0, 0]]),
    "outside the mesh": lambda s: ask(s, sddvs.At(s.uh, [[2, 0]])),
    "2 columns": lambda s: ask(s, sddvs.At(s.uh, [[np.nan, 0]])),
    "no cells": lambda s: ask(s, sddvs.Maximum(s.uh, s.V, s.tags.find(9))),
    "Turn a mask": lambda s: ask(s, sddvs.Maximum(s.uh, s.V, s.tags.values == 1)),
    "second mesh": lambda s: ask(s, sddvs.Maximum(s.uh, Square(n=4).V)),
    "must be a pair": lambda s: ask(s, derived={"d": s.uh}),
    "its space has": lambda s: ask(s, derived={"d": (ufl.grad(s.uh), s.V)}),
    "quadrature": lambda s: ask(s, derived={"d": (s.uh, quadrature_space(s))}),
    "an output and a derived": lambda s: ask(s, s.v * s.dx, derived={"q": (s.uh, s.V)}),
    "no derived fields": lambda s: ask(s).train().derived([1.5]),
    "output_tol names 'p'": lambda s: ask(s, s.v * s.dx).train(output_tol={"p": 0.1}),
    "output_tol is a relative": lambda s: ask(s, s.v * s.dx).train(output_tol=0),
}

UNDEFINED = {
    "At": lambda s, e: {"output": sddvs.At(e, [[0.5, 0.5]])},
    "Maximum": lambda s, e: {"output": sddvs.Maximum(e, s.V)},
    "integral": lambda s, e: {"output": e * s.dx(degree=8)},
    "derived": lambda s, e: {"derived": {"q": (e, s.V)}},
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_mistake(cause, s):
    with pytest.raises(sddvs.InputError, match=cause) as caught:
        MISTAKES[cause](s)
    assert len(str(caught.value)) < 260 and "Coefficient(" not in str(caught.value)


@pytest.mark.parametrize("kind", UNDEFINED)
@pytest.mark.parametrize("share", [0.02, 0.9])
def test_an_expression_that_is_not_finite_for_some_samples(kind, share, s):
    highest = ask(s).solve([1 + share]).x.array.max()  # u falls as k rises
    expression = ufl.sqrt(fem.Constant(s.mesh, (0.9 if kind == "integral" else 1) * highest) - s.uh)
    with pytest.raises(
        sddvs.InputError, match=r"'q' is not finite for some samples, such as k = 1"
    ):
        ask(s, **UNDEFINED[kind](s, expression)).train(1e-4)


@pytest.mark.parametrize("kind", UNDEFINED)
def test_an_expression_that_is_not_finite_where_the_solution_is_unremarkable(kind, s):
    expression = ufl.sqrt(s.uniform(-0.01, 1, name="z") * (1 + s.uh))
    with pytest.raises(sddvs.InputError, match=r"'q' is not finite for some samples.*z = -"):
        ask(s, **UNDEFINED[kind](s, expression)).train(1e-4)


def test_a_hoop_strain_on_the_axis_is_refused_with_a_remedy_that_works(s):
    hoop = (1 + s.uh) / ufl.SpatialCoordinate(s.mesh)[0]
    with pytest.raises(sddvs.InputError, match=r"off the axis.*DG0"):
        ask(s, sddvs.Maximum(hoop, s.V)).train(1e-4)
    model = ask(s, sddvs.Maximum(hoop, fem.functionspace(s.mesh, ("DG", 0)))).train(1e-4)
    assert np.isfinite(model.outputs(model.sample(5))["q"]).all()


def test_a_copy_of_the_solution_is_pointed_out(s):
    with pytest.warns(sddvs.SddvsWarning, match="'q' does not hold the Function given as u="):
        ask(s, s.k * s.uh.copy() ** 2 * s.dx)
    stale = fem.Function(W := fem.functionspace(s.mesh, ("DG", 0)))
    for output in (sddvs.Maximum(s.k * stale, W), stale * s.dx):
        with pytest.warns(sddvs.SddvsWarning, match="copied or interpolated"):
            ask(s, output)
    field = ufl.exp(s.field(cells=s.tags.find(1)))
    ask(s, s.k * stale * s.dx, derived={"k": (field, W)})  # a mass and an input are in order
