"""Scales the error estimate so that it agrees with errors that were measured."""

import numpy as np

from ..runtime.precision import ROUND_OFF
from .settings import ERROR_SHARE, SAFETY

#: The floor of the residual's gain, so that a few lucky samples cannot switch the estimate off.
_LEAST_GAIN = 1e-3


class Calibration:
    """The two gains in: error ≈ gains[0] × residual + gains[1] × defect.

    The residual is the randomised estimate of ``rom/error_estimate.py``. The defect is the largest
    relative error of a coefficient's empirical interpolant. A model gives both as its
    ``indicators``. All ranks must fit the gains to the same numbers.
    """

    def __init__(self) -> None:
        self.gains = np.array([1.0, 0.0])

    def forget_residual(self) -> None:
        """Start again, for another kind of model than the one that was measured."""
        self.gains = np.array([1.0, self.gains[1]])

    def fit_defect(self, errors: np.ndarray, defects: np.ndarray) -> None:
        """Fit to the ``errors`` that interpolation causes. The gain may only fall gradually."""
        residual, earlier = self.gains
        gain = errors.sum() / max(defects.sum(), ROUND_OFF)
        self.gains = np.array([residual, max(gain, earlier / SAFETY)])

    def fit_residual(self, errors: np.ndarray, indicators: np.ndarray) -> None:
        """Take the median ratio of error to residual, or the ratio of their sums if it is larger.

        However large the defects are, part of each error is put down to the residual.
        """
        residuals, defects = indicators.T
        usable = np.isfinite(errors + residuals) & (residuals > 0)
        if not usable.any():
            return
        defect = self.gains[1]
        unexplained = np.maximum(errors - defect * defects, ERROR_SHARE * errors)[usable]
        median = np.median(unexplained / residuals[usable])
        of_sums = unexplained.sum() / residuals[usable].sum()
        self.gains = np.array([max(median, of_sums, _LEAST_GAIN), defect])
