"""The slow, safe way through the reduced system, for samples that the lanes flagged."""

from collections.abc import Sequence

import numpy as np

from .sparsity import Element

_LARGEST_CONDITION = 1e14


class PivotedSystem:
    """Dense LU with pivoting for one group of samples. ``values`` has a row for each node."""

    def __init__(self, elements: Sequence[Element], nodes: np.ndarray, values: np.ndarray) -> None:
        self._elements, self._nodes = elements, nodes
        count, size = values.shape[1], len(nodes)
        matrix, load = np.zeros((count, size, size)), np.zeros((count, size))
        bound = np.zeros((count, size))
        for element in elements:
            own, factors = element.unknowns, values[element.factors].T
            matrix[:, own[:, None], own] += np.tensordot(factors, element.matrices, 1)
            load[:, own] += values[element.load_factors].T @ element.loads
            bound[:, own] += np.abs(factors) @ np.abs(element.matrices).max(axis=2, initial=0)
        with np.errstate(all="ignore"):
            self._scale = bound**-0.5
            self._matrix = matrix * self._scale[:, :, None] * self._scale[:, None, :]
        self._matrix[~np.isfinite(self._matrix).all(axis=(1, 2))] = 0
        # The scaled terms are of size one, so this also sees terms that cancel each other.
        smallest = np.linalg.svdvals(self._matrix)[:, -1]
        self.singular = smallest * _LARGEST_CONDITION < 1
        self._matrix[self.singular] = np.eye(size)
        self._scale[self.singular] = np.nan
        self.solution = self._solve(self._matrix, load)

    def _solve(self, matrix: np.ndarray, load: np.ndarray) -> np.ndarray:
        return self._scale * np.linalg.solve(matrix, (self._scale * load)[..., None])[..., 0]

    def pass_adjoints(self, adjoints: np.ndarray) -> None:
        """Move the unknowns' adjoints to the factors."""
        multipliers = self._solve(self._matrix.transpose(0, 2, 1), adjoints[self._nodes].T)
        adjoints[self._nodes] = 0
        for element in self._elements:
            left, right = multipliers[:, element.unknowns], self.solution[:, element.unknowns]
            adjoints[element.load_factors] += element.loads @ left.T
            adjoints[element.factors] -= np.einsum("si,qis->qs", left, element.matrices @ right.T)
