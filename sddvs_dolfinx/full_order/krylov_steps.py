"""The trajectories of a long linear loop, with far fewer substitutions than steps.

If all steps share the matrix A, the solution of step j is

    x_j = A⁻¹ f_j + Σ_k A⁻¹ M_k s_kj,

where s_k are the states, M_k = ∂L/∂s_k, and f_j holds L(0) and the Dirichlet data. A scheme that
damps keeps its states in a small Krylov space. So every vector is held as coordinates in one
orthonormal basis, and A⁻¹ M_k is applied only to the part of a state that it has not met before.
The other steps are small dense products. All of this comes from the user's unsplit forms and from
one sample alone, so these trajectories may test a surrogate.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse

from ..linalg.pod import pod_rank
from ..runtime.limits import SPARE_ROOM
from ..runtime.precision import EPSILON, ROUND_OFF
from ..stages.stage import Stage
from .checks import LAST_DIGIT
from .interfaces import SolveRequest
from .linear_steps import LinearSteps
from .loop import StageLoop, trajectory_accuracy
from .step_loads import StepLoads
from .trajectory import Trajectory

#: A new direction costs about as much as two plain steps, so there may be this many for each step.
_DIRECTIONS_PER_STEP = 0.5

#: Beyond this many directions, making one orthogonal to the others costs many substitutions.
_MOST_DIRECTIONS = 128

#: A scheme that magnifies a random state by more than this is left to the plain loop.
_GROWTH = 10

#: That state is followed down to this share of what a single mode typically has of it.
_FAINT = 0.03


class _UnfitError(Exception):
    """The loop does not stay in a small space, or magnifies what is left out."""


class _KrylovBasis:
    """Orthonormal vectors that are added as they are needed, up to a fixed number."""

    def __init__(self, room: int, size: int) -> None:
        self._vectors = np.empty((room, size))
        self.room, self.count = room, 0

    def coordinates(self, x: np.ndarray) -> np.ndarray:
        """Extend the basis to hold x, by Gram-Schmidt twice, and return x's coordinates."""
        found, known = np.zeros(self.room), self._vectors[: self.count]
        for _ in range(2):
            along = known @ x
            x = x - along @ known
            found[: self.count] += along
        if not (rest := np.sqrt(x @ x)) <= EPSILON * np.sqrt(found @ found):
            if self.count == self.room or not np.isfinite(rest):
                raise _UnfitError
            self._vectors[self.count], found[self.count] = x / rest, rest
            self.count += 1
        return found

    def expanded(self, coordinates: np.ndarray) -> np.ndarray:
        return coordinates[..., : self.count] @ self._vectors[: self.count]


class _Response:
    """A linear map in the coordinates of a basis, which is evaluated once for each direction."""

    def __init__(self, basis: _KrylovBasis, evaluate: Callable[[np.ndarray], np.ndarray]) -> None:
        self._basis, self._evaluate = basis, evaluate
        #: The map on the directions met so far, and the projector onto all other directions.
        self._known, self._others = np.zeros((basis.room, basis.room)), np.eye(basis.room)

    def __call__(self, state: np.ndarray, negligible: float) -> np.ndarray:
        """The image of a vector that is at most ``negligible`` away from ``state``."""
        new = state @ self._others
        if new @ new > negligible**2:
            new = new @ self._others  # removes the round-off of the first projection
            new /= np.sqrt(new @ new)
            image = self._basis.coordinates(self._evaluate(self._basis.expanded(new)))
            self._known += new[:, None] * image
            self._others -= new[:, None] * new
        return state @ self._known


