"""What a reduced system may have beyond a steady linear one: states, and nonlinear terms."""

from dataclasses import dataclass

import numpy as np

from .pointwise import Points


@dataclass(frozen=True)
class StateUpdate:
    """The states of a time loop, as three arrays of nodes with an entry for each state.

    The given ``nodes`` take the values of ``starts`` before the first step, and those of ``nexts``
    after each step.
    """

    nodes: np.ndarray
    starts: np.ndarray
    nexts: np.ndarray

    def joined(self, other: "StateUpdate") -> "StateUpdate":
        return StateUpdate(*map(np.append, vars(self).values(), vars(other).values()))


NO_STATES = StateUpdate(*np.empty((3, 0), np.int64))


@dataclass(frozen=True)
class Cubature:
    """A nonlinear term of one superelement, hyper-reduced to P points.

    This is the online half of empirical cubature (Farhat et al. 2014; Hernández et al. 2017). Let
    ``g[p, i]`` be result i of the integrand at point p. The term adds ``Σ g[p, i] tests[p, i]`` to
    the equations of the superelement's m unknowns.

    An exact polynomial has the same form, with a single point. Its leaves are the coefficients of
    the modes, its results are their monomials times factors, and its tests are a dense tensor.

    Attributes:
        superelement: The index of that superelement.
        points: The integrand at the points. Its first m nodes are the superelement's unknowns.
        tests: The test functions times the cubature's weights, ``(P, results, m)``.
        probes: The map from g to its share of the residual's sketch,
            ``(P × results, parts × probes)``.
        stiffness: The node of each of those parts, as in ``Sketch``.
        tangent: The term's Jacobian at a typical solution, ``(m, m)``. It only serves to order the
            elimination.
        slopes: For a polynomial, rows (i, j, k) which say that the derivative of result i by
            unknown j has result k as a summand. Other terms have None.
    """

    superelement: int
    points: Points
    tests: np.ndarray
    probes: np.ndarray
    stiffness: np.ndarray
    tangent: np.ndarray
    slopes: np.ndarray | None = None


@dataclass(frozen=True)
class Nonlinearity:
    """The nonlinear terms of a reduced system, and what Newton's method needs to solve it.

    Attributes:
        cubatures: The empirical cubatures.
        guesses: For each unknown, the node that holds its first guess.
        typical: The sample from which continuation starts if that guess fails.
        accuracy: The relative accuracy of the model. The iteration's error is far below it.
        size: The Euclidean length of the unknowns at a typical solution.
    """

    cubatures: list[Cubature]
    guesses: np.ndarray
    typical: np.ndarray
    accuracy: float
    size: float
