"""The trackers of events: first passage times, and running extremes and means."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._problem import FirstPassage, Running
from ..trackers import TrackedPaths, Tracker
from ..unknowns import Unknowns

type Measure = Callable[[float, TrackedPaths], np.ndarray]
"""From the time and some paths to their values, with the paths along the last axis."""

type EventTracker = PassageTracker | RunningTracker
"""The first entry of its memory is the event's value."""


@dataclass(frozen=True, eq=False)
class PassageTracker(Tracker):
    """Its memory has four numbers for each path.

    They are the end of the step that reached the level, the time of the crossing within that step,
    the direction in which the level lay at the start, and the latest distance in that direction.
    """

    event: FirstPassage
    measure: Measure

    def start(self, paths: TrackedPaths, t: float) -> np.ndarray:
        distance = self.event.level - self.measure(t, paths)
        # Rounding in the observable must not decide on which side of the level a path begins.
        time = np.where(abs(distance) <= 1e-13 * abs(self.event.level), t, np.inf)
        return np.array([time, time, np.sign(distance), abs(distance)])

    def update(self, memory: np.ndarray, paths: TrackedPaths, start: float, end: float) -> None:
        time, crossing, direction, before = memory
        distance = direction * (self.event.level - self.measure(end, paths))
        [new] = np.nonzero((time == np.inf) & ~(distance > 0))
        if len(new):
            time[new] = np.where(np.isnan(distance[new]), np.nan, end)
            crossing[new] = start + (end - start) * before[new] / (before[new] - distance[new])
        before[:] = distance


@dataclass(frozen=True, eq=False)
class RunningTracker(Tracker):
    """Joins the values at the ends of the steps by straight lines.

    Its memory has the result so far, and for a mean also the latest value.
    """

    event: Running
    measure: Measure

    def start(self, paths: TrackedPaths, t: float) -> np.ndarray:
        value = self.measure(t, paths)
        return np.array([value, value] if self.event.kind == "mean" else [value])

    def update(self, memory: np.ndarray, paths: TrackedPaths, start: float, end: float) -> None:
        kind, after, value = self.event.kind, self.event.after, self.measure(end, paths)
        if end <= after:
            memory[:] = value
            return
        if start < after:  # Only the rest of this step counts.
            memory += (value - memory) * ((after - start) / (end - start))
            start = after
        if kind == "max":
            np.maximum(memory[0], value, out=memory[0])
        elif kind == "min":
            np.minimum(memory[0], value, out=memory[0])
        else:
            mean, before = memory
            mean += ((before + value) / 2 - mean) * ((end - start) / (end - after))
            before[:] = value


class RunningFieldTracker(RunningTracker):
    """The same at each node of each species."""

    def __init__(self, event: Running, unknowns: Unknowns) -> None:
        super().__init__(event, lambda t, paths: paths.nodal)
        self._unknowns = unknowns

    def whole(self, memory: np.ndarray) -> np.ndarray:
        return np.array([self._unknowns.whole(field) for field in memory])

    def own(self, whole: np.ndarray) -> np.ndarray:
        return np.array([self._unknowns.own(field) for field in whole])
