"""Draws fields in 1D to 3D. It avoids pyplot, and so needs no display and no global state."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure
from matplotlib.transforms import Affine2D
from matplotlib.tri import Triangulation
from mpl_toolkits.mplot3d import Axes3D
from mpl_toolkits.mplot3d.art3d import Line3DCollection, Poly3DCollection

from .flat_cells import FlatCells, raster
from .notebook import new_figure, show_once

_MAX_SLENDERNESS = 8  # a domain more slender than this is stretched
_STAGNANT = 0.005  # flow below this share of the mean speed gets no streamlines


def figure(
    fields: dict[str, FlatCells], standard_errors: dict[str, FlatCells], ax: Any = None
) -> Figure:
    """A panel for each field, or the one field on `ax`. Some in 1D have `standard_errors`."""
    axes = _create_axes(list(fields.values())) if ax is None else [ax]
    for panel, (name, field) in zip(axes, fields.items(), strict=True):
        dimension = field.x.shape[2]
        if (dimension == 3) != (panel.name == "3d"):
            projection = "'3d'" if dimension == 3 else "None"
            raise ValueError(
                f"ax does not suit a mesh in {dimension}D. "
                f"Make it with add_subplot(projection={projection})."
            )
        (_draw_1d, _draw_2d, _draw_3d)[dimension - 1](panel, field)
        if name in standard_errors:
            _draw_band(panel, field, standard_errors[name])
        panel.set_title(name)
    if ax is not None:
        show_once(ax.figure.figure)
    return axes[0].figure


def _extent(field: FlatCells) -> np.ndarray:
    return np.ptp(field.x, axis=(0, 1))


def _aspect_ratio(field: FlatCells) -> float:
    """The height of a panel over its width."""
    if field.x.shape[2] != 2:
        return 0.6 if field.x.shape[2] == 1 else 1.0
    width, height = np.maximum(_extent(field), _extent(field).max() / _MAX_SLENDERNESS)
    return float(height / width)


def _create_axes(fields: list[FlatCells]) -> list[Any]:
    shape, count = max(map(_aspect_ratio, fields)), len(fields)
    if shape < 0.45:  # long domains are stacked
        columns, width = 1, 8.0
    else:
        columns = count if shape > 2 or count < 4 else math.ceil(math.sqrt(count))
        width = min(4.0, 6 / shape)
    rows = math.ceil(count / columns)
    size = (columns * (width + 1.6), rows * (width * shape + 0.8))
    canvas = new_figure(size, 130)
    return [
        canvas.add_subplot(rows, columns, i + 1, projection="3d" if f.x.shape[2] == 3 else None)
        for i, f in enumerate(fields)
    ]


def _colour_range(field: FlatCells) -> Normalize:
    """The range of the colours. Rounding errors of a constant do not show as a pattern."""
    finite = np.ma.masked_invalid(field.colours).compressed()
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
    if high - low <= 1e-12 * abs(high):
        margin = abs(high) or 1.0
        low, high = low - 0.1 * margin, high + 0.11 * margin
    return Normalize(low, high)


def _draw_1d(ax: Axes, field: FlatCells) -> None:
    ax.add_collection(LineCollection(list(np.dstack([field.x, field.colours])), capstyle="round"))
    ax.autoscale_view()
    ax.set_xlabel("x")


def _draw_band(ax: Axes, mean: FlatCells, standard_error: FlatCells) -> None:
    """Without it, the waves of a mean that is only chance would fill the panel."""
    low, high = (mean.colours + k * standard_error.colours for k in (-2, 2))
    corners = np.dstack([np.hstack([mean.x, mean.x[:, ::-1]]), np.hstack([low, high[:, ::-1]])])
    style: dict[str, Any] = {"facecolor": "#cfe2f0", "lw": 0, "antialiased": False, "zorder": 0}
    ax.add_collection(PolyCollection(list(corners), label="± 2 standard errors", **style))
    ax.autoscale_view()
    ax.legend(loc="upper right", fontsize="small")


def _draw_2d(ax: Any, field: FlatCells) -> None:
    style: dict[str, Any] = {"norm": _colour_range(field), "rasterized": True}
    means = field.colours.mean(axis=1)
    if field.x.shape[1] == 2:
        lines = LineCollection(list(field.x), array=means, lw=3, capstyle="round", **style)
        artist = ax.add_collection(lines)
        ax.autoscale_view()
    else:
        if field.cellwise:
            cells = PolyCollection(list(field.x), array=means, antialiased=False, lw=0, **style)
            artist = ax.add_collection(cells)
        else:
            x, y = field.x.reshape(-1, 2).T
            triangles = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
            artist = ax.tripcolor(triangles, field.colours.ravel(), shading="gouraud", **style)
        if field.values.shape[2] == 2:
            x, y, flow = raster(field)
            density = np.clip([1 / _aspect_ratio(field), _aspect_ratio(field)], 0.4, 1.0)
            # Offsets from the first point keep map coordinates evenly spaced after rounding.
            shift = Affine2D().translate(x[0], y[0]) + ax.transData
            speed = np.linalg.norm(flow, axis=2)
            flow[speed < _STAGNANT * np.nanmean(speed)] = np.nan
            u, v = np.ma.masked_invalid(flow).transpose(2, 0, 1)
            ax.streamplot(
                x - x[0], y - y[0], u, v, density, linewidth=0.7, color="white", transform=shift
            )
        low, high = field.x.min(axis=(0, 1)), field.x.max(axis=(0, 1))
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_box_aspect(_aspect_ratio(field))
    # An inset keeps the bar as tall as the panel, whatever its shape.
    thickness = 0.04 * max(_aspect_ratio(field), 0.5)
    ax.figure.colorbar(artist, cax=ax.inset_axes([1 + thickness, 0, thickness, 1]))


def _draw_3d(ax: Axes3D, field: FlatCells) -> None:
    norm, means = _colour_range(field), field.colours.mean(axis=1)
    scale = ScalarMappable(norm)
    colours = scale.to_rgba(means)
    if field.x.shape[1] == 2:
        artist = Line3DCollection(field.x, colors=colours, lw=3)
    else:
        # Two-sided light shows the shape, whichever way the cells are oriented.
        normals = np.cross(field.x[:, 1] - field.x[:, 0], field.x[:, 2] - field.x[:, 0])
        light = abs(normals @ LightSource(150, 55).direction) / np.linalg.norm(normals, axis=1)
        colours[:, :3] *= 0.7 + 0.3 * light[:, None]
        artist = Poly3DCollection(field.x, facecolors=colours, lw=0, antialiased=False)
    artist.set_rasterized(True)
    ax.add_collection(artist, autolim=False)
    sides = np.maximum(_extent(field), _extent(field).max() / _MAX_SLENDERNESS)
    middle = field.x.min(axis=(0, 1)) + _extent(field) / 2
    for axis, centre, side in zip("xyz", middle, sides, strict=True):
        ax.set(**{f"{axis}lim": (centre - side / 2, centre + side / 2), f"{axis}label": axis})
        ax.locator_params(axis, nbins=max(1, round(4 * side / sides.max())))
        if side < sides.max() / 5:  # no room for more
            ax.set(**{f"{axis}ticks": [centre]})
    ax.set_box_aspect(sides, zoom=0.9)
    ax.figure.colorbar(scale, ax=ax, shrink=0.6, pad=0.1)
