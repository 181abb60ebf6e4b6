"""Blocks of paths, and the vectorised C kernels that work on them."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from importlib.resources import files
from typing import Protocol

import numpy as np
import numpy.typing as npt
import scipy.sparse

from . import native

type Block = npt.NDArray[np.float64]
"""Values of several paths, unknowns × paths."""

type Term = tuple[float | np.ndarray, Block]
type Terms = Sequence[Term]
"""Pairs (weight, block). A weight is a number, or an array with one number per path."""

type Map = Callable[[Block], Block]

LIMIT = 1e150  # Beyond this, squares overflow: a path has blown up.


class Product(Protocol):
    def __call__(
        self, x: Block, /, scale: float = 1.0, plus: Terms = (), out: Block | None = None
    ) -> Block:
        """scale · (some matrix) x + Σ weight · block over the pairs in `plus`."""


# Freeing one large array makes glibc keep smaller ones on its heap, instead of mapping and
# faulting in fresh pages for every temporary block.
np.empty(4_000_000)


@functools.cache
def _library() -> ctypes.CDLL:
    def read(name: str) -> str:
        return (files(__package__) / f"{name}.c").read_text()

    instances = "".join(
        f"#define COUNT ({paths} > LANES ? {paths} / LANES : 1)\n"
        f"typedef {'double' if paths == 1 else f'VECTOR(double, {paths} / COUNT)'} run{paths};\n"
        f"#define T run{paths}\n#define NAME(kernel) kernel##{paths}\n{read('lanes')}"
        for paths in (16, 8, 4, 2, 1)
    )
    blocks = read("blocks").replace("/* INSTANCES */", instances)
    library = native.load(read("vector") + blocks + read("normals"))
    types = {"i": ctypes.c_int64, "u": ctypes.c_uint64, "p": ctypes.c_void_p, "d": ctypes.c_double}
    for name, signature in [
        ("combine", "iippdippp"),
        ("dots", "iiippp"),
        ("pack", "ipppppp"),
        ("solve", "iipppp"),
        ("bounded", "ipd"),
        ("normals", "uipiupuidp"),
    ]:
        getattr(library, name).argtypes = [types[letter] for letter in signature]
    return library


def address(array: np.ndarray | None) -> int | None:
    return None if array is None else array.ctypes.data


def empty(rows: int, paths: int) -> Block:
    """An uninitialised block that starts on a cache line."""
    memory = np.empty(rows * paths + 7)
    skip = -memory.ctypes.data // 8 % 8
    return memory[skip : skip + rows * paths].reshape(rows, paths)


def checked(block: npt.ArrayLike, rows: int, paths: int | None = None) -> Block:
    """`block` as the kernels read it. They trust its shape, so it is checked here."""
    block = np.ascontiguousarray(block, dtype=np.float64)
    if block.ndim != 2 or len(block) != rows or paths not in (None, block.shape[1]):
        raise ValueError(
            f"Expected a block of shape ({rows}, {paths or 'paths'}), but got {block.shape}. "
            "A block has one row per unknown and one column per path."
        )
    return block


class Sparse:
    """A sparse matrix in the layout of the kernels."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        if matrix.nnz >= 2**31:
            raise MemoryError("A matrix has over 2³¹ entries. Split the mesh over MPI ranks.")
        self.shape = matrix.shape
        self._arrays = (
            np.ascontiguousarray(matrix.indptr, np.int32),
            np.ascontiguousarray(matrix.indices, np.int32),
            np.ascontiguousarray(matrix.data, np.float64),
        )
        self.struct = pointers(self._arrays)

    def multiply(self, x: Block, scale: float, terms: Terms, out: Block | None = None) -> Block:
        """scale · (this matrix) x + Σ weight · block."""
        x = checked(x, self.shape[1])
        return _combine(self.shape[0], x.shape[1], self.struct, address(x), scale, terms, out)


