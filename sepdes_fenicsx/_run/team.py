"""Shares blocks of paths among threads, and among the groups of ranks that each hold a mesh."""

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from mpi4py import MPI

import threadpoolctl
from tqdm.auto import tqdm

from .._errors import BlowUpError
from .._parallel import cores, together


class Team:
    """The workers of one call. `across` joins the ranks that hold the same part of the mesh."""

    def __init__(
        self,
        mesh: MPI.Intracomm,
        everyone: MPI.Intracomm,
        across: MPI.Intracomm,
        threads: int,
        width: int,
    ) -> None:
        self.mesh, self.everyone, self.across = mesh, everyone, across
        self.leads = across.rank == 0
        self.is_root = self.leads and mesh.rank == 0
        self._width, self._workers = width, threads * across.size
        self._pool = ThreadPoolExecutor(threads) if threads > 1 else None

    def waves(self, paths: range) -> Iterator[range]:
        """Runs of paths that advance together, one block for each worker."""
        size = self._width * self._workers
        return (paths[start : start + size] for start in range(0, len(paths), size))

    def share(self, wave: range) -> list[range]:
        """This group's blocks of a wave. Taken group by group, the blocks are in order."""
        even = max(1, math.ceil(len(wave) / self._workers))
        # Widths that fill vectors are worth a little imbalance.
        width = min(self._width, even if even < 4 else math.ceil(even / 4) * 4)
        blocks = [wave[start : start + width] for start in range(0, len(wave), width)]
        count = math.ceil(len(blocks) / self.across.size)
        return blocks[self.across.rank * count : (self.across.rank + 1) * count]

    def map[T](self, work: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
        """`work` on each item, in threads. A failure in one group is raised in all."""
        with together(self.across):
            if self._pool is None or len(items) < 2:
                return [work(item) for item in items]
            futures = [self._pool.submit(work, item) for item in items]
            if errors := [error for future in futures if (error := future.exception())]:
                raise min(errors, key=lambda e: e.time if isinstance(e, BlowUpError) else -1)
            return [future.result() for future in futures]

    def collect[T](self, items: list[T]) -> list[T]:
        """The items of all groups, in order."""
        if self.across.size == 1:
            return items
        return [item for part in self.across.allgather(items) for item in part]

    def lead[T](self, work: Callable[[], T]) -> T | None:
        """`work` on the first group alone, such as writing files."""
        with together(self.across):
            return work() if self.leads else None

    def progress(self, total: int | None, shown: bool | None, unit: str = "step") -> tqdm:
        """One bar for all ranks. By default it appears once the work proves to be long."""
        return tqdm(
            total=total,
            unit=unit,
            unit_scale=True,
            disable=shown is False
            or not self.is_root
            or (shown is None and MPI.COMM_WORLD.rank > 0),
            delay=0 if shown else 3,
            mininterval=0.2 if sys.stderr.isatty() or shown else 10,
        )


@contextlib.contextmanager
def assemble_team(
    mesh: MPI.Intracomm, everyone: MPI.Intracomm, threads: int | None, width: int
) -> Iterator[Team]:
    """A team on `everyone`, which must consist of groups like the mesh's communicator."""
    if everyone.size <= mesh.size:
        everyone = mesh
    elif len(set(everyone.allgather(mesh.size))) > 1:
        raise ValueError(
            "The ranks hold meshes in groups of different sizes. Use sx.split_ranks, or pass "
            "paths_comm=mesh.comm to Simulation."
        )
    across = MPI.Intracomm(everyone.Split(mesh.rank, mesh.bcast(everyone.rank)))
    # Collective calls on a split mesh must come in one order, so it gets one thread.
    available = cores(everyone)
    count = 1 if mesh.size > 1 else everyone.allreduce(threads or available, min)
    team = Team(mesh, everyone, across, count, width)
    try:
        with one_blas_thread():
            yield team
    finally:
        if team._pool:
            team._pool.shutdown()
        across.Free()


def one_blas_thread() -> contextlib.AbstractContextManager:
    """Blocks already fill the cores, and BLAS's own threads would compete with them."""
    return _blas().limit(limits=1)


def block_width(rows: int) -> int:
    """Paths per block: 16 fill the vectors; small meshes take more, and huge ones fewer."""
    if rows > 400_000:
        return 8 if rows <= 1_500_000 else 4
    return 16 * min(max(8000 // rows, 1), 32)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
