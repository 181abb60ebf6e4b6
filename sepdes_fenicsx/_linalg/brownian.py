"""The independent Brownian motions behind every noise model."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from . import kernels
from .kernels import Block


@dataclass(frozen=True)
class Brownian:
    """Independent Brownian motions, numbered from 0, over one step of a block of paths.

    An increment depends on nothing but the seed, the path, the time and the motion's number.
    """

    _seed: int
    _stream: int
    _paths: range
    _steps: range
    _noise_dt: float

    @property
    def dt(self) -> float:
        """The length of the step."""
        return len(self._steps) * self._noise_dt

    def increments(self, motions: int | np.ndarray) -> Block:
        """N(0, dt) increments, motions × paths, of the first `motions` or of those numbered."""
        numbers = motions if isinstance(motions, np.ndarray) else int(motions)
        key, scale = _key(self._seed, self._stream), math.sqrt(self._noise_dt)
        return kernels.normals(key, numbers, self._paths, self._steps, scale)


def path_generator(seed: int, path: int, species: int) -> np.random.Generator:
    """The generator of a random initial state: independent of the noise, and of other paths."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1, species, path)))


@functools.lru_cache
def _key(seed: int, stream: int) -> int:
    sequence = np.random.SeedSequence(seed, spawn_key=(0, stream))
    return int(sequence.generate_state(1, np.uint64)[0])
