"""Builds the reduced bases from snapshots, and projects the equations on them.

The port modes Φ of a port are the POD basis of the snapshots' traces on it. A subdomain's trial
basis V holds the extensions of its ports' modes into it, and then its interior modes. With the
affine terms A_q and f_l and a test basis W, its share of the reduced system is the superelement

    Σ_q θ_q(ξ) WᵀA_q V,        Σ_l θ_l(ξ) Wᵀf_l.

W is V (Galerkin), unless the problem is a saddle point (Petrov-Galerkin). The states of a time loop
are further loads, and nonlinear terms are added by empirical cubature.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from ..hyperreduction.fitter import CubatureFitter, CubatureSetup
from ..kernels.sparsity import Superelement
from ..linalg.pod import pod
from ..rom.error_estimate import relative
from ..runtime.parallel import together, united
from ..subdomains.affine_problem import AffineProblem, Subdomain
from ..subdomains.exact_modes import exact_modes, load_quotients
from ..subdomains.modes import Modes, Projection
from ..training.context import Training
from ..training.settings import ERROR_SHARE
from ..training.snapshots import Snapshot
from .in_time import slow_problem, with_states
from .interior_modes import InteriorLearner
from .saddle_point import Skeleton


class GalerkinReduction:
    """Fits a ``Projection`` to snapshots, for every kind of problem. Collective.

    What was learned from solves on single subdomains is kept from one fit to the next.
    """

    def __init__(self, training: Training) -> None:
        self._training, self._problem = training, training.problem
        self._quotients = load_quotients(self._problem)
        sizes = self._sizes(training.snapshots.kept).mean(axis=0)
        #: The typical size of a dof in each sub-space.
        self._scale = np.where(sizes > 0, sizes, 1)
        is_mixed, has_states = len(sizes) > 1, len(self._problem.scheme.weights) > 0

        extending = training.tangent  # the problem whose typical operator extends the port modes
        if has_states and not (is_mixed or training.is_nonlinear):
            extending = slow_problem(extending, training.typical)
        self._skeleton = Skeleton(extending, training.typical)
        self._learners = {
            s: InteriorLearner(subdomain, training, self._scale, self._skeleton.is_lopsided)
            for s, subdomain in self._skeleton.subdomains.items()
            if not subdomain.is_one_term
        }
        setup = CubatureSetup(
            self._problem,
            training.nonlinear_terms,
            training.tangents,
            training.typical,
            self._scale,
            training.estimator.probes,
            training.estimator.stiffness,
            training.aim,
        )
        self._cubatures = CubatureFitter(setup)
        self._is_symmetric = {
            s: not is_mixed and _is_symmetric(subdomain, self._problem, training.rows[:3])
            for s, subdomain in self._problem.subdomains.items()
        }

    def _sizes(self, snapshots: Sequence[Snapshot]) -> np.ndarray:
        """The root mean square of the dofs, as ``(snapshots, sub-spaces)``."""
        counts = self._problem.layout.subspace_sizes * len(self._problem.time_grid)
        return np.array([s.norms for s in snapshots]) / np.sqrt(counts)

    def _columns(self, snapshot: Snapshot, cutoff: float) -> np.ndarray:
        """The columns of a trajectory that could add a mode, scaled to the length of one step."""
        columns, steps = snapshot.values.columns, len(self._problem.time_grid)
        if steps == 1:
            return columns
        norms = np.array([self._problem.layout.norms(column) for column in columns.T])
        matters = (norms > ERROR_SHARE * cutoff * snapshot.norms).any(axis=1)
        return columns[:, matters | (np.arange(len(matters)) == 0)] / np.sqrt(steps)

    def _local_solves(self) -> int:
        return sum(learner.solves for learner in self._learners.values())

    def fit(self, snapshots: Sequence[Snapshot], cutoff: float) -> Projection:
        """Modes that miss each dof by ``cutoff`` of the solution's size, and their equations."""
        skeleton, comm = self._skeleton, self._training.comm
        sizes, earlier = self._sizes(snapshots), self._local_solves()
        # The errors are relative, so each snapshot is scaled to size one.
        weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        by_snapshot = (weights * self._scale).max(axis=1)
        columns = [self._columns(snapshot, cutoff).T for snapshot in snapshots]
        counts = [len(own) for own in columns]
        weights = np.repeat(weights, counts, axis=0) * np.sqrt(np.mean(counts))
        interiors, traces = self._split(columns, self._learners)
        del columns
        with together(comm):
            own_ports = {}
            for index in range(comm.rank, len(skeleton.ports), comm.size):
                port = skeleton.ports[index]
                trace = traces[port.span] * weights[:, port.subspace]
                own_ports[index] = pod(trace, cutoff * np.sqrt(len(trace)))
        port_modes = list(united(comm, own_ports).values())
        reduce = partial(
            self._reduce,
            interiors=interiors,
            traces=traces,
            weights=(weights * self._scale).max(axis=1),
            cutoff=cutoff,
        )
        local, tests, superelements = reduce(port_modes)
        if (enriched := skeleton.with_supremizers(port_modes, local)) is not None:
            local.clear()
            port_modes, (local, tests, superelements) = enriched, reduce(enriched)
        self._training.ledger.add_local_solves(self._local_solves() - earlier)
        del reduce, interiors
        projection, problem = self._numbered(port_modes, local, superelements), self._problem
        if len(problem.scheme.weights):
            known = np.concatenate([problem.boundary_factors, *self._quotients.values()])
            projection = with_states(problem, projection, tests, known)
        if self._training.is_nonlinear and len(projection.unknowns):
            ledger = self._training.ledger
            estimate = ledger.history[-1].estimate if ledger.history else np.inf
            solved = [(s.sample, s.values, w) for s, w in zip(snapshots, by_snapshot, strict=True)]
            with ledger.stopwatch("quadrature"):
                projection = self._cubatures.added_to(projection, tests, solved, cutoff, estimate)
        return projection

    def _split(
        self, rows: Sequence[np.ndarray], wanted: Collection[int]
    ) -> tuple[dict[int, np.ndarray], np.ndarray]:
        """The snapshots as columns, on the ``wanted`` interiors and on the ports. Collective."""
        interiors: dict[int, list[np.ndarray]] = {s: [] for s in wanted}
        traces = []
        for own in rows:
            inside, trace = self._skeleton.split(own.T)
            traces.append(trace.copy())  # a view would hold on to the whole solution
            for s, parts in interiors.items():
                parts.append(inside[s].copy())
        return {s: np.hstack(interiors.pop(s)) for s in wanted}, np.hstack(traces)

    def novelty(self, known: Sequence[Snapshot], new: Sequence[Snapshot]) -> float:
        """The mean relative distance of new traces from the span of the known ones.

        This costs far less than a fit. It is for a steady problem in one sub-space.
        """
        traces = self._split([s.values.columns.T for s in (*known, *new)], ())[1]
        squares = np.zeros(len(new))
        for port in self._skeleton.ports:
            triangle = np.linalg.qr(traces[port.span], "r")
            squares += (triangle[len(known) :, len(known) :] ** 2).sum(axis=0)
        misses = np.sqrt(squares / max(len(traces), 1))[:, None]
        return float(self._training.comm.bcast(relative(misses, self._sizes(new)).mean()))

    def _scaled(self, port_modes: Sequence[np.ndarray], port: int) -> np.ndarray:
        """A port's modes at the size of the solution, so that the unknowns have no units."""
        return port_modes[port] * self._scale[self._skeleton.ports[port].subspace]

    def _reduce(
        self,
        port_modes: Sequence[np.ndarray],
        interiors: dict[int, np.ndarray],
        traces: np.ndarray,
        weights: np.ndarray,
        cutoff: float,
    ) -> tuple[dict[int, np.ndarray], dict[int, np.ndarray], dict[int, Superelement]]:
        """For this rank's subdomains: V, W if it is needed later, and the superelement."""
        skeleton, local, tests, superelements = self._skeleton, {}, dict[int, np.ndarray](), {}
        with together(self._training.comm):
            for s, subdomain in skeleton.subdomains.items():
                blocks = [self._scaled(port_modes, port) for port in skeleton.ports_of[s]]
                trace = scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)
                if subdomain.is_one_term:
                    local[s] = exact_modes(subdomain, trace)
                    superelement = _condense(subdomain, local[s], trace)
                else:
                    local[s], test = self._learners[s].modes(
                        trace, interiors[s], traces[skeleton.rows_of(s)], weights, cutoff
                    )
                    trial, test = skeleton.restored(s, local[s]), skeleton.restored(s, test)
                    superelement = _project(self._problem.subdomains[s], trial, test)
                    if not subdomain.is_plain:
                        tests[s] = test
                if self._is_symmetric[s]:
                    superelement.matrices[:] = (
                        superelement.matrices + superelement.matrices.mT
                    ) / 2
                superelements[s] = superelement
        return local, tests, superelements

    def _numbered(
        self,
        port_modes: Sequence[np.ndarray],
        local: dict[int, np.ndarray],
        superelements: dict[int, Superelement],
    ) -> Projection:
        """Give each mode a node of the graph. Floating dofs count with their interior."""
        problem, graph = self._problem, self._problem.graph.copy()
        first, shared = graph.size, range(len(problem.layout.ports))
        ports = [
            Modes(self._scaled(port_modes, f), graph.given(port_modes[f].shape[1])) for f in shared
        ]
        shares = {s: (problem.subdomains[s].patch.ports, e) for s, e in superelements.items()}
        numbered, subdomains = [], {}
        for s, (own, superelement) in united(self._training.comm, shares).items():
            nodes = np.concatenate([np.empty(0, np.int64), *(ports[port].nodes for port in own)])
            nodes = np.append(nodes, graph.given(len(superelement.unknowns) - len(nodes)))
            numbered.append(replace(superelement, unknowns=nodes - first))
            if s in local:
                nodes = np.append(nodes, self._quotients.get(s, nodes[:0]))
                subdomains[s] = Modes(self._skeleton.restored(s, local[s]), nodes)
        return Projection(graph, ports, subdomains, numbered, np.arange(first, graph.size))


