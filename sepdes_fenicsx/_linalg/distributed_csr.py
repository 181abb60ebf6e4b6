"""The algebra of sparse matrices, whole or split by rows over MPI ranks."""

import copy
import ctypes
import functools
import hashlib
from collections.abc import Mapping, Sequence
from typing import Self

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from dolfinx import la
from petsc4py import PETSc

from .._codegen import c_compiler
from .._parallel import global_max, global_sum, shared_comm
from . import kernels
from .halo_product import HaloProduct
from .kernels.blocks import Block, FusedMap


class DistributedCsr:
    """This rank's rows of a matrix, with global column numbers. Every method is collective.

    `columns` is how many rows of an operand this rank holds. Matrices share their arrays, so none
    may be changed in place.
    """

    __array_ufunc__ = None  # A NumPy number times this is left to __rmul__.

    def __init__(
        self,
        rows: scipy.sparse.sparray,
        comm: MPI.Intracomm = MPI.COMM_SELF,
        columns: int | None = None,
    ) -> None:
        if isinstance(rows, scipy.sparse.csr_array) and rows.dtype == np.float64:
            self.csr = copy.copy(rows)  # SciPy would check it again, which costs more than a sum.
        else:
            self.csr = scipy.sparse.csr_array(rows, dtype=np.float64)
        self.csr.sum_duplicates()
        if self.csr.indices.dtype != np.int32 and max(self.csr.nnz, *self.csr.shape) < 2**31:
            # The kernels take 32-bit indices. With new indices, the values must be a copy too.
            start, column, value = kernels.sparse_arrays(self.csr)
            self.csr = scipy.sparse.csr_array((value.copy(), column, start), self.csr.shape)
        self.comm = comm
        height, width = self.csr.shape
        self.shape = (height, width if comm.size == 1 else height if columns is None else columns)
        self.offset = comm.exscan(height) or 0

    def like(self, rows: scipy.sparse.sparray) -> "DistributedCsr":
        """A matrix with these rows, split as this one is."""
        return DistributedCsr(rows, self.comm, self.shape[1])

    def with_values(self, values: np.ndarray, keep_zeros: bool = False) -> "DistributedCsr":
        """The matrix with these values in place of `csr.data`."""
        matrix = self._with_arrays(self.csr.indptr, self.csr.indices, values)
        has_zeros = not keep_zeros and np.count_nonzero(values == 0)
        return matrix.scaled() if has_zeros else matrix

    def _with_arrays(
        self, start: np.ndarray, column: np.ndarray, value: np.ndarray
    ) -> "DistributedCsr":
        """A matrix of this shape. Its columns must ascend, as SciPy's slow checks are left out."""
        rows = object.__new__(scipy.sparse.csr_array)
        vars(rows).update(vars(self.csr), indptr=start, indices=column, data=value)
        return self._with_rows(rows)

    def _with_rows(self, rows: scipy.sparse.csr_array) -> "DistributedCsr":
        """As `like`, for rows of this shape that need none of the constructor's work."""
        other = object.__new__(DistributedCsr)
        other.csr, other.comm, other.shape, other.offset = rows, self.comm, self.shape, self.offset
        return other

    @functools.cached_property
    def without_zeros(self) -> "DistributedCsr":
        return self.with_values(self.csr.data)

    def __add__(self, other: "DistributedCsr") -> "DistributedCsr":
        a, b = self.csr, other.csr
        if a.shape == b.shape:
            if not len(b.data):
                return self.with_values(a.data)
            if not len(a.data):
                return self._with_rows(other.with_values(b.data).csr)
            if np.array_equal(a.indices, b.indices) and np.array_equal(a.indptr, b.indptr):
                return self.with_values(a.data + b.data)
        return self._with_rows(a + b)

    def __sub__(self, other: Self) -> "DistributedCsr":
        return self + -1 * other

    def __rmul__(self, factor: float) -> "DistributedCsr":
        return self.with_values(factor * self.csr.data, keep_zeros=True)

    def __abs__(self) -> "DistributedCsr":
        return self.with_values(np.abs(self.csr.data), keep_zeros=True)

    def __matmul__(self, x: Block) -> Block:
        return self.multiply(x)

    @functools.cached_property
    def multiply(self) -> FusedMap:
        return self.kernel.multiply

    @property
    def T(self) -> "DistributedCsr":
        if self.comm.size > 1:
            return self.from_petsc(self.petsc.transpose(PETSc.Mat()), self.comm)
        if self.shape[0] != self.shape[1]:
            return DistributedCsr(self.csr.T.tocsr())
        columns = self.csr.tocsc()
        return self._with_arrays(columns.indptr, columns.indices, columns.data)

    def times(self, other: Self) -> "DistributedCsr":
        if self.comm.size == 1:
            return DistributedCsr(self.csr @ other.csr)
        return self.from_petsc(self.petsc.matMult(other.petsc), self.comm)

    def diagonal(self) -> np.ndarray:
        return self.csr.diagonal(self.offset)

    def diagonal_of(self, values: np.ndarray) -> "DistributedCsr":
        """The diagonal matrix of this shape with these entries."""
        index = np.arange(len(values) + 1, dtype=self.csr.indices.dtype)
        arrays = (np.array(values), index[:-1] + self.offset, index)
        return self.like(scipy.sparse.csr_array(arrays, self.csr.shape))

    def off_diagonal(self) -> "DistributedCsr":
        return self - self.diagonal_of(self.diagonal())

    def sums(self) -> np.ndarray:
        return self.csr @ np.ones(self.csr.shape[1])

    def scaled(
        self, left: np.ndarray | None = None, right: np.ndarray | None = None
    ) -> "DistributedCsr":
        """diag(left) · this · diag(right) without zeros, where `right` spans all ranks."""
        (height, width), size = self.csr.shape, len(self.csr.data)
        kernels.check_size(max(size, width))
        factors = [
            None if factor is None else np.ascontiguousarray(factor, np.float64).reshape(length)
            for factor, length in [(left, height), (right, width)]
        ]
        start, column = np.empty(height + 1, np.int32), np.empty(size, np.int32)
        value = np.empty(size)
        arrays = kernels.sparse_arrays(self.csr)
        addresses = map(kernels.address, (*factors, start, column, value))
        _library().scaled_entries(height, kernels.pointers(arrays), *addresses)
        for array in (column, value):
            array.resize(start[-1], refcheck=False)
        return self._with_arrays(start, column, value)

    def between(
        self, left: np.ndarray, right: np.ndarray, keep_zeros: bool = False
    ) -> "DistributedCsr":
        """diag(left) · this · diag(right). On one rank, `keep_zeros` keeps the pattern as it is."""
        if self.comm.size > 1:
            return self.scaled(left).T.scaled(right).T
        if not keep_zeros:
            return self.scaled(left, right)
        values = self.csr.data * np.repeat(left, np.diff(self.csr.indptr))
        return self.with_values(values * right.take(self.csr.indices), keep_zeros)

    def balance(self, fields: int) -> tuple[np.ndarray, np.ndarray]:
        """Powers of 2 for the rows and the columns, which free stacked fields of their units.

        They bring the blocks' sizes as near to 1 as can be, by least squares on the logarithms.
        """
        count, unit = self.shape[0] // fields, np.eye(fields)
        ones = np.repeat(unit, count, axis=0)
        sizes = global_sum(self.comm, ones.T @ (abs(self) @ ones)) * (fields / self.csr.shape[1])
        i, j = np.nonzero(sizes)
        powers = np.linalg.lstsq(np.hstack([unit[i], unit[j]]), -np.log2(sizes[i, j]))[0]
        left, right = np.repeat(2 ** powers.round(), count).reshape(2, self.shape[0])
        return left, right

    @functools.cached_property
    def digest(self) -> tuple[bytes, ...]:
        """Something that is equal only for equal matrices."""
        contents = b"".join(array.tobytes() for array in kernels.sparse_arrays(self.csr))
        return tuple(self.comm.allgather(hashlib.sha1(contents).digest()))

    @functools.cached_property
    def is_diagonal(self) -> bool:
        others = self.csr.count_nonzero() - np.count_nonzero(self.diagonal())
        return self.comm.allreduce(others) == 0

    @functools.cached_property
    def is_symmetric(self) -> bool:
        # Most matrices that are not have xᵀKy ≠ yᵀKx for any x and y, which takes no transpose.
        x = np.arange(self.csr.shape[1]) / self.csr.shape[1]
        y, own = x * x, slice(self.offset, self.offset + self.shape[0])
        skew = x[own] @ (self.csr @ y) - y[own] @ (self.csr @ x)
        skew, size = global_sum(self.comm, [skew, np.abs(self.csr.data).sum()])
        if abs(skew) > 1e-10 * size:
            return False
        return global_max(self.comm, abs(self - self.T).sums() - 1e-14 * abs(self).sums()) <= 0

    @functools.cached_property
    def is_symmetric_in_any_units(self) -> bool:
        """A stricter test: a tiny entry is no rounding error if it alone links two fields.

        On a split matrix the links are unknown, so every entry must match its transpose.
        """
        if not self.is_symmetric:
            return False
        agreement = (1e-12 * abs(self) - abs(self - self.T)).csr
        if (exact := global_max(self.comm, -agreement.data) <= 0) or self.comm.size > 1:
            return exact
        fields = scipy.sparse.csgraph.connected_components(agreement > 0, directed=False)[1]
        return np.array_equal(*(fields[ends] for ends in agreement.nonzero()))

    @functools.cached_property
    def petsc(self) -> PETSc.Mat:
        return self.to_petsc(shared_comm(self.comm))

    def to_petsc(self, comm: MPI.Intracomm) -> PETSc.Mat:
        csr, sizes = self.csr, tuple((size, PETSc.DECIDE) for size in self.shape)
        arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
        return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)

    @functools.cached_property
    def kernel(self) -> kernels.SparseKernel | HaloProduct:
        if self.comm.size > 1:
            return HaloProduct(self.csr, self.shape[1], self.comm)
        return kernels.SparseKernel(self.csr)

    @staticmethod
    def from_petsc(matrix: PETSc.Mat, comm: MPI.Intracomm) -> "DistributedCsr":
        """Copies the matrix, and destroys it."""
        start, column, value = matrix.getValuesCSR()
        (height, _), (columns, width) = matrix.getSizes()
        matrix.destroy()
        rows = scipy.sparse.csr_array((value, column, start), (height, width))
        return DistributedCsr(rows, comm, columns)

    @staticmethod
    def from_dolfinx(
        matrix: la.MatrixCSR, comm: MPI.Intracomm, earlier: "DistributedCsr | None" = None
    ) -> "DistributedCsr":
        """Sums what the ranks have assembled into a square matrix, and copies it with its zeros.

        An `earlier` copy of the same matrix lends its pattern.
        """
        if earlier and comm.size == 1:
            return earlier.with_values(matrix.data.copy(), keep_zeros=True)
        matrix.scatter_reverse()
        numbering = matrix.index_map(1)
        start = matrix.indptr[: numbering.size_local + 1]
        column = matrix.indices[: start[-1]]
        if comm.size > 1:
            column = numbering.local_to_global(column)
        arrays = matrix.data[: start[-1]], column, start
        shape = (numbering.size_local, numbering.size_global)
        return DistributedCsr(scipy.sparse.csr_array(arrays, shape, copy=True), comm)


