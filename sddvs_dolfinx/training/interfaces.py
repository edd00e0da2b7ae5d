"""The three things in which kinds of problem differ. The rest of training exists once.

Vectors are arrays over the dofs that a rank owns. Every method is collective, unless it says not.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse

from ..online.error_estimate import Sketch
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Separation
from ..whole_domain.trajectory import Guess, Trajectory


@dataclass(frozen=True)
class Snapshot:
    """A full solution on this rank's dofs, its length in each sub-space, and its accuracy.

    All its steps count as one vector.
    """

    sample: np.ndarray
    values: Trajectory
    norms: np.ndarray
    accuracy: float


class FullSolutions(Protocol):
    """How a full solution is got: from the user's own forms, with no splitting."""

    def solve_many(
        self, samples: np.ndarray, accuracy: float
    ) -> Iterator[tuple[np.ndarray | Trajectory, float]]:
        """Each sample's solution, with ``accuracy`` if it was iterated to that, and else zero."""

    def expect(self, guess: Guess | None, is_test: bool) -> None:
        """Before ``solve_many``: a model's answers, and whether they are about to be judged."""

    def round_off(self, solutions: np.ndarray) -> np.ndarray:
        """For each column, a change such as round-off makes in a solve like the last."""

    def adjoint_solutions(self, loads: np.ndarray) -> np.ndarray:
        """A⁻ᵀ times each column, to a few digits, with the matrix of the last solution."""


class Reduction(Protocol):
    """How the reduced system is made, and so how it is solved for a sample."""

    def fit(self, snapshots: Sequence[Snapshot], cutoff: float) -> Separation:
        """Modes that miss each dof by ``cutoff`` of the solution's size, and their equations."""

    def novelty(self, known: Sequence[Snapshot], new: Sequence[Snapshot]) -> float:
        """The mean relative distance of ``new`` from what ``known`` teach, at no cost of a fit."""


class Estimator(Protocol):
    """How the error is estimated with no full solve."""

    def sketch(self, s: int, separation: Separation) -> Sketch:
        """What the online estimate needs of subdomain ``s``. Not collective."""

    def probes(self, s: int) -> scipy.sparse.csr_array:
        """What the sketch tests a residual on subdomain ``s`` with, in columns. Not collective."""

    def splitting_errors(self, samples: np.ndarray, solutions: Sequence[Trajectory]) -> np.ndarray:
        """The relative error that numerical separation causes in each of ``solutions``."""

    def for_problem(self, problem: AffineProblem, tangent: AffineProblem) -> "Estimator":
        """The same estimate, for a finer separation of the same problem."""
