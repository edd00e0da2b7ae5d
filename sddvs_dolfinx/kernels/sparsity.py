"""The reduced system as a sum of superelements, and the symbolic analysis of its pattern.

Each subdomain gives one small dense superelement, on its interior modes and the modes of its
ports. Eliminating the interior modes first is static condensation with reduced bases (Huynh,
Knezevic and Patera 2013). The analysis is done once for a model: it orders the unknowns, and works
out where the kernels keep each entry of the factors.
"""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..errors import TooLargeError
from .lanes import aligned
from .multipliers import multipliers

#: The factors of a reduced system may have so many entries: 2 GiB a thread, with eight lanes.
MAX_ENTRIES = 2**25

#: The kernels work on tiles of this many rows and columns. Their loops are unrolled for four.
TILE = 4

#: A ``Table`` has tiles of this many rows. So many independent sums hide the latency of each.
TABLE_TILE = 8


@dataclass(frozen=True)
class Superelement:
    """One subdomain's share of the reduced system, on its m ``unknowns``.

    The matrix is the sum of ``matrices[q]``, ``(m, m)``, times the value of node
    ``factors[q]``: an affine decomposition. The load is made in the same way, from the rows of
    ``loads`` and the nodes ``load_factors``. ``unknowns`` are indices into the system's unknowns.
    """

    unknowns: np.ndarray
    factors: np.ndarray
    matrices: np.ndarray
    load_factors: np.ndarray
    loads: np.ndarray


class Table(NamedTuple):
    """A linear map between arrays of slots, as a list of dense blocks.

    Each block adds ``matrix @ source[sources]`` to ``target[targets]``. A row of ``sizes`` holds a
    block's numbers of sources and of targets, and whether its targets are consecutive. The other
    arrays hold the blocks one after another. A block's ``values`` run over its tiles of rows, then
    its sources, then a tile's rows.
    """

    sizes: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    values: np.ndarray


class Fronts(NamedTuple):
    """The layout of a supernodal factorisation ``A = X0 D⁻¹ X1ᵀ``.

    Unknowns are numbered in the order of elimination. A front is a run of unknowns that are
    eliminated together, its pivots, followed by the later unknowns that they touch. Its panel is
    the dense block of a factor that has a row for each of these and a column for each pivot.

    Attributes:
        shapes: For each front, its number of pivots, its number of rows, the first slot of its
            panel, and its first index into ``rows``. The panel is stored row by row.
        rows: The unknowns of all fronts, one front after another.
        column_starts: With the next two, where a front sends its update of the later fronts. Take
            the column that has the index c into ``rows``. Its entry in the front's row i belongs
            in slot ``row_slots[column_starts[c] + i] + column_slots[c]``.
        mirror: The panels of X1 lie so many slots after those of X0. It is 0 if A is symmetric.
    """

    shapes: np.ndarray
    rows: np.ndarray
    column_starts: np.ndarray
    column_slots: np.ndarray
    row_slots: np.ndarray
    mirror: int


class Plan(NamedTuple):
    """All that the kernels need to form, solve and differentiate the reduced system.

    Slot s of the products holds row ``product_rows[s]`` of one term's matrix times the
    solution, and that term's factor is node ``product_factors[s]``.
    """

    nodes: np.ndarray  # of the unknowns, in the order of elimination
    fronts: Fronts
    matrix: Table  # factors -> panels
    load: Table  # factors -> right-hand side
    scale: Table  # magnitudes of the factors -> a bound on each row's entries
    products: Table  # solution -> products
    load_adjoint: Table  # adjoint solution -> adjoints of the load's factors
    product_factors: np.ndarray
    product_rows: np.ndarray
    entries: int  # slots that the panels take
    work: int  # multiplications for one sample


