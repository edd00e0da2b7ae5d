"""Predicts a vector at the next time from its values at the last ones, for one group of samples.

The prediction is Newton's form of the interpolating polynomial, which allows for uneven steps:

    y(t) = y[tₙ] + (t - tₙ) y[tₙ, tₙ₋₁] + (t - tₙ)(t - tₙ₋₁) y[tₙ, tₙ₋₁, tₙ₋₂] + ...

Each lane ends the sum at its shortest term. On a smooth path the terms shrink, so that the order is
high. A divided difference that spans a kink is large, so the sum then ends before it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .jit import inner_kernel
from .lanes import WIDTH, chain, load, load_for, spread_for, store, store_run, width_of

#: The highest order. Each further one would double the noise that the solves leave in the values.
_ORDER = 8

#: A step that is over so many times as long as the last gets no prediction. It reaches too far
#: beyond what the past has shown, though a step that only doubles does not.
_FURTHEST = 2.5


class Past(NamedTuple):
    """What one thread remembers of a vector."""

    times: np.ndarray  # of all steps
    differences: np.ndarray  # for each row of the vector, its divided differences from order zero
    per_lane: np.ndarray  # four numbers for each lane, which ``predict`` names


def empty_past(make: Callable[[int], np.ndarray], times: np.ndarray, size: int) -> Past:
    return Past(times, make(size * (_ORDER + 1)), np.zeros((4, WIDTH)))


@inner_kernel
def remember(past: Past, step: int, y: np.ndarray, first: int, stop: int) -> None:
    """Take in some rows of the vector at a step. All earlier steps must have been taken in.

    ``y`` is overwritten.
    """
    times, differences = past.times, past.differences
    for order in range(min(step, _ORDER) + 1):
        scale = spread_for(y, 1 / (times[step] - times[max(step - order - 1, 0)]))
        for row in range(first, stop):
            slot, latest = row * (_ORDER + 1) + order, load(y, row)
            store(y, row, (latest - load(differences, slot)) * scale)
            store(differences, slot, latest)


@inner_kernel
def predict(past: Past, step: int, change: np.ndarray, first: int, stop: int) -> None:
    """Predict the ``change`` from the step before ``step``. It is zero in a lane with no trend."""
    times, differences, per_lane = past.times, past.differences, past.per_lane
    squares, least, orders, weights = per_lane[0], per_lane[1], per_lane[2], per_lane[3]
    lanes, most = width_of(change), min(step - 1, _ORDER)
    if most > 0 and times[step] - times[step - 1] > _FURTHEST * (times[step - 1] - times[step - 2]):
        most = 0
    for lane in range(lanes):
        least[lane], orders[lane] = np.inf, 0
    product = 1.0
    for order in range(1, most + 1):
        product *= times[step] - times[step - order]
        summed = spread_for(change, 0.0)
        for row in range(first, stop):
            term = spread_for(change, product) * load(differences, row * (_ORDER + 1) + order)
            summed += term * term
        store_run(squares, 0, summed)
        for lane in range(lanes):
            if squares[lane] < least[lane]:
                # If all later terms are longer than the first, a straight line would have missed
                # the latest value by more than the value before it did.
                least[lane], orders[lane] = squares[lane], order if order > 1 or most == 1 else 0

    for row in range(first, stop):
        store(change, row, spread_for(change, 0.0))
    product = 1.0
    for order in range(1, most + 1):
        product *= times[step] - times[step - order]
        for lane in range(lanes):
            weights[lane] = product if order <= orders[lane] else 0.0
        weight = load_for(change, weights, 0)
        for row in range(first, stop):
            term = chain(weight, load(differences, row * (_ORDER + 1) + order))
            store(change, row, load(change, row) + term)