class KrylovSteps:
    """A ``SnapshotSource`` that leaves all samples to ``loop`` once one has proved unfit."""

    def __init__(
        self, loop: StageLoop, stage: Stage, solver: LinearSteps, loads: StepLoads
    ) -> None:
        self._loop, self._stage, self._solver, self._loads = loop, stage, solver, loads
        self._system = solver.linear.system
        self._steps = len(stage.binding.time_grid)
        self._room = min(int(_DIRECTIONS_PER_STEP * self._steps), _MOST_DIRECTIONS)
        self._is_fit = True
        #: L(0) at all steps, as a product of weights and a few vectors.
        self._load_factors: tuple[np.ndarray, np.ndarray] | None = None

    @staticmethod
    def applies(solver: LinearSteps, loads: StepLoads) -> bool:
        """Whether a serial loop has one matrix, one sub-space, and room for all its loads."""
        system = solver.linear.system
        steps, description = len(system.binding.time_grid), system.description
        is_simple = system.comm.size == 1 and system.free.count == 1
        has_one_matrix = description.loads_per_matrix == steps and loads.has_fixed_derivatives
        vectors = loads.kinds.max() + min(steps, _MOST_DIRECTIONS)
        has_room = max(vectors * len(system.rows), steps * len(system.fixed)) < SPARE_ROOM
        return is_simple and has_one_matrix and description.allows_direct_solver and has_room

    def snapshots(
        self, samples: np.ndarray, request: SolveRequest
    ) -> Iterator[tuple[Trajectory, float]]:
        accuracy = trajectory_accuracy(request)
        for sample in samples:
            if found := self._tried(sample, request, accuracy):
                yield found, accuracy
            else:
                yield from self._loop.snapshots(sample[None], request)

    def _tried(
        self, sample: np.ndarray, request: SolveRequest, accuracy: float
    ) -> Trajectory | None:
        if self._is_fit and accuracy > self._steps * LAST_DIGIT:
            try:
                with self._stage.binding.varying() as assign:
                    return self._trajectory(sample, request, accuracy, assign)
            except _UnfitError:
                self._is_fit = False
        return None

    def _trajectory(
        self,
        sample: np.ndarray,
        request: SolveRequest,
        accuracy: float,
        assign: Callable[[np.ndarray], None],
    ) -> Trajectory:
        """Half of ``accuracy`` is shared among the steps, and half goes to the compression."""
        stage, size = self._stage, len(self._system.rows)
        rows = stage.binding.time_grid.rows(sample[None], slice(None))
        weights, starts = stage.states.weights(rows), stage.states.first(rows[0])
        stage.u.assign(*starts, first=1)
        plain = {0: self._solver.solve(rows[0], 0, request)}  # factorises A, and checks it
        basis = _KrylovBasis(self._room, size)
        responses = [
            (k, _Response(basis, partial(self._response, matrix)))
            for k, matrix in self._loads.derivatives().items()
        ]
        forced = self._forced(basis, rows, assign)
        states = np.array([basis.coordinates(start) for start in starts])
        run = _run(responses, weights, states, forced, accuracy / 2 / self._steps)
        self._require_damping(basis, responses, weights)

        typical = stage.binding.time_grid.typical
        for index in sorted({typical, self._steps - 1} - {0}):
            stage.u.assign(*basis.expanded(run[index, 1:]), first=1)
            self._loads.assemble_next()
            plain[index] = self._solver.solve(rows[index], index, request)
        solutions = run[:, 0]
        largest = np.linalg.norm(solutions, axis=1).max()
        misses = [np.linalg.norm(basis.expanded(solutions[j]) - x) for j, x in plain.items()]
        if not (self._loads.is_trusted and np.max(misses) <= accuracy * largest):
            raise _UnfitError
        self._loop.remember(rows[typical], [list(basis.expanded(run[typical]))])

        used = solutions[:, : max(basis.count, 1)]
        left, values, right = scipy.linalg.svd(used, False, lapack_driver="gesvd")
        rank = max(1, pod_rank(values, accuracy / 2))
        return Trajectory(basis.expanded(values[:rank, None] * right[:rank]).T, left[:, :rank])

    def _forced(
        self, basis: _KrylovBasis, rows: np.ndarray, assign: Callable[[np.ndarray], None]
    ) -> np.ndarray:
        """The coordinates of A⁻¹ f_j, with a row for each step."""
        system, loads = self._system, self._loads
        if self._load_factors is None or loads.is_random:
            # Divided by its pivot, each entry has the units of the solution, even under a penalty.
            units = system.scaling.rows * system.scaling.columns
            _, firsts, places = np.unique(loads.kinds, return_index=True, return_inverse=True)
            distinct = np.empty((len(firsts), len(units)))
            for load, index in zip(distinct, firsts, strict=True):
                assign(rows[index])
                load[:] = units * loads.at_zero(loads.kinds[index])
            amounts, vectors = _low_rank(distinct, self._room)
            self._load_factors = amounts[places], vectors / units
        data = np.empty((len(rows), len(system.fixed)))
        for own, row in zip(data, rows, strict=True):
            assign(row)
            own[:] = self._stage.boundary.values()
        of_loads, vectors = self._load_factors
        of_data, patterns = _low_rank(data, self._room)
        solutions = [self._solved(vector.copy()) for vector in vectors]
        solutions += [self._solved(np.zeros(len(system.rows)), pattern) for pattern in patterns]
        images = np.reshape([basis.coordinates(x) for x in solutions], (-1, self._room))
        return np.hstack([of_loads, of_data]) @ images

    def _require_damping(
        self, basis: _KrylovBasis, responses: Sequence[tuple[int, _Response]], weights: np.ndarray
    ) -> None:
        """Run the scheme from random states, with no load.

        An unstable scheme blows up from round-off, which a smooth Krylov space may never see.
        """
        size = len(self._system.rows)
        noise = np.random.default_rng(0).uniform(-1, 1, (weights.shape[1], size))
        states = np.array([basis.coordinates(x / np.linalg.norm(x)) for x in noise])
        unloaded = np.zeros((self._steps, self._room))
        run = _run(responses, weights, states, unloaded, _FAINT / np.sqrt(size))
        if not np.linalg.norm(run[:, 0], axis=1).max() <= _GROWTH:
            raise _UnfitError

    def _response(self, matrix: scipy.sparse.csr_matrix, state: np.ndarray) -> np.ndarray:
        return self._solved(matrix @ state)

    def _solved(self, load: np.ndarray, data: np.ndarray | None = None) -> np.ndarray:
        if data is None:
            load[self._system.fixed] = 0
        else:
            load = self._system.lifted(load, data)
        return self._solver.linear.inverse.applied(load)


