"""Proper orthogonal decomposition (POD): the leading left singular vectors of some snapshots."""

from collections.abc import Iterable

import numpy as np
import scipy.linalg

from ..runtime.parallel import Comm, together


def pod(columns: np.ndarray, error: float) -> np.ndarray:
    """The fewest orthonormal modes, ``(rows, m)``, that span the columns to within ``error``.

    The error is the root mean square over the columns of their distance from the span.
    """
    if not columns.size:
        return np.zeros((len(columns), 0))
    modes, values, _ = scipy.linalg.svd(columns, full_matrices=False, lapack_driver="gesvd")
    return modes[:, : pod_rank(values, error * np.sqrt(columns.shape[1]))].copy(order="F")


def pod_rank(values: np.ndarray, error: float) -> int:
    """The least m with (Σ_{i>m} σ_i²)^½ ≤ ``error``, for descending singular ``values`` σ."""
    return int((np.sqrt(np.cumsum(values[::-1] ** 2)) > error).sum())


def triangle_of(blocks: Iterable[np.ndarray], width: int, comm: Comm) -> np.ndarray:
    """R of the QR decomposition of a tall matrix, from each rank's blocks of its rows. Collective.

    The columns of R have the lengths and angles of the matrix's own, so a POD can work on it.
    """
    triangle = np.empty((0, width))
    with together(comm):
        for block in blocks:
            triangle = _triangle(np.vstack([triangle, block]))
    if comm.size == 1:
        return triangle
    triangles = comm.gather(triangle)
    return comm.bcast(_triangle(np.vstack(triangles)) if comm.rank == 0 else None)


def _triangle(rows: np.ndarray) -> np.ndarray:
    if not rows.size:
        return rows[:0]
    return scipy.linalg.qr(rows, overwrite_a=True, mode="raw", check_finite=False)[1]
