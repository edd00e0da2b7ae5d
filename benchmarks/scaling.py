"""Time and memory as the mesh, the subdomains, the samples and the ranks grow."""

from functools import partial

from mpi4py import MPI

import numpy as np
import problems
import ufl
from dolfinx import fem, mesh
from measure import fastest, peak_gib, per_sample, timed

import sddvs_dolfinx as sddvs

TOL = 1e-4


def training(b, n, dim, repeats):
    """Training with warm compiler caches, taking turns with repeated ``LinearProblem`` solves."""
    problems.blocks(b, 2 * b, dim).problem().train(0.1)
    case, runs, solves = problems.blocks(b, n, dim), [], []
    case.outputs = {}
    for repeat in range(repeats):
        runs.append(timed(lambda: case.problem().train(TOL)))
        model = runs[-1][1]
        if repeat == 0:
            memory = max(MPI.COMM_WORLD.allgather(peak_gib()))
            solve = case.plain_solver(problems.LU | {"pc_type": "cholesky"})
            solve(model.sample(1)[0])
        samples = model.sample(3 if repeats > 1 else 2, 1 + repeat)
        solves += [timed(partial(solve, xi))[0] for xi in samples]
    seconds, model = sorted(runs, key=lambda run: run[0])[repeats // 2]
    return {
        "seconds": seconds,
        "solve": float(np.median(solves)),
        "memory": memory,
        "dofs": model.report.dofs,
        "solves": model.report.full_solves,
        "share": model.report.timings["full solves"] / seconds,
        "error": model.report.error,
        "online": per_sample(model.coefficients, model.sample(200)),
    }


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
    from sddvs_dolfinx.discretisation import Discretisation
    from sddvs_dolfinx.forms.equations import Equations

    case = problems.blocks(2, 20)
    y = sddvs.RandomVariable(case.V.mesh, case.variables[0].distribution, shape=(100,))
    x, (v, u) = ufl.SpatialCoordinate(case.V.mesh)[0], case.a.arguments()
    k = 1 + sum(y[i] * ufl.cos((i + 2.5) * x) / (i + 2) ** 2 for i in range(100))
    a = case.a + k * problems.flux(u, v) * ufl.dx(degree=2)
    return fastest(lambda: Discretisation(Equations(a, case.L), bcs=case.bcs).affine(0, TOL, TOL))[
        0
    ]
