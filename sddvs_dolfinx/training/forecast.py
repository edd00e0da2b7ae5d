"""The forecast: a model's estimated error over many samples, which costs no full solve."""

from dataclasses import dataclass

import numpy as np

from ..rom.model import ReducedModel
from ..runtime.parallel import together
from ..sampling.far_apart import far_apart, standardised
from .calibration import Calibration
from .context import Training
from .costs import work_of_a_solve
from .settings import FEWEST_SAMPLES, NEGLIGIBLE, POOL_SIZE, RARE
from .snapshots import unzipped

#: Each new snapshot is picked from this many of the samples with the largest estimates.
_LISTED = 24

#: The estimate of a sample that has no answer. It is finite, so that means can be compared.
_FAILED = 1e6


def upper_mean(values: np.ndarray) -> float:
    """The mean plus two standard errors, which a heavy tail makes large."""
    with np.errstate(all="ignore"):
        bound = values.mean() + 2 * values.std(ddof=1) / np.sqrt(len(values))
    return float(np.nan_to_num(bound, nan=np.inf, posinf=np.inf))


@dataclass(frozen=True)
class Forecast:
    """A model's two error ``indicators`` at some samples, which ``calibration`` weighs."""

    samples: np.ndarray
    indicators: np.ndarray
    calibration: Calibration

    def _estimates(self, gains: np.ndarray) -> np.ndarray:
        return np.minimum(self.indicators, _FAILED) @ gains

    @property
    def estimates(self) -> np.ndarray:
        """The estimated relative error at each sample, under the latest calibration."""
        return self._estimates(self.calibration.gains)

    def mean(self, only_interpolation: bool = False) -> float:
        """An upper estimate of the mean error over the whole distribution."""
        estimates = self._estimates(self.calibration.gains * [not only_interpolation, 1])
        return upper_mean(estimates) if len(estimates) > 1 else float(estimates[0])

    def worst(self, count: int) -> np.ndarray:
        """The samples with the largest estimates, the largest first."""
        return self.samples[np.argsort(-self.estimates, kind="stable")[:count]]


def worst_apart(
    training: Training, model: ReducedModel, forecast: Forecast, count: int
) -> np.ndarray:
    """Samples with large estimates, each of which should teach what the others do not. Collective.

    Distances are those between the model's answers, so that an input counts as much as it matters.
    """
    places = np.argsort(-forecast.estimates, kind="stable")[: _LISTED * count]
    samples = np.vstack([forecast.samples[places], unzipped(training.snapshots.kept)[0]])
    picked = None
    with training.ledger.stopwatch("estimates"), together(training.comm):
        if training.comm.rank == 0:
            answers = np.nan_to_num(model.at_steps(samples, model.coefficient_nodes, [-1]))
            has_answers = answers.any(axis=1).all()
            points = answers if has_answers else standardised(samples)
            listed, known = np.split(points, [len(places)])
            picked = far_apart(listed, known, count, forecast.estimates[places])
    return samples[training.comm.bcast(picked)]


def forecast_errors(training: Training, model: ReducedModel, count: int | None = None) -> Forecast:
    """At new samples: by default, as many as cost about one full solve. Collective."""
    with training.ledger.stopwatch("estimates"):
        samples = training.draw_apart(count or _affordable(training, model))
        return forecast_at(training, model, samples)


def forecast_at(training: Training, model: ReducedModel, samples: np.ndarray) -> Forecast:
    """Collective. The ranks share the samples."""
    comm = training.comm
    with together(comm):
        own = model.indicators(np.array_split(samples, comm.size)[comm.rank])
    return Forecast(samples, np.concatenate(comm.allgather(own)), training.calibration)


def _affordable(training: Training, model: ReducedModel) -> int:
    with together(training.comm):
        of_estimate = sum(4 * sketch.operator.size for sketch in model.sketches)
        work = model.evaluator.work + len(model.time_grid.estimated[0]) * of_estimate
    return int(np.clip(work_of_a_solve(training) / work, FEWEST_SAMPLES, POOL_SIZE))


def with_its_tail(training: Training, model: ReducedModel, known: Forecast) -> Forecast:
    """Double the samples while a few of them make up the mean, and it may yet be below the aim.

    That is the mark of a heavy tail, most of which a short run of samples has not seen.
    """
    while len(known.samples) < 4 * POOL_SIZE:
        estimates = known.estimates
        is_heavy = estimates.max() > max(RARE * estimates.sum(), NEGLIGIBLE * training.aim)
        if len(estimates) >= FEWEST_SAMPLES and (not is_heavy or estimates.mean() > training.aim):
            break
        added = forecast_errors(training, model, max(len(estimates), FEWEST_SAMPLES))
        samples = np.vstack([known.samples, added.samples])
        indicators = np.vstack([known.indicators, added.indicators])
        known = Forecast(samples, indicators, known.calibration)
    return known
