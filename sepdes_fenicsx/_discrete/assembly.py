"""What a discretization hands over, and the assembly that all of them use."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem

from .. import _jit
from .._equation.boundary import Part
from .._linalg.matrix import Matrix


@dataclass(frozen=True)
class Linear:
    """The discrete linear part of one species, before Dirichlet nodes are eliminated.

    `remainder` is the stiffness without its diffusion. A load (part, w, ds) stands for
    ∫ w g v ds with that part's data g. The nodes of the `fixed` parts take their data.
    """

    stiffness: Matrix
    remainder: Matrix
    loads: Sequence[tuple[Part, Any, ufl.Measure]]
    fixed: Sequence[Part]


def assemble(terms: Sequence[ufl.Form], V: fem.FunctionSpace) -> Matrix:
    """The sum of the forms' matrices. Each is compiled alone, and so serves other problems too."""
    rows = V.dofmap.index_map
    shape = (rows.size_local, rows.size_global)
    result = scipy.sparse.csr_array(shape)
    for term in terms:
        matrix = fem.assemble_matrix(_jit.form(term))
        matrix.scatter_reverse()
        start = matrix.indptr[: shape[0] + 1]
        columns = matrix.index_map(1).local_to_global(matrix.indices[: start[-1]])
        result = result + scipy.sparse.csr_array((matrix.data[: start[-1]], columns, start), shape)
    return Matrix(result, V.mesh.comm)


def lumped(matrix: Matrix) -> Matrix:
    """The diagonal matrix of the row sums."""
    return matrix._like(matrix._from_diagonal(matrix._row_sums(matrix.csr)))


def eliminated(matrix: Matrix, fixed: np.ndarray, diagonal: np.ndarray | None = None) -> Matrix:
    """The matrix without the rows and columns where `fixed` holds, but for this diagonal."""
    if not matrix.comm.allreduce(int(fixed.sum())):
        return matrix
    free = 1.0 - fixed
    kept = matrix._scale_rows(free)._transposed()._scale_rows(free)._transposed().csr
    return matrix._like(
        kept if diagonal is None else kept + matrix._from_diagonal(fixed * diagonal)
    )
