"""The benchmark problems, as plain UFL. The tests use them too, on small meshes."""

from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

import sddvs_dolfinx as sddvs

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


@dataclass
class Case:
    """A problem's forms, and its random variables in the order in which they were made."""

    a: ufl.Form
    L: ufl.Form
    bcs: list
    variables: list
    tags: object = None
    outputs: dict = field(default_factory=dict)

    @property
    def V(self):
        return self.a.arguments()[0].ufl_function_space()

    def problem(self, **options):
        options = {"subdomains": self.tags, "outputs": self.outputs} | options
        return sddvs.RandomProblem(self.a, self.L, bcs=self.bcs, **options)

    def assign(self, sample):
        assign(self.variables, sample)

    def plain_solver(self, options=LU):
        """A function from a sample to DOLFINx's own solution, with no part of the library in it."""
        plain = LinearProblem(
            self.a, self.L, bcs=self.bcs, petsc_options_prefix="plain_", petsc_options=options
        )

        def solve(sample):
            self.assign(sample)
            return plain.solve()

        return solve


def assign(variables, sample):
    start = 0
    for variable in variables:
        shape, size = variable.value.shape, variable.value.size
        variable.value = np.reshape(sample[start : start + size], shape)
        start += size


def tag_cells(domain, number):
    """Cell tags from a function of the cells' midpoints."""
    cell_map = domain.topology.index_map(domain.topology.dim)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    values = number(mesh.compute_midpoints(domain, domain.topology.dim, cells).T)
    return mesh.meshtags(domain, domain.topology.dim, cells, np.asarray(values, np.int32))


def boundary_dofs(V, space=None):
    topology = V.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    facets = mesh.exterior_facet_indices(topology)
    return fem.locate_dofs_topological(space or V, topology.dim - 1, facets)


def linear_elements(domain, number):
    """The space, trial and test functions, tags and measure of a tagged P1 problem."""
    V, tags = fem.functionspace(domain, ("Lagrange", 1)), tag_cells(domain, number)
    dx = ufl.Measure("dx", domain, subdomain_data=tags)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), tags, dx


def flux(u, v):
    return ufl.inner(ufl.grad(u), ufl.grad(v))


def example_1(n=1000, comm=MPI.COMM_WORLD):
    domain = mesh.create_unit_interval(comm, n)
    V, u, v, tags, dx = linear_elements(domain, lambda x: 1 + (x[0] > 0.5))
    xi = sddvs.RandomVariable(domain, scipy.stats.truncnorm(-3, 3), name="xi")
    x = ufl.SpatialCoordinate(domain)[0]
    a = (xi * x + 4) * flux(u, v) * dx(1) + (x + 1) * flux(u, v) * dx(2)
    L = ufl.cos(2 * np.pi * x) * v * dx(1) + xi**2 * x * v * dx(2)
    return Case(a, L, [fem.dirichletbc(0.0, boundary_dofs(V), V)], [xi], tags)


def example_2(n=100, comm=MPI.COMM_WORLD):
    domain = mesh.create_rectangle(comm, [[0, 0], [100, 100]], [n, n])
    V, u, v, tags, dx = linear_elements(domain, lambda x: 1 + (x[1] > 30) + (x[1] > 70))
    xi = sddvs.RandomVariable(domain, scipy.stats.uniform(1, 3), name="xi")
    a = sum(c / 0.02 * flux(u, v) * dx(i) for i, c in enumerate([80, xi, 20], 1))
    bcs = [
        fem.dirichletbc(
            head, fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[:2], at).all(0)), V
        )
        for head, at in [(20.0, 0), (15.0, 100)]
    ]
    return Case(a, fem.Constant(domain, 0.0) * v * dx, bcs, [xi], tags)


def example_3(n=60, comm=MPI.COMM_WORLD):
    domain = mesh.create_unit_square(comm, n, n)
    V, u, v, tags, dx = linear_elements(domain, lambda x: 1 + (x[0] > 0.5))
    uniform = scipy.stats.uniform(-1, 2)
    sources = [
        sddvs.RandomField(
            V,
            sddvs.Matern(0.1, (length, 0.5), np.inf),
            terms=16,
            mean=1.0,
            distribution=uniform,
            cells=tags.find(tag),
        )
        for tag, length in [(1, 0.5), (2, max(0.05, 1.5 / n))]
    ]
    c = sddvs.RandomVariable(domain, uniform, shape=(2,), name="c")
    y = ufl.SpatialCoordinate(domain)[1]
    a = ((c[0] + y * c[1] + 3) * flux(u, v) + (u.dx(0) + u.dx(1)) * v) * dx
    L = sum(source.expression * v * dx(tag) for tag, source in enumerate(sources, 1))
    variables = [*(source.variable for source in sources), c]
    return Case(a, L, [fem.dirichletbc(0.0, boundary_dofs(V), V)], variables, tags)


