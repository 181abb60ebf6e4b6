"""Advances several blocks of paths side by side, on the threads and ranks of a worker pool."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Protocol

from mpi4py import MPI

from .._errors import AccuracyWarning
from .._parallel import warn
from .worker_pool import WorkerPool

PAUSE = 0.25  # Seconds between pauses.
MAX_GROWTH = 32  # Of the steps between two pauses. The first steps may be cheaper than later ones.


class Stepper(Protocol):
    def advance_to(self, index: int) -> None: ...


@dataclass
class PluginWarnings:
    """The messages of `System.warn` in one call. Threads add to `met`, which is this rank's."""

    met: set[str] = field(default_factory=set)
    shown: set[str] = field(default_factory=set)

    def show(self, comm: MPI.Intracomm) -> None:
        """Warns of each message that any rank has met since the last time. Collective."""
        for message in sorted(set[str]().union(*comm.allgather(self.met - self.shown))):
            self.shown.add(message)
            warn(comm, message, AccuracyWarning)

    def clear(self) -> None:
        self.met.clear()
        self.shown.clear()


class BlockGroup[B: Stepper]:
    """Paths that have all taken `step` steps. `blocks` holds this rank's share of them.

    `make_block` builds a block at time 0 from the numbers of its paths.
    """

    def __init__(
        self,
        pool: WorkerPool,
        make_block: Callable[[range], B],
        warnings: PluginWarnings | None = None,
    ) -> None:
        self.pool, self.warnings = pool, warnings or PluginWarnings()
        self._make_block, self._stride = make_block, 1
        self._longest_stride: int | None = None
        self.step, self.blocks = 0, list[B]()

    def start(self, numbers: range) -> None:
        """Replaces the paths by these."""
        self.step, self.blocks = 0, []  # The old ones go first, to free their memory.
        self.blocks = self.pool.map(self._make_block, self.pool.share(numbers), threaded=False)

    def advance(self, until: int) -> Iterator[int]:
        """Goes on to that step. It pauses a few times a second, and yields the steps just taken."""
        while self.step < until:
            started, count = time.monotonic(), min(self._stride, until - self.step)
            count = min(count, self._longest_stride or count)
            self.step += count
            self._advance_blocks()
            seconds = self.pool.all_ranks.allreduce(time.monotonic() - started, max)
            steps_in_a_pause = int(count * PAUSE / max(seconds, 1e-6))
            self._stride = max(1, min(steps_in_a_pause, MAX_GROWTH * self._stride))
            self.warnings.show(self.pool.all_ranks)
            yield count

    def map[T](self, work: Callable[[B], T], threaded: bool = True) -> list[T]:
        """`work` on each of this rank's blocks."""
        return self.pool.map(work, self.blocks, threaded)

    def collect[T](self, work: Callable[[B], T]) -> list[T]:
        """`work` on the blocks of all groups of ranks, in the order of the paths."""
        return self.pool.collect(self.map(work))

    def _advance_blocks(self) -> None:
        self.map(lambda block: block.advance_to(self.step))
