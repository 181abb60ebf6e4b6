"""The times at which steps begin and end, and the steps' places on the grid of the noise."""

import bisect
import itertools
import math
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._errors import multiple, positive
from .._problem import TIME_TOLERANCE

type Steps = float | Mapping[Any, float]
"""One step, or {until: step}. A key may be a number as text, which is how JSON holds it."""


class EqualSteps(NamedTuple):
    """Steps of the size `dt`, each of which spans `draws` steps of the noise's grid.

    The first has the number `first`, and begins at the time `start` and the draw `first_draw`.
    """

    first: int
    start: float
    first_draw: int
    dt: float
    draws: int


class TimeGrid:
    """A sequence of times from 0 on, stored as `pieces` of equal steps. The last has no end.

    Step number k goes from `time(k)` to `time(k + 1)`. Without a `noise_dt`, the noise's grid is
    this one, so that each step takes one draw.
    """

    def __init__(self, pieces: Sequence[EqualSteps], noise_dt: float | None = None) -> None:
        self.pieces, self._noise_dt = pieces, noise_dt
        self._firsts = [piece.first for piece in pieces]
        self._starts = [piece.start for piece in pieces]

    @classmethod
    def uniform(cls, dt: float, noise_dt: float) -> Self:
        return cls.of(dt, noise_dt)

    @classmethod
    def of(cls, dt: Steps, noise_dt: float | None = None) -> Self:
        """The grid for these arguments of a Simulation, which it checks."""
        steps = _sorted_steps(dt) if isinstance(dt, Mapping) else [(math.inf, positive(dt, "dt"))]
        noise_dt = None if noise_dt is None else positive(noise_dt, "noise_dt")
        pieces, first, start, first_draw = list[EqualSteps](), 0, 0.0, 0
        for until, step in steps:
            draws = multiple(step, "dt", noise_dt, "noise_dt") if noise_dt else 1
            if not pieces or step != pieces[-1].dt:
                pieces.append(EqualSteps(first, start, first_draw, step, draws))
            if until < steps[-1][0]:
                count = _count(start, until, step)
                first, start, first_draw = first + count, until, first_draw + count * draws
        return cls(pieces, noise_dt)

    def __str__(self) -> str:
        sizes = sorted(piece.dt for piece in self.pieces)
        return f"dt = {sizes[0]:g}" + f" to {sizes[-1]:g}" * (not self.is_uniform)

    def settings(self, steps: float = math.inf) -> dict[str, Any]:
        """The `dt` and the `noise_dt` that give this grid, or its first `steps`, as plain JSON."""
        pieces = [piece for piece in self.pieces if piece.first < max(steps, 1)]
        if len(pieces) == 1:
            return {"dt": pieces[0].dt, "noise_dt": self.noise_dt(0)}
        ends = [*(piece.start for piece in pieces[1:]), math.inf]
        dt = {repr(end): piece.dt for end, piece in zip(ends, pieces, strict=True)}
        return {"dt": dt, "noise_dt": self._noise_dt}

    @property
    def is_uniform(self) -> bool:
        return len(self.pieces) == 1

    def dt(self, index: int) -> float:
        return self.pieces[bisect.bisect(self._firsts, index) - 1].dt

    def next_change(self, index: int) -> int:
        """The number of the next step that has another size than this one, or else a huge one."""
        following = bisect.bisect(self._firsts, index)
        return self._firsts[following] if following < len(self._firsts) else sys.maxsize

    def piece(self, index: int) -> EqualSteps:
        """The equal steps that this one belongs to."""
        return self.pieces[bisect.bisect(self._firsts, index) - 1]

    def dts_at(self, times: np.ndarray) -> np.ndarray:
        """The sizes of the steps in which these times lie."""
        return np.array([piece.dt for piece in self.pieces])[
            np.searchsorted(self._starts, times, "right") - 1
        ]

    def noise_dt(self, index: int) -> float:
        """The step of the noise's grid within this step."""
        return self._noise_dt or self.dt(index)

    def step(self, index: int) -> tuple[float, float, range]:
        """The start and the end of a step, and its span on the noise's grid."""
        return next(self.equal_steps(index, index + 1))

    def equal_steps(self, index: int, stop: int) -> Iterator[tuple[float, float, range]]:
        """Each `step` from `index` on, until `stop` or until the size changes."""
        following = bisect.bisect(self._firsts, index)
        first, start, first_draw, dt, draws = self.pieces[following - 1]
        count = self._firsts[following] - first if following < len(self._firsts) else stop + 1
        for k in range(index - first, min(stop - first, count)):
            draw = first_draw + k * draws
            end = self._starts[following] if k + 1 == count else start + (k + 1) * dt
            yield start + k * dt, end, range(draw, draw + draws)

    def time(self, index: int) -> float:
        return self.step(index)[0]

    def times(self, indices: ArrayLike) -> np.ndarray:
        """The times after so many steps. A fraction gives a time within a step."""
        first, start, _, dt, _ = self._columns(np.searchsorted(self._firsts, indices, "right"))
        return start + (np.asarray(indices) - first) * dt

    def noise_span(self, first: int, stop: int) -> range:
        """The part of the noise's grid between `time(first)` and `time(stop)`."""
        return range(self.step(first)[2].start, self.step(stop)[2].start)

    def noise_spans(self, first: int, stop: int) -> list[tuple[range, float]]:
        """The same part as spans that each have one `noise_dt`, with that value."""
        ends = sorted({first, stop, *(k for k in self._firsts if first < k < stop)})
        return [(self.noise_span(a, b), self.noise_dt(a)) for a, b in itertools.pairwise(ends)]

    def index(self, t: float, name: str) -> int:
        """The number of steps up to the time that a user gave as `name`. It must be on the grid."""
        if self.is_uniform:
            return multiple(t, name, self.dt(0), "dt")
        return self.indices(np.array([positive(t, name)]), f"{name} =")[0]

    def indices(self, times: np.ndarray, words: str) -> list[int]:
        """The same for many times. In an error, the `words` come before the time."""
        indices = self.nearest_indices(times)
        for k in np.flatnonzero(abs(self.times(indices) - times) > TIME_TOLERANCE * times):
            t = float(times[k])
            start, end, _ = self.step(indices[k] - (self.time(indices[k]) > t))
            raise ValueError(
                f"{words} {t:.15g} is not the end of a step: it lies in the one from {start:.15g} "
                f"to {end:.15g}. Use one of those times, or steps that end at {t:.15g}, as a key "
                "of dt={until: step} does."
            )
        return indices

    def nearest_index(self, t: float) -> int:
        return self.nearest_indices([t])[0]

    def nearest_indices(self, times: ArrayLike) -> list[int]:
        first, start, _, dt, _ = self._columns(np.searchsorted(self._starts, times, "right"))
        return [*map(round, (first + (np.asarray(times) - start) / dt).tolist())]

    def _columns(self, numbers: np.ndarray | np.integer) -> np.ndarray:
        """The fields of the pieces with these numbers, counted from 1."""
        return np.array(self.pieces, float).T[:, numbers - 1]


