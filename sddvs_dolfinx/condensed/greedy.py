"""The greedy algorithm of the condensed method: fit, estimate, and solve the worst samples."""

from functools import cached_property

import numpy as np

from ..sampling.far_apart import far_apart, standardised
from ..training.acceptance import Proposal
from ..training.candidate import Candidate, build
from ..training.context import Training
from ..training.examination import examine
from ..training.forecast import Forecast, forecast_errors, worst_apart
from ..training.settings import (
    ERROR_SHARE,
    OVERSHOOT,
    SAFETY,
    SMALL_POOL,
    UNUSUAL_SAMPLES,
)
from ..training.snapshots import unzipped
from ..training.verdict import Verdict
from . import decisions, obstacles, routes
from .compression import AnswerReference, is_worth_it, modes_of_answers
from .decisions import Cutoff, Standing
from .equations import ReducedEquations
from .galerkin import GalerkinReduction
from .global_modes import GlobalReduction
from .novelty import Novelty, novelty_of

#: How often global modes are tried, each time with a smaller error, before they are given up.
_GLOBAL_TRIES = 5

#: Each try lowers that error by this factor more than seems needed.
_SPARE = 1.25

#: A nonlinear training that must end before its first fit makes a model with this many modes.
_QUICK_MODES = 24


class CondensedMethod:
    """The condensed method, as a ``Method`` of the training loop. Collective.

    A candidate's error has two sources. The POD has cut off modes that the snapshots hold, which
    shows as an error on the snapshots themselves and calls for a finer cut-off. And new samples
    hold what no snapshot has shown, which calls for more snapshots.

    The snapshots serve port modes and global modes alike, so a change between them loses nothing.
    """

    def __init__(self, training: Training) -> None:
        self._training, self._equations = training, ReducedEquations(training)
        self._global = GlobalReduction(training, self._equations)
        self._cutoff = Cutoff.first(training)
        self._global_share = ERROR_SHARE
        self._proposed: tuple[Standing, Candidate] | None = None
        self._is_global = routes.must_be_global(training)
        #: The number of snapshots at which the kind of modes is chosen again.
        self._next_choice = 0 if routes.has_a_choice(training) else np.inf
        self._unstable_fits = 0
        self._solve_ahead()

    @cached_property
    def _ports(self) -> GalerkinReduction:
        return GalerkinReduction(self._training, self._equations)

    def propose(self) -> Proposal:
        """Run rounds until a candidate looks ready for the test, or none gets better."""
        best: tuple[float, Candidate] | None = None
        while True:
            training, snapshots = self._training, self._training.snapshots.kept
            candidate = self._fitted()
            forecast = forecast_errors(training, candidate.model, training.request.samples)
            if training.ledger.must_end():
                if best is not None and best[0] <= forecast.mean():
                    return Proposal(training, best[1])
                return Proposal(training, candidate, forecast)
            fit = decisions.error_on_snapshots(training, candidate)
            standing = Standing(
                training.aim,
                fit,
                forecast.mean(),
                self._cutoff,
                decisions.is_oversized(training, candidate),
            )

            if standing.looks_ready:
                if (finer := decisions.for_the_outputs(training, candidate, standing)) is None:
                    self._proposed = standing, candidate
                    return self._cheapest(candidate, forecast, standing)
                self._training, self._cutoff = training.with_aim(finer[0]), finer[1]
            elif self._have_ports_failed(standing, forecast):
                self._leave_the_ports()
            elif standing.needs_finer_cutoff:
                self._cutoff = self._cutoff.refined(training.aim, fit)
            else:
                count = decisions.solves_to_add(standing, training.ledger.history, len(snapshots))
                worst = worst_apart(training, candidate.model, forecast, count)
                examination = examine(training, candidate, forecast, worst)
                if best is None or forecast.mean() < best[0]:
                    best = training.ledger.history[-1].estimate, candidate
                if not self._goes_on(standing, candidate, examination.blames_interpolation):
                    return Proposal(training, best[1])
                best = best if best[1].is_small() else None
            del candidate  # its modes would double the memory of the next fit

    def learn_from(self, verdict: Verdict) -> bool:
        proposed, self._proposed = self._proposed, None
        self._global_share /= SAFETY
        return proposed is not None and self._goes_on(*proposed, verdict.blames_interpolation)

    def _fitted(self) -> Candidate:
        training, snapshots = self._training, self._training.snapshots.kept
        if training.is_nonlinear and training.ledger.must_end():
            return build(training, self._global.fit(snapshots, self._cutoff.value, _QUICK_MODES))
        if len(snapshots) >= self._next_choice:
            self._choose(self._novelty())
        training.snapshots.take_slopes(routes.slope_steps(training) if self._is_global else None)
        if not self._is_global:
            return build(training, self._ports.fit(snapshots, self._cutoff.value))
        return build(training, self._global.fit(snapshots, self._cutoff.for_global(training)))

    def _novelty(self, of_traces_only: bool = False) -> Novelty:
        sizes = self._equations.dof_sizes
        return novelty_of(self._training, sizes, self._cutoff.value, of_traces_only)

    def _choose(self, novelty: Novelty) -> None:
        """Global modes stay on trial, since their slow progress may show only later."""
        self._is_global = routes.prefers_global(self._training, novelty)
        kept = self._training.snapshots.kept
        self._next_choice = 2 * len(kept) if self._is_global else np.inf

    def _have_ports_failed(self, standing: Standing, forecast: Forecast) -> bool:
        """Only global modes have their stability tried, which matters in a mixed space.

        One unstable model may merely lack the snapshot that the next round adds.
        """
        is_mixed = len(self._equations.dof_sizes) > 1
        if is_mixed and not self._is_global and decisions.is_unstable(standing, forecast):
            self._unstable_fits += 1
        return not self._is_global and self._unstable_fits > 1

    def _leave_the_ports(self) -> None:
        self._is_global, self._next_choice = True, np.inf
        self._cutoff = Cutoff.first(self._training)
        self._training.calibration.forget_residual()
        vars(self).pop("_ports", None)

    def _goes_on(self, standing: Standing, candidate: Candidate, is_held_back: bool) -> bool:
        """After new snapshots: prepare the next round, unless it would be in vain."""
        training = self._training
        if is_held_back or training.ledger.must_end():
            return False
        if reason := obstacles.why_it_does_not_reduce(training, candidate, standing.expected):
            training.ledger.note(reason)
            if training.ledger.must_end():
                return False
        if decisions.should_give_up(standing, training, candidate):
            return False
        training.snapshots.finish_rough(training.aim, candidate.guess_for)
        if decisions.next_fit_needs_more_modes(standing, training.ledger.history):
            self._cutoff = self._cutoff.scaled(1 / OVERSHOOT)
        return True

    def _solve_ahead(self) -> None:
        """Where a fit costs far more than a solve, solve samples until one fit may do."""
        training, has_a_choice = self._training, self._next_choice == 0
        while routes.solves_ahead(training) and not training.ledger.must_end():
            novelty = self._novelty(of_traces_only=not training.is_nonlinear)
            if has_a_choice and training.is_nonlinear:
                self._choose(novelty)
            if not (count := routes.solves_before_a_fit(training, novelty, self._is_global)):
                return
            if reason := obstacles.why_it_will_not_reduce(training, novelty, self._is_global):
                training.ledger.note(reason)
                if training.ledger.must_end():
                    return
            samples = training.draw(count)
            if self._is_global:  # with few inputs, random samples would leave gaps
                pool, known = training.draw(SMALL_POOL), unzipped(training.snapshots.kept)[0]
                points = standardised(np.vstack([pool, known]))
                samples = pool[far_apart(points[: len(pool)], points[len(pool) :], count)]
            training.solve(samples, is_test=False)

    def _cheapest(self, ready: Candidate, forecast: Forecast, standing: Standing) -> Proposal:
        """Propose global modes from its answers if they are cheaper, and look as ready as it."""
        training, error = self._training, self._global_share * self._training.aim
        error *= SAFETY if standing.is_oversized else 1
        unusual, reference = list(forecast.worst(UNUSUAL_SAMPLES // 4)), None
        for _ in range(_GLOBAL_TRIES):
            if training.ledger.must_end():
                break
            if (coefficients := modes_of_answers(training, ready, unusual, error)) is None:
                break
            modes = ready.basis.expand(coefficients)
            coefficients = coefficients @ self._global.orthonormalise(modes)
            candidate = build(training, self._global.onto(modes, error))
            del modes
            if not is_worth_it(candidate.model, ready.model):
                break
            reference = reference or AnswerReference(training, ready.model, forecast.samples)
            distances = reference.distances(candidate.model, coefficients)
            excess = distances.mean() / standing.room_for_global_modes
            if excess <= 1:
                excess = decisions.output_excess_of_global_modes(training, candidate, ready)
            if excess <= 1:
                return Proposal(training, candidate)
            unusual += list(distances.worst(UNUSUAL_SAMPLES // 4))
            error /= min(_SPARE * excess, 1 / ERROR_SHARE)
        return Proposal(training, ready, forecast)
