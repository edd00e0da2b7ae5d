"""The acceptance test: whether a candidate keeps its tolerances on full solves it has not seen.

The solution, each of its components and each output are judged on the same solves, and in the same
way. The mean error over all inputs is bounded twice, and the larger bound counts:

1. by sampling: the mean at random samples plus two standard errors, plus the share of the samples
   that the error estimate found worst among many;
2. by the forecast: the mean of the error estimate over those many samples, scaled to the errors
   that were measured. This guards against a heavy tail, which a few solves would miss.

More random solves are added if only their scatter fails the first bound, or if they show that the
estimate does not follow an error.
"""

from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import starmap

import numpy as np

from .candidate import Candidate
from .completion import completed
from .context import Training
from .examination import Examination, examine
from .forecast import Forecast, forecast_errors, upper_mean, with_its_tail
from .output_survey import OutputSurvey, survey_outputs
from .output_tolerance import OutputTolerance, Scale
from .settings import (
    BLAME,
    FORECAST_MARGIN,
    NEGLIGIBLE,
    PROGRESS,
    SAFETY,
    SURPRISE,
    TEST_SOLVES,
    THOROUGH_TEST_SOLVES,
    UNDECIDED_TEST_SOLVES,
    UNUSUAL_SAMPLES,
)
from .true_errors import OutputErrors, TrueErrors, true_errors
from .verdict import ComponentVerdict, OutputVerdict, Verdict


@dataclass(frozen=True)
class Proposal:
    """A candidate, the training that it was made for, and its forecast if the method has one."""

    training: Training
    candidate: Candidate
    forecast: Forecast | None = None


class _Reason(Enum):
    """Why a sample of the test was solved."""

    RANDOM = auto()
    WORST_ESTIMATE = auto()
    RARE_OUTPUT = auto()


