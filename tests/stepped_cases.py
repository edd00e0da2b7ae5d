"""Time loops as a user writes them, and the comparison of a surrogate with the plain script."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import flux
from scripts import Script
from support import Square, dof_sets, uniform

import sddvs_dolfinx as sddvs

#: The weights of the new, the last and the one before in the rate, and the new one's in the flux.
SCHEMES = {
    "euler": (1.0, 1.0, 0.0, 1.0),
    "crank-nicolson": (1.0, 1.0, 0.0, 0.5),
    "bdf2": (1.5, 2.0, -0.5, 1.0),
    "explicit": (1.0, 1.0, 0.0, 0.0),
}
UNEVEN = np.append(0, np.cumsum(np.tile([0.02, 0.05, 0.02, 0.08], 3)))


def trajectory_errors(model, script, count=6, seed=99):
    """Relative errors of all steps as one vector, in the worst sub-space, on unseen samples."""
    errors = []
    for xi in model.sample(count, seed):
        exact = np.array([u.x.array.copy() for u in script.steps(xi)])
        found = np.array([model.solution(xi, step).x.array for step in range(len(exact))])
        squares = [
            [np.sum(a[:, d] ** 2) for a in (found - exact, exact)] for d in dof_sets(script.V)
        ]
        misses, sizes = script.V.mesh.comm.allreduce(np.array(squares)).T
        errors.append(np.sqrt(misses / sizes).max())
    return np.array(errors)


def keeps_tol(script, tol=1e-4, count=6, seed=0, **options):
    model = script.problem(**options).train(tol, seed=seed)
    assert trajectory_errors(model, script, count).mean() <= tol
    return model


def constants(domain, *values):
    return [fem.Constant(domain, np.array(value, float)) for value in values]


def heat(scheme="euler", times=None, n=8, comm=None, most=2.0):
    """Time is in the operator and the load, and schedules in a Robin term and a plain condition."""
    s = Square(n=n, comm=comm)
    times = np.linspace(0, 0.6, 13) if times is None else times
    k, source = s.uniform(0.2, most, shape=(2,), name="k"), s.uniform(1, 3, name="source")
    t, dt, film, outside, held, *weights = constants(s.mesh, 7, 8, 9, 10, 11, *SCHEMES[scheme])
    uh, old, older = (fem.Function(s.V, name=name) for name in ("uh", "old", "older"))
    for state in (old, older):
        state.interpolate(lambda x: 1 + x[0] * x[1])
    rate = (weights[0] * s.u - weights[1] * old - weights[2] * older) / dt
    between = weights[3] * s.u + (1 - weights[3]) * old
    F = rate * s.v * s.dx + k[0] * flux(between, s.v) * s.dx((1, 4))
    F += k[1] * (1 + t) * flux(between, s.v) * s.dx((2, 3))
    F += film * (s.u - outside) * s.v * s.ds(2) - source * ufl.cos(5 * t) * s.v * s.dx
    ends = times[1:]
    schedule = {
        film: 1.0 + (np.arange(len(ends)) % 3 == 0),
        outside: 2 + np.sin(9 * ends),
        held: 1 + ends,
    }
    loop = {
        "times": times,
        "update": {old: uh, older: old},
        "time": t,
        "step": dt,
        "schedule": schedule,
    }
    bcs = [fem.dirichletbc(held, s.dofs(s.left), s.V)]
    script = Script(ufl.system(F), uh, s.variables, bcs, loop, tags=s.tags)
    script.square, script.k = s, k
    return script


def moving_source(comm=None):
    """Also a random field as the initial state, and random Dirichlet data that changes."""
    s = Square(comm=comm)
    k, speed, start = s.uniform(0.1, 0.3), s.uniform(0.6, 1.0), s.field()
    (t,), uh, old = constants(s.mesh, 0), fem.Function(s.V), fem.Function(s.V)
    source = 30 * ufl.exp(-((s.x[0] - speed * t) ** 2 + (s.x[1] - 0.5) ** 2) / 0.05)
    a = (s.u * s.v / 0.1 + k * flux(s.u, s.v)) * s.dx
    L = (old / 0.1 + source) * s.v * s.dx(degree=3)
    loop = {
        "times": np.linspace(0, 1, 11),
        "update": {old: uh},
        "time": t,
        "initial": {old: k + start},
    }
    data = [(k * ufl.sin(3 * t + s.x[1]), s.dofs(s.left), s.V)]
    script = Script((a, L), uh, s.variables, loop=loop, data=data, tags=s.tags)
    script.square = s
    return script


def strain(u):
    return ufl.sym(ufl.grad(u))


def elastic(u, v):
    return 2 * ufl.inner(strain(u), strain(v)) + 1.5 * ufl.div(u) * ufl.div(v)


def newmark(times=None, comm=None):
    """A damped plate under a pulse, by the average acceleration, with a random initial velocity."""
    s = Square(("Lagrange", 1, (2,)), n=6, comm=comm)
    times = np.linspace(0, 3, 25) if times is None else times
    stiffness, density, kick = s.uniform(1, 2), s.uniform(0.8, 1.2), s.uniform(0, 0.1)
    dt, load = constants(s.mesh, 1, (0, 0))
    uh, old, velocity, acceleration = (fem.Function(s.V) for _ in range(4))

    def after(u, old, velocity, acceleration, dt):
        new = 4 * (u - old - dt * velocity) / dt**2 - acceleration
        return u, velocity + dt / 2 * (acceleration + new), new

    states = old, velocity, acceleration
    _, rate, second = after(s.u, *states, dt)
    F = density * ufl.inner(second, s.v) * s.dx + 0.02 * elastic(rate, s.v) * s.dx
    F += elastic(s.u, s.v) * s.dx((1, 3)) + stiffness * elastic(s.u, s.v) * s.dx((2, 4))
    F -= ufl.inner(load, s.v) * s.ds(2)

    def advance():
        news = after(*(f.x.array.copy() for f in (uh, *states)), float(dt))
        for state, new in zip(states, news, strict=True):
            state.x.array[:] = new

    loop = {
        "times": times,
        "update": dict(zip(states, after(uh, *states, dt), strict=True)),
        "step": dt,
        "schedule": {load: np.outer(times[1:] < 1, [0.02, -0.1])},
        "initial": {velocity: ufl.as_vector([0, kick * s.x[0] ** 2])},
    }
    bcs = [fem.dirichletbc(np.zeros(2), s.dofs(s.left), s.V)]
    script = Script(ufl.system(F), uh, s.variables, bcs, loop, advance=advance, tags=s.tags)
    script.square, script.density = s, density
    return script


def taylor_hood():
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    return basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])


def held_at(s, index, facets, values=None):
    """A condition on one sub-space of a square."""
    part = s.V.sub(index)
    data = fem.Function(part.collapse()[0])
    if values is not None:
        data.interpolate(values)
    return fem.dirichletbc(data, s.dofs(facets, (part, data.function_space)), part)


def consolidation(storage=1e-10, comm=None):
    """Biot's equations in SI units. The displacement has no time derivative of its own."""
    s = Square(taylor_hood(), n=6, comm=comm)
    stiffness, first, second = s.uniform(1e7, 2e7), s.uniform(1e-9, 5e-9), s.uniform(1e-9, 5e-9)
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    wh, old, (dt, storage) = fem.Function(s.V), fem.Function(s.V), constants(s.mesh, 1, storage)
    u_old, p_old = old.sub(0), old.sub(1)
    F = (stiffness * elastic(u, v) - p * ufl.div(v)) * s.dx + 1e4 * v[0] * s.ds(2)
    F += (storage * (p - p_old) + ufl.div(u - u_old)) / dt * q * s.dx
    F += first * flux(p, q) * s.dx((1, 4)) + second * flux(p, q) * s.dx((2, 3))
    loop = {"times": np.append(0, np.geomspace(0.2, 10, 12)), "update": {old: wh}, "step": dt}
    bcs = [held_at(s, 0, s.left), held_at(s, 1, s.right)]
    return Script(ufl.system(F), wh, s.variables, bcs, loop, tags=s.tags)


