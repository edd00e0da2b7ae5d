"""Four programs of the kinds that users bring, each beside its own plain DOLFINx script.

Each is a ``Script`` whose size is set by its argument, so that the tests can use it too.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import scipy.stats
import ufl
from dolfinx import fem, mesh
from measure import one_a_call, per_sample, timed
from scripts import Script

import sddvs_dolfinx as sddvs

TOL, TESTS = 1e-4, 8


def _uniform(domain, **ranges):
    return [
        sddvs.RandomVariable(domain, scipy.stats.uniform(low, high - low), name=name)
        for name, (low, high) in ranges.items()
    ]


def _facets(domain, test):
    return mesh.locate_entities_boundary(domain, domain.topology.dim - 1, test)


def _on(domain, test):
    """The measure of the boundary where ``test`` holds."""
    tags = mesh.meshtags(domain, domain.topology.dim - 1, np.sort(_facets(domain, test)), 1)
    return ufl.Measure("ds", domain, subdomain_data=tags)(1)


def _taylor_hood(domain):
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    return fem.functionspace(domain, basix.ufl.mixed_element(parts))


def _dofs(part, test):
    return fem.locate_dofs_topological((part, part.collapse()[0]), 1, _facets(part.mesh, test))


def _zero(part, test):
    return fem.dirichletbc(fem.Function(part.collapse()[0]), _dofs(part, test), part)


def nozzle(n=16, comm=MPI.COMM_WORLD):
    """Stokes flow that a pressure drives through a throat of random width, place and offset."""
    domain = mesh.create_rectangle(comm, [[0, 0], [3, 1]], [3 * n, n])
    W = _taylor_hood(domain)
    (u, p), (v, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    variables = _uniform(
        domain, throat=(0.4, 0.9), place=(-0.3, 0.3), offset=(-0.1, 0.1), mu=(1, 3)
    )
    throat, place, offset, mu = variables
    x, y = ufl.SpatialCoordinate(domain)
    hat = ufl.max_value(1 - abs(x - 1.5), 0)
    displacement = hat * ufl.as_vector([place, offset + (throat - 1) * (y - 0.5)])
    a = (mu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    L = 100 * v[0] * _on(domain, lambda x: np.isclose(x[0], 0))
    walls = _zero(W.sub(0), lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    outputs = {"flow": w[0] * _on(domain, lambda x: np.isclose(x[0], 3))}
    return Script((a, L), w, variables, [walls], outputs=outputs, displacement=displacement)


def footing(n=20, comm=MPI.COMM_WORLD):
    """A strip footing settles on saturated clay, by Biot's equations in 40 steps. Units are SI."""
    domain = mesh.create_rectangle(comm, [[0, 0], [10, 5]], [2 * n, n])
    W = _taylor_hood(domain)
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    w, old, dt = fem.Function(W), fem.Function(W), 1e5
    variables = _uniform(domain, E=(5e6, 2e7), nu=(0.2, 0.4), decades=(-13, -12), load=(5e4, 1e5))
    E, nu, decades, load = variables
    strain = ufl.sym(ufl.grad(u))
    stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(2))
    seepage = dt * 10**decades * ufl.inner(ufl.grad(p), ufl.grad(q))
    a = (ufl.inner(stress, ufl.grad(v)) - p * ufl.div(v) + q * ufl.div(u) + seepage) * ufl.dx
    under = _on(domain, lambda x: np.isclose(x[1], 5) & (x[0] < 2.001))
    L = q * ufl.div(ufl.split(old)[0]) * ufl.dx - load * v[1] * under
    bcs = [
        _zero(W.sub(0), lambda x: np.isclose(x[1], 0)),
        _zero(W.sub(0).sub(0), lambda x: np.isclose(abs(x[0] - 5), 5)),
        _zero(W.sub(1), lambda x: np.isclose(x[1], 5) & (x[0] > 1.999)),
    ]
    loop = {"times": dt * np.arange(41), "update": {old: w}}
    return Script((a, L), w, variables, bcs, loop, outputs={"settlement": -w[1] / 2 * under})


