"""Trackers, which give each path a memory that is updated after every step."""

from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from .._linalg import Block
from .varying.parameter_values import ParameterValues

type Tracked = Mapping[str, np.ndarray]
"""The memories of some paths, by the names of their trackers. The paths are along the last axis."""


class TrackedPaths(Protocol):
    """What a tracker reads of a stepper."""

    seed: int
    numbers: Sequence[int]

    @property
    def nodal(self) -> Block: ...

    @property
    def parameters(self) -> ParameterValues: ...

    @property
    def tracked(self) -> Tracked: ...


class Tracker:
    """Makes and updates a memory, which is an array of any shape with the paths on its last axis.

    The stepper holds the memory, so it follows its paths through `select`, pilot paths and
    checkpoints. A tracker has no state, since all blocks share it. Its methods are collective.
    """

    def start(self, paths: TrackedPaths, t: float) -> np.ndarray:
        """A new memory for paths that begin at the time t."""
        raise NotImplementedError

    def update(self, memory: np.ndarray, paths: TrackedPaths, start: float, end: float) -> None:
        """Changes the memory in place after a step. An assignment is a step of length 0."""
        raise NotImplementedError

    def whole(self, memory: np.ndarray) -> np.ndarray:
        """As `Unknowns.whole`, for a memory whose rows are spread over the ranks."""
        return memory

    def own(self, whole: np.ndarray) -> np.ndarray:
        """The inverse of `whole`."""
        return whole
