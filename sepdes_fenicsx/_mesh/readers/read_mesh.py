"""Opens a mesh file or a live Gmsh model."""

import contextlib
import io
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.spatial

from ..._errors import integer
from ..._parallel import check_in, share_errors, warn
from ..domain import Domain
from ..periodic_sides import Periodic
from ..weights import Weight
from .cleaning import clean
from .distribute import distribute
from .gmsh.periodic_section import periodic_translations
from .raw_mesh import MeshError, RawMesh, points_in_3d


def read_mesh(
    path: object,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
    *,
    facets: str | os.PathLike[str] | None = None,
    tags: str | None = None,
    gdim: int | None = None,
    periodic: Periodic = None,
    weight: Weight = None,
) -> Domain:
    """Reads a mesh with its named boundaries and regions. Collective.

    Gmsh, XDMF, VTK, Exodus II, Medit, Abaqus, STL, PLY and OBJ are recognised by their content.

    Args:
        path: a file, or `gmsh.model` once it has a mesh.
        comm: the ranks to spread the mesh over. The first one reads it.
        facets: a second file, which holds the boundary groups.
        tags: the array of cell data that holds the groups, if the file has several.
        gdim: the number of coordinates to keep. By default a constant z, then y, is dropped.
        periodic: axes such as "xy", pairs of boundaries, or True for Gmsh's own periodic sides.
        weight: "cylindrical", "spherical", or data such as a thickness. See `Domain`.

    Returns:
        The Domain. Print it to see its groups.

    Raises:
        OSError: if a file cannot be opened.
        ValueError: if it is damaged, is in an unknown format, or holds cells that are not valid.

    Example:
        >>> import meshio
        >>> meshio.write_points_cells("plate.vtu", np.eye(3), {"triangle": [[0, 1, 2]]})
        >>> sx.read_mesh("plate.vtu")
        Domain in 3D: 1 triangle cells, 3 vertices
          boundaries: none
          regions: none
    """
    if not isinstance(comm, MPI.Intracomm):
        raise TypeError(f"comm must be an MPI communicator, not {comm!r}. Name other arguments.")
    check_in(comm)
    if gdim is not None and integer(gdim, "gdim") > 3:
        raise ValueError(f"gdim must be 1, 2 or 3, but is {gdim}.")
    cleaned = ignored = None
    with share_errors(comm):
        if comm.rank == 0:
            raw = _read(path, tags)
            facet_mesh = None if facets is None else _read(facets, tags, groups_only=True)
            with _clear_errors(path):
                if facet_mesh is not None:
                    _add_facets(raw, facet_mesh, facets)
                if periodic is True:
                    raw.periodic_pairs = periodic_translations(raw)
                cleaned = clean(raw, gdim)
            if raw.links and periodic is None:
                ignored = (
                    "The mesh has a $Periodic section, but its sides are read as walls. Pass "
                    "periodic=True to join them, or periodic=False to keep them apart."
                )
    warn(comm, ignored)
    return distribute(comm, cleaned, periodic, weight)


def _read(source: object, tags: str | None, groups_only: bool = False) -> RawMesh:
    # The readers and meshio are slow to import, and many runs read no file.
    from .format_detection import read_file
    from .gmsh.reader import read_model

    if not isinstance(source, str | os.PathLike):
        model = getattr(source, "model", source)
        if not hasattr(model, "getPhysicalGroups"):
            raise TypeError(
                f"read_mesh takes a path or gmsh.model, not a {type(source).__name__}. To name "
                "the parts of a DOLFINx mesh, use Domain."
            )
        with _clear_errors(source):
            return read_model(model)
    path = Path(source).expanduser()
    path.open("rb").close()  # A missing file is an OSError, unlike a damaged one.
    with _clear_errors(path):
        return read_file(path, tags, groups_only)


@contextlib.contextmanager
def _clear_errors(source: object) -> Iterator[None]:
    """Turns whatever a reader raises or prints into one clear error or warning."""
    name = repr(os.fspath(source)) if isinstance(source, str | os.PathLike) else "the Gmsh model"
    try:
        with (
            warnings.catch_warnings(record=True) as caught,
            contextlib.redirect_stderr(io.StringIO()),
        ):
            warnings.simplefilter("always")  # The user's filters apply below.
            yield
    except MeshError as error:
        raise ValueError(f"Cannot read {name}: {error}") from None
    except BlockingIOError as error:
        raise OSError(f"Cannot read {name}: {error}.") from error
    except OSError as error:
        raise OSError(f"Cannot read {name}: {error}. Check the files that it refers to.") from error
    except (Exception, SystemExit) as error:
        raise ValueError(
            f"Cannot read {name}: a part of it is cut short, or in a form that is not read "
            f"({error!r:.200}). Save it again from the program that made it, or as .vtu or .msh."
        ) from error
    for warning in caught:
        if warning.category is UserWarning:
            warn(MPI.COMM_SELF, str(warning.message))


def _add_facets(raw: RawMesh, facet_mesh: RawMesh, name: object) -> None:
    """Adds a second file's boundary groups. Its points are matched by position, not by number."""
    dim = max((block.dim for block in raw.blocks), default=0) - 1
    blocks = [block for block in facet_mesh.blocks if block.dim == dim and block.groups]
    if not blocks:
        raise MeshError(f"facets={name} has no tagged elements of dimension {dim}. Check the file.")
    if not np.array_equal(raw.points, facet_mesh.points):
        points, facet_points = points_in_3d(raw.points), points_in_3d(facet_mesh.points)
        distance, nearest = scipy.spatial.KDTree(points).query(facet_points)
        for block in blocks:
            if (distance[block.nodes] > 1e-6 * np.ptp(points, axis=0).max()).any():
                raise MeshError(f"facets={name} belongs to another mesh. Export both together.")
            block.nodes = nearest[block.nodes]
    raw.blocks += blocks
    raw.names |= facet_mesh.names
