"""The type of a block of paths, and sums, dot products and random numbers on blocks."""

import ctypes
import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
import numpy.typing as npt

from .compiled import bound_kernel, calls, library_for
from .recording import CKernel, RecordedArray, active, named_kernel

type Block = npt.NDArray[np.float64]
"""Values of several paths, unknowns × paths."""

type Term = tuple[float | np.ndarray, Block]
type WeightedBlocks = Sequence[Term]
"""Pairs (weight, block). A weight is a number, or an array with one number per path."""

type Map = Callable[[Block], Block]

LIMIT = 1e150  # Beyond this, squares overflow: a path has blown up.


class FusedMap(Protocol):
    """A linear map of blocks that can scale its result, and add to it, in the same pass."""

    def __call__(
        self, x: Block, /, scale: float = 1.0, plus: WeightedBlocks = (), out: Block | None = None
    ) -> Block:
        """scale · (some matrix) x + Σ weight · block over the pairs in `plus`."""


# Freeing one large array makes glibc keep smaller ones on its heap, instead of mapping and
# faulting in fresh pages for every temporary block.
np.empty(4_000_000)


def address(array: np.ndarray | None) -> int | None:
    return None if array is None else calls().address(array)


def empty(rows: int, paths: int) -> Block:
    """An uninitialised block. Unless it is tiny, it starts on a cache line."""
    return (active.get() or calls()).empty(rows, paths)


def zeros(rows: int, paths: int) -> Block:
    """A block of zeros. Unlike that of `np.zeros` it is aligned, and can be recorded."""
    block = empty(rows, paths)
    block.fill(0)
    return block


def checked(block: npt.ArrayLike, rows: int, paths: int | None = None) -> Block:
    """`block` as the kernels read it. They trust its shape, so it is checked here."""
    if calls().are_blocks((block,), rows, paths):
        return block  # type: ignore[return-value]
    if isinstance(block, RecordedArray):
        block = cast(Block, block.contiguous())
    else:
        block = np.require(block, np.float64, ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])
    if block.ndim != 2 or len(block) != rows or paths not in (None, block.shape[1]):
        raise ValueError(
            f"Expected a block of shape ({rows}, {paths or 'paths'}), but got {block.shape}. "
            "A block has one row per unknown and one column per path."
        )
    return block


def combine(terms: WeightedBlocks, out: Block | None = None) -> Block:
    """Forms a weighted sum of blocks, in one pass over memory.

    Args:
        terms: pairs (weight, block). A weight is a number, an array with one number per path, or
            a column with one number per row.
        out: a C-contiguous block to write the result into.

    Returns:
        The block Σ weight · block.

    Raises:
        ValueError: if the blocks differ in shape.

    Example:
        >>> u = np.ones((1, 2))  # One unknown on two paths.
        >>> sx.combine([(2.0, u), (np.array([0.5, -0.5]), u)])
        array([[2.5, 1.5]])
    """
    first, run = terms[0][1], bound_kernel("combine", "combine", 0)
    rows, _ = first.shape
    if (result := run(rows, rows, first, 0.0, terms, out)) is not None:
        return result
    is_by_row = [getattr(weight, "shape", ()) == (rows, 1) for weight, _ in terms]
    if all(is_by_row):
        return _combine_rows(terms, out)
    if any(is_by_row):
        pairs = zip(terms, is_by_row, strict=True)
        return combine([(1.0, combine([term])) if by_row else term for term, by_row in pairs], out)
    return call_converted(run, rows, checked(first, rows), 0, terms, out)


def _combine_rows(terms: WeightedBlocks, out: Block | None) -> Block:
    rows, paths = terms[0][1].shape
    weights = [checked(weight, rows, 1) for weight, _ in terms]
    blocks = [checked(block, rows, paths) for _, block in terms]
    out = output(out, rows, paths)
    named_kernel("combine_rows", "iiippo")(rows, paths, len(terms), weights, blocks, out)
    return out


def as_fused_map(linear_map: Map) -> FusedMap:
    """Gives a plain linear map the arguments `scale`, `plus` and `out`."""

    def product(
        x: Block, scale: float = 1.0, plus: WeightedBlocks = (), out: Block | None = None
    ) -> Block:
        if scale == 1 and not plus and out is None:
            return linear_map(x)
        return combine([(scale, linear_map(x)), *plus], out)

    return product


