"""Values at reference points of cells, and their collection on rank 0."""

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .. import _jit


def owned_cells(mesh: Mesh) -> np.ndarray:
    return np.arange(mesh.topology.index_map(mesh.topology.dim).size_local, dtype=np.int32)


def gather(comm: MPI.Intracomm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks in order on rank 0, and no rows elsewhere."""
    if comm.size == 1:
        return rows
    parts = comm.gather(rows)
    return np.concatenate(parts) if parts else rows[:0]


def basis(element: basix.finite_element.FiniteElement, points: np.ndarray) -> np.ndarray:
    """A scalar element's basis functions: points × functions."""
    return element.tabulate(0, points.astype(element.dtype))[0, :, :, 0]


def geometry_element(mesh: Mesh) -> basix.finite_element.FiniteElement:
    return mesh.ufl_domain().ufl_coordinate_element().basix_element


def positions(mesh: Mesh, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Where the reference points lie: cells × points × 3."""
    return basis(geometry_element(mesh), points) @ mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]


def evaluate(
    expression: ufl.core.expr.Expr, mesh: Mesh, cells: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """An expression at the reference points: cells × points × components."""
    # Adding zero ties an expression of plain numbers to the mesh.
    expression = expression + fem.Constant(mesh, np.zeros(expression.ufl_shape))
    values = _jit.expression(expression, points, mesh.comm).eval(mesh, cells)
    return values.reshape(len(cells), len(points), int(np.prod(expression.ufl_shape)))


def cell_velocity(velocity: ufl.core.expr.Expr, mesh: Mesh) -> np.ndarray:
    """The velocity at the midpoints of the owned cells, with three components."""
    midpoint = basix.geometry(mesh.basix_cell()).mean(axis=0, keepdims=True)
    values = evaluate(velocity, mesh, owned_cells(mesh), midpoint)[:, 0]
    return np.pad(values, ((0, 0), (0, 3 - values.shape[1])))
