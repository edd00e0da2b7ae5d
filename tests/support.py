"""Comparisons with plain DOLFINx that the tests share."""

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh
from problems import Case, boundary_dofs, tag_cells

import sddvs_dolfinx as sddvs
from sddvs_dolfinx.condensed import greedy, routes


def dof_sets(V):
    """The owned dofs of each sub-space of a mixed space, or of the whole space."""
    owned = V.dofmap.index_map.size_local * V.dofmap.index_map_bs
    if not V.ufl_element().is_mixed:
        return [np.arange(owned)]
    listed = [np.unique(V.sub(i).dofmap.list) for i in range(V.num_sub_spaces)]
    return [dofs[dofs < owned] for dofs in listed]


def distance(found, exact):
    """The largest relative difference of two Functions over the sub-spaces."""
    V, ratios = exact.function_space, []
    for dofs in dof_sets(V):
        miss, size = (found.x.array - exact.x.array)[dofs], exact.x.array[dofs]
        squares = V.mesh.comm.allreduce(np.array([miss @ miss, size @ size]))
        ratios.append(np.sqrt(squares[0] / squares[1]))
    return max(ratios)


def true_errors(model, case, count=20, seed=99, solve=None):
    """Errors against ``LinearProblem``, on samples that training never saw."""
    solve = solve or case.plain_solver()
    return np.array([distance(model.solution(xi), solve(xi)) for xi in model.sample(count, seed)])


def check(case, tol=1e-6, method="condensed", count=10, solve=None, **options):
    model = case.problem(**options).train(tol, method=method)
    assert true_errors(model, case, count, solve=solve).mean() <= tol
    return model


def keep_ports(patch):
    """Make training keep its port modes, even where global ones would be better."""
    patch.setattr(routes, "has_a_choice", lambda _: False)
    patch.setattr(greedy.CondensedMethod, "_have_ports_failed", lambda *_: False)
    patch.setattr(greedy, "_GLOBAL_TRIES", 0)


def uniform(domain, low, high, **options):
    return sddvs.RandomVariable(domain, scipy.stats.uniform(low, high - low), **options)


class Square:
    """A small square in four tagged quarters, with its left (1) and right (2) sides tagged."""

    def __init__(self, element=("Lagrange", 1), n=8, cell=mesh.CellType.triangle, comm=None):
        self.mesh = mesh.create_unit_square(comm or MPI.COMM_WORLD, n, n, cell)
        self.V = fem.functionspace(self.mesh, element)
        self.u, self.v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.tags = tag_cells(self.mesh, lambda x: 1 + (x[0] > 0.5) + 2 * (x[1] > 0.5))
        self.left, self.right = self.facets(0), self.facets(1)
        facets = np.concatenate([self.left, self.right])
        values = np.repeat([1, 2], [len(self.left), len(self.right)]).astype(np.int32)
        sides = mesh.meshtags(self.mesh, 1, np.sort(facets), values[np.argsort(facets)])
        self.dx = ufl.Measure("dx", self.mesh, subdomain_data=self.tags)
        self.ds = ufl.Measure("ds", self.mesh, subdomain_data=sides)
        self.variables = []

    def facets(self, at):
        self.mesh.topology.create_connectivity(1, 2)
        return mesh.locate_entities(self.mesh, 1, lambda x: np.isclose(x[0], at))

    def uniform(self, low, high, **options):
        self.variables.append(uniform(self.mesh, low, high, **options))
        return self.variables[-1]

    def field(self, std=0.4, terms=3, **options):
        W = fem.functionspace(self.mesh, ("Lagrange", 1))
        field = sddvs.RandomField(W, sddvs.Matern(std, 0.7, np.inf), terms=terms, **options)
        self.variables.append(field.variable)
        return field.expression

    def dofs(self, facets, space=None):
        return fem.locate_dofs_topological(space or self.V, 1, facets)

    def case(self, a, L=None, bcs=None, **outputs):
        if bcs is None:
            bcs = [fem.dirichletbc(fem.Function(self.V), boundary_dofs(self.V))]
        L = self.v * self.dx if L is None else L
        return Case(a, L, bcs, self.variables, self.tags, outputs)
