"""Samples the noise of several steps in one block, where that is most of a step's work.

For one path, a correlated noise at all quadrature points spends its time reading its own matrix
from memory. Several columns then cost little more than one.
"""

from collections.abc import Sequence

import numpy as np

from .._discretization import DiscreteModel
from .._linalg import Block
from .._random import Brownian, MotionNumbers
from .._registry import is_built_in
from .time_grid import TimeGrid

COLUMNS = 8
MIN_ROWS, MAX_ROWS = 20_000, 2_000_000  # Fewer stay in the cache, and more would fill the memory.


class BatchedNoise:
    """Gives the increments of the paths `numbers` by the number of their step.

    A step is always in the same batch, so its increment does not depend on where a run pauses.
    """

    def __init__(
        self, model: DiscreteModel, grid: TimeGrid, seed: int, numbers: Sequence[int]
    ) -> None:
        self._increments, self._grid = model.increments, grid
        self._seed, self._numbers = seed, numbers
        self._size, self._ready = COLUMNS // len(numbers), dict[int, Block]()

    @staticmethod
    def pays(model: DiscreteModel, paths: int) -> bool:
        increments, unknowns = model.increments, model.unknowns
        return (
            max(MIN_ROWS, 4 * unknowns.total) <= increments.rows <= MAX_ROWS
            and 4 * paths <= COLUMNS
            and unknowns.comm.size == 1
            and bool(increments.samplers)
            and all(sampler.covariance for sampler in increments.samplers)
            and all(is_built_in(noise.model) for noise in model.equations.noises)
        )

    def __call__(self, index: int) -> Block:
        if index not in self._ready:
            # The first steps come one by one, so that a short run samples nothing in vain.
            size = self._size if index >= self._size else 1
            first = max(index - index % size, self._grid.piece(index).first)
            self._ready = dict(enumerate(self._sample(first, index - index % size + size), first))
        return self._ready.pop(index)

    def _sample(self, first: int, stop: int) -> list[Block]:
        increments, paths, noise_dt = self._increments, self._numbers, self._grid.noise_dt(first)
        spans = [span for _, _, span in self._grid.equal_steps(first, stop)]
        by_step = [increments.motions(self._seed, paths, span, noise_dt) for span in spans]
        motions = [*map(_SideBySide, zip(*by_step, strict=True))]
        joined = increments.sample(motions, len(spans) * len(paths))
        return [np.ascontiguousarray(part) for part in np.hsplit(joined, len(spans))]


class _SideBySide(Brownian):
    """The motions of several steps, as one step with the paths of each in turn."""

    def __init__(self, steps: Sequence[Brownian]) -> None:
        self._parts = steps

    def increments(self, motions: MotionNumbers) -> Block:
        return np.hstack([part.increments(motions) for part in self._parts])