def dots(blocks: Sequence[Block], y: Block) -> np.ndarray:
    """The dot products of each block with y, blocks × paths."""
    y = checked(y, len(y))
    blocks = [checked(block, *y.shape) for block in blocks]
    out = np.zeros((len(blocks), y.shape[1]))
    library = library_for(y.shape[1], "dots")
    library.dots(*y.shape, len(blocks), pointers(blocks), address(y), address(out))
    return out


def bounded() -> Callable[[object, Block], object]:
    """The quick test (x, block) ↦ whether x has that shape, and no path has blown up."""
    return bound_kernel("bounded", "bounded", LIMIT)


def blown_up(block: Block) -> np.ndarray:
    """The columns of `block` that hold a value beyond LIMIT, or no number."""
    block = checked(block, len(block))
    if bounded()(block, block):
        return np.empty(0, dtype=int)
    return np.flatnonzero(~(np.abs(block) < LIMIT).all(axis=0))


@dataclass(frozen=True)
class RecordedSteps:
    """Stands for a range of steps that moves on during a replay."""

    start: RecordedArray
    count: int

    def __len__(self) -> int:
        return self.count

    def advance(self) -> None:
        named_kernel("increase", "oi")(self.start, self.count)


def normals(
    key: int, numbers: int | np.ndarray, paths: Sequence[int], steps: range, scale: float
) -> Block:
    """scale · the sum over `steps` of standard normals. `numbers` lists them, or counts them."""
    if isinstance(steps, RecordedSteps):  # The paths are then an array that the replay fills.
        chosen = np.array(numbers, np.int64) if isinstance(numbers, np.ndarray) else None
        block = empty(int(numbers) if chosen is None else len(chosen), len(paths))
        draw = named_kernel("normals", "iipiipiido", may_stop=True)
        draw(key, len(block), chosen, len(paths), 0, paths, steps.start, len(steps), scale, block)
        return block
    listed = (paths.start, len(paths)) if type(paths) is range else np.array(paths, np.int64)
    out = bound_kernel("normals", "normals")(key, numbers, listed, steps.start, len(steps), scale)
    if out is not None:
        return out
    if isinstance(numbers, np.ndarray):
        return normals(key, np.array(numbers, np.int64).reshape(len(numbers)), paths, steps, scale)
    return normals(key, int(numbers), paths, steps, scale)


def pointers(arrays: Sequence[np.ndarray]) -> ctypes.Array[ctypes.c_void_p]:
    """A table of their addresses, which keeps them alive."""
    table = (ctypes.c_void_p * len(arrays))(*map(calls().address, arrays))
    vars(table)["arrays"] = tuple(arrays)
    return table


def weight_table(terms: WeightedBlocks, paths: int) -> Block:
    """The weights as the kernels read them: terms × paths."""
    is_recorded = any(isinstance(weight, RecordedArray) for weight, _ in terms)
    weights = empty(len(terms), paths) if is_recorded else np.empty((len(terms), paths))
    for j, (weight, _) in enumerate(terms):
        weights[j] = weight
    return weights


def output(out: Block | None, rows: int, paths: int) -> Block:
    """The block that a kernel is to write into, which is new unless the caller gives one."""
    if out is not None and checked(out, rows, paths) is not out:
        raise ValueError("out must be a C-contiguous block of floats.")
    return empty(rows, paths) if out is None else out


def call_converted(
    run: functools.partial[Block | None],
    rows: int,
    x: Block,
    scale: float,
    terms: WeightedBlocks,
    out: Block | None,
    owner: object = None,
) -> Block:
    """Converts the arguments that `combine` of python_bindings.c has refused, and calls its kernel.

    Recorded blocks also come here, and so does the first of a width, to have its kernels compiled.
    `owner` holds the matrix that `run` points to.
    """
    if recording := active.get():
        recording.keep(owner)
    (kernel, matrix, *_), paths = run.args, x.shape[1]
    weights, blocks = weight_table(terms, paths), [checked(b, rows, paths) for _, b in terms]
    out = output(out, rows, paths)
    library_for(paths, "combine")
    CKernel(kernel, "iippdippo", may_stop=True)(
        rows, paths, matrix, x, scale, len(blocks), weights, blocks, out
    )
    return out
