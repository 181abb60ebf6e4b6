"""The gradient of cell values, fitted to each cell's neighbours. It is exact for linear fields."""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem

from .._linalg import Rows
from .._mesh import cellwise, evaluate, midpoint
from .assembly import assemble


def fitted_gradient(V: fem.FunctionSpace) -> Sequence[Rows]:
    """For each direction, the matrix from the values in V to that component."""
    mesh, dim = V.mesh, V.mesh.geometry.dim
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    centres = evaluate(ufl.SpatialCoordinate(mesh), mesh, midpoint(mesh))[:, 0]
    centres = centres - mesh.comm.bcast(centres[:1].sum(axis=0))  # Offsets would cost digits.
    offset = ufl.jump(cellwise(mesh, centres))
    # A facet's area times the offset is about the cell's volume, so all neighbours count alike.
    weight = 2 * ufl.avg(v) / ufl.sqrt(ufl.dot(offset, offset))
    slopes = [assemble([ufl.jump(u) * offset[k] * weight * ufl.dS], V) for k in range(dim)]
    x = np.empty_like(centres)
    x[V.dofmap.list[: len(x), 0]] = centres
    fit = np.linalg.pinv(np.stack([slope @ x for slope in slopes], axis=1), 1e-6)
    parts = [[slope.scaled(fit[:, i, k]) for k, slope in enumerate(slopes)] for i in range(dim)]
    return [sum(row[1:], row[0]) for row in parts]
