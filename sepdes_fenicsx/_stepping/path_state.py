"""A copy of the state of some paths, from which a stepper can go on."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from .._discretization import Tracked, Tracker, Unknowns
from .._errors import PluginError
from .._linalg import Block


@dataclass(frozen=True)
class PathState:
    """The paths `numbers` after `step` steps. They are along the last axis of each array.

    `memory` is the integrator's `system.state`, and `tracked` has the memories of the scheme's
    trackers and of the StabilityMonitor. Those that it lacks begin anew.
    `parameters` is a table of ParameterValues. Without it, the paths have those of their numbers.
    """

    numbers: Sequence[int]
    step: int
    u: Block
    memory: dict[str, np.ndarray]
    tracked: Tracked = field(default_factory=dict)
    parameters: np.ndarray | None = None
    parameter_seed: int | None = None  # That of their random fields, if not that of the noise.

    def select(self, columns: Sequence[int]) -> "PathState":
        numbers = compact([self.numbers[i] for i in columns])
        return _combined([self], numbers, lambda arrays: np.take(arrays[0], columns, axis=-1))

    @staticmethod
    def joined(states: Sequence["PathState"]) -> "PathState":
        numbers = compact([path for state in states for path in state.numbers])
        return _combined(states, numbers, lambda arrays: np.concatenate(arrays, axis=-1))

    def whole(self, unknowns: Unknowns, trackers: Mapping[str, Tracker]) -> "PathState":
        """On the mesh's first rank, the state with all ranks' nodes in the order of their ids."""
        tracked = {k: trackers[k].whole(v) if k in trackers else v for k, v in self.tracked.items()}
        return self._with_rows(unknowns.whole, tracked)

    def own(self, unknowns: Unknowns, trackers: Mapping[str, Tracker]) -> "PathState":
        """This rank's part of a `whole` state."""
        tracked = {k: trackers[k].own(v) if k in trackers else v for k, v in self.tracked.items()}
        return self._with_rows(unknowns.own, tracked)

    def _with_rows(self, change: Callable[[Block], Block], tracked: Tracked) -> "PathState":
        memory = {
            k: change(v) if np.ndim(v) == 2 else np.asarray(v) for k, v in self.memory.items()
        }
        return replace(self, u=change(self.u), memory=memory, tracked=tracked)

    @property
    def arrays(self) -> list[np.ndarray]:
        """What a checkpoint stores, in its order."""
        return [self.u, *self.memory.values(), *self.tracked.values()]

    @property
    def indivisible(self) -> list[str]:
        """The keys of the memory whose entries cannot be told apart by path."""
        shapes = (self.u.shape, self.u.shape[1:])
        return [
            k for k, v in self.memory.items() if not isinstance(k, str) or _shape(v) not in shapes
        ]

    def checked(self) -> "PathState":
        """The state itself, which must be fit for saving and resampling."""
        for key in self.indivisible:
            raise PluginError(
                f"system.state[{key!r}] has shape {_shape(self.memory[key])} and cannot be saved "
                "or resampled. Use string keys, and keep blocks of the shape of u or one number "
                "per path."
            )
        return self


def compact(numbers: Sequence[int]) -> Sequence[int]:
    """As a range if they are one, for which random numbers are a little faster."""
    if isinstance(numbers, range) and numbers.step == 1:
        return numbers
    span = range(numbers[0], numbers[0] + len(numbers)) if numbers else range(0)
    return span if list(span) == list(numbers) else numbers


def _shape(value: np.ndarray) -> tuple[int, ...] | None:
    try:
        return np.shape(value)
    except ValueError:  # A ragged list.
        return None


def _combined(
    states: Sequence[PathState],
    numbers: Sequence[int],
    how: Callable[[list[np.ndarray]], np.ndarray],
) -> PathState:
    first = states[0]
    if any(state.memory.keys() != first.memory.keys() for state in states):
        raise PluginError("system.state must have the same keys in all blocks of paths.")
    memory = {key: how([state.memory[key] for state in states]) for key in first.memory}
    common = [key for key in first.tracked if all(key in state.tracked for state in states)]
    tables = [state.parameters for state in states if state.parameters is not None]
    return PathState(
        numbers,
        first.step,
        how([state.u for state in states]),
        memory,
        {key: how([state.tracked[key] for state in states]) for key in common},
        how(tables) if len(tables) == len(states) else None,
        first.parameter_seed,
    )
