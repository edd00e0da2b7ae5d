"""Solutions at single time steps, with their states, on the subdomains that are nonlinear."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..full_order.trajectory import Trajectory
from ..stages.states import renewed
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Fields, Modes
from .terms import NonlinearTerm

#: A sample, its full solution, the steps to take from it, and its weight.
type Pick = tuple[np.ndarray, Trajectory, np.ndarray, float]


@dataclass(frozen=True)
class Instants:
    """The solution and the states on one subdomain, at n instants.

    Attributes:
        rows: Each instant's sample, followed by its step's row of the time grid.
        weights: The factor that scales each solution to the typical size, ``(n,)``.
        fields: The solution and each state. Mode i of a field is its value at instant i.
    """

    rows: np.ndarray
    weights: np.ndarray
    fields: Fields

    @staticmethod
    def of(rows: np.ndarray, weights: np.ndarray, vectors: Iterable[np.ndarray]) -> "Instants":
        """From the values of each field, ``(dofs, n)``."""
        return Instants(rows, weights, [Modes(own, np.arange(len(rows))) for own in vectors])

    def joined(self, other: "Instants | None", most: int | None = None) -> "Instants":
        """These instants and then the others, up to ``most`` in all."""
        if other is None:
            return self
        rows = np.vstack([self.rows, other.rows])[:most]
        weights = np.append(self.weights, other.weights)[:most]
        pairs = zip(self.fields, other.fields, strict=True)
        vectors = (np.hstack([a.vectors, b.vectors])[:, :most] for a, b in pairs)
        return Instants.of(rows, weights, vectors)

    def coefficients(self, term: NonlinearTerm) -> np.ndarray:
        """The coefficients of the modes that a term uses: an identity matrix for each field."""
        return np.tile(np.eye(len(self.rows)), len(term.table.sources))


def rows_of(problem: AffineProblem, picks: Sequence[Pick]) -> np.ndarray:
    """The ``rows`` of the picked instants."""
    return np.vstack([problem.time_grid.rows(sample[None], steps) for sample, _, steps, _ in picks])


def instants_of(
    problem: AffineProblem, picks: Sequence[Pick], everywhere: bool = False
) -> dict[int, Instants]:
    """The picked instants on this rank's nonlinear subdomains, or on all. Collective."""
    values = [_with_states(problem, *pick[:3]) for pick in picks]
    fields = [problem.layout.on_subdomains(field) for field in np.concatenate(values, axis=2)]
    rows = rows_of(problem, picks)
    weights = np.concatenate([np.full(len(steps), weight) for _, _, steps, weight in picks])
    return {
        s: Instants.of(rows, weights, (field[s] for field in fields))
        for s, subdomain in problem.subdomains.items()
        if subdomain.is_nonlinear or everywhere
    }


def _with_states(
    problem: AffineProblem, sample: np.ndarray, solution: Trajectory, steps: np.ndarray
) -> np.ndarray:
    """The solution and the states that enter some steps, ``(1 + states, owned dofs, steps)``.

    A state is a combination of the trajectory's columns and the initial values' modes, so the time
    scheme is replayed on the coefficients of those.
    """
    scheme, rows = problem.scheme, problem.time_grid.rows(sample[None])
    is_owner = scheme.owners == np.arange(len(scheme.weights))[:, None]
    initial = problem.values(rows[:1], scheme.starts)[0] * is_owner
    states = list(np.pad(initial, ((0, 0), (solution.weights.shape[1], 0))))
    solutions = np.pad(solution.weights, ((0, 0), (0, len(scheme.starts))))
    history = []
    for weights, current in zip(problem.weights(rows), solutions, strict=True):
        history.append([current, *states])
        states = renewed(weights, current, states)
    columns = np.hstack([solution.columns, scheme.modes])
    return columns @ np.transpose(history, (1, 2, 0))[:, :, steps]