def acceptance_test(proposal: Proposal) -> Verdict:
    """Complete the candidate with its outputs, and judge it on new full solves. Collective."""
    training, candidate = proposal.training, proposal.candidate
    forecast = proposal.forecast or forecast_errors(training, candidate.model)
    if not training.ledger.must_end():
        forecast = with_its_tail(training, candidate.model, forecast)
    worst, unusual = np.split(forecast.worst(UNUSUAL_SAMPLES), [TEST_SOLVES // 3])
    samples = np.vstack([training.draw(TEST_SOLVES), worst])
    candidate = completed(training, candidate, unusual)
    first = examine(training, candidate, forecast, samples, TEST_SOLVES)
    candidate = replace(candidate, model=replace(candidate.model, gains=training.calibration.gains))

    survey = survey_outputs(training, candidate, len(forecast.samples))
    rare, weights = survey.samples_to_solve(training)
    reasons = [_Reason.RANDOM] * TEST_SOLVES + [_Reason.WORST_ESTIMATE] * len(worst)
    solved = len(first.estimates)
    test = _Evidence(
        training,
        candidate,
        forecast,
        survey,
        weights,
        first,
        first.errors,
        reasons[:solved],
        solved < len(samples),
    )
    test = test.with_solves(rare, _Reason.RARE_OUTPUT)
    verdict = test.verdict()
    while test.is_undecided(verdict):
        test = test.with_solves(training.draw(TEST_SOLVES), _Reason.RANDOM)
        verdict = test.verdict()
    if test.doubts_the_estimate(verdict):
        further = training.draw(THOROUGH_TEST_SOLVES - test.reasons.count(_Reason.RANDOM))
        verdict = test.with_solves(further, _Reason.RANDOM).verdict()
    return verdict


@dataclass(frozen=True)
class _Evidence:
    """The errors of a test so far, with the reason for which each sample was solved.

    ``first`` holds the solves on which the estimate was calibrated, and ``weights`` go with the
    samples that were solved for a rare output. A test that ``is_cut_short`` by the time limit
    bounds nothing.
    """

    training: Training
    candidate: Candidate
    forecast: Forecast
    survey: OutputSurvey
    weights: np.ndarray
    first: Examination
    errors: TrueErrors
    reasons: list[_Reason]
    is_cut_short: bool

    def with_solves(self, samples: np.ndarray, reason: _Reason) -> "_Evidence":
        if not len(samples):
            return self
        if self.training.ledger.has_no_time():
            return replace(self, is_cut_short=True)
        snapshots = self.training.solve(samples, self.candidate.guess_for(samples))
        errors = self.errors.joined(true_errors(self.training, self.candidate, snapshots))
        reasons, is_cut_short = (
            self.reasons + [reason] * len(snapshots),
            len(snapshots) < len(samples),
        )
        return replace(self, errors=errors, reasons=reasons, is_cut_short=is_cut_short)

    def _at(self, reason: _Reason, values: np.ndarray) -> np.ndarray:
        """The part of the last axis that belongs to the samples with this reason."""
        return values[..., [own is reason for own in self.reasons]]

    def _sampled_bound(self, errors: np.ndarray) -> float:
        tail = self._at(_Reason.WORST_ESTIMATE, errors).sum() / len(self.forecast.samples)
        return upper_mean(self._at(_Reason.RANDOM, errors)) + tail

    def _forecast_bound(self, errors: np.ndarray) -> float:
        estimates = self.first.estimates
        if not estimates.any():
            return 0.0
        return self.forecast.mean() * errors[: len(estimates)].sum() / estimates.sum()

    def verdict(self) -> Verdict:
        training, errors = self.training, self.errors.solution
        unseen = training.snapshots.kept[-1].accuracy  # what an iterative solver may have left
        components = range(len(training.components))
        bound = max(self._sampled_bound(errors) + unseen, FORECAST_MARGIN * self.forecast.mean())
        return Verdict(
            training=training,
            candidate=self.candidate,
            error=float(self._at(_Reason.RANDOM, errors).mean()),
            bound=np.inf if self.is_cut_short else bound,
            components=[self._of_component(index) for index in components],
            outputs={n: self._of_output(n, t) for n, t in training.output_tolerances.items()},
            blames_interpolation=self.first.blames_interpolation,
        )

    def _of_component(self, index: int) -> ComponentVerdict:
        components, tol = self.training.components, self.training.request.tol
        errors = self.errors.components[:, index]
        bound = max(self._sampled_bound(errors), FORECAST_MARGIN * self._forecast_bound(errors))
        error = float(self._at(_Reason.RANDOM, errors).mean())
        is_within_reach = bool(components.within_reach(tol)[index])
        return ComponentVerdict(components.names[index], error, bound / tol, is_within_reach)

    def _measured(self, errors: OutputErrors) -> float:
        """An output's mean error, by plain sampling or by importance sampling of a rare event."""
        rare = self._at(_Reason.RARE_OUTPUT, errors.total)
        return max(self._at(_Reason.RANDOM, errors.total).mean(), rare @ self.weights[: len(rare)])

    def _of_output(self, name: str, tolerance: OutputTolerance) -> OutputVerdict:
        comm, errors = self.training.comm, self.errors.outputs[name]
        seen = tolerance.usual.least(Scale.of(comm, self._at(_Reason.RANDOM, errors.exact)))
        usual = self.survey.scales.get(name, seen)
        tolerance = replace(tolerance, exact=Scale.of(comm, errors.exact), usual=usual)
        blames_modes = bool(errors.of_modes.sum() >= BLAME * errors.total.sum())
        if not np.isfinite(errors.total + errors.of_modes).all():
            return OutputVerdict(np.inf, np.inf, tolerance, blames_modes)
        measured = self._measured(errors)
        forecast_bound = self._forecast_bound(errors.of_modes)
        bound = max(measured, self._sampled_bound(errors.total), forecast_bound)
        # Round-off is in the full solves too, and has no tail for a margin to guard against.
        excess = tolerance.excess(measured if tolerance.is_round_off(bound) else SAFETY * bound)
        return OutputVerdict(tolerance.relative(measured), excess, tolerance, blames_modes)

    def is_undecided(self, verdict: Verdict) -> bool:
        """Whether only the scatter of the random solves keeps the candidate from passing.

        More of them then cost no more than a second test would, and spare the model further modes.
        """
        count = self.reasons.count(_Reason.RANDOM)
        if verdict.is_accepted or self.is_cut_short or count >= UNDECIDED_TEST_SOLVES:
            return False
        expected = max(self.forecast.mean(), self._forecast_bound(self.errors.solution))
        if max(FORECAST_MARGIN * expected, verdict.error) > self.training.goal:
            return False

        def may_pass(name: str, output: OutputVerdict) -> bool:
            errors = self.errors.outputs[name]
            likely = max(self._measured(errors), self._forecast_bound(errors.of_modes))
            return output.excess <= 1 or output.tolerance.excess(SAFETY * PROGRESS * likely) <= 1

        return verdict.component_excess <= 1 and all(starmap(may_pass, verdict.outputs.items()))

    def doubts_the_estimate(self, verdict: Verdict) -> bool:
        """Whether something has passed on the strength of an estimate that does not follow it."""
        training, errors = self.training, self.first.errors

        def is_surprising(found: np.ndarray, allowed: float) -> bool:
            expected = np.maximum(SURPRISE * self.first.estimates, NEGLIGIBLE * allowed)
            return bool((found > expected).any())

        def is_magnified(output: OutputVerdict) -> bool:
            """Its error then comes from too small a part of the solution for the estimate."""
            tolerance = output.tolerance
            is_round_off = tolerance.is_round_off(output.error * tolerance.usual.size)
            matters = output.blames_modes and output.excess > NEGLIGIBLE and not is_round_off
            return matters and NEGLIGIBLE * output.error > verdict.error

        if not (verdict.meets_aim or verdict.is_accepted):
            return False
        components_pass = all(component.excess <= 1 for component in verdict.components)
        worst_component = errors.components.max(axis=1, initial=0)
        outputs = verdict.outputs.values()
        return (
            is_surprising(errors.solution, training.aim)
            or (components_pass and is_surprising(worst_component, training.request.tol))
            or (all(output.excess <= 1 for output in outputs) and any(map(is_magnified, outputs)))
        )
