"""The paths that are in memory and advance together, for `run`, `ensemble` and `start` alike."""

import functools
from collections.abc import Sequence
from typing import Literal

from .._errors import BlowUpError, ToleranceError
from .._registry import is_built_in
from .block_group import BlockGroup, PluginWarnings
from .block_stepper import Scheme
from .failed_paths import find_failed_paths
from .path_state import PathState, compact
from .separate_paths import PathStepper, make_stepper
from .step_replay import ReplayCache
from .worker_pool import WorkerPool


class ActivePaths(BlockGroup[PathStepper]):
    """The paths `numbers` of a seed. `on_failure` says what happens when one of them blows up.

    - "raise": the error of the earliest is raised at once.
    - "drop": the path joins the `dropped`, with its time, and the others go on.
    - "finish lower": the lowest such path is the `failure`, and only lower paths go on.

    `dropped` and `failure` stay when other paths are started.
    """

    def __init__(
        self,
        pool: WorkerPool,
        scheme: Scheme,
        seed: int,
        on_failure: Literal["raise", "drop", "finish lower"],
    ) -> None:
        warnings = PluginWarnings()
        # Another integrator might read something in `bind` that has changed since the last call.
        replays = scheme.replays if is_built_in(scheme.integrator) else ReplayCache()
        self._stepper = functools.partial(
            make_stepper, scheme, seed, warn=warnings.met.add, replays=replays
        )
        super().__init__(pool, self._stepper, warnings)
        _, self._longest_stride = pool.lockstep
        self.numbers: Sequence[int] = range(0)
        self._on_failure, self.dropped = on_failure, dict[int, float]()
        self.failure: BlowUpError | None = None
        self.unsolved: BlowUpError | None = None  # One that was dropped as a solver gave up.

    def kept(self, numbers: Sequence[int]) -> Sequence[int]:
        """Those of these paths that have not been given up."""
        if not (self.dropped or self.failure):
            return numbers
        wanted = [p for p in numbers if not self.failure or p < self.failure.path]
        return compact([p for p in wanted if p not in self.dropped])

    def start(self, numbers: Sequence[int], state: PathState | None = None) -> None:
        """Replaces the paths by these, at time 0 or in a `state` that has all that are kept.

        `rows` then has the places in `numbers` of each of this rank's blocks.
        """
        self.numbers, self.step, self.blocks = numbers, state.step if state else 0, []
        self.rows = self.pool.share(range(len(numbers)), self.pool.lockstep[0])
        columns = {path: i for i, path in enumerate(state.numbers if state else ())}

        def make_block(paths: Sequence[int]) -> PathStepper:
            return self._stepper(paths, state and state.select([columns[p] for p in paths]))

        shares = [self.kept(compact(numbers[rows.start : rows.stop])) for rows in self.rows]
        self.blocks = self.pool.map(make_block, [*filter(None, shares)], threaded=False)

    def _advance_blocks(self) -> None:
        while failures := [error for found in self.collect(self._attempt) for error in found]:
            if self._on_failure == "raise":
                raise min(failures, key=lambda error: error.time)
            if self._on_failure == "drop":
                self.dropped |= {error.path: error.time for error in failures}
                unsolved = (error for error in failures if isinstance(error, ToleranceError))
                self.unsolved = self.unsolved or next(unsolved, None)
            else:
                self.failure = min(failures, key=lambda error: error.path)
            self.blocks = [*filter(None, self.map(self._survivors, threaded=False))]

    def _attempt(self, block: PathStepper) -> list[BlowUpError]:
        """Steps that fail are taken back: a backend need not have done them for the other paths."""
        if block.index == self.step:
            return []
        before = block.state()
        try:
            block.advance_to(self.step)
        except (BlowUpError, ToleranceError):
            failures = block.failures or find_failed_paths(
                block, before, self._on_failure == "drop"
            )
            if not failures:
                raise
            block.restore(before)
            return failures
        return []

    def _survivors(self, block: PathStepper) -> PathStepper | None:
        kept = self.kept(block.numbers)
        if len(kept) in (0, len(block.numbers)):
            return block if kept else None
        if (state := block.state()).indivisible:  # The other paths must then start again.
            return self._stepper(kept)
        return self._stepper(kept, state.select([block.numbers.index(path) for path in kept]))
