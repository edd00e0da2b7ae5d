"""The error estimate: a random sketch of the preconditioned residual.

With Ā the matrix at a typical sample and Ω a few Gaussian columns, Y = Ā⁻ᵀΩ gives
|Yᵀr| ≈ |Ā⁻¹r|, the size of the error if A(ξ) were Ā. To allow for the difference, the residual
on each face and each interior is first divided by how much stiffer that part is than in Ā.
Yᵀr is linear in the residual, so it keeps its digits where an expanded |r|² loses half.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

#: Columns of Ω for each sub-space.
PROBES = 12


@dataclass(frozen=True)
class Sketch:
    """Yᵀ times one subdomain's residual, for each of its parts. The first four hold nodes.

    ``operator`` is ``(factors, coefficients, parts, probes)``, and ``load`` is
    ``(load_factors, parts, probes)``.
    """

    factors: np.ndarray
    load_factors: np.ndarray
    coefficients: np.ndarray
    stiffness: np.ndarray
    operator: np.ndarray
    load: np.ndarray

    @property
    def nodes(self) -> np.ndarray:
        return np.concatenate([self.factors, self.load_factors, self.coefficients, self.stiffness])


def residual_sums(
    sketches: Sequence[Sketch],
    values_of: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, int],
) -> np.ndarray:
    """The sum of the sketches, ``shape`` = (samples, probes), from the values of nodes."""
    summed = np.zeros(shape)
    for sketch in sketches:
        terms, modes, parts, probes = sketch.operator.shape
        products = values_of(sketch.factors)[:, :, None] * values_of(sketch.coefficients)[:, None]
        residual = values_of(sketch.load_factors) @ sketch.load.reshape(-1, parts * probes)
        residual -= products.reshape(shape[0], -1) @ sketch.operator.reshape(
            terms * modes, parts * probes
        )
        weights = 1 / np.maximum(np.abs(values_of(sketch.stiffness)), 1e-30)
        summed += (weights[:, None] @ residual.reshape(-1, parts, probes))[:, 0]
    return summed


def relative(errors: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The largest ratio over the last axis, the sub-spaces. An exact zero has no error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(errors == 0, 0.0, errors / norms).max(axis=-1)


def error_norms(sums: np.ndarray) -> np.ndarray:
    """The estimated length of the error in each sub-space."""
    return np.sqrt((sums.reshape(len(sums), -1, PROBES) ** 2).mean(axis=2))
