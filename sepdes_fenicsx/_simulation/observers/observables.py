"""The observer that measures the observables of every path at every frame."""

from collections.abc import Sequence

import numpy as np

from ..._discretization import ObservableSet
from ..._io import Arrays, Header, StoredCheckpoint
from ..._stepping import WorkerPool
from ..observer_interface import CheckpointPart, Frame, Observer, Progress
from ..run_request import RunRequest


class ObservablesObserver(Observer, CheckpointPart):
    """Holds the values as observables × paths × frames, on every rank."""

    def __init__(self, request: RunRequest, pool: WorkerPool, observables: ObservableSet) -> None:
        self._request, self._pool, self._observables = request, pool, observables
        self.names = observables.names
        self._values = np.zeros((len(self.names), len(request.numbers), len(request.steps)))

    def observe(self, frame: Frame) -> None:
        if self.names:
            parts = self._pool.map(
                lambda b: self._observables.of_paths(frame.time, b), frame.blocks
            )
            rows = self._request.rows(frame.paths)
            self._values[:, rows, frame.number] = np.hstack(self._pool.collect(parts))

    def arrays(self, paths: Sequence[int]) -> dict[str, np.ndarray]:
        """Each observable as paths × frames."""
        rows = self._request.rows(paths)
        return {name: values[rows] for name, values in zip(self.names, self._values, strict=True)}

    def save(self, header: Header, progress: Progress) -> Arrays:
        yield "observables", self._values

    def restore(self, stored: StoredCheckpoint) -> None:
        saved = stored.read("observables")[:, : len(self._request.numbers)]
        for old, new in stored.frames(self._request.steps).items():
            self._values[:, : saved.shape[1], new] = saved[:, :, old]
