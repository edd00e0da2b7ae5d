"""The kernel that takes samples through a program and through the steps of its reduced system.

A steady problem is one step, and a linear problem has no Newton iteration. What a problem lacks is
passed as None. Numba then drops the branches that use it, and compiles only what can run.

Derivatives are taken in one of two directions, since each is far too costly in the other's case:

- A steady problem has few results and may have hundreds of inputs. Each result gets one adjoint
  solve, whatever the number of inputs.
- In time there is a result at every step. An adjoint would have to keep all steps, and run back
  through them once for each result. So a tangent for each input is carried forward instead.
"""

from typing import Any, NamedTuple

import numpy as np

from ..graph.program import ONE, Program
from . import lane_solver, linear_solver, step_solver
from . import newton as newton_method
from .interpreter import backward, fill, forward, tangent
from .jit import inlined_kernel, inner_kernel, uncounted_kernel
from .lanes import load, read, spread_for, store, width_of
from .linear_solver import Factorisation
from .sparsity import Plan
from .step_solver import StepWorkspace

#: The solution is checked with each new matrix, at the last step, and once in so many steps.
_CHECK_EVERY = 32

#: The outcome of a sample whose solve is in doubt, or whose results are not finite. Success is 0.
DOUBTFUL = 1

#: The outcome of a sample at which Newton's method fails.
NOT_CONVERGED = 2


class Course(NamedTuple):
    """What to compute for some readings. Step j has ``targets[starts[j]:starts[j + 1]]``."""

    once: np.ndarray  # the nodes that depend on the sample alone
    before: np.ndarray  # the nodes to compute at each step before its system is solved
    after: np.ndarray  # the nodes that depend on the step's solution
    starts: np.ndarray
    targets: np.ndarray
    places: np.ndarray  # the column of each target among the results
    guards: np.ndarray  # nodes that must be finite
    states: np.ndarray  # (3, states): the nodes, starts and nexts of a ``StateUpdate``
    kept_in: np.ndarray  # the row of the workspace that holds each step's factorisation
    is_new: np.ndarray  # whether each step has to make that factorisation
    solves: bool  # whether any target or guard needs the system
    allowed_error: float  # see ``step_solver.check_residual``


class TimeLoop(NamedTuple):
    """The time grid, and the slots that one thread needs only for a problem in time."""

    table: np.ndarray  # (steps, width): the values of the given nodes that follow the inputs
    columns: np.ndarray  # the inputs by which to differentiate
    slopes: np.ndarray  # a row for each of those, with the derivative of every node
    spare: np.ndarray  # a slot for each state


