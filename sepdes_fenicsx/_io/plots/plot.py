"""`sx.plot`, and the plot of a result's observables: drawn on rank 0, and saved safely."""

import io
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..._parallel import check_in
from ..safe_files import SIGNATURE, File, file_name, on_root, refuse_foreign, replacing
from .flat_cells import patches

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot(
    fields: fem.Function | Mapping[str, fem.Function],
    path: File | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Figure | None":
    """Draws a Function, or several of them side by side.

    A solid shows its boundary, and a vector its magnitude, with streamlines in 2D. Under MPI, call
    it on all ranks.

    Args:
        fields: a Function, or {title: Function} for a panel each.
        path: a .png, .pdf or .svg file to save the picture in.
        ax: Matplotlib axes of your own, to draw one field on.

    Returns:
        The Matplotlib figure on rank 0, and None on the other ranks.

    Raises:
        TypeError: if `fields` holds anything but Functions.
        ValueError: if `path` has another ending, or `ax` comes with several fields.
        FileExistsError: if `path` is a file that this package did not draw.

    Example:
        >>> problem = sx.Problem(sx.box(1.0, 8), noise="white")
        >>> result = sx.Simulation(problem, dt=0.1).ensemble(T=1.0, paths=4, seed=1)
        >>> figure = sx.plot({"mean": result.mean, "variance": result.variance}, "fields.png")
    """
    named = {fields.name: fields} if isinstance(fields, fem.Function) else fields
    if not isinstance(named, Mapping) or not all(
        isinstance(u, fem.Function) for u in named.values()
    ):
        raise TypeError(
            f"fields must be a DOLFINx Function or a dict of them, but is {fields!r}. "
            "For a result, call result.plot()."
        )
    if not named:
        raise ValueError("fields is empty. Pass at least one Function.")
    return plot_fields(named, path, ax)


def plot_fields(
    named: Mapping[str, fem.Function],
    path: File | None,
    ax: "Axes | None" = None,
    caption: str = "",
    standard_errors: Mapping[str, fem.Function] | None = None,
) -> "Figure | None":
    """A panel for each Function, above a `caption` in letters of one width.

    In 1D, the Functions that have `standard_errors` under their names get a band.
    """
    comm = next(iter(named.values())).function_space.mesh.comm
    check_in(comm)
    pieces = {str(name): patches(u) for name, u in named.items()}
    bands = {
        name: patches(error)
        for name, error in (standard_errors or {}).items()
        if error.function_space.mesh.geometry.dim == 1
    }

    def draw() -> "Figure":
        from .field_panels import figure  # matplotlib is slow to import

        if ax is not None and len(pieces) > 1:
            raise ValueError(f"ax holds one field, but fields has {len(pieces)}. Leave ax out.")
        drawn = figure(pieces, bands, ax)
        if caption:
            drawn.supxlabel(caption, family="monospace", fontsize="small", multialignment="left")
        return drawn

    return _on_first_rank(comm, draw, path)


def plot_series(
    times: np.ndarray,
    series: Mapping[str, np.ndarray],
    errors: Mapping[str, Mapping[str, np.ndarray]],
    path: File | None,
    comm: MPI.Intracomm,
) -> "Figure | None":
    """A panel for each array of times, or of paths × times.

    `errors` has for some of them the estimated errors at those times, by their source.
    """

    def draw() -> "Figure":
        from .time_series import figure

        return figure(times, series, errors)

    check_in(comm)
    return _on_first_rank(comm, draw, path)


def _on_first_rank(
    comm: MPI.Intracomm, draw: Callable[[], "Figure"], path: File | None
) -> "Figure | None":
    file = None if path is None else file_name(path, "path", "picture.png")
    drawn = []

    def work() -> None:
        drawn.append(draw())
        if file:
            save(drawn[0], file)

    on_root(comm, file or Path(), work)
    return drawn[0] if drawn else None


def save(figure: "Figure", file: Path) -> None:
    kind = file.suffix.lower()
    if kind not in (".png", ".pdf", ".svg"):
        raise ValueError(
            f"path = '{file}' must end in .png, .pdf or .svg. For another format, leave path out "
            "and call savefig on the figure that is returned."
        )
    refuse_foreign(file, lambda old: old.is_file() and SIGNATURE.encode() in old.read_bytes())
    picture = io.BytesIO()
    # The root figure, since axes of the user's may sit in a subfigure.
    figure.figure.savefig(
        picture, format=kind[1:], bbox_inches="tight", metadata={"Creator": SIGNATURE}
    )
    file.parent.mkdir(parents=True, exist_ok=True)
    with replacing(file, shared=True) as written:
        written.write(picture.getvalue())
