"""Learns global modes from a model's own answers, which takes no full solve."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..linalg.pod import pod_rank, triangle_of
from ..rom.error_estimate import relative
from ..rom.model import ReducedModel
from ..runtime.allowance import memory
from ..runtime.limits import SPARE_ROOM, chunks
from ..runtime.parallel import Serial, together
from ..training.calibration import Calibration
from ..training.candidate import Candidate
from ..training.context import Training
from ..training.costs import dense_work, work_of_a_solve
from ..training.forecast import Forecast
from ..training.settings import FEWEST_SAMPLES, POOL_SIZE

#: Below this many multiplications a sample, the call itself costs more than the solve.
_LEAST_WORK = 1000

#: Global modes must divide the multiplications by this factor.
_GAIN = 1.1

#: The POD starts from this many answers.
_FIRST_ANSWERS = 64

#: It needs this many for each of its modes.
_PER_MODE = 6

#: A trajectory counts as at most this many answers, since its steps are much alike.
_PER_TRAJECTORY = 4

#: The answers may always cost as much as this many solves on a very small mesh.
_FREE_SOLVES = 200

#: Making a model takes about this many copies of its modes.
_COPIES = 4


def modes_of_answers(
    training: Training, candidate: Candidate, unusual: Sequence[np.ndarray], error: float
) -> np.ndarray | None:
    """The POD modes within ``error`` of a candidate's answers, if they look cheaper online.

    Each column has one mode's coefficients in the candidate's basis. The ``unusual`` samples are
    among those that it learns from. Collective.
    """
    found, comm = None, training.comm
    if training.is_nonlinear and candidate.projection and candidate.projection.is_global:
        return None  # its modes were cut to size, since a second cubature would cost too much
    squares = _weighted_lengths(training, candidate)
    with together(comm):
        if comm.rank == 0 and (most := _most_modes(training, candidate.model)):
            samples = np.vstack([*unusual, training.pool])
            found = _pod(candidate.model, np.sqrt(squares), samples, error, most)
    return comm.bcast(found)


def is_worth_it(compressed: ReducedModel, model: ReducedModel) -> bool:
    return _GAIN * compressed.evaluator.work < model.evaluator.work


class AnswerReference:
    """A model's answers at some samples, with which smaller models are compared. Collective."""

    def __init__(self, training: Training, model: ReducedModel, samples: np.ndarray) -> None:
        self._comm, self._model = training.comm, model
        self._free = [slice(model.port_count), slice(model.port_count + 1, None)]
        self._steps, self._counts = model.time_grid.estimated
        room = max(SPARE_ROOM // (len(self._steps) * len(model.coefficient_nodes)), FEWEST_SAMPLES)
        self._samples = np.array_split(samples[:room], self._comm.size)[self._comm.rank]
        with training.ledger.stopwatch("estimates"), together(self._comm):
            self._answers = model.at_steps(self._samples, model.coefficient_nodes, self._steps)

    def distances(self, smaller: ReducedModel, modes: np.ndarray) -> Forecast:
        """How far the answers are apart, if the unknowns' ``modes`` have these coefficients."""
        with together(self._comm):
            found = smaller.at_steps(self._samples, smaller.unknowns, self._steps)
            sizes = self._norms(self._answers, [slice(None)])
            misses = self._norms(found @ modes.T - self._answers, self._free)
            own = np.nan_to_num(relative(misses, sizes), nan=np.inf)
            own[~np.isfinite(sizes).all(axis=1)] = 0  # the model's own forecast counts those
        samples, distances = map(
            np.concatenate, zip(*self._comm.allgather((self._samples, own)), strict=True)
        )
        return Forecast(samples, np.c_[distances, np.zeros(len(samples))], Calibration())

    def _norms(self, coefficients: np.ndarray, groups: Sequence[slice]) -> np.ndarray:
        """Those of each sample in each sub-space, on some groups of modes."""
        squares = np.sum([self._model.squared_norms(coefficients, own) for own in groups], axis=0)
        return np.sqrt(self._counts @ squares.reshape(-1, len(self._steps), squares.shape[1]))


def _weighted_lengths(training: Training, candidate: Candidate) -> np.ndarray:
    """The squared length of each coefficient's mode on the free dofs, relative to the solution."""
    model, problem = candidate.model, training.problem
    sizes = np.mean([s.norms for s in training.snapshots.kept], axis=0)
    sizes = np.where(sizes > 0, sizes / np.sqrt(len(problem.time_grid)), 1)
    squares = np.zeros(len(model.coefficient_nodes))
    for index, group in enumerate(model.groups):
        if index != model.port_count:  # the Dirichlet dofs keep their own modes
            squares[group.columns] += np.einsum("kii,k->i", group.gram, sizes**-2.0)
    return squares


def _most_modes(training: Training, model: ReducedModel) -> int:
    """The most modes that would be cheaper than the model, fit into memory, and can be learned."""
    work, sizes = model.evaluator.work, np.arange(len(model.unknowns))
    if model.evaluator.system_work * len(model.time_grid) < _LEAST_WORK and not model.nonlinearity:
        return 0
    cheaper = sizes[_GAIN * dense_work(model, sizes) < work].max(initial=0)
    spent = training.ledger.full_solves * work_of_a_solve(training)
    answers = max(spent, _FREE_SOLVES * work_of_a_solve()) / work * _each(model)
    room = memory() / (8 * _COPIES * training.problem.layout.size)
    return int(min(float(cheaper), answers / _PER_MODE, room))


def _each(model: ReducedModel) -> int:
    return min(len(model.time_grid), _PER_TRAJECTORY)


def _pod(
    model: ReducedModel, lengths: np.ndarray, samples: np.ndarray, error: float, most: int
) -> np.ndarray | None:
    """Up to ``most`` modes. Returns None as soon as it is clear that more are needed."""
    # Further answers show the tails better, and are taken while they cost a tenth of a solve.
    spare = int(work_of_a_solve() / model.evaluator.work / 10)
    each, is_used = _each(model), lengths > 0
    triangle, solved, start, stop = np.empty((0, is_used.sum())), 0, 0, _FIRST_ANSWERS // each
    while True:
        blocks = [triangle]
        for some in chunks(stop - start, len(model.time_grid) * len(lengths)):
            rows = _scaled_answers(model, samples[start:stop][some])
            solved += len(rows)
            rows = rows.reshape(-1, len(lengths))[:, is_used] * lengths[is_used]
            blocks = [triangle_of([np.vstack([*blocks, rows])], rows.shape[1], Serial())]
        (triangle,) = blocks
        if not (solved and triangle.size):
            return None
        values = scipy.linalg.svdvals(triangle) / np.sqrt(solved)
        if (needed := max(1, pod_rank(values, error))) > most:
            return None
        if stop >= (wanted := min(max(_PER_MODE * needed // each, spare), POOL_SIZE // 2)):
            break
        start, stop = stop, wanted if 2 * needed < stop * each else min(2 * stop, wanted)
    right = scipy.linalg.svd(triangle, False)[2][:needed]
    coefficients = np.zeros((len(lengths), len(right)))
    coefficients[is_used] = right.T / lengths[is_used, None]
    return coefficients


def _scaled_answers(model: ReducedModel, samples: np.ndarray) -> np.ndarray:
    """The coefficients, ``(n, steps, N)``, of the samples that have an answer.

    Each sample is scaled so that its smallest sub-space has the usual size, over all its steps.
    """
    steps = len(model.time_grid)
    found = model.at_steps(samples, model.coefficient_nodes)
    norms = np.sqrt(model.squared_norms(found).reshape(len(samples), steps, -1).sum(axis=1))
    is_solved = np.isfinite(norms).all(axis=1) & (norms > 0).any(axis=1)
    norms = norms[is_solved]
    usual = norms.sum(axis=0) / max(len(norms), 1)
    scales = np.divide(usual, norms, out=np.zeros_like(norms), where=norms > 0).max(axis=1)
    return (
        found.reshape(len(samples), steps, -1)[is_solved] * scales[:, None, None] / np.sqrt(steps)
    )