def _condense(subdomain: Subdomain, modes: np.ndarray, trace: np.ndarray) -> Superelement:
    """The exact static condensation of a subdomain whose operator is one term, θ(ξ) A.

    With the Schur complement S of A and the condensed loads F_l, the superelement is θ ΦᵀSΦ and
    Σ_l θ_l ΦᵀF_l. Both are read from the fluxes of the extended ``modes``.
    """
    count = trace.shape[1]
    fluxes = trace.T @ (subdomain.matrix.term(0)[subdomain.outer] @ modes)
    loads = subdomain.loads[:, subdomain.outer] @ trace - fluxes[:, count:].T
    matrices = fluxes[None, :, :count].copy()
    return Superelement(
        np.arange(count), subdomain.factors, matrices, subdomain.load_factors, loads
    )


def _project(subdomain: Subdomain, trial: np.ndarray, test: np.ndarray) -> Superelement:
    count, matrix = trial.shape[1], subdomain.matrix
    matrices = np.empty((len(matrix), count, count))
    for q in range(len(matrix)):
        matrices[q] = test.T @ (matrix.term(q) @ trial)
    loads = subdomain.loads @ test
    return Superelement(
        np.arange(count), subdomain.factors, matrices, subdomain.load_factors, loads
    )


def _is_symmetric(subdomain: Subdomain, problem: AffineProblem, samples: np.ndarray) -> bool:
    """Whether every term is symmetric.

    Interpolated terms carry magnified round-off that cancels in use, so their sums are tested.
    """
    tried = np.eye(len(subdomain.factors))
    if subdomain.is_interpolated:
        tried = problem.values(samples, subdomain.factors)
    return all(map(subdomain.matrix.is_symmetric, tried))
