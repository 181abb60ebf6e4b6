"""The matrices of single cells for degree 1, and conversions to and from assembled matrices."""

import functools
from collections.abc import Callable, Sequence
from weakref import WeakKeyDictionary

import basix.ufl
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..._codegen import forms_jit
from ..._linalg import DistributedCsr
from ..._mesh import PeriodicDofMap, PeriodicFacets, owned_cells
from ..._problem import Expr, weighted
from .assembly import assembled_parts


class ElementMatrices:
    """Computes a small matrix for each of this rank's cells, as upwinding needs them.

    Arrays are cells × vertices, and matrices cells × vertices × vertices. The arguments `u` and `v`
    are discontinuous, so forms in them keep the cells apart. `nodes` numbers the vertices on this
    rank and `ids` on all ranks, and `x` is their position relative to the cell's first. All
    integrals include the `weight`.
    """

    def __init__(
        self, mesh: Mesh, periodic_facets: PeriodicFacets | None = None, weight: Expr | None = None
    ) -> None:
        self._weight, self._spaces = weight, dict[tuple[int, ...], fem.FunctionSpace]()
        self.mesh, self.corners = mesh, basix.geometry(mesh.basix_cell())
        self.facets = np.array(basix.topology(mesh.basix_cell())[-2])  # The vertices of each.
        self.are_simplices = mesh.ufl_cell().is_simplex
        self.dg_space = self._space(())
        self.u, self.v = ufl.TrialFunction(self.dg_space), ufl.TestFunction(self.dg_space)
        V, cells = fem.functionspace(mesh, ("Lagrange", 1)), owned_cells(mesh)
        self.dofs, self.nodes = self.dg_space.dofmap.list[cells], V.dofmap.list[cells]
        self._shape_of_matrices = (*self.dofs.shape, len(self.corners))
        x = mesh.geometry.x[mesh.geometry.dofmaps[0][cells, : len(self.corners)]]
        self.x = (x - x[:, :1])[..., : mesh.geometry.dim]

        dof_map = PeriodicDofMap(V, periodic_facets)
        self.owned, count, ids = dof_map.count, len(dof_map.rows), dof_map.rows
        self.ids, self._shape = ids[self.nodes], (count, dof_map.total)
        ones = scipy.sparse.csr_array((np.ones(count), ids, np.arange(count + 1)), self._shape)
        # It copies each node's value from its owner to all ranks whose cells touch it.
        self._to_local_nodes = DistributedCsr(ones, mesh.comm, self.owned)
        self._to_owners = self._to_local_nodes.T

    def matrices(self, forms: Sequence[ufl.Form]) -> np.ndarray:
        """The sum of the forms' matrices. It may be shared, and must not be changed."""
        parts = [*map(self._blocks, assembled_parts(forms, self.mesh, self._weight))]
        return functools.reduce(np.add, parts) if parts else np.zeros(self._shape_of_matrices)

    def _blocks(self, matrix: DistributedCsr) -> np.ndarray:
        values = matrix.csr.data
        if len(values) < self.dofs.size * len(self.corners):  # It covers only some of the cells.
            values = np.zeros((self.dofs.size, len(self.corners)))
            values[np.diff(matrix.csr.indptr) > 0] = matrix.csr.data.reshape(-1, len(self.corners))
        return (
            values.reshape(self._shape_of_matrices)
            if self._places is None
            else values.take(self._places)
        )

    @functools.cached_property
    def _places(self) -> np.ndarray | None:
        """Where the cells' entries are among a matrix's values, unless they are in that order."""
        if np.array_equal(self.dofs.ravel(), np.arange(self.dofs.size)):
            return None
        ranks = self.dofs.argsort(axis=1).argsort(axis=1)
        return len(self.corners) * self.dofs[:, :, None].astype(int) + ranks[:, None]

    def integrator(
        self, values: Expr, measure: ufl.Measure, cells: np.ndarray
    ) -> Callable[[], np.ndarray]:
        """Integrates a vector against each basis function: `cells` × vertices × components."""
        W = self._space(values.ufl_shape)
        form = ufl.dot(values, ufl.TestFunction(W)) * measure
        compiled, dofs = forms_jit.form(weighted(form, self._weight)), W.dofmap.list[cells]

        vector = np.zeros((W.dofmap.list.size, *values.ufl_shape))

        def integrals() -> np.ndarray:
            vector[dofs] = 0  # The other cells are never read.
            fem.assemble_vector(vector.ravel(), compiled)
            return vector[dofs]

        return integrals

    def vector(self, form: ufl.Form) -> np.ndarray:
        return fem.assemble_vector(forms_jit.form(weighted(form, self._weight))).array

    def volumes(self) -> np.ndarray:
        return self.vector(self.v * ufl.dx)[self.dofs].sum(axis=1)

    def gradients(self) -> np.ndarray:
        """The mean gradient of each basis function."""
        W = self._space((self.mesh.geometry.dim,))
        vector = self.vector(ufl.div(ufl.TestFunction(W)) * ufl.dx)
        sums = vector.reshape(-1, self.mesh.geometry.dim)[W.dofmap.list[: len(self.dofs)]]
        return sums / self.volumes()[:, None, None]

    @functools.cached_property
    def pattern(self) -> "CellPattern":
        rows, columns = np.broadcast_arrays(self.nodes[:, :, None], self.ids[:, None])
        ones = np.ones(rows.size), (rows.ravel(), columns.ravel())
        local = self._to_local_nodes.like(scipy.sparse.coo_array(ones, self._shape))

        def by_cell(matrix: DistributedCsr) -> np.ndarray:
            return _entries(self._to_local_nodes.times(matrix), rows, columns)

        return CellPattern(self._to_owners.times(local), by_cell)

    def totals(self, values: np.ndarray) -> np.ndarray:
        """At each vertex, the sum of these vectors over the cells that meet there."""
        sums = np.zeros((self._shape[0], values.shape[2]))
        for k in range(values.shape[2]):
            sums[:, k] = np.bincount(self.nodes.ravel(), values[..., k].ravel(), len(sums))
        return (self._to_local_nodes @ (self._to_owners @ sums))[self.nodes]

    def _space(self, shape: tuple[int, ...]) -> fem.FunctionSpace:
        if shape not in self._spaces:
            cell = self.mesh.basix_cell()
            element = basix.ufl.element("P", cell, 1, shape=shape or None, discontinuous=True)
            self._spaces[shape] = fem.functionspace(self.mesh, element)
        return self._spaces[shape]