def _run(
    responses: Sequence[tuple[int, _Response]],
    weights: np.ndarray,
    states: np.ndarray,
    forced: np.ndarray,
    share: float,
) -> np.ndarray:
    """Each step's solution and the states before it, ``(steps, 1 + states, coordinates)``.

    A step may leave out ``share`` of the largest length that a state has had.
    """
    run = np.empty((len(forced), 1 + len(states), forced.shape[1]))
    run[:, 0] = forced
    squares = [0.0] * len(states)
    with np.errstate(all="ignore"):
        for step, update in zip(run, weights, strict=True):
            step[1:] = states
            for k, response in responses:
                squares[k] = max(squares[k], states[k] @ states[k])
                step[0] += response(states[k], share * squares[k] ** 0.5)
            states = update @ step
    if not np.isfinite(run).all():
        raise _UnfitError
    return run


def _low_rank(rows: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite ``rows``, and return W and V with rows = W V up to round-off.

    This is Gram-Schmidt with pivoting, whose cost grows with the rank alone.
    """
    amounts, vectors = np.empty((most, len(rows))), np.empty((most, rows.shape[1]))
    squares = np.vecdot(rows, rows)
    negligible = ROUND_OFF**2 * squares.max()
    for rank in range(most):
        if not np.isfinite(longest := squares.max()):
            break
        if longest <= negligible:
            return amounts[:rank].T, vectors[:rank]
        vectors[rank] = rows[squares.argmax()] / np.sqrt(longest)
        amounts[rank] = rows @ vectors[rank]
        rows -= amounts[rank, :, None] * vectors[rank]
        squares = np.vecdot(rows, rows)
    raise _UnfitError
