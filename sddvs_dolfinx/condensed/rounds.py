"""The condensed method: modes for each face and interior, with Galerkin coefficients."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..online.evaluator import Evaluator
from ..online.sparsity import Element
from ..parallel import together, united
from ..report import Round
from ..subdomains.affine_problem import Subdomain
from ..training.candidate import Candidate, Modes, Separation, exact_modes, load_quotients
from ..training.context import Snapshot, Training, Verdict
from .interior_modes import InteriorLearner, leading_modes

_FINEST_CUTOFF = 1e-15
_MOST_SOLVES = 1500

#: Training stops once the projected terms hold this many numbers, 512 MiB.
_MOST_ENTRIES = 2**26


def train_condensed(training: Training, candidates: int | None) -> Verdict:
    """Learn from full solves, in rounds, until a model passes or none gets better.

    The error has two sources. Modes that were cut off show in the error on the snapshots
    themselves, and call for a finer cut-off. What no snapshot has shown calls for more solves.
    """
    fitter, snapshots, aim = _Fitter(training), training.snapshots, training.aim
    cutoff, earlier_fit = max(aim / 8, _FINEST_CUTOFF), np.inf
    best: tuple[float, Candidate] | None = None
    while True:
        candidate = training.build(fitter.fit(snapshots, cutoff))
        forecast = training.forecast(candidate, candidates)
        expected = forecast.mean(training.gains)
        fit = _error_on_learned(training, candidate)
        can_refine = cutoff > _FINEST_CUTOFF and (fit < earlier_fit / 1.5 or cutoff > fit / 1e6)
        if expected <= aim / 2 and fit <= aim / 2:
            verdict = training.validate(candidate, forecast)
            if verdict.bound <= aim:
                return verdict
        elif fit > aim / 4 and expected < 4 * fit and can_refine:
            cutoff = max(cutoff * np.clip(aim / 8 / fit, 0.01, 0.5), _FINEST_CUTOFF)
            earlier_fit = fit
            continue
        else:
            count = _batch_size(training.history, len(snapshots), expected, aim / 3)
            training.examine(candidate, forecast, forecast.worst(count, training.gains))

        history = training.history
        if best is None or history[-1].estimate < best[0]:
            best = history[-1].estimate, candidate
        is_too_large = sum(e.matrices.size for e in candidate.model.elements) > _MOST_ENTRIES
        is_at_floor = fit > aim / 4 and history[-1].error < 10 * fit and not can_refine
        is_at_floor |= history[-1].error >= 1 and training.vanishing_subspace() is not None
        if is_too_large or is_at_floor or training.is_held_by_separation or _has_stalled(history):
            return training.validate(best[1])
        is_slow = len(history) > 1 and history[-1].estimate > 0.7 * history[-2].estimate
        if fit > aim / 5 or (is_slow and history[-1].estimate < 30 * aim):
            cutoff = max(cutoff / 3, _FINEST_CUTOFF)
        del candidate


def _error_on_learned(training: Training, candidate: Candidate) -> float:
    """The mean error on some of the snapshots, less what no modes could remove."""
    some = training.snapshots[:: 1 + len(training.snapshots) // 10]
    errors = training.errors(candidate, some)
    if len(training.problem.defects):
        errors = np.maximum(errors - 2 * training.separation_errors(some), 0)
    return float(errors.mean())


def _batch_size(history: list[Round], learned: int, expected: float, aim: float) -> int:
    """The solves that the last rate of decay asks for, but at most half of those so far."""
    most = max(4, learned // 2)
    if not history or not 0 < expected < history[-1].estimate:
        return most
    rate = np.log(history[-1].estimate / expected) / (learned - history[-1].full_solves)
    return int(np.clip(np.ceil(np.log(expected / aim) / rate), max(2, learned // 10), most))


def _has_stalled(history: list[Round]) -> bool:
    """Whether four times the solves have brought next to nothing."""
    solves = history[-1].full_solves
    earlier = [round_.estimate for round_ in history if 4 * round_.full_solves <= solves]
    best = min(round_.estimate for round_ in history)
    return solves > _MOST_SOLVES or (solves > 150 and best > 0.8 * min(earlier))


class _Fitter:
    """Makes the modes and the reduced system from the snapshots so far."""

    def __init__(self, training: Training) -> None:
        self._training, self._problem = training, training.problem
        self._quotients = load_quotients(self._problem)
        sizes = self._sizes(training.snapshots).mean(axis=0)
        #: The typical size of a dof in each sub-space.
        self._scale = np.where(sizes > 0, sizes, 1)
        graph = self._problem.graph
        evaluator = Evaluator(graph.program())
        self._learners = {
            s: InteriorLearner(
                subdomain, graph, evaluator, training.typical, training.pool, self._scale
            )
            for s, subdomain in self._problem.subdomains.items()
            if not subdomain.is_one_term
        }
        self._is_symmetric = {
            s: _is_symmetric(subdomain, evaluator, training.pool[:3])
            for s, subdomain in self._problem.subdomains.items()
        }

    def _sizes(self, snapshots: list[Snapshot]) -> np.ndarray:
        return np.array([s.norms for s in snapshots]) / np.sqrt(self._problem.layout.subspace_sizes)

    def fit(self, snapshots: list[Snapshot], cutoff: float) -> Separation:
        """``cutoff`` is the error allowed in each dof, relative to the solution's size."""
        problem, layout, comm = self._problem, self._problem.layout, self._training.comm
        sizes = self._sizes(snapshots)
        weights = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
        interiors, traces = layout.split(np.array([s.values for s in snapshots]).T)
        with together(comm):
            own_faces = {}
            for index in range(comm.rank, len(layout.faces), comm.size):
                face = layout.faces[index]
                trace = traces[face.span] * weights[:, face.subspace]
                modes = leading_modes(trace, cutoff * np.sqrt(len(trace)))
                own_faces[index] = modes * self._scale[face.subspace]
        face_modes = list(united(comm, own_faces).values())

        with together(comm):
            local, elements = {}, {}
            for s, subdomain in problem.subdomains.items():
                blocks = [face_modes[face] for face in subdomain.patch.faces]
                trace = scipy.linalg.block_diag(np.zeros((0, 0)), *blocks)
                if subdomain.is_one_term:
                    local[s] = exact_modes(subdomain, trace)
                    element = _condense(subdomain, local[s], trace)
                else:
                    local[s], test = self._learners[s].modes(
                        trace,
                        interiors[s],
                        traces[subdomain.patch.trace],
                        (weights * self._scale).max(axis=1),
                        cutoff,
                    )
                    element = _project(subdomain, local[s], test)
                if self._is_symmetric[s] and len(self._scale) == 1:
                    element.matrices[:] = (
                        element.matrices + element.matrices.transpose(0, 2, 1)
                    ) / 2
                elements[s] = subdomain.patch.faces, element
        self._training.local_solves = sum(learner.solves for learner in self._learners.values())

        graph = problem.graph.copy()
        first = graph.size
        faces = [Modes(modes, graph.given(modes.shape[1])) for modes in face_modes]
        numbered, subdomains = [], {}
        for s, (own, element) in united(comm, elements).items():
            nodes = np.concatenate([np.empty(0, np.int64), *(faces[face].nodes for face in own)])
            nodes = np.append(nodes, graph.given(len(element.unknowns) - len(nodes)))
            numbered.append(replace(element, unknowns=nodes - first))
            if s in local:
                subdomains[s] = Modes(local[s], np.append(nodes, self._quotients.get(s, nodes[:0])))
        return Separation(graph, faces, subdomains, numbered, np.arange(first, graph.size))


