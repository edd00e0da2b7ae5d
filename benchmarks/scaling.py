"""Time and memory as the mesh, the subdomains, the samples and the ranks grow."""

from mpi4py import MPI

import numpy as np
import problems
import ufl
from dolfinx import fem, mesh
from measure import fastest, peak_gib, per_sample, timed

import sddvs_dolfinx as sddvs

TOL = 1e-4


def training(b, n, dim, repeats=1):
    """Train with warm compiler caches."""
    problems.blocks(b, 2 * b, dim).problem().train(0.1)
    case = problems.blocks(b, n, dim)
    seconds, model = fastest(lambda: case.problem().train(TOL), repeats)
    memory = max(MPI.COMM_WORLD.allgather(peak_gib()))
    report = model.report
    return {
        "seconds": seconds,
        "memory": memory,
        "dofs": report.dofs,
        "solves": report.full_solves,
        "share": report.timings["full solves"] / seconds,
        "error": model.validate(3).mean,
        "online": per_sample(model.coefficients, model.sample(200)),
    }


def full_solve(b, n, dim):
    """Seconds for a repeated ``LinearProblem.solve`` with MUMPS Cholesky."""
    solve = problems.blocks(b, n, dim).plain_solver(problems.LU | {"pc_type": "cholesky"})
    inputs = iter(np.random.default_rng(0).uniform(0.1, 1, (4, b**dim)))
    solve(next(inputs))
    return float(np.median([timed(lambda: solve(next(inputs)))[0] for _ in range(3)]))


def first_training():
    case = problems.blocks()
    return timed(lambda: case.problem().train(TOL))[0]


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
    found["single"] = 1e6 * fastest(lambda: coarse.outputs(samples[0]), 200)[0]
    return found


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
    from sddvs_dolfinx.subdomains.discretisation import Discretisation

    case = problems.blocks(2, 20)
    y = sddvs.RandomVariable(case.V.mesh, case.variables[0].distribution, shape=(100,))
    x, (v, u) = ufl.SpatialCoordinate(case.V.mesh)[0], case.a.arguments()
    k = 1 + sum(y[i] * ufl.cos((i + 2.5) * x) / (i + 2) ** 2 for i in range(100))
    a = case.a + k * problems.flux(u, v) * ufl.dx(degree=2)
    return fastest(
        lambda: Discretisation(a, case.L, case.bcs, None, None, None).affine(0, TOL, TOL)
    )[0]
