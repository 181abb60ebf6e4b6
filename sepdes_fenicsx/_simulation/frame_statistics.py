"""Accumulates the statistics of each frame over the rounds of paths."""

import tempfile
import weakref
from pathlib import Path

import numpy as np

from .._discretization import Unknowns
from .._io import Arrays, Header, StoredCheckpoint
from .._statistics import Summary
from .._stepping import WorkerPool
from .observer_interface import CheckpointPart, Frame, Progress
from .run_request import RunRequest


class SummaryStore:
    """A Summary for each frame. Beyond a few megabytes they are kept in a temporary file.

    `counts` has the number of paths in each.
    """

    def __init__(self, width: int, rows: int, folder: Path | None) -> None:
        self._width, self._size = width, 8 * width * rows
        self.counts, self._slots = dict[int, int](), dict[int, int]()
        self.file = tempfile.SpooledTemporaryFile(2**23, dir=str(folder) if folder else None)  # noqa: SIM115
        weakref.finalize(self, self.file.close)  # A call may be refused before it is entered.

    def get(self, frame: int) -> Summary:
        self.file.seek(self._size * self._slots[frame])
        values = np.frombuffer(self.file.read(self._size))
        return Summary(self.counts[frame], [*values.reshape(self._width, -1)])

    def put(self, frame: int, summary: Summary) -> None:
        self.file.seek(self._size * self._slots.setdefault(frame, len(self._slots)))
        self.file.write(np.array(summary.values).tobytes())
        self.counts[frame] = summary.paths

    def clear(self) -> None:
        self.counts, self._slots = {}, {}


class FrameStatistics(CheckpointPart):
    """The first group of ranks keeps all frames if there is output, and otherwise the last.

    The current round is kept apart until it has finished, since it may yet lose a path. A single
    run needs only its latest frame. The methods are collective, but for `count` and `fields`.
    """

    def __init__(self, request: RunRequest, pool: WorkerPool, unknowns: Unknowns) -> None:
        self._request, self._pool, self._unknowns = request, pool, unknowns
        self._statistics, self._last = request.statistics, len(request.steps) - 1
        layout = (self._statistics.width, unknowns.rows, request.output and request.output.parent)
        self._finished, self._current = SummaryStore(*layout), SummaryStore(*layout)

    def add(self, frame: Frame) -> None:
        if not self._keeps(frame.number):
            return
        pool, statistics = self._pool, self._statistics
        parts = pool.gather(pool.map(statistics.of_paths, frame.blocks))
        if not self._request.ensemble:
            self.clear()
        pool.on_first_group(lambda: self._current.put(frame.number, statistics.merge(parts)))

    def finish_round(self) -> None:
        def merge() -> None:
            for frame in self._current.counts:
                self._finished.put(frame, self._summary(frame))
            self.clear_round()

        self._pool.on_first_group(merge)

    def current_round_counts(self, paths: int) -> bool:
        """Whether each frame of the current round has just so many paths."""
        return self._pool.on_root(lambda: {*self._current.counts.values()} <= {paths})

    def finished_rounds_count(self, paths: int) -> bool:
        """Whether each frame of the finished rounds has just so many paths."""
        return self._pool.on_root(lambda: {*self._finished.counts.values()} <= {paths})

    def clear_round(self) -> None:
        self._current.clear()

    def clear(self) -> None:
        self._current.clear()
        self._finished.clear()

    def close(self) -> None:
        with self._finished.file, self._current.file:
            pass

    def count(self, frame: int) -> int:
        """The number of paths that have passed this frame."""
        return sum(store.counts.get(frame, 0) for store in (self._finished, self._current))

    def fields(self, frame: int) -> dict[str, np.ndarray]:
        fields = self._statistics.fields(self._summary(frame))
        return fields if self._request.ensemble else {"path": fields["path"]}

    def final_fields(self) -> dict[str, np.ndarray]:
        """The fields of the last frame, on all groups of ranks."""
        fields = self._pool.on_first_group(lambda: self.fields(self._last))
        return self._pool.across_groups.bcast(fields)

    def save(self, header: Header, progress: Progress) -> Arrays:
        current = self._current.counts if progress.active else {}
        header["counts"] = []
        for frame in sorted({*self._finished.counts, *current}):
            summary = self._summary(frame) if current else self._finished.get(frame)
            header["counts"].append([frame, summary.paths])
            yield f"frame/{frame}", self._unknowns.whole(np.transpose(summary.values))

    def restore(self, stored: StoredCheckpoint) -> None:
        frames = stored.frames(self._request.steps)
        for old, count in stored.header["counts"] if self._pool.in_first_group else []:
            if old in frames and self._keeps(frames[old]):
                values = self._unknowns.own(stored.read(f"frame/{old}"))
                self._finished.put(frames[old], Summary(count, [*values.T]))

    def _keeps(self, frame: int) -> bool:
        return bool(self._request.output) or frame == self._last

    def _summary(self, frame: int) -> Summary:
        stores = [store for store in (self._finished, self._current) if frame in store.counts]
        return self._statistics.merge([store.get(frame) for store in stores])
