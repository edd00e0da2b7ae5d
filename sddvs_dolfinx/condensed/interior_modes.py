"""The interior modes of a subdomain whose operator has several affine terms."""

import numpy as np

from ..linalg.pod import pod
from ..subdomains.affine_problem import Subdomain
from ..subdomains.exact_modes import interior_solver
from ..training.context import Training
from .local_tests import LocalTests

#: The local solves that share one factorisation. Further ones would teach little that is new.
_LOADS_PER_FACTORISATION = 6

#: The most factorisations of one subdomain in one round.
_MOST_FACTORISATIONS = 150


class InteriorLearner:
    """Learns the reduced basis of one subdomain's interior.

    A trace t on the ports is extended by the typical operator Ā. That misses the interior by

        A_II(ξ)⁻¹ (f_I(ξ) - A_IΓ(ξ) t) + Ā_II⁻¹ Ā_IΓ t,

    and the interior modes are the POD basis of many such misses. These come from the snapshots, and
    from cheap solves on the subdomain alone. They do not depend on the port modes, so they are kept
    when those change. With states or nonlinear terms, a local solve would cost as much as its share
    of a full one, so only the snapshots are used.

    ``scale`` is the typical size of a dof in each sub-space, and misses are kept relative to it.
    ``subspaces`` has the sub-space of each free dof, and ``tests`` is None unless there are
    several.
    """

    def __init__(
        self,
        subdomain: Subdomain,
        training: Training,
        scale: np.ndarray,
        subspaces: np.ndarray,
        tests: LocalTests | None,
    ) -> None:
        problem, typical = training.problem, training.typical
        self._subdomain, self._values, self._pool = subdomain, problem.values, training.rows
        self._scale = scale[subdomain.patch.subspaces, None]
        self._subspaces, self._tests = subspaces, tests
        # A load that shares an input with the operator, as Dirichlet data does, must match it.
        graph = problem.graph
        shared = set(graph.columns_of(subdomain.factors))
        self._is_tied = [bool(shared & {*graph.columns_of([n])}) for n in subdomain.load_factors]
        self._typical_factors = problem.values(typical[None], subdomain.factors)[0]
        self._span = np.zeros((len(self._scale), 0))
        self._misses: list[np.ndarray] = []  # of the local solves, as coordinates in the span
        self._generator = np.random.default_rng(0)
        self.solves = 0

    def modes(
        self,
        port_modes: np.ndarray,
        interiors: np.ndarray,
        traces: np.ndarray,
        weights: np.ndarray,
        cutoff: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Trial and test modes on the free dofs: the extended port modes, then the interior's.

        ``interiors`` and ``traces`` hold the snapshots in their columns, and ``weights`` scale each
        of those to size one.
        """
        subdomain = self._subdomain
        inner, outer = subdomain.inner, subdomain.outer
        typical = subdomain.matrix.at(self._typical_factors)
        interior, count = typical[inner, inner], port_modes.shape[1]
        with interior_solver(subdomain) as solver:
            pushed = -(typical[inner, outer] @ np.hstack([port_modes, traces]))
            extended, noise = solver.factorise(interior).solve_with_noise(interior, pushed)
            error = max(cutoff, 2 * noise) * np.sqrt(len(self._scale))
            misses = (interiors - extended[:, count:]) * weights / self._scale
            self._absorb(misses, error)
            if len(traces) and len(self._scale) and subdomain.is_plain:
                self._solve_locally(traces, extended[:, count:], weights, error)
            rank = self._span.shape[1]
            padded = [np.pad(m, ((0, rank - len(m)), (0, 0))) for m in self._misses]
            own = self._span @ pod(np.hstack([self._span.T @ misses, *padded]), error)

            trial = np.zeros((typical.shape[0], count + own.shape[1]))
            trial[outer, :count] = port_modes
            trial[inner] = np.hstack([extended[:, :count], own * self._scale])
            if self._tests is None:
                return trial, trial
            coupling = typical[outer, inner]
            return trial, self._tests.for_modes(trial, count, self._subspaces, solver, coupling)

    def _solve_locally(
        self, traces: np.ndarray, extended: np.ndarray, weights: np.ndarray, error: float
    ) -> None:
        """Solve with new inputs and the snapshots' traces, until that teaches nothing more."""
        subdomain = self._subdomain
        interior = subdomain.matrix.block(subdomain.inner, subdomain.inner)
        coupling = subdomain.matrix.block(subdomain.inner, subdomain.outer)
        rows = (self.solves + np.arange(_MOST_FACTORISATIONS)) % len(self._pool)
        matrix_factors = self._values(self._pool[rows], subdomain.factors)
        count = len(rows) * _LOADS_PER_FACTORISATION
        others = self._generator.integers(len(self._pool), size=count)
        load_factors = self._values(self._pool[np.append(rows, others)], subdomain.load_factors)
        surprises = []
        with interior_solver(subdomain) as solver:
            for i, factors in enumerate(matrix_factors):
                picks = self._generator.permutation(len(weights))[:_LOADS_PER_FACTORISATION]
                free = load_factors[len(rows) + i * len(picks) :][: len(picks)]
                mixed = np.where(self._is_tied, load_factors[i], free)
                loads = mixed @ subdomain.loads[:, subdomain.inner]
                solver.factorise(interior.at(factors))
                solutions = solver.solve(loads.T - coupling.at(factors) @ traces[:, picks])
                # New inputs can make a solution much larger than the one that lent its trace.
                sizes = np.sqrt(np.mean((solutions / self._scale) ** 2, axis=0))
                with np.errstate(divide="ignore"):
                    relative = np.minimum(weights[picks], 3 / sizes)
                misses = (solutions - extended[:, picks]) * relative / self._scale
                surprises.append(self._absorb(misses, error))
                self._misses.append(self._span.T @ misses)
                self.solves += 1
                if i >= 2 and np.mean(surprises[-max(3, i // 4) :]) <= error:
                    return

    def _absorb(self, misses: np.ndarray, error: float) -> float:
        """Widen the span to hold the misses. Returns how far from it they were."""
        beyond = misses - self._span @ (self._span.T @ misses)
        new = pod(beyond, error / 4)
        for _ in range(2 if new.shape[1] else 0):  # the round-off in small new modes is not small
            new = pod(new - self._span @ (self._span.T @ new), 1e-3)
        self._span = np.hstack([self._span, new])
        return float(np.sqrt(np.mean(np.sum(beyond**2, axis=0))))
