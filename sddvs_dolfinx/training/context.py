"""What both methods share: the full solves, and the test of a candidate against them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..online.error_estimate import relative
from ..online.evaluator import Evaluator
from ..parallel import together
from ..report import Report, Round, Stopwatch
from ..subdomains.affine_problem import AffineProblem
from ..whole_domain.solver import FullSolver
from . import factor_checks
from .candidate import Candidate, Separation, build
from .error_forecast import Forecast, affordable, forecast, settled
from .residual_sketch import Sketcher, draw_probes

#: New random samples that a model must pass on. The two worst-looking of many are added.
_RANDOM_CHECKS = 6
_FURTHER_CHECKS = 30
_FIRST_SOLVES = 8


@dataclass(frozen=True)
class Snapshot:
    """A full solution on this rank's dofs, and its length in each sub-space."""

    sample: np.ndarray
    values: np.ndarray
    norms: np.ndarray


@dataclass(frozen=True)
class Verdict:
    """``error`` was measured. ``bound`` is what the mean over all samples is taken to be below."""

    candidate: Candidate
    error: float
    bound: float


class Training:
    """The state of one call to ``train``. Every method is collective, and agrees on all ranks."""

    def __init__(
        self,
        problem: AffineProblem,
        solver: FullSolver,
        tol: float,
        seed: int,
        stopwatch: Stopwatch,
        bar: Any,
    ) -> None:
        self.problem, self.tol, self.seed, self.stopwatch = problem, tol, seed, stopwatch
        self._solver, self._bar, self.comm = solver, bar, problem.layout.comm
        # Not the stream of problem.sample or validate, whatever their seeds.
        self._generator = np.random.default_rng([seed, 4])
        self.full_solves = self.local_solves = 0
        self.history: list[Round] = []
        self.gains = np.array([1.0, 0.0])
        self.aim = tol

        self.pool = self.draw(4096)
        factor_checks.refuse_undefined_factors(problem, self.pool)
        factor_checks.warn_of_sign_changes(problem, self.pool)
        self.typical = self.comm.bcast(factor_checks.typical_sample(problem, self.pool))
        #: Every full solve so far.
        self.snapshots: list[Snapshot] = []
        self.solve(self.typical[None])
        with stopwatch("estimates"):
            self._probes = draw_probes(problem.layout, solver, seed)
            self.adopt(problem)

    def adopt(self, problem: AffineProblem) -> None:
        """Go on with this splitting of the problem."""
        self.problem = problem
        #: Whether numerical separation, and not the modes, is what keeps the error up.
        self.is_held_by_separation = False
        self._sketcher = Sketcher(problem, self._probes, np.vstack([self.typical, self.pool[:255]]))

    def begin(self) -> None:
        """Solve the first samples, and fit the aim to their spread."""
        self.solve(self.draw(_FIRST_SOLVES - 1))
        layout, first = self.problem.layout, self.snapshots[0]
        changes = [layout.norms(s.values - first.values) for s in self.snapshots[1:]]
        spread = np.median(relative(np.array(changes), first.norms))
        # An error below tol could still swamp a smaller spread, and with it every statistic.
        if spread > 1e-12:
            self.aim = min(self.tol, max(spread / 100, 1e-13))

    def vanishing_subspace(self) -> int | None:
        """A sub-space in which the solution seems to be round-off only."""
        norms = np.median([snapshot.norms for snapshot in self.snapshots], axis=0)
        return int(norms.argmin()) if norms.min() < 1e-11 * norms.max() else None

    def draw(self, count: int) -> np.ndarray:
        return self.problem.inputs.draw(count, self._generator)

    def solve(self, samples: np.ndarray) -> list[Snapshot]:
        snapshots = []
        with self.stopwatch("full solves"):
            solutions = self._solver.solve_many(samples, self.aim / 100)
            for sample, values in zip(samples, solutions, strict=True):
                snapshots.append(Snapshot(sample, values, self.problem.layout.norms(values)))
                self.full_solves += 1
                self._bar.update()
        self.snapshots += snapshots
        return snapshots

    def build(self, separation: Separation) -> Candidate:
        with self.stopwatch("estimates"):
            return build(self.problem, self._sketcher, separation)

    def errors(self, candidate: Candidate, snapshots: Sequence[Snapshot]) -> np.ndarray:
        """The true relative errors; infinite where the model has no answer."""
        model, layout = candidate.model, self.problem.layout
        with self.stopwatch("estimates"):
            with together(self.comm):
                samples = np.array([s.sample for s in snapshots])
                rows = model.evaluator.values(samples, model.coefficient_nodes)[0]
            errors = [
                relative(layout.norms(candidate.basis.expand(row) - s.values), s.norms)
                for row, s in zip(rows, snapshots, strict=True)
            ]
        return np.where(np.isnan(errors), np.inf, errors)

    def forecast(self, candidate: Candidate, count: int | None = None) -> Forecast:
        with self.stopwatch("estimates"):
            count = count or affordable(candidate.model, self.problem.layout.size, self.comm)
            return forecast(candidate.model, self.draw(count), self.comm)

    def examine(
        self, candidate: Candidate, outlook: Forecast, samples: np.ndarray, random: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve new samples, and calibrate the estimate. Returns their errors and estimates.

        The first ``random`` samples were not chosen for looking bad.
        """
        solves, snapshots = self.full_solves, self.solve(samples)
        errors = self.errors(candidate, snapshots)
        checked = forecast(candidate.model, samples, self.comm)
        residuals, defects = checked.indicators.T
        if len(self.problem.defects):
            separation = self.calibrate_separation(snapshots)
            self.is_held_by_separation |= outlook.mean(self.gains * [0, 1]) > self.aim / 3 or (
                separation.sum() > errors.sum() / 2 and errors.mean() > self.aim
            )
        usable = np.isfinite(errors + residuals) & (residuals > 0)
        if usable.any():
            unexplained = np.maximum(errors - self.gains[1] * defects, errors / 10)[usable]
            bulk = np.median(unexplained / residuals[usable])
            self.gains[0] = max(bulk, unexplained.sum() / residuals[usable].sum(), 1e-3)
        estimate, error = outlook.mean(self.gains), float(errors[: random or None].mean())
        self.history.append(Round(solves, len(candidate.model.coefficient_nodes), estimate, error))
        self._bar.set_postfix_str(f"error {estimate:.1e}, tol {self.tol:.1e}")
        return np.minimum(errors, 1e6), checked.estimates(self.gains)

    def separation_errors(self, snapshots: Sequence[Snapshot]) -> np.ndarray:
        """The errors that numerical separation causes at some snapshots."""
        samples, values = np.array([s.sample for s in snapshots]), [s.values for s in snapshots]
        return self.comm.bcast(self._sketcher.splitting_errors(samples, np.array(values).T))

    def calibrate_separation(self, snapshots: Sequence[Snapshot]) -> np.ndarray:
        """``separation_errors``, which also set the gain of the defects."""
        errors = self.separation_errors(snapshots)
        defects = self.defects(np.array([s.sample for s in snapshots])).sum()
        self.gains[1] = self.comm.bcast(max(errors.sum() / max(defects, 1e-14), self.gains[1] / 2))
        return errors

    def defects(self, samples: np.ndarray) -> np.ndarray:
        evaluator = Evaluator(self.problem.graph.program())
        return evaluator.values(samples, self.problem.defects)[0].max(axis=1)

    def validate(self, candidate: Candidate, outlook: Forecast | None = None) -> Verdict:
        """Judge a candidate by full solves that it has not learned from.

        A handful of solves says little of a heavy tail, so they also calibrate the estimate,
        whose mean over many samples must pass as well. If they show that the estimate does not
        follow the error, more solves take its place.
        """
        outlook = outlook or self.forecast(candidate)
        outlook = settled(outlook, partial(self.forecast, candidate), self.gains, self.aim)
        samples = np.vstack([self.draw(_RANDOM_CHECKS), outlook.worst(2, self.gains)])
        errors, estimates = self.examine(candidate, outlook, samples, _RANDOM_CHECKS)
        random, tail = errors[:_RANDOM_CHECKS], errors[_RANDOM_CHECKS:].sum() / len(outlook.samples)
        expected = 1.5 * outlook.mean(self.gains)
        if expected <= self.aim and (errors > np.maximum(10 * estimates, self.aim / 100)).any():
            more = self.errors(candidate, self.solve(self.draw(_FURTHER_CHECKS)))
            random = np.append(random, np.minimum(more, 1e6))
        measured = random.mean() + 2 * random.std(ddof=1) / np.sqrt(len(random))
        model = replace(candidate.model, gains=self.gains.copy())
        return Verdict(
            replace(candidate, model=model), float(random.mean()), max(measured + tail, expected)
        )

    def report(self, method: str, verdict: Verdict) -> Report:
        layout = self.problem.layout
        return Report(
            method,
            self.tol,
            verdict.error,
            self.full_solves,
            sum(self.comm.allgather(self.local_solves)),
            layout.size,
            len(layout.interface),
            verdict.candidate.terms,
            verdict.candidate.subdomains,
            self.history,
            self.comm.bcast(self.stopwatch.seconds),
        )
