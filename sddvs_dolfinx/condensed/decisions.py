"""The decisions of the greedy algorithm: when to test, refine, solve more samples or give up."""

from dataclasses import dataclass, replace

import numpy as np

from ..report import Round
from ..training.candidate import Candidate
from ..training.context import Training
from ..training.forecast import Forecast
from ..training.interpolation_accuracy import interpolation_errors
from ..training.settings import (
    BLAME,
    ERROR_SHARE,
    FIRST_SOLVES,
    LEAST_GROWTH,
    MOST_SOLVES,
    NEGLIGIBLE,
    OVERSHOOT,
    PROGRESS,
    SAFETY,
    tightened,
)
from ..training.true_errors import solution_errors, true_errors

#: Singular vectors below this share of the solution are round-off.
_FINEST_CUTOFF = 1e-15

#: High contrast can make the error this many times the cut-off, before a finer one shows any gain.
_MOST_MAGNIFICATION = 1e6

#: Later snapshots reduce the error this many times more slowly than those before the first fit.
_SLOWING = 4

#: A fit above this share of the aim will be a poor one once there are more snapshots.
_TIGHT_FIT = 1 / 5

#: Within this many times the aim, a slow round is more often short of modes than of snapshots.
_NEAR = 30

#: A sample is costly from this many multiplications on, which take about a tenth of a millisecond.
_COSTLY_SAMPLE = 2e6

#: The most numbers in the projected terms (512 MiB), which every rank holds.
_MOST_ENTRIES = 2**26


@dataclass(frozen=True)
class Cutoff:
    """The error that the POD may leave in each dof, relative to the solution's size.

    ``earlier_fit`` is the error on the snapshots at the time that it was last refined.
    """

    value: float
    earlier_fit: float = np.inf

    @staticmethod
    def first(training: Training) -> "Cutoff":
        """Trajectories cost so much that a few more modes are the cheaper way to pass the test.

        An aim that was lowered for an output has those to spare already.
        """
        cutoff = Cutoff(training.aim).scaled(ERROR_SHARE)
        needs_spare = training.problem.time_grid.width and training.aim == training.goal
        return cutoff.scaled(1 / OVERSHOOT) if needs_spare else cutoff

    def for_global(self, training: Training) -> float:
        """A linear model may have spare global modes, since its answers will show the best ones."""
        return self.value if training.is_nonlinear else self.scaled(ERROR_SHARE).value

    def scaled(self, factor: float) -> "Cutoff":
        return replace(self, value=max(self.value * factor, _FINEST_CUTOFF))

    def refined(self, aim: float, fit: float) -> "Cutoff":
        """The cut-off at which the error on the snapshots should take only its share of the aim."""
        return replace(self.scaled(max(ERROR_SHARE * aim / fit, NEGLIGIBLE)), earlier_fit=fit)


@dataclass(frozen=True)
class Standing:
    """A candidate's mean error on its own snapshots (``fit``), and as forecast (``expected``).

    A candidate that ``is_oversized`` is trained beyond the aim, so that its answers can be cut to
    far fewer modes. Their truncation may then take most of the allowed error.
    """

    aim: float
    fit: float
    expected: float
    cutoff: Cutoff
    is_oversized: bool = False

    @property
    def target(self) -> float:
        """The error that the rounds work towards."""
        return self.aim / OVERSHOOT if self.is_oversized else self.aim

    @property
    def looks_ready(self) -> bool:
        """Whether the candidate is worth the full solves of a test."""
        return SAFETY * self.expected <= self.target and SAFETY * self.fit <= self.aim

    @property
    def room_for_global_modes(self) -> float:
        """The mean distance from the candidate at which global modes are tested in its place.

        The two errors add up in squares. Even a candidate that is only just ready leaves some room.
        """
        return max(np.sqrt(max((self.aim / SAFETY) ** 2 - self.expected**2, 0)), BLAME * self.aim)

    @property
    def fits_poorly(self) -> bool:
        return self.fit > BLAME * self.aim

    @property
    def can_refine(self) -> bool:
        has_helped = PROGRESS * self.fit < self.cutoff.earlier_fit
        may_help = self.fit < _MOST_MAGNIFICATION * self.cutoff.value
        return self.cutoff.value > _FINEST_CUTOFF and (has_helped or may_help)

    @property
    def needs_finer_cutoff(self) -> bool:
        """Whether the cut-off keeps the error up, and not a lack of snapshots."""
        return self.fits_poorly and self.fit > BLAME * self.expected and self.can_refine


def is_oversized(training: Training, candidate: Candidate) -> bool:
    """Whether a sample costs so much that a further round is worth a smaller model.

    That round is cheap for a steady linear model with global modes, whose cost grows as their cube.
    It is not tried where an error that is already small might not get smaller.
    """
    model, history = candidate.model, training.ledger.history
    is_dense = model.is_steady_and_linear and len(model.superelements) == 1
    gains = len(history) > 1 and PROGRESS * history[-1].estimate < history[-2].estimate
    return is_dense and gains and model.evaluator.work > _COSTLY_SAMPLE


