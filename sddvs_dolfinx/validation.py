"""Compares a finished model with the user's unsplit forms."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from .discretisation import Discretisation
from .errors import InputError
from .online.error_estimate import relative
from .online.threads import serial_blas
from .report import Validation, progress_bar
from .training.candidate import Candidate
from .training.output_errors import predicted
from .training.output_promise import Promise, Scale, lengths
from .whole_domain.solver import FULL_ACCURACY


def validate(
    discrete: Discretisation,
    candidate: Candidate,
    promises: dict[str, Promise],
    samples: np.ndarray,
    progress: bool | None,
) -> Validation:
    """The errors against a full solve at each sample. Collective."""
    if discrete.is_stale():
        raise InputError("The mesh or the displacement's data changed since training. Train again.")
    model, basis, layout = candidate.model, candidate.basis, discrete.layout
    masks = 1, basis.indicator(range(model.face_count or len(model.pieces)))
    errors, sums = [], {name: np.zeros(2) for name in promises}
    discrete.outputs.refresh()
    bar = progress_bar(layout.comm, progress, "validating", "solves", len(samples))
    with bar, serial_blas(), closing(discrete.full_solver()) as solver:
        for one in model.inputs.read_together(samples, layout.comm)[:, None]:
            exact = solver.solve(one[0], FULL_ACCURACY)
            miss = basis.expand(model.values(one, model.coefficient_nodes)[0]) - exact
            errors.append(
                [relative(layout.norms(m * miss), layout.norms(m * exact)) for m in masks]
            )
            found = predicted(candidate, one) if promises else {}
            for name, q in discrete.outputs.of_solutions(one, [exact]).items():
                sums[name] += lengths(layout.comm, np.hstack([found[name] - q, q]))
            bar.update()
    output_errors, round_off_only = {}, {}
    for name, (miss, size) in sums.items():
        scale = Scale(size / len(samples), 0)
        promise = replace(promises[name], exact=scale, usual=scale)
        output_errors[name] = promise.relative(miss / len(samples))
        if promise.is_exempt:
            round_off_only[name] = float(miss / len(samples))
    everywhere, on_interface = np.transpose(errors)
    return Validation(samples, everywhere, on_interface, output_errors, round_off_only)
