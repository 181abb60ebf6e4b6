"""Each stage of Horner's sum adds its own mixture of all vectors and moments.

Reading many blocks at every stage would take longer than its solve. So one pass over them forms
the mixtures of several stages.
"""

import math
import threading
from collections.abc import Iterator, Sequence

import numpy as np

import sepdes_fenicsx as sx

FEW = 2  # Up to so many moments are read at every stage.
STAGES = 12  # Of one pass. Each takes a block of memory.
PIECE = 100_000  # So many numbers stay in the cache.


class Mixer(threading.local):
    """Each thread keeps its workspace, since fresh pages cost more than the mixing does."""

    def __init__(self) -> None:
        self._memory = np.empty(0)

    def __call__(
        self, weights: np.ndarray, blocks: Sequence[sx.Block], moments: int
    ) -> Iterator[list[tuple[float, sx.Block]]]:
        """For each row of weights, terms that add up to Σ weight · block until the next row."""
        if moments <= FEW:
            yield from (list(zip(row, blocks, strict=True)) for row in weights)
            return
        if len(shapes := {np.shape(block) for block in blocks}) > 1:
            raise ValueError(f"The vectors and moments must have one shape, but have {shapes}.")
        flat = [np.ravel(block) for block in blocks]
        size, piece = len(flat[0]), PIECE // len(flat)
        for rows in np.array_split(weights.copy(), math.ceil(len(weights) / STAGES)):
            if self._memory.size < len(rows) * size:
                self._memory = np.empty(len(rows) * size)
            out = self._memory[: len(rows) * size].reshape(len(rows), size)
            for start in range(0, size, piece):
                part = slice(start, start + piece)
                np.matmul(rows, np.array([one[part] for one in flat]), out=out[:, part])
            yield from ([(1.0, mixture.reshape(blocks[0].shape))] for mixture in out)
