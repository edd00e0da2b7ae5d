"""A few nonnegative weights that fit a linear system to a given accuracy. Arrays only."""

import numpy as np
import scipy.linalg

#: A column with less than this share outside the span of the others is not taken.
_DEPENDENT = 1e-13


def sparse_weights(
    matrix: np.ndarray, target: np.ndarray, accuracy: float, most: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Columns, their positive weights, and the length of what they miss of ``target``.

    This is Lawson and Hanson's method, stopped at ``accuracy`` or at ``most`` columns. SciPy's
    cannot stop early, and goes on to as many columns as the matrix has rank.
    """
    lengths = np.linalg.norm(matrix, axis=0)
    inverse = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    units = np.ascontiguousarray((matrix * inverse).T)
    coarse, most = units.astype(np.float32), min(most, len(target) - 1)
    q, r = np.empty((len(target), most), order="F"), np.zeros((most, most), order="F")
    chosen, weights, residual = np.empty(0, np.int64), np.empty(0), target
    is_open = lengths > 0
    for _ in range(4 * most):
        if (miss := np.linalg.norm(residual)) <= accuracy or (count := len(chosen)) >= most:
            break
        scores = np.where(is_open, coarse @ (residual / miss).astype(np.float32), 0)
        if scores.max(initial=0) < 1e-5:  # single precision has no digits left
            scores = np.where(is_open, units @ (residual / miss), 0)
        if not scores.max(initial=0) > _DEPENDENT:
            break
        new = _best(scores, units, q[:, :count], residual)
        is_open[new], left, above = False, units[new], np.zeros(count)
        for _ in range(2):
            shares = left @ q[:, :count]
            left, above = left - q[:, :count] @ shares, above + shares
        if (length := np.linalg.norm(left)) < _DEPENDENT or left @ residual <= 0:
            continue
        q[:, count], r[:count, count], r[count, count] = left / length, above, length
        chosen, weights = np.append(chosen, new), np.append(weights, 0)
        while True:
            count = len(chosen)
            shares = target @ q[:, :count]
            best = scipy.linalg.solve_triangular(r[:count, :count], shares, check_finite=False)
            if (best > 0).all():
                break
            negative = np.flatnonzero(best <= 0)  # go towards it until a weight is zero
            strides = weights[negative] / (weights - best)[negative].clip(np.finfo(float).tiny)
            weights, gone = weights + strides.min() * (best - weights), negative[strides.argmin()]
            is_open[chosen[gone]] = chosen[gone] != new
            chosen, weights = np.delete(chosen, gone), np.delete(weights, gone).clip(0)
            if count > 1:
                smaller = scipy.linalg.qr_delete(
                    q[:, :count], r[:count, :count], gone, which="col", check_finite=False
                )
                q[:, : count - 1], r[: count - 1, : count - 1] = smaller
            r[count - 1] = 0
        weights, residual = best, target - q[:, :count] @ shares
        residual -= q[:, :count] @ (residual @ q[:, :count])
    return chosen, weights * inverse[chosen], float(np.linalg.norm(residual))


#: Columns among which the best is sought.
_SHORTLIST = 24


def _best(scores: np.ndarray, units: np.ndarray, span: np.ndarray, residual: np.ndarray) -> int:
    """Of the columns that score highest, the one that shortens the residual most."""
    listed = np.argpartition(-scores, min(_SHORTLIST, len(scores) - 1))[:_SHORTLIST]
    listed = listed[scores[listed] > 0]
    outside = np.maximum(1 - ((units[listed] @ span) ** 2).sum(axis=1), 1e-14)
    return int(listed[(scores[listed] / np.sqrt(outside)).argmax()])
