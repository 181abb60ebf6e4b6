"""Stores LU factors for the C kernel that solves with them for a whole block of paths."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.sparse

from .blocks import Block, WeightedBlocks, address, checked, empty, output, pointers, weight_table
from .compiled import block_library, library_for
from .recording import named_kernel
from .sparse_product import check_size, sparse_arrays

TINY = 1e-200  # No factor keeps a smaller entry.


def negligible(matrix: scipy.sparse.csr_array) -> float:
    """The size below which its factors drop an entry, given how far its units seem to differ."""
    sizes = np.abs(matrix.data)
    largest = sizes.max()
    return max(1e-40 * float(np.where(sizes > 0, sizes, largest).min() / largest), TINY)


@dataclass(frozen=True)
class TriangularPanels:
    """An upper triangular matrix with a diagonal of ones, stored as in panel_layout.c."""

    count: np.ndarray
    bounds: np.ndarray
    column: np.ndarray
    value: np.ndarray

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array, tiny: float = TINY) -> Self:
        """Divides each row by its diagonal entry, and drops what is then below `tiny`."""
        check_size(matrix.nnz)
        return cls._packed(sparse_arrays(matrix), matrix.diagonal(), tiny)

    @classmethod
    def of_pattern(cls, start: np.ndarray, column: np.ndarray) -> Self:
        """With no values yet, and the columns of each panel in ascending order."""
        shape = cls._packed((start, column), None)
        starts = shape.bounds[:, 1].astype(np.int32)
        lists = scipy.sparse.csr_array((np.ones(len(shape.column), bool), shape.column, starts))
        return replace(shape, column=lists.sorted_indices().indices.astype(np.int32, copy=False))

    @classmethod
    def _packed(
        cls, arrays: Sequence[np.ndarray], pivots: np.ndarray | None, tiny: float = 0.0
    ) -> Self:
        n, rows = len(arrays[0]) - 1, pointers(arrays)
        bounds = np.zeros((n + 1, 3), np.int64)

        def pack(column: np.ndarray | None, value: np.ndarray | None) -> int:
            given = (np.zeros(n, np.int64), np.zeros(n, np.int32), bounds, column, value, pivots)
            return block_library().pack(n, rows, *map(address, given), tiny)

        count, has_values = pack(None, None), pivots is not None
        column, value = (
            np.empty(bounds[count, 1], np.int32),
            np.zeros(bounds[count, 2] * has_values),
        )
        pack(column, value if has_values else None)
        return cls(np.array([count], np.int64), bounds[: count + 1].copy(), column, value)


class LuFactors:
    """The product with matrix⁻¹ right, by the LU factors of the matrix.

    lowerᵀ diag(pivots) upper has matrix[i, j] in row rows[i] and column columns[j].
    """

    def __init__(
        self,
        lower: TriangularPanels,
        pivots: np.ndarray,
        upper: TriangularPanels,
        right: scipy.sparse.csr_array,
        rows: np.ndarray,
        columns: np.ndarray,
    ) -> None:
        self.arrays = (
            *vars(lower).values(),
            *vars(upper).values(),
            1 / pivots,
            *sparse_arrays(right),
            *(order.astype(np.int32) for order in (rows, columns)),
        )
        self._struct, self._rows = pointers(self.arrays), len(rows)

    def __call__(
        self, b: Block, scale: float = 1.0, plus: WeightedBlocks = (), out: Block | None = None
    ) -> Block:
        b = checked(b, self._rows)
        weights, blocks = weight_table(plus, b.shape[1]), [checked(v, *b.shape) for _, v in plus]
        out, work = output(out, *b.shape), empty(self._rows, min(b.shape[1], 16))
        library_for(b.shape[1], "solve")
        named_kernel("solve", "iippdippoo")(
            *b.shape, self._struct, b, scale, len(plus), weights, blocks, out, work
        )
        return out