class Panels:
    """An upper triangular matrix with a diagonal of ones, in the layout of the kernels."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        rows, n = Sparse(matrix), matrix.shape[0]
        bounds = np.zeros((n + 1, 3), np.int64)

        def pack(column: np.ndarray | None, value: np.ndarray | None) -> int:
            arrays = (np.zeros(n, np.int64), np.zeros(n, np.int32), bounds, column, value)
            return _library().pack(n, rows.struct, *map(address, arrays))

        count = pack(None, None)
        column, value = np.empty(bounds[count, 1], np.int32), np.zeros(bounds[count, 2])
        pack(column, value)
        self._arrays = (np.array([count], np.int64), bounds, column, value)
        self.struct = pointers(self._arrays)


class Factors:
    """The product after · (lowerᵀ diag(pivots) upper)⁻¹ · before.

    The outer two undo the reordering, and take along what would be further passes over memory.
    """

    def __init__(
        self, lower: Panels, pivots: np.ndarray, upper: Panels, before: Sparse, after: Sparse
    ) -> None:
        self._lower, self._scale, self._upper = lower, 1 / pivots, upper
        self._before, self._after = before, after

    def __call__(
        self, b: Block, scale: float = 1.0, plus: Terms = (), out: Block | None = None
    ) -> Block:
        x = self._before.multiply(b, 1.0, ())
        factors = self._lower.struct, address(self._scale), self._upper.struct
        _library().solve(*x.shape, *factors, address(x))
        return self._after.multiply(x, scale, plus, out)


def combine(terms: Terms, out: Block | None = None) -> Block:
    """Σ weight · block over the pairs (weight, block), in one pass over memory."""
    rows, paths = terms[0][1].shape
    return _combine(rows, paths, None, None, 0.0, terms, out)


def dots(blocks: Sequence[Block], y: Block) -> np.ndarray:
    """The dot products of each block with y, blocks × paths."""
    y = checked(y, len(y))
    blocks = [checked(block, *y.shape) for block in blocks]
    out = np.zeros((len(blocks), y.shape[1]))
    _library().dots(*y.shape, len(blocks), pointers(blocks), address(y), address(out))
    return out


def blown_up(block: Block) -> np.ndarray:
    """The columns of `block` that hold a value beyond LIMIT, or no number."""
    block = checked(block, len(block))
    if _library().bounded(block.size, address(block), LIMIT):
        return np.empty(0, dtype=int)
    return np.flatnonzero(~(np.abs(block) < LIMIT).all(axis=0))


def normals(
    key: int, numbers: int | np.ndarray, paths: Sequence[int], steps: range, scale: float
) -> Block:
    """scale · the sum over `steps` of the standard normals with these numbers."""
    chosen = None if isinstance(numbers, int) else np.ascontiguousarray(numbers, np.int64)
    rows = numbers if isinstance(numbers, int) else len(numbers)
    out = empty(rows, len(paths))
    first, listed = (paths.start, None) if type(paths) is range else (0, np.array(paths, np.int64))
    where = (len(paths), first, address(listed), steps.start, len(steps))
    _library().normals(key, rows, address(chosen), *where, scale, address(out))
    return out


def pointers(arrays: Sequence[np.ndarray]) -> ctypes.Array[ctypes.c_void_p]:
    return (ctypes.c_void_p * len(arrays))(*[array.ctypes.data for array in arrays])


def _combine(
    rows: int,
    paths: int,
    matrix: object,
    x: int | None,
    scale: float,
    terms: Terms,
    out: Block | None,
) -> Block:
    weights = np.empty((len(terms), paths))
    for j, (weight, _) in enumerate(terms):
        weights[j] = weight
    blocks = [checked(block, rows, paths) for _, block in terms]
    if out is None:
        out = empty(rows, paths)
    elif checked(out, rows, paths) is not out:
        raise ValueError("out must be a C-contiguous block of floats.")
    _library().combine(
        rows, paths, matrix, x, scale, len(terms), address(weights), pointers(blocks), address(out)
    )
    return out
