"""What both methods share: the full solves, and the test of a candidate against them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..online.estimate import relative
from ..parallel import together
from ..report import Report, Round, Stopwatch
from ..subdomains.affine import AffineProblem
from ..subdomains.full_solver import FullSolver
from . import survey
from .candidate import Candidate, Separation, build
from .sketching import Sketcher, draw_probes

#: New random samples that a model must pass on. The two worst-looking of many are added.
_RANDOM_CHECKS = 6
_FIRST_SOLVES = 6
_LEAST_FORECAST = 128


@dataclass(frozen=True)
class Snapshot:
    """A full solution on this rank's dofs, and its length in each sub-space."""

    sample: np.ndarray
    values: np.ndarray
    norms: np.ndarray


@dataclass(frozen=True)
class Forecast:
    """A candidate's two error indicators on new samples."""

    samples: np.ndarray
    indicators: np.ndarray

    def worst(self, count: int) -> np.ndarray:
        return self.samples[np.argsort(-self.indicators[:, 0], kind="stable")[:count]]

    def mean(self, gains: np.ndarray) -> float:
        """The mean estimate plus two standard errors, which a heavy tail makes large."""
        estimates = np.minimum(self.indicators, 1e6) @ gains
        return float(estimates.mean() + 2 * estimates.std() / np.sqrt(len(estimates)))


@dataclass(frozen=True)
class Verdict:
    """``error`` was measured. ``bound`` is what the mean over all samples is taken to be below."""

    candidate: Candidate
    error: float
    bound: float
    snapshots: list[Snapshot]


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
        survey.refuse_undefined_factors(problem, self.pool)
        survey.warn_of_sign_changes(problem, self.pool)
        self.typical = self.comm.bcast(survey.typical_sample(problem, self.pool))
        self.snapshots = self.solve(self.typical[None])
        with stopwatch("estimates"):
            self._probes = draw_probes(problem.layout, solver, seed)
            self.adopt(problem)

    def adopt(self, problem: AffineProblem) -> None:
        """Go on with this splitting of the problem."""
        self.problem = problem
        self.sketcher = Sketcher(problem, self._probes, np.vstack([self.typical, self.pool[:255]]))

    def begin(self) -> None:
        """Solve the first samples, and fit the aim to their spread."""
        self.snapshots += self.solve(self.draw(_FIRST_SOLVES - 1))
        layout, first = self.problem.layout, self.snapshots[0]
        changes = [layout.norms(s.values - first.values) for s in self.snapshots[1:]]
        spread = np.median(relative(np.array(changes), first.norms))
        # An error below tol could still swamp a smaller spread, and with it every statistic.
        if spread > 1e-12:
            self.aim = min(self.tol, max(spread / 100, 1e-13))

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
        return snapshots

    def build(self, separation: Separation) -> Candidate:
        with self.stopwatch("estimates"):
            return build(self.problem, self.sketcher, separation)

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
        """Estimate on as many new samples as cost about one full solve."""
        model = candidate.model
        with self.stopwatch("estimates"):
            with together(self.comm):
                work = model.evaluator.work + sum(4 * s.operator.size for s in model.sketches)
            affordable = (3e8 + 1e4 * self.problem.layout.size) / work
            samples = self.draw(count or int(np.clip(affordable, _LEAST_FORECAST, 4096)))
            return Forecast(samples, self._indicators(candidate, samples))

    def _indicators(self, candidate: Candidate, samples: np.ndarray) -> np.ndarray:
        with together(self.comm):
            own = candidate.model.indicators(
                np.array_split(samples, self.comm.size)[self.comm.rank]
            )
        return np.concatenate(self.comm.allgather(own))

    def examine(
        self, candidate: Candidate, forecast: Forecast, samples: np.ndarray, random: int = 0
    ) -> tuple[list[Snapshot], np.ndarray]:
        """Solve new samples, measure the candidate on them, and calibrate the estimate.

        The first ``random`` samples were not chosen for looking bad.
        """
        solves, snapshots = self.full_solves, self.solve(samples)
        errors = self.errors(candidate, snapshots)
        residuals, defects = self._indicators(candidate, samples).T
        usable = np.isfinite(errors + residuals) & (residuals > 0)
        if usable.any():
            unexplained = np.maximum(errors - self.gains[1] * defects, errors / 10)[usable]
            ratios = unexplained / residuals[usable]
            # The larger of the ratio on the bulk and the ratio on the tail.
            self.gains[0] = max(
                np.median(ratios), unexplained.sum() / residuals[usable].sum(), 1e-3
            )
        estimate, error = forecast.mean(self.gains), float(errors[: random or None].mean())
        self.history.append(Round(solves, len(candidate.model.coefficient_nodes), estimate, error))
        self._bar.set_postfix_str(f"error {estimate:.1e}, tol {self.tol:.1e}")
        return snapshots, errors

    def validate(self, candidate: Candidate, forecast: Forecast | None = None) -> Verdict:
        """Judge a candidate by full solves that it has not learned from.

        A handful of solves says little of a heavy tail, so they also calibrate the estimate,
        whose mean over many samples must pass as well.
        """
        if forecast is None or len(forecast.samples) < _LEAST_FORECAST:
            forecast = self.forecast(candidate)
        samples = np.vstack([self.draw(_RANDOM_CHECKS), forecast.worst(2)])
        snapshots, errors = self.examine(candidate, forecast, samples, _RANDOM_CHECKS)
        random = np.minimum(errors[:_RANDOM_CHECKS], 1e6)
        measured = random.mean() + 2 * random.std(ddof=1) / np.sqrt(len(random))
        tail = np.minimum(errors[_RANDOM_CHECKS:], 1e6).sum() / len(forecast.samples)
        bound = max(measured + tail, 1.5 * forecast.mean(self.gains))
        model = replace(candidate.model, gains=self.gains.copy())
        return Verdict(replace(candidate, model=model), float(random.mean()), bound, snapshots)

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

    def explain_failure(self, method: str, verdict: Verdict) -> str:
        if verdict.bound < 1e-9:
            advice = "That is about the round-off of the full solves. Raise tol."
        elif method == "explicit":
            advice = 'The recursion has stalled. Use method="condensed", or raise tol or samples.'
        else:
            advice = (
                "Raise tol or use more subdomains. Check too that no sample is close to singular, "
                "and that the solution is not zero, up to round-off, in any sub-space."
            )
        return (
            f"tol = {self.tol:g} was not reached in {self.full_solves} full solves. The best model "
            f"has a measured error of {verdict.error:.1e}, and can be trusted to "
            f"{verdict.bound:.1e}. {advice} The model is this error's .model."
        )
