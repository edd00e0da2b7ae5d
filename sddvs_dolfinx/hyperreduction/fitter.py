"""Gives each nonlinear term of a reduced system its empirical cubature.

There are three steps. ``_fit`` chooses a term's points on the snapshots. ``_projected`` puts any
choice of points on the present modes. ``_tested`` compares the result with the full quadrature on
the model's own answers, and fits again with the worst answers if it misses.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..full_order.trajectory import Trajectory
from ..kernels.dynamics import Cubature, Nonlinearity
from ..rom.model import ReducedModel
from ..runtime.limits import chunks
from ..runtime.parallel import together, united
from ..subdomains.affine_problem import AffineProblem
from ..subdomains.modes import Fields, Projection
from ..subdomains.state_modes import fields_of
from .answers import Answers, AnswerSampler
from .cubature import MARGIN, NO_POINTS, EmpiricalCubature, has_kinks
from .guesses import first_guesses
from .instants import Instants, Pick, instants_of
from .probes import regressed
from .residual_cubature import Demands, residual_cubature
from .residual_metric import pivot_sizes, reduced_jacobian, sketched_effects
from .tangent import Tangent
from .terms import NonlinearTerm

#: All cubatures together may move the solution by this share of the modes' cut-off.
_SHARE = 0.5

#: A fit uses up to this many instants of the snapshots for each mode of the widest subdomain.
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

#: The number of a subdomain, and the place of a term among that subdomain's terms.
type TermKey = tuple[int, int]

#: A sample, its full solution, and the factor that scales that solution to the typical size.
type WeightedSnapshot = tuple[np.ndarray, Trajectory, float]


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
        aim: The relative error that training works towards.
    """

    problem: AffineProblem
    terms: dict[int, list[NonlinearTerm]]
    tangents: dict[int, list[Tangent]]
    typical: np.ndarray
    dof_sizes: np.ndarray
    probes: Callable[[int], scipy.sparse.csr_array]
    stiffness: Callable[[int], np.ndarray]
    aim: float


@dataclass(frozen=True)
class _TermOnModes:
    """One term with the present modes. ``bearable`` is the mean miss that passes its test."""

    key: TermKey
    term: NonlinearTerm
    tangent: Tangent
    reduced_tangent: np.ndarray
    fields: Fields
    instants: Instants
    demands: Demands
    bearable: float