@uncounted_kernel
def march(
    program: Program,
    course: Course,
    plan: Plan,
    work: StepWorkspace,
    pivoted: Any,
    newton: Any,
    loop: Any,
    adjoints: Any,
    batch: np.ndarray,
    results: np.ndarray,
    gradients: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    """Fill in ``results``, ``gradients`` and ``outcomes``, with a row for each row of ``batch``.

    ``pivoted`` is a ``PivotedLU``, ``newton`` a ``NewtonWorkspace`` and ``loop`` a ``TimeLoop``.
    ``adjoints`` has a slot for each node of a steady problem, and none in time. Each of the four
    may be None.
    Each tuple comes as a ``Reference``.
    No derivatives are taken if the last axis of ``gradients`` is empty.
    """
    values, x, size = work.values, work.solution, len(plan.nodes)
    lanes, zero = width_of(values), spread_for(values, 0.0)
    steps = len(course.starts) - 1
    for start in range(0, len(batch), lanes):
        count = min(lanes, len(batch) - start)
        for lane in range(lanes):
            work.doubtful[lane] = False
            work.unconverged[lane] = lane >= count  # Newton's method need not wait for idle lanes
        store(values, ONE, spread_for(values, 1.0))
        fill(values, 1, batch, start)
        forward(program, course.once, values)
        if loop is not None:
            _start_states(program, course, loop, values)

        poison = zero  # it stays zero unless it meets a value that is not finite
        for step in range(steps):
            if loop is not None:
                for column in range(loop.table.shape[1]):
                    store(
                        values,
                        1 + batch.shape[1] + column,
                        spread_for(values, loop.table[step, column]),
                    )
                forward(program, course.before, values)

            row, is_new = course.kept_in[step], course.is_new[step]
            factors = Factorisation(work.panels[row], work.inverse_pivots[row], work.scratch)
            if course.solves:
                step_solver.assemble(plan, work, factors, is_new)
                is_checked = is_new or step % _CHECK_EVERY == 1 or step == steps - 1
                if is_checked:
                    lane_solver.copy(x, work.spare, 0, size)
                if newton is None:
                    if is_new:
                        linear_solver.factorise(plan.fronts, factors, pivoted, values)
                    linear_solver.substitute(plan.fronts, factors, pivoted, x, False)
                else:
                    newton_method.guess(newton, values, start, step)
                    newton_method.solve(
                        program, factors, pivoted, newton, values, x, is_new, work.unconverged
                    )
                lane_solver.scatter(x, values, plan.nodes)
                if is_checked:
                    _check(program, course, plan, work, factors, pivoted, newton, is_new)
                forward(program, course.after, values)

            for node in course.guards:
                poison += load(values, node) * zero
            for k in range(course.starts[step], course.starts[step + 1]):
                node = course.targets[k]
                poison += load(values, node) * zero
                for lane in range(count):
                    results[start + lane, course.places[k]] = read(values, node * lanes + lane)

            if gradients.shape[2]:
                if course.solves:
                    lane_solver.multiply(plan, x, work.products)
                    if newton is not None:  # renew the Jacobian at the solution
                        newton_method.correction(
                            program, factors, pivoted, newton, values, x, work.spare, True
                        )
                found = gradients[start : start + count]
                if adjoints is not None and len(adjoints):
                    _by_adjoints(
                        program, course, plan, work, factors, pivoted, newton, adjoints, found
                    )
                if loop is not None:
                    _by_tangents(
                        program, course, plan, work, factors, pivoted, newton, loop, step, found
                    )
            if loop is not None:
                _assign(course.states[0], course.states[2], values, loop.spare)

        linear_solver.flag_negative(poison, values, work.doubtful)
        for lane in range(count):
            outcome = DOUBTFUL if work.doubtful[lane] else 0
            outcomes[start + lane] = NOT_CONVERGED if work.unconverged[lane] else outcome


@inlined_kernel
def _check(
    program: Program,
    course: Course,
    plan: Plan,
    work: StepWorkspace,
    factors: Factorisation,
    pivoted: Any,
    newton: Any,
    is_new: bool,
) -> None:
    """Flag the lanes whose solution is in doubt. With pivoting, those are the singular ones."""
    if pivoted is not None and len(pivoted.lu):
        for lane in range(len(pivoted.lu)):
            work.doubtful[lane] |= np.isnan(pivoted.row_sizes[lane, 0])
        return
    is_sound = is_new and step_solver.check_factors(plan, work, factors, newton)
    if newton is not None:  # it has checked the equations itself, if it iterated on them all
        is_sound = newton.first == 0
    if not is_sound:
        allowed = course.allowed_error
        step_solver.check_residual(program, plan, work, factors, pivoted, newton, allowed)


@inlined_kernel
def _by_adjoints(
    program: Program,
    course: Course,
    plan: Plan,
    work: StepWorkspace,
    factors: Factorisation,
    pivoted: Any,
    newton: Any,
    adjoints: np.ndarray,
    gradients: np.ndarray,
) -> None:
    """Differentiate each target of a steady problem. Each pass clears the adjoints behind it."""
    lanes = width_of(adjoints)
    for k in range(len(course.targets)):
        store(adjoints, course.targets[k], spread_for(adjoints, 1.0))
        if course.solves:
            backward(program, course.after, work.values, adjoints)
            step_solver.solve_adjoint(program, plan, work, factors, pivoted, newton, adjoints)
        backward(program, course.once, work.values, adjoints)
        for column in range(gradients.shape[2]):
            for lane in range(len(gradients)):
                slope = read(adjoints, (1 + column) * lanes + lane)
                gradients[lane, course.places[k], column] = slope
            store(adjoints, 1 + column, spread_for(adjoints, 0.0))


@inlined_kernel
def _by_tangents(
    program: Program,
    course: Course,
    plan: Plan,
    work: StepWorkspace,
    factors: Factorisation,
    pivoted: Any,
    newton: Any,
    loop: TimeLoop,
    step: int,
    gradients: np.ndarray,
) -> None:
    """Carry the derivatives by each of ``loop.columns`` through one step."""
    for i in range(len(loop.columns)):
        slopes = loop.slopes[i]
        tangent(program, course.before, work.values, slopes)
        if course.solves:
            step_solver.solve_tangent(program, plan, work, factors, pivoted, newton, slopes)
            tangent(program, course.after, work.values, slopes)
        for k in range(course.starts[step], course.starts[step + 1]):
            for lane in range(len(gradients)):
                slope = read(slopes, course.targets[k] * width_of(slopes) + lane)
                gradients[lane, course.places[k], loop.columns[i]] = slope
        _assign(course.states[0], course.states[2], slopes, loop.spare)


@inlined_kernel
def _start_states(program: Program, course: Course, loop: TimeLoop, values: np.ndarray) -> None:
    """Give the states their initial values, and the derivatives of those."""
    _assign(course.states[0], course.states[1], values, loop.spare)
    for i in range(len(loop.columns)):
        slopes = loop.slopes[i]
        lane_solver.clear(slopes, 0, slopes.size // width_of(slopes))
        store(slopes, 1 + loop.columns[i], spread_for(slopes, 1.0))
        tangent(program, course.once, values, slopes)
        _assign(course.states[0], course.states[1], slopes, loop.spare)


@inner_kernel
def _assign(nodes: np.ndarray, sources: np.ndarray, values: np.ndarray, spare: np.ndarray) -> None:
    """Copy ``sources`` to ``nodes`` all at once, since one state may be another's source."""
    for i in range(len(nodes)):
        store(spare, i, load(values, sources[i]))
    for i in range(len(nodes)):
        store(values, nodes[i], load(spare, i))
