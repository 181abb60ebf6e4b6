"""Steps as spans of time that each have equal steps, and the ways to make them finer."""

import bisect
import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import NamedTuple, Self

import numpy as np

from ..._problem import TIME_TOLERANCE
from ..._stepping import TimeGrid

FEWEST_STEPS = 8
EVENT_STEPS = 64  # The fewest steps of a call that has events.


class Span(NamedTuple):
    """The times are exact shares of T, so that equal spans have the very same step."""

    start: Fraction
    end: Fraction
    steps: int = 1


@dataclass(frozen=True)
class Spans:
    """The steps from 0 to T. With a `noise_dt`, all are multiples of it.

    The first spans stand for the steps that are `taken` already, as {until: step}, and stay.
    """

    T: float
    noise_dt: float | None
    spans: Sequence[Span]
    taken: Mapping[float, float]

    @classmethod
    def through(
        cls, times: Iterable[float], T: float, noise_dt: float | None, taken: Mapping[float, float]
    ) -> Self:
        """One step from each of the times to the next, after those that are `taken`."""
        ends = [Fraction(0)]
        for t in [*taken, *sorted(t for t in times if max(taken, default=0) < t < T), T]:
            share = Fraction(t / T).limit_denominator(10**6)
            if noise_dt:
                share = Fraction(round(t / noise_dt), round(T / noise_dt))
            elif abs(share - t / T) > TIME_TOLERANCE / 10 * share:
                share = Fraction(t / T)
            if share - ends[-1] > TIME_TOLERANCE / 2 * share:
                ends.append(share)
        spans = [Span(*pair) for pair in itertools.pairwise(ends)]
        for k, step in enumerate(taken.values()):
            spans[k] = spans[k]._replace(steps=round((ends[k + 1] - ends[k]) * T / step))
        return cls(T, noise_dt, spans, taken)

    @property
    def fixed(self) -> int:
        return len(self.taken)

    @property
    def counts(self) -> np.ndarray:
        return np.array([span.steps for span in self.spans])

    @property
    def steps(self) -> int:
        return sum(span.steps for span in self.spans)

    @property
    def sizes(self) -> np.ndarray:
        return np.array([self._time((end - start) / steps) for start, end, steps in self.spans])

    def grid(self) -> TimeGrid:
        ends = [self._time(span.end) for span in self.spans]
        steps = [*zip(ends, self.sizes.tolist(), strict=True)]
        return TimeGrid.of({**self.taken, **dict(steps[self.fixed :])}, self.noise_dt)

    def bisected(self, is_too_long: Callable[[float, float], bool]) -> Self:
        """Halves spans of one step while they are too long, or too few."""

        def parts(start: Fraction, end: Fraction) -> list[Span]:
            middle = (start + end) / 2
            if self.noise_dt:
                draws = round(self.T / self.noise_dt)
                middle = Fraction(math.floor(middle * draws), draws)
            is_long = end - start > Fraction(1, FEWEST_STEPS)
            if middle > start and (is_long or is_too_long(self._time(start), self._time(end))):
                return [*parts(start, middle), *parts(middle, end)]
            return [Span(start, end)]

        free = (part for span in self.spans[self.fixed :] for part in parts(span.start, span.end))
        return replace(self, spans=[*self.spans[: self.fixed], *free])

    def for_events(self) -> Self:
        """A long step and its halves may miss the same peak, so all steps are short.

        A brief peak follows the start or a brief pulse, so after those they grow only gradually.
        """
        starts = [self._time(span.start) for span in self.spans]
        previous_sizes = np.append(0, self.sizes).clip(self.T / 2**18)

        def is_too_long(start: float, end: float) -> bool:
            k = bisect.bisect(starts, start) - 1
            gradual = 4 * max(previous_sizes[k], start - starts[k])
            return bool(end - start > min(gradual, 1.001 * self.T / EVENT_STEPS))

        return self.bisected(is_too_long)

    def finer(self, factors: np.ndarray, split: bool = False) -> Self:
        """At least `factors` times as many steps in each span.

        With `split`, spans that change become up to four, which can then be refined one by one.
        """
        spans = [*self.spans[: self.fixed]]
        is_even = len({*zip(self.sizes, factors, strict=True)}) == 1
        for (start, end, steps), factor in zip(
            self.spans[self.fixed :], factors[self.fixed :], strict=True
        ):
            count = steps
            if factor > 1:
                count = self._allowed_count(steps * factor, end - start, is_even)
            parts = math.gcd(count, 4) if split and count >= max(2 * steps, 8) else 1
            cuts = [start + (end - start) * k / parts for k in range(parts + 1)]
            spans += [Span(a, b, count // parts) for a, b in itertools.pairwise(cuts)]
        return replace(self, spans=spans)

    def _allowed_count(self, least: float, length: Fraction, is_even: bool) -> int:
        """Each size of step costs a set-up, so uneven steps take the next of 2, 4, 8, 12, 16..."""
        if self.noise_dt:
            draws = round(self._time(length) / self.noise_dt)
            return next((k for k in range(math.ceil(least), draws) if draws % k == 0), draws)
        # The aim has room to round down, which saves most where the next count is twice as large.
        least *= 0.96 if is_even or least > 8 else 0.92
        if is_even:
            return math.ceil(least)
        power = 2 ** max(math.ceil(math.log2(least)), 0)
        return power * 3 // 4 if 8 < least <= power * 3 // 4 else power

    def _time(self, share: Fraction) -> float:
        return float(share * Fraction(repr(self.T)))