class CubatureFitter:
    """Fits the cubatures for each new set of modes, starting from the previous points."""

    def __init__(self, setup: CubatureSetup) -> None:
        self._setup = setup
        self._comm = setup.problem.layout.comm
        #: The latest cubature of each term of this rank.
        self._cubatures: dict[TermKey, EmpiricalCubature] = {}
        #: The answers that earlier cubatures of a term missed, which stay in its fits.
        self._missed: dict[TermKey, Instants] = {}

    def added_to(
        self,
        projection: Projection,
        tests: dict[int, np.ndarray],
        snapshots: Sequence[WeightedSnapshot],
        cutoff: float,
        estimate: float,
    ) -> Projection:
        """Add the hyper-reduced nonlinear terms to a projection of the linear ones. Collective.

        Args:
            projection: The trial modes and the reduced linear terms.
            tests: The test modes of this rank's nonlinear subdomains.
            snapshots: All snapshots, with the typical one first.
            cutoff: The relative error that the modes leave in each dof.
            estimate: The estimated error of the previous model, or infinity if there is none.
        """
        setup, problem, comm = self._setup, self._setup.problem, self._comm
        widest = max(len(superelement.unknowns) for superelement in projection.superelements)
        most = max(_INSTANTS, _INSTANTS_PER_MODE * widest)
        picks = _picked(snapshots, len(problem.time_grid), most)
        instants = instants_of(problem, picks)
        guesses, size = first_guesses(problem, projection, picks, instants, setup.dof_sizes)
        newton = Nonlinearity([], guesses, setup.typical[: problem.sampled.width], cutoff, size)

        def with_terms(own: dict[TermKey, Cubature]) -> Projection:
            active = [reduced for reduced in united(comm, own).values() if len(reduced.points)]
            nonlinearity = replace(newton, cubatures=active) if active else None
            return replace(projection, nonlinearity=nonlinearity)

        tasks = self._on_modes(projection, tests, instants, cutoff, estimate)
        with together(comm), np.errstate(all="ignore"):
            reduced = {task.key: self._projected(task, self._fit(task)) for task in tasks}
        untested = with_terms(reduced)
        with together(comm), np.errstate(all="ignore"):
            sparse = [
                task for task in tasks if len(reduced[task.key].points) < len(task.term.table)
            ]
            if sparse:
                answers, scales = _answers(problem, untested, sparse, seed=len(snapshots))
                for task in sparse if len(answers) else ():
                    reduced[task.key] = self._tested(task, reduced[task.key], answers, scales)
        return with_terms(reduced)

    def _on_modes(
        self,
        projection: Projection,
        tests: dict[int, np.ndarray],
        instants: dict[int, Instants],
        cutoff: float,
        estimate: float,
    ) -> list[_TermOnModes]:
        """This rank's terms, each with its share of the allowed error. Collective."""
        setup, problem, comm = self._setup, self._setup.problem, self._comm
        with together(comm):
            tangents = {
                s: [tests[s].T @ (t.matrix @ projection.subdomains[s].vectors) for t in own]
                for s, own in setup.tangents.items()
            }
        all_tangents = united(comm, tangents)
        jacobian = reduced_jacobian(problem, projection, setup.typical, all_tangents)
        effects = sketched_effects(problem, projection, jacobian, setup.dof_sizes)
        pivots = pivot_sizes(jacobian)

        # The misses of the terms add up in squares, and so do those of the steps.
        count = sum(map(len, all_tangents.values())) * len(problem.time_grid)
        unit = np.sqrt(problem.layout.size / count)
        accuracy = _SHARE * cutoff * unit
        # The error estimator sees a smooth term's miss, so training will notice if that matters.
        # Until then it is enough that the miss is well below the model's error.
        unnoticed = unit * min(estimate / MARGIN, MARGIN * setup.aim)

        tasks = []
        with together(comm):
            for s, terms in setup.terms.items():
                if not len(unknowns := projection.superelements[s].unknowns):
                    continue
                trial = projection.subdomains[s].vectors
                metric = np.linalg.qr(effects[unknowns].T, "r")
                demands = Demands(trial, tests[s], metric, pivots[unknowns], accuracy)
                fields = fields_of(problem, projection, s)
                for i, (term, tangent) in enumerate(zip(terms, setup.tangents[s], strict=True)):
                    bearable = max(MARGIN * accuracy, 0 if has_kinks(term.table) else unnoticed)
                    task = _TermOnModes(
                        (s, i),
                        term,
                        tangent,
                        tangents[s][i],
                        fields,
                        instants[s],
                        demands,
                        bearable,
                    )
                    tasks.append(task)
        return tasks

    def _fit(self, task: _TermOnModes) -> EmpiricalCubature:
        """Choose the term's points, and remember them."""
        start = self._cubatures.get(task.key, NO_POINTS)
        if len(start) == len(task.term.table):
            start = NO_POINTS
        instants = task.instants.joined(self._missed.get(task.key))
        cubature = residual_cubature(task.term, task.tangent, instants, task.demands, start)
        self._cubatures[task.key] = cubature
        return cubature

    def _projected(self, task: _TermOnModes, cubature: EmpiricalCubature) -> Cubature:
        """The term at a cubature's points, as the online solver takes it."""
        term, test, s = task.term, task.demands.test, task.key[0]
        on_dofs = term.weighted_tests(cubature)
        return Cubature(
            s,
            term.table.points(task.fields, cubature.rows),
            (on_dofs @ test).reshape(len(cubature), term.width, test.shape[1]),
            (on_dofs @ self._setup.probes(s)).toarray(),
            self._setup.stiffness(s),
            task.reduced_tangent,
        )

    def _tested(
        self, task: _TermOnModes, reduced: Cubature, answers: Answers, scales: np.ndarray
    ) -> Cubature:
        """Fit again while the term misses on the answers, and then fit its share of the estimate.

        ``scales`` take each answer to the typical size.
        """
        term, demands, probes = task.term, task.demands, self._setup.probes(task.key[0])
        coefficients, parts = answers.of(reduced.points.nodes), []
        for some in chunks(len(answers), len(demands.test) // 4):
            residuals = term.residuals(task.fields, answers.rows[some], coefficients[some]).T
            parts.append((residuals @ demands.test, residuals @ probes))
        exact, probed = (np.vstack(own) * scales[:, None] for own in zip(*parts, strict=True))

        for refits in range(_REFITS + 1):
            values = answers.at(reduced.points).T * scales[:, None]
            errors = exact - values @ reduced.tests.reshape(-1, exact.shape[1])
            misses = np.nan_to_num(np.linalg.norm(errors @ demands.metric.T, axis=1), posinf=0)
            # The estimator cannot see a term with no points, so one answer that needs it is enough.
            is_blind = not len(reduced.points) and misses.max() > MARGIN * demands.accuracy
            is_poor = is_blind or np.average(misses, weights=answers.weights) > task.bearable
            if not is_poor or refits == _REFITS:
                break
            # Together, the refits may add as many instants as a small fit starts with.
            worst = np.argsort(-answers.weights * misses)[: _INSTANTS // _REFITS]
            self._remember(task, answers[worst], scales[worst])
            reduced = self._projected(task, self._fit(task))

        if len(reduced.points) in (0, len(term.table)):
            return reduced
        on_dofs = term.weighted_tests(self._cubatures[task.key])
        return replace(reduced, probes=regressed(on_dofs, probes, values, probed))

    def _remember(self, task: _TermOnModes, missed: Answers, scales: np.ndarray) -> None:
        """Add answers to the term's later fits. The oldest give way, so that fits stay cheap."""
        vectors = (field.vectors @ missed.of(field.nodes).T for field in task.fields)
        latest = Instants.of(missed.rows, scales, vectors)
        self._missed[task.key] = latest.joined(self._missed.get(task.key), _INSTANTS)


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
    problem: AffineProblem, projection: Projection, tasks: Sequence[_TermOnModes], seed: int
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
    if any(has_kinks(task.term.table) for task in tasks):
        count = _MOST_ANSWERS
    nodes = np.concatenate([unknowns, *(field.nodes for task in tasks for field in task.fields)])
    no_pool = np.empty((0, problem.sampled.width))
    answers = AnswerSampler(model, nodes, no_pool, seed, count).batch(0)

    # All steps of a sample share one size, as they do in the error that training must keep.
    squares = np.bincount(answers.origins, (answers.of(unknowns) ** 2).sum(axis=1))
    sizes = np.sqrt(squares)[answers.origins]
    answers, sizes = answers[sizes > 0], sizes[sizes > 0]
    return answers, np.median(sizes) / sizes if len(sizes) else sizes
