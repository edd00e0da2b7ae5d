"""From the contents of a file to cells of one type, and the groups of each cell and facet."""

from collections import defaultdict
from dataclasses import dataclass

import basix
import numpy as np
from dolfinx.io.gmsh import cell_perm_array
from dolfinx.mesh import CellType

from ..errors import InputError
from .msh_format import Block, Contents, Element
from .section_numbers import damaged

_WORDS = ("Point", "Curve", "Surface", "Volume")


@dataclass(frozen=True)
class Piece:
    """All the entities that exactly these groups hold and that one kind of measure reaches."""

    measure: str
    groups: frozenset[int]
    size: int


@dataclass(frozen=True)
class Outline:
    """The little that every rank needs to know of the whole mesh."""

    element: Element
    gdim: int
    names: dict[tuple[int, int], str]
    cell_pieces: list[Piece]
    facet_pieces: list[Piece]
    warnings: list[str]


def arrange(
    contents: Contents, warnings: list[str]
) -> tuple[Outline, np.ndarray, np.ndarray, np.ndarray]:
    """Return the outline, the points, the cells in DOLFINx's node order, and their pieces.

    The last has a row per cell: the cell's own piece, and then that of each of its facets.
    The outline's warnings start with those given.
    """
    if not any(block.element.dim for block in contents.blocks) or not contents.nodes:
        raise InputError(
            "it has no cells. Either it is cut off, or it was saved before meshing: call "
            "gmsh.model.mesh.generate, and put the surfaces or volumes in a physical group."
        )
    tdim = max(block.element.dim for block in contents.blocks)
    names, notes = _groups(contents, tdim), list(warnings)
    if any(dim > tdim for dim, _ in contents.entities):
        notes.append(
            f"its model has a {_WORDS[tdim + 1].lower()} but its cells are only {tdim}D. If that "
            f"is not meant, add a Physical {_WORDS[tdim + 1]} and mesh it in {tdim + 1}D."
        )
    x, blocks = _renumbered(contents, tdim)
    element, cell_blocks = _one_type([b for b in blocks if b.element.dim == tdim], x, notes)

    # Version 2.2 repeats a cell for each group that holds it.
    listed = np.concatenate([block.nodes for block in cell_blocks])
    labels, first = _labels(listed)
    order = np.argsort(first)
    cells, labels = listed[first[order]], np.argsort(order)[labels]
    collapsed = (np.diff(np.sort(cells), axis=1) == 0).any(axis=1)
    if collapsed.any():
        raise InputError(
            f"the cell at {x[cells[collapsed.argmax(), 0]].tolist()} has one node twice. "
            "Mesh it again without collapsed cells."
        )
    members = _members(cell_blocks, labels)
    of_cell, cell_pieces = _pieces(np.zeros(len(cells), int), ["dx"], members)
    facet_blocks = [b for b in blocks if b.element.dim == tdim - 1]
    of_facet, facet_pieces = _facets(element, cells, facet_blocks, x, names, notes)

    used, compact = np.unique(cells, return_inverse=True)
    points = _trimmed(x[used], tdim, notes)
    outline = Outline(element, points.shape[1], names, cell_pieces, facet_pieces, notes)
    pieces = np.column_stack([of_cell, of_facet]).astype(np.int32)
    return outline, points, compact.reshape(cells.shape), pieces


def _groups(contents: Contents, tdim: int) -> dict[tuple[int, int], str]:
    """The name of every group, empty where it has none."""
    held = {(block.element.dim, group) for block in contents.blocks for group in block.groups}
    if contents.names and not held:
        raise InputError(
            "it names groups but no element is in one, as happens when MSH 2.2 is saved with "
            "Mesh.SaveAll = 1. Save it with Mesh.SaveAll = 0, or as MSH 4.1."
        )
    declared = {(dim, group) for (dim, _), groups in contents.entities.items() for group in groups}
    names = dict.fromkeys(held | declared, "") | contents.names
    for (dim, number), name in names.items():
        if number >= 2**31:
            raise InputError(f"the group number {number} is too large. Use one below 2**31.")
        if dim > tdim:
            raise InputError(
                f"Physical {_WORDS[dim]} {name or number!r} has no cells. Mesh the model in "
                f"{dim}D before saving it, with gmsh.model.mesh.generate({dim}) or `gmsh -{dim}`."
            )
    return dict(sorted(names.items()))


