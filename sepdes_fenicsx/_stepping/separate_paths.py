"""A block whose paths have matrices of their own, and so are stepped one by one."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from .._discretization import BrownianSegment, ModelVariants, ParameterValues, Tracked
from .._errors import BlowUpError, ToleranceError
from .._linalg import Block
from .block_stepper import BlockStepper, Scheme
from .path_state import PathState
from .step_replay import ReplayCache

type PathStepper = BlockStepper | SeparatePaths

KEPT_UNKNOWNS = 200_000  # Of a block's paths whose matrices and factors stay in memory.


def make_stepper(
    scheme: Scheme,
    seed: int,
    numbers: Sequence[int],
    state: PathState | None = None,
    warn: Callable[[str], None] | None = None,
    replays: ReplayCache | None = None,
) -> PathStepper:
    """A stepper for these paths, with the arguments of BlockStepper."""
    parameters = scheme.parameters(seed, numbers, state)
    if ModelVariants(scheme.model).needs_separate_paths(parameters):
        return SeparatePaths(scheme, seed, numbers, state, warn)
    return BlockStepper(scheme, seed, numbers, state, warn, replays)


def separate_width(scheme: Scheme) -> int:
    """How many paths with their own matrices fit in a block."""
    return int(np.clip(KEPT_UNKNOWNS // 2 // scheme.model.unknowns.total, 1, 16))


class SeparatePaths:
    """Offers what a BlockStepper does, through one of those for each path.

    Of paths beyond what fits in memory it keeps only the state, and sets them up for each call.
    """

    def __init__(
        self,
        scheme: Scheme,
        seed: int,
        numbers: Sequence[int],
        state: PathState | None = None,
        warn: Callable[[str], None] | None = None,
    ) -> None:
        self.scheme, self.seed, self.numbers, self._warn = scheme, seed, numbers, warn
        self._parameters = scheme.parameters(seed, numbers, state)
        self.failures = list[BlowUpError]()
        self._room = max(KEPT_UNKNOWNS // scheme.model.unknowns.total, 1)
        self._paths = list[BlockStepper | PathState]()
        for k, path in enumerate(numbers):
            stepper = BlockStepper(scheme, seed, [path], state and state.select([k]), warn)
            self._paths.append(stepper if k < self._room else stepper.state())
        self.index = state.step if state else 0

    @property
    def time(self) -> float:
        return self.scheme.grid.time(self.index)

    @property
    def parameters(self) -> ParameterValues:
        has_processes = self.scheme.model.processes
        return self._parameters.with_processes(self.tracked if has_processes else {})

    @property
    def u(self) -> Block:
        return np.hstack([path.u for path in self._paths])

    @property
    def nodal(self) -> Block:
        if not any(e.algebraic for e in self.scheme.model.equations.species):
            return self.scheme.model.terms.completed(self.time, self.u)
        return np.hstack(self._on_each(lambda _, stepper: stepper.nodal))

    @property
    def tracked(self) -> Tracked:
        return {
            key: np.concatenate([path.tracked[key] for path in self._paths], axis=-1)
            for key in self.scheme.trackers
        }

    def state(self) -> PathState:
        states = [path if isinstance(path, PathState) else path.state() for path in self._paths]
        keys = states[0].memory.keys()
        if any(state.indivisible or state.memory.keys() != keys for state in states):
            # This can be restored, but like any memory of such a shape, not saved or resampled.
            whole = PathState.joined([replace(state, memory={}) for state in states])
            return replace(whole, memory=cast(Any, {**states[0].memory, PathState: states}))
        return PathState.joined(states)

    def restore(self, state: PathState) -> None:
        self.index, self.failures = state.step, []
        states = cast(Any, state.memory).get(PathState)
        for k, path in enumerate(self._paths):
            own = states[k] if states else state.select([k])
            if isinstance(path, PathState):
                self._paths[k] = own
            else:
                path.restore(own)

    def assign(self, u: Block) -> None:
        self._on_each(lambda k, stepper: stepper.assign(u[:, k : k + 1].copy()))

    def track_assignments(self) -> None:
        self._on_each(lambda _, stepper: stepper.track_assignments())

    def advance_to(self, index: int) -> None:
        self._advance(lambda _, stepper: stepper.advance_to(index))
        self.index = index

    def advance(self, dW: Block, segment: BrownianSegment | None = None) -> None:
        def step(k: int, stepper: BlockStepper) -> None:
            stepper.advance(dW[:, k : k + 1].copy(), segment and segment.select([k]))

        self._advance(step)
        self.index += 1

    def _advance(self, advance: Callable[[int, BlockStepper], None]) -> None:
        """Lets each path go as far as it can, and raises the earliest failure."""
        errors = list[tuple[int, BlowUpError | ToleranceError]]()

        def attempt(k: int, stepper: BlockStepper) -> None:
            try:
                advance(k, stepper)
            except (BlowUpError, ToleranceError) as error:
                errors.append((stepper.index, error.with_traceback(None)))
                self.failures += stepper.failures

        self._on_each(attempt)
        if errors:
            self.index, earliest = min(errors, key=lambda pair: pair[0])
            raise earliest

    def _on_each[T](self, work: Callable[[int, BlockStepper], T]) -> list[T]:
        found = []
        for k, path in enumerate(self._paths):
            if isinstance(path, BlockStepper):
                found.append(work(k, path))
            else:
                stepper = BlockStepper(self.scheme, self.seed, path.numbers, path, self._warn)
                found.append(work(k, stepper))
                self._paths[k] = stepper.state()
        return found
