"""What one call to ``train`` works with, and how it starts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..outputs.collection import Outputs
from ..outputs.tables import Key, Table
from ..parallel import Comm
from ..subdomains.affine_problem import AffineProblem
from . import factor_checks
from .interfaces import Estimator, FullSolutions, Snapshot
from .ledger import Ledger
from .output_promise import Promise, first_promises
from .residual_sketch import Sketcher, draw_probes
from .snapshots import FIRST_SOLVES, SPREAD_OVER_ERROR, Snapshots

#: Samples on which the factors are checked, and from which the local solves take their inputs.
_POOL = 4096

#: A smaller spread is round-off, and a smaller aim cannot be met in double precision.
_LEAST_SPREAD, LEAST_AIM = 1e-12, 1e-13


@dataclass(frozen=True)
class Training:
    """The same on all ranks, but for each one's share of ``problem`` and of the snapshots.

    Attributes:
        goal: The mean relative error that the solution must keep. At most ``tol``.
        aim: What training works towards. It falls below ``goal`` for the sake of the outputs.
        least_aim: How far it may fall.
        tables: The points of the outputs that are not linear, by name.
        typical: The sample whose operator stands for all others.
    """

    problem: AffineProblem
    snapshots: Snapshots
    estimator: Estimator
    ledger: Ledger
    generator: np.random.Generator
    pool: np.ndarray
    typical: np.ndarray
    goal: float
    aim: float
    outputs: Outputs
    tables: dict[str, dict[Key, Table]]
    promises: dict[str, Promise]
    least_aim: float = LEAST_AIM

    @property
    def comm(self) -> Comm:
        return self.problem.layout.comm

    def draw(self, count: int) -> np.ndarray:
        return self.problem.inputs.draw(count, self.generator)

    def solve(self, samples: np.ndarray) -> list[Snapshot]:
        """Full solutions, which later fits learn from. Collective."""
        return self.snapshots.solve(samples, self.aim)

    def with_aim(self, aim: float) -> "Training":
        """The same training with an aim that is no higher. Collective."""
        aim = min(self.aim, max(aim, self.least_aim))
        self.snapshots.sharpen_for(aim)
        return replace(self, aim=aim)

    def with_problem(self, problem: AffineProblem) -> "Training":
        """The same training on a finer separation. Collective."""
        return replace(self, problem=problem, estimator=self.estimator.for_problem(problem))


def begin(
    problem: AffineProblem,
    full: FullSolutions,
    outputs: Outputs,
    tolerances: Mapping[str, float],
    seed: int,
    ledger: Ledger,
) -> Training:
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
        aim = min(aim, max(spread / SPREAD_OVER_ERROR, LEAST_AIM))
    tables, promises = {}, {}
    if outputs.items:
        with ledger.stopwatch("outputs"):
            if outputs.names:
                promises = first_promises(outputs, tolerances, snapshots, full, problem.layout)
            tables = outputs.tables(problem.layout)
    return Training(
        problem,
        snapshots,
        estimator,
        ledger,
        generator,
        pool,
        typical,
        aim,
        aim,
        outputs,
        tables,
        promises,
    )
