"""Steps the same pilot paths under two schemes, on the same noise."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._discretization import DrawnSegment, ObservableSet, ParameterValues, Tracked
from .._linalg import Block
from .._stepping import PathState, PathStepper, Scheme, make_stepper

SEED = 2**48 + 1  # Of all pilot paths, so that a verdict does not depend on the user's seed.


@dataclass(frozen=True)
class Window:
    """`paths` pilot paths from the first of the `frames`, which are numbers of steps, to the last.

    They begin in the columns of `states`, in turn, or else in the initial state. `parameters` and
    `tracked` are those of the `states`.
    """

    frames: Sequence[int]
    paths: int
    states: Block | None = None
    parameters: ParameterValues | None = None
    tracked: Tracked = field(default_factory=dict)

    def parameters_of(self, scheme: Scheme, numbers: range) -> ParameterValues:
        if self.parameters is None:
            return scheme.parameters(SEED, numbers)
        return self.parameters.select([number % len(self.parameters) for number in numbers])


class PilotPaths:
    """The paths `numbers` under both schemes. The fine one takes `parts` steps for each.

    With a `disturbance`, the fine paths are scaled up by that share at the start of the window
    and after a quarter of it. A block has a share for each row.
    """

    def __init__(
        self,
        coarse: Scheme,
        fine: Scheme,
        parts: int,
        window: Window,
        disturbance: float | Block,
        numbers: range,
    ) -> None:
        first, last = window.frames[0], window.frames[-1]
        self._coarse = _stepper(coarse, first, window, numbers)
        self._fine = _stepper(fine, first * parts, window, numbers)
        self._parts, self._disturbance = parts, disturbance
        self._disturbed_steps = {first, first + (last - first) // 4}
        if np.ndim(disturbance) == 0 and not disturbance:
            self._disturbed_steps.clear()

    @np.errstate(all="ignore")
    def at(self, frame: int) -> tuple[Block, Block]:
        """Goes on to that step, and returns the coarse and the fine values at the nodes."""
        while self._coarse.index < frame:
            if self._coarse.index in self._disturbed_steps:
                self._fine.assign(self._fine.u * (1 + self._disturbance))
            self._step()
        return self._coarse.nodal, self._fine.nodal

    def processes(self) -> Tracked:
        """Their values at this frame, which both schemes share."""
        return self._coarse.parameters.processes

    def events(self, t: float, observables: Sequence[ObservableSet]) -> np.ndarray:
        """The coarse and the fine values of the events, as 2 × events × paths."""
        coarse = observables[0].comparable_events(t, self._coarse, interpolated=self._parts == 1)
        return np.array(
            [coarse, observables[1].comparable_events(t, self._fine, interpolated=True)]
        )

    def fields_over_time(self, observables: ObservableSet) -> list[tuple[Block, Block]]:
        """The coarse and the fine values of each."""
        coarse, fine = map(observables.fields_over_time, (self._coarse, self._fine))
        return list(zip(coarse, fine, strict=True))

    def _step(self) -> None:
        """Each fine step takes one draw, however fine the run's own grid of the noise is."""
        coarse, fine = self._coarse, self._fine
        fine_dt = coarse.scheme.grid.dt(coarse.index) / self._parts
        draws = range(fine.index, fine.index + self._parts)
        sum_of_increments = None
        for draw in draws:
            segment = _segment(fine, range(draw, draw + 1), fine_dt)
            dW = segment.dW()
            sum_of_increments = dW if sum_of_increments is None else sum_of_increments + dW
            fine.advance(dW, segment)
        segment = _segment(coarse, draws, fine_dt)
        if sum_of_increments is None or coarse.scheme.model is not fine.scheme.model:
            coarse.advance(segment.dW(), segment)  # The same noise, sampled at other nodes.
        else:
            coarse.advance(sum_of_increments, segment)


def _stepper(scheme: Scheme, step: int, window: Window, numbers: range) -> PathStepper:
    if window.states is None:
        return make_stepper(scheme, SEED, numbers)
    u = np.take(window.states, numbers, axis=1, mode="wrap")
    values = window.parameters_of(scheme, numbers)
    tracked = {k: np.take(v, numbers, axis=-1, mode="wrap") for k, v in window.tracked.items()}
    state = PathState(numbers, step, u, {}, tracked, values.table, values.seed)
    return make_stepper(scheme, SEED, numbers, state)


def _segment(block: PathStepper, draws: range, noise_dt: float) -> DrawnSegment:
    return DrawnSegment(block.scheme.model.increments, SEED, block.numbers, draws, noise_dt)
