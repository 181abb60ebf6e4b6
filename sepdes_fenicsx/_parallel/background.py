"""Work that runs beside the rest of a set-up."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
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
    waits = list[Callable[[], object]]()

    def defer[T](work: Callable[[Executor], T], /) -> Callable[[], T]:
        if not beside:
            return at_once(work, threads)
        # The pool's last thread starts when the caller's has nothing else to do.
        cores = threading.Semaphore(threads - 1)
        future = runner.submit(_pooled, work, threads, cores)

        def wait() -> T:
            if not future.done():
                cores.release()
            return future.result()

        waits.append(wait)
        return wait

    with ThreadPoolExecutor(1) as runner:
        try:
            yield defer
        finally:
            beside = False
        while waits:
            waits.pop(0)()


def _pooled[T](work: Callable[[Executor], T], threads: int, cores: threading.Semaphore) -> T:
    with ThreadPoolExecutor(threads, initializer=cores.acquire) as pool:
        try:
            return work(pool)
        finally:
            cores.release()