def grid(b, n, dim, comm):
    create = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    domain = create(comm, *[n] * dim)
    return domain, *linear_elements(domain, lambda x: b ** np.arange(dim) @ np.floor(b * x[:dim]))


def blocks(b=3, n=120, dim=2, distribution=None, comm=MPI.COMM_WORLD):
    domain, V, u, v, tags, dx = grid(b, n, dim, comm)
    distribution = distribution or scipy.stats.uniform(0.1, 0.9)
    k = sddvs.RandomVariable(domain, distribution, shape=(b**dim,), name="k")
    a = sum(k[i] * flux(u, v) * dx(i) for i in range(b**dim))
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    return Case(a, v * dx, bcs, [k], tags, {"mean": v * dx})


def local_fields(n=120, comm=MPI.COMM_WORLD):
    _, V, u, v, tags, dx = grid(3, n, 2, comm)
    covariance, uniform = sddvs.Matern(0.35, 0.7 / 3, np.inf), scipy.stats.uniform(-1, 2)
    fields = [
        sddvs.RandomField(
            V, covariance, terms=4, mean=1.0, distribution=uniform, cells=tags.find(i)
        )
        for i in range(9)
    ]
    a = sum(k.expression * flux(u, v) * dx(i) for i, k in enumerate(fields))
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    return Case(a, v * dx, bcs, [k.variable for k in fields], tags)


def smooth_field(n=120, comm=MPI.COMM_WORLD):
    """One field of ten terms over all the blocks: the case that favours a global basis."""
    _, V, u, v, tags, dx = grid(3, n, 2, comm)
    covariance, uniform = sddvs.Matern(0.2, 0.7, np.inf), scipy.stats.uniform(-1, 2)
    k = sddvs.RandomField(V, covariance, terms=10, mean=1.0, distribution=uniform)
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V)]
    return Case(k.expression * flux(u, v) * dx, v * dx, bcs, [k.variable], tags)


def turning_wind(n=36, comm=MPI.COMM_WORLD):
    """Two inputs that act everywhere: a wind's angle, and a diffusion of 1e-5 to 1e-4."""
    domain = mesh.create_unit_square(comm, n, n)
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    angle = sddvs.RandomVariable(domain, scipy.stats.uniform(0.5, 0.5), name="angle")
    decades = sddvs.RandomVariable(domain, scipy.stats.uniform(4, 1), name="decades")
    wind, k = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)]), 10**-decades
    carried, upwind = ufl.dot(wind, ufl.grad(u)), ufl.dot(wind, ufl.grad(v))
    streamline = ufl.CellDiameter(domain) / 2 * (carried - k * ufl.div(ufl.grad(u))) * upwind
    inlet = fem.locate_dofs_geometrical(
        V, lambda x: np.isclose(x[1], 0) | (np.isclose(x[0], 0) & (x[1] < 0.251))
    )
    bcs = [fem.dirichletbc(0.0, boundary_dofs(V), V), fem.dirichletbc(1.0, inlet, V)]
    a, L = (
        (k * flux(u, v) + carried * v + streamline) * ufl.dx,
        fem.Constant(domain, 0.0) * v * ufl.dx,
    )
    return Case(a, L, bcs, [angle, decades])


def elastic_beam(n=29, comm=MPI.COMM_WORLD):
    """A cantilever of 4 by 1 by 1 m under its weight, whose three layers have random moduli."""
    domain = mesh.create_box(comm, [[0, 0, 0], [4, 1, 1]], [4 * n, n, n])
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    tags = tag_cells(domain, lambda x: np.floor(3 * x[2]))
    dx = ufl.Measure("dx", domain, subdomain_data=tags)
    E = sddvs.RandomVariable(domain, scipy.stats.lognorm(0.3, scale=7e10), shape=(3,), name="E")
    strain = ufl.sym(ufl.grad(u))
    stress = (strain + 0.3 / 0.4 * ufl.tr(strain) * ufl.Identity(3)) / 1.3
    a = sum(E[i] * ufl.inner(stress, ufl.grad(v)) * dx(i) for i in range(3))
    wall = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return Case(a, -27e3 * v[2] * dx, [fem.dirichletbc(np.zeros(3), wall, V)], [E])
