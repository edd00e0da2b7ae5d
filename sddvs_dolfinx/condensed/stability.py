"""Test modes with which global modes W in a mixed space give a stable reduced system.

With the weights D of ``energy.py``, the test modes D W keep the problem's energy, which is positive
at every sample. So the reduced matrix is regular, and an implicit time step cannot gain energy.

A pressure has no energy of its own. It is held by its supremizer Ā⁻ᵀ G w, where G picks the weak
sub-spaces, and Ā is the typical matrix. The test modes are

    T = D W + δ Ā⁻ᵀ G W,

which is the idea of T-coercivity. A larger share δ is more accurate. It is lowered
until the reduced matrix has a positive definite symmetric part on many samples, and a time step
does not grow. A problem with no such energy gets T = Ā⁻ᵀ W, which makes the typical reduced matrix
the identity.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg

from ..kernels.sparsity import joined
from ..runtime.parallel import together, total, united
from ..training.context import Training
from .energy import Energy

#: The shares δ that are tried in turn. At one, the supremizers weigh as much as the energy.
_SHARES = 64.0, 8.0, 1.0, 1 / 8, 1 / 64

#: The matrix is tried at the typical sample, where each factor is least and largest, and at random
#: samples, up to this many in all.
_TRIED = 48

#: The growth of a time step is tried at this many of them, since eigenvalues cost far more.
_GROWTH_SAMPLES = 16

#: Over the whole run, a disturbance may grow this many times more than with other test modes.
_MOST_GROWTH = 2

#: Modes on the free dofs of each of this rank's subdomains.
type OnSubdomains = dict[int, np.ndarray]


@dataclass(frozen=True)
class _ReducedTerms:
    """The affine terms of the matrix, and of the states' load, between test and trial modes."""

    matrices: np.ndarray
    carried: np.ndarray

    def plus(self, share: float, other: "_ReducedTerms") -> "_ReducedTerms":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _ReducedTerms(*(own + share * added for own, added in pairs))


