"""The rounds of the condensed method: fit, forecast, then accept, refine, learn or give up."""

from collections.abc import Callable

import numpy as np

from ..training.calibration import Calibration, separation_errors
from ..training.candidate import Candidate, build
from ..training.context import Training
from ..training.error_forecast import forecast
from ..training.examination import examine, true_errors
from ..training.interfaces import Reduction
from ..training.verdict import Verdict, judge
from . import decisions
from .decisions import Cutoff, Standing

#: About this many snapshots are tried again, to see what the cut-off costs.
_RECHECKED = 10


def train_condensed(
    training: Training,
    calibration: Calibration,
    reduce: Callable[[Training], Reduction],
    samples: int | None,
) -> Verdict:
    """Learn from full solves until a model passes or none gets better. Collective.

    The error has two sources. Modes that were cut off show in the error on the snapshots
    themselves, and call for a finer cut-off. What no snapshot has shown calls for more solves.
    """
    reduction, history = reduce(training), training.ledger.history
    cutoff = Cutoff.first(training)
    best: tuple[float, Candidate] | None = None
    while True:
        candidate = build(training, reduction.fit(training.snapshots.kept, cutoff.value))
        outlook = forecast(training, candidate, samples)
        fit = _error_on_learned(training, candidate)
        standing = Standing(training.aim, fit, outlook.mean(calibration.gains), cutoff)

        if decisions.looks_ready(standing):
            if (aim := decisions.aim_for_outputs(standing, training, candidate)) < training.aim:
                training, cutoff = training.with_aim(aim), cutoff.scaled(aim / training.aim)
                continue
            verdict = judge(training, candidate, calibration, outlook)
            if verdict.is_enough(training):
                return verdict
            calibration = verdict.calibration
        elif decisions.needs_finer_modes(standing):
            cutoff = cutoff.refined(training.aim, fit)
            continue
        else:
            count = decisions.solves_to_add(standing, history, len(training.snapshots.kept))
            worst = outlook.worst(count, calibration.gains)
            calibration = examine(training, candidate, outlook, calibration, worst).calibration

        if best is None or history[-1].estimate < best[0]:
            best = history[-1].estimate, candidate
        if decisions.should_give_up(standing, training, candidate, calibration):
            return judge(training, best[1], calibration)
        if decisions.learning_needs_room(standing, history):
            cutoff = cutoff.nudged()
        del candidate  # its modes would double the memory of the next fit


def _error_on_learned(training: Training, candidate: Candidate) -> float:
    """The mean error on some of the snapshots, less what no modes could remove."""
    snapshots = training.snapshots.kept
    some = snapshots[:: 1 + len(snapshots) // _RECHECKED]
    errors = true_errors(training, candidate, some)
    if len(training.problem.defects):  # twice, since that part is itself an estimate
        errors = np.maximum(errors - 2 * separation_errors(training, some), 0)
    return float(errors.mean())
