"""A derived field at all steps as one vector of bounded size, with about the same length."""

from collections.abc import Iterable

import numpy as np

#: The numbers that a field may take for one sample, unless that leaves fewer steps than this.
_MOST_NUMBERS, _FEWEST_STEPS = 2**19, 8


class Folded:
    """The steps one after another, if they fit. Else they are added up with random signs.

    That is linear, the same for every sample, and keeps the squared length on average. So errors
    can be measured on it, where dofs × steps × samples could not be held.
    """

    def __init__(self, steps: int, rank: int) -> None:
        self._steps, self._rank, self._count = steps, rank, 0
        self._sums = np.empty((0, 0))

    def append(self, values: np.ndarray) -> None:
        if not self._count:
            rows = max(_MOST_NUMBERS // max(len(values), 1), _FEWEST_STEPS)
            self._sums = np.zeros((min(rows, self._steps), len(values)))
        if self._count >= len(self._sums):
            generator = np.random.default_rng([self._count, self._rank])
            values = np.where(generator.integers(2, size=len(values), dtype=bool), values, -values)
        self._sums[self._count % len(self._sums)] += values
        self._count += 1

    @property
    def vector(self) -> np.ndarray:
        return self._sums.ravel()


def folded(steps: Iterable[np.ndarray], count: int, rank: int) -> np.ndarray:
    sums = Folded(count, rank)
    for values in steps:
        sums.append(values)
    return sums.vector
