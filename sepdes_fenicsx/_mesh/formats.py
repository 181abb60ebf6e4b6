"""The formats whose groups are numbers in an array of cell data: VTU, VTK and Medit."""

import re
import warnings
from pathlib import Path

import meshio
import numpy as np

from .raw import Block, MeshError, Raw, block
from .text import decode

_SHAPES = {
    "vertex": "point",
    "line": "interval",
    "curve": "interval",
    "quad": "quadrilateral",
    "tetra": "tetrahedron",
    "wedge": "prism",
}
_USUAL_TAGS = ("gmsh:physical", "medit:ref", "CellEntityIds", "MaterialIDs", "mat_id", "region")
_MOST_GROUPS = 1000  # An array with more values than this numbers the cells, not their groups.


def from_meshio_cells(kind: str, nodes: np.ndarray) -> Block:
    if kind == "pixel":
        return Block("quadrilateral", nodes.astype(np.int64))
    if kind.startswith("polyhedron"):
        raise MeshError("it has polyhedra. Mesh the domain again with tetrahedra.")
    name = kind.removeprefix("VTK_LAGRANGE_").lower().rstrip("0123456789")
    if name == "polygon":
        name = {3: "triangle", 4: "quad"}.get(nodes.shape[1], name)
    # meshio turns Gmsh's order of nodes into VTK's only up to degree 2.
    return block(_SHAPES.get(name, name), nodes, gmsh_order=kind in ("quad16", "tetra20"))


def from_meshio(mesh: meshio.Mesh, tags: str | None) -> Raw:
    blocks = [from_meshio_cells(cells.type, cells.data) for cells in mesh.cells]
    tags = _choose_tags(mesh.cell_data, tags)
    if tags is not None:
        for new, values in zip(blocks, mesh.cell_data[tags], strict=True):
            new.tag(values.ravel())
            if tags == "gmsh:physical":
                new.groups.pop(0, None)
    names = {
        (int(value[1]), int(value[0])): name
        for name, value in mesh.field_data.items()
        if np.shape(value) == (2,) and np.asarray(value).dtype.kind in "iu"
    }
    raw = Raw(mesh.points, blocks, names, point_data=dict(mesh.point_data))
    raw.cell_data = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if parts}
    return raw


def read_vtk(path: Path, scratch: Path, tags: str | None) -> Raw:
    data = path.read_bytes()
    if not re.search(rb"^BINARY\s", data[:1000], re.MULTILINE | re.IGNORECASE):
        data = decode(data).encode()
        if not data[-1:].isspace():
            warnings.warn(f"{path} may be truncated: it stops inside a line.", stacklevel=2)
    (copy := scratch / "mesh.vtk").write_bytes(data)
    mesh = meshio.vtk.read(copy)
    declared = re.search(rb"^CELL_TYPES\s+(\d+)", data, re.MULTILINE)
    if declared and sum(map(len, mesh.cells)) < max(1, int(declared[1])):
        raise MeshError("it is truncated: it has fewer cells than it declares. Save it again.")
    return from_meshio(mesh, tags)


def read_medit(path: Path, scratch: Path) -> Raw:
    if path.suffix.lower() == ".meshb":
        (copy := scratch / "mesh.meshb").write_bytes(path.read_bytes())
        return from_meshio(meshio.medit.read(str(copy)), None)
    text = re.sub(r"#.*", "", decode(path.read_bytes()))
    if not re.search(r"^\s*End\s*$", text, re.MULTILINE):
        raise MeshError("it is truncated, or no Medit mesh. If it is whole, add the last line End.")
    # meshio wants each count on the line after its keyword, but the version on the same one.
    text = re.sub(r"^[ \t]*([A-Za-z]+)\s+(\d+)\s+", r"\1\n\2\n", text, flags=re.MULTILINE)

    def read(version: str) -> meshio.Mesh:
        copy = scratch / "mesh.mesh"
        copy.write_text(re.sub(r"Formatted\n(\d)", f"Formatted {version}", text), encoding="utf-8")
        return meshio.medit.read(str(copy))

    mesh = read(r"\1")
    # Version 1 declares single precision, which would ruin map coordinates.
    if np.abs(mesh.points).max() > 10 * np.ptp(mesh.points, axis=0).max():
        mesh = read("2")
    return from_meshio(mesh, None)


def _choose_tags(data: dict[str, list[np.ndarray]], tags: str | None) -> str | None:
    whole = {}
    for name, parts in data.items():
        if parts and all(p.size == len(p) and (p == np.round(p)).all() for p in parts):
            whole[name] = np.concatenate([p.ravel() for p in parts])
    if tags is not None:
        if tags not in whole:
            raise MeshError(
                f"tags={tags!r} is not among its cell arrays of whole numbers, {list(whole)}."
            )
        return tags
    found = [
        name
        for name, values in whole.items()
        if not name.startswith(("vtk", "gmsh:geometrical"))
        and len(np.unique(values)) <= _MOST_GROUPS
    ]
    found = (
        [name for name in _USUAL_TAGS if name in whole][:1]
        or [name for name in found if whole[name].dtype.kind in "iu"]
        or found
    )
    if len(found) > 1:
        warnings.warn(
            f"Any of the cell arrays {found} could hold the mesh's groups, so none was read. "
            f"Choose one, as in read_mesh(..., tags={found[0]!r}).",
            stacklevel=2,
        )
    return found[0] if len(found) == 1 else None
