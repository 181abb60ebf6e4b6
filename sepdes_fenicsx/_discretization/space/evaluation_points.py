"""The points where terms are evaluated: the nodes themselves, or those of a quadrature rule.

B takes values at the nodes to the points, and W holds the points' weights. All here belongs to the
L² product, and nothing to the time derivative.
"""

import copy
import functools
from collections.abc import Sequence
from typing import Protocol

from mpi4py import MPI

import basix
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la

from ..._codegen import ReuseCache
from ..._linalg import Block, DistributedCsr, FusedMap, linear_solver
from ..._mesh import LocatedPoint, PeriodicDofMap, basis, evaluate, owned_cells, positions
from ..._parallel import global_sum, without_size_limit
from ..._problem import Expr
from .assembly import assemble


class SamplePoints(Protocol):
    """Any points `x` (3 × n) of this rank, at which UFL data can be evaluated."""

    @property
    def x(self) -> np.ndarray: ...

    def sample(self, expression: Expr) -> np.ndarray:
        """UFL data at the points."""


class WeightedPoints(Protocol):
    """Points `x` (3 × n) where a noise can be sampled, and the volume that each stands for."""

    x: np.ndarray
    weights: np.ndarray

    def values(self, nodal: Block) -> Block:
        """B: one species at the points."""

    def sample(self, expression: Expr) -> np.ndarray:
        """UFL data at the points."""


class EvaluationPoints(WeightedPoints, Protocol):
    """The points where terms are evaluated."""

    def load(self, values: Block, out: Block) -> Block:
        """BᵀW: the integrals of values at the points against the basis functions."""

    def project(self, values: Block) -> Block:
        """The L² projection of values at the points onto all nodes, Dirichlet nodes included."""


