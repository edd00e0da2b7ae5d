"""Tries a candidate on new full solves before they are learned from, and calibrates on them."""

from dataclasses import dataclass

import numpy as np

from ..report import Round
from .candidate import Candidate
from .context import Training
from .forecast import Forecast, forecast_at
from .interpolation_accuracy import calibrated_interpolation_errors
from .settings import BLAME, SAFETY
from .true_errors import TrueErrors, true_errors


@dataclass(frozen=True)
class Examination:
    """The true errors at some samples, and the estimates after calibrating on those errors.

    ``blames_interpolation`` says that the empirical interpolation, and not the reduced basis,
    keeps the error above the aim.
    """

    errors: TrueErrors
    estimates: np.ndarray
    blames_interpolation: bool


def examine(
    training: Training,
    candidate: Candidate,
    forecast: Forecast,
    samples: np.ndarray,
    random: int = 0,
) -> Examination:
    """Solve the samples, calibrate the error estimate, and record a round. Collective.

    The first ``random`` samples are random, and the others were picked for their large estimates.
    """
    solves, aim = training.ledger.full_solves, training.aim
    snapshots = training.solve(samples, candidate.guess_for(samples), is_test=bool(random))
    errors = true_errors(training, candidate, snapshots)
    at_samples = forecast_at(training, candidate.model, samples[: len(snapshots)])
    is_to_blame = False
    if training.has_interpolation:
        seen = calibrated_interpolation_errors(training, snapshots).mean()
        is_seen = aim < errors.solution.mean() < SAFETY * seen
        is_to_blame = bool(is_seen or forecast.mean(only_interpolation=True) > BLAME * aim)
    training.calibration.fit_residual(errors.solution, at_samples.indicators)

    reported = slice(random or None)
    output_errors = {
        name: tolerance.relative(errors.outputs[name].total[reported].mean())
        for name, tolerance in training.output_tolerances.items()
    }
    modes, error = len(candidate.model.coefficient_nodes), float(errors.solution[reported].mean())
    training.ledger.add_round(Round(solves, modes, forecast.mean(), error, output_errors))
    return Examination(errors, at_samples.estimates, is_to_blame)
