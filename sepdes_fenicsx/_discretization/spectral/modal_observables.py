"""Probes and functionals of the sum of the modes, and not of its linear interpolant."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as uc

from ..._linalg import Block
from ..._mesh import integration_entities
from ..._problem import Dependence, Expr, TableLookup, Unknown
from ..space.form_compilation import merged_integrals
from .axis_modes import AxisPoints
from .box_nodes import BoxNodes, refuse
from .fields import MAX_DEGREE, FieldCompiler, GridField, expanded
from .grid import CellPoints, TensorGrid, padded_line
from .operations import STATE, BlockOperation, program, rows_of, stacked

CELL_DEGREES = {1: 13, 2: 9, 3: 5}  # Of the quadrature within each cell, by the dimension.
MAX_GAUSSIAN = 1500  # Points along an axis. Their matrix is dense.
MAX_VALUES = 2**20  # Of a field at the points, for the paths that are measured together.
KINKS = (uc.Condition, uc.Abs, uc.MinValue, uc.MaxValue, TableLookup)


def probe_weights(nodes: BoxNodes, i: int, point: Sequence[float]) -> np.ndarray:
    """The shares of the nodes in the value of species number i at the point."""
    basis, grid = nodes.bases[i], nodes.grid
    modes = [axis.at(point[d] - grid.corner[[d]])[0] for d, axis in enumerate(basis)]
    coefficients = functools.reduce(np.kron, modes) / grid.weights
    return grid.weights * grid.evaluation(basis)(coefficients[:, None])[:, 0]


def modal_functional(
    form: ufl.Form, label: str, nodes: BoxNodes, time: fem.Constant, symbols: Sequence[Expr]
) -> Callable[[float, Block], np.ndarray]:
    """The function from the time and the nodal values of the `symbols` to each path's value."""
    fields, count, parts, size = {}, nodes.count, [], 1
    for i, symbol in enumerate(symbols):
        rows = rows_of(STATE, slice(i * count, (i + 1) * count), len(symbols) * count)
        basis = nodes.bases[i] if i < len(nodes.bases) else None  # Processes follow the species.
        fields[symbol] = GridField(stacked([rows], count), nodes.grid, basis)
    normal = [Unknown(nodes.V) for _ in nodes.grid.free]
    for integral in merged_integrals(form):
        integrand = ufl.algorithms.expand_derivatives(integral.integrand())
        integrand = ufl.replace(integrand, {ufl.FacetNormal(nodes.mesh): ufl.as_vector(normal)})
        degree = FieldCompiler(time, fields).degree(integrand)
        grid = _whole_box(integral, nodes.grid, degree, symbols)
        for points in [grid] if grid else _in_cells(integral, nodes, label):
            normals = {n: (lambda d=d, at=points: at.normals[d]) for d, n in enumerate(normal)}
            values = FieldCompiler(time, fields, normals).values(integrand, label, points)
            parts.append(BlockOperation(points.weights.dot, [values]))
            size += len(points.weights)
    run = program(BlockOperation(lambda u, *sums: sum(sums, np.zeros(u.shape[1])), [STATE, *parts]))
    has_parameters = bool(Dependence([form]).parameters)  # Its kernels then take whole blocks.

    def evaluate(t: float, u: Block) -> np.ndarray:
        width = u.shape[1] if has_parameters else max(MAX_VALUES // size, 1)
        blocks = (u[:, first : first + width].copy() for first in range(0, u.shape[1], width))
        return np.concatenate([run(t, block, None, None) for block in blocks])

    return evaluate


def _whole_box(
    integral: ufl.Integral, nodes: TensorGrid, degree: int, symbols: Sequence[Expr]
) -> TensorGrid | None:
    """A grid that is exact for a polynomial of this degree, for a smooth integral over all."""
    integrand = expanded(integral.integrand())
    geometry = ufl.algorithms.extract_type(integrand, uc.GeometricQuantity)
    has_kinks = ufl.algorithms.extract_type(integrand, KINKS)
    if (
        (integral.integral_type(), integral.subdomain_id()) != ("cell", "everywhere")
        or not all(isinstance(quantity, uc.SpatialCoordinate) for quantity in geometry)
        or (geometry and has_kinks)
        or set(ufl.algorithms.extract_coefficients(integrand)) - set(symbols)
    ):
        return None
    # UFL takes a step for a constant, which a few points would integrate.
    lines, degree = [], MAX_DEGREE if has_kinks else degree
    for axis in nodes.free:
        if axis.odd_ends is None and not geometry:
            lines.append(padded_line(axis, degree) if degree > 1 else AxisPoints(axis.cells))
        elif (count := math.ceil(0.85 * degree * axis.cells) + 16) <= MAX_GAUSSIAN:
            lines.append(AxisPoints(count, is_gaussian=True))  # It needs π/2 points for each wave.
        else:
            return None
    return nodes.with_lines(lines)


def _in_cells(integral: ufl.Integral, nodes: BoxNodes, label: str) -> Iterator[CellPoints]:
    """Gauss's rules in the cells of the integral, or on its facets."""
    mesh, kind = nodes.mesh, integral.integral_type()
    if kind not in ("cell", "exterior_facet"):
        refuse(label, "It needs integrals over cells or over the boundary.")
    where, cell = integration_entities(mesh, integral), mesh.basix_cell()
    groups = [(where, None)]
    if kind == "exterior_facet":
        groups = [(where[where[:, 1] == side, 0], side) for side in np.unique(where[:, 1])]
        cell = basix.cell.subentity_types(cell)[-2][0]
    rule = np.zeros((1, 0)), np.ones(1)
    if cell != basix.CellType.point:
        rule = basix.make_quadrature(cell, CELL_DEGREES[mesh.topology.dim])
    for cells, side in (group for group in groups if len(group[0])):
        yield CellPoints(nodes.grid, mesh, cells, *rule, side)
