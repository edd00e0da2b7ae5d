"""Builds port and interior modes from snapshots, and projects the linear terms on them.

The port modes Φ of a port are the POD basis of the snapshots' traces on it. A subdomain's trial
basis V holds the extensions of its ports' modes into it, and then its interior modes. With the
affine terms A_q and f_l and a test basis W, its share of the reduced system is the superelement

    Σ_q θ_q(ξ) WᵀA_q V,        Σ_l θ_l(ξ) Wᵀf_l.

W is V (Galerkin), unless the space is mixed. ``local_tests.py`` then gives it (Petrov-Galerkin).
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import scipy.linalg

from ..kernels.sparsity import Superelement, joined
from ..linalg.pod import pod
from ..runtime.parallel import together, united
from ..subdomains.affine_problem import Subdomain
from ..subdomains.exact_modes import exact_modes, load_quotients
from ..subdomains.modes import Modes, Projection
from ..training.context import Training
from ..training.snapshots import Snapshot
from .equations import ReducedEquations, projected
from .in_time import slow_problem
from .interior_modes import InteriorLearner
from .local_tests import LocalTests
from .saddle_point import Skeleton
from .snapshot_columns import columns_of, sizes_of


class GalerkinReduction:
    """Fits a ``Projection`` with port modes to snapshots, for every kind of problem. Collective.

    What was learned from solves on single subdomains is kept from one fit to the next.
    """

    def __init__(self, training: Training, equations: ReducedEquations) -> None:
        self._training, self._problem, self._equations = training, training.problem, equations
        self._quotients = load_quotients(self._problem)
        self._scale = equations.dof_sizes
        is_mixed, has_states = len(self._scale) > 1, len(self._problem.scheme.weights) > 0

        extending = training.tangent  # the problem whose typical operator extends the port modes
        if has_states and not (is_mixed or training.is_nonlinear):
            extending = slow_problem(extending, training.typical)
        self._skeleton = Skeleton(extending, training.typical)
        self._tests = None
        if is_mixed:
            sizes = self._scale * np.sqrt(self._problem.layout.subspace_sizes)
            self._tests = LocalTests(
                equations.energy, sizes, self._skeleton.is_lopsided, has_states
            )
        self._learners = {
            s: InteriorLearner(
                subdomain, training, self._scale, self._skeleton.subspaces_of(s), self._tests
            )
            for s, subdomain in self._skeleton.subdomains.items()
            if not subdomain.is_one_term
        }

    def _local_solves(self) -> int:
        return sum(learner.solves for learner in self._learners.values())

    def fit(self, snapshots: Sequence[Snapshot], cutoff: float) -> Projection:
        """Modes that miss each dof by ``cutoff`` of the solution's size, and their equations."""
        skeleton, comm = self._skeleton, self._training.comm
        sizes, earlier = sizes_of(self._problem, snapshots), self._local_solves()
        # The errors are relative, so each snapshot is scaled to size one.
        weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        columns = [columns_of(self._problem, snapshot, cutoff).T for snapshot in snapshots]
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
        projection = self._numbered(port_modes, local, superelements)
        known = joined(self._quotients.values())
        return self._equations.completed(projection, tests, known, cutoff)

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
                    test = trace
                    if self._tests is not None:
                        test = self._tests.on_ports(
                            trace, skeleton.subspaces_of(s)[subdomain.outer]
                        )
                    superelement = _condense(subdomain, local[s], test)
                else:
                    local[s], test = self._learners[s].modes(
                        trace, interiors[s], traces[skeleton.rows_of(s)], weights, cutoff
                    )
                    trial, test = skeleton.restored(s, local[s]), skeleton.restored(s, test)
                    superelement = projected(self._problem.subdomains[s], trial, test)
                    if not subdomain.is_plain:
                        tests[s] = test
                if self._equations.is_symmetric[s]:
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


def _condense(subdomain: Subdomain, modes: np.ndarray, test: np.ndarray) -> Superelement:
    """The exact static condensation of a subdomain whose operator is one term, θ(ξ) A.

    With the Schur complement S of A and the condensed loads F_l, the superelement is θ ΦᵀSΦ and
    Σ_l θ_l ΦᵀF_l. Both are read from the fluxes of the extended ``modes``. ``test`` is Φ, with any
    weights that its equations have.
    """
    count = test.shape[1]
    fluxes = test.T @ (subdomain.matrix.term(0)[subdomain.outer] @ modes)
    loads = subdomain.loads[:, subdomain.outer] @ test - fluxes[:, count:].T
    matrices = fluxes[None, :, :count].copy()
    return Superelement(
        np.arange(count), subdomain.factors, matrices, subdomain.load_factors, loads
    )
