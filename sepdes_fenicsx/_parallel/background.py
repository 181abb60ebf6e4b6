"""Work that runs beside the rest of a set-up."""

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Protocol

from mpi4py import MPI


class Defer(Protocol):
    def __call__[T](self, work: Callable[[Executor], T], /) -> Callable[[], T]:
        """Starts `work` with a pool of threads, and gives a function that waits for its result."""


def at_once[T](work: Callable[[Executor], T], threads: int = 1) -> Callable[[], T]:
    with ThreadPoolExecutor(threads) as pool:
        result = work(pool)
    return lambda: result


@contextlib.contextmanager
def background(threads: int) -> Iterator[Defer]:
    """The `with` ends when all that it has deferred does, and raises its errors."""
    # A Matrix calls MPI, if only on a communicator of one rank.
    beside = threads > 1 and MPI.Query_thread() == MPI.THREAD_MULTIPLE
    started = list[Future[object]]()

    def defer[T](work: Callable[[Executor], T], /) -> Callable[[], T]:
        if not beside:
            return at_once(work, threads)
        future = runner.submit(at_once, work, threads)
        started.append(future)  # type: ignore[arg-type]
        return lambda: future.result()()

    with ThreadPoolExecutor(1) as runner:
        try:
            yield defer
        finally:
            beside = False
    while started:
        started.pop(0).result()