def stirred_tank(n=20, comm=MPI.COMM_WORLD):
    """A force sets the water in an open tank turning, by Navier-Stokes in 20 steps."""
    domain = mesh.create_unit_square(comm, n, n)
    W = _taylor_hood(domain)
    w, old, dt = fem.Function(W), fem.Function(W), 0.05
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    nu, push = variables = _uniform(domain, nu=(0.005, 0.02), push=(5, 15))
    x, y = ufl.SpatialCoordinate(domain)
    stirring = (
        push * ufl.exp(-20 * ((x - 0.4) ** 2 + (y - 0.5) ** 2)) * ufl.as_vector([0.5 - y, x - 0.4])
    )
    inertia = (u - ufl.split(old)[0]) / dt + ufl.grad(u) * u
    F = ufl.inner(inertia - stirring, v) + nu * ufl.inner(ufl.grad(u), ufl.grad(v))
    F = (F - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx(degree=5)
    walls = _zero(W.sub(0), lambda x: np.isclose(abs(x[0] - 0.5), 0.5) | np.isclose(x[1], 0))
    loop = {"times": dt * np.arange(21), "update": {old: w}}
    return Script((F,), w, variables, [walls], loop, outputs={"energy": u**2 / 2 * ufl.dx})


def rubber_arm(n=3, comm=MPI.COMM_WORLD):
    """A neo-Hookean cantilever in 3D bends far under its weight and a side load, in 10 steps."""
    domain = mesh.create_box(comm, [[0, 0, 0], [6, 1, 1]], [6 * n, n, n], mesh.CellType.hexahedron)
    V = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v, level = fem.Function(V), ufl.TestFunction(V), fem.Constant(domain, 0.0)
    variables = _uniform(
        domain, shear=(0.8, 1.2), bulk=(4, 8), weight=(4e-3, 6e-3), side=(2e-3, 6e-3)
    )
    shear, bulk, weight, side = variables
    stretch = ufl.Identity(3) + ufl.grad(u)
    log_volume, dx = ufl.ln(ufl.det(stretch)), ufl.dx(domain=domain, degree=2)
    density = (
        shear * ((ufl.inner(stretch, stretch) - 3) / 2 - log_volume) + bulk / 2 * log_volume**2
    )
    tip = _on(domain, lambda x: np.isclose(x[0], 6))
    F = ufl.derivative(density * dx, u, v) + level * (weight * v[2] * dx - side * v[1] * tip)
    root = fem.locate_dofs_topological(V, 2, _facets(domain, lambda x: np.isclose(x[0], 0)))
    loop = {"times": np.linspace(0, 1, 11), "update": {}, "time": level}
    bcs = [fem.dirichletbc(np.zeros(3), root, V)]
    return Script((F,), u, variables, bcs, loop, outputs={"sag": -u[2] * tip})


def _errors(model, script, xi):
    """The plain script's seconds, and the surrogate's error in the worst sub-space."""
    seconds, exact = timed(lambda: np.array([u.x.array.copy() for u in script.steps(xi)]))
    misses = exact - [model.solution(xi, step).x.array for step in range(len(exact))]
    V = script.V
    count = V.num_sub_spaces if V.ufl_element().is_mixed else 0
    parts = [np.unique(V.sub(i).dofmap.list) for i in range(count)] or [slice(None)]
    return seconds, max(np.linalg.norm(misses[:, p]) / np.linalg.norm(exact[:, p]) for p in parts)


def compare(name):
    """The default training, beside the plain script and beside ``subdomains=1``."""
    script = globals()[name]()
    script.options = {"snes_rtol": 1e-6, "snes_linesearch_type": "none"}
    script.keeps_matrix = True
    script.problem().train(1e-2)  # compiles the forms and the kernels
    seconds, model = timed(lambda: script.problem().train(TOL))
    whole_seconds, whole = timed(lambda: script.problem(subdomains=1).train(TOL))
    tests, samples = model.sample(TESTS, 1), model.sample(512, 2)
    plain, errors = np.transpose([_errors(model, script, xi) for xi in tests])
    online = [[per_sample(m.outputs, samples) for m in (model, whole)] for _ in range(2)]
    return {
        "dofs": model.report.dofs,
        "error": errors.mean(),
        "solves": model.report.full_solves,
        "modes": model.coefficients(tests[0]).shape[-1],
        "seconds": seconds,
        "plain": np.median(plain),
        "online": np.min(online, axis=0)[0],
        "single": one_a_call(model.outputs, samples[:128]),
        "whole seconds": whole_seconds,
        "whole online": np.min(online, axis=0)[1],
    }
