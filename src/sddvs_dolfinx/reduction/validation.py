"""Compares a finished model with the user's unsplit forms."""

from contextlib import closing

import numpy as np

from ..online.estimate import relative
from ..online.threads import serial_blas
from ..report import Validation, progress_bar
from ..subdomains.discretisation import Discretisation
from ..subdomains.full_solver import FULL_ACCURACY
from .candidate import Candidate
from .training import Verdict


def validate(
    discrete: Discretisation, candidate: Candidate, samples: np.ndarray, progress: bool | None
) -> Validation:
    """The errors against a full solve at each sample. Collective."""
    model, basis, layout = candidate.model, candidate.basis, discrete.layout
    masks = 1, basis.indicator(range(model.face_count or len(model.pieces)))
    errors = []
    bar = progress_bar(layout.comm, progress, "validating", "solves", len(samples))
    with bar, serial_blas(), closing(discrete.full_solver()) as solver:
        for sample in model.inputs.read_together(samples, layout.comm):
            exact = solver.solve(sample, FULL_ACCURACY)
            miss = basis.expand(model.values(sample[None], model.coefficient_nodes)[0]) - exact
            errors.append(
                [relative(layout.norms(m * miss), layout.norms(m * exact)) for m in masks]
            )
            bar.update()
    return Validation(samples, *np.transpose(errors))


def output_fault(discrete: Discretisation, verdict: Verdict, tol: float) -> str | None:
    """What is wrong, if an output is not its unsplit form of the model's solution. Collective."""
    model, basis = verdict.candidate.model, verdict.candidate.basis
    if not discrete.outputs.integrals:
        return None
    samples = np.array([snapshot.sample for snapshot in verdict.snapshots[:4]])
    solutions = [basis.expand(row) for row in model.values(samples, model.coefficient_nodes)]
    claimed = model.by_output(model.values(samples, model.output_nodes))
    for name, mismatch in discrete.outputs.mismatches(samples, solutions, claimed).items():
        if not mismatch <= max(tol, 1e-10):
            return (
                f"Output {name!r} differs from its unsplit form by {mismatch:.1e}, which is over "
                "tol. Smooth its coefficient, or apply the form to solution(xi) yourself."
            )
    return None
