"""Reads Exodus II files, in classic netCDF or in netCDF-4."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from ..domain import Key
from ..file_arrays import NamedArrays
from ..hdf5 import h5py
from ..value_index import ValueIndex
from .hdf5_arrays import open_hdf5, read_dataset
from .polygons import polygon_block
from .raw_mesh import (
    ElementBlock,
    MeshError,
    RawMesh,
    check_node_indices,
    distinct_rows,
    make_block,
    points_in_3d,
)
from .side_sets import PLANE_SIDES, side_block, side_count
from .text_parsing import check_count, decode

_SHAPES = {
    "SPH|CIR|POINT": "point",
    "BAR|BEAM|TRUSS|EDGE|ROD|LINE|SHELL2$|SHELLLINE": "interval",
    "TRI|SHELL[36]$": "triangle",
    "QUA|SHELL": "quadrilateral",
    "TET": "tetrahedron",
    "HEX": "hexahedron",
    "WEDGE": "prism",
    "PYR": "pyramid",
}
_SIDES = PLANE_SIDES | {
    "tetrahedron": "124 234 143 132",
    "hexahedron": "1265 2376 3487 1584 1432 5678",
    "prism": "1254 2365 1463 132 456",
    "pyramid": "125 235 345 154 1432",
}
_HEXAHEDRON = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 23, 24, 25, 26, 21, 22, 20]  # As VTK's.


class _ElementRun(NamedTuple):
    """Consecutive elements of one type and size in a block, with nodes in the file's order."""

    kind: str
    nodes: np.ndarray
    number: int
    name: str


class _ExodusFile:
    """An Exodus file's variables, the element type of each block, and its dimensions' names."""

    def __init__(self, path: Path) -> None:
        self.types: dict[str, str] = {}
        self.variables: dict[str, np.ndarray] = {}
        if h5py.is_hdf5(path):
            with open_hdf5(path) as file:
                for name, item in file.items():
                    if isinstance(item, h5py.Dataset) and not name.startswith(("num_", "len_")):
                        last_step = (slice(-1, None),) * name.startswith("vals_")
                        self._add(
                            name, read_dataset(item, last_step), item.attrs.get("elem_type", b"")
                        )
                self.dimensions = set(file)
            return
        data = path.read_bytes()
        if data[3] == 5:
            raise MeshError("it is netCDF's CDF-5, which is not read. Convert it: nccopy -k nc4.")
        with scipy.io.netcdf_file(io.BytesIO(data)) as classic:
            for name, variable in classic.variables.items():
                self._add(name, variable.data, getattr(variable, "elem_type", b""))
            self.dimensions = set(classic.dimensions)

    def _add(self, name: str, values: np.ndarray, kind: bytes | str) -> None:
        self.variables[name] = np.array(values[-1:] if name.startswith("vals_") else values[...])
        self.types[name] = (kind if isinstance(kind, str) else decode(kind)).strip("\0 ").upper()

    def names(self, variable: str) -> dict[int, str]:
        """The names that a variable lists, by their position from 1. Blank ones are left out."""
        rows = self.variables.get(variable, ())
        found = (decode(row.tobytes().partition(b"\0")[0]).strip() for row in rows)
        return {i: name for i, name in enumerate(found, 1) if name}

    def sets(self, prefix: str, variable: str) -> list[tuple[int, int, str]]:
        """The position, number and name of each block or set that has the `variable`."""
        ids, names = self.variables.get(f"{prefix}_prop1"), self.names(f"{prefix}_names")
        found = (re.fullmatch(variable + r"(\d+)", name) for name in self.variables)
        positions = sorted(int(match[1]) for match in found if match)
        return [(i, i if ids is None else int(ids[i - 1]), names.get(i, "")) for i in positions]


