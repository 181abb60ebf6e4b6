"""XDMF files from DOLFINx and from meshio, with their groups and their arrays."""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from meshio.xdmf.common import xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from . import hdf5  # noqa: F401
from .formats import from_meshio
from .raw import MeshError, Raw


def read_xdmf(path: Path, tags: str | None) -> Raw:
    """meshio reads a single grid. DOLFINx adds one, on the same points, for each MeshTags."""
    root = ElementTree.parse(path).getroot()
    grids = [g for g in root.findall("Domain/Grid") if g.find("Topology") is not None]
    grids = grids or root.findall(".//Grid[Topology]")[:1]
    geometries = [item for grid in grids for item in grid.findall("Geometry[DataItem]")]
    if len(geometries) != 1:
        raise MeshError(f"it holds {len(geometries)} meshes. Write one mesh to a file of its own.")
    spelling = {name.lower(): name for name in xdmf_to_meshio_type}
    meshes = []
    for grid in grids:
        for item in grid.findall("Topology"):
            kind = item.attrib.pop("Type", None) or item.attrib["TopologyType"]
            item.set("TopologyType", spelling.get(kind.lower(), kind))
        single = Element("Xdmf")
        ElementTree.SubElement(ElementTree.SubElement(single, "Domain"), "Grid").extend(
            geometries
            + grid.findall("Topology")
            + grid.findall("Attribute[@Center='Cell']")
            + [item for item in grid.findall("Information") if item.text]
        )
        meshes.append(XdmfReader(path).read_xdmf3(single))
    parts = [from_meshio(mesh, tags if len(meshes) == 1 else None) for mesh in meshes]
    tagged = [b.dim for part in parts for b in part.blocks if b.groups]
    for grid, part in zip(grids, parts, strict=True):
        for b in part.blocks:
            # The numbers of two MeshTags mean different things.
            if len(parts) > 1 and tagged.count(b.dim) > 1:
                b.groups = {f"{grid.get('Name')}:{n}": found for n, found in b.groups.items()}
    raw = Raw(parts[0].points, [b for part in parts for b in part.blocks], parts[0].names)
    _add_arrays(raw, path, root, {g: part.listed for g, part in zip(grids, parts, strict=True)})
    return raw


def _add_arrays(raw: Raw, path: Path, root: Element, counts: dict[Element, int]) -> None:
    """`counts` are the numbers of elements in the grids that list their own, the mesh first."""
    starts = dict(zip(counts, np.cumsum([0, *counts.values()]), strict=False))
    cells = next(iter(counts.values()))
    # Functions and the steps of a series are grids that refer to the first. The last step holds.
    found = {
        (item.get("Center", "Node"), item.get("Name", "")): (grid, item)
        for grid in root.iter("Grid")
        for item in grid.findall("Attribute")
    }
    for (center, name), (grid, item) in found.items():
        try:
            values = _attribute(path, root, grid, item)
            if center == "Cell" and not isinstance(values, str):
                rows = starts.get(grid, 0) + np.arange(counts.get(grid, cells))
                own, values = values, np.full((raw.listed, *values.shape[1:]), np.nan)
                values[rows] = own
        except Exception as error:  # The mesh is of use without it.
            values = f"it is damaged, or in a form that is not read ({error!r})"
        (raw.cell_data if center == "Cell" else raw.point_data)[name] = values


def _attribute(path: Path, root: Element, grid: Element, item: Element) -> np.ndarray | str:
    if item.get("Center", "Node") not in ("Node", "Cell") or len(item) != 1:
        return "it is given neither at the nodes nor on the cells"
    values = XdmfReader(path)._read_data_item(item[0], root)  # noqa: SLF001
    # DOLFINx, which names a grid after its Function, pads a 2 × 2 tensor at the end.
    if grid.get("Name") == item.get("Name") and values.shape[1:] == (9,):
        plane = root.find(".//Geometry[@GeometryType='XY']") is not None
        return values[:, :4] if plane and not values[:, 4:].any() else values
    # XDMF lists a symmetric tensor row by row, and VTK its diagonal first.
    return values[:, [0, 3, 5, 1, 4, 2]] if item.get("AttributeType") == "Tensor6" else values
