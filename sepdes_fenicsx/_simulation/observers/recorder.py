"""The observers that record whole paths: their base class, and the one that uses memory."""

import abc

import numpy as np

from ..._errors import TooLargeError
from ..._io import Arrays, Header, StoredCheckpoint, node_order
from ..._linalg import Block
from ..._parallel import cores_and_memory, gather
from ..._stepping import PathStepper, Scheme, WorkerPool
from ..observer_interface import CheckpointPart, Frame, Observer, Progress
from ..recorded_quantities import RecordedQuantity
from ..run_request import RunRequest


class Recorder(Observer, CheckpointPart, abc.ABC):
    """Records each quantity as paths × frames × nodes, with the nodes in their `NodeOrder`.

    W is the sum of its increments from frame to frame. They depend on nothing but the seed, the
    path and the steps, so they are drawn again here and the paths need not carry them.
    """

    def __init__(self, request: RunRequest, pool: WorkerPool, scheme: Scheme) -> None:
        self._request, self._pool, self._scheme = request, pool, scheme
        self._order = node_order(scheme.model.unknowns).order

    def observe(self, frame: Frame) -> None:
        pool, project = self._pool, self._scheme.model.points.project
        blocks = pool.map(lambda block: self._fields(block, frame.number), frame.blocks)
        for name, quantity in self._request.recorded.items():
            parts = [project(b[quantity]) if quantity.is_noise else b[quantity] for b in blocks]
            parts = pool.gather([gather(self._scheme.model.unknowns.comm, p) for p in parts])
            values = np.hstack(parts)[self._order].T if pool.is_root else np.empty(0)
            self._store(name, frame, values, quantity.is_noise and frame.number > 0)

    @abc.abstractmethod
    def arrays(self, progress: Progress) -> dict[str, np.ndarray]:
        """The recording of the finished paths. Call it once, at the end."""

    @abc.abstractmethod
    def _store(self, name: str, frame: Frame, values: np.ndarray, is_increment: bool) -> None:
        """Takes paths × nodes from the first of all ranks. An increment adds to the last frame."""

    def _fields(self, block: PathStepper, frame: int) -> dict[RecordedQuantity, Block]:
        """The species at the nodes, and the noises' increments at the points."""
        scheme, model, steps = self._scheme, self._scheme.model, self._request.steps
        species = enumerate(model.unknowns.split(block.nodal))
        fields = {RecordedQuantity(False, i): u for i, u in species}
        if noises := [q for q in self._request.recorded.values() if q.is_noise]:
            dW = np.zeros((model.increments.rows, len(block.numbers)))
            for span, noise_dt in scheme.grid.noise_spans(steps[max(frame - 1, 0)], steps[frame]):
                dW += model.increments(block.seed, block.numbers, span, noise_dt)
            fields |= {noise: model.increments.parts(dW, noise.number)[0] for noise in noises}
        return fields


class MemoryRecorder(Recorder):
    """Keeps the whole recording in the memory of every rank, and in the checkpoint."""

    def __init__(self, request: RunRequest, pool: WorkerPool, scheme: Scheme) -> None:
        super().__init__(request, pool, scheme)
        names = list(request.recorded)
        shape = paths, frames, nodes = len(request.numbers), len(request.steps), len(self._order)
        needed = 8 * len(names) * paths * frames * nodes
        spare = 0.8 * cores_and_memory.memory(pool.all_ranks)  # The paths need some too.
        if needed > spare:
            each = " on each rank" * (pool.all_ranks.size > 1)
            raise TooLargeError(
                f"The recording of {names}, with {paths} paths × {frames} times × {nodes} "
                f"nodes, needs {needed / 1e9:.3g} GB of memory{each}, and {spare / 1e9:.3g} GB "
                "can be spared. Stream it to a file with record_to='paths.h5', or record less: "
                "fewer names, or a larger every."
            )
        self._arrays = {name: np.zeros(shape) for name in names}
        self._rows_begun = 0

    def _store(self, name: str, frame: Frame, values: np.ndarray, is_increment: bool) -> None:
        if self._pool.all_ranks.size > 1:
            values = self._pool.all_ranks.bcast(values)
        array, rows, k = self._arrays[name], self._request.rows(frame.paths), frame.number
        array[rows, k] = array[rows, k - 1] + values if is_increment else values
        self._rows_begun = max(self._rows_begun, int(rows[-1]) + 1)

    def arrays(self, progress: Progress) -> dict[str, np.ndarray]:
        rows = self._request.rows(progress.finished)
        for array in self._arrays.values():  # In place, as there may be no room for a copy.
            for row in np.flatnonzero(rows != np.arange(len(rows))):
                array[row] = array[rows[row]]
        return {name: array[: len(rows)] for name, array in self._arrays.items()}

    def save(self, header: Header, progress: Progress) -> Arrays:
        for i, array in enumerate(self._arrays.values()):
            for k in range(array.shape[1]):
                yield f"recorded/{i}/{k}", array[: self._rows_begun, k]

    def restore(self, stored: StoredCheckpoint) -> None:
        for i, array in enumerate(self._arrays.values()):
            for old, new in stored.frames(self._request.steps).items():
                saved = stored.read(f"recorded/{i}/{old}")[: len(array)]
                array[: len(saved), new], self._rows_begun = saved, len(saved)
