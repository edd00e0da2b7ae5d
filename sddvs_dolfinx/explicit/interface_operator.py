"""The matrix of the interface problem, as Algorithm 1 needs it."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse


class InterfaceOperator:
    """S(ξ) = Σ_i R_iᵀ S_i(ξ) R_i, with terms of equal factors merged (the paper's Remark 3.1).

    Each block is a subdomain's places on the interface, its terms, and their merged numbers.
    """

    def __init__(self, size: int, count: int, blocks: Sequence[tuple[np.ndarray, ...]]) -> None:
        self._size, self._count, self._blocks = size, count, blocks

    def at(self, factors: np.ndarray) -> scipy.sparse.csr_array:
        values = [
            np.tensordot(factors[merged], terms, 1).ravel() for _, terms, merged in self._blocks
        ]
        rows = [np.repeat(places, len(places)) for places, _, _ in self._blocks]
        columns = [np.tile(places, len(places)) for places, _, _ in self._blocks]
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        return scipy.sparse.csr_array(entries, (self._size, self._size))

    def times(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        products = np.zeros((self._count, self._size))
        for places, terms, merged in self._blocks:
            local = x[places] @ terms if transposed else terms @ x[places]
            np.add.at(products, (merged[:, None], places), local)
        return products
