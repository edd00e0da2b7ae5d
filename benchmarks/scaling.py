"""What questions to a surrogate cost, and the costs around training."""

from mpi4py import MPI

import numpy as np
import problems
import ufl
from dolfinx import fem, mesh
from measure import fastest, one_a_call, peak_gib, per_sample, timed

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.condensed import greedy, routes

TOL = 1e-4


def first_training():
    case = problems.blocks()
    seconds, model = timed(lambda: case.problem().train(TOL))
    return seconds, timed(lambda: model.outputs(model.sample(1)))[0]


def online():
    """Blocks 3×3 with one output, on two meshes."""
    coarse, fine = (problems.blocks(3, n).problem().train(TOL) for n in (120, 381))
    samples = coarse.sample(20_000)
    found = {
        name: per_sample(getattr(coarse, name), samples)
        for name in ("coefficients", "outputs", "gradient", "error_estimate")
    }
    found["fine"] = per_sample(fine.coefficients, samples)
    found["dofs"] = fine.report.dofs / coarse.report.dofs
    found["single"] = one_a_call(coarse.outputs, samples[:2000])
    found["single gradient"] = one_a_call(coarse.gradient, samples[:2000])
    return found


def few_inputs(name):
    """The default beside no decomposition, and beside the condensed model with no global modes."""
    case = getattr(problems, name)()
    models = {"default": case.problem().train(TOL), "whole": case.problem(subdomains=1).train(TOL)}
    greedy._GLOBAL_TRIES, routes.has_a_choice = 0, lambda _: False
    models["condensed"] = case.problem().train(TOL)
    samples = models["default"].sample(2000, 2)
    times = [[per_sample(m.coefficients, samples) for m in models.values()] for _ in range(3)]
    return {
        key: (model.report.full_solves, model.coefficients(samples[0]).size, float(online))
        for (key, model), online in zip(models.items(), np.min(times, axis=0), strict=True)
    }


def statistics(n):
    """Seconds, and the peak of memory above the trained model's, for a million samples."""
    import tracemalloc

    model = problems.blocks(3, n).problem().train(TOL)
    seconds = timed(lambda: model.statistics(1_000_000))[0]
    tracemalloc.start()
    stats = model.statistics(1_000_000)
    stats.outputs["mean"].quantile(0.99)
    functions = 3 * stats.mean.x.array.nbytes  # DOLFINx allocates these, out of tracemalloc's sight
    return {"seconds": seconds, "memory": (tracemalloc.get_traced_memory()[1] + functions) / 2**30}


def field():
    W = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 316, 316), ("Lagrange", 1))
    seconds = timed(lambda: sddvs.RandomField(W, sddvs.Matern(1, 0.2, np.inf), terms=50))[0]
    return {"seconds": seconds, "memory": peak_gib()}


def splitting():
    """Seconds to check, split and assemble a coefficient of 100 terms on four subdomains."""
    from sddvs_dolfinx.forms.equations import Equations
    from sddvs_dolfinx.problem.statement import Statement, discretise

    case = problems.blocks(2, 20)
    y = sddvs.RandomVariable(case.V.mesh, case.variables[0].distribution, shape=(100,))
    x, (v, u) = ufl.SpatialCoordinate(case.V.mesh)[0], case.a.arguments()
    k = 1 + sum(y[i] * ufl.cos((i + 2.5) * x) / (i + 2) ** 2 for i in range(100))
    a = case.a + k * problems.flux(u, v) * ufl.dx(degree=2)
    return fastest(
        lambda: discretise(Statement(Equations(a, case.L), bcs=case.bcs)).affine(0, TOL, TOL)
    )[0]


def missed_inversions(terms):
    """Of samples far out that turn a cell inside out: how many, and how many get an answer."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 16, 16)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    lift = sddvs.RandomField(V, sddvs.Matern(0.01, 0.25, 2.5), terms=terms)
    a, displacement = (problems.flux(u, v) + u * v) * ufl.dx, ufl.as_vector([0, lift.expression])
    model = sddvs.RandomProblem(a, v * ufl.ds, displacement=displacement).train(1e-2)
    samples = model.sample(4000, 1) * np.geomspace(2, 40, 4000)[:, None]
    moves = (samples * lift.eigenvalues**0.5) @ [mode.x.array for mode in lift.modes]
    (x, y, _), cells = V.tabulate_dof_coordinates().T, V.dofmap.list

    def areas(y):
        dx, dy = (np.diff(along[..., cells]) for along in (x, y))
        return dx[..., 0] * dy[..., 1] - dx[..., 1] * dy[..., 0]

    turned = samples[(areas(y + moves) / areas(y) <= 0).any(axis=1)]
    return len(turned), int(np.isfinite(model.error_estimate(turned)).sum())
