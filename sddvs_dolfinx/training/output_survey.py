"""Surveys a candidate's outputs over many samples, to find what a few full solves would miss."""

from dataclasses import dataclass, replace

import numpy as np

from ..rom.derived import DerivedField
from ..rom.model import ReducedModel
from ..runtime.limits import SPARE_ROOM
from ..runtime.parallel import Serial, together
from .candidate import Candidate
from .context import Training
from .output_tolerance import Scale, lengths
from .settings import FEWEST_SAMPLES, FINEST_SOLVE, POOL_SIZE, RARE, SMALL_POOL, TEST_SOLVES
from .true_errors import each_output

#: An output is a rare event if the few samples of ``RARE`` make this share of its spread.
_MOSTLY = 0.6


@dataclass(frozen=True)
class OutputSurvey:
    """What the outputs do at new samples, on which they have not chosen their points.

    Attributes:
        samples: Those samples.
        scales: The size and the spread of each output that is finite at all of them.
        undefined: The places of a few samples at which an output is not finite.
        probabilities: If an output is a rare event, the probabilities with which to draw from
            these samples in order to see it. Otherwise None.
    """

    samples: np.ndarray
    scales: dict[str, Scale]
    undefined: list[int]
    probabilities: np.ndarray | None

    def samples_to_solve(self, training: Training) -> tuple[np.ndarray, np.ndarray]:
        """Samples that random ones would miss, and weights that make their errors a mean over all.

        The weights are those of importance sampling. Where the candidate is not finite, a full
        solve tells whether the user's expression is to blame, and the weight is zero.
        """
        rows, weights = np.array(self.undefined, int), np.zeros(len(self.undefined))
        if (p := self.probabilities) is not None:
            drawn = training.generator.choice(len(p), TEST_SOLVES, p=p)
            drawn, counts = np.unique(drawn, return_counts=True)
            rows = np.append(rows, drawn)
            weights = np.append(weights, counts / (TEST_SOLVES * len(p) * p[drawn]))
        return self.samples[rows], weights


def survey_outputs(training: Training, candidate: Candidate, affordable: int) -> OutputSurvey:
    """On ``affordable`` samples, or more if an output chooses its own points. Collective."""
    if not training.output_tolerances:
        return OutputSurvey(training.pool[:0], {}, [], None)
    model, comm, survey = candidate.model, training.comm, None
    is_thorough = not training.ledger.must_end() and training.tables
    count = max(affordable, POOL_SIZE // 4 if is_thorough else 0)
    count = min(count, max(SPARE_ROOM // max(2 * len(model.output_nodes), 1), FEWEST_SAMPLES))
    samples = training.draw_apart(min(count, POOL_SIZE))
    with training.ledger.stopwatch("outputs"), together(comm):
        if comm.rank == 0:
            survey = _survey_of(model, samples)
        tried = _extreme_and_first(samples)
        in_fields = [
            int(tried[row])
            for field in candidate.derived.values()
            for row in _undefined(field, model, samples[tried])
        ]
    shared = comm.bcast(survey)
    rows = [row for share in comm.allgather(in_fields[:1]) for row in share]
    return replace(shared, undefined=shared.undefined + rows[:1])


def _survey_of(model: ReducedModel, samples: np.ndarray) -> OutputSurvey:
    scales, undefined, of_rare_events = {}, set(), []
    for name, values in each_output(model, samples).items():
        is_finite = np.isfinite(values).all(axis=0)
        if not is_finite.all():
            undefined.add(int(is_finite.argmin()))
            continue
        scales[name] = Scale.of(Serial(), values)
        distances = lengths(Serial(), values - np.median(values, axis=1, keepdims=True))
        largest = np.sort(distances)[-int(RARE * len(samples)) :]
        if largest.sum() > max(_MOSTLY * distances.sum(), FINEST_SOLVE * scales[name].size):
            of_rare_events.append(distances / distances.sum())
    probabilities = np.mean(of_rare_events, axis=0) if of_rare_events else None
    return OutputSurvey(samples, scales, sorted(undefined), probabilities)


def _extreme_and_first(samples: np.ndarray) -> np.ndarray:
    """The places of the samples on which a derived field is tried, which costs too much for all.

    An expression most often becomes undefined at an end of an input's range, so the samples with
    the least and the largest value of each input join the first few.
    """
    extreme = np.append(samples.argmin(axis=0), samples.argmax(axis=0))[:SMALL_POOL]
    return np.union1d(extreme, np.arange(min(len(samples), SMALL_POOL)))


def _undefined(field: DerivedField, model: ReducedModel, samples: np.ndarray) -> list[int]:
    """Some samples at which a derived field is not finite at its first, middle or last step."""
    steps = np.unique([0, len(model.time_grid) // 2, len(model.time_grid) - 1])
    given = model.time_grid.rows(samples, steps), model.at_steps(samples, field.nodes, steps)
    parts = (part for block in field.blocks for part in field.on_block(block, *given))
    rows = (row for part in parts for row in np.flatnonzero(~np.isfinite(part).all(axis=0))[:1])
    return [int(row) // len(steps) for row in rows]
