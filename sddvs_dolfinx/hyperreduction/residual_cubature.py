"""The equations from which a nonlinear term of the residual gets its empirical cubature.

For each instant and each test mode, the cubature must give the term's share of the reduced
residual. It must also roughly give the diagonal of the reduced Jacobian, or a mode that is small in
every snapshot could lose its stiffness.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..runtime.limits import SPARE_ROOM
from ..runtime.parallel import together
from ..sampling.weighted_draws import drawn_by_size
from .cubature import (
    AFFORDABLE_POINTS,
    EQUATIONS_PER_POINT,
    EmpiricalCubature,
    all_points,
    fit_cubature,
)
from .tables import spread
from .term_groups import TermGroup, TermPiece

#: A fit starts with this many equations for each test mode, and doubles them if it needs more.
_EQUATIONS_PER_MODE = 20

#: The doubling stops here, since the work of a fit grows with the cube of the equations.
_MOST_EQUATIONS = 6000

#: The relative error that is allowed in the diagonal of the reduced Jacobian.
_DIAGONAL_ERROR = 0.1

#: A term with kinks keeps all its points if it has no more than this, so that it can become active
#: where no sample has shown it.
_FEW_WITH_KINKS = 256


@dataclass(frozen=True)
class Demands:
    """What the cubatures of one superelement must achieve, for its m modes.

    Attributes:
        metric: A matrix M, ``(m, m)``, such that an error r in the reduced residual moves the
            solution by about |M r|.
        pivots: The sizes of the reduced Jacobian's diagonal entries, ``(m,)``.
        accuracy: The bound on the root mean square of weight × |M r| over the instants.
        is_late: Says whether the search must stop short of that.
        most: It also stops at this many points, unless that is None.
    """

    metric: np.ndarray
    pivots: np.ndarray
    accuracy: float
    is_late: Callable[[], bool]
    most: int | None

    @property
    def diagonal_scales(self) -> np.ndarray:
        """The factors with which the miss of the diagonal may be ``accuracy`` long too."""
        return self.accuracy / (_DIAGONAL_ERROR * np.sqrt(len(self.pivots)) * self.pivots)


@dataclass(frozen=True)
class _ResidualEquations:
    """The matrix of the fit, for P points, a results at each, n instants and m test modes.

    Equation e tests the combination ``left[:, e]`` of the instants with the combination
    ``right[:, e]`` of the modes. Random combinations have about the same least-squares solution as
    all n × m pairs, and far fewer are needed. The m equations of the diagonal follow them.
    """

    results: np.ndarray  # (P, a, n)
    tests: np.ndarray  # (P, a, m)
    diagonals: np.ndarray  # (P, m)
    left: np.ndarray  # (n, equations)
    right: np.ndarray  # (m, equations)

    @cached_property
    def _lengths(self) -> np.ndarray:
        grams = (array @ array.transpose(0, 2, 1) for array in (self.results, self.tests))
        squares = np.einsum("pab,pab->p", *grams) + (self.diagonals**2).sum(axis=1)
        return np.sqrt(np.where(squares > 0, squares, np.inf))

    def scores(self, residual: np.ndarray) -> np.ndarray:
        combined, diagonal = np.split(residual, [self.left.shape[1]])
        by_pair = (self.left * combined) @ self.right.T
        weighted = self.results.reshape(-1, len(self.left)) @ by_pair
        count = len(self.tests)
        products = np.vecdot(weighted.reshape(count, -1), self.tests.reshape(count, -1))
        return (products + self.diagonals @ diagonal) / self._lengths

    def __getitem__(self, chosen: np.ndarray) -> np.ndarray:
        left = self.results[chosen].reshape(-1, len(self.left)) @ self.left
        right = self.tests[chosen].reshape(-1, len(self.right)) @ self.right
        products = (left * right).reshape(len(chosen), -1, left.shape[1]).sum(axis=1)
        return np.hstack([products, self.diagonals[chosen]])


def residual_cubature(
    group: TermGroup, demands: Demands, start: EmpiricalCubature
) -> EmpiricalCubature:
    """Fit a cubature on the pieces' instants, beginning with the points of ``start``.

    This is collective on the group's ranks, of which the first does the search.
    """
    comm, modes, everything = group.comm, len(demands.pivots), all_points(len(group))
    is_small = len(group) <= _FEW_WITH_KINKS and group.has_kinks
    if is_small or sum(count * width for count, width in group.shapes.values()) <= modes:
        return everything
    own = [len(piece.instants.rows) for piece in group.pieces.values()]
    count = max(comm.allgather(max(own, default=0)))
    generator = np.random.default_rng(0)
    candidates = everything.rows
    if len(group) > (room := SPARE_ROOM // (group.width * (count + modes) + modes)):
        candidates = comm.bcast(np.union1d(start.rows, _candidates(group, modes, room, generator)))

    parts = group.gathered(partial(_shares, demands, group.width), candidates).values()
    results, tests, diagonals = map(np.concatenate, zip(*parts, strict=True))
    del parts
    if len(candidates) < len(group):
        residuals = group.summed(partial(_residuals, demands), modes, count)
    else:
        residuals = tests.reshape(-1, modes).T @ results.reshape(-1, count)
    diagonal = demands.diagonal_scales * group.summed(_diagonal, modes)
    cubature = everything
    with together(comm):
        if comm.rank == 0 and np.isfinite(residuals).all():
            shares, sums = (results, tests, diagonals), (residuals, diagonal)
            cubature = _searched(shares, sums, candidates, demands, start, generator)
    cubature = comm.bcast(cubature)
    return cubature if cubature.is_accurate or len(group) > AFFORDABLE_POINTS else everything


def _searched(
    shares: tuple[np.ndarray, np.ndarray, np.ndarray],
    sums: tuple[np.ndarray, np.ndarray],
    candidates: np.ndarray,
    demands: Demands,
    start: EmpiricalCubature,
    generator: np.random.Generator,
) -> EmpiricalCubature:
    """Choose among the candidates' ``shares`` of the reduced residuals and of the diagonal."""
    residuals, diagonal = sums
    modes, count = residuals.shape
    # The equations leave room for half as many points again as the earlier cubature has.
    size = max(_EQUATIONS_PER_MODE * modes, count, 3 * EQUATIONS_PER_POINT * len(start) // 2)
    cubature = start
    while True:
        size = min(size, _MOST_EQUATIONS)
        has_all_pairs = count * modes <= size
        if has_all_pairs:
            left, right = np.repeat(np.eye(count), modes, 1), np.tile(np.eye(modes), count)
        else:
            left = generator.normal(size=(count, size)) / np.sqrt(size)
            right = generator.normal(size=(modes, size))
        equations = _ResidualEquations(*shares, left, right)
        integrals = np.append(np.einsum("ie,ie->e", residuals @ left, right), diagonal)
        most = count * modes if has_all_pairs else size // EQUATIONS_PER_POINT
        is_last = demands.most is not None or has_all_pairs or size == _MOST_EQUATIONS
        most = min(most, demands.most or most)
        cubature = fit_cubature(
            equations, integrals, candidates, demands.accuracy, most, cubature, demands.is_late
        )
        if cubature.is_accurate or len(cubature) < most or is_last:
            return cubature
        size *= 2


def _weights(piece: TermPiece) -> np.ndarray:
    return piece.instants.weights / np.sqrt(len(piece.instants.rows))


def _shares(
    demands: Demands, width: int, piece: TermPiece, rows: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The first three arrays of ``_ResidualEquations`` at some points, with ``width`` results.

    All are scaled so that their miss may be ``accuracy`` long.
    """
    term, instants, slopes = piece.term, piece.instants, piece.tangent.slopes
    parts, padding = [], ((0, 0), (0, width - term.width), (0, 0))
    for some, found in term.results(
        instants.fields, instants.rows, instants.coefficients(term), rows
    ):
        shape = len(some), term.width, -1
        tests = (term.tests_at(some) @ piece.test).reshape(shape)
        leaves = term.table.operator[spread(some, slopes.shape[2])][:, : len(piece.trial)]
        trials = (leaves @ piece.trial).reshape(len(some), -1, tests.shape[2])
        diagonals = (tests * (slopes[some] @ trials)).sum(axis=1) * demands.diagonal_scales
        results = (found * _weights(piece)).reshape(shape)
        parts.append(
            (np.pad(results, padding), np.pad(tests @ demands.metric.T, padding), diagonals)
        )
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _residuals(demands: Demands, piece: TermPiece) -> np.ndarray:
    """A piece's share of the reduced residuals by the full quadrature, ``(m, n)``."""
    term, instants = piece.term, piece.instants
    residuals = term.residuals(instants.fields, instants.rows, instants.coefficients(term))
    return demands.metric @ (piece.test.T @ residuals) * _weights(piece)


def _diagonal(piece: TermPiece) -> np.ndarray:
    return np.einsum("ij,ij->j", piece.test, piece.tangent.matrix @ piece.trial)


def _candidates(
    group: TermGroup, modes: int, count: int, generator: np.random.Generator
) -> np.ndarray:
    """Draw points, preferring those at which the test modes are large, as they are at corners."""
    mixing = generator.normal(size=(modes, 8))

    def sizes(piece: TermPiece, rows: np.ndarray) -> np.ndarray:
        squares = (piece.term.tests @ (piece.test @ mixing)) ** 2
        return squares.reshape(len(rows), -1).sum(axis=1)

    by_piece = group.gathered(sizes, np.arange(len(group)))
    return drawn_by_size(np.concatenate([*by_piece.values()]), count, generator)
