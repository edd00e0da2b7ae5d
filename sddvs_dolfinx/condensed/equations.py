"""What port modes and global modes share: the projection of the equations on given modes."""

from functools import cached_property

import numpy as np

from ..hyperreduction.fitter import CubatureFitter
from ..hyperreduction.term_sites import CubatureSetup
from ..kernels.sparsity import Superelement
from ..subdomains.affine_problem import AffineProblem, Subdomain
from ..subdomains.modes import Projection
from ..training.context import Training
from .energy import Energy, energy_of
from .in_time import with_states
from .snapshot_columns import sizes_of, weights_of


class ReducedEquations:
    """Adds the states and the nonlinear terms to a projection of the linear terms. Collective.

    Attributes:
        dof_sizes: The typical size of a dof in each sub-space.
        is_symmetric: For each of this rank's subdomains, whether its superelement is.
    """

    def __init__(self, training: Training) -> None:
        self._training, problem = training, training.problem
        sizes = sizes_of(problem, training.snapshots.kept).mean(axis=0)
        self.dof_sizes = np.where(sizes > 0, sizes, 1)
        self.is_symmetric = {
            s: len(sizes) == 1 and _is_symmetric(subdomain, problem, training.rows[:3])
            for s, subdomain in problem.subdomains.items()
        }
        setup = CubatureSetup(
            problem,
            training.nonlinear_terms,
            training.tangents,
            training.typical,
            self.dof_sizes,
            training.estimator.probes,
            training.estimator.stiffness,
            training.aim,
            training.ledger.deadline.has_passed_here,
        )
        self._cubatures = CubatureFitter(setup)

    @cached_property
    def energy(self) -> Energy:
        """That of a mixed space."""
        return energy_of(self._training)

    def completed(
        self, projection: Projection, tests: dict[int, np.ndarray], known: np.ndarray, cutoff: float
    ) -> Projection:
        """The projection of the whole equations.

        Args:
            projection: The modes and the superelements of the linear terms.
            tests: The test modes of this rank's subdomains that have states or nonlinear terms.
            known: The nodes of the modes' coefficients that are not unknowns.
            cutoff: The relative error that the modes leave in each dof.
        """
        training, problem = self._training, self._training.problem
        if len(problem.scheme.weights):
            known = np.append(problem.boundary_factors, known)
            projection = with_states(problem, projection, tests, known)
        if not (training.is_nonlinear and len(projection.unknowns)):
            return projection
        ledger, snapshots = training.ledger, training.snapshots.kept
        estimate = ledger.history[-1].estimate if ledger.history else np.inf
        weights = weights_of(problem, snapshots, self.dof_sizes)
        solved = [(s.sample, s.values, w) for s, w in zip(snapshots, weights, strict=True)]
        with ledger.stopwatch("quadrature"):
            return self._cubatures.added_to(
                projection, tests, solved, cutoff, estimate, ledger.must_end()
            )


def projected(subdomain: Subdomain, trial: np.ndarray, test: np.ndarray) -> Superelement:
    """A subdomain's affine terms between some modes on its free dofs."""
    matrices, loads = subdomain.matrix.between(test, trial), subdomain.loads @ test
    unknowns = np.arange(trial.shape[1])
    return Superelement(unknowns, subdomain.factors, matrices, subdomain.load_factors, loads)


def _is_symmetric(subdomain: Subdomain, problem: AffineProblem, samples: np.ndarray) -> bool:
    """Whether every term is symmetric.

    Interpolated terms carry magnified round-off that cancels in use, so their sums are tested.
    """
    tried = np.eye(len(subdomain.factors))
    if subdomain.is_interpolated:
        tried = problem.values(samples, subdomain.factors)
    return all(map(subdomain.matrix.is_symmetric, tried))
