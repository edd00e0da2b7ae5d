"""What one call of ``train`` works with."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..full_order.trajectory import Guess
from ..hyperreduction.tables import Key, PointTable
from ..hyperreduction.tangent import Tangent, with_tangents
from ..hyperreduction.terms import NonlinearTerm
from ..outputs.collection import Outputs
from ..runtime.parallel import Comm
from ..subdomains.affine_problem import AffineProblem
from .calibration import Calibration
from .components import Components
from .estimator import ResidualEstimator
from .ledger import Ledger
from .output_tolerance import OutputTolerance
from .request import TrainingRequest
from .snapshots import Snapshot, Snapshots


class Accuracies(NamedTuple):
    """The relative errors that empirical interpolation may make in the coefficients."""

    equations: float
    outputs: float


@dataclass(frozen=True)
class Training:
    """The state of a training. Each rank has its own share of the subdomains and the dofs.

    Only four of its parts change in place, and each of them only grows or learns: ``snapshots``,
    ``calibration``, ``ledger`` and ``generator``. Any other change makes a new ``Training``.

    Attributes:
        request: The user's arguments.
        assemble: Makes the affine problem for given accuracies of the empirical interpolation.
        accuracies: Those with which ``problem`` was made.
        problem: The affine terms of the equations, by subdomain.
        nonlinear_terms: The nonlinear terms of this rank's subdomains.
        tangents: The Jacobian of each of those terms at the typical solution.
        tangent: ``problem`` with those Jacobians as further terms. If there are none, it is
            ``problem`` itself.
        outputs: The outputs and derived fields.
        tables: The points of the outputs that are not linear, by name.
        output_tolerances: The error that each output is allowed, by name.
        components: The components of a vector space, each of which must keep ``tol`` too.
        pool: Many random samples.
        rows: The same samples, each with the columns of a random step of the time grid.
        typical: The row whose operator stands for all others.
        goal: The mean relative error that the solution must keep. It is ``tol``, or less if the
            solution hardly varies.
        aim: The error that training works towards. It falls below ``goal`` if an output or a
            component needs that.
        least_aim: How far the aim may fall.
    """

    request: TrainingRequest
    assemble: Callable[[float, float], AffineProblem]
    accuracies: Accuracies
    problem: AffineProblem
    nonlinear_terms: dict[int, list[NonlinearTerm]]
    tangents: dict[int, list[Tangent]]
    tangent: AffineProblem
    outputs: Outputs
    tables: dict[str, dict[Key, PointTable]]
    output_tolerances: dict[str, OutputTolerance]
    components: Components
    pool: np.ndarray
    rows: np.ndarray
    typical: np.ndarray
    goal: float
    aim: float
    least_aim: float
    estimator: ResidualEstimator
    snapshots: Snapshots
    calibration: Calibration
    ledger: Ledger
    generator: np.random.Generator

    @property
    def comm(self) -> Comm:
        return self.problem.layout.comm

    @property
    def is_nonlinear(self) -> bool:
        return self.tangent is not self.problem

    @property
    def has_interpolation(self) -> bool:
        """Whether a coefficient of the equations is replaced by its empirical interpolant."""
        return bool(len(self.problem.defects))

    @property
    def may_lower_aim(self) -> bool:
        """Whether an output or a component could ask for a lower aim, and get it."""
        return bool(self.output_tolerances or self.components) and self.aim > self.least_aim

    def draw(self, count: int) -> np.ndarray:
        """New random samples, which are the same on every rank."""
        return self.problem.sampled.draw(count, self.generator)

    def draw_apart(self, count: int) -> np.ndarray:
        """The same from a stream of their own, so that their number changes no later sample.

        That number follows a model's cost. Two trainings that differ only in their subdomains are
        thus tested on the same solves.
        """
        return self.problem.sampled.draw(count, self.generator.spawn(1)[0])

    def solve(
        self, samples: np.ndarray, guess: Guess | None = None, is_test: bool = True
    ) -> list[Snapshot]:
        """New snapshots, from which all later fits learn. Collective."""
        return self.snapshots.solve(samples, self.aim, guess, is_test)

    def with_aim(self, aim: float) -> "Training":
        """The same training with a lower aim, as far as that is allowed. Collective."""
        aim = min(self.aim, max(aim, self.least_aim))
        self.snapshots.refine_for(aim)
        return replace(self, aim=aim)

    def with_accuracies(self, accuracies: Accuracies) -> "Training":
        """The same training on terms that are interpolated and assembled anew. Collective."""
        problem = self.assemble(*accuracies)
        tangent = with_tangents(problem, self.tangents)
        estimator = self.estimator.for_problem(problem, tangent)
        return replace(
            self, accuracies=accuracies, problem=problem, tangent=tangent, estimator=estimator
        )