def rounded_time(t: float) -> float:
    """A time as results report it: three steps of 0.1 end at 0.3."""
    return float(f"{t:.15g}")


def frame_steps(grid: TimeGrid, last: int, every: float | Sequence[float]) -> list[int]:
    """The steps nearest to the frames of a run of `last` steps, which include its two ends."""
    times = np.arange(0, grid.time(last), every) if isinstance(every, float | int) else every
    return sorted({0, last, *(k for k in grid.nearest_indices(times) if k < last)})


def _sorted_steps(dt: Mapping[Any, float]) -> list[tuple[float, float]]:
    steps = {_until(key): positive(step, f"dt[{key!r}]") for key, step in dt.items()}
    if not steps or len(steps) < len(dt):
        raise ValueError(
            f"dt = {dt!r} needs one or more distinct times as keys, as in {{1: 0.01, 10: 0.1}}."
        )
    return sorted(steps.items())


def _until(key: Any) -> float:
    try:
        until = float(key) if isinstance(key, str) else key
    except ValueError:
        until = key
    return math.inf if until == math.inf else positive(until, "Each key of dt={until: step}")


def _count(start: float, until: float, step: float) -> int:
    """The number of steps between two keys of `dt`, which must be whole up to rounding."""
    count = round(ratio := (until - start) / step)
    if count < 1 or abs(start + count * step - until) > TIME_TOLERANCE * until:
        raise ValueError(
            f"dt has steps of {step!r} from t = {start!r} until {until!r}, which do not end there. "
            f"Use the step {(until - start) / math.ceil(ratio)!r}, or the key "
            f"{start + max(count, 1) * step:.15g}."
        )
    return count