class Nodes(EvaluationPoints):
    """The nodes of V, where periodic copies count once: `count` on this rank, `total` on all.

    `mass` is the matrix of the L² product, lumped unless the discretization is "fem", and `weights`
    is its diagonal, scaled to sum to the volume. The time derivative has its own matrix,
    `AssembledSpecies.time_mass`. `periodic_map` is the map P from the nodes to the dofs of V, and
    `bounds` are the corners of the whole mesh's bounding box.
    `weight` is that of the domain, which `mass` includes. `cache` serves repeated assembly.
    """

    def __init__(
        self,
        V: fem.FunctionSpace,
        mass: DistributedCsr,
        periodic_map: PeriodicDofMap,
        weight: Expr | None = None,
    ) -> None:
        self.weight = self._density = weight
        self.cache = ReuseCache()
        self.V, self.mesh, self.periodic_map = V, V.mesh, periodic_map
        self.comm = without_size_limit(V.mesh.comm)
        self.count, self.total = periodic_map.count, periodic_map.total
        self._assembled_mass, self._owned = mass, V.dofmap.index_map.size_local
        self.mass = mass = self.reduce(mass)
        x = V.mesh.geometry.x[:, : V.mesh.geometry.dim]
        low = global_sum(self.comm, x.min(axis=0, initial=np.inf), MPI.MIN)
        self.bounds = np.array(
            [low, global_sum(self.comm, x.max(axis=0, initial=-np.inf), MPI.MAX)]
        )
        self._reference, self._cells = V.element.interpolation_points, owned_cells(V.mesh)
        nodes = np.zeros((len(periodic_map.rows), 3))
        nodes[V.dofmap.list] = positions(V.mesh, slice(None), self._reference)
        self.x = nodes[periodic_map.kept].T.copy()
        # Row sums can vanish at higher degrees; the diagonal cannot.
        volume, trace = global_sum(self.comm, [mass.csr.sum(), mass.diagonal().sum()])
        self.weights = mass.diagonal() * (volume / trace)

    def values(self, nodal: Block) -> Block:
        return nodal

    def load(self, values: Block, out: Block) -> Block:
        return self.mass.multiply(values, out=out)

    def project(self, values: Block) -> Block:
        return values

    def sample(self, expression: Expr) -> np.ndarray:
        """UFL data at the nodes. Where they jump, a node takes the mean over its cells.

        Continuous data that differ between periodic sides take their value at `x`, as formulas do.
        """
        functions = ufl.algorithms.extract_coefficients(expression)
        is_continuous = all(f.ufl_element() in ufl.H1 for f in functions)
        return self.average(evaluate(expression, self.mesh, self._reference), is_continuous)

    def average(self, values: np.ndarray, is_continuous: bool = False) -> np.ndarray:
        """From each cell's values at its nodes to their means, by the cells' shares in a node."""
        if self._density is None:
            centre = self._reference.mean(axis=0)[None]
            shares = np.broadcast_to(_volume_factors(self.V, centre), values.shape)
        else:
            element = self.V.ufl_element()
            rule, weights = basix.make_quadrature(self.mesh.basix_cell(), element.degree + 4)
            volumes = _volume_factors(self.V, rule, self._density) * weights
            shares = volumes @ abs(element.tabulate(0, rule)[0])
            values = np.where(shares > 0, values, 0)
        sums, sizes = self._sum_at_dofs(values * shares), self._sum_at_dofs(shares)
        to_nodes = (
            (lambda x: x[self.periodic_map.kept]) if is_continuous else self.periodic_map.fold
        )
        sums, sizes = to_nodes(sums), to_nodes(sizes)
        return np.divide(sums, sizes, out=np.zeros_like(sums), where=sizes > 0)

    def averaging_by(self, density: Expr) -> "Nodes":
        """The same nodes, where the cells count by this density times the weight in means."""
        other = copy.copy(self)
        other._density = density if self.weight is None else density * self.weight  # noqa: SLF001
        return other

    def matrix(self, terms: Sequence[ufl.Form], weighted: bool = True) -> DistributedCsr:
        """The sum of the forms' matrices on the nodes. If `weighted`, the weight is added."""
        with self.cache.active():
            return self.reduce(assemble(terms, self.V, self.weight if weighted else None))

    def reduce(self, matrix: DistributedCsr) -> DistributedCsr:
        """PᵀKP: a matrix that was assembled on V, on the nodes."""
        return self.periodic_map.reduce(matrix)

    def collect(self, vector: la.Vector) -> np.ndarray:
        """Pᵀb: a vector that each rank has assembled on its cells, on the nodes."""
        vector.scatter_reverse(la.InsertMode.add)
        return self.periodic_map.fold(vector.array[: self._owned].copy())

    def delta(self, place: LocatedPoint, spread: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """B for one point: this rank's nodes that have a share in it, and their weights.

        If it is `spread`, they are the means over the cells that hold the point.
        """
        vector, element = la.vector(self.V.dofmap.index_map), self.V.element.basix_element
        if len(place.cells):
            shares = basis(element, place.reference) / place.count
            if spread:
                rule, weights = basix.make_quadrature(element.cell_type, element.degree)
                shares[:] = weights @ basis(element, rule) / (weights.sum() * place.count)
            np.add.at(vector.array, self.V.dofmap.list[place.cells], shares)
        weights = self.collect(vector)
        return np.flatnonzero(weights), weights[weights != 0]

    def function(self, values: np.ndarray) -> fem.Function:
        function, dofs = fem.Function(self.V), self.periodic_map.unfold(values)
        function.x.array[: len(dofs)] = dofs
        function.x.scatter_forward()
        return function

    @functools.cached_property
    def dofs(self) -> "Nodes":
        """The nodes of V, with periodic copies as separate nodes."""
        if self.total == self.V.dofmap.index_map.size_global:
            return copy.copy(self)  # A cycle would keep finished models in memory.
        return Nodes(self.V, self._assembled_mass, PeriodicDofMap(self.V), self.weight)

    @property
    def cell_rows(self) -> np.ndarray:
        """The global numbers of each owned cell's nodes."""
        return self.periodic_map.rows[self.V.dofmap.list[self._cells]]

    @functools.cached_property
    def ids(self) -> np.ndarray:
        """A distinct number for each node that does not depend on how the mesh is split."""
        # Sums of 56-bit numbers are exact, whatever their order.
        sums = self._sum_at_dofs(self.keys(self._reference))
        high, low = (
            self.periodic_map.fold(1.0 * half).astype(np.int64) for half in divmod(sums, 2**32)
        )
        return (high * 2**32 + low) & (2**62 - 1)

    def keys(self, reference: np.ndarray) -> np.ndarray:
        """Numbers for reference points (cells × points) that do not depend on the ranks."""
        x = positions(self.mesh, self._cells, reference)
        low, extent = np.zeros(3), np.ptp(self.bounds, axis=0).max()
        low[: self.bounds.shape[1]] = self.bounds[0]
        # Nodes on the two sides of a crack coincide, but their cells do not.
        centres = positions(self.mesh, self._cells, reference.mean(axis=0, keepdims=True))
        hashes = np.zeros(x.shape[:2], np.uint64)
        for points in (x, centres):
            cells = np.rint((points - low) * (np.pi * 2**30 / extent)).astype(np.int64)
            for axis in range(3):
                hashes = _mix(hashes + cells[..., axis].view(np.uint64))
        return (hashes >> np.uint64(8)).astype(np.int64)

    @functools.cached_property
    def order(self) -> np.ndarray:
        """The permutation that sorts the nodes of all ranks by their ids."""
        return sorting_order(self.ids, self.comm)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """The positions of this rank's nodes among all nodes, sorted by their ids."""
        return np.argsort(self.order)[self.mass.offset :][: self.count]

    def _sum_at_dofs(self, values: np.ndarray) -> np.ndarray:
        sums = la.vector(self.V.dofmap.index_map, dtype=values.dtype)
        np.add.at(sums.array, self.V.dofmap.list[self._cells], values)
        sums.scatter_reverse(la.InsertMode.add)
        return sums.array[: self._owned].copy()


class QuadratureEvaluation(EvaluationPoints):
    """Evaluates terms at quadrature points. The default degree makes the L² projection exact."""

    def __init__(self, nodes: Nodes, degree: int | None = None) -> None:
        self._nodes, V, element = nodes, nodes.V, nodes.V.ufl_element()
        cell, degree = V.mesh.basix_cell(), degree or 2 * element.degree + 2
        degree += 0 if nodes.weight is None else 2
        self.rule, weights = basix.make_quadrature(cell, degree)
        if weights.min() <= 0:  # A noise model takes the weights for volumes.
            self.rule, weights = basix.make_quadrature(
                cell, degree, basix.QuadratureType.gauss_jacobi
            )
        self.cells = owned_cells(V.mesh)
        self.x = positions(V.mesh, self.cells, self.rule).reshape(-1, 3).T.copy()
        self.weights = (_volume_factors(V, self.rule, nodes.weight) * weights).ravel()
        table, dofs = element.tabulate(0, self.rule)[0], nodes.cell_rows
        values, columns = np.tile(table.ravel(), len(dofs)), np.repeat(dofs, len(table), axis=0)
        arrays = (values, columns.ravel(), np.arange(0, len(values) + 1, dofs.shape[1]))
        shape = (len(self.weights), nodes.total)
        self._B = DistributedCsr(scipy.sparse.csr_array(arrays, shape), nodes.comm, nodes.count)
        self._load = self._B.scaled(self.weights).T

    def values(self, nodal: Block) -> Block:
        return self._B @ nodal

    def load(self, values: Block, out: Block) -> Block:
        return self._load.multiply(values, out=out)

    def project(self, values: Block) -> Block:
        return self._solve_mass(self._load @ values)

    def sample(self, expression: Expr) -> np.ndarray:
        return np.array(evaluate(expression, self._nodes.mesh, self.rule)).ravel()

    @functools.cached_property
    def _solve_mass(self) -> FusedMap:
        return linear_solver(self._nodes.mass)(1e-12)


def sorting_order(ids: np.ndarray, comm: MPI.Intracomm) -> np.ndarray:
    """The permutation that sorts the ids of all ranks."""
    return np.argsort(np.concatenate(comm.allgather(ids)))


def _volume_factors(
    V: fem.FunctionSpace, reference: np.ndarray, weight: Expr | None = None
) -> np.ndarray:
    factor = abs(ufl.JacobianDeterminant(V.mesh))
    return evaluate(factor if weight is None else weight * factor, V.mesh, reference)


def _mix(z: np.ndarray) -> np.ndarray:
    """The finaliser of Steele, Lea and Flood's SplitMix64."""
    z = z + np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))
