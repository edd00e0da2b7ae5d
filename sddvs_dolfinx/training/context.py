"""What one call to ``train`` works with, and how it starts."""

from dataclasses import dataclass, replace

import numpy as np

from ..parallel import Comm
from ..subdomains.affine_problem import AffineProblem
from . import factor_checks
from .interfaces import Estimator, FullSolutions, Snapshot
from .ledger import Ledger
from .residual_sketch import Sketcher, draw_probes
from .snapshots import Snapshots

#: Samples on which the factors are checked, and from which the local solves take their inputs.
_POOL = 4096

#: Solves before the first fit. Fewer leave the first model so poor that it costs a round.
FIRST_SOLVES = 8

#: An error below ``tol`` could still swamp a smaller spread, and with it every statistic.
_SPREAD_OVER_AIM = 100

#: A smaller spread is round-off, and a smaller aim cannot be met in double precision.
_LEAST_SPREAD, _LEAST_AIM = 1e-12, 1e-13


@dataclass(frozen=True)
class Training:
    """The same on all ranks, but for each one's share of ``problem`` and of the snapshots.

    Attributes:
        aim: The mean relative error of the solution that training works towards. At most ``tol``.
        typical: The sample whose operator stands for all others.
    """

    problem: AffineProblem
    snapshots: Snapshots
    estimator: Estimator
    ledger: Ledger
    generator: np.random.Generator
    pool: np.ndarray
    typical: np.ndarray
    aim: float

    @property
    def comm(self) -> Comm:
        return self.problem.layout.comm

    def draw(self, count: int) -> np.ndarray:
        return self.problem.inputs.draw(count, self.generator)

    def solve(self, samples: np.ndarray) -> list[Snapshot]:
        """Full solutions, which later fits learn from. Collective."""
        return self.snapshots.solve(samples, self.aim)

    def with_problem(self, problem: AffineProblem) -> "Training":
        """The same training on a finer separation. Collective."""
        return replace(self, problem=problem, estimator=self.estimator.for_problem(problem))


def begin(problem: AffineProblem, full: FullSolutions, seed: int, ledger: Ledger) -> Training:
    """Check the factors, solve the first samples, and fit the aim to their spread. Collective."""
    # Not the stream of problem.sample or validate, whatever their seeds.
    generator = np.random.default_rng([seed, 4])
    pool = problem.inputs.draw(_POOL, generator)
    factor_checks.refuse_undefined_factors(problem, pool)
    factor_checks.warn_of_sign_changes(problem, pool)
    typical = problem.layout.comm.bcast(factor_checks.typical_sample(problem, pool))

    snapshots, aim = Snapshots(full, problem.layout, ledger), ledger.tol
    snapshots.solve(typical[None], aim)
    with ledger.stopwatch("estimates"):
        probes = draw_probes(problem.layout, full, seed)
        estimator = Sketcher(problem, probes, np.vstack([typical, pool[:255]]))
    snapshots.solve(problem.inputs.draw(FIRST_SOLVES - 1, generator), aim)
    if (spread := snapshots.spread()) > _LEAST_SPREAD:
        aim = min(aim, max(spread / _SPREAD_OVER_AIM, _LEAST_AIM))
    return Training(problem, snapshots, estimator, ledger, generator, pool, typical, aim)
