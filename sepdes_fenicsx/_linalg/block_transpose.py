"""Redistributes a block that ranks share by rows so that they share it by paths, and back."""

import functools
from collections.abc import Callable, Iterator

from mpi4py import MPI

import numpy as np
import scipy.sparse

from .._parallel import share_errors, without_size_limit
from . import kernels
from .distributed_csr import DistributedCsr
from .kernels.blocks import Block, FusedMap, Map, as_fused_map

type Message = tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]


class BlockTranspose:
    """Gives each rank all the rows of some paths of a split block. Every method is collective.

    This rank has `rows` of the split block, which hold some `fields` in turn. A whole block also
    holds them in turn, with the rows of each field in the order of the ranks.
    """

    def __init__(self, comm: MPI.Intracomm, rows: int, fields: int = 1) -> None:
        self.comm, self._rows, self._fields = comm, rows, fields
        self._counts = np.array(comm.allgather(rows // fields))
        self._starts = np.cumsum(self._counts) - self._counts
        self._total = fields * int(self._counts.sum())

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Where the rows of all ranks, joined in their order, are in a whole block."""
        whole = np.arange(self._total).reshape(self._fields, -1)
        return np.concatenate([part.ravel() for part in np.hsplit(whole, self._starts[1:])])

    def matrix(
        self, matrix: DistributedCsr, operand: "BlockTranspose | None" = None
    ) -> DistributedCsr:
        """The whole matrix on each rank. If it is not square, it acts on blocks of `operand`."""
        joined = scipy.sparse.vstack(
            without_size_limit(self.comm).allgather(matrix.csr), format="csr"
        )
        columns = (operand or self).places[joined.indices].astype(joined.indices.dtype)
        joined = scipy.sparse.csr_array((joined.data, columns, joined.indptr), joined.shape)
        return DistributedCsr(joined[np.argsort(self.places)])

    def block(self, block: Block) -> Block:
        """The whole block on each rank, with all its columns."""
        return np.concatenate(without_size_limit(self.comm).allgather(block))[
            np.argsort(self.places)
        ]

    def call(self, work: Callable[..., Block], *blocks: Block) -> Block:
        """Calls `work` on each rank's paths of the whole blocks. All ranks raise its errors."""
        paths = kernels.checked(blocks[0], self._rows).shape[1]
        widths = _widths(paths, self.comm.size)
        local = [self._by_paths(kernels.checked(b, self._rows, paths), widths) for b in blocks]
        result = local[0]
        with share_errors(self.comm):
            if result.size:
                result = kernels.checked(work(*local), *result.shape)
        return self._by_rows(result, widths)

    def solver(self, make: Callable[[], Map]) -> FusedMap:
        """The `product` of the map that each rank makes. All ranks raise its errors."""
        with share_errors(self.comm):
            return self.product(make())

    def product(self, whole: Map) -> FusedMap:
        """Applies a linear map of whole blocks to split ones."""
        return as_fused_map(functools.partial(self.call, whole))

    def _by_paths(self, block: Block, widths: np.ndarray) -> Block:
        whole = kernels.empty(self._total, widths[self.comm.rank])
        for split, joined, copies in self._messages(block, whole, widths):
            for columns, piece in copies:
                piece[:] = columns
            self.comm.Alltoallv(split, joined)
        return whole

    def _by_rows(self, whole: Block, widths: np.ndarray) -> Block:
        block = kernels.empty(self._rows, widths.sum())
        for split, joined, copies in self._messages(block, whole, widths):
            self.comm.Alltoallv(joined, split)
            for columns, piece in copies:
                columns[:] = piece
        return block

    def _messages(
        self, block: Block, whole: Block, widths: np.ndarray
    ) -> Iterator[tuple[Message, Message, list[tuple[Block, Block]]]]:
        """For each field: both sides of the exchange, and where to copy each rank's columns.

        They are copied to a buffer, except this rank's own, which go straight to the whole block.
        """
        this_rank, count, ends = self.comm.rank, self._rows // self._fields, np.cumsum(widths)
        sent, received = count * widths, self._counts * widths[this_rank]
        sent[this_rank] = received[this_rank] = 0
        buffer, starts = np.empty(sent.sum()), np.cumsum(sent) - sent
        for part, joined in zip(*(np.split(b, self._fields) for b in (block, whole)), strict=True):
            copies = []
            for rank in np.flatnonzero(widths):
                own = joined[self._starts[this_rank] :][:count]
                piece = own if rank == this_rank else buffer[starts[rank] :][: sent[rank]]
                row = f"V{8 * widths[rank]}"  # NumPy copies short rows faster as single items.
                columns = part[:, ends[rank] - widths[rank] : ends[rank]]
                copies.append((columns.view(row), piece.reshape(columns.shape).view(row)))
            yield (
                (buffer, (sent, starts)),
                (joined, (received, self._starts * widths[this_rank])),
                copies,
            )


def _widths(paths: int, ranks: int) -> np.ndarray:
    """The paths of each rank. Widths that fill SIMD vectors are worth a little imbalance."""
    even = -(-paths // ranks)
    width = even if even < 4 else -(-even // 4) * 4
    return np.clip(paths - width * np.arange(ranks), 0, width)
