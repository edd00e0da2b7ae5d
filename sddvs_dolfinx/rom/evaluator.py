"""Evaluates nodes of a program, and their gradients, for batches of samples.

This is the online phase of every reduced-order model. The evaluator works out which nodes a request
needs, shares the samples among threads, and runs the kernel of ``kernels/march.py`` on them. The
samples that fail there are tried again by slower means, of which the last is a pivoted solve.

A request lists readings. A reading is a node at a step, as ``TimeGrid.readings`` numbers it. A
steady problem has one step, and its readings are the nodes themselves.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..graph.operations import Op
from ..graph.program import Graph, Program
from ..kernels.batches import over_samples
from ..kernels.dynamics import NO_STATES, Nonlinearity, StateUpdate
from ..kernels.interpreter import ancestors, dependents, work_of
from ..kernels.lanes import WIDTH, narrow_slots, rows_of, slots
from ..kernels.march import NOT_CONVERGED, Course, TimeLoop, march
from ..kernels.newton import newton_workspace
from ..kernels.pivoted_solver import pivoted_lu
from ..kernels.references import Reference
from ..kernels.sparsity import MAX_ENTRIES, Superelement, joined
from ..sampling.time_grid import STEADY, STRIDE, TimeGrid, factorisation_plan
from .system import NO_NODES, NO_SYSTEM, reduced_system

#: The plans of so many requests are kept. Training makes ever new ones, which would fill memory.
_MOST_JOBS = 8

#: A thread keeps at most so many factorisations for later steps that have the same matrix.
_MOST_FACTORISATIONS = 8

#: One run through the steps carries the derivatives by at most so many inputs, to bound its memory.
_MOST_TANGENTS = 16

#: In time or in Newton's method, a solve with a larger relative error is repeated with pivoting.
_ALLOWED_ERROR = 1e-10

#: A time step at which Newton's method is stuck may leap by these shares of the solution, in turn.
_LEAPS = 1e-3, 1e-2

#: Continuation gives up after so many strides.
_MOST_STRIDES = 30

#: It also gives up when a stride is this short, which happens at a fold.
_SHORTEST_STRIDE = 1 / 200

_NO_PIVOTING = Reference(pivoted_lu(NO_SYSTEM.plan, 0))
_NO_GUESSES = np.empty((0, 0))
_NO_GRADIENTS = np.empty((1, 0, 0))

#: The values, the gradients and the outcome of each sample, as ``march`` fills them in.
type Evaluated = tuple[np.ndarray, np.ndarray, np.ndarray]


class _Strategy(NamedTuple):
    """One way to solve the system. Every sample is first tried with the defaults."""

    pivots: bool = False
    continues: bool = False  # Newton's method gets the first step's guess by continuation
    leap: float = 0.0  # see ``NewtonWorkspace``


_FASTEST = _Strategy()


@dataclass(frozen=True)
class _Job:
    """The plan for one request.

    ``idle`` has the workspaces of ``alone`` that no thread uses, for values and for gradients.
    """

    course: Course
    idle: tuple[list[Any], list[Any]] = field(default_factory=lambda: ([], []))


class Evaluator:
    """Runs a program in which the nodes ``unknowns`` are the solution of a reduced system.

    A sample fails, and gives a row of NaN, if a requested node or a guard is not finite, if the
    system is singular, or if Newton's method does not converge. A derivative that does not exist
    is not finite, and spoils no other.

    Args:
        program: The nodes. The columns of a sample, and then those of the time grid, come first.
        superelements: The superelements whose sum is the linear part of the system.
        unknowns: The given nodes that receive the system's solution.
        guards: Nodes that must be finite at every step.
        nonlinearity: The nonlinear terms of the system.
        width: The number of columns in a sample. A steady linear problem need not give it.
        time_grid: The steps.
        carry: How the states start, and how each step updates them.

    Attributes:
        system: The ``ReducedSystem``.
        is_steady_and_linear: Whether a sample takes just one linear solve.
        system_work: About the multiplications that forming and factorising its matrix takes.
        work: About the multiplications that one sample takes in all.
    """

    def __init__(
        self,
        program: Program,
        superelements: Sequence[Superelement] = (),
        unknowns: np.ndarray = NO_NODES,
        guards: np.ndarray = NO_NODES,
        *,
        nonlinearity: Nonlinearity | None = None,
        width: int = 0,
        time_grid: TimeGrid = STEADY,
        carry: StateUpdate = NO_STATES,
    ) -> None:
        self._program, self.system = reduced_system(
            program, superelements, unknowns, nonlinearity, width + time_grid.width
        )
        self._guards = guards
        self._carry = carry
        self._time_grid = time_grid
        self._time_nodes = 1 + width + np.arange(time_grid.width)
        self._jobs: dict[bytes, _Job] = {}
        self.is_steady_and_linear = not time_grid.width and nonlinearity is None

        room = MAX_ENTRIES // max(self.system.plan.entries, 1)
        most = 1 if nonlinearity else max(1, min(room, _MOST_FACTORISATIONS))
        self._kept_in, self._is_new = self._factorisations(most)

        self.system_work = self.system.plan.work
        steps = len(time_grid)
        self.work = int(self._is_new.sum()) * self.system_work + steps * work_of(program)
        if not self.is_steady_and_linear:  # a single solve is cheap beside its factorisation
            self.work += self.system.solve_work + (steps - 1) * self.system.later_solve_work

    def __getstate__(self) -> dict[str, Any]:
        state: dict[str, Any] = vars(self) | {"_jobs": {}}
        state.pop("_references", None)
        return state

    @cached_property
    def _references(self) -> tuple[Reference, Reference]:
        return Reference(self._program), Reference(self.system.plan)

    def values(self, batch: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, ``(n, readings)``, and the indices of the samples that failed."""
        values, _, outcomes = self._run(batch, readings, 0)
        return values, np.flatnonzero(outcomes)

    def gradients(self, batch: np.ndarray, readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives, ``(n, readings, d)``, and the indices of the samples that failed."""
        _, gradients, outcomes = self._run(batch, readings, batch.shape[1])
        return gradients, np.flatnonzero(outcomes)

    def diverges(self, sample: np.ndarray, readings: np.ndarray) -> bool:
        """Whether Newton's method fails at a sample, on the way to some readings."""
        return bool(self._run(sample[None], readings, 0)[2][0] == NOT_CONVERGED)

    def alone(
        self, batch: np.ndarray, readings: np.ndarray, differentiates: bool
    ) -> np.ndarray | None:
        """A short cut to ``values`` or ``gradients`` for a batch of one; None if there is none.

        It serves the samples that need no retry. It keeps its workspace between calls, and runs the
        kernel with a single lane. That costs one more compilation, which is why ``values`` does not
        take this path by itself. The values have the shape ``(1, *readings.shape)``.
        """
        job, width = self._job(readings), batch.shape[1] if differentiates else 0
        if self._time_grid.width and width > _MOST_TANGENTS * WIDTH:
            return None
        idle = job.idle[differentiates]
        try:
            arguments, outcomes = idle.pop()
        except IndexError:
            make = narrow_slots if job.course.solves or not self.is_steady_and_linear else slots
            arguments = self._arguments(job.course, np.arange(width), make=make)
            outcomes = np.empty(1, np.int8)
        values = np.empty((1, readings.size))
        gradients = np.empty((1, readings.size, width)) if differentiates else _NO_GRADIENTS
        march(*arguments, batch.copy(), values, gradients, outcomes)
        if outcomes[0]:
            return None
        idle.append((arguments, outcomes))
        return gradients if differentiates else values.reshape(1, *readings.shape)

    # Planning

    def _job(self, readings: np.ndarray) -> _Job:
        if (job := self._jobs.get(key := readings.tobytes())) is None:
            job = _Job(self._course(readings.ravel()))
            # A new dictionary, since another thread may be reading the old one.
            self._jobs = dict(list(self._jobs.items())[1 - _MOST_JOBS :]) | {key: job}
        return job

    def _course(self, readings: np.ndarray) -> Course:
        """Find the nodes that some readings need, and when to compute each."""
        program, system, carry = self._program, self.system, self._carry
        steps, targets = np.divmod(readings, STRIDE)
        states = np.array([carry.nodes, carry.starts, carry.nexts], np.int64)

        # A state needs its sources and an unknown needs the system, which may need further states.
        needed = ancestors(program, joined([targets, self._guards]))
        while True:
            solves = bool(needed[system.unknowns].any())
            used_states = np.ascontiguousarray(states[:, needed[carry.nodes]])
            implied = joined([used_states.ravel(), system.nodes if solves else NO_NODES])
            if needed[implied].all():
                break
            needed |= ancestors(program, implied)

        computed = needed & (program.ops != Op.GIVEN)
        follows_solve = dependents(program, system.unknowns)
        follows_step = dependents(program, joined([self._time_nodes, used_states[0]]))
        places = np.argsort(steps, kind="stable")
        # Pivoting in time, or in Newton's method, costs too much to ask for the last digits.
        accuracy = system.nonlinearity.accuracy if system.nonlinearity else 0.0
        allowed_error = 0.0 if self.is_steady_and_linear else max(accuracy, _ALLOWED_ERROR)
        return Course(
            once=np.flatnonzero(computed & ~follows_step & ~follows_solve),
            before=np.flatnonzero(computed & follows_step & ~follows_solve),
            after=np.flatnonzero(computed & follows_solve),
            starts=np.searchsorted(steps[places], np.arange(steps.max(initial=0) + 2)),
            targets=targets[places],
            places=places,
            guards=self._guards,
            states=used_states,
            kept_in=self._kept_in,
            is_new=self._is_new,
            solves=solves,
            allowed_error=allowed_error,
        )

    def _factorisations(self, most: int) -> tuple[np.ndarray, np.ndarray]:
        """Where each step finds its factorisation among ``most``, and whether it has to make it."""
        table = self._time_grid.table
        if self._time_grid.width:  # only the columns that the matrix depends on count
            table = table[:, ancestors(self._program, self.system.matrix_nodes)[self._time_nodes]]
        return factorisation_plan(table, most)

    # Running

    def _run(self, batch: np.ndarray, readings: np.ndarray, width: int) -> Evaluated:
        """Evaluate with derivatives by the first ``width`` inputs, and retry what fails."""
        course = self._job(np.asarray(readings, np.int64)).course
        batch = np.require(batch, np.float64, ["C", "W"])
        values, gradients, outcomes = self._march(course, batch, width, _FASTEST)
        if outcomes.any():
            for strategy in self._retries() if course.solves else ():
                if len(rows := np.flatnonzero(outcomes)):
                    samples = batch[rows]
                    guesses = self._continued(samples, strategy)
                    again = self._march(course, samples, width, strategy, guesses)
                    values[rows], gradients[rows], outcomes[rows] = again
            values[outcomes > 0] = gradients[outcomes > 0] = np.nan
        return values, gradients, outcomes

    def _retries(self) -> list[_Strategy]:
        """What to try in turn on a sample that has failed: Newton's aids, then all with pivoting.

        A steady problem never leaps, since that could take it to another branch of solutions.
        """
        aids = []
        if self.system.nonlinearity is not None:
            aids = [_Strategy(leap=leap) for leap in _LEAPS if self._time_grid.width]
            aids.append(_Strategy(continues=True))
        return aids + [strategy._replace(pivots=True) for strategy in (_FASTEST, *aids)]

    def _march(
        self,
        course: Course,
        batch: np.ndarray,
        width: int,
        strategy: _Strategy,
        guesses: np.ndarray = _NO_GUESSES,
    ) -> Evaluated:
        """Run the kernel on all samples with one strategy, on several threads if that pays."""
        values = np.empty((len(batch), len(course.targets)))
        gradients = np.empty((*values.shape, width))
        outcomes = np.zeros(len(batch), np.int8)
        work = self.work
        if strategy.pivots:  # dense factors are too large to keep more than one
            kept_in, is_new = self._factorisations(1)
            course = course._replace(kept_in=kept_in, is_new=is_new)
            work += int(is_new.sum()) * len(self.system.unknowns) ** 3 // 3

        def task(columns: np.ndarray, rows: slice) -> None:
            samples = batch[rows]
            arguments = self._arguments(course, columns, strategy, len(samples), guesses[rows])
            march(*arguments, samples, values[rows], gradients[rows], outcomes[rows])

        if self._time_grid.width and width:
            for start in range(0, width, _MOST_TANGENTS):
                columns = np.arange(start, min(start + _MOST_TANGENTS, width))
                over_samples(partial(task, columns), len(batch), work * (1 + len(columns)))
        else:
            over_samples(partial(task, np.arange(width)), len(batch), work * (2 if width else 1))
        return values, gradients, outcomes

    def _arguments(
        self,
        course: Course,
        columns: np.ndarray,
        strategy: _Strategy = _FASTEST,
        count: int = 1,
        guesses: np.ndarray = _NO_GUESSES,
        make: Callable[[int], np.ndarray] = slots,
    ) -> tuple[Any, ...]:
        """The first arguments of ``march``, for one thread that has ``count`` samples.

        Their types choose the compiled kernel. The large ones, in time and with Newton's method,
        include the pivoted solver for batches, so that a retry does not compile them again.
        For the same reason, Newton's method has one kernel for steady problems and those in time.
        """
        system, node_count = self.system, len(self._program.ops)
        work = system.workspace(make, node_count, kept=int(course.kept_in.max()) + 1)
        pivoted = None if self.is_steady_and_linear or make is narrow_slots else _NO_PIVOTING
        if strategy.pivots:
            pivoted = Reference(pivoted_lu(system.plan, min(count, WIDTH)))
        newton = loop = adjoints = None
        in_time = bool(self._time_grid.width)
        if system.nonlinearity and system.cubatures:
            newton = newton_workspace(
                make,
                system.nonlinearity,
                system.cubatures,
                system.plan,
                first_front=0 if strategy.pivots else system.first_front,
                times=self._time_grid.table[:, 0] if in_time else np.zeros(1),
                allowed_error=course.allowed_error,
                leap=strategy.leap,
                given=guesses,
            )
        if in_time or newton is not None:
            table = np.require(self._time_grid.table, np.float64, ["C", "W"])
            carried = columns if in_time else NO_NODES
            slopes = rows_of(make, len(carried), node_count)
            loop = TimeLoop(table, carried, slopes, make(course.states.shape[1]))
        if not in_time or newton is not None:
            adjoints = make(node_count if len(columns) and not in_time else 0)
        program, plan = self._references
        optional = (own and Reference(own) for own in (newton, loop))
        return program, Reference(course), plan, Reference(work), pivoted, *optional, adjoints

    def _continued(self, batch: np.ndarray, strategy: _Strategy) -> np.ndarray:
        """First guesses for Newton's method, ``(n, unknowns)``, if the strategy asks for them.

        They come from continuation along the straight line from the typical sample. A stride grows
        after a success and shrinks after a failure. The last solution on the way is returned.
        """
        if not strategy.continues or self.system.nonlinearity is None:
            return _NO_GUESSES
        typical = self.system.nonlinearity.typical
        course = self._job(self.system.plan.nodes).course
        at_typical, _, _ = self._march(course, typical[None].copy(), 0, strategy)
        solutions = np.repeat(at_typical, len(batch), axis=0)
        slopes = np.zeros_like(solutions)
        reached, strides = np.zeros(len(batch)), np.full(len(batch), 0.25)
        for _ in range(_MOST_STRIDES):
            rows = np.flatnonzero((reached < 1) & (strides >= _SHORTEST_STRIDE))
            if not len(rows):
                break
            ahead = np.minimum(strides[rows], 1 - reached[rows])[:, None]
            samples = typical + (reached[rows, None] + ahead) * (batch[rows] - typical)
            predicted = solutions[rows] + ahead * slopes[rows]
            found, _, outcomes = self._march(course, samples, 0, strategy, predicted)
            strides[rows] *= np.where(outcomes, 0.25, 2)
            rows, found, ahead = (array[outcomes == 0] for array in (rows, found, ahead))
            slopes[rows] = (found - solutions[rows]) / ahead
            solutions[rows] = found
            reached[rows] += ahead[:, 0]
        return solutions


class GraphValues:
    """Evaluates nodes of a graph that may still grow, with one ``Evaluator`` until it does."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._size = 0

    def __call__(self, batch: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """``(n, nodes)``, with a row of NaN for a sample at which one of them is not finite."""
        if self._size != self._graph.size:
            self._evaluator = Evaluator(self._graph.program())
            self._size = self._graph.size
        return self._evaluator.values(batch, nodes)[0]