def error_on_snapshots(training: Training, candidate: Candidate) -> float:
    """The mean error on some of the snapshots, less what no modes could remove. Collective."""
    snapshots = training.snapshots.kept
    if training.snapshots.accuracy > training.aim:  # their own error would be all that shows
        return 0.0
    some = snapshots[:: max(len(snapshots) // FIRST_SOLVES, 1)]
    errors = solution_errors(training, candidate, some)
    if training.has_interpolation:
        errors = np.maximum(errors - SAFETY * interpolation_errors(training, some), 0)
    return float(errors.mean())


def _excess_of_outputs(training: Training, candidate: Candidate) -> float:
    """The largest error of an output or a component on the first snapshots, over what it may be.

    This shows what the cut-off does to them, and costs no full solve. A component must fit as well
    as the solution, and an output better, since it is tested with a wider margin.
    """
    tol, tolerances = training.request.tol, training.output_tolerances
    if not (tolerances or training.components):
        return 0.0
    errors = true_errors(training, candidate, training.snapshots.first_random)
    of_components = errors.components.mean(axis=0)[training.components.within_reach(tol)]
    excesses = [of_components.max(initial=0) / (BLAME * tol)]
    for name, tolerance in tolerances.items():
        if allowed := ERROR_SHARE * tolerance.for_own_terms:
            excesses.append(errors.outputs[name].of_modes.mean() / allowed)
    return max(excesses)


def for_the_outputs(
    training: Training, candidate: Candidate, standing: Standing
) -> tuple[float, Cutoff] | None:
    """A finer cut-off if an output would fail even on the snapshots, and the aim to go with it.

    The aim falls only as far as the output fits worse than the solution does. An empirical
    interpolation would have to follow the aim, so there this waits for the test.
    """
    if training.has_interpolation or not training.may_lower_aim:
        return None
    excess, cutoff = _excess_of_outputs(training, candidate), standing.cutoff
    if excess <= 1 or cutoff.value <= _FINEST_CUTOFF:
        return None
    step = tightened(1, excess)
    of_solution = max(standing.fit / (ERROR_SHARE * training.aim), 1)
    aim = max(training.aim * min(step * of_solution, 1), training.least_aim)
    return aim, cutoff.scaled(step if aim < training.aim else max(step, 1 / OVERSHOOT))


def output_excess_of_global_modes(
    training: Training, smaller: Candidate, ready: Candidate
) -> float:
    """At most one if they fit the outputs well, or hardly worse than the model they came from.

    They were not made from these snapshots, and so may take twice the share of a POD that was.
    """
    excess = _excess_of_outputs(training, smaller) * ERROR_SHARE / BLAME
    if excess <= 1:
        return excess
    return excess / max(1, PROGRESS * _excess_of_outputs(training, ready) * ERROR_SHARE / BLAME)


def is_unstable(standing: Standing, forecast: Forecast) -> bool:
    """Whether a model is wholly wrong at its own snapshots, or at only a few other samples."""
    estimates = forecast.estimates
    is_mostly_right = np.median(estimates) <= _NEAR * standing.aim
    return bool(standing.fit >= 1 or (is_mostly_right and estimates.max() >= 1))


def solves_to_add(standing: Standing, history: list[Round], snapshots: int) -> int:
    """As many as the last rate of decay asks for, to get the forecast somewhat beyond ready.

    That rate is a guess, so a round adds at most half as many snapshots as there are.
    """
    most = max(snapshots, FIRST_SOLVES) // 2
    earlier, solves = (history[-1].estimate, history[-1].full_solves) if history else (1.0, 0)
    has_rate = bool(history) or most > FIRST_SOLVES // 2
    if not (has_rate and 0 < standing.expected < earlier):
        return most
    rate = np.log(earlier / standing.expected) / (snapshots - solves)
    if not history:
        rate /= _SLOWING
    needed = np.ceil(np.log(OVERSHOOT * standing.expected / standing.target) / rate)
    return int(np.clip(needed, max(2, int(LEAST_GROWTH * snapshots)), most))


def next_fit_needs_more_modes(standing: Standing, history: list[Round]) -> bool:
    """More snapshots are harder to fit, and slow rounds near the aim are mostly short of modes."""
    is_slow = len(history) > 1 and PROGRESS * history[-1].estimate > history[-2].estimate
    is_near = history[-1].estimate < _NEAR * standing.aim
    return standing.fit > _TIGHT_FIT * standing.aim or (is_slow and is_near)


def should_give_up(standing: Standing, training: Training, candidate: Candidate) -> bool:
    """Whether further rounds would be in vain."""
    history = training.ledger.history
    is_too_large = sum(own.matrices.size for own in candidate.model.superelements) > _MOST_ENTRIES
    # New samples do hardly worse than the snapshots, and round-off keeps those from doing better.
    is_stuck = standing.fits_poorly and not standing.can_refine
    is_at_round_off = is_stuck and standing.fit > ERROR_SHARE * history[-1].error
    is_zero = history[-1].error >= 1 and training.snapshots.vanishing_subspace() is not None
    return is_too_large or is_at_round_off or is_zero or _has_stalled(history)


def _has_stalled(history: list[Round]) -> bool:
    """Whether the last three quarters of many solves have made no progress."""
    solves = history[-1].full_solves
    earlier = [round_.estimate for round_ in history if 4 * round_.full_solves <= solves]
    best = min(round_.estimate for round_ in history)
    is_flat = PROGRESS * best > min(earlier, default=np.inf)
    return solves > MOST_SOLVES or (is_flat and solves > MOST_SOLVES // 10)
