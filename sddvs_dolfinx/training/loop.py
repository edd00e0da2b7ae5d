"""The one loop of training: a method proposes a model, the test judges it, and a remedy follows."""

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

import numpy as np

from ..errors import TooLargeError
from .acceptance import Proposal, Verdict, acceptance_test
from .context import Training
from .interpolation_accuracy import with_finer_interpolation, with_fitted_interpolation
from .settings import ERROR_SHARE, MOST_ATTEMPTS, SAFETY, tightened


class Method(Protocol):
    """A way to build reduced-order models for one ``Training``. Both calls are collective."""

    def propose(self) -> Proposal:
        """A candidate that is worth testing, or the best one if no better can be found."""

    def learn_from(self, verdict: Verdict) -> bool:
        """Note that the last proposal missed the aim, and return whether another may do better."""


def train(training: Training, make_method: Callable[[Training], Method]) -> Verdict:
    """The verdict on the first candidate that passes, or on the best if none does. Collective.

    A candidate that fails has one of three remedies. If the solution misses the aim, the method
    goes on, with the solves of the test as further snapshots. If the method cannot go on, the
    empirical interpolation is made finer. If the solution meets the aim and an output does not
    keep its tolerance, the aim is lowered, or that output gets more points.
    """
    best: Verdict | None = None
    method: Method | None = None
    attempts, stalled_at = 0, np.inf
    while True:
        try:
            if method is None:
                training = with_fitted_interpolation(training)
                method = make_method(training)
            verdict = acceptance_test(method.propose())
        except TooLargeError:
            if best is not None and best.keeps_tol:
                return best
            if not training.may_lower_aim:
                raise
            # The outputs may have asked for too much. They will draw a warning instead.
            training = replace(training, aim=training.goal, least_aim=training.goal)
            method = None
            continue
        if verdict.is_accepted:
            return verdict
        if training.ledger.must_end():
            return min(verdict, best or verdict, key=Verdict.rank)

        goes_on = not verdict.meets_aim and method.learn_from(verdict)
        if not goes_on or verdict.candidate.is_small():
            best = min(verdict, best or verdict, key=Verdict.rank)
        if training.ledger.must_end():
            return best or verdict
        if not goes_on:
            method, attempts = None, attempts + 1
            remedied = _remedied(verdict, stalled_at) if attempts < MOST_ATTEMPTS else None
            if remedied is None:
                return best or verdict
            training, stalled_at = remedied, np.inf if verdict.meets_aim else verdict.bound
        del verdict  # its modes would double the memory of the next fit


def _remedied(verdict: Verdict, stalled_at: float) -> Training | None:
    """The training to start the method again with, or None if nothing is likely to help.

    ``stalled_at`` is the bound at which the method stalled on the last, coarser interpolation.
    """
    if verdict.meets_aim:
        return _for_the_outputs(verdict)
    may_help = verdict.blames_interpolation or verdict.bound <= stalled_at / SAFETY
    return with_finer_interpolation(verdict.training) if may_help else None


def _for_the_outputs(verdict: Verdict) -> Training | None:
    """A lower aim for what the modes hold back, and more terms or points for the other outputs."""
    training, tolerances, is_stricter = verdict.training, {}, False
    excess = verdict.component_excess
    for name, output in verdict.outputs.items():
        tolerances[name] = tolerance = output.tolerance
        if output.excess > 1 and output.blames_modes:
            excess = max(excess, output.excess)
        elif output.excess > 1 and tolerance.own_share > ERROR_SHARE**2:  # twice at most
            tolerances[name] = replace(tolerance, own_share=ERROR_SHARE * tolerance.own_share)
            is_stricter = True
    aim = training.aim
    if excess > 1:  # the model may be far better than its aim, and must get better than it is
        aim = tightened(min(aim, SAFETY * verdict.bound), excess)
    remedied = replace(training, output_tolerances=tolerances).with_aim(aim)
    return remedied if is_stricter or remedied.aim < training.aim else None
