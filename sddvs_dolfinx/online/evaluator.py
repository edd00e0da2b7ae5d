"""Evaluates nodes of a program, and their gradients, for batches of samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from . import lane_solver as solver
from . import threads
from .interpreter import backward, forward, schedule
from .jit import kernel
from .lanes import WIDTH, load, slots, spread, store
from .operations import Op
from .pivoted_solver import PivotedSystem
from .program import ONE, Graph, Program
from .sparsity import Element, Plan, analyse

_NO_NODES = np.empty(0, np.int64)
_NO_SYSTEM = analyse([], _NO_NODES)


class _Job(NamedTuple):
    before: np.ndarray  # the nodes to compute before the system is solved
    after: np.ndarray
    targets: np.ndarray
    checked: np.ndarray  # the nodes that must be finite


class Evaluator:
    """A program, in which ``unknowns`` are the solution of the system made of ``elements``.

    A sample for which a wanted node or one of ``guards`` is not finite, or the system is
    singular, gives a row of NaN. A derivative that does not exist is not finite, and spoils no
    other.
    """

    def __init__(
        self,
        program: Program,
        elements: Sequence[Element] = (),
        unknowns: np.ndarray = _NO_NODES,
        guards: np.ndarray = _NO_NODES,
    ) -> None:
        self._program, self._elements = program, elements
        self._unknowns, self._guards = unknowns, guards
        self._plan = analyse(elements, unknowns) if len(unknowns) else _NO_SYSTEM
        self._factors = np.concatenate(
            [_NO_NODES, *(nodes for e in elements for nodes in (e.factors, e.load_factors))]
        )
        #: About the multiplications that one sample takes.
        self.work = self._plan.work + len(program.operands) + 10 * len(program.ops)

    def values(self, batch: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes' values, ``(n, nodes)``, and the indices of the samples that failed."""
        values, _, failed = self._run(batch, nodes, 0)
        return values, failed

    def gradients(self, batch: np.ndarray, nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes' derivatives, ``(n, nodes, d)``, and the samples that failed."""
        _, gradients, failed = self._run(batch, nodes, batch.shape[1])
        return gradients, failed

    def _run(self, batch: np.ndarray, targets: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
        job, plan = self._job(np.array(targets, np.int64))
        batch = np.require(batch, np.float64, ["C", "W"])
        values = np.empty((len(batch), len(targets)))
        gradients = np.empty((len(batch), len(targets), width))
        doubtful = np.zeros(len(batch), bool)

        def task(rows: slice) -> None:
            room = slots(len(self._program.ops)), slots(len(self._program.ops) * (width > 0))
            arrays = (array[rows] for array in (batch, values, gradients, doubtful))
            _sweep(self._program, job, plan, solver.workspace(plan), *room, *arrays)

        threads.over_samples(task, len(batch), self.work)
        failed = np.flatnonzero(doubtful)
        if plan is not _NO_SYSTEM:
            for start in range(0, len(failed), WIDTH):
                rows = failed[start : start + WIDTH]
                values[rows], gradients[rows], doubtful[rows] = self._pivot(job, batch[rows], width)
            failed = failed[doubtful[failed]]
        values[failed] = gradients[failed] = np.nan
        return values, gradients, failed

    def _job(self, targets: np.ndarray) -> tuple[_Job, Plan]:
        checked = np.concatenate([targets, self._guards])
        needed = schedule(self._program, checked)
        solves = bool(needed[self._unknowns].any())
        if solves:
            needed |= schedule(self._program, self._factors)
        nodes = np.flatnonzero(needed & (self._program.ops != Op.GIVEN))
        split = np.searchsorted(nodes, self._unknowns[0]) if solves else len(nodes)
        job = _Job(nodes[:split], nodes[split:], targets, checked)
        return job, self._plan if solves else _NO_SYSTEM

    def _pivot(self, job: _Job, batch: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
        """``_sweep`` for one group of samples, with a pivoted solve."""
        program, count = self._program, len(batch)
        flat_values, flat_adjoints = slots(len(program.ops)), slots(len(program.ops))
        values, adjoints = (a.reshape(-1, WIDTH)[:, :count] for a in (flat_values, flat_adjoints))
        values[ONE], values[1 : 1 + batch.shape[1]] = 1, batch.T
        forward(program, job.before, flat_values)
        gradients = np.empty((count, len(job.targets), width))
        with np.errstate(all="ignore"):
            system = PivotedSystem(self._elements, self._unknowns, values)
            values[self._unknowns] = system.solution.T
            forward(program, job.after, flat_values)
            for index, target in enumerate(job.targets if width else ()):
                flat_adjoints[:] = 0
                adjoints[target] = 1
                backward(program, job.after, flat_values, flat_adjoints)
                system.pass_adjoints(adjoints)
                backward(program, job.before, flat_values, flat_adjoints)
                gradients[:, index] = adjoints[1 : 1 + width].T
        finite = np.isfinite(values[job.checked]).all(axis=0)
        return values[job.targets].T, gradients, system.singular | ~finite


class GraphValues:
    """Evaluates nodes of a graph that may still grow, with one ``Evaluator`` until it does."""

    def __init__(self, graph: Graph) -> None:
        self._graph, self._size = graph, 0

    def __call__(self, batch: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """``(n, nodes)``, with a row of NaN for a sample at which one of them is not finite."""
        if self._size != self._graph.size:
            self._evaluator, self._size = Evaluator(self._graph.program()), self._graph.size
        return self._evaluator.values(batch, nodes)[0]


@kernel
def _sweep(
    program: Program,
    job: _Job,
    plan: Plan,
    work: solver.Workspace,
    values: np.ndarray,
    adjoints: np.ndarray,
    batch: np.ndarray,
    results: np.ndarray,
    gradients: np.ndarray,
    doubtful: np.ndarray,
) -> None:
    """Take a batch through the program, ``WIDTH`` samples at a time."""
    before, after, targets, checked = job
    width, solves = batch.shape[1], len(plan.nodes) > 0
    flags = np.zeros(WIDTH, np.bool_)
    for start in range(0, len(batch), WIDTH):
        count = min(WIDTH, len(batch) - start)
        store(values, ONE, spread(1.0))
        for lane in range(WIDTH):
            flags[lane] = False
            for column in range(width):
                values[(1 + column) * WIDTH + lane] = batch[start + min(lane, count - 1), column]
        forward(program, before, values)
        if solves:
            solver.solve(plan, work, values, flags)
            forward(program, after, values)
        for lane in range(count):
            for index in range(len(targets)):
                results[start + lane, index] = values[np.uint64(targets[index] * WIDTH + lane)]
        poison = spread(0.0)  # stays zero unless it meets a value that is not finite
        for node in checked:
            poison += load(values, node) * spread(0.0)

        if gradients.shape[2]:
            if solves:
                solver.multiply(plan, work.solution, work.products)
            for index in range(len(targets)):
                store(adjoints, targets[index], spread(1.0))
                if solves:
                    backward(program, after, values, adjoints)
                    solver.solve_adjoint(plan, work, adjoints)
                backward(program, before, values, adjoints)
                for column in range(width):
                    for lane in range(count):
                        slope = adjoints[(1 + column) * WIDTH + lane]
                        gradients[start + lane, index, column] = slope
                    store(adjoints, 1 + column, spread(0.0))

        store(values, ONE, poison)
        for lane in range(count):
            doubtful[start + lane] = flags[lane] or values[lane] != 0
