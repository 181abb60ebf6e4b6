"""One block of paths under several schemes, on the same Brownian paths."""

import math
import time
from collections.abc import Sequence

from .._errors import BlowUpError, ToleranceError
from .._linalg import Block, combine
from .._registry import label
from .scheme import Batch, Scheme


class Ladder:
    """The schemes have one `noise_dt`, in whose steps the ladder counts.

    On each model, noise is drawn for the shortest step alone, and a longer step sums the
    increments of the longest one that divides it. `rungs` are further lengths to do that for.
    """

    def __init__(
        self, schemes: Sequence[Scheme], seed: int, numbers: range, rungs: Sequence[int] = ()
    ) -> None:
        self.seed, self.numbers, self.noise_dt = seed, numbers, schemes[0].noise_dt
        self.batches = {scheme: Batch(scheme, seed, numbers) for scheme in schemes}
        self.seconds = dict.fromkeys(schemes, 0.0)
        self._draws = {
            s.model: {o: o.draws for o in schemes if o.model is s.model} for s in schemes
        }
        self._rungs, self.index = rungs, 0
        self.increments = {model: dict[int, Block]() for model in self._draws}

    def advance_to(self, index: int) -> None:
        for model, draws in self._draws.items():
            dW, unit = self.increments[model], math.gcd(*draws.values(), *self._rungs)
            rungs = sorted({unit, *draws.values(), *self._rungs})
            sources = {m: max(k for k in rungs if k < m and m % k == 0) for m in rungs[1:]}
            for end in range(self.index // unit * unit + unit, index + 1, unit):
                start, span = time.thread_time(), range(end - unit, end)
                dW[unit] = model.increments(self.seed, self.numbers, span, self.noise_dt)
                # A scheme on its own would draw once a step, so each step is charged for one draw.
                drawing = (time.thread_time() - start) / unit
                for m, k in sources.items():
                    if end % k == 0:
                        dW[m] = combine([(1, dW[m]), (1, dW[k])]) if (end - k) % m else dW[k]
                for scheme, m in draws.items():
                    if end % m == 0:
                        self.seconds[scheme] += drawing + self._step(scheme, dW[m])
        self.index = index

    def _step(self, scheme: Scheme, dW: Block) -> float:
        start = time.thread_time()
        try:
            self.batches[scheme].advance(dW)
        except (BlowUpError, ToleranceError) as error:
            error.add_note(
                f"This was the integrator {label(scheme.integrator)!r} at dt={scheme.dt!r}, with "
                f"noise_dt={scheme.noise_dt!r}."
            )
            raise
        return time.thread_time() - start
