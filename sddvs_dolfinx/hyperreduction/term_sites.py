"""Puts the nonlinear terms on the present modes, and sorts them into exact tensors and groups."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from ..kernels.dynamics import Cubature
from ..rom.error_estimate import PROBES
from ..runtime.parallel import Comm, Serial, together, united
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Projection
from ..subdomains.state_modes import fields_of
from .cubature import has_kinks
from .instants import Instants
from .polynomials import expansions
from .tangent import Tangent
from .tensors import exact_tensors
from .term_groups import PieceKey, TermGroup, TermPiece
from .terms import NonlinearTerm

#: Above the degree of radiation's law, a tensor pays only with hardly any modes.
_MOST_DEGREE = 4


@dataclass(frozen=True)
class CubatureSetup:
    """What the fitter needs to know, apart from the modes and the snapshots.

    Attributes:
        problem: The linear part of the problem.
        terms: The nonlinear terms of each of this rank's subdomains.
        tangents: Their linearisations at the typical solution.
        typical: The typical sample, followed by the typical row of the time grid.
        dof_sizes: The typical size of a dof in each sub-space.
        probes: Gives the vectors with which the error estimator tests a subdomain's residual.
        stiffness: Gives the node of each part of those vectors.
        aim: The relative error that training works towards.
        is_late: Says whether a search for points must stop. It is not collective.
    """

    problem: AffineProblem
    terms: dict[int, list[NonlinearTerm]]
    tangents: dict[int, list[Tangent]]
    typical: np.ndarray
    dof_sizes: np.ndarray
    probes: Callable[[int], scipy.sparse.csr_array]
    stiffness: Callable[[int], np.ndarray]
    aim: float
    is_late: Callable[[], bool]


@dataclass(frozen=True)
class TermSite:
    """All nonlinear terms of one superelement. The ranks of ``comm`` work on them together.

    Attributes:
        index: The index of the superelement.
        pieces: This rank's terms.
        kinds: For each kind of term on any rank, whether it has kinks and is a polynomial.
        stiffness: The node of each part of the pieces' probes.
        tangent: The reduced Jacobian of all the terms at the typical solution.
    """

    index: int
    comm: Comm
    pieces: dict[PieceKey, TermPiece]
    kinds: dict[tuple[int, int], tuple[bool, bool]]
    stiffness: np.ndarray
    tangent: np.ndarray

    def group(self, kinds: Sequence[tuple[int, int]]) -> TermGroup:
        pieces = {key: piece for key, piece in self.pieces.items() if key[0] in kinds}
        return TermGroup.of(self.comm, pieces, self.kinds[kinds[0]][0])


class TermSorter:
    """Knows which terms are polynomials. Making one is collective."""

    def __init__(self, setup: CubatureSetup) -> None:
        self._setup = setup
        self._comm = setup.problem.layout.comm
        width = setup.problem.graph.width
        with together(self._comm):
            self._expansions = {
                (term.kind, s): own
                for s, terms in setup.terms.items()
                for term in terms
                if (own := expansions(term.table.integrand, term.table.data, width, _MOST_DEGREE))
            }

    def sites(
        self, projection: Projection, tests: dict[int, np.ndarray], instants: dict[int, Instants]
    ) -> Iterator[TermSite]:
        """Those that this rank works on. With global modes there is one, and this is collective."""
        if projection.is_global:
            own = [s for s in self._setup.terms if len(projection.subdomains[s].vectors)]
            yield self._site(0, self._comm, own, projection, tests, instants)
            return
        for s in self._setup.terms:
            if len(projection.superelements[s].unknowns):
                yield self._site(s, Serial(), [s], projection, tests, instants)

    def _site(
        self,
        index: int,
        comm: Comm,
        subdomains: Sequence[int],
        projection: Projection,
        tests: dict[int, np.ndarray],
        instants: dict[int, Instants],
    ) -> TermSite:
        setup, problem = self._setup, self._setup.problem
        nodes = [node for s in subdomains for node in setup.stiffness(s).tolist()]
        stiffness = np.unique([node for share in comm.allgather(nodes) for node in share])
        each = scipy.sparse.eye_array(PROBES * len(problem.layout.subspace_sizes))
        pieces, kinds = {}, {}
        tangent = np.zeros((len(projection.superelements[index].unknowns),) * 2)
        with together(comm):
            for s in subdomains:
                # The parts that have the same stiffness become one.
                is_same = setup.stiffness(s)[:, None] == stiffness
                probes = setup.probes(s) @ scipy.sparse.kron(is_same.astype(float), each, "csr")
                probes.eliminate_zeros()
                trial, fields = projection.subdomains[s].vectors, fields_of(problem, projection, s)
                for term, own in zip(setup.terms[s], setup.tangents[s], strict=True):
                    key = term.kind, s
                    pieces[key] = TermPiece(
                        key, term, own, trial, tests[s], probes, fields, instants[s]
                    )
                    kinds[key] = has_kinks(term.table), key in self._expansions
                    tangent += tests[s].T @ (own.matrix @ trial)
        by_kind: dict[tuple[int, int], tuple[bool, bool]] = {}
        for (kind, _), (is_kinked, is_polynomial) in united(comm, kinds).items():
            by_kind[kind] = is_kinked, is_polynomial and by_kind.get(kind, (False, True))[1]
        return TermSite(index, comm, pieces, by_kind, stiffness, sum(comm.allgather(tangent)))

    def as_tensors(
        self, sites: Sequence[TermSite]
    ) -> tuple[list[Cubature], list[tuple[TermSite, TermGroup]]]:
        """The terms that are best kept as exact tensors, and the groups of all others.

        A term with kinks is a group of its own, since it may be active in only a few samples.
        """
        problem, exact, groups = self._setup.problem, [], []
        for site in sites:
            columns = len(site.stiffness) * PROBES * len(problem.layout.subspace_sizes)
            shape, smooth = (len(site.tangent), columns), []
            for kind, (is_kinked, is_polynomial) in site.kinds.items():
                group, found = site.group([kind]), None
                if is_polynomial:
                    found = exact_tensors(group, self._expansions, shape, problem.graph.width)
                if found is not None:
                    arrays = found.points, found.tests, found.probes
                    exact.append(
                        Cubature(site.index, *arrays, site.stiffness, site.tangent, found.slopes)
                    )
                elif is_kinked:
                    groups.append((site, group))
                else:
                    smooth.append(kind)
            groups += [(site, site.group(smooth))] if smooth else []
        return exact, groups
