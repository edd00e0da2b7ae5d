"""Problems that step in time or are nonlinear, with the plain DOLFINx script that solves each."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import (
    LinearProblem,
    NonlinearProblem,
    apply_lifting,
    assemble_vector,
    set_bc,
)
from moved import at_nodes, moved
from problems import LU, assign, boundary_dofs, flux, grid

import sddvs_dolfinx as sddvs

NEWTON = LU | {"snes_rtol": 1e-12, "snes_atol": 1e-13, "snes_error_if_not_converged": True}


@dataclass
class Script:
    """``forms`` are a and L, or F alone. ``loop`` has the arguments of ``Stepping``, if it steps.

    ``data`` are the arguments of ``sddvs.dirichletbc``, which the plain script interpolates.
    ``advance`` updates the states there, unless each just takes another Function's values.
    With ``keeps_matrix``, a linear loop factorises only once, as a careful user's would, on one
    rank.
    """

    forms: tuple
    u: fem.Function
    variables: list
    bcs: list = field(default_factory=list)
    loop: dict | None = None
    data: list = field(default_factory=list)
    advance: Callable | None = None
    tags: object = None
    outputs: dict = field(default_factory=dict)
    options: dict | None = None
    displacement: object = None
    keeps_matrix: bool = False

    def __post_init__(self):
        self.V = self.u.function_space
        self.guess = self.u.x.array.copy()
        self.starts = {state: state.x.array.copy() for state in (self.loop or {}).get("update", {})}

    def problem(self, **options):
        self.reset()
        options = {
            "bcs": [*self.bcs, *(sddvs.dirichletbc(*entry) for entry in self.data)],
            "stepping": self.loop and sddvs.Stepping(**self.loop),
            "subdomains": self.tags,
            "outputs": self.outputs,
            "displacement": self.displacement,
        } | options
        if len(self.forms) == 1:
            return sddvs.RandomNonlinearProblem(*self.forms, self.u, **options)
        return sddvs.RandomProblem(*self.forms, u=self.u, **options)

    def reset(self):
        for function, values in [(self.u, self.guess), *self.starts.items()]:
            function.x.array[:] = values

    @cached_property
    def _plain(self):
        bcs, interpolations = list(self.bcs), []
        for expression, dofs, space in self.data:
            values = fem.Function(space.collapse()[0] if space.component() else space)
            bcs.append(fem.dirichletbc(values, dofs, space if space.component() else None))
            interpolations.append((values, _compiled(expression, values)))
        given = {"bcs": bcs, "petsc_options_prefix": f"script_{id(self)}_"}
        if len(self.forms) == 1:
            options = NEWTON | (self.options or {})
            solver = NonlinearProblem(*self.forms, self.u, petsc_options=options, **given)
        else:
            solver = LinearProblem(*self.forms, u=self.u, petsc_options=LU, **given)
        initial = (self.loop or {}).get("initial", {})
        return solver, interpolations, [(f, _compiled(value, f)) for f, value in initial.items()]

    def steps(self, sample):
        """Yields ``u`` after each solve, before the states are updated."""
        assign(self.variables, sample)
        with nullcontext() if self.displacement is None else moved(self.V.mesh, self._moves):
            yield from self._steps()

    @cached_property
    def _moves(self):
        return at_nodes(self.V.mesh, self.displacement)

    def _steps(self):
        (solver, interpolations, initial), loop = self._plain, self.loop or {"times": [0, 0]}
        self.reset()
        for function, value in initial:
            function.interpolate(value)
        times = loop["times"]
        for j in range(1, len(times)):
            for name, value in {"time": times[j], "step": times[j] - times[j - 1]}.items():
                if name in loop:
                    loop[name].value = value
            for constant, values in loop.get("schedule", {}).items():
                constant.value = values[j - 1]
            for function, value in interpolations:
                function.interpolate(value)
            if j > 1 and self.keeps_matrix and len(self.forms) == 2:
                _solve_again(solver)
            else:
                solver.solve()
            yield self.u
            if self.advance:
                self.advance()
            elif self.loop:
                news = [new.x.array.copy() for new in loop["update"].values()]
                for state, new in zip(loop["update"], news, strict=True):
                    state.x.array[:] = new
        self.reset()


def _solve_again(problem):
    """Solve a ``LinearProblem`` for its present load, with the factors that it has."""
    problem.b.zeroEntries()
    assemble_vector(problem.b, problem.L)
    apply_lifting(problem.b, [problem.a], [problem.bcs])
    set_bc(problem.b, problem.bcs)
    problem.solver.solve(problem.b, problem.u.x.petsc_vec)


def _compiled(value, function):
    if isinstance(value, fem.Function):
        return value
    V = function.function_space
    return fem.Expression(fem.Constant(V.mesh, 1.0) * value, V.element.interpolation_points)


def _blocks(b, n, comm):
    domain, V, u, v, tags, dx = grid(b, n, 2, comm)
    k = sddvs.RandomVariable(domain, scipy.stats.uniform(0.1, 0.9), shape=(b * b,), name="k")
    shared = {"bcs": [fem.dirichletbc(0.0, boundary_dofs(V), V)], "tags": tags}
    return domain, u, v, fem.Function(V), dx, k, shared | {"outputs": {"mean": v * dx}}


def blocks_in_time(b=3, n=72, steps=100, comm=MPI.COMM_WORLD):
    domain, u, v, uh, dx, k, shared = _blocks(b, n, comm)
    old, t, dt = uh.copy(), fem.Constant(domain, 0.0), fem.Constant(domain, 1 / steps)
    a = u * v / dt * dx + sum(k[i] * flux(u, v) * dx(i) for i in range(b * b))
    L = (old / dt + 1 + ufl.sin(4 * np.pi * t)) * v * dx
    loop = {"times": np.linspace(0, 1, steps + 1), "update": {old: uh}, "time": t, "step": dt}
    return Script((a, L), uh, [k], loop=loop, **shared)


def nonlinear_blocks(b=3, n=120, only=None, comm=MPI.COMM_WORLD):
    """With ``only``, the other blocks are linear."""
    _, _, v, u, dx, k, shared = _blocks(b, n, comm)
    laws = [1 + u**2 if only in (None, i) else 1 for i in range(b * b)]
    F = sum(k[i] * law * flux(u, v) * dx(i) for i, law in enumerate(laws)) - 10 * v * dx
    return Script((F,), u, [k], **shared)
