"""Full solutions at single steps, with their states, on each subdomain."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..forms.states import renewed
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Fields, Modes
from ..whole_domain.trajectory import Trajectory
from .terms import Term


@dataclass(frozen=True)
class Moments:
    """``rows`` are n samples at their steps. Mode i of each of ``fields`` is its value at row i."""

    rows: np.ndarray
    fields: dict[int, Fields]

    def amounts(self, term: Term) -> np.ndarray:
        """The values of a term's nodes, at each of the rows."""
        return np.tile(np.eye(len(self.rows)), len(term.table.sources))


def moments_of(
    problem: AffineProblem, picks: Sequence[tuple[np.ndarray, Trajectory, np.ndarray]]
) -> Moments:
    """For each sample, its solution and some of its steps. Collective."""
    scheme, rows, found = problem.scheme, [], []
    for sample, solution, steps in picks:
        own, count = problem.clock.rows(sample[None]), len(scheme.starts)
        first = problem.values(own[:1], scheme.starts)[0] * (
            scheme.owners == np.arange(len(scheme.weights))[:, None]
        )
        states, amounts = list(np.pad(first, ((0, 0), (solution.weights.shape[1], 0)))), []
        for weights, now in zip(
            problem.weights(own), np.pad(solution.weights, ((0, 0), (0, count))), strict=True
        ):
            amounts.append([now, *states])
            states = renewed(weights, now, states)
        rows.append(own[steps])
        found.append(
            np.hstack([solution.columns, scheme.modes])
            @ np.transpose(amounts, (1, 2, 0))[:, :, steps]
        )
    by_source = [problem.layout.on_subdomains(own) for own in np.concatenate(found, axis=2)]
    nodes = np.arange(sum(map(len, rows)))
    fields: dict[int, Fields] = {
        s: [Modes(own[s], nodes) for own in by_source]
        for s, d in problem.subdomains.items()
        if d.is_nonlinear
    }
    return Moments(np.vstack(rows), fields)