def _condense(subdomain: Subdomain, modes: np.ndarray, trace: np.ndarray) -> Element:
    """θ ΦᵀSΦ and Σ q_l ΦᵀF_l of a one-term subdomain, from the fluxes of its exact modes."""
    count = trace.shape[1]
    fluxes = trace.T @ (subdomain.matrix.term(0)[subdomain.outer] @ modes)
    loads = subdomain.loads[:, subdomain.outer] @ trace - fluxes[:, count:].T
    matrices = fluxes[None, :, :count].copy()
    return Element(np.arange(count), subdomain.factors, matrices, subdomain.load_factors, loads)


def _project(subdomain: Subdomain, trial: np.ndarray, test: np.ndarray) -> Element:
    count, matrix = trial.shape[1], subdomain.matrix
    matrices = np.empty((len(matrix), count, count))
    for q in range(len(matrix)):
        matrices[q] = test.T @ (matrix.term(q) @ trial)
    loads = subdomain.loads @ test
    return Element(np.arange(count), subdomain.factors, matrices, subdomain.load_factors, loads)


def _is_symmetric(subdomain: Subdomain, evaluator: Evaluator, samples: np.ndarray) -> bool:
    """Interpolated terms carry magnified round-off that cancels in use, so test their sums."""
    tried = np.eye(len(subdomain.factors))
    if subdomain.is_separated:
        tried = evaluator.values(samples, subdomain.factors)[0]
    return all(map(subdomain.matrix.is_symmetric, tried))