def _renumbered(contents: Contents, tdim: int) -> tuple[np.ndarray, list[Block]]:
    """The points, and the cells and grouped facets as rows of it in DOLFINx's node order."""
    listed, listed_x = (np.concatenate(parts) for parts in zip(*contents.nodes, strict=True))
    numbers, first, inverse = np.unique(listed, return_index=True, return_inverse=True)
    x = listed_x[first]
    if not (sound := (abs(listed_x) < 1e100).all(axis=1)).all():
        raise damaged(f"node {listed[sound.argmin()]} is at {listed_x[sound.argmin()].tolist()}")
    if (moved := (x[inverse] != listed_x).any(axis=1)).any():
        raise damaged(f"node {listed[moved.argmax()]} is given twice, at different places")
    blocks = []
    for block in contents.blocks:
        element = block.element
        if element.dim == tdim or (element.dim == tdim - 1 and block.groups):
            rows = np.searchsorted(numbers, block.nodes)
            if not len(x) or (numbers.take(rows, mode="clip") != block.nodes).any():
                missing = np.setdiff1d(block.nodes, numbers)[0]
                raise damaged(f"an element uses node {missing}, which is not in $Nodes")
            if element.dim:
                rows = rows[:, cell_perm_array(CellType[element.shape], element.nodes)]
            blocks.append(Block(element, rows, block.groups))
    return x, blocks


def _one_type(blocks: list[Block], x: np.ndarray, notes: list[str]) -> tuple[Element, list[Block]]:
    elements = {block.element.shape: block.element for block in blocks}
    if len({block.element.degree for block in blocks}) > 1:
        raise InputError("its cells differ in order. Set one with gmsh.model.mesh.setOrder.")
    if len(elements) == 1:
        return blocks[0].element, blocks
    if "triangle" not in elements:
        raise InputError(
            "it mixes tetrahedra and hexahedra, and a 3D mesh must have one kind. Mesh it without "
            "Recombine, or with Mesh.SubdivisionAlgorithm = 2 for hexahedra."
        )
    notes.append(
        "it mixes triangles and quadrilaterals, so each quadrilateral was split into two "
        "triangles. To avoid that, mesh it without Recombine or with Mesh.SubdivisionAlgorithm = 1."
    )
    triangle = elements["triangle"]
    return triangle, [
        b if b.element == triangle else Block(triangle, _halved(b, x), b.groups) for b in blocks
    ]


def _halved(quadrilaterals: Block, x: np.ndarray) -> np.ndarray:
    """Cut along the diagonal that gives the more even halves: the inner one, if not convex."""
    square, triangle = (
        basix.create_element(
            basix.ElementFamily.P,
            cell,
            quadrilaterals.element.degree,
            basix.LagrangeVariant.equispaced,
        ).points
        for cell in (basix.CellType.quadrilateral, basix.CellType.triangle)
    )
    cuts, evenness = [], []
    for halves in ([[0, 1, 3], [0, 3, 2]], [[0, 1, 2], [1, 3, 2]]):
        places = np.array([c[0] + triangle @ (c[1:] - c[0]) for c in square[np.array(halves)]])
        cut = quadrilaterals.nodes[:, abs(places[:, :, None] - square).sum(axis=-1).argmin(axis=-1)]
        a, b, c = (x[cut[:, :, corner]] for corner in range(3))
        cuts.append(cut)
        evenness.append(np.cross(b - a, c - a).prod(axis=1).sum(axis=-1))
    # By node number on a tie, so that a cell listed twice is cut the same way both times.
    corners = quadrilaterals.nodes[:, :4]
    tie = np.isclose(evenness[0], evenness[1], rtol=1e-6, atol=0)
    first = np.where(tie, np.isin(corners.argmin(axis=1), (0, 3)), evenness[0] > evenness[1])
    return np.where(first[:, None, None], cuts[0], cuts[1]).reshape(-1, len(triangle))


