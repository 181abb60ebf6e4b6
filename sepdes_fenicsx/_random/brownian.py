"""The independent Brownian motions behind every noise model."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg import Block, kernels, restrictions

type MotionNumbers = int | np.ndarray
"""How many motions, counted from 0, or an array of their numbers."""

FIELD_STREAM = 2**40  # Random fields and parameters draw from it and above, and no noise does.
WEIGHT_CHUNK = 64  # So many parts of a step have their weights computed together.


class RecordedSeed:
    """Stands for the seed in a recorded step, which can then be replayed with any seed."""

    def __init__(self) -> None:
        self._seed, self._keys = -1, dict[tuple[int, ...], np.ndarray]()

    def key(self, use: tuple[int, ...]) -> Any:
        return kernels.RecordedArray(self._keys.setdefault(use, np.zeros(1, np.uint64)))

    def set(self, seed: int) -> None:
        if seed != self._seed:
            self._seed = -1  # In case Ctrl-C leaves only some of the keys set.
            for use, key in self._keys.items():
                key[0] = _key(seed, *use)
            self._seed = seed


@dataclass(eq=False)  # One is made for each step, and a frozen class is slow to make.
class Brownian:
    """Independent Brownian motions, numbered from 0, over one step of a block of paths.

    An increment depends on nothing but the seed, the path, the time and the motion's number.

    Example:
        >>> def bind(self, space):  # Of the noise W(x, t) = β₀(t) + x β₁(t).
        ...     modes = np.vander(space.points[0], 2, increasing=True)
        ...     def sample(brownian):
        ...         return modes @ brownian.increments(2)
        ...     return sx.Sampler(sample, lambda: np.sum(modes**2, axis=1))
    """

    _seed: int | RecordedSeed
    _stream: int
    _paths: Sequence[int]
    _steps: range
    _noise_dt: float
    _draw: int = 0  # Above 0, an independent copy of all the motions.
    _node: int = 1  # Above 1, independent motions for the Brownian bridge at this node of its tree.

    @property
    def dt(self) -> float:
        """The length of the step."""
        return len(self._steps) * self._noise_dt

    def increments(self, motions: MotionNumbers) -> Block:
        """Gives the increments of some of the motions over the step.

        Args:
            motions: how many motions, counted from 0, or an array of their numbers.

        Returns:
            Independent N(0, dt) numbers, motions × paths.
        """
        return self._normals(0, motions, self._steps)

    def moments(self, motions: MotionNumbers, count: int) -> np.ndarray:
        """Gives the integrals ∫ p_k dβ of the step's Legendre polynomials p_k.

        Args:
            motions: how many motions, counted from 0, or an array of their numbers.
            count: how many polynomials. The first gives the increment.

        Returns:
            Independent N(0, dt) numbers, count × motions × paths.
        """
        first = self.increments(motions)
        out = np.zeros((count, first.size))
        for start in range(0, len(self._steps), WEIGHT_CHUNK):
            weights = _weights(count, len(self._steps), start)
            for step, matrix in zip(self._steps[start:], weights, strict=False):
                span = range(step, step + 1)
                own = [self._normals(j, motions, span).ravel() for j in range(matrix.shape[1])]
                out += matrix @ np.array(own)
        out[0] = first.ravel()
        return out.reshape(count, *first.shape)

    def _normals(self, moment: int, motions: MotionNumbers, steps: range) -> Block:
        """The sum of one moment of each of these steps of noise_dt."""
        seed, use = self._seed, (self._stream, self._draw, moment, self._node)
        key = seed.key(use) if isinstance(seed, RecordedSeed) else _key(seed, *use)
        return kernels.normals(key, motions, self._paths, steps, math.sqrt(self._noise_dt))


@dataclass(eq=False)
class _HigherMoment(Brownian):
    """Brownian motions that give a sampler their Legendre moment k in place of the increment."""

    _k: int = 0
    _all_moments: Callable[[MotionNumbers], np.ndarray] | None = None

    def increments(self, motions: MotionNumbers) -> Block:
        if self._all_moments is None or len(self._steps) == 1:
            return self._normals(self._k, motions, self._steps)
        return self._all_moments(motions)[self._k].copy()


def higher_moments(brownian: Brownian, count: int) -> Iterator[Brownian]:
    """Brownian motions whose increments are the moments 1 to count − 1 of these."""
    known: dict[int | bytes, np.ndarray] = {}

    def shared(motions: MotionNumbers) -> np.ndarray:
        key = motions.astype(np.int64).tobytes() if isinstance(motions, np.ndarray) else motions
        if key not in known:
            known[key] = brownian.moments(motions, count)
        return known[key]

    fields = {field.name: getattr(brownian, field.name) for field in dataclasses.fields(brownian)}
    return (_HigherMoment(**fields, _k=k, _all_moments=shared) for k in range(1, count))


class PrescribedBrownian(Brownian):
    """A step of length 1 for so many `paths`, with increments that are not simply drawn.

    `prescribed` gives them as a new block, from an array of the motions' numbers.
    """

    def __init__(self, paths: int, prescribed: Callable[[np.ndarray], Block]) -> None:
        super().__init__(0, FIELD_STREAM, range(paths), range(1), 1.0)
        self._prescribed = prescribed

    def increments(self, motions: MotionNumbers) -> Block:
        listed = np.asarray(motions, np.int64)
        return self._prescribed(listed.ravel() if listed.ndim else np.arange(int(listed)))


def path_array(paths: Sequence[int]) -> np.ndarray:
    """The numbers of paths. NumPy would read a range number by number."""
    if isinstance(paths, range):
        return np.arange(paths.start, paths.stop, paths.step)
    return np.array(paths, int)


def path_generator(seed: int, path: int, species: int) -> np.random.Generator:
    """The generator of a random initial state: independent of the noise, and of other paths."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1, species, path)))


@functools.lru_cache(64)
def _weights(count: int, parts: int, start: int) -> np.ndarray:
    """The maps from the parts' moments to the step's, less those that rounding would hide."""
    weights = restrictions(count, np.arange(start, min(start + WEIGHT_CHUNK, parts) + 1) / parts)
    return weights[:, :, : np.flatnonzero(np.abs(weights).max(axis=(0, 1)) > 1e-13)[-1] + 1]


@functools.lru_cache(1024)
def _key(seed: int, stream: int, draw: int, moment: int, node: int) -> int:
    spawn: tuple[int, ...] = (3, stream, draw, moment) if draw or moment else (0, stream)
    if node > 1:
        spawn = (4, stream, draw, moment, node)
    return int(np.random.SeedSequence(seed, spawn_key=spawn).generate_state(1, np.uint64)[0])
