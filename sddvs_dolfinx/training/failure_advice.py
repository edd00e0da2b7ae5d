"""Words why training missed ``tol``."""

import numpy as np

from ..online.evaluator import Evaluator
from .context import Training, Verdict


def explain_failure(training: Training, method: str, verdict: Verdict) -> str:
    """Collective."""
    return (
        f"tol = {training.tol:g} was not reached in {training.full_solves} full solves. The best "
        f"model has a measured error of {verdict.error:.1e}, and can be trusted to "
        f"{verdict.bound:.1e}. {_advice(training, method, verdict)} "
        "The best model is this error's .model."
    )


def _advice(training: Training, method: str, verdict: Verdict) -> str:
    contrasts, evaluator = [1.0], Evaluator(training.problem.graph.program())
    for subdomain in training.problem.subdomains.values():
        factors = evaluator.values(training.typical[None], subdomain.factors)[0][0]
        diagonal = np.abs(subdomain.matrix.at(factors).diagonal())
        contrasts += [diagonal.max() / np.median(diagonal[diagonal > 0])] if diagonal.any() else []
    if verdict.bound < 1e-9:
        return "That is about the round-off of the full solves. Raise tol."
    if (subspace := training.vanishing_subspace()) is not None:
        return (
            f"Sub-space {subspace} of the solution seems to be zero up to round-off, so it "
            "has no relative error. Leave it out of the problem, or give it a nonzero offset."
        )
    if method == "explicit":
        return 'The recursion has stalled. Use method="condensed", or raise tol or samples.'
    if max(training.comm.allgather(max(contrasts))) > 1e8:
        return "Some terms swamp the rest in round-off. Replace a penalty by a dirichletbc."
    return "Raise tol or use more subdomains, and check that no sample is close to singular."