def read_exodus(path: Path) -> RawMesh:
    file = _ExodusFile(path)
    values = file.variables
    if "coord" not in values and "coordx" not in values:
        raise MeshError(
            "it is an HDF5 or netCDF file, but not Exodus II. If an .xdmf file comes with it, read "
            "that. Convert MED to .vtu with meshio, and CGNS or VTKHDF with ParaView."
        )
    if "num_nodes_global" in file.dimensions and values.get("node_cmap_ids", np.zeros(0)).size:
        raise MeshError("it is one piece of a Nemesis decomposition. Join the pieces with epu.")
    if any(f"connect{i}" not in values for i, _, _ in file.sets("eb", "facconn")):
        raise MeshError(
            "it has polyhedra (NFACED), which are not supported. Convert them to tetrahedra, as "
            "ParaView's filter Tetrahedralize does, and save the result as .vtu."
        )
    axes = [values[f"coord{axis}"] for axis in "xyz" if f"coord{axis}" in values]
    points, listed = np.transpose(axes or values["coord"]), file.sets("eb", "connect")
    runs = [run for block in listed for run in _runs(file, *block)]
    x = points_in_3d(points)
    raw = RawMesh(points, [_block(run, x) for run in runs])
    # A polygon that is split gives several elements, which share its row in the file.
    counts = [len(run.nodes) for run in runs]
    splits = [len(b.nodes) // (n or 1) for b, n in zip(raw.blocks, counts, strict=True)]
    raw.listed = sum(counts)
    raw.origins = np.arange(raw.listed).repeat(np.repeat(splits, counts).astype(int))
    dim = max((b.dim for b in raw.blocks), default=0)
    taken = {number for _, number, _ in file.sets("ss", "elem_ss")}
    for new, (_, _, number, name) in zip(raw.blocks, runs, strict=True):
        # A block of facets is a boundary, as a side set is, but they are numbered apart.
        key: Key = (name or f"block:{number}") if new.dim < dim and number in taken else number
        new.groups[key] = np.arange(len(new.nodes))
        if key == number:
            raw.names[new.dim, number] = name
    raw.point_data = _point_data(file)
    sizes = {i: len(values.get(f"ebepecnt{i}", values[f"connect{i}"])) for i, _, _ in listed}
    raw.cell_data = _cell_data(file, sizes)
    _add_sides(raw, file, runs, dim)
    for i, number, name in file.sets("ns", "node_ns"):
        raw.point_sets[name or f"nodes:{number}"] = values[f"node_ns{i}"].astype(np.int64) - 1
    return raw


def _runs(file: _ExodusFile, position: int, number: int, name: str) -> list[_ElementRun]:
    """A block is one run, unless it holds polygons (NSIDED) of several sizes."""
    variable = f"connect{position}"
    kind, nodes = file.types[variable], file.variables[variable].astype(np.int64) - 1
    if kind != "NSIDED":
        return [_ElementRun(kind, nodes, number, name)]
    sizes = file.variables[f"ebepecnt{position}"].astype(np.int64)
    if (sizes < 3).any():
        raise MeshError(f"its block {number} has polygons with under three corners. Remove them.")
    nodes = check_count(nodes.ravel(), int(sizes.sum()), f"block {number}")
    firsts = np.flatnonzero(np.diff(sizes, prepend=0))
    parts = zip(np.split(nodes, (np.cumsum(sizes) - sizes)[firsts])[1:], sizes[firsts], strict=True)
    return [_ElementRun(kind, part.reshape(-1, size), number, name) for part, size in parts]


def _block(run: _ElementRun, points: np.ndarray) -> ElementBlock:
    kind, nodes = run.kind, run.nodes
    if kind == "NSIDED":
        check_node_indices(nodes, len(points))
        return polygon_block(points, nodes)
    full = kind.rstrip("0123456789") + str(nodes.shape[-1])
    shape = next((s for pattern, s in _SHAPES.items() if re.match(pattern, full)), None)
    # Cubic cells are numbered unlike VTK's.
    if shape is None or nodes.shape[1] > {"hexahedron": 27, "tetrahedron": 10}.get(shape, 9):
        raise MeshError(f"its elements {kind} are not supported. Mesh it with TRI3 or TETRA4.")
    if shape == "hexahedron" and nodes.shape[1] in (20, 27):
        # ParaView's writer leaves VTK's order, in which the node 12 lies on the top.
        x = points[nodes[:, [0, 4, 5, 12]]]
        upright, top = (np.abs(x[:, 1] + x[:, i] - 2 * x[:, 3]).sum() for i in (0, 2))
        nodes = nodes[:, _HEXAHEDRON[: nodes.shape[1]]] if upright < top else nodes
    return make_block(shape, nodes, name=kind)


def _add_sides(raw: RawMesh, file: _ExodusFile, runs: list[_ElementRun], dim: int) -> None:
    names, entries = {}, [np.zeros((3, 0), int)]  # Columns of (side set, element, side).
    for i, number, name in file.sets("ss", "elem_ss"):
        elements = file.variables[f"elem_ss{i}"].astype(np.int64) - 1
        if ((elements < 0) | (elements >= raw.listed)).any():
            raise MeshError(f"its side set {number} names elements that it lacks. Save it again.")
        names[number] = raw.names[dim - 1, number] = name
        sides = file.variables[f"side_ss{i}"]
        entries.append(np.array([np.full_like(elements, number), elements, sides], int))
    table, start = np.hstack(entries), 0
    index = ValueIndex(table[1])
    for owner, (kind, nodes, _, _) in zip(list(raw.blocks), runs, strict=True):
        sets, rows, sides = table[:, index.between(start, start + len(nodes))] - [[0], [start], [0]]
        start += len(nodes)
        shape = "polygon" if kind == "NSIDED" else owner.shape
        faces = _faces(kind, shape, nodes, raw.points.shape[1], rows, sides)
        pairs, which = np.unique([sets, sides], axis=1, return_inverse=True)
        members = ValueIndex(which)
        for j, (number, k) in enumerate(pairs.T.tolist()):
            found = rows[members.find(j)]
            if kind == "NSIDED" and 1 <= k <= nodes.shape[1]:
                edges = nodes[found][:, [k - 1, k % nodes.shape[1]]]
                raw.blocks.append(ElementBlock("interval", edges, {number: np.arange(len(edges))}))
            elif not 1 <= k <= faces:
                raw.blocks.append(side_block(_SIDES, shape, nodes[found], k - faces, number))
            else:
                key = number if owner.dim < dim else names[number] or f"sides:{number}"
                owner.groups[key] = np.union1d(owner.groups.get(key, found), found)


def _faces(
    kind: str, shape: str, nodes: np.ndarray, gdim: int, rows: np.ndarray, sides: np.ndarray
) -> int:
    """How many faces are numbered before the edges: two for a shell. `sides` are those in use."""
    if shape == "interval":
        return 2 * (gdim > 1 and "SHELL" in kind)
    count, shell = side_count(_SIDES, shape), "SHELL" in kind
    if shape not in PLANE_SIDES or not (shell or (shape == "triangle" and gdim == 3)):
        return 0
    if (shell and gdim == 3) or (sides > count).any() or (sides < 1).any():
        return 2
    # Programs disagree on the rest: a triangle in space is a shell to Cubit, but not to libMesh.
    # The numbering wins that puts more sides on the block's rim. A face counts half.
    edges = np.vstack([side_block(_SIDES, shape, nodes, k + 1, 0).nodes for k in range(count)])
    which = distinct_rows(edges)[1]
    rim = (np.bincount(which)[which] == 1).reshape(count, -1)
    as_shell = np.where(sides < 3, 0.5, rim[(sides - 3).clip(0), rows])
    return 0 if rim[sides - 1, rows].sum() > as_shell.sum() else 2


def _point_data(file: _ExodusFile) -> NamedArrays:
    arrays: NamedArrays = {}
    for i, name in file.names("name_nod_var").items():
        steps = file.variables.get(f"vals_nod_var{i}")
        steps = file.variables["vals_nod_var"][:, i - 1] if steps is None else steps
        arrays[name] = steps[-1] if len(steps) else "the file has no time step"
    return arrays


def _cell_data(file: _ExodusFile, counts: dict[int, int]) -> NamedArrays:
    """Variables and attributes. They are NaN on the blocks that lack them."""
    parts: dict[str, dict[int, np.ndarray]] = {}
    for j in counts:
        for i, name in file.names(f"attrib_name{j}").items():
            parts.setdefault(name, {})[j] = file.variables[f"attrib{j}"][:, i - 1]
        for i, name in file.names("name_elem_var").items():
            for step in file.variables.get(f"vals_elem_var{i}eb{j}", ()):
                parts.setdefault(name, {})[j] = step
    return {
        name: np.concatenate([found.get(j, np.full(n, np.nan)) for j, n in counts.items()])
        for name, found in parts.items()
    }
