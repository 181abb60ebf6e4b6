"""XDMF with HDF5 through DOLFINx's writer, which writes from all ranks at once."""

from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from dolfinx import fem, io

from .._mesh import cellwise, geometry_element
from .about import About, information
from .files import MARK, claim, is_marked, on_root, write_atomically
from .store import is_result


class Xdmf:
    """The file is closed after each frame, so that it can be read during the run."""

    def __init__(
        self,
        path: Path,
        V: fem.FunctionSpace,
        cell_data: dict[str, np.ndarray],
        keep: int,
        about: About,
    ) -> None:
        mesh, element = V.mesh, V.element.basix_element
        remedy = f"Write to '{path.with_suffix('.pvd')}' instead."
        if keep:
            raise ValueError(f"The output '{path}' cannot be resumed: it is XDMF. {remedy}")
        if ":" in path.name:
            raise ValueError(f"XDMF cannot have ':' in the file name of the output. {remedy}")
        degree = geometry_element(mesh).degree
        if element.degree and (element.degree != degree or degree > 2 or element.discontinuous):
            raise ValueError(
                "An XDMF output holds cell values, or continuous fields of the mesh's own degree "
                f"up to 2. Here the field has degree {element.degree} and the mesh {degree}. "
                + remedy
            )
        self._path, self._mesh, self._field = path, mesh, fem.Function(V)
        self.frames, self._about = 0, about
        self._fixed = [cellwise(mesh, values, name) for name, values in cell_data.items()]
        on_root(mesh.comm, path, self._claim)
        self._write("w", [], 0.0)

    def write(self, index: int, t: float, fields: dict[str, np.ndarray], paths: int) -> None:
        if index != self.frames or any(set(name) & set("/:'") for name in fields):
            raise ValueError(
                f"The XDMF output '{self._path}' cannot replace a frame, nor hold a field with "
                "a slash, colon or apostrophe in its name. Write to a .pvd file instead."
            )
        functions = []
        for name, values in fields.items():
            function = self._field.copy()
            function.name = name
            function.x.array[: len(values)] = values
            function.x.scatter_forward()
            functions.append(function)
        self._write("a", functions + self._fixed, t)
        on_root(self._mesh.comm, self._path, self._merge)
        self.frames += 1

    def _merge(self) -> None:
        """DOLFINx gives each field a grid of its own, which ParaView shows as partial blocks."""
        root = ElementTree.parse(self._path).getroot()
        domain = root.findall("Domain")[0]
        series, *fields = domain.findall("Grid")
        shape = [series.findall(f".//{tag}")[0] for tag in ("Topology", "Geometry")]
        if not self.frames:  # the mesh's grid becomes the series
            series.clear()
            series.attrib.update(
                Name="run:frames", GridType="Collection", CollectionType="Temporal"
            )
        frame = ElementTree.SubElement(series, "Grid", Name="frame", GridType="Uniform")
        frame.extend([*shape, *fields[0].iter("Time")])
        for field in fields:
            frame.extend(field.findall(".//Attribute"))
            domain.remove(field)
        for item in frame.iter("DataItem"):
            item.set("Precision", "8")  # or ParaView rounds to single precision
        root.set("xmlns:xi", "http://www.w3.org/2001/XInclude")  # DOLFINx counts on it
        write_atomically(self._path, [ElementTree.tostring(root, "utf-8", xml_declaration=True)])

    def _claim(self) -> None:
        claim(self._path)
        claim(
            self._path.with_suffix(".h5"),
            lambda h5: h5.is_file() and is_marked(self._path) and not is_result(h5),
        )
        write_atomically(self._path, [f"<!-- {MARK} -->\n<Xdmf/>\n".encode()])

    def _write(self, mode: str, functions: list[fem.Function], t: float) -> None:
        try:
            with io.XDMFFile(self._mesh.comm, self._path, mode) as file:
                if mode == "w":
                    for name, text in {"origin": MARK, **information(self._about)}.items():
                        file.write_information(name, text)
                    file.write_mesh(self._mesh)
                for function in functions:
                    file.write_function(function, t, mesh_xpath="/Xdmf/Domain")
        except RuntimeError as error:
            raise OSError(
                f"Cannot write the output '{self._path}': {error} Close programs that have it "
                "open, and check that the disk has free space."
            ) from error
