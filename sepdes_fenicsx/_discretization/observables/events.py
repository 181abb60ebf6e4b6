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

# Ten steps of 0.1 reach 1. So a level may be missed by these shares of it, and of the last step.
LEVEL_ROUNDING, STEP_ROUNDING = 1e-13, 1e-9


@dataclass(frozen=True, eq=False)
class PassageTracker(Tracker):
    """Its memory has four numbers for each path.

    They are the end of the step that reached the level, the time of the crossing within that step,
    the direction in which the level lay at the start, and the latest distance in that direction.
    """

    event: FirstPassage
    measure: Measure

    def start(self, paths: TrackedPaths, t: float) -> np.ndarray:
        inner, offset = self.event.observable, self.event.level - self.measure(t, paths)
        direction = np.sign(offset)
        if isinstance(inner, Running) and inner.kind != "mean":  # It can only move one way.
            direction[:] = 1 if inner.kind == "max" else -1
        distance = direction * offset
        time = np.where((distance <= self._rounding) & (t >= self._after), t, np.inf)
        return np.array([time, time, direction, distance])

    def update(self, memory: np.ndarray, paths: TrackedPaths, start: float, end: float) -> None:
        if end <= self._after:
            memory[:] = self.start(paths, end)
            return
        time, crossing, direction, before = memory
        distance = direction * (self.event.level - self.measure(end, paths))
        is_short = distance > self._rounding + STEP_ROUNDING * before.clip(0)
        [new] = np.nonzero((time == np.inf) & ~is_short)
        if len(new):
            time[new] = np.where(np.isnan(distance[new]), np.nan, end)
            to_go, overshoot = before[new].clip(1e-300), (-distance[new]).clip(0)
            crossing[new] = start + (end - start) * (to_go / (to_go + overshoot))
        before[:] = distance

    @property
    def _after(self) -> float:
        inner = self.event.observable
        return inner.after if isinstance(inner, Running) else 0.0

    @property
    def _rounding(self) -> float:
        return LEVEL_ROUNDING * abs(self.event.level)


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
