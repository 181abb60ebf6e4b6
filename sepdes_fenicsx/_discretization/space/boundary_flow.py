"""The normal velocity on the boundary, without the leaks from interpolating a NumPy velocity."""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._mesh import midpoint, owned_cells
from ..._problem import DataInterpolant, Expr, NumpyData, NumpyEvaluator


def normal_velocity(q: Expr, mesh: Mesh) -> Expr:
    """q·n, but 0 where the NumPy function that q interpolates is tangential.

    An inflow carries in the slope g/D of a flux condition, so a small D magnifies any leak.
    """
    n, sampled = ufl.FacetNormal(mesh), sampled_functions(q)
    if not sampled:
        return ufl.dot(q, n)
    resampled = ufl.replace(q, {f: _resampled_near_facets(f, mesh) for f in sampled})
    is_wall = abs(ufl.dot(resampled, n)) < 1e-3 * abs(ufl.dot(q, n))
    return ufl.conditional(is_wall, 0, ufl.dot(q, n))


def sampled_functions(q: Expr) -> list[DataInterpolant]:
    """The Functions in q that interpolate NumPy data."""
    functions = ufl.algorithms.extract_coefficients(q)
    return [
        f for f in functions if isinstance(f, DataInterpolant) and isinstance(f.original, NumpyData)
    ]


def _resampled_near_facets(interpolant: DataInterpolant, mesh: Mesh) -> fem.Function:
    """The NumPy function, interpolated at nodes that lie just inside each cell's facets."""
    data, shape, cells = NumpyEvaluator(interpolant, mesh), interpolant.ufl_shape, owned_cells(mesh)
    scalar = basix.ufl.element("DG", mesh.basix_cell(), 2)
    nodes = scalar.basix_element.points
    values = data.leaves(cells, nodes + 1e-10 * (midpoint(mesh) - nodes), True)[interpolant]
    f = fem.Function(fem.functionspace(mesh, ("DG", 2, shape)))
    size, dofs = int(np.prod(shape)), f.function_space.dofmap.list[cells].ravel()
    f.x.array.reshape(-1, size)[dofs] = values.reshape(size, len(dofs)).T
    return f
