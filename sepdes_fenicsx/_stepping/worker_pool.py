"""Shares blocks of paths among threads, and among the groups of ranks that each hold a mesh."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Self, cast

from mpi4py import MPI

import threadpoolctl

from .._errors import BlowUpError
from .._parallel import (
    abort_if_alone,
    check_in,
    cores_and_memory,
    share_errors,
    warn,
    without_size_limit,
)


class WorkerPool:
    """The threads and ranks of one call, as a context manager.

    The ranks of `mesh_comm` are a group, which holds one copy of the mesh. `across_groups` joins
    the ranks that hold the same part of it, and `all_ranks` has all groups. Paths are computed in
    rounds, in which each thread of each group takes one block of at most `width` paths, or
    narrower ones in `lockstep`: that is their width, and the steps after which they take turns.
    """

    def __init__(
        self,
        mesh: MPI.Intracomm,
        all_ranks: MPI.Intracomm,
        threads: int | None,
        width: int,
        lockstep: tuple[int | None, int | None] = (None, None),
    ) -> None:
        all_ranks = mesh if all_ranks.size <= mesh.size else all_ranks
        check_in(all_ranks)
        if len(set(all_ranks.allgather(mesh.size))) > 1:
            raise ValueError(
                "The ranks hold meshes in groups of different sizes. Use sx.split_ranks, or pass "
                "paths_comm=mesh.comm to Simulation."
            )
        self.mesh_comm, self.all_ranks = without_size_limit(mesh), without_size_limit(all_ranks)
        # Collective calls on a split mesh must come in one order, so it gets one thread.
        threads = 1 if mesh.size > 1 else _threads(threads, all_ranks)
        self.across_groups = without_size_limit(
            MPI.Intracomm(all_ranks.Split(mesh.rank, mesh.bcast(all_ranks.rank)))
        )
        self.in_first_group = self.across_groups.rank == 0
        self.is_root = self.in_first_group and mesh.rank == 0
        self._width, self._workers = width, threads * self.across_groups.size
        self.lockstep, self._stack = lockstep, contextlib.ExitStack()
        self._stack.callback(self.across_groups.Free)
        self._stack.enter_context(one_blas_thread())
        self._executor: ThreadPoolExecutor | None = None
        if threads > 1:  # A BLAS that is built on OpenMP has a limit for each thread that calls it.
            executor = ThreadPoolExecutor(threads, initializer=one_blas_thread)
            self._executor = self._stack.enter_context(executor)
        self._stack.enter_context(abort_if_alone(all_ranks))

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: object
    ) -> None:
        self._stack.__exit__(kind, error, error.__traceback__ if error else None)

    def wait(self) -> None:
        """Waits for work that an interruption has left running. The pool takes no more."""
        if self._executor:
            self._executor.shutdown(cancel_futures=True)

    def first_round(self, paths: range) -> range:
        return paths[: self._width * self._workers]

    def rounds(self, paths: range) -> Iterator[range]:
        starts = range(0, len(paths), self._width * self._workers)
        return (self.first_round(paths[start:]) for start in starts)

    def share(self, paths: range, widest: int | None = None) -> list[range]:
        """This group's blocks of the paths. Taken group by group, the blocks are in order."""
        blocks = list[range]()
        for numbers in self.rounds(paths):
            even = math.ceil(len(numbers) / self._workers)
            # Widths that fill vectors are worth a little imbalance.
            width = min(widest or self._width, even if even < 4 else math.ceil(even / 4) * 4)
            blocks += [numbers[start : start + width] for start in range(0, len(numbers), width)]
        count, group = math.ceil(len(blocks) / self.across_groups.size), self.across_groups.rank
        return blocks[group * count : (group + 1) * count]

    def map[S, T](
        self, work: Callable[[S], T], items: Sequence[S], threaded: bool = True
    ) -> list[T]:
        """`work` on each item. A failure in one group is raised in all."""
        with share_errors(self.across_groups), abort_if_alone(self.mesh_comm):
            if self._executor is None or len(items) < 2 or not threaded:
                return [work(item) for item in items]
            futures = [self._executor.submit(work, item) for item in items]
            if errors := [error for future in futures if (error := future.exception())]:
                raise min(errors, key=lambda e: e.time if isinstance(e, BlowUpError) else -1)
            return [future.result() for future in futures]

    def collect[T](self, items: list[T]) -> list[T]:
        """The items of all groups, in order."""
        if self.across_groups.size == 1:
            return items
        return [item for part in self.across_groups.allgather(items) for item in part]

    def gather[T](self, items: list[T]) -> list[T]:
        """The items of all groups on the first group, and none on the others."""
        if self.across_groups.size == 1:
            return items
        return [item for part in self.across_groups.gather(items) or [] for item in part]

    def on_root[T](self, work: Callable[[], T]) -> T:
        """`work` on the first of all ranks alone. All get its result, or its error."""
        with share_errors(self.all_ranks):
            result = work() if self.is_root else None
        return self.all_ranks.bcast(result) if self.all_ranks.size > 1 else cast(T, result)

    def on_first_group[T](self, work: Callable[[], T]) -> T | None:
        """`work` on the first group alone, such as writing files."""
        with share_errors(self.across_groups):
            return work() if self.in_first_group else None


def _threads(asked: int | None, all_ranks: MPI.Intracomm) -> int:
    threads = int(all_ranks.allreduce(asked or cores_and_memory.cores(), min))
    # A step calls MPI, if only on a communicator of one rank.
    if threads > 1 and all_ranks.allreduce(MPI.Query_thread(), min) < MPI.THREAD_MULTIPLE:
        message = (
            f"MPI was started without MPI_THREAD_MULTIPLE, so paths run on one thread, not on "
            f"{threads}. Import sepdes_fenicsx or mpi4py.MPI before DOLFINx and PETSc, and leave "
            "mpi4py.rc.thread_level at 'multiple'. If your MPI is not built for threads, start a "
            "rank for each core. threads=1 accepts it."
        )
        warn(all_ranks, message)
        return 1
    return threads


def one_blas_thread() -> contextlib.AbstractContextManager[object]:
    """Blocks already fill the cores, and BLAS's own threads would compete with them."""
    return _blas().limit(limits=1)


def block_width(rows: int) -> int:
    """Paths per block: 16 fill the vectors; small meshes take more, and huge ones fewer."""
    if rows > 400_000:
        return 8 if rows <= 1_500_000 else 4
    return 16 * min(max(8000 // rows, 1), 128)


@functools.cache
def _blas() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController()
