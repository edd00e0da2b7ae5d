"""3D elasticity: a bracket of steel, rubber and aluminium under an uncertain load."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem

import sddvs_dolfinx as sddvs

degree, samples = (1, 1024) if "--quick" in sys.argv else (2, 100_000)

part = sddvs.read_mesh(Path(__file__).parents[1] / "meshes" / "bracket.msh", MPI.COMM_WORLD)
V = fem.functionspace(part.mesh, ("Lagrange", degree, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)


def young(name, median, scatter):
    return sddvs.RandomVariable(part.mesh, scipy.stats.lognorm(scatter, scale=median), name=name)


def work(E, nu):
    mu, lam = E / (2 * (1 + nu)), E * nu / ((1 + nu) * (1 - 2 * nu))
    stress = 2 * mu * ufl.sym(ufl.grad(u)) + lam * ufl.div(u) * ufl.Identity(3)
    return ufl.inner(stress, ufl.grad(v))


nu_rubber = sddvs.RandomVariable(part.mesh, scipy.stats.uniform(0.42, 0.05), name="nu rubber")
a = work(young("E steel", 210e9, 0.03), 0.3) * part.dx("steel")
a += work(young("E rubber", 50e6, 0.2), nu_rubber) * part.dx("rubber")
a += work(young("E aluminium", 70e9, 0.03), 0.33) * part.dx("aluminium")

side = sddvs.RandomVariable(part.mesh, scipy.stats.norm(0, 20), name="side load")  # newtons
weight = sddvs.RandomVariable(part.mesh, scipy.stats.gumbel_r(100, 10), name="weight")
area = part.mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * part.ds("tip"))))
L = (side * v[1] - weight * v[2]) / area * part.ds("tip")
wall = fem.dirichletbc(np.zeros(3), fem.locate_dofs_topological(V, 2, part.facets("wall")), V)

sag = -1000 * v[2] / area * part.ds("tip")
model = sddvs.RandomProblem(a, L, bcs=[wall], outputs={"sag in mm": sag}).train(tol=1e-4)
stats, indices = model.statistics(samples), model.sobol("sag in mm", samples // 8)

sddvs.write_paraview("results/bracket.pvd", {"mean displacement": stats.mean, "std": stats.std})
if part.mesh.comm.rank == 0:
    print(model, stats, indices, sep="\n\n")
    print(
        f"\nOne bracket in 100 sags more than {stats.outputs['sag in mm'].quantile(0.99):.3f} mm."
    )
