"""The messages that say why training missed a tolerance, and what the user can do."""

import numpy as np

from ..report import Report
from ..runtime.precision import EPSILON
from .context import Training
from .forecast import forecast_at
from .settings import NEGLIGIBLE
from .speedup import HARDLY_FASTER
from .verdict import Verdict

#: An error below this is put down to the round-off of the full solves.
_ROUND_OFF = 1e-9


def explain_failure(verdict: Verdict) -> str:
    """The message for a solution that does not keep ``tol``. Collective."""
    training = verdict.training
    measured = f"has a measured error of {verdict.error:.1e}"
    if not np.isfinite(verdict.error):
        measured = "has no answer for some samples"
    trust = f"can be trusted to {verdict.bound:.1e}" if verdict.bound < 1 else "cannot be trusted"
    ledger, cause = training.ledger, training.ledger.obstacle
    subject = f"tol = {ledger.tol:g} was"
    if verdict.keeps_tol:
        subject = "The tolerances of the outputs and components were"
    spent = f"{ledger.full_solves} full solves"
    if ledger.is_out_of_time:
        spent = f"the time_limit of {training.request.time_limit:g} seconds, which allowed {spent}"
        advice = "" if cause else "Raise time_limit or tol. "
    else:
        advice = "" if cause else f"{_advice(training, verdict)} "
    return (
        f"{cause} {subject} not reached in {spent}. The best model {measured}, and {trust}. "
        f"{advice}The best model is this error's .model."
    ).lstrip()


def _advice(training: Training, verdict: Verdict) -> str:
    if verdict.bound < _ROUND_OFF:
        return "That is about the round-off of the full solves. Raise tol."
    if (subspace := training.snapshots.vanishing_subspace()) is not None:
        return (
            f"Sub-space {subspace} of the solution seems to be zero up to round-off, so it "
            "has no relative error. Leave it out of the problem, or give it a nonzero offset."
        )
    if verdict.error < 1 <= verdict.bound and (gaps := _without_answer(training, verdict)):
        return gaps
    if training.request.method == "explicit":
        return 'The recursion has stalled. Use method="condensed", or raise tol or samples.'
    if training.is_nonlinear:
        return (
            "Raise tol, and check that the solution does not jump between branches over the "
            "inputs, as at a bifurcation, or have a front that moves far."
        )
    if training.problem.time_grid.width:
        return (
            "Raise tol, and check that the scheme is stable for all samples. A sharp front or a "
            "wave that travels far needs very many modes."
        )
    if _contrast(training) * np.sqrt(EPSILON) > 1:  # half the digits are lost
        return "Some terms swamp the rest in round-off. Replace a penalty by a dirichletbc."
    return "Raise tol or use more subdomains, and check that no sample is close to singular."


def _without_answer(training: Training, verdict: Verdict) -> str:
    tried = forecast_at(training, verdict.candidate.model, training.pool)
    failed = tried.samples[np.isinf(tried.indicators[:, 0])]
    if not len(failed):
        return ""
    return (
        f"It has no answer for {len(failed)} of {len(tried.samples)} samples, such as "
        f"{training.problem.sampled.describe(failed[0])}. See whether solve has one there. If so, "
        "smooth the kinks of a nonlinear law, or use shorter steps."
    )


def _contrast(training: Training) -> float:
    """The largest diagonal entry over the median one, in a sub-space of a typical subdomain."""
    contrasts = [1.0]
    for s, subdomain in training.problem.subdomains.items():
        factors = training.problem.values(training.typical[None], subdomain.factors)[0]
        diagonal = np.abs(subdomain.matrix.at(factors).diagonal())
        labels = training.problem.layout.subspaces_of(s)
        for subspace in np.unique(labels[diagonal > 0]):
            entries = diagonal[(labels == subspace) & (diagonal > 0)]
            contrasts.append(entries.max() / np.median(entries))
    return max(training.comm.allgather(max(contrasts)))


def explain_warnings(verdict: Verdict, report: Report) -> list[str]:
    """The warnings about a model whose solution keeps ``tol``, for whatever else it misses."""
    of_errors = _explain_spread(verdict) + _explain_components(verdict) + _explain_outputs(verdict)
    return of_errors + _explain_speed(report, len(verdict.candidate.model.coefficient_nodes))


def _explain_speed(report: Report, modes: int) -> list[str]:
    if report.speedup is None or report.speedup >= HARDLY_FASTER:
        return []
    return [
        f"The surrogate keeps tol, but is hardly faster than the full solve: its speed-up is "
        f"{report.speedup:.2g}, with {modes} modes for {report.dofs} dofs. Raise tol or narrow the "
        "ranges of the inputs, or else use the full solves themselves."
    ]


def _explain_spread(verdict: Verdict) -> list[str]:
    """A warning if the error is not negligible beside the spread, unless it is only round-off."""
    goal = verdict.training.goal
    if verdict.error <= max(goal, _ROUND_OFF):
        return []
    return [
        f"The solution keeps tol, but its measured error of {verdict.error:.1e} is not small "
        f"beside its relative spread over the inputs, which is about {goal / NEGLIGIBLE:.1e}. Its "
        "variance and sensitivities may be off. Solve for the change from a reference solution."
    ]


def _explain_outputs(verdict: Verdict) -> list[str]:
    """A warning for each output that does not keep its tolerance."""
    messages = []
    for name, output in verdict.outputs.items():
        tolerance = output.tolerance
        if output.excess <= 1:
            continue
        asked = f"output_tol = {tolerance.tol:g}"
        if tolerance.allowed < tolerance.tol * tolerance.usual.size:
            asked = f"a hundredth of its spread, {tolerance.relative(tolerance.allowed):.1e}"
        if NEGLIGIBLE * tolerance.allowed < tolerance.round_off:
            advice = "That is about the round-off in it. Raise output_tol."
        elif not output.blames_modes:
            advice = "Its integrand varies too roughly for a few terms or points. Smooth it."
        elif verdict.training.request.method == "explicit":
            advice = 'Use method="condensed", or raise output_tol.'
        else:
            advice = "Raise output_tol, or use more subdomains."
        messages.append(
            f"The solution keeps tol, but {name!r} has a measured error of {output.error:.1e} and "
            f"cannot be trusted to {asked}. {advice}"
        )
    return messages


def _explain_components(verdict: Verdict) -> list[str]:
    """A warning for each component that does not keep ``tol``."""
    return [
        f"The solution as a whole keeps tol, but its {own.name} is too small beside the others to "
        f"be trusted to that, and has a measured error of {own.error:.1e}. Make it a sub-space of "
        "its own with basix.ufl.mixed_element, or give it units in which it is as large as they."
        for own in verdict.components
        if not own.excess <= 1
    ]
