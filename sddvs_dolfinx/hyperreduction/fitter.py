"""Adds the nonlinear terms to a reduced system, as exact tensors or by empirical cubature.

A cubature takes three steps. ``_fit`` chooses a group's points on the snapshots. ``TermGroup.at``
puts the points on the present modes. ``_tested`` compares the result with the full quadrature on
the model's own answers, and fits again with the worst answers if it misses.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..full_order.trajectory import Trajectory
from ..kernels.dynamics import Cubature, Nonlinearity
from ..rom.error_estimate import PROBES
from ..rom.model import ReducedModel
from ..runtime.limits import chunks
from ..runtime.parallel import Comm, Serial, together, united
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Projection
from .answers import Answers, AnswerSampler
from .cubature import MARGIN, NO_POINTS, POINTS_PER_MODE, EmpiricalCubature
from .guesses import first_guesses
from .instants import Instants, Pick, instants_of
from .probes import regressed
from .residual_cubature import Demands, residual_cubature
from .residual_metric import pivot_sizes, reduced_jacobian, sketched_effects
from .term_groups import KindAtPoints, PieceKey, TermGroup, TermPiece
from .term_sites import CubatureSetup, TermSite, TermSorter

#: All cubatures together may move the solution by this share of the modes' cut-off.
_SHARE = 0.5

#: A fit uses up to this many instants of the snapshots for each mode of the widest superelement.
_INSTANTS_PER_MODE = 5

#: With few modes it still uses up to this many, so that they cover the inputs and the steps.
_INSTANTS = 160

#: The cubatures are tested on this many answers, each of which costs a full quadrature.
_ANSWERS = 384

#: A term with kinks may be active in few answers, so it is tested on this many. A long time loop
#: is tested on up to this many.
_MOST_ANSWERS = 4096

#: A cubature that fails its test is fitted again at most this many times for one set of modes.
_REFITS = 3

#: A sample, its full solution, and the factor that scales that solution to the typical size.
type WeightedSnapshot = tuple[np.ndarray, Trajectory, float]


@dataclass(frozen=True)
class _Task:
    """A group that needs a cubature. ``bearable`` is the mean miss that passes its test."""

    site: TermSite
    group: TermGroup
    demands: Demands
    bearable: float

    @property
    def key(self) -> tuple[PieceKey, ...]:
        return tuple(self.group.shapes)

    def reduced(self, kinds: Sequence[KindAtPoints]) -> list[Cubature]:
        site, modes = self.site, len(self.site.tangent)
        return [
            Cubature(
                site.index,
                own.points,
                own.tests.reshape(len(own.points), -1, modes),
                own.probes,
                site.stiffness,
                site.tangent,
            )
            for own in kinds
        ]


class CubatureFitter:
    """Reduces the nonlinear terms for each new set of modes, starting from the previous points."""

    def __init__(self, setup: CubatureSetup) -> None:
        self._setup = setup
        self._comm = setup.problem.layout.comm
        #: The latest cubature of each group that this rank works on.
        self._cubatures: dict[tuple[PieceKey, ...], EmpiricalCubature] = {}
        #: The answers that earlier cubatures of a group missed, which stay in its fits.
        self._missed: dict[tuple[PieceKey, ...], dict[PieceKey, Instants]] = {}
        self._sorter = TermSorter(setup)

    def added_to(
        self,
        projection: Projection,
        tests: dict[int, np.ndarray],
        snapshots: Sequence[WeightedSnapshot],
        cutoff: float,
        estimate: float,
        is_hurried: bool,
    ) -> Projection:
        """Add the nonlinear terms to a projection of the linear ones. Collective.

        Args:
            projection: The trial modes and the reduced linear terms.
            tests: The test modes of this rank's nonlinear subdomains.
            snapshots: All snapshots, with the typical one first.
            cutoff: The relative error that the modes leave in each dof.
            estimate: The estimated error of the previous model, or infinity if there is none.
            is_hurried: Whether training is about to end, so that a few untested points must do.
        """
        setup, problem, comm = self._setup, self._setup.problem, self._comm
        widest = max(len(superelement.unknowns) for superelement in projection.superelements)
        most = max(_INSTANTS, _INSTANTS_PER_MODE * widest)
        picks = _picked(snapshots, len(problem.time_grid), most)
        instants = instants_of(problem, picks, everywhere=projection.is_global)
        guesses, size = first_guesses(problem, projection, picks, instants, setup.dof_sizes)
        newton = Nonlinearity([], guesses, setup.typical[: problem.sampled.width], cutoff, size)

        # Each site is either shared by all ranks, or else the ranks work apart on their own sites.
        apart = Serial() if projection.is_global else comm

        def with_terms(own: Sequence[Cubature]) -> Projection:
            reduced = [term for share in apart.allgather(own) for term in share]
            reduced.sort(key=lambda term: term.superelement)
            nonlinearity = replace(newton, cubatures=reduced) if reduced else None
            return replace(projection, nonlinearity=nonlinearity)

        with together(apart), np.errstate(all="ignore"):
            sites = list(self._sorter.sites(projection, tests, instants))
            exact, groups = self._sorter.as_tensors(sites)
        tasks = self._tasks(projection, apart, sites, groups, cutoff, estimate, is_hurried)
        with together(apart), np.errstate(all="ignore"):
            fitted = [task.group.at(self._fit(task)) for task in tasks]

        def so_far() -> list[Cubature]:
            pairs = zip(tasks, fitted, strict=True)
            return exact + [term for task, kinds in pairs for term in task.reduced(kinds)]

        untested = with_terms(so_far())
        sparse = [i for i, t in enumerate(tasks) if len(self._cubatures[t.key]) < len(t.group)]
        with together(apart), np.errstate(all="ignore"):
            if sparse and not is_hurried:
                own = [tasks[i].group for i in sparse]
                answers, scales = _answers(problem, untested, own, seed=len(snapshots))
                for i in sparse if len(answers) else ():
                    fitted[i] = self._tested(tasks[i], fitted[i], answers, scales)
        return with_terms(so_far())

    def _tasks(
        self,
        projection: Projection,
        apart: Comm,
        sites: Sequence[TermSite],
        groups: Sequence[tuple[TermSite, TermGroup]],
        cutoff: float,
        estimate: float,
        is_hurried: bool,
    ) -> list[_Task]:
        """Give each group its share of the allowed error. Collective."""
        setup, problem = self._setup, self._setup.problem
        # The misses of the groups add up in squares, and so do those of the steps.
        if not (count := sum(apart.allgather(len(groups))) * len(problem.time_grid)):
            return []
        tangents = united(apart, {site.index: site.tangent for site in sites})
        jacobian = reduced_jacobian(problem, projection, setup.typical, tangents)
        effects = sketched_effects(problem, projection, jacobian, setup.dof_sizes)
        pivots = pivot_sizes(jacobian)
        unit = np.sqrt(problem.layout.size / count)
        accuracy = _SHARE * cutoff * unit
        # The error estimator sees a smooth term's miss, so training will notice if that matters.
        # Until then it is enough that the miss is well below the model's error.
        unnoticed = unit * min(estimate / MARGIN, MARGIN * setup.aim)

        tasks = []
        with together(self._comm):
            for site, group in groups:
                unknowns = projection.superelements[site.index].unknowns
                metric = np.linalg.qr(effects[unknowns].T, "r")
                demands = Demands(metric, pivots[unknowns], accuracy, setup.is_late, None)
                if is_hurried:
                    demands = replace(demands, is_late=bool, most=POINTS_PER_MODE * len(unknowns))
                bearable = max(MARGIN * accuracy, 0 if group.has_kinks else unnoticed)
                tasks.append(_Task(site, group, demands, bearable))
        return tasks

    def _fit(self, task: _Task) -> EmpiricalCubature:
        """Choose the group's points, and remember them."""
        start = self._cubatures.get(task.key, NO_POINTS)
        if len(start) == len(task.group):
            start = NO_POINTS
        missed = self._missed.get(task.key, {})
        pieces = {
            key: replace(piece, instants=piece.instants.joined(missed.get(key)))
            for key, piece in task.group.pieces.items()
        }
        cubature = residual_cubature(replace(task.group, pieces=pieces), task.demands, start)
        self._cubatures[task.key] = cubature
        return cubature

    def _tested(
        self, task: _Task, kinds: list[KindAtPoints], answers: Answers, scales: np.ndarray
    ) -> list[KindAtPoints]:
        """Fit again while the group misses on the answers, and then fit its share of the estimate.

        ``scales`` take each answer to the typical size.
        """
        group, demands, modes = task.group, task.demands, len(task.site.tangent)

        def by_full_quadrature(piece: TermPiece) -> np.ndarray:
            coefficients, parts = answers.of(piece.term.table.nodes(piece.fields)), []
            for some in chunks(len(answers), len(piece.test) // 4):
                found = piece.term.residuals(piece.fields, answers.rows[some], coefficients[some]).T
                parts.append(np.hstack([found @ piece.test, found @ piece.probes]))
            return np.vstack(parts)

        columns = len(task.site.stiffness) * PROBES * len(self._setup.dof_sizes)
        summed = group.summed(by_full_quadrature, len(answers), modes + columns)
        exact, probed = np.hsplit(summed * scales[:, None], [modes])

        for refits in range(_REFITS + 1):
            values = [answers.at(own.points).T * scales[:, None] for own in kinds]
            errors = exact - sum(g @ own.tests for g, own in zip(values, kinds, strict=True))
            misses = np.nan_to_num(np.linalg.norm(errors @ demands.metric.T, axis=1), posinf=0)
            misses, is_late = group.comm.bcast((misses, demands.is_late()))
            # The estimator cannot see a term with no points, so one answer that needs it is enough.
            is_blind = not kinds and misses.max() > MARGIN * demands.accuracy
            is_poor = is_blind or np.average(misses, weights=answers.weights) > task.bearable
            if not is_poor or refits == _REFITS or is_late:
                break
            # Together, the refits may add as many instants as a small fit starts with.
            worst = np.argsort(-answers.weights * misses)[: _INSTANTS // _REFITS]
            self._remember(task, answers[worst], scales[worst])
            kinds = group.at(self._fit(task))

        if len(self._cubatures[task.key]) in (0, len(group)):
            return kinds
        probes = regressed(
            np.vstack([own.probes for own in kinds]),
            np.concatenate([own.lengths for own in kinds]),
            np.hstack(values),
            probed,
        )
        shares = np.split(group.comm.bcast(probes), np.cumsum([len(own.tests) for own in kinds]))
        return [replace(own, probes=share) for own, share in zip(kinds, shares, strict=False)]

    def _remember(self, task: _Task, missed: Answers, scales: np.ndarray) -> None:
        """Add answers to the group's later fits. The oldest give way, so that fits stay cheap."""
        earlier = self._missed.setdefault(task.key, {})
        for key, piece in task.group.pieces.items():
            vectors = (field.vectors @ missed.of(field.nodes).T for field in piece.fields)
            latest = Instants.of(missed.rows, scales, vectors)
            earlier[key] = latest.joined(earlier.get(key), _INSTANTS)


def _picked(snapshots: Sequence[WeightedSnapshot], steps: int, most: int) -> list[Pick]:
    """About ``most`` instants, from the typical snapshot and the latest ones.

    Each gives its first step, and a random step from each of some equal spans of the others.
    """
    each = min(max(most // len(snapshots), 3), steps)
    ends = np.append(0, np.linspace(1, steps, each).astype(int))
    generator = np.random.default_rng(0)
    return [
        (sample, solution, generator.integers(ends[:-1], ends[1:]), weight)
        for sample, solution, weight in [snapshots[0], *snapshots[1:][-(most // each) :]]
    ]


def _answers(
    problem: AffineProblem, projection: Projection, groups: Sequence[TermGroup], seed: int
) -> tuple[Answers, np.ndarray]:
    """Nonzero answers of the projected system, and the factors that give them the median size."""
    none, unknowns = np.empty(0, np.int64), projection.unknowns
    system = problem.sampled, projection.graph.program(), projection.superelements, unknowns
    model = replace(
        ReducedModel(*system, none, none, {}, none, [], [], none, none),
        time_grid=problem.time_grid,
        carry=projection.states.carry,
        nonlinearity=projection.nonlinearity,
    )
    count = min(max(2 * len(problem.time_grid), _ANSWERS), _MOST_ANSWERS)
    if any(group.has_kinks for group in groups):
        count = _MOST_ANSWERS
    fields = [field for own in groups for piece in own.pieces.values() for field in piece.fields]
    lists = groups[0].comm.allgather([field.nodes for field in fields])
    nodes = np.concatenate([unknowns, *(own for share in lists for own in share)])
    no_pool = np.empty((0, problem.sampled.width))
    answers = AnswerSampler(model, nodes, no_pool, seed, count).batch(0)

    # All steps of a sample share one size, as they do in the error that training must keep.
    squares = np.bincount(answers.origins, (answers.of(unknowns) ** 2).sum(axis=1))
    sizes = np.sqrt(squares)[answers.origins]
    answers, sizes = answers[sizes > 0], sizes[sizes > 0]
    return answers, np.median(sizes) / sizes if len(sizes) else sizes