def walls(s):
    return mesh.locate_entities_boundary(s.mesh, 1, lambda x: np.isclose(x[1] * (1 - x[1]), 0))


def starting_flow():
    """Stokes flow from rest, whose pressure has no state."""
    s = Square(taylor_hood(), n=6)
    first, second = s.uniform(0.05, 0.2), s.uniform(0.05, 0.2)
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    wh, old, (t,) = fem.Function(s.V), fem.Function(s.V), constants(s.mesh, 0)
    F = (ufl.inner(u - ufl.split(old)[0], v) / 0.05 - p * ufl.div(v) - q * ufl.div(u)) * s.dx
    F += first * flux(u, v) * s.dx(1) + second * flux(u, v) * s.dx((2, 3, 4))
    F -= ufl.sin(4 * t) * (1 + s.x[1]) * v[0] * s.ds(1)
    loop = {"times": np.linspace(0, 1, 21), "update": {old: wh}, "time": t}
    return Script(ufl.system(F), wh, s.variables, [held_at(s, 0, walls(s))], loop, tags=s.tags)


def upwind():
    """Explicit transport, whose only terms between cells are on the state. ``u`` is that state."""
    s = Square(("DG", 0), n=6)
    speed, u = s.uniform(0.5, 1), fem.Function(s.V)
    u.interpolate(lambda x: 2 + np.sin(3 * x[0]) * x[1])
    outward = speed * ufl.max_value(ufl.FacetNormal(s.mesh)[0], 0)
    L = u * s.v * s.dx - 0.03 * (
        ufl.jump(outward * u) * ufl.jump(s.v) * ufl.dS + outward * u * s.v * s.ds
    )
    loop = {"times": 0.03 * np.arange(11), "update": {u: u}}
    return Script((s.u * s.v * s.dx, L), u, s.variables, loop=loop, tags=s.tags)


