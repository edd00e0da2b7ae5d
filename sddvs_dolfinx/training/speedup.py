"""Times a trained model against the full solves that tested it."""

import time

import numpy as np

from ..kernels.lanes import WIDTH
from ..rom.model import ReducedModel
from ..runtime.parallel import together
from .context import Training

#: The batch takes about this many multiplications, a millisecond, which hides the call's overhead.
_WORK = 2e7

#: A surrogate is hardly faster than the full solve below this ratio.
HARDLY_FASTER = 2


def measured_speedup(training: Training, model: ReducedModel) -> float:
    """The time of a full solve over that of a sample in a batch. Collective."""
    speedup = 0.0
    with together(training.comm):
        if training.comm.rank == 0:
            batch = training.pool[: WIDTH * max(1, int(_WORK / model.evaluator.work / WIDTH))]
            for attempt in range(4):  # the first call plans its work, and any may be disturbed
                speedup = max(speedup, training.ledger.solve_seconds / _seconds(model, batch))
                if attempt and speedup >= HARDLY_FASTER:
                    break
    return training.comm.bcast(speedup)


def _seconds(model: ReducedModel, batch: np.ndarray) -> float:
    """For each sample's outputs, or for its last coefficients if there are no outputs."""
    readings = model.output_nodes
    if not len(readings):
        readings = model.time_grid.readings(model.coefficient_nodes, -1)
    start = time.perf_counter()
    model.evaluator.values(batch, readings)
    return (time.perf_counter() - start) / len(batch)
