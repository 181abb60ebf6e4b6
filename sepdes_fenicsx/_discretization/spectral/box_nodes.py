"""Recognises a uniform box and its boundary conditions, and numbers its nodes as a grid."""

import copy
import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NoReturn

import dolfinx.mesh
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from ..._linalg import Block, DistributedCsr, Map
from ..._mesh import Domain, PeriodicDofMap, owned_cells
from ..._problem import Equation, Equations, Expr, NumpyEvaluator, argument_name
from ..space.evaluation_points import Nodes
from ..unknowns import Unknowns
from .axis_modes import AxisModes, AxisPoints
from .grid import Basis, CellPoints, TensorGrid, is_nodal, padded_line

OTHER_MESHES = "It needs a mesh of equal cells that fill a box, as from sx.box."
JUMP = 0.2  # Of the data's range. Quadratics miss the shortest wave by half as much.


def refuse(what: str, reason: str = "") -> NoReturn:
    raise ValueError(
        f"discretization='spectral' cannot take {what}. {reason} Use discretization='fem', with a "
        "higher degree if the solution is smooth.".replace("  ", " ")
    )


class BoxNodes(Nodes):
    """The nodes of a box in the order of its `grid`, with a basis in `bases` for each species.

    At degree 2 the nodes halve the cells, so there are twice the modes along each axis.
    """

    def __init__(self, equations: Equations, degree: int) -> None:
        domain = equations.domain
        _check_domain(domain)
        V = fem.functionspace(domain.mesh, ("Lagrange", degree))
        x = V.tabulate_dof_coordinates()[:, : domain.mesh.geometry.dim]
        corner, free = x.min(axis=0), _free_basis(domain, x)
        cells = np.array([axis.cells for axis in free])
        indices = np.rint((x - corner) / np.ptp(x, axis=0) * cells).astype(int)
        # The trapezoidal rule, whose halves at periodic sides add up.
        shares = np.where((indices == 0) | (indices == cells), 0.5, 1).prod(axis=1)
        mass = scipy.sparse.diags_array(shares * math.prod(a.length / a.cells for a in free))
        super().__init__(V, DistributedCsr(mass), _GridDofMap(V, domain, indices, free))
        self._is_doubled, self._corner, self._free = degree == 2, corner, free
        # A copy, since a cycle would keep finished models in memory.
        self.grid = TensorGrid(free, corner, copy.copy(self).sample)
        sides = _facets_by_side(domain, self.bounds)
        self.bases = [_basis(e, free, sides) for e in equations.species]
        self._padded_grids: dict[int, TensorGrid] = {}

    def sample(self, expression: Expr) -> np.ndarray:
        """NumPy data are called at the nodes. If they jump, the nodes take their cells' means."""
        evaluator, cells = NumpyEvaluator(expression, self.mesh), owned_cells(self.mesh)

        def at_nodes(original: bool) -> np.ndarray:
            leaves = evaluator.leaves(cells, self.V.element.interpolation_points, original)
            return self.average(evaluator(leaves, np.zeros(1)).reshape(len(cells), -1))

        values = at_nodes(original=True)
        jumps = evaluator.spatial and abs(values - at_nodes(False)).max() > JUMP * np.ptp(values)
        if jumps or not np.isfinite(values).all():
            return super().sample(expression)
        if self._is_doubled and is_nodal(expression):
            return self._from_vertices(expression, values)
        return values

    def _from_vertices(self, data: Expr, values: np.ndarray) -> np.ndarray:
        """The data as the model with half the modes sees them, and not joined by lines."""
        halved = tuple(replace(axis, cells=axis.cells // 2) for axis in self._free)
        vertices = TensorGrid(halved, self._corner, self.sample)
        nodes = vertices.with_lines([AxisPoints(axis.cells) for axis in self._free])
        at_vertices = values.reshape(nodes.shape)[(slice(None, None, 2),) * len(halved)]
        interpolant = vertices.interpolant(data, at_vertices.ravel())
        return interpolant(nodes)[:, 0] if interpolant else values

    @functools.cached_property
    def element_mass(self) -> DistributedCsr:
        """The mass matrix of elements on these nodes. Unlike `mass`, it joins the neighbours."""
        return self.matrix([ufl.TrialFunction(self.V) * ufl.TestFunction(self.V) * ufl.dx])

    def misfit(self, values: np.ndarray, points: CellPoints, between: np.ndarray) -> float:
        """How far the modes through these nodal values miss those at the points, at best."""
        misfits = []
        for basis in {self.grid.free, *self.bases}:
            coefficients = self.grid.projection(basis)(values[:, None])
            found = points.joined(*(grid.evaluation(basis)(coefficients) for grid in points.grids))
            misfits.append(abs(found[:, 0] - between).max())
        return min(misfits)

    def padded_grid(self, factors: int) -> TensorGrid:
        """A grid on which the trapezoidal rule is exact for a product of so many modes."""
        if factors not in self._padded_grids:
            lines = [padded_line(axis, factors) for axis in self.grid.free]
            self._padded_grids[factors] = self.grid.with_lines(lines)
        return self._padded_grids[factors]


class ModalUnknowns(Unknowns):
    """Rows that hold coefficients. Each Dirichlet node's row holds that of a mode which is 0."""

    is_modal = True

    def __init__(self, nodes: BoxNodes, names: Sequence[str | None], is_fixed: np.ndarray) -> None:
        super().__init__(nodes, names, is_fixed, tail=0)
        self._evaluations = [nodes.grid.evaluation(basis) for basis in nodes.bases]
        self._projections = [nodes.grid.projection(basis) for basis in nodes.bases]
        shares = nodes.weights / nodes.weights.sum()
        self._spreads = np.kron(np.eye(len(names)), shares)
        self._means = np.zeros_like(self._spreads)
        for i, basis in enumerate(nodes.bases):
            if basis == nodes.grid.free:  # Its first mode is constant.
                self._spreads[i, i * nodes.count] = 0
                self._means[i, i * nodes.count] = np.sqrt(shares[0])

    def to_nodal(self, block: Block) -> Block:
        return self._by_species(self._evaluations, block)

    def from_nodal(self, values: Block) -> Block:
        return self._by_species(self._projections, values)

    def interpolated(self, values: Block, finer: Unknowns) -> Block:
        """From values at these nodes to those at the nodes of a finer grid."""
        assert isinstance(self.nodes, BoxNodes) and isinstance(finer.nodes, BoxNodes)
        grid = self.nodes.grid.with_lines(finer.nodes.grid.lines)
        return self._by_species([*map(grid.evaluation, self.nodes.bases)], self.from_nodal(values))

    def covariance(self, u: Block, v: Block) -> tuple[np.ndarray, np.ndarray]:
        """A species that is held at 0 somewhere counts as having the mean 0."""
        return self._means.dot(u), self._spreads.dot(u * v)

    def _by_species(self, maps: Sequence[Map], block: Block) -> Block:
        return np.concatenate([f(part) for f, part in zip(maps, self.split(block), strict=True)])


class _GridDofMap(PeriodicDofMap):
    """Numbers the nodes by their `indices` along the axes, with the last axis running fastest."""

    def __init__(
        self, V: fem.FunctionSpace, domain: Domain, indices: np.ndarray, free: Basis
    ) -> None:
        super().__init__(V, domain.periodic_facets)
        shape = [axis.size for axis in free]
        rows = np.ravel_multi_index(tuple(indices.T), shape, "wrap")
        if self.count != math.prod(shape) or (rows[self.kept][self.rows] != rows).any():
            refuse("these periodic boundaries", "It needs whole sides that lie opposite.")
        self.rows, self.kept = rows, self.kept[np.argsort(rows[self.kept])]
        arrays = (np.ones(len(rows)), rows, np.arange(len(rows) + 1))
        self._P = DistributedCsr(scipy.sparse.csr_array(arrays, (len(rows), self.count)))
        self._Pt = self._P.T


def _check_domain(domain: Domain) -> None:
    if domain.mesh.comm.size > 1:
        raise ValueError(
            "discretization='spectral' cannot split a box over MPI ranks. Build it with "
            "sx.box(..., comm=MPI.COMM_SELF): each rank then holds it, and they share the paths."
        )
    if domain.weight is not None:
        refuse("a domain with a weight")
    if domain.mesh.geometry.dim != domain.mesh.topology.dim:
        refuse("this mesh", OTHER_MESHES)


def _free_basis(domain: Domain, x: np.ndarray) -> Basis:
    """The modes that vanish at no side, for dofs at x that must form a uniform grid."""
    axes, periods = [], domain.periodic_facets.periods
    for d, coordinates in enumerate(x.T):
        length = float(np.ptp(coordinates))
        shares = (coordinates - coordinates.min()) / length
        cells = np.count_nonzero(np.diff(np.sort(shares)) > 1e-8)
        if abs(shares * cells - np.rint(shares * cells)).max() > 1e-6:
            refuse("this mesh", OTHER_MESHES)
        is_periodic = (abs(periods[:, d]) > 1e-6 * length).any()
        axes.append(AxisModes(length, int(cells), None if is_periodic else (False, False)))
    if len(x) != math.prod(axis.cells + 1 for axis in axes):
        refuse("this mesh", OTHER_MESHES)
    return tuple(axes)


def _facets_by_side(domain: Domain, bounds: np.ndarray) -> list[list[np.ndarray]]:
    """For each axis, the facets at its lower and at its upper end."""
    mesh, dim = domain.mesh, domain.mesh.topology.dim
    facets = dolfinx.mesh.exterior_facet_indices(mesh.topology)
    mesh.topology.create_connectivity(dim, dim - 1)
    centres = dolfinx.mesh.compute_midpoints(mesh, dim - 1, facets)[:, :dim]
    on_side = abs(centres - bounds[:, None]) < 1e-8 * np.ptp(bounds, axis=0)
    if not on_side.any(axis=(0, 2)).all():
        refuse("this mesh", OTHER_MESHES)
    return [[facets[end[:, d]] for end in on_side] for d in range(dim)]


def _basis(e: Equation, free: Basis, sides: Sequence[Sequence[np.ndarray]]) -> Basis:
    """The modes that satisfy the species' boundary conditions."""
    name = functools.partial(argument_name, species=e.name)
    if e.sources or e.held_regions or e.water_inflow is not None or e.recharge_load is not None:
        refuse(f"the {name('point sources, wells or held regions')}")
    for part in e.boundary:
        if part.has_data or part.alpha is not None:
            refuse(
                f"the {part.name}",
                "Its modes satisfy Dirichlet(0) or Neumann(0), and nothing else.",
            )
    held = np.concatenate([[], *(part.facets for part in e.boundary if part.dirichlet)])
    axes = []
    for axis, ends in zip(free, sides, strict=True):
        left, right = (np.isin(facets, held) for facets in ends)
        if left.any() != left.all() or right.any() != right.all():
            refuse(f"the {name('boundary')}", "It needs one condition on each whole side.")
        odd_ends = bool(left.all()), bool(right.all())
        axes.append(axis if axis.odd_ends is None else replace(axis, odd_ends=odd_ends))
    return tuple(axes)