def nafems_t3():
    domain = mesh.create_interval(MPI.COMM_WORLD, 50, [0, 0.1])
    V = fem.functionspace(domain, ("Lagrange", 2))
    u, v, uh, old = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
    k, capacity, (t, dt) = (
        uniform(domain, 30, 40),
        uniform(domain, 400, 480),
        constants(domain, 0, 1),
    )
    F = (7200 * capacity * (u - old) / dt * v + k * flux((u + old) / 2, v)) * ufl.dx
    cold, hot = (
        fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 0.1)
    )
    loop = {"times": np.linspace(0, 32, 129), "update": {old: uh}, "time": t, "step": dt}
    data, outputs = [(100 * ufl.sin(np.pi * t / 40), hot, V)], {"T": [[0.08]]}
    return Script(
        ufl.system(F),
        uh,
        [k, capacity],
        [fem.dirichletbc(0.0, cold, V)],
        loop,
        data,
        outputs=outputs,
    )


def studied_heat(comm=None):
    """The heat problem with every kind of output, and a function that gives them plainly."""
    script = heat("crank-nicolson", comm=comm)
    s, u, k, (old, _) = script.square, script.u, script.k, script.loop["update"]
    t, dt, W = script.loop["time"], script.loop["step"], fem.functionspace(s.mesh, ("DG", 0))
    slope = k[0] * ufl.sqrt(flux(u, u))
    forms = {
        "linear": (1 + t) * u * s.dx,
        "stored": (u - old) / dt * s.dx,
        "square": k[1] * flux(u, u) * s.dx,
        "smooth": ufl.exp(u * t) * s.dx(degree=2),
    }
    script.outputs = forms | {
        "linear": (1 + t) * s.v * s.dx,
        "probe": [[0.5, 0.5], [0.875, 0.25]],
        "rate": sddvs.At((u - old) / dt, [[0.875, 0.25]]),
        "steepest": sddvs.Maximum(slope, W),
        "hottest": sddvs.Peak([[0.5, 0.5], [0.875, 0.25]]),
        "steepest ever": sddvs.Peak(sddvs.Maximum(slope, W)),
    }
    script.derived = {"slope": (slope, W)}
    comm, field, names = s.mesh.comm, fem.Function(W), list(forms)
    forms, slope = (
        fem.form(list(forms.values())),
        fem.Expression(slope, W.element.interpolation_points),
    )
    points = script.outputs["probe"]
    owned, nodes = W.dofmap.index_map.size_local, s.V.tabulate_dof_coordinates()[:, :2]

    def at(values, point):
        return max(
            comm.allgather(values[np.isclose(nodes, point).all(axis=1)].max(initial=-np.inf))
        )

    def read():
        field.interpolate(slope)
        found = {
            n: comm.allreduce(fem.assemble_scalar(f)) for n, f in zip(names, forms, strict=True)
        }
        return found | {
            "probe": [at(u.x.array, point) for point in points],
            "rate": [at((u.x.array - old.x.array) / float(dt), [0.875, 0.25])],
            "steepest": max(comm.allgather(field.x.array.max())),
            "slope": field.x.array[:owned].copy(),
        }

    def plainly(xi):
        steps = [read() for _ in script.steps(xi)]
        found = {name: np.array([step[name] for step in steps]) for name in steps[0]}
        return found | {
            "hottest": found["probe"].max(axis=0),
            "steepest ever": found["steepest"].max(),
        }

    return script, plainly
