"""A sparse matrix that acts on blocks of paths, whole or split by rows over MPI ranks."""

import functools
from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from .._parallel import total
from . import kernels, solvers
from .halo import SplitSparse
from .kernels import Block, Terms


class Matrix:
    """A sparse matrix, from any of SciPy's.

    With `comm`, `rows` are this rank's rows with global column numbers, `columns` is how many
    rows of an operand this rank holds, and every method is collective.
    """

    def __init__(
        self,
        rows: scipy.sparse.sparray,
        comm: MPI.Intracomm = MPI.COMM_SELF,
        columns: int | None = None,
    ) -> None:
        self.csr = scipy.sparse.csr_array(rows, dtype=np.float64)
        self.csr.sum_duplicates()
        self.comm = comm
        height, width = self.csr.shape
        self.shape = (height, width if comm.size == 1 else height if columns is None else columns)
        self._offset = comm.exscan(height) or 0

    def __matmul__(self, x: Block) -> Block:
        return self.multiply(x)

    def multiply(
        self, x: Block, scale: float = 1.0, plus: Terms = (), out: Block | None = None
    ) -> Block:
        """scale · (this matrix) x + Σ weight · block over the pairs in `plus`."""
        return self._sparse.multiply(x, scale, plus, out)

    def solver(self, tol: float = 1e-12) -> Callable[[Block], Block]:
        """The function b ↦ (this matrix)⁻¹ b. `tol` matters where it has to iterate."""
        return solvers.choose(self, tol)

    def diagonal(self) -> np.ndarray:
        """The diagonal entries of this rank's rows."""
        return self.csr.diagonal(self._offset)

    @functools.cached_property
    def scaled_spectrum(self) -> tuple[float, float]:
        """For a mass matrix M: an interval that holds the eigenvalues of diag(M)⁻¹ M."""
        if self._is_diagonal:
            return 1.0, 1.0
        d = self.diagonal()[:, None]
        high = self._largest(self._row_sums(abs(self.csr)) / d[:, 0])
        top = solvers.top_eigenvalue(
            lambda v: high * v - (self @ v) / d, lambda v: d * v, len(d), self.comm, 0.002 * high
        )
        return 0.9 * max(high - top, 1e-3), high

    @functools.cached_property
    def _sparse(self) -> kernels.Sparse | SplitSparse:
        if self.comm.size > 1:
            return SplitSparse(self.csr, self.shape[1], self.comm)
        return kernels.Sparse(self.csr)

    @functools.cached_property
    def _petsc(self) -> PETSc.Mat:
        csr, sizes = self.csr, tuple((size, PETSc.DECIDE) for size in self.shape)
        arrays = (csr.indptr.astype(PETSc.IntType), csr.indices.astype(PETSc.IntType), csr.data)
        return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=self.comm)

    @functools.cached_property
    def _is_diagonal(self) -> bool:
        others = self.csr.count_nonzero() - np.count_nonzero(self.diagonal())
        return self.comm.allreduce(others) == 0

    @functools.cached_property
    def _is_symmetric(self) -> bool:
        skew = self._row_sums(abs(self.csr - self._transposed().csr))
        return self._largest(skew - 1e-14 * self._row_sums(abs(self.csr))) <= 0

    def _like(self, rows: scipy.sparse.sparray) -> "Matrix":
        return Matrix(rows, self.comm, self.shape[1])

    def _from_diagonal(self, values: np.ndarray) -> scipy.sparse.csr_array:
        index = np.arange(len(values) + 1)
        return scipy.sparse.csr_array((values, index[:-1] + self._offset, index), self.csr.shape)

    def _transposed(self) -> "Matrix":
        if self.comm.size == 1:
            return Matrix(self.csr.T)
        return self._adopt(self._petsc.transpose(PETSc.Mat()))

    def _times(self, other: "Matrix") -> "Matrix":
        if self.comm.size == 1:
            return Matrix(self.csr @ other.csr)
        return self._adopt(self._petsc.matMult(other._petsc))

    def _adopt(self, matrix: PETSc.Mat) -> "Matrix":
        start, column, value = matrix.getValuesCSR()
        (height, _), (columns, width) = matrix.getSizes()
        matrix.destroy()
        rows = scipy.sparse.csr_array((value, column, start), (height, width))
        return Matrix(rows, self.comm, columns)

    def _scale_rows(self, factors: np.ndarray) -> "Matrix":
        scaled = self.csr.copy()
        scaled.data *= np.repeat(factors, np.diff(scaled.indptr))
        scaled.eliminate_zeros()
        return self._like(scaled)

    def _largest(self, values: np.ndarray) -> float:
        return float(total(self.comm, values.max(initial=-np.inf), MPI.MAX))

    @staticmethod
    def _row_sums(csr: scipy.sparse.csr_array) -> np.ndarray:
        return csr @ np.ones(csr.shape[1])


def block_matrix(blocks: Sequence[Sequence[Matrix | None]]) -> Matrix:
    """One matrix from square blocks of one size. Each rank holds its rows of all of them."""
    count = len(blocks)
    some = next(block for row in blocks for block in row if block is not None)
    if count == 1:
        return some
    sizes = np.array(some.comm.allgather(some.shape[0]))
    starts = np.concatenate([[0], np.cumsum(sizes)])
    shape = (some.shape[0], count * starts[-1])

    def renumber(csr: scipy.sparse.csr_array, j: int) -> scipy.sparse.csr_array:
        rank = np.searchsorted(starts, csr.indices, side="right") - 1
        columns = csr.indices + (count - 1) * starts[rank] + j * sizes[rank]
        return scipy.sparse.csr_array((csr.data, columns, csr.indptr), shape)

    zero = scipy.sparse.csr_array(shape)
    rows = [sum((renumber(b.csr, j) for j, b in enumerate(r) if b), zero) for r in blocks]
    return Matrix(scipy.sparse.vstack(rows), some.comm)


def block_diagonal(blocks: Sequence[Matrix]) -> Matrix:
    return block_matrix(
        [[block if i == j else None for j in range(len(blocks))] for i, block in enumerate(blocks)]
    )
