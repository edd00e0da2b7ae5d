"""Nonlinear problems as a user writes them for ``NonlinearProblem``."""

import numpy as np
import ufl
from dolfinx import fem
from problems import boundary_dofs, flux
from scripts import Script
from stepped_cases import constants, held_at, taylor_hood, walls
from support import Square

import sddvs_dolfinx as sddvs


def _script(s, F, u, bcs=None, **more):
    bcs = [fem.dirichletbc(0.0, boundary_dofs(s.V), s.V)] if bcs is None else bcs
    script = Script((F,), u, s.variables, bcs, tags=s.tags, **more)
    script.square = s
    return script


def warm_conductor(comm=None, n=8):
    """A random field times a law of temperature with a random slope, and random Dirichlet data."""
    s = Square(n=n, comm=comm)
    u, slope, hot, field = fem.Function(s.V), s.uniform(0.2, 0.6), s.uniform(1, 2), s.field(0.2)
    F = ufl.exp(field + slope * u) * flux(u, s.v) * s.dx(degree=2) - 3 * s.v * s.dx
    data = [(hot * (1 + s.x[1]), s.dofs(s.left), s.V)]
    return _script(s, F, u, [fem.dirichletbc(0.0, s.dofs(s.right), s.V)], data=data)


def shear_thinning():
    s = Square()
    u, power, k = fem.Function(s.V), s.uniform(1.5, 3), s.uniform(0.5, 1.5)
    law = (0.1 + flux(u, u)) ** (power / 2 - 1)
    return _script(
        s,
        law * flux(u, s.v) * s.dx((1, 2)) + k * law * flux(u, s.v) * s.dx((3, 4)) - 4 * s.v * s.dx,
        u,
    )


def radiator(comm=None, n=8):
    """In kelvin, with no Dirichlet condition. The left half is linear."""
    s = Square(n=n, comm=comm)
    T, k = fem.Function(s.V), s.uniform(5, 20, shape=(2,), name="k")
    emissivity, power = s.uniform(0.5, 0.9, name="emissivity"), s.uniform(5e3, 2e4, name="power")
    T.x.array[:] = 300
    F = (
        k[0] * flux(T, s.v) * s.dx((1, 4))
        + k[1] * flux(T, s.v) * s.dx((2, 3))
        - power * s.v * s.dx(1)
    )
    script = _script(s, F + emissivity * 5.67e-8 * (T**4 - 300.0**4) * s.v * s.ds(2), T, [])
    script.options = {"snes_atol": 1e-9}
    return script


def reaction(low=1.0, high=5.0):
    """Bratu's problem, which has no solution beyond about 6.8."""
    s = Square()
    u, rate, k = fem.Function(s.V), s.uniform(low, high, name="rate"), s.uniform(1, 1.1, name="k")
    return _script(s, (k * flux(u, s.v) - rate * ufl.exp(u) * s.v) * s.dx, u)


def rubber():
    """A neo-Hookean solid from its energy, stretched by random data and bent by its weight."""
    s = Square(("Lagrange", 1, (2,)), n=6)
    u, shear, weight, pull = (
        fem.Function(s.V),
        s.uniform(1e5, 2e5),
        s.uniform(0, 5e4),
        s.uniform(0.1, 0.5),
    )
    F = ufl.Identity(2) + ufl.grad(u)
    logarithm = ufl.ln(ufl.det(F))
    energy = (shear * (ufl.inner(F, F) / 2 - logarithm) + 2e5 * logarithm**2 + weight * u[1]) * s.dx
    bcs, data = (
        [fem.dirichletbc(np.zeros(2), s.dofs(s.left), s.V)],
        [(ufl.as_vector([pull, 0]), s.dofs(s.right), s.V)],
    )
    options = {"snes_linesearch_type": "none", "snes_atol": 1e-8}
    return _script(s, ufl.derivative(energy, u, s.v), u, bcs, data=data, options=options)


def channel():
    """Navier-Stokes flow with a lopsided inflow."""
    s = Square(taylor_hood(), n=6)
    w, viscosity, speed = fem.Function(s.V), s.uniform(0.01, 0.04), s.uniform(0.5, 1.5)
    (u, p), (v, q), y = ufl.split(w), ufl.split(s.v), s.x[1]
    F = (
        viscosity * flux(u, v) + ufl.inner(ufl.grad(u) * u, v) - p * ufl.div(v) - q * ufl.div(u)
    ) * s.dx
    part = s.V.sub(0)
    data = [
        (
            ufl.as_vector([6 * speed * y * y * (1 - y), 0]),
            s.dofs(s.left, (part, part.collapse()[0])),
            part,
        )
    ]
    return _script(s, F, w, [held_at(s, 0, walls(s))], data=data)


def allen_cahn(comm=None, lagged=False):
    """With ``lagged``, the cubic term is taken from the state."""
    s = Square(comm=comm)
    u, old, (dt, share) = fem.Function(s.V), fem.Function(s.V), constants(s.mesh, 1, not lagged)
    width, height = s.uniform(0.02, 0.05), s.uniform(0.2, 0.5)
    phase = share * u + (1 - share) * old
    F = ((u - old) / dt * s.v + width * flux(u, s.v) + (phase**3 - phase) * s.v) * s.dx
    initial = {old: 0.1 + height * ufl.cos(np.pi * s.x[0]) * ufl.cos(2 * s.x[1])}
    loop = {"times": np.linspace(0, 2, 9), "update": {old: u}, "step": dt, "initial": initial}
    return _script(s, F, u, [], loop=loop)


def bistable(growth, tilt, guess):
    """Two stable states, between which the ranges of ``growth`` and ``tilt`` may switch."""
    s = Square(n=4)
    u, growth = fem.Function(s.V), s.uniform(*growth, name="growth")
    tilt = s.uniform(*tilt, name="tilt") if any(tilt) else fem.Constant(s.mesh, 0.0)
    u.x.array[:] = guess
    return _script(
        s, (flux(u, s.v) + (u**3 - growth * u - tilt * (1 + s.x[0])) * s.v) * s.dx, u, []
    )


def small_loop():
    """The problem of tests/data/version_2_in_time.sddvs and version_3.sddvs. Never change it."""
    s = Square(n=4)
    u, old, (t,), k = fem.Function(s.V), fem.Function(s.V), constants(s.mesh, 0), s.uniform(1, 2)
    F = ((u - old) / 0.1 * s.v + k * flux(u, s.v) - 40 * t * s.v) * s.dx + u**3 * s.v * s.dx(1)
    loop = {"times": 0.1 * np.arange(4), "update": {old: u}, "time": t, "initial": {old: k / 4}}
    outputs = {"middle": [[0.5, 0.5]], "highest": sddvs.Peak([[0.5, 0.5]])}
    return _script(s, F, u, loop=loop, outputs=outputs)
