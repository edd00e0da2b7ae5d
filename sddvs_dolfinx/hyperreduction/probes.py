"""Gives the error estimator a nonlinear term's full quadrature from the cubature's points alone.

The randomised residual estimator tests the residual with random vectors, its probes. They are too
rough for an empirical cubature to integrate. But across the samples, a term's values at all points
follow from its values at a few. A regression on the model's own answers therefore predicts the full
quadrature, and so the estimate also sees the error of the cubature.
"""

import numpy as np
import scipy.linalg

from ..runtime.precision import ROUND_OFF

#: The regression uses about this many answers at most, which bounds the cost of its SVD.
_MOST_ANSWERS = 1024


def regressed(
    by_cubature: np.ndarray,
    lengths: np.ndarray,
    values: np.ndarray,
    exact: np.ndarray,
) -> np.ndarray:
    """A matrix R, ``(k, probes)``, such that ``values`` R is close to ``exact``.

    R is what the cubature itself gives, plus a least-squares fit of what that misses.

    Args:
        by_cubature: The estimator's probes at the cubature's points, times its weights.
        lengths: The size of each value's share of the residual, by which it counts, ``(k,)``.
        values: The term's k results at those points for each of n answers, ``(n, k)``.
        exact: The full quadrature against the probes for the same answers, ``(n, probes)``.
    """
    misses = exact - values @ by_cubature
    rows = np.flatnonzero(np.isfinite(misses).all(axis=1))
    if not len(rows):
        return by_cubature
    if len(rows) > _MOST_ANSWERS:
        # The term may seldom be active, so the answers with the largest values must stay.
        largest = rows[np.argsort(-np.abs(values[rows]).sum(axis=1))[: _MOST_ANSWERS // 8]]
        rows = np.union1d(largest, np.random.default_rng(0).choice(rows, _MOST_ANSWERS, False))
    left, strengths, right = scipy.linalg.svd(values[rows] * lengths, False, lapack_driver="gesvd")
    # A third of the answers are left over, so that the fit does not merely interpolate them.
    rank = min(int((strengths > ROUND_OFF * strengths[0]).sum()), 2 * len(rows) // 3)
    inverse = lengths[:, None] * right[:rank].T / strengths[:rank]
    return by_cubature + inverse @ (left[:, :rank].T @ misses[rows])
