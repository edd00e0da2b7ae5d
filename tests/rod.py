"""A rod with -(k u')' = 1 and u(0) = 0, whose end value is known for any two conductivities."""

from mpi4py import MPI

import scipy.stats
import ufl
from dolfinx import fem, mesh
from problems import tag_cells

import sddvs_dolfinx as sddvs


def end_value(left, right):
    return 3 / (8 * left) + 1 / (8 * right)


class Rod:
    def __init__(self):
        self.mesh = mesh.create_unit_interval(MPI.COMM_WORLD, 8)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.tags = tag_cells(self.mesh, lambda x: 1 + (x[0] > 0.5))
        self.start = fem.locate_dofs_geometrical(self.V, lambda x: x[0] < 1e-9)

    def variable(self, name, distribution=None, **options):
        distribution = scipy.stats.uniform(1, 3) if distribution is None else distribution
        return sddvs.RandomVariable(self.mesh, distribution, name=name, **options)

    def problem(self, left, right, bc=None, **options):
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        dx = ufl.Measure("dx", self.mesh, subdomain_data=self.tags)
        a = left * u.dx(0) * v.dx(0) * dx(1) + right * u.dx(0) * v.dx(0) * dx(2)
        bcs = [bc or fem.dirichletbc(0.0, self.start, self.V)]
        return sddvs.RandomProblem(a, v * dx, bcs=bcs, outputs={"end": v * ufl.ds}, **options)

    def train(self, left, right, **options):
        return self.problem(left, right, **options).train(1e-8)
