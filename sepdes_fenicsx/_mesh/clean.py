"""From the elements of a file to one kind of cell, on the nodes that those use."""

import unicodedata
from dataclasses import dataclass

import numpy as np

from . import split
from .arrays import Listing
from .domain import Key
from .listings import cell_listing, node_listing
from .raw import Block, MeshError, Raw, distinct, topology


@dataclass
class Layout:
    """What every rank needs to know. Facets are rows of vertices; cells are input indices."""

    shape: str
    degree: int
    cells_per_facet: int
    regions: dict[Key, np.ndarray]
    boundaries: dict[Key, np.ndarray]
    point_sets: dict[str, np.ndarray]
    names: dict[str, dict[int, str]]
    joined: list[np.ndarray]


type Cleaned = tuple[np.ndarray, np.ndarray, Layout, Listing, Listing]
"""The points, the cells, their layout, and how the file lists the points and the cells."""


def clean(raw: Raw, gdim: int | None) -> Cleaned:
    blocks = [block for block in raw.blocks if len(block.nodes)]
    dim = max((block.dim for block in blocks), default=0)
    if dim == 0:
        raise MeshError("it has no cells. Generate the mesh first, and check that it is whole.")
    if any(b.nodes.min() < 0 or b.nodes.max() >= len(raw.points) for b in blocks):
        raise MeshError("its elements use nodes that it does not list. Save it again.")
    points = np.pad(raw.points.astype(np.float64), [(0, 0), (0, 3 - raw.points.shape[1])])
    points, cells, parents, which, completed = _one_kind(
        points, [b for b in blocks if b.dim == dim]
    )

    used = np.unique(cells.nodes)
    number = np.full(len(points), -1)
    number[used] = np.arange(len(used))
    points, cells.nodes = points[used], number[cells.nodes]
    _check_cells(points, cells)

    boundaries: dict[Key, list[np.ndarray]] = {}
    corners = len(topology(cells.shape)[dim - 1][0])
    for block in (b for b in blocks if b.dim == dim - 1):
        for key, members in block.groups.items():
            rows = number[block.vertices[members]]
            if (rows.shape[1], corners) == (4, 3):
                rows = split.halves(rows).reshape(-1, 3)
            if rows.shape[1] == corners:
                boundaries.setdefault(key, []).append(rows)
    names = {
        kind: {
            n: unicodedata.normalize("NFC", s) for (d, n), s in raw.names.items() if d == at and s
        }
        for kind, at in [("region", dim), ("boundary", dim - 1)]
    }
    layout = Layout(
        cells.shape,
        cells.degree,
        _cells_per_facet(cells),
        _named({key: [found] for key, found in cells.groups.items()}, names["region"]),
        _named(boundaries, names["boundary"]),
        {name: number[found] for name, found in raw.point_sets.items()},
        names,
        [number[pairs] for pairs in raw.joined],
    )

    nodes = node_listing(raw, completed, used)
    is_cell = np.repeat([b.dim == dim for b in blocks], [len(b.nodes) for b in blocks])
    listed = cell_listing(raw, np.flatnonzero(is_cell), which, parents)
    return _embed(points, dim, gdim), cells.nodes, layout, nodes, listed


