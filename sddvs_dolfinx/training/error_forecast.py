"""A model's estimated error over many samples, which costs no full solve."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..online.model import ReducedModel
from ..parallel import Comm, together

LEAST_SAMPLES, _USUAL_MOST, _MOST_SAMPLES = 128, 4096, 16384


@dataclass(frozen=True)
class Forecast:
    """The two error indicators at each sample. ``gains`` turn them into an estimate."""

    samples: np.ndarray
    indicators: np.ndarray

    def estimates(self, gains: np.ndarray) -> np.ndarray:
        return np.minimum(self.indicators, 1e6) @ gains

    def worst(self, count: int, gains: np.ndarray) -> np.ndarray:
        return self.samples[np.argsort(-self.estimates(gains), kind="stable")[:count]]

    def mean(self, gains: np.ndarray) -> float:
        """The mean estimate plus two standard errors, which a heavy tail makes large."""
        estimates = self.estimates(gains)
        return float(estimates.mean() + 2 * estimates.std() / np.sqrt(len(estimates)))


def affordable(model: ReducedModel, dofs: int, comm: Comm) -> int:
    """As many samples as cost about one full solve."""
    with together(comm):
        work = model.evaluator.work + sum(4 * sketch.operator.size for sketch in model.sketches)
    return int(np.clip((3e8 + 1e4 * dofs) / work, LEAST_SAMPLES, _USUAL_MOST))


def forecast(model: ReducedModel, samples: np.ndarray, comm: Comm) -> Forecast:
    """Collective. The ranks share the samples."""
    with together(comm):
        own = model.indicators(np.array_split(samples, comm.size)[comm.rank])
    return Forecast(samples, np.concatenate(comm.allgather(own)))


def settled(
    known: Forecast, more: Callable[[int], Forecast], gains: np.ndarray, aim: float
) -> Forecast:
    """Double the samples while a few of them make up the mean, and it may yet be below ``aim``.

    That is the mark of a heavy tail, most of which a short run of samples has not seen.
    """
    while len(known.samples) < _MOST_SAMPLES:
        estimates = known.estimates(gains)
        is_heavy = estimates.max() > estimates.sum() / 20 and estimates.max() > aim / 100
        if len(estimates) >= LEAST_SAMPLES and (not is_heavy or estimates.mean() > aim):
            break
        added = more(max(len(estimates), LEAST_SAMPLES))
        known = Forecast(
            np.vstack([known.samples, added.samples]),
            np.vstack([known.indicators, added.indicators]),
        )
    return known