def analyse(
    superelements: Sequence[Superelement],
    nodes: np.ndarray,
    tangents: Mapping[int, np.ndarray] | None = None,
) -> Plan:
    """Order the unknowns, whose values go to ``nodes``, and lay out the factorisation.

    The superelements whose indices are in ``tangents`` also have nonlinear terms, with about those
    Jacobians.
    """
    tangents = tangents or {}
    changing = {unknown for i in tangents for unknown in superelements[i].unknowns.tolist()}
    all_terms = [
        np.append(e.matrices, [tangents[i]], 0) if i in tangents else e.matrices
        for i, e in enumerate(superelements)
        if len(e.unknowns)
    ]
    superelements = [superelement for superelement in superelements if len(superelement.unknowns)]
    symmetric = not tangents and all(np.array_equal(m, m.transpose(0, 2, 1)) for m in all_terms)
    supernodes = _eliminate(superelements, all_terms, changing, len(nodes), symmetric)
    order = joined(pivots for pivots, _ in supernodes)
    place = np.argsort(order)
    rows = [np.sort(place[np.concatenate(supernode)]) for supernode in supernodes]
    panels = Panels(np.array([len(pivots) for pivots, _ in supernodes], np.int64), rows)
    mirror = 0 if symmetric else panels.entries

    matrix, load, scale, products, load_adjoint = [], [], [], [], []
    product_factors, product_rows, used = [], [], 0
    for superelement in superelements:
        own, factors, terms = (
            place[superelement.unknowns],
            superelement.factors,
            superelement.matrices,
        )
        i, j = np.nonzero((own[:, None] >= own) | (not symmetric))
        targets = panels.entry(own[i], own[j], mirror)
        ascending = np.argsort(targets)
        matrix.append((factors, targets[ascending], terms[:, i[ascending], j[ascending]].T))
        load.append((superelement.load_factors, own, superelement.loads.T))
        scale.append((factors, own, np.abs(terms).max(axis=2, initial=0).T))
        count = len(factors) * len(own)
        products.append((own, used + np.arange(count), terms.reshape(count, len(own))))
        load_adjoint.append((own, superelement.load_factors, superelement.loads))
        product_factors.append(np.repeat(factors, len(own)))
        product_rows.append(np.tile(own, len(factors)))
        used += count
    elimination = sum(
        (len(front) ** 3 - (len(front) - int(count)) ** 3) // (6 if symmetric else 3)
        for front, count in zip(rows, panels.pivots, strict=True)
    )
    return Plan(
        nodes[order],
        panels.fronts(mirror),
        table_of(matrix),
        table_of(load),
        table_of(scale),
        table_of(products),
        table_of(load_adjoint),
        joined(product_factors),
        joined(product_rows),
        panels.entries + mirror,
        elimination + sum(values.size for _, _, values in matrix),
    )