def stacked(
    blocks: Mapping[tuple[int, int], DistributedCsr], heights: Sequence[int], widths: Sequence[int]
) -> DistributedCsr:
    """Joins blocks into one matrix. The sizes are those of this rank's part of each block."""
    comm = next(iter(blocks.values())).comm
    if len(heights) == len(widths) == 1:
        return blocks[0, 0]
    sizes = np.array(comm.allgather(widths))  # ranks × blocks
    old, new = np.cumsum(sizes, axis=0) - sizes, np.cumsum(sizes).reshape(sizes.shape) - sizes
    rows = [scipy.sparse.csr_array((height, sizes.sum())) for height in heights]
    for (i, j), block in blocks.items():
        rank = np.searchsorted(old[:, j], block.csr.indices, side="right") - 1
        arrays = (block.csr.data, block.csr.indices + (new - old)[rank, j], block.csr.indptr)
        rows[i] = rows[i] + scipy.sparse.csr_array(arrays, rows[i].shape)
    return DistributedCsr(scipy.sparse.vstack(rows), comm, sum(widths))


def block_diagonal(blocks: Sequence[DistributedCsr]) -> DistributedCsr:
    sizes = [block.shape[0] for block in blocks]
    return stacked({(i, i): block for i, block in enumerate(blocks)}, sizes, sizes)


@functools.cache
def _library() -> ctypes.CDLL:
    library = c_compiler.load(kernels.read("simd", "scaled_entries"))
    library.scaled_entries.argtypes = [ctypes.c_int64, *[ctypes.c_void_p] * 6]
    return library
