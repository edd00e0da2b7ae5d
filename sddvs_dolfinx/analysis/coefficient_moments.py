"""The mean and variance of the solution at some steps, from the moments of its coefficients.

So their cost is not samples × dofs.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..online.basis import Block
from ..online.model import ReducedModel
from ..online.threads import serial_blas
from ..parallel import Comm, total

#: Most numbers in the covariances that one pass over the samples makes: 128 MiB.
_MOST_NUMBERS = 2**24


def steps_in_one_pass(model: ReducedModel) -> int:
    return max(1, _MOST_NUMBERS // max(sum(len(p.columns) ** 2 for p in model.pieces), 1))


class CoefficientMoments:
    """Takes the values of ``readings`` less a centre, so that a small spread keeps its digits."""

    def __init__(self, model: ReducedModel, steps: Sequence[int]) -> None:
        self.steps, self._width = steps, len(model.coefficient_nodes)
        self.readings = model.clock.readings(model.coefficient_nodes, list(steps)).ravel()
        self._groups = {piece.columns.tobytes(): piece.columns for piece in model.pieces}
        self._grams = {k: np.zeros((len(steps), len(c), len(c))) for k, c in self._groups.items()}
        self._means = np.zeros((len(steps), self._width))

    def add(self, values: np.ndarray) -> None:
        by_step = values.reshape(len(values), len(self.steps), self._width).transpose(1, 0, 2)
        self._means += by_step.sum(axis=1)
        for key, columns in self._groups.items():
            part = by_step.take(columns, axis=2)
            self._grams[key] += part.transpose(0, 2, 1) @ part

    def finish(self, comm: Comm, count: int, centre: np.ndarray) -> None:
        """Collective."""
        offsets = total(comm, self._means) / count
        for key, columns in self._groups.items():
            products = offsets[:, columns, None] * offsets[:, None, columns]
            self._grams[key] = total(comm, self._grams[key]) / count - products
        self._means = centre.reshape(offsets.shape) + offsets

    def fields(self, functions: Any, step: int) -> dict[str, Any]:
        """The Functions "mean", "variance" and "std". Collective."""
        index = self.steps.index(step)

        def variances(block: Block) -> np.ndarray:
            weighted = block.modes @ self._grams[block.columns.tobytes()][index]
            return np.maximum(np.einsum("im,im->i", weighted, block.modes), 0)

        with serial_blas():
            variance = functions.basis.field(variances)
        mean = functions.basis.expand(self._means[index])
        found = {"mean": mean, "variance": variance, "std": np.sqrt(variance)}
        return {name: functions.make(values, name) for name, values in found.items()}
