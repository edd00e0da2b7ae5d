"""Compares a finished model with the user's unsplit forms."""

from contextlib import closing

import numpy as np

from .discretisation import Discretisation
from .online.error_estimate import relative
from .online.threads import serial_blas
from .report import Validation, progress_bar
from .training.candidate import Candidate
from .whole_domain.solver import FULL_ACCURACY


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