def _one_kind(
    points: np.ndarray, blocks: list[Block]
) -> tuple[np.ndarray, Block, np.ndarray, np.ndarray, list[Block]]:
    """The points, and the cells in the file's order.

    Then the file's distinct cell for each of those and for each element of the blocks, and the
    blocks that points were added for.
    """
    shapes, degrees = {b.shape for b in blocks}, {b.degree for b in blocks}
    dim, degree = blocks[0].dim, max(degrees)
    mixed = len(shapes) > 1 or bool(shapes & {"prism", "pyramid"})
    if len(degrees) > 1 or (mixed and dim == 3 and degree > 1):
        raise MeshError(
            f"it has mixed cells ({', '.join(sorted(shapes))}) of order {sorted(degrees)}. Mesh "
            "the domain again with triangles only or tetrahedra only, of one order."
        )
    shape = ("triangle", "tetrahedron")[dim - 2] if mixed else blocks[0].shape
    starts = np.cumsum([0] + [len(b.nodes) for b in blocks])

    # Formats that give an element one group list it again for each other group.
    width = max(b.nodes.shape[1] for b in blocks)
    listed = np.concatenate(
        [np.pad(b.nodes, [(0, 0), (0, width - b.nodes.shape[1])], "maximum") for b in blocks]
    )
    first, which = distinct(listed)
    kinds = [(b.shape, b.nodes.shape[1]) for b in blocks]
    kind_of = np.repeat([kinds.index(kind) for kind in kinds], np.diff(starts))[first]

    pieces, owners, completed = [], [], []
    for kind in np.unique(kind_of):
        owner = np.flatnonzero(kind_of == kind)
        block = Block(kinds[kind][0], listed[first[owner], : kinds[kind][1]])
        points, nodes = split.complete(points, block)
        completed += [block] * (nodes is not block.nodes)
        if block.shape != shape and dim == 2:
            owner = np.repeat(owner, 2)
            nodes = split.triangles(points, nodes, degree).reshape(len(owner), -1)
        elif block.shape != shape:
            nodes, parent = split.tetrahedra(points, block)
            owner = owner[parent]
        pieces.append(nodes)
        owners.append(owner)
    order = np.argsort(np.concatenate(owners), kind="stable")
    parents, cells = np.concatenate(owners)[order], Block(shape, np.concatenate(pieces)[order])

    members: dict[Key, list[np.ndarray]] = {}
    for start, block in zip(starts, blocks, strict=False):
        for key, found in block.groups.items():
            members.setdefault(key, []).append(which[start + found])
    for key, parts in members.items():
        cells.groups[key] = np.flatnonzero(np.isin(parents, np.concatenate(parts)))
    return points, cells, parents, which, completed


def _named(groups: dict[Key, list[np.ndarray]], names: dict[int, str]) -> dict[Key, np.ndarray]:
    merged: dict[Key, list[np.ndarray]] = {}
    for key in sorted(groups, key=lambda key: key if isinstance(key, int) else np.inf):
        merged.setdefault(names.get(key, key) if isinstance(key, int) else key, []).extend(
            groups[key]
        )
    return {key: np.concatenate(parts) for key, parts in merged.items() if any(map(len, parts))}


def _check_cells(points: np.ndarray, cells: Block) -> None:
    if not np.isfinite(points).all():
        raise MeshError("some of its coordinates are not finite. Save it again.")
    flat = (np.diff(np.sort(cells.nodes, axis=1), axis=1) == 0).any(axis=1)
    if cells.degree == 1 and cells.nodes.shape[1] == cells.dim + 1:
        edges = np.diff(points[cells.nodes], axis=1)
        size = edges[:, 0] if cells.dim == 1 else np.cross(edges[:, 0], edges[:, 1])
        if cells.dim == 3:
            size = (size * edges[:, 2]).sum(axis=1, keepdims=True)
        flat |= np.linalg.norm(size, axis=1) <= 1e-15 * np.linalg.norm(edges, axis=2).prod(axis=1)
    if flat.any():
        raise MeshError(
            f"{flat.sum()} of its cells are collapsed, the first at "
            f"{points[cells.nodes[flat.argmax(), 0]]}. Remove them, or mesh the domain again."
        )


def _cells_per_facet(cells: Block) -> int:
    """More than 2 at the junctions of a network of lines or surfaces."""
    facets = np.concatenate([cells.nodes[:, f] for f in topology(cells.shape)[cells.dim - 1]])
    return max(2, int(np.bincount(distinct(facets)[1]).max()))


def _embed(points: np.ndarray, dim: int, gdim: int | None) -> np.ndarray:
    """Drops z, and then y, where it is constant."""
    spread = np.ptp(points, axis=0)
    varies = spread > 1e-12 * spread.max() + 1e-14 * np.abs(points).max(axis=0)
    needed = max(dim, 1 + int(np.flatnonzero(varies).max(initial=0)))
    if gdim is not None and gdim < needed:
        raise MeshError(f"gdim={gdim} would flatten it: it needs {needed} coordinates. Omit gdim.")
    return np.ascontiguousarray(points[:, : gdim or needed])