def _eliminate(
    superelements: Sequence[Superelement],
    terms: Sequence[np.ndarray],
    changing: set[int],
    size: int,
    symmetric: bool,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Order the unknowns by least external degree. Return each front's pivots and later unknowns.

    Unknowns that lie in the same superelements, such as the modes of one port, move as a group.
    A subdomain's interior modes touch nothing new, so they go first: static condensation.
    Lanes cannot pivot, so a multiplier waits until all that it constrains has been eliminated.
    A ``symmetric`` system is not searched for multipliers, since training never makes a saddle
    point's superelements exactly symmetric. The ``changing`` unknowns have nonlinear terms. They go
    last, so that Newton's method need not eliminate the others again.
    """
    homes: list[list[int]] = [[] for _ in range(size)]  # the superelements of each unknown
    for index, superelement in enumerate(superelements):
        for unknown in superelement.unknowns.tolist():
            homes[unknown].append(index)
    grouped: dict[tuple[int, ...], list[int]] = {}
    for unknown, home in enumerate(homes):
        grouped.setdefault(tuple(home), []).append(unknown)
    late: set[int] = set()
    if not symmetric:
        late = multipliers([e.unknowns for e in superelements], terms, list(grouped.values()))
    # Split the multipliers off as groups of their own.
    parts = [
        (home, part, is_late)
        for is_late in (False, True)
        for home, group in grouped.items()
        if (part := [unknown for unknown in group if (unknown in late) == is_late])
    ]
    members = [part for _, part, _ in parts]
    groups_of: list[set[int]] = [set() for _ in superelements]
    for group, (shared, _, _) in enumerate(parts):
        for index in shared:
            groups_of[index].add(group)
    # The groups that each remaining group touches, itself included. Elimination fills this in.
    reach = {g: {g}.union(*(groups_of[i] for i in part[0])) for g, part in enumerate(parts)}
    is_interior = [len(shared) == 1 for shared, _, _ in parts]
    is_changing = [part[0] in changing for part in members]
    # The groups that must be eliminated before each group of multipliers.
    early = {g for g, (_, _, is_late) in enumerate(parts) if not is_late}
    awaited = [set() if g in early else reach[g] & early for g in reach]

    def priority(group: int) -> int:
        outside = sum(len(members[g]) for g in reach[group] if reach[g] != reach[group])
        degree = -1 if is_interior[group] else outside
        return degree + size + 2 if is_changing[group] else degree

    def unknowns_of(groups: Iterable[int]) -> np.ndarray:
        return np.array([unknown for g in sorted(groups) for unknown in members[g]], np.int64)

    current = {group: priority(group) for group in reach}
    queue = sorted((rank, group) for group, rank in current.items())
    supernodes, entries = [], 0
    while queue:
        rank, group = heapq.heappop(queue)
        if group not in reach or rank != current[group] or awaited[group]:
            continue
        clique = reach[group]
        pivots = {g for g in clique if reach[g] <= clique and is_changing[g] <= is_changing[group]}
        pivots = {g for g in pivots if awaited[g] <= pivots}
        later = clique - pivots
        for g in pivots:
            del reach[g]
        for g in later:
            reach[g] = (reach[g] | later) - pivots
            awaited[g] -= pivots
        for g in later:
            current[g] = priority(g)
            heapq.heappush(queue, (current[g], g))
        supernodes.append((unknowns_of(pivots), unknowns_of(later)))
        entries += len(supernodes[-1][0]) * sum(map(len, supernodes[-1]))
        if entries > MAX_ENTRIES:
            raise TooLargeError(
                f"The reduced system has {size} unknowns, and its factors need more than the limit "
                f"of {MAX_ENTRIES} entries. Raise tol, or use fewer subdomains."
            )
    return supernodes


class Panels:
    """Finds the slot of an entry, given each front's number of ``pivots`` and its ``rows``."""

    def __init__(self, pivots: np.ndarray, rows: list[np.ndarray]) -> None:
        self.pivots, self.rows = pivots, rows
        self.heights = np.array([len(front) for front in rows], np.int64)
        self.first_slot = np.cumsum(pivots * self.heights) - pivots * self.heights
        self.first_row = np.cumsum(self.heights) - self.heights
        self.first_pivot = np.cumsum(pivots) - pivots
        self.entries = int(pivots @ self.heights)
        self.front_of = np.repeat(np.arange(len(pivots)), pivots)
        self._keys = joined(f * len(self.front_of) + front for f, front in enumerate(rows))

    def slot(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The slots of entries on or below the diagonal."""
        front = self.front_of[column]
        index = np.searchsorted(self._keys, front * len(self.front_of) + row)
        start = self.first_slot[front] + (index - self.first_row[front]) * self.pivots[front]
        return start + column - self.first_pivot[front]

    def entry(self, row: np.ndarray, column: np.ndarray, mirror: int) -> np.ndarray:
        """The slots of entries on either side of the diagonal."""
        return self.slot(np.maximum(row, column), np.minimum(row, column)) + mirror * (row < column)

    @staticmethod
    def of(fronts: Fronts) -> "Panels":
        return Panels(fronts.shapes[:, 0], np.split(fronts.rows, fronts.shapes[1:, 3]))

    def fronts(self, mirror: int) -> Fronts:
        column_starts, row_slots, used = [], [], 0
        for rows in self.rows:
            targets, which = np.unique(self.front_of[rows], return_inverse=True)
            row_slots.append(self.slot(rows, self.first_pivot[targets, None]).ravel())
            column_starts.append(used + which * len(rows))
            used += len(targets) * len(rows)
        rows = joined(self.rows)
        return Fronts(
            np.column_stack([self.pivots, self.heights, self.first_slot, self.first_row]),
            rows,
            joined(column_starts),
            rows - self.first_pivot[self.front_of[rows]],
            joined(row_slots),
            mirror,
        )


def matrix_entries(fronts: Fronts) -> np.ndarray:
    """The slot, the row and the column of every entry that the panels hold, ``(entries, 3)``."""
    entries = [np.empty((0, 3), np.int64)]
    for width, height, first_slot, first_row in fronts.shapes.tolist():
        i, k = np.nonzero(np.tri(height, width))
        slot = first_slot + i * width + k
        row, column = fronts.rows[first_row + i], fronts.rows[first_row + k]
        entries.append(np.column_stack([slot, row, column]))
        entries.append(np.column_stack([slot + fronts.mirror, column, row])[i > k])
    return np.concatenate(entries)


def table_of(blocks: list[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> Table:
    """Pack ``(sources, targets, matrix)`` blocks. Rows of zeros fill the last tiles."""
    blocks = [block for block in blocks if block[2].size]
    sizes = [(len(sources), len(rows), (np.diff(rows) == 1).all()) for sources, rows, _ in blocks]
    tiles = []
    for sources, rows, matrix in blocks:
        padded = np.zeros((len(rows) + -len(rows) % TABLE_TILE, len(sources)))
        padded[: len(rows)] = matrix
        tiles.append(padded.reshape(-1, TABLE_TILE, len(sources)).transpose(0, 2, 1).ravel())
    return Table(
        np.array(sizes, np.int64).reshape(-1, 3),
        joined(block[0] for block in blocks),
        joined(block[1] for block in blocks),
        np.concatenate([np.empty(0), *tiles], out=aligned(sum(map(len, tiles)))),
    )


def joined(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Concatenate arrays of indices, of which there may be none."""
    return np.concatenate([np.empty(0, np.int64), *arrays])
