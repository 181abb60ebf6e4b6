"""The states of paths that are not in memory, from which a checkpoint's paths go on."""

import functools
import io
import itertools
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from ..._stepping import PathState, Scheme, WorkerPool


@dataclass(frozen=True, eq=False)
class SavedBlock:
    """A block of paths on disk. `load` gives the `arrays` of its state by their places."""

    numbers: Sequence[int]
    step: int
    keys: Sequence[str]
    tracked_keys: Sequence[str]
    load: Callable[[int], np.ndarray]

    def state(self, paths: Sequence[int]) -> PathState:
        arrays = map(self.load, itertools.count())
        u = next(arrays)
        memory = {key: next(arrays) for key in self.keys}
        tracked = {key: next(arrays) for key in self.tracked_keys}
        whole = PathState(self.numbers, self.step, u, memory, tracked)
        return whole.select([self.numbers.index(path) for path in paths])


class SavedStates:
    """The latest state of each path, on the first of all ranks, with nodes ordered by id."""

    def __init__(self, pool: WorkerPool, scheme: Scheme) -> None:
        self._pool, self._scheme, self._blocks = pool, scheme, dict[int, SavedBlock]()
        self._file: IO[bytes] | None = None

    def add(self, block: SavedBlock) -> None:
        self._blocks |= dict.fromkeys(block.numbers, block)

    def put(self, state: PathState, folder: Path) -> None:
        """Adds a state. Beyond a few megabytes, states go to a temporary file in that folder."""
        self._file = file = self._file or tempfile.SpooledTemporaryFile(2**22, dir=str(folder))  # noqa: SIM115
        places = []
        for array in state.arrays:
            places.append(file.seek(0, io.SEEK_END))
            np.lib.format.write_array(file, array, allow_pickle=False)
        load = functools.partial(_load, file, places)
        self.add(
            SavedBlock(state.numbers, state.step, list(state.memory), list(state.tracked), load)
        )

    def clear(self) -> None:
        if self._file:
            self._file.close()
        self._file, self._blocks = None, {}

    def leading(self, paths: range, dropped: Collection[int]) -> tuple[range, PathState | None]:
        """The first of these paths that have come equally far, and their state on this rank."""

        def find() -> tuple[range, PathState | None]:
            if not self._blocks:
                return paths, None
            steps = {
                p: s.step if (s := self._blocks.get(p)) else None for p in paths if p not in dropped
            }
            step = next(iter(steps.values()), None)
            alike = range(paths.start, next((p for p in steps if steps[p] != step), paths.stop))
            states = [] if step is None else [*self._states([p for p in alike if p in steps])]
            return alike, PathState.joined(states) if states else None

        alike, state = self._pool.on_root(find)
        return alike, state and state.own(self._scheme.model.unknowns, self._scheme.trackers)

    def states(self, without: Collection[int]) -> Iterator[PathState]:
        """The states of all other paths, block by block. Other ranks than the first get none."""
        return self._states([path for path in sorted(self._blocks) if path not in without])

    def _states(self, paths: Sequence[int]) -> Iterator[PathState]:
        groups = itertools.groupby(paths, self._blocks.__getitem__)
        return (block.state(list(group)) for block, group in groups)


def _load(file: IO[bytes], places: Sequence[int], j: int) -> np.ndarray:
    file.seek(places[j])
    return np.lib.format.read_array(file, allow_pickle=False)
