"""A sparse matrix as plugins see it."""

import functools
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
import scipy.sparse

from . import eigenvalue_bounds
from .distributed_csr import DistributedCsr
from .kernels.blocks import Block, WeightedBlocks
from .solvers.setup import linear_solver


class Matrix:
    """A sparse matrix that acts on blocks of paths, as in `A @ x`.

    Args:
        rows: a sparse matrix of SciPy's, or a 2D array. With `comm`, it holds this rank's rows
            with global column numbers.
        comm: the ranks that share the rows. Every method is then collective.
        columns: with `comm`, how many rows of an operand this rank holds.

    Attributes:
        csr: this rank's rows, as SciPy's CSR array.

    Example:
        >>> A = sx.Matrix(np.array([[2.0, 1.0], [1.0, 3.0]]))
        >>> b = A @ np.ones((2, 1))  # Two unknowns on one path.
        >>> b.ravel(), A.solver()(b).ravel()
        (array([3., 4.]), array([1., 1.]))
    """

    def __init__(
        self,
        rows: scipy.sparse.sparray | DistributedCsr,
        comm: MPI.Intracomm = MPI.COMM_SELF,
        columns: int | None = None,
    ) -> None:
        self._rows = (
            rows if isinstance(rows, DistributedCsr) else DistributedCsr(rows, comm, columns)
        )
        self.csr, self.comm, self.shape = self._rows.csr, self._rows.comm, self._rows.shape

    def __matmul__(self, x: Block) -> Block:
        """With a block, or as in NumPy with each of a stack of them."""
        kernel = self._rows.kernel
        return kernel.stacked(x) if getattr(x, "ndim", 2) == 3 else kernel.multiply(x)

    def multiply(
        self, x: Block, scale: float = 1.0, plus: WeightedBlocks = (), out: Block | None = None
    ) -> Block:
        """Multiplies a block, and adds others in the same pass over memory.

        Args:
            x: the block to multiply.
            scale: a factor on the product.
            plus: pairs (weight, block) to add. A weight is a number, or has one number per path.
            out: a block to write the result into.

        Returns:
            The block scale · (this matrix) x + Σ weight · block.
        """
        return self._rows.kernel.multiply(x, scale, plus, out)

    def solver(self, tol: float = 1e-12) -> Callable[[Block], Block]:
        """Sets up linear solves with this matrix.

        Args:
            tol: the relative tolerance, where the solver has to iterate.

        Returns:
            The function b ↦ (this matrix)⁻¹ b, for blocks.

        Raises:
            ValueError: if the matrix is not square.
            ToleranceError: if it is singular, or has entries that are not finite.
        """
        return linear_solver(self._rows)(tol)

    def diagonal(self) -> np.ndarray:
        """Returns the diagonal entries of this rank's rows."""
        return self._rows.diagonal()

    @functools.cached_property
    def scaled_spectrum(self) -> tuple[float, float]:
        """An interval that holds the eigenvalues of diag(M)⁻¹ M, if this is a mass matrix M."""
        return eigenvalue_bounds.scaled_mass_spectrum(self._rows)