class CellPattern:
    """The pairs of nodes that share a cell. A matrix on them is an array of its `entries`.

    Sums of such matrices are then sums of arrays. `counts` has the number of cells of each pair,
    and `by_cell` reads any matrix between the vertices of each cell. The methods are collective.

    The `local` entries are those that this rank's cells touch, and `slots` says which of them lies
    between each two vertices of a cell. On one rank they are just the entries.
    """

    def __init__(
        self, counts: DistributedCsr, by_cell: Callable[[DistributedCsr], np.ndarray]
    ) -> None:
        self._counts, comm, size = counts, counts.comm, counts.csr.nnz
        self.starts = counts.csr.indptr.astype(np.int64)  # Of the rows.
        self.rows = np.repeat(np.arange(counts.shape[0]), np.diff(self.starts))
        self.diagonal = np.flatnonzero(counts.csr.indices == self.rows + counts.offset)
        self._known_entries = WeakKeyDictionary[DistributedCsr, np.ndarray]()
        self._keys = self.rows * counts.csr.shape[1] + counts.csr.indices

        def picking(numbers: np.ndarray) -> DistributedCsr:
            arrays = np.ones(len(numbers)), numbers, np.arange(len(numbers) + 1)
            shape = (len(numbers), comm.allreduce(size))
            return DistributedCsr(scipy.sparse.csr_array(arrays, shape), comm, size)

        numbered = self.matrix(np.arange(1.0, size + 1) + (comm.exscan(size) or 0))
        in_cells, self._is_split = by_cell(numbered).astype(int) - 1, comm.size > 1
        self._mirrored = numbered.T.csr.data.astype(int) - 1
        slots, self._local_size = in_cells, size
        if self._is_split:
            numbers, slots = np.unique(in_cells, return_inverse=True)
            self._to_local, self._local_size = picking(numbers), len(numbers)
            self._to_owners, self._transpose = self._to_local.T, picking(self._mirrored)
        self.slots = np.ascontiguousarray(slots.reshape(in_cells.shape), np.int64)

    def matrix(self, entries: np.ndarray) -> DistributedCsr:
        return self._counts.with_values(entries)

    def entries(self, matrix: DistributedCsr) -> np.ndarray:
        """Those of a matrix within this pattern. They must not be changed."""
        if matrix not in self._known_entries:
            csr, entries = matrix.csr, np.zeros(len(self.rows))
            keys = np.repeat(np.arange(csr.shape[0]) * csr.shape[1], np.diff(csr.indptr))
            entries[np.searchsorted(self._keys, keys + csr.indices)] = csr.data
            self._known_entries[matrix] = entries
        return self._known_entries[matrix]

    def local(self, entries: np.ndarray) -> np.ndarray:
        return (self._to_local @ entries[:, None]).ravel() if self._is_split else entries

    def summed(self, local: np.ndarray) -> np.ndarray:
        """The entries of the sum of all ranks' local ones."""
        return (self._to_owners @ local[:, None]).ravel() if self._is_split else local

    def assembled(self, matrices: np.ndarray) -> np.ndarray:
        """The entries of the sum of the cells' matrices."""
        local = np.zeros(self._local_size)
        np.add.at(local, self.slots.ravel(), matrices.ravel())
        return self.summed(local)

    def shares(self, entries: np.ndarray) -> np.ndarray:
        """The local entries, each divided equally among its cells."""
        return self.local(entries / self._counts.csr.data)

    def transposed(self, entries: np.ndarray) -> np.ndarray:
        if self._is_split:
            return (self._transpose @ entries[:, None]).ravel()
        return entries.take(self._mirrored)

    def row_sums(self, entries: np.ndarray) -> np.ndarray:
        return self._counts.with_values(entries, keep_zeros=True).sums()


def _entries(matrix: DistributedCsr, i: np.ndarray, j: np.ndarray) -> np.ndarray:
    return matrix.csr[i.ravel(), j.ravel()].reshape(i.shape) if i.size else np.zeros(i.shape)
