"""The discrete space: its nodes, and the points where noise and pointwise terms are evaluated."""

import functools
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la

from .._equation.data import datum, evaluate
from .._equation.symbols import Expr
from .._linalg.kernels import Block
from .._linalg.matrix import Matrix
from .._mesh.domain import Domain
from .._parallel import together, total
from .pointwise import at_points


class Space:
    """Where a noise model is sampled. On a split mesh each rank holds its own points and nodes.

    Attributes:
        points: the coordinates, 3 × n: the nodes, or quadrature points for projection="l2".
        weights: the volume that each point stands for.
        bounds: the corners of the whole mesh's bounding box, 2 × dimension.
        nodes: the coordinates of the unknowns, 3 × m.
        mass: the mass matrix on the nodes.
    """

    def __init__(self, domain: Domain, V: fem.FunctionSpace, mass: Matrix) -> None:
        self._domain, self._V, self.mass = domain, V, mass
        self.mesh = mesh = V.mesh
        self.comm: MPI.Intracomm = mesh.comm
        self._cells = mesh.topology.index_map(mesh.topology.dim).size_local
        self._size = V.dofmap.index_map.size_local
        x = mesh.geometry.x[:, : mesh.geometry.dim]
        self.bounds = np.array(
            [
                total(self.comm, x.min(axis=0, initial=np.inf), MPI.MIN),
                total(self.comm, x.max(axis=0, initial=-np.inf), MPI.MAX),
            ]
        )
        self._reference = V.element.interpolation_points
        nodes = np.zeros((self._size + V.dofmap.index_map.num_ghosts, 3))
        nodes[V.dofmap.list] = self._physical(self._reference, len(V.dofmap.list))
        self.nodes = self.points = nodes[: self._size].T.copy()
        # Row sums can vanish at higher degrees; the diagonal cannot.
        diagonal = mass.diagonal()
        volume, trace = total(self.comm, [mass.csr.sum(), diagonal.sum()])
        self.weights = diagonal * (volume / trace)

    def interpolate(self, nodal: Block) -> Block:
        """Values at the points, from values at the nodes."""
        return nodal

    def evaluate(self, data: Any, name: str = "data") -> np.ndarray:
        """Scalar data at the points: a number, UFL, a Function, a dict or a function of x."""
        at = at_points(datum(data, self._domain, name, [()]), name, self, None)
        with together(self.comm):
            values = at(0.0)
            if not np.isfinite(values).all():
                raise ValueError(f"{name} is not finite at some points of the mesh. Correct it.")
        return values

    @functools.cached_property
    def node_ids(self) -> np.ndarray:
        """A distinct number for each node that does not depend on how the mesh is split."""
        x = self._physical(self._reference, self._cells)
        low, extent = np.zeros(3), np.ptp(self.bounds, axis=0).max()
        low[: self.bounds.shape[1]] = self.bounds[0]
        # Nodes on the two sides of a crack coincide, but their cells do not.
        centres = self._physical(self._reference.mean(axis=0, keepdims=True), self._cells)
        hashes = np.zeros(x.shape[:2], np.uint64)
        for points in (x, centres):
            cells = np.rint((points - low) * (np.pi * 2**30 / extent)).astype(np.int64)
            for axis in range(3):
                hashes = _mix(hashes + cells[..., axis].view(np.uint64))
        # Sums of 56-bit numbers are exact, whatever their order.
        return self._sum_to_nodes((hashes >> np.uint64(8)).astype(np.int64)) & (2**62 - 1)

    def _sample(self, expression: Expr) -> np.ndarray:
        """A UFL expression at the points. Where it jumps, a node takes its cells' mean."""
        values = evaluate(expression, self.mesh, self._reference)
        volumes = np.broadcast_to(self._volumes(self._reference.mean(axis=0)[None]), values.shape)
        return self._sum_to_nodes(values * volumes) / self._sum_to_nodes(volumes)

    def _volumes(self, reference: np.ndarray) -> np.ndarray:
        return evaluate(abs(ufl.JacobianDeterminant(self.mesh)), self.mesh, reference)

    def _sum_to_nodes(self, values: np.ndarray) -> np.ndarray:
        sums = la.vector(self._V.dofmap.index_map, dtype=values.dtype)
        np.add.at(sums.array, self._V.dofmap.list[: self._cells], values)
        sums.scatter_reverse(la.InsertMode.add)
        return sums.array[: self._size].copy()

    def _physical(self, reference: np.ndarray, cells: int) -> np.ndarray:
        """Reference points in each of the first cells: cells × points × 3."""
        element = self.mesh.ufl_domain().ufl_coordinate_element().basix_element
        basis = element.tabulate(0, reference)[0, :, :, 0]
        # Exact zeros and ones give a vertex the same coordinates from each of its cells.
        basis = np.where(np.abs(basis - basis.round()) < 1e-13, basis.round(), basis)
        return basis @ self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][:cells]]


class QuadratureSpace(Space):
    """The same nodes, with quadrature points for the exact L² projection."""

    def __init__(self, domain: Domain, V: fem.FunctionSpace, mass: Matrix) -> None:
        super().__init__(domain, V, mass)
        element = V.ufl_element()
        self._rule, weights = basix.make_quadrature(self.mesh.basix_cell(), 2 * element.degree + 2)
        self.points = self._physical(self._rule, self._cells).reshape(-1, 3).T.copy()
        self.weights = (self._volumes(self._rule) * weights).ravel()
        basis, index_map = element.tabulate(0, self._rule)[0], V.dofmap.index_map
        dofs = V.dofmap.list[: self._cells]
        columns = index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
        values = np.tile(basis.ravel(), self._cells)
        rows = scipy.sparse.csr_array(
            (
                values,
                np.repeat(columns, len(basis), axis=0).ravel(),
                np.arange(0, len(values) + 1, dofs.shape[1]),
            ),
            shape=(len(self.weights), index_map.size_global),
        )
        self._interpolation = Matrix(rows, self.comm, self._size)
        self._load = self._interpolation._scale_rows(self.weights)._transposed()

    def interpolate(self, nodal: Block) -> Block:
        return self._interpolation @ nodal

    def _sample(self, expression: Expr) -> np.ndarray:
        return np.array(evaluate(expression, self.mesh, self._rule)).ravel()


def _mix(z: Any) -> np.ndarray:
    """The finaliser of Steele, Lea and Flood's SplitMix64."""
    z = z + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
