"""The independent Brownian motions behind every noise model."""

import functools
import math
import secrets
import sys
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from .._equation.problem import Problem
from .._errors import integer
from .._linalg import kernels
from .._linalg.kernels import Block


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


def choose_seed(seed: Any, comm: MPI.Intracomm, problem: Problem) -> int:
    """The user's seed, or a fresh one that all ranks share. It is printed if it matters."""
    if seed is not None:
        return integer(seed, "seed", minimum=0)
    seed = comm.bcast(secrets.randbits(48))
    if comm.rank == 0 and (problem._noises or any(e.random for e in problem._equations)):
        print(f"No seed was given. Repeat this with seed={seed}.", file=sys.stderr)
    return seed


def path_generator(seed: int, path: int, species: int) -> np.random.Generator:
    """The generator of a random initial state: independent of the noise, and of other paths."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(1, species, path)))


@functools.lru_cache
def _key(seed: int, stream: int) -> int:
    sequence = np.random.SeedSequence(seed, spawn_key=(0, stream))
    return int(sequence.generate_state(1, np.uint64)[0])
