"""A mesh as a file lists it, with each element's nodes in DOLFINx's order."""

from dataclasses import dataclass, field

import basix
import numpy as np
from dolfinx import cpp

from .arrays import Arrays
from .domain import Key

DIMENSION = {"point": 0, "interval": 1, "triangle": 2, "quadrilateral": 2}
DIMENSION |= dict.fromkeys(["tetrahedron", "hexahedron", "prism", "pyramid"], 3)
# The degree of an element, by its number of nodes.
_DEGREE = {
    "interval": {p + 1: p for p in range(1, 11)},
    "triangle": {(p + 1) * (p + 2) // 2: p for p in (1, 2, 3, 4)},
    "quadrilateral": {4: 1, 8: 2, 9: 2, 16: 3},
    "tetrahedron": {4: 1, 10: 2, 20: 3},
    "hexahedron": {8: 1, 20: 2, 27: 2},
    "prism": {6: 1},
    "pyramid": {5: 1},
    "point": {1: 1},
}


class MeshError(ValueError):
    """A fault of the mesh whose message already gives the cause and the remedy."""


@dataclass
class Block:
    """Elements of one kind, and which of them belong to each group."""

    shape: str
    nodes: np.ndarray
    groups: dict[Key, np.ndarray] = field(default_factory=dict)

    @property
    def dim(self) -> int:
        return DIMENSION[self.shape]

    @property
    def degree(self) -> int:
        return _DEGREE[self.shape][self.nodes.shape[1]]

    @property
    def vertices(self) -> np.ndarray:
        return self.nodes[:, : len(topology(self.shape)[0])]

    def tag(self, values: np.ndarray) -> None:
        """Makes a group of the elements that share a value."""
        order = np.argsort(values, kind="stable")
        numbers, starts = np.unique(values[order], return_index=True)
        self.groups |= dict(zip(map(int, numbers), np.split(order, starts)[1:], strict=True))


@dataclass
class Raw:
    """Points, elements of all dimensions, names by (dimension, number), and sets of points.

    `links` are Gmsh's periodic ones, and `joined` those of them that are to be used. The
    `cell_data` have a row for each of the `listed` elements: those of the mesh's own file.
    `point_rows` says where the file and its `point_data` list each of the points.
    """

    points: np.ndarray
    blocks: list[Block]
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    point_sets: dict[str, np.ndarray] = field(default_factory=dict)
    links: list[tuple[int, np.ndarray]] = field(default_factory=list)
    joined: list[np.ndarray] = field(default_factory=list)
    point_rows: np.ndarray | slice = slice(None)
    point_data: Arrays = field(default_factory=dict)
    cell_data: Arrays = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.listed = sum(len(block.nodes) for block in self.blocks)


def block(shape: str, nodes: np.ndarray, gmsh_order: bool = False) -> Block:
    """Elements whose nodes are in VTK's order, or in Gmsh's."""
    count = nodes.shape[1]
    if count not in _DEGREE.get(shape, ()):
        raise MeshError(
            f"it has {shape} cells with {count} nodes, which are not supported. Mesh the domain "
            "again with triangles or tetrahedra of order 1 to 3."
        )
    if shape in ("point", "prism"):
        return Block(shape, nodes.astype(np.int64))
    # Serendipity elements are the first nodes of the full ones. Triangles have only one order.
    full = {("quadrilateral", 8): 9, ("hexahedron", 20): 27}.get((shape, count), count)
    permutation = cpp.io.perm_gmsh if gmsh_order and shape != "triangle" else cpp.io.perm_vtk
    order = np.asarray(permutation(cpp.mesh.to_type(shape), full))[:count]
    return Block(shape, nodes[:, order].astype(np.int64))


def topology(shape: str) -> list[list[list[int]]]:
    """The vertices of the reference cell's entities, by dimension."""
    return basix.topology(basix.CellType[shape])


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each set of nodes first occurs, in order, and which of those sets each row is."""
    rows = np.sort(rows, axis=1)
    order = np.lexsort(rows.T)
    new = np.ones(len(rows), dtype=bool)
    new[1:] = np.diff(rows[order], axis=0).any(axis=1)
    leader = np.empty_like(order)
    leader[order] = order[new][np.cumsum(new) - 1]
    return np.unique(leader, return_inverse=True)
