"""Products of a sparse matrix on one rank with blocks of paths."""

import ctypes
import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .blocks import Block, WeightedBlocks, call_converted, checked, empty, pointers, zeros
from .compiled import bound_kernel, calls, kernel_address, library_for
from .recording import named_kernel

TILE_ROWS, DIAGONAL_ROWS = 4, 8  # TALL and DIAGONAL in tiled_product.c.
CACHE_BYTES = 10_000_000  # What the stages in one sweep of `horner` may keep in use.


def check_size(entries: int) -> None:
    if entries >= 2**31:
        raise MemoryError("A matrix has over 2³¹ entries. Split the mesh over MPI ranks.")


class SparseKernel:
    """A sparse matrix in the layout of the C kernel that multiplies with it."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        check_size(matrix.nnz)
        self.shape, self._arrays = matrix.shape, sparse_arrays(matrix)
        self._struct, tiles = pointers(self._arrays), _tiles(matrix)
        self._name, self._layout = ("tiled", tiles) if tiles else ("combine", self._arrays)
        self._layout_struct = pointers(self._layout)
        self._run = functools.partial(
            bound_kernel("combine", self._name), ctypes.addressof(self._layout_struct), *self.shape
        )
        # With so few entries in a row, one path gains most from vectors that span the rows.
        has_short_rows = self.shape[0] >= 256 and matrix.nnz <= 2 * self.shape[0]
        self._one_path = (self.shape[1], 1) if has_short_rows else None

    def stacked(self, x: np.ndarray) -> np.ndarray:
        """The product with each block along the first of three axes."""
        (count, _, w), (n, m) = x.shape, self.shape
        if x.shape[1] != m:
            raise ValueError(f"Expected blocks of {m} rows, but got a stack of shape {x.shape}.")
        x, out = checked(x.reshape(count * m, w), count * m), empty(count * n, w)
        if self._name == "combine":
            library_for(w, "combine")
        product = kernel_address(self._name)
        named_kernel("stacked", "ppiiiipo")(product, self._layout_struct, n, count, m, w, x, out)
        return out.reshape(count, n, w)

    def multiply(
        self, x: Block, scale: float = 1.0, plus: WeightedBlocks = (), out: Block | None = None
    ) -> Block:
        """scale · (this matrix) x + Σ weight · block."""
        is_one_path = getattr(x, "shape", ()) == self._one_path
        run, _arrays = self._one_path_kernel if is_one_path else (self._run, None)
        if (result := run(x, scale, plus, out)) is not None:
            return result
        x = checked(x, self.shape[1])
        return call_converted(run, self.shape[0], x, scale, plus, out, owner=self)

    def horner(self, scale: float, weights: np.ndarray, blocks: Sequence[Block]) -> Block:
        """y ← scale · (this matrix) y + row · (y, *blocks) for each row of weights, from y = 0."""
        n, w = checked(blocks[0], self.shape[0]).shape
        blocks, weights = [checked(b, n, w) for b in blocks], np.ascontiguousarray(weights)
        if w == 1 and self._diagonal_tiles:
            return self._horner_of_one_path(self._diagonal_tiles, scale, weights, blocks)
        band = self._bandwidth
        depth = min(
            len(weights), 1 + CACHE_BYTES // (8 * max(w, 1) * (2 + len(blocks)) * (band + 1))
        )
        first = np.repeat(weights[0, 1:], w)
        x, y = None, None
        for start in range(0, len(weights), depth):
            # Two blocks take turns, as each new large one would get fresh pages.
            x, y = y, empty(n + (depth - 1) * band, w) if x is None else x
            rows = weights[start : start + depth]
            if y.size:
                library_for(w, "stage", "combine")
                sizes = len(rows), len(blocks)
                named_kernel("horner", "iipidiippppo")(
                    n, w, self._struct, band, scale, *sizes, rows, first, blocks, x, y
                )
        assert y is not None
        return y[:n]

    def _horner_of_one_path(
        self, tiles: Sequence[np.ndarray], scale: float, weights: np.ndarray, blocks: list[Block]
    ) -> Block:
        n, length = self.shape[0], DIAGONAL_ROWS * (len(tiles[0]) + 1)
        work, rows = zeros(len(blocks) + 2, length), slice(DIAGONAL_ROWS, DIAGONAL_ROWS + n)
        for vector, block in zip(work, blocks, strict=False):
            vector[rows] = block[:, 0]
        named_kernel("horner_of_one_path", "ipdiipo")(
            length, [*tiles], scale, len(weights), len(blocks), weights, work
        )
        return work[len(blocks) + len(weights) % 2, rows, None].copy()

    @functools.cached_property
    def _diagonal_tiles(self) -> tuple[np.ndarray, ...] | None:
        """The tiles along diagonals, if the numbering is regular enough to fill them."""
        tiles = self._along_diagonals()
        return tiles if tiles[2].size <= 2.5 * len(self._arrays[2]) else None

    @functools.cached_property
    def _one_path_kernel(self) -> tuple[functools.partial[Block | None], object]:
        """The product with one path, and the arrays that it points to."""
        (rows, columns), (start, column, value) = self.shape, self._arrays
        if columns < DIAGONAL_ROWS:
            tiles = _tiled(start, column, value, columns, DIAGONAL_ROWS)
            start, column, value = sparse_arrays(tiles)
        else:
            start, column, value = self._along_diagonals()
        if len(column) > rows:  # A tile costs about as much as a short row.
            return self._run, None
        struct = pointers(layout := (np.append(start, np.int32(columns)), column, value))
        run = bound_kernel("combine", "by_diagonals")
        return functools.partial(run, ctypes.addressof(struct), *self.shape), (struct, layout)

    def _along_diagonals(self) -> tuple[np.ndarray, ...]:
        start, column, value = self._arrays
        lanes = np.repeat(np.arange(self.shape[0], dtype=np.int32) % DIAGONAL_ROWS, np.diff(start))
        skewed = column + DIAGONAL_ROWS - lanes
        width = self.shape[1] + DIAGONAL_ROWS
        return sparse_arrays(_tiled(start, skewed, value, width, DIAGONAL_ROWS))

    @functools.cached_property
    def _bandwidth(self) -> int:
        start, column, _ = self._arrays
        rows = np.flatnonzero(start[1:] > start[:-1])  # Their columns ascend.
        first, last = column.take(start.take(rows)), column.take(start.take(rows + 1) - 1)
        return int(np.maximum(rows - first, last - rows).max(initial=0))


def sparse_arrays(
    matrix: scipy.sparse.csr_array | scipy.sparse.bsr_array,
) -> tuple[np.ndarray, ...]:
    return (
        np.ascontiguousarray(matrix.indptr, np.int32),
        np.ascontiguousarray(matrix.indices, np.int32),
        np.ascontiguousarray(matrix.data, np.float64),
    )


def _tiles(matrix: scipy.sparse.csr_array) -> tuple[np.ndarray, ...] | None:
    """The arrays for tiled_product.c, if the matrix is small and its long rows fill the tiles."""
    (rows, columns), (start, column, value) = matrix.shape, sparse_arrays(matrix)
    if rows > 5000 or not 0 < 8 * rows <= len(value):
        return None
    tiles = _tiled(start, column, value, columns, TILE_ROWS)
    if tiles.data.size > 1.6 * len(value):
        return None
    start, column, value = sparse_arrays(tiles.sorted_indices())
    aligned = calls().empty(len(value), TILE_ROWS)  # So that no tile spans two cache lines.
    aligned[:] = value[:, :, 0]
    return start, column, aligned


def _tiled(
    start: np.ndarray, column: np.ndarray, value: np.ndarray, columns: int, height: int
) -> scipy.sparse.bsr_array:
    start = np.pad(start, (0, (1 - len(start)) % height), "edge")
    padded = scipy.sparse.csr_array((value, column, start), (len(start) - 1, columns))
    return padded.tobsr((height, 1))
