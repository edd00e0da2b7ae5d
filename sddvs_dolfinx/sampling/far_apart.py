"""Picks points that are far from each other, and from those that are already known."""

import numpy as np
from scipy.spatial.distance import cdist


def standardised(samples: np.ndarray) -> np.ndarray:
    """The samples in units of each input's standard deviation among them."""
    spreads = samples.std(axis=0)
    return samples / np.where(spreads > 0, spreads, np.inf)


def far_apart(
    points: np.ndarray, known: np.ndarray, count: int, errors: np.ndarray | None = None
) -> np.ndarray:
    """The places of up to ``count`` points, each with the largest error that the others leave.

    With few inputs, the largest errors are all in one corner, and one snapshot would remove them
    all. So a point's error is taken to shrink with its distance from the nearest one that is known
    or picked. Without ``errors``, it is that distance itself.
    """
    distances = cdist(points, known).min(axis=1)
    slopes = np.ones(len(points))
    if errors is not None:
        slopes = np.divide(errors, distances, out=np.zeros(len(points)), where=distances > 0)
    picked: list[int] = []
    for _ in range(min(count, len(points))):
        left = slopes * distances
        left[picked] = -1
        picked.append(int(left.argmax()))
        distances = np.minimum(distances, cdist(points, points[picked[-1:]])[:, 0])
    return np.array(picked, int)
