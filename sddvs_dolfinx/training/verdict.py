"""Decides whether a candidate keeps its promise, by full solves that it has not learned from."""

from dataclasses import dataclass, replace

import numpy as np

from .calibration import Calibration
from .candidate import Candidate
from .context import Training
from .error_forecast import Forecast, forecast, settled
from .examination import Examination, examine, true_errors

#: New random samples that a model must pass on, and the worst-looking of many that join them.
_RANDOM_CHECKS, _WORST_CHECKS = 6, 2

#: The estimate was calibrated on these few solves, so its mean counts this much larger.
_ESTIMATE_MARGIN = 1.5

#: An error this many times its estimate, and over this share of the aim, discredits the estimate.
_SURPRISE, _NEGLIGIBLE = 10, 0.01

#: Random solves that then take its place.
_FURTHER_CHECKS = 30


@dataclass(frozen=True)
class Verdict:
    """``error`` was measured. ``bound`` is what the mean over all samples is taken to be below.

    ``calibration`` is the latest, to go on from.
    """

    candidate: Candidate
    error: float
    bound: float
    calibration: Calibration


def judge(
    training: Training,
    candidate: Candidate,
    calibration: Calibration,
    outlook: Forecast | None = None,
) -> Verdict:
    """Collective.

    A handful of solves says little of a heavy tail, so they also calibrate the estimate,
    whose mean over many samples must pass as well. If they show that the estimate does not
    follow the error, more solves take its place.
    """
    outlook = outlook or forecast(training, candidate)
    outlook = settled(training, candidate, outlook, calibration.gains)
    worst = outlook.worst(_WORST_CHECKS, calibration.gains)
    samples = np.vstack([training.draw(_RANDOM_CHECKS), worst])
    found = examine(training, candidate, outlook, calibration, samples, _RANDOM_CHECKS)
    random, tail = np.split(found.errors, [_RANDOM_CHECKS])
    expected = _ESTIMATE_MARGIN * outlook.mean(found.calibration.gains)
    if expected <= training.aim and _discredits_the_estimate(found, training.aim):
        further = training.solve(training.draw(_FURTHER_CHECKS))
        random = np.append(random, true_errors(training, candidate, further))
    measured = upper_mean(random) + tail.sum() / len(outlook.samples)
    model = replace(candidate.model, gains=found.calibration.gains)
    return Verdict(
        replace(candidate, model=model),
        float(random.mean()),
        max(measured, expected),
        found.calibration,
    )


def upper_mean(errors: np.ndarray) -> float:
    """The mean plus two standard errors."""
    with np.errstate(all="ignore"):
        bound = errors.mean() + 2 * errors.std(ddof=1) / np.sqrt(len(errors))
    return float(np.nan_to_num(bound, nan=np.inf, posinf=np.inf))


def _discredits_the_estimate(found: Examination, aim: float) -> bool:
    return bool((found.errors > np.maximum(_SURPRISE * found.estimates, _NEGLIGIBLE * aim)).any())
