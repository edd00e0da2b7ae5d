"""Nonlinear terms with the present modes, in groups that share one empirical cubature.

With port modes, a group lies in one subdomain, and its owner fits it alone. With global modes it
spans all subdomains, since each would otherwise need nearly as many points as the whole.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse

from ..kernels.pointwise import Points
from ..runtime.parallel import Comm, together, total, united
from ..subdomains.modes import Fields
from .cubature import EmpiricalCubature
from .instants import Instants
from .tangent import Tangent
from .terms import NonlinearTerm

#: A term's ``kind``, and the number of its subdomain.
type PieceKey = tuple[tuple[int, int], int]


@dataclass(frozen=True)
class TermPiece:
    """One term in one subdomain.

    Attributes:
        key: Its kind and its subdomain.
        tangent: Its linearisation at the typical solution.
        trial: The trial modes on the subdomain's free dofs, ``(dofs, m)``.
        test: The test modes, of the same shape.
        probes: The error estimator's probes on those dofs, with the columns of the whole group.
        fields: The modes of the solution and of the states.
        instants: The solutions on which its cubature is fitted.
    """

    key: PieceKey
    term: NonlinearTerm
    tangent: Tangent
    trial: np.ndarray
    test: np.ndarray
    probes: scipy.sparse.csr_array
    fields: Fields
    instants: Instants


@dataclass(frozen=True)
class KindAtPoints:
    """The points of a cubature that have one integrand, with their weighted test functions.

    The last three attributes have a row for each result at each point.

    Attributes:
        tests: The test modes.
        probes: The error estimator's probes.
        lengths: The length of the test functions on all dofs.
    """

    points: Points
    tests: np.ndarray
    probes: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True)
class TermGroup:
    """Some pieces, whose points are numbered one after another. Calls are collective on ``comm``.

    Attributes:
        pieces: Those on this rank.
        shapes: For the pieces of all ranks in order, the numbers of points and of results.
        has_kinks: Whether the integrands have kinks.
    """

    comm: Comm
    pieces: dict[PieceKey, TermPiece]
    shapes: dict[PieceKey, tuple[int, int]]
    has_kinks: bool

    @staticmethod
    def of(comm: Comm, pieces: dict[PieceKey, TermPiece], has_kinks: bool) -> "TermGroup":
        shapes = {key: (len(own.term.table), own.term.width) for key, own in pieces.items()}
        return TermGroup(comm, pieces, united(comm, shapes), has_kinks)

    def __len__(self) -> int:
        return sum(count for count, _ in self.shapes.values())

    @property
    def width(self) -> int:
        """The most results at a point."""
        return max(width for _, width in self.shapes.values())

    def spans(self) -> Iterator[tuple[PieceKey, int, int]]:
        """Each piece of this rank, with the numbers of its first point and of the one beyond."""
        start = 0
        for key, (count, _) in self.shapes.items():
            if key in self.pieces:
                yield key, start, start + count
            start += count

    def gathered[T](
        self, of_piece: Callable[[TermPiece, np.ndarray], T], rows: np.ndarray
    ) -> dict[PieceKey, T]:
        """Call a function with each piece that has some of the ascending ``rows``, and those."""
        with together(self.comm):
            own = {
                key: of_piece(self.pieces[key], some - start)
                for key, start, stop in self.spans()
                if len(some := rows[slice(*np.searchsorted(rows, [start, stop]))])
            }
        return united(self.comm, own)

    def summed(self, of_piece: Callable[[TermPiece], np.ndarray], *shape: int) -> np.ndarray:
        """The sum over all pieces of an array of this shape."""
        with together(self.comm):
            own = sum(map(of_piece, self.pieces.values()), np.zeros(shape))
        return total(self.comm, own)

    def at(self, cubature: EmpiricalCubature) -> list[KindAtPoints]:
        """The terms at a cubature's points."""
        factors = np.zeros(len(self))
        factors[cubature.rows] = cubature.factors
        starts = {key: start for key, start, _ in self.spans()}

        def at_rows(piece: TermPiece, rows: np.ndarray) -> KindAtPoints:
            own = EmpiricalCubature(rows, factors[starts[piece.key] + rows])
            on_dofs = piece.term.weighted_tests(own)
            return KindAtPoints(
                piece.term.table.points(piece.fields, rows),
                on_dofs @ piece.test,
                (on_dofs @ piece.probes).toarray(),
                np.sqrt(on_dofs.power(2).sum(axis=1)),
            )

        by_kind: dict[tuple[int, int], list[KindAtPoints]] = {}
        for (kind, _), share in self.gathered(at_rows, cubature.rows).items():
            by_kind.setdefault(kind, []).append(share)
        return list(map(_joined, by_kind.values()))


def _joined(shares: Sequence[KindAtPoints]) -> KindAtPoints:
    data = np.concatenate([share.points.data for share in shares])
    modes = np.concatenate([share.points.modes for share in shares])
    return KindAtPoints(
        replace(shares[0].points, data=data, modes=modes),
        np.concatenate([share.tests for share in shares]),
        np.concatenate([share.probes for share in shares]),
        np.concatenate([share.lengths for share in shares]),
    )
