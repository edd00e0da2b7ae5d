"""The online half of the randomised residual estimator (Smetana, Zahm and Patera 2019).

Let r be the full-order residual of the reduced solution, Ā the matrix at a typical sample, and Ω a
few Gaussian vectors, the probes. With Y = Ā⁻ᵀΩ, the root mean square of Yᵀr estimates ``|Ā⁻¹r|``,
which would be the size of the error if A(ξ) were Ā. To allow for the difference, the residual on
each part of the domain is first divided by how much stiffer that part is than in Ā.

Yᵀr is called the sketch of r. It is linear in the residual, so it keeps all its digits, whereas
the usual expansion of ``|r|²`` loses half of them. In time, r is each step's own residual, and the
steps add up in squares.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

#: The probes for each sub-space. Twelve give the norm to about 20%. Saved files depend on this.
PROBES = 12

#: Close to a singular sample, the error is about the gain times this times the residual squared.
#: This size and the next were measured on a Laplacian whose Robin coefficient tends to zero.
_SECOND_ORDER = 30

#: There, round-off adds about the gain times this.
_GAINED_ROUND_OFF = 1e-15

#: Such a gain in only some sub-spaces means that Ā does not carry the load into them.
_UNREACHED = 1e12


@dataclass(frozen=True)
class Sketch:
    """The sketch of one subdomain's residual, as an affine sum for each part of the subdomain.

    Attributes:
        factors: The nodes that multiply the terms of the operator.
        load_factors: The nodes that multiply the terms of the load.
        coefficients: The nodes that multiply the modes.
        stiffness: For each part, the node that says how much stiffer it is than in Ā.
        operator: Yᵀ times each term times each mode, ``(factors, coefficients, parts, probes)``.
        load: Yᵀ times each term of the load, ``(load_factors, parts, probes)``.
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
    nonlinear: Iterable[tuple[np.ndarray, np.ndarray]] = (),
) -> np.ndarray:
    """The sketches Yᵀr of the residual and Yᵀf of the load, each of ``shape`` = (samples, probes).

    ``values_of`` gives the values of some nodes, with a row for each sample. ``nonlinear`` yields
    the stiffness nodes of some parts, together with Yᵀ times a nonlinear term on those parts.
    """
    sums = np.zeros((2, *shape))

    def over_parts(stiffness: np.ndarray, term: np.ndarray) -> np.ndarray:
        weights = 1 / np.maximum(np.abs(values_of(stiffness)), 1e-30)
        return (weights[:, None] @ term.reshape(shape[0], len(stiffness), shape[1]))[:, 0]

    for stiffness, term in nonlinear:
        sums[0] -= over_parts(stiffness, term)
    for sketch in sketches:
        terms, modes, parts, probes = sketch.operator.shape
        products = values_of(sketch.factors)[:, :, None] * values_of(sketch.coefficients)[:, None]
        operator = sketch.operator.reshape(terms * modes, parts * probes)
        loads = sketch.load.reshape(len(sketch.load), parts * probes)
        load = values_of(sketch.load_factors) @ loads
        residual = load - products.reshape(shape[0], terms * modes) @ operator
        sums += over_parts(sketch.stiffness, residual), over_parts(sketch.stiffness, load)
    return sums


def relative_error(sums: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """A steady linear estimate, from ``residual_sums`` and the solution's norm in each sub-space.

    Close to a singular sample, A⁻¹ magnifies one direction far more than Ā⁻¹ does. That gain is
    about ``|û| / |Ā⁻¹f|`` in some sub-space, where û is the reduced solution. A Galerkin residual
    meets this direction only to second order, so the gain multiplies the residual's square.
    """
    residual = relative(error_norms(sums[0]), norms)
    gains = relative(norms[..., None], error_norms(sums[1])[..., None])
    gain = np.maximum(gains.min(axis=1), np.where(gains < _UNREACHED, gains, 0).max(axis=1))
    with np.errstate(invalid="ignore"):
        return residual + np.maximum(gain - 3, 0) * (
            _SECOND_ORDER * residual**2 + _GAINED_ROUND_OFF
        )


def relative(errors: np.ndarray, norms: np.ndarray) -> np.ndarray:
    """The largest ratio over the last axis, the sub-spaces. An exact zero has no error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(errors == 0, 0.0, errors / norms).max(axis=-1)


def error_norms(sums: np.ndarray) -> np.ndarray:
    """The estimated norm of the error in each sub-space, from the sketches ``(n, probes)``."""
    return np.sqrt((sums.reshape(len(sums), -1, PROBES) ** 2).mean(axis=2))
