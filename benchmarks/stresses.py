"""Peak stress and statistics of the stress field in the bracket, against a loop by hand."""

import tracemalloc
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from measure import fastest, per_sample, timed
from problems import Case

import sddvs_dolfinx as sddvs

TOL, SAMPLES, LEVEL = 1e-4, 8192, 35e6


def bracket(degree):
    """The problem of demos/bracket.py, its von Mises stress, and the Function in that."""
    part = sddvs.read_mesh(Path(__file__).parents[1] / "meshes" / "bracket.msh", MPI.COMM_WORLD)
    V = fem.functionspace(part.mesh, ("Lagrange", degree, (3,)))
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    laws = [
        scipy.stats.lognorm(0.03, scale=210e9),
        scipy.stats.lognorm(0.2, scale=50e6),
        scipy.stats.lognorm(0.03, scale=70e9),
        scipy.stats.uniform(0.42, 0.05),
        scipy.stats.norm(0, 60),
        scipy.stats.gumbel_r(750, 75),
    ]
    variables = [sddvs.RandomVariable(part.mesh, law) for law in laws]
    *moduli, ratio, side, weight = variables
    E = part.piecewise(dict(zip(("steel", "rubber", "aluminium"), moduli, strict=True)))
    nu = part.piecewise({"steel": 0.3, "rubber": ratio, "aluminium": 0.33})

    def stress(w):
        swelling = nu / (1 - 2 * nu) * ufl.div(w) * ufl.Identity(3)
        return E / (1 + nu) * (ufl.sym(ufl.grad(w)) + swelling)

    a = ufl.inner(stress(u), ufl.grad(v)) * part.dx()
    L = (side * v[1] - weight * v[2]) / (0.03 * 0.05) * part.ds("tip")
    wall = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, part.facets("wall")), V)
    deviator = ufl.dev(stress(uh))
    return Case(a, L, [wall], variables), ufl.sqrt(1.5 * ufl.inner(deviator, deviator)), uh


def compare(degree=2, stress_degree=1):
    case, von_mises, uh = bracket(degree)
    W = fem.functionspace(case.V.mesh, ("DG", stress_degree))
    options = {"outputs": {"peak": sddvs.Maximum(von_mises, W)}, "derived": {"s": (von_mises, W)}}
    problem, bare = case.problem(u=uh, **options), case.problem()
    problem.train(0.5)  # fills the compiler caches
    bare_seconds, bare_model = timed(lambda: bare.train(TOL))
    seconds, model = timed(lambda: problem.train(TOL))
    field, kernel = fem.Function(W), fem.Expression(von_mises, W.element.interpolation_points)

    def stresses(samples, model=model):
        for sample, solution in zip(samples, model.solution(samples), strict=True):
            case.assign(sample)
            uh.x.array[:] = solution.x.array
            field.interpolate(kernel)
            yield field.x.array

    def peaks_by_hand(samples, model=model):
        return np.array([values.max() for values in stresses(samples, model)])

    def statistics_by_hand(samples):
        sums = np.zeros((3, len(field.x.array)))
        for values in stresses(samples):
            sums += values, values * values, values > LEVEL

    def moments():
        stats = model.statistics(SAMPLES).derived["s"]
        return stats.mean, stats.std

    def exceedance():
        return model.statistics(SAMPLES).derived["s"].exceedance(LEVEL)

    many, few = model.sample(20_000, 2), model.sample(50, 2)
    peaks, validation = model.outputs(few)["peak"], model.validate(20)
    found = {
        "solves": [bare_model.report.full_solves, model.report.full_solves],
        "seconds": [bare_seconds, seconds],
        "modes": [m.coefficients(few[0]).size for m in (bare_model, model)],
        "errors": [
            np.abs(peaks_by_hand(few, bare_model) - peaks).mean() / peaks.mean(),
            validation.output_errors["peak"],
        ],
        "coefficients": per_sample(model.coefficients, many),
        "peak": per_sample(model.outputs, many),
        "peak, single": per_sample(lambda batch: [model.outputs(xi) for xi in batch], few),
        "peak by hand": per_sample(peaks_by_hand, few),
        "moments": 1e6 * fastest(moments)[0] / SAMPLES,
        "exceedance": 1e6 * fastest(exceedance)[0] / SAMPLES,
        "statistics by hand": per_sample(statistics_by_hand, few),
    }
    tracemalloc.start()
    moments()
    exceedance()
    model.statistics(SAMPLES).derived["s"].quantile(0.99)
    return found | {"memory": tracemalloc.get_traced_memory()[1] / 2**30}