class StableTests:
    """Finds the test modes for any global modes of a problem. Collective.

    ``weights`` are the ``dof_weights``, in which the modes are orthonormal. Nonlinear terms count
    with their typical tangents.
    """

    def __init__(self, training: Training, energy: Energy, weights: np.ndarray) -> None:
        self._training, self._energy, self._weights = training, energy, weights
        problem = self._problem = training.tangent
        self._nodes = np.unique(joined(problem.factors))
        loads = {
            pair: None
            for own in problem.subdomains.values()
            if own.carried is not None
            for pair in zip(own.carried.states.tolist(), own.carried.factors.tolist(), strict=True)
        }
        #: The state and the factor of each term of the states' load.
        self._loads = list(united(training.comm, loads))
        factors = problem.values(training.rows, self._nodes)
        extreme = np.unique([factors.argmin(axis=0), factors.argmax(axis=0)])
        extreme = np.random.default_rng(0).permutation(extreme)[: 3 * _TRIED // 4]
        rows = training.rows[np.append(extreme, np.arange(_TRIED - 1 - len(extreme)))]
        self._rows = np.vstack([training.typical, rows])
        #: What is projected is ``_mixing`` times the affine terms, and has these ``_factors``. With
        #: very many terms, that is the tried matrices themselves.
        self._mixing, self._factors = (
            np.eye(len(self._nodes)),
            problem.values(self._rows, self._nodes),
        )
        if len(self._nodes) > _TRIED:
            self._mixing, self._factors = self._factors, np.eye(_TRIED)

    def for_modes(self, modes: np.ndarray, trial: OnSubdomains) -> OnSubdomains:
        """The test modes, for the same trial modes on the owned dofs and on the subdomains."""
        layout, energy, count = self._problem.layout, self._energy, modes.shape[1]
        weighted = {s: energy.weights[layout.subspaces_of(s), None] * w for s, w in trial.items()}
        if energy.is_weak.any():
            supremizers = self._supremizers(modes, energy.is_weak)
            plain, held = self._reduced(trial, count, weighted, supremizers)
            # The trials cannot see how a nonlinear term varies, so it stays close to its energy.
            most = 1 if self._training.is_nonlinear else np.inf
            tried = {share: plain.plus(share, held) for share in _SHARES if share <= most}
        else:
            tried = {0.0: self._reduced(trial, count, weighted)[0]}
        counts = {share: self._definite(terms) for share, terms in tried.items()}
        shares = [share for share, own in counts.items() if 0 < own == max(counts.values())]

        growths = {}
        for share in shares:
            growths[share] = self._growth(tried[share])
            if growths[share] <= np.log(_MOST_GROWTH):
                break
        if min(growths.values(), default=np.inf) > np.log(_MOST_GROWTH):
            # The problem itself may grow, so this is only a reason to compare.
            adjoints = self._supremizers(modes, np.ones_like(energy.is_weak))
            least = self._growth(*self._reduced(trial, count, adjoints)) if growths else 0.0
            allowed = min([least, *growths.values()]) + np.log(_MOST_GROWTH)
            growths = {share: own for share, own in growths.items() if own <= allowed}
            if not growths:
                return adjoints
        share = min(growths, key=growths.__getitem__)
        return {s: own + share * supremizers[s] if share else own for s, own in weighted.items()}

    def _supremizers(self, modes: np.ndarray, is_picked: np.ndarray) -> OnSubdomains:
        layout = self._problem.layout
        loads = modes * (self._weights**2 * is_picked[layout.subspaces])[:, None]
        return layout.on_free_dofs(self._training.snapshots.typical_adjoint_solutions(loads))[0]

    def _reduced(
        self, trial: OnSubdomains, count: int, *tests: OnSubdomains
    ) -> list[_ReducedTerms]:
        """The terms for each of some choices of the test modes."""
        comm, shape = self._training.comm, (len(tests) * count, count)
        matrices, loads = (np.zeros((len(own), *shape)) for own in (self._mixing, self._loads))
        with together(comm):
            for s, subdomain in self._problem.subdomains.items():
                test = np.hstack([own[s] for own in tests])
                mixing = self._mixing[:, np.searchsorted(self._nodes, subdomain.factors)]
                used = mixing.any(axis=1)
                mixed = replace(subdomain.matrix, values=mixing[used] @ subdomain.matrix.values)
                matrices[used] += mixed.between(test, trial[s])
                if (carried := subdomain.carried) is not None:
                    free = carried.matrix.block(slice(None), slice(len(test)))
                    terms = free.between(test, trial[s])[carried.terms]
                    pairs = zip(carried.states, carried.factors, strict=True)
                    places = np.array([self._loads.index(pair) for pair in pairs])
                    np.add.at(loads, places, carried.scales[:, None, None] * terms)
        parts = (np.split(total(comm, own), len(tests), axis=1) for own in (matrices, loads))
        return list(map(_ReducedTerms, *parts))

    def _definite(self, terms: _ReducedTerms) -> int:
        """At how many samples the symmetric part is positive definite; zero if not at the first."""
        parts = terms.matrices + terms.matrices.mT
        flags = [
            not scipy.linalg.lapack.dpotrf(np.tensordot(factors, parts, 1))[1]
            for factors in self._factors
        ]
        return self._training.comm.bcast(flags[0] * sum(flags))

    def _growth(self, terms: _ReducedTerms) -> float:
        """The logarithm of the most by which the whole run could magnify a disturbance."""
        if not self._loads:
            return 0.0
        problem, radii = self._problem, [1.0]
        rows = self._rows[:_GROWTH_SAMPLES]
        states, nodes = np.array(self._loads).T
        is_of_state = states == np.arange(len(problem.scheme.weights))[:, None]
        values = self._factors[:_GROWTH_SAMPLES], problem.values(rows, nodes)
        for factors, loads, weights in zip(*values, problem.weights(rows), strict=True):
            by_state = np.hstack([*np.tensordot(is_of_state * loads, terms.carried, 1)])
            try:
                solutions = np.linalg.solve(np.tensordot(factors, terms.matrices, 1), by_state)
                step = np.kron(weights[:, :1], solutions)
                step += np.kron(weights[:, 1:], np.eye(len(solutions)))
                radii.append(np.abs(np.linalg.eigvals(step)).max())
            except np.linalg.LinAlgError:
                radii.append(np.inf)
        return self._training.comm.bcast(len(problem.time_grid) * float(np.log(max(radii))))
