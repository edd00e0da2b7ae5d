"""Damped Newton iterations on the nonlinear part of a reduced system, for one group of samples.

The unknowns that no nonlinear term touches are eliminated first, in the leading fronts. The
iteration works on the Schur complement that is left in the trailing fronts.

A step is accepted if the next correction, with the same Jacobian, is shorter. This is Deuflhard's
natural monotonicity test, which needs no units for the residual. A Jacobian is kept, with Broyden's
updates, while the iterations that a new one would save cost less than it does.

Each lane tries up to three approaches in turn, from the fastest to the safest:

1. In time, it starts from a prediction. The solution counts only if it lies close to that, and if
   the Jacobian's determinant has kept its sign since the last step. Otherwise the prediction may
   have crossed to another branch.
2. It starts from the first guess, which in time is the last solution. Here and above it may take a
   few full steps that fail the test, as in the watchdog technique. A stiff body that turns needs
   them, since each straight step stretches it. The first such step is treated as a prediction, with
   the same two conditions.
3. It starts from the first guess again, and shortens each step until it passes the test.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..graph.program import Program
from ..runtime.precision import ROUND_OFF
from . import lane_solver, linear_solver
from .cubature_kernels import subtract_terms
from .cubatures import PackedCubatures, PointWorkspace, point_workspace
from .dynamics import Nonlinearity
from .extrapolation import Past, empty_past, predict, remember
from .interpreter import fill
from .jit import inlined_kernel, inner_kernel
from .lanes import (
    WIDTH,
    chain,
    load,
    load_for,
    read,
    root,
    spread_for,
    store,
    store_run,
    width_of,
    write,
)
from .linear_solver import Factorisation, determinant_sign
from .sparsity import Fronts, Plan

#: The tolerance is this share of the model's accuracy, so that it adds nothing to the error.
_TOLERANCE_SHARE = 1e-2

#: The tolerance is at most this, so that an optimiser sees outputs that are smooth in the inputs.
_COARSEST_TOLERANCE = 1e-8

#: A solution below this share of the typical one is measured against that share, not its own size.
_FLOOR = 1e-6

#: An approach fails if it has not converged after so many iterations.
_MOST_ITERATIONS = 60

#: A rejected step is shortened by this factor.
_DAMPING = 0.4

#: A step is tried at so many lengths. The last is a few ten-thousandths of the first.
_MOST_DAMPINGS = 10

#: Even with a new Jacobian, it takes about so many residuals to converge.
_FRESH_RESIDUALS = 2

#: A solution may lie this share of the predicted change from the prediction. Any further, and it
#: could be nearer to the last solution.
_LEASH = 0.5

#: An approach may take so many full steps that fail the test. A stiff body needs one or two.
_MOST_MISSES = 3

#: A change by this share of the solution's length is taken to stay on its branch. A small error in
#: a stiff direction calls for a short step, which says little of the other errors, and its stresses
#: may well change the sign of the determinant.
_NEARBY = 0.1

#: A step that is not that short may be so many times as long as the longest before it. Close to a
#: fold, Newton's step is far longer, and could pass the test by landing near another root.
_GROWTH = 2.0

#: Broyden's updates remember so many steps. Then the Jacobian is renewed.
_REMEMBERED = 24

#: The approaches in the order in which a lane tries them, and the states of a lane that has ended.
_PREDICTED, _UNDAMPED, _DAMPED, _FAILED, _CONVERGED = range(5)

#: What the iteration knows of each lane.
_LANE = np.dtype(
    [
        ("approach", np.int64),
        ("iterations", np.int64),  # of that approach
        ("misses", np.int64),  # its steps that failed the test, and were taken all the same
        ("longest", np.float64),  # the length of its longest step
        ("leash", np.float64),  # how far the solution may lie from the prediction
        ("wanted_sign", np.int64),  # of the determinant at the solution, or zero if any will do
        ("last_sign", np.int64),  # of the determinant at the last time step, or zero at the first
    ],
    align=True,
)


class NewtonWorkspace(NamedTuple):
    """The iteration's data, and one thread's slots. Unknowns are in the order of elimination."""

    cubatures: PackedCubatures
    points: PointWorkspace
    leading: Fronts
    trailing: Fronts
    first: int  # the first row of the trailing fronts
    nodes: np.ndarray  # of the unknowns
    guesses: np.ndarray  # the node of each unknown's first guess
    given: np.ndarray  # (samples, unknowns): guesses to use at the first step, unless it is empty
    # The next three are shares of the solution's length, after ``floor`` was added to that.
    tolerance: float  # a shorter correction ends the iteration
    bearable: float  # so does a shorter one that damping cannot improve, which is round-off
    leap: float  # where no damping helps, as at a cusp in a material's law, a lane moves this far
    floor: float
    price: float  # of a new Jacobian and its factors, in residuals
    linear: np.ndarray  # the panels of the linear terms, after the leading fronts were eliminated
    earlier: np.ndarray  # each remembered step, followed by its squared length
    past: Past  # of the solution minus the values of ``guesses``
    guessed: np.ndarray  # the values of ``guesses`` at the last time step
    start: np.ndarray  # the first guess
    predicted: np.ndarray
    load: np.ndarray
    solution: np.ndarray
    step: np.ndarray
    trial: np.ndarray  # the solution plus the damped step
    following: np.ndarray  # the correction at the trial
    lanes: np.ndarray  # a ``_LANE`` for each
    per_lane: np.ndarray  # five more numbers for each, which ``_iterate`` names
    usage: (
        np.ndarray
    )  # the time steps that the Jacobian has served, their residuals, and the last's


def newton_workspace(
    make: Callable[[int], np.ndarray],
    nonlinearity: Nonlinearity,
    cubatures: PackedCubatures,
    plan: Plan,
    first_front: int,
    times: np.ndarray,
    allowed_error: float,
    leap: float,
    given: np.ndarray,
) -> NewtonWorkspace:
    """Make room to iterate on the fronts from ``first_front`` on, at steps with these ``times``."""
    size, fronts = len(plan.nodes), plan.fronts
    tolerance = _TOLERANCE_SHARE * nonlinearity.accuracy
    residual_work, jacobian_work = iteration_work(cubatures, fronts, first_front)
    return NewtonWorkspace(
        cubatures=cubatures,
        points=point_workspace(make, cubatures.points),
        leading=fronts._replace(shapes=fronts.shapes[:first_front]),
        trailing=fronts._replace(shapes=fronts.shapes[first_front:]),
        first=int(fronts.shapes[:first_front, 0].sum()),
        nodes=plan.nodes,
        guesses=nonlinearity.guesses[plan.nodes - plan.nodes.min()],
        given=given,
        tolerance=min(max(tolerance, ROUND_OFF), _COARSEST_TOLERANCE),
        bearable=allowed_error / 4,  # with room to spare, so that the check of the solve passes
        leap=leap,
        floor=_FLOOR * nonlinearity.size,
        price=1 + jacobian_work / residual_work,  # it repeats the residual
        linear=make(plan.entries),
        earlier=make(_REMEMBERED * (size + 1)),
        past=empty_past(make, times, size),
        guessed=make(size),
        start=make(size),
        predicted=make(size),
        load=make(size),
        solution=make(size),
        step=make(size),
        trial=make(size),
        following=make(size),
        lanes=np.zeros(WIDTH, _LANE),
        per_lane=np.zeros((5, WIDTH)),
        usage=np.zeros(3),
    )


def iteration_work(cubatures: PackedCubatures, fronts: Fronts, first_front: int) -> tuple[int, int]:
    """About the multiplications of a ``correction``, and what a new Jacobian adds to them."""
    widths, heights = fronts.shapes[first_front:, :2].T
    entries = int((heights**2 - (heights - widths) ** 2).sum())
    elimination = int((heights**3 - (heights - widths) ** 3).sum()) // 3
    # Each entry of the matrix serves the product with the linear terms, and the substitution.
    return cubatures.residual_work + 2 * entries, cubatures.jacobian_work + entries + elimination


@inner_kernel
def guess(newton: NewtonWorkspace, values: np.ndarray, start: int, step: int) -> None:
    """Set the first iterate for the samples from row ``start`` of the batch, at a time step.

    After the first step, the first guess is the last solution, moved as the guesses have moved, so
    that it follows the boundary data. The first iterate adds the predicted change to that.
    """
    z, change, first, stop = newton.solution, newton.step, newton.first, len(newton.nodes)
    if step:
        for row in range(first, stop):
            store(z, row, load(z, row) - load(newton.guessed, row))
        lane_solver.copy(z, change, first, stop)
        remember(newton.past, step - 1, change, first, stop)
    for row in range(first, stop):
        guessed = load(values, newton.guesses[row])
        store(newton.start, row, load(z, row) + guessed if step else guessed)
        store(newton.guessed, row, guessed)
    if len(newton.given) and not step:
        fill(newton.start, 0, newton.given, start)

    predict(newton.past, step, change, first, stop)
    length, size, share = newton.per_lane[0], newton.per_lane[1], newton.per_lane[2]
    _measure(change, first, stop, length)
    _measure(newton.start, first, stop, size)
    for lane in range(width_of(z)):
        # The prediction falls short by the tolerance. So even a perfect one leaves a step along the
        # path, and an old Jacobian fails the test on that step if the path has crossed a fold.
        short = newton.tolerance * (size[lane] + newton.floor)
        predicts = 2 * short < _LEASH * length[lane] < np.inf
        share[lane] = 1 - short / length[lane] if predicts else 0.0
        own = newton.lanes[lane]
        _begin(own, _PREDICTED if predicts else _UNDAMPED)
        if not step:
            own.last_sign = 0
        if predicts:
            own.leash, own.wanted_sign = _LEASH * length[lane], own.last_sign
    for row in range(first, stop):
        store(z, row, load(newton.start, row) + chain(load_for(z, share, 0), load(change, row)))
    lane_solver.copy(z, newton.predicted, first, stop)


@inlined_kernel
def solve(
    program: Program,
    factors: Factorisation,
    pivoted: Any,
    newton: NewtonWorkspace,
    values: np.ndarray,
    x: np.ndarray,
    is_new: bool,
    failed: np.ndarray,
) -> None:
    """Replace the load ``x`` by the solution, or flag the lane as ``failed``.

    If the matrix ``is_new``, the panels hold its linear terms. Otherwise they hold the factors of
    an earlier step, with which the iteration starts.
    """
    panels, inverse_pivots, scratch = factors
    leading, size = newton.leading, len(newton.nodes)
    if is_new:
        lane_solver.factorise(leading, panels, scratch, inverse_pivots)
        lane_solver.copy(panels, newton.linear, 0, newton.linear.size // width_of(x))
    lane_solver.substitute_down(leading, panels, inverse_pivots, x, 0)
    lane_solver.copy(x, newton.load, newton.first, size)
    # As a Jacobian ages, the steps take more residuals. Their mean cost is least if it is renewed
    # as soon as a step costs more than that mean.
    steps, residuals, latest = newton.usage[0], newton.usage[1], newton.usage[2]
    renews = is_new or latest * steps > newton.price + residuals
    _iterate(program, factors, pivoted, newton, values, renews, failed)
    newton.usage[0] += 1
    newton.usage[1] += newton.usage[2]
    lane_solver.copy(newton.solution, x, newton.first, size)
    lane_solver.substitute_up(leading, panels, inverse_pivots, x, leading.mirror)


@inner_kernel
def correction(
    program: Program,
    factors: Factorisation,
    pivoted: Any,
    newton: NewtonWorkspace,
    values: np.ndarray,
    at: np.ndarray,
    found: np.ndarray,
    renews: bool,
) -> None:
    """Put Newton's correction ``at`` an iterate into ``found``.

    If it ``renews`` the Jacobian, it first forms and factorises that at the same iterate.
    """
    fronts = newton.trailing
    for row in range(newton.first, len(newton.nodes)):
        store(values, newton.nodes[row], load(at, row))
    lane_solver.copy(newton.load, found, newton.first, len(newton.nodes))
    lane_solver.subtract_matrix_product(fronts, newton.linear, at, found)
    panels = factors.panels if renews else factors.panels[:0]
    newton.usage[2] += 1
    if renews:
        newton.usage[0] = newton.usage[1] = newton.usage[2] = 0
        start, mirror = fronts.shapes[0, 2], fronts.mirror
        lane_solver.copy(newton.linear, panels, start, mirror)
        lane_solver.copy(newton.linear, panels, mirror + start, 2 * mirror)
    subtract_terms(program, newton.cubatures, newton.points, values, found, panels)
    if renews:
        linear_solver.factorise(fronts, factors, pivoted, values)
    linear_solver.substitute(fronts, factors, pivoted, found, False)


@inner_kernel
def _iterate(
    program: Program,
    factors: Factorisation,
    pivoted: Any,
    newton: NewtonWorkspace,
    values: np.ndarray,
    renews: bool,
    failed: np.ndarray,
) -> None:
    """Improve ``newton.solution`` in the lanes that have not ``failed``, or flag them."""
    z, step, trial, following = newton.solution, newton.step, newton.trial, newton.following
    first, stop, lanes = newton.first, len(newton.nodes), width_of(values)
    length = newton.per_lane[0]  # of the step
    next_length = newton.per_lane[1]  # of the following correction
    size = newton.per_lane[2]  # the length of the solution, plus the floor
    damping = newton.per_lane[3]  # the share of the step that is taken
    strayed = newton.per_lane[4]  # the distance from the prediction
    for lane in range(lanes):
        if failed[lane]:
            newton.lanes[lane].approach = _FAILED
    newton.usage[2] = remembered = 0
    restarts, has_renewed = True, False
    while True:
        if renews or restarts:
            remembered, has_renewed = 0, has_renewed or renews
            correction(program, factors, pivoted, newton, values, z, step, renews)

        # Retire the lanes that have converged, and end the approaches that have failed.
        for row in range(first, stop):
            store(trial, row, load(z, row) - load(newton.predicted, row))
        _measure(trial, first, stop, strayed)
        _measure(step, first, stop, length)
        _measure(z, first, stop, size)
        is_open = restarts = False
        for lane in range(lanes):
            own = newton.lanes[lane]
            size[lane] += newton.floor
            if own.approach >= _FAILED:
                continue
            gives_up = strayed[lane] > own.leash
            is_tested = renews or remembered > 0 or own.approach != _PREDICTED
            if is_tested and length[lane] <= newton.tolerance * size[lane] < np.inf:
                sign = determinant_sign(factors, pivoted, first, stop, lane)
                gives_up |= sign == -own.wanted_sign
                if not gives_up:
                    own.approach, own.last_sign = _CONVERGED, sign
                    tends_to_zero = size[lane] - newton.floor <= 2 * length[lane]
                    for at in range(first * lanes + lane, stop * lanes, lanes):
                        write(z, at, 0.0 if tends_to_zero else read(z, at) + read(step, at))
            else:
                is_singular = renews and not length[lane] < np.inf
                gives_up |= is_singular or own.iterations >= _MOST_ITERATIONS
                gives_up |= own.approach < _DAMPED and own.misses > _MOST_MISSES
            if gives_up:
                _begin(own, own.approach + 1)
                _copy_lane(newton.start, z, first, stop, lane)
                restarts |= own.approach < _FAILED
            is_open |= own.approach < _FAILED
        if not is_open:
            break
        if restarts:
            renews = has_renewed  # a Jacobian from the failed approach may be of another branch
            continue

        # Try the step. Only a step from a fresh Jacobian is worth shortening.
        for lane in range(lanes):
            own = newton.lanes[lane]
            reach = max(_GROWTH * own.longest, _NEARBY * size[lane]) if own.longest else np.inf
            damping[lane] = min(1.0, reach / length[lane]) if own.approach < _FAILED else 0.0
        for attempt in range(_MOST_DAMPINGS):
            for row in range(first, stop):
                store(trial, row, load(z, row) + chain(load_for(z, damping, 0), load(step, row)))
            correction(program, factors, pivoted, newton, values, trial, following, False)
            _broyden_update(newton.earlier, remembered, step, following, first, stop, next_length)
            if not renews or attempt == _MOST_DAMPINGS - 1:
                break
            retries = False
            for lane in range(lanes):
                own = newton.lanes[lane]
                is_shorter = next_length[lane] <= (1 - damping[lane] / 4) * length[lane]
                if own.approach == _DAMPED and not is_shorter:
                    if length[lane] <= newton.bearable * size[lane]:
                        own.approach = _CONVERGED
                        own.last_sign = determinant_sign(factors, pivoted, first, stop, lane)
                    else:
                        damping[lane] *= _DAMPING
                        retries = True
            if not retries:
                break

        # Accept or reject it in each lane, and decide whether to renew the Jacobian.
        remembered += 1
        was_new, renews = renews, remembered == _REMEMBERED
        for lane in range(lanes):
            own = newton.lanes[lane]
            if own.approach >= _FAILED:
                continue
            own.iterations += 1
            rate, taken = next_length[lane] / length[lane], damping[lane] * length[lane]
            if rate <= 1 - damping[lane] / 4:
                _copy_lane(trial, z, first, stop, lane)
                own.longest = max(own.longest, taken)
                _copy_lane(following, step, first, stop, lane)
                left = next_length[lane] * rate ** (int(newton.price) + _FRESH_RESIDUALS - 1)
                renews |= damping[lane] < 1 or rate > 0.5 or left > newton.tolerance * size[lane]
                continue
            renews = True
            if was_new and own.approach < _DAMPED:
                _copy_lane(trial, z, first, stop, lane)
                own.misses += 1
                own.longest = max(own.longest, taken)
                if own.approach == _UNDAMPED and own.misses == 1:
                    _copy_lane(trial, newton.predicted, first, stop, lane)
                    own.leash = max(_LEASH * taken, _NEARBY * size[lane])
                    if taken > _NEARBY * size[lane]:
                        own.wanted_sign = determinant_sign(factors, pivoted, first, stop, lane)
            elif was_new and newton.leap:
                # Each leap is longer than the last, from which the lane may have come back. Past a
                # fold, Newton's step points back to it, so the lane then leaps the other way.
                own.misses += 1
                share = own.misses * newton.leap * size[lane] / length[lane]
                if determinant_sign(factors, pivoted, first, stop, lane) == -own.last_sign:
                    share = -share
                for at in range(first * lanes + lane, stop * lanes, lanes):
                    write(z, at, read(z, at) + share * read(step, at))
            elif was_new:
                own.approach = _FAILED
    for lane in range(lanes):
        failed[lane] = newton.lanes[lane].approach == _FAILED


@inner_kernel
def _begin(lane: Any, approach: int) -> None:
    lane.approach, lane.iterations, lane.misses, lane.wanted_sign = approach, 0, 0, 0
    lane.longest, lane.leash = 0.0, np.inf


@inner_kernel
def _copy_lane(source: np.ndarray, target: np.ndarray, first: int, stop: int, lane: int) -> None:
    lanes = width_of(source)
    for row in range(first, stop):
        write(target, row * lanes + lane, read(source, row * lanes + lane))


@inner_kernel
def _dot(x: np.ndarray, y: np.ndarray, shift: int, first: int, stop: int) -> Any:
    """The inner product of some rows of ``x`` with the rows of ``y`` that lie ``shift`` further."""
    summed = spread_for(x, 0.0)
    for row in range(first, stop):
        summed += load(x, row) * load(y, shift + row)
    return summed


@inner_kernel
def _measure(x: np.ndarray, first: int, stop: int, length: np.ndarray) -> None:
    """Put the Euclidean length of some rows of ``x`` into ``length``, for each lane."""
    store_run(length, 0, root(_dot(x, x, 0, first, stop)))


@inner_kernel
def _broyden_update(
    earlier: np.ndarray,
    count: int,
    step: np.ndarray,
    x: np.ndarray,
    first: int,
    stop: int,
    length: np.ndarray,
) -> None:
    """Turn the correction ``x`` into the next step of Broyden's good method.

    ``earlier`` holds ``count`` full steps, and the latest ``step`` is added to them. ``length``
    receives the length of the correction with the same updates as ``step`` had.
    """
    store(earlier, count * (stop + 1) + stop, _dot(step, step, 0, first, stop))
    for row in range(first, stop):
        store(earlier, count * (stop + 1) + row, load(step, row))
    for i in range(count + 1):
        start = i * (stop + 1)
        share = _dot(x, earlier, start, first, stop) / load(earlier, start + stop)
        if i < count:
            for row in range(first, stop):
                store(x, row, load(x, row) + share * load(earlier, start + stop + 1 + row))
        else:
            _measure(x, first, stop, length)
            share = spread_for(x, 1.0) / (spread_for(x, 1.0) - share)
            for row in range(first, stop):
                store(x, row, load(x, row) * share)