def _labels(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct sets of nodes. Returns each row's number and each number's first row."""
    keys, base = np.zeros(len(rows), np.int64), int(rows.max()) + 1
    for column in np.sort(rows).T:
        if (int(keys.max()) + 1) * base >= 2**63:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column
    _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
    return labels, first


def _members(blocks: list[Block], labels: np.ndarray) -> dict[int, np.ndarray]:
    """The entities of each group, given the entity of each of the blocks' rows in turn."""
    found, start = defaultdict(list), 0
    for block in blocks:
        for group in block.groups:
            found[group].append(labels[start : start + len(block.nodes)])
        start += len(block.nodes)
    return {group: np.unique(np.concatenate(parts)) for group, parts in sorted(found.items())}


def _pieces(
    measure: np.ndarray, measures: list[str], members: dict[int, np.ndarray]
) -> tuple[np.ndarray, list[Piece]]:
    """Sort entities by their measure, then refine by each group. Returns each one's piece too."""
    piece = measure.copy()
    kinds = [(name, frozenset[int]()) for name in measures]
    for group, entities in members.items():
        met, which = np.unique(piece[entities], return_inverse=True)
        piece[entities] = len(kinds) + which
        kinds += [(kinds[old][0], kinds[old][1] | {group}) for old in met]
    left, piece, sizes = np.unique(piece, return_inverse=True, return_counts=True)
    return piece, [Piece(*kinds[int(k)], int(size)) for k, size in zip(left, sizes, strict=True)]


def _facets(
    element: Element,
    cells: np.ndarray,
    blocks: list[Block],
    x: np.ndarray,
    names: dict[tuple[int, int], str],
    notes: list[str],
) -> tuple[np.ndarray, list[Piece]]:
    """Match the grouped facets to the sides of cells. Returns the piece of every side."""
    local = np.array(basix.topology(basix.CellType[element.shape])[element.dim - 1])
    corners = local.shape[1]
    sides = cells[:, local].reshape(-1, corners)
    shape = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}[corners]
    # A facet of another shape gets a row of zeros, which matches no side.
    listed = [
        b.nodes[:, :corners] if b.element.shape == shape else np.zeros((len(b.nodes), corners), int)
        for b in blocks
    ]
    labels, first = _labels(np.concatenate([sides, *listed]))
    of_side = labels[: len(sides)]
    neighbours = np.bincount(of_side, minlength=len(first))
    if neighbours.max() > 2:
        raise InputError(
            f"{neighbours.max()} cells meet at one facet near "
            f"{x[sides[first[neighbours.argmax()], 0]].tolist()}, where at most two may. Join "
            "overlapping shapes with BooleanFragments. If the file holds only the borders of "
            "your model, put the surfaces or volumes in a physical group too."
        )
    members = _members(blocks, labels[len(sides) :])
    for group, facets in members.items():
        if stray := np.count_nonzero(neighbours[facets] == 0):
            notes.append(
                f"{stray} of the {len(facets)} facets of group "
                f"{names[element.dim - 1, group] or group!r} border no cell and were left out. "
                "Embed them in the mesh, or put the cells beside them in a physical group."
            )
            members[group] = facets[neighbours[facets] > 0]
    piece, pieces = _pieces(neighbours, ["", "ds", "dS"], members)
    return piece[of_side].reshape(len(cells), -1), pieces


def _trimmed(x: np.ndarray, tdim: int, notes: list[str]) -> np.ndarray:
    """Drop z, and then y, if the mesh does not extend along it. No axis changes its meaning."""
    extent = np.ptp(x, axis=0)
    if not extent.any():
        raise damaged("all its nodes are at one place")
    flat = extent <= 1e-10 * extent.max() + 1e-15 * abs(x).max(axis=0)
    if 3 - flat.sum() < tdim:
        raise InputError(f"its {tdim}D cells are flat, and so have no size. Check its coordinates.")
    grid = np.rint((x - x.min(axis=0)) / extent.max() * 2.0**30).astype(np.int64)
    order = np.lexsort(grid.T)
    twins = order[1:][(np.diff(grid[order], axis=0) == 0).all(axis=1)]
    if len(twins):
        notes.append(
            f"{len(twins)} nodes lie on other nodes, as at {x[twins[0]].tolist()}, so the cells "
            "there are not joined. Unless this is a crack, use BooleanFragments or Coherence."
        )
    return x[:, : np.flatnonzero(~flat).max() + 1]
