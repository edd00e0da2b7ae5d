"""Words why training missed ``tol``."""

import numpy as np

from .context import Training
from .verdict import Verdict

#: An error below this is put down to round-off, and a diagonal that spans more to a penalty.
_ROUND_OFF, _PENALTY = 1e-9, 1e8


def explain_failure(training: Training, method: str, verdict: Verdict) -> str:
    """Collective."""
    measured = f"has a measured error of {verdict.error:.1e}"
    if not np.isfinite(verdict.error):
        measured = "has no answer for some samples"
    trust = f"can be trusted to {verdict.bound:.1e}" if verdict.bound < 1 else "cannot be trusted"
    return (
        f"tol = {training.ledger.tol:g} was not reached in {training.ledger.full_solves} full "
        f"solves. The best model {measured}, and {trust}. {_advice(training, method, verdict)} "
        "The best model is this error's .model."
    )


def _advice(training: Training, method: str, verdict: Verdict) -> str:
    if verdict.bound < _ROUND_OFF:
        return "That is about the round-off of the full solves. Raise tol."
    if (subspace := training.snapshots.vanishing_subspace()) is not None:
        return (
            f"Sub-space {subspace} of the solution seems to be zero up to round-off, so it "
            "has no relative error. Leave it out of the problem, or give it a nonzero offset."
        )
    if method == "explicit":
        return 'The recursion has stalled. Use method="condensed", or raise tol or samples.'
    if _contrast(training) > _PENALTY:
        return "Some terms swamp the rest in round-off. Replace a penalty by a dirichletbc."
    return "Raise tol or use more subdomains, and check that no sample is close to singular."


def _contrast(training: Training) -> float:
    """The largest diagonal entry of a subdomain's typical matrix, over the median one."""
    contrasts = [1.0]
    for subdomain in training.problem.subdomains.values():
        factors = training.problem.values(training.typical[None], subdomain.factors)[0]
        diagonal = np.abs(subdomain.matrix.at(factors).diagonal())
        contrasts += [diagonal.max() / np.median(diagonal[diagonal > 0])] if diagonal.any() else []
    return max(training.comm.allgather(max(contrasts)))
