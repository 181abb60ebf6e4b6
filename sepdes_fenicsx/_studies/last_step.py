"""Looks for what a step is too long to show, by taking the last step again in ever shorter parts.

A step damps the noise in every mode that decays within it. Halving it may change nothing, so that
the results seem to have converged. But such modes remember no more than the last step.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._linalg import Block
from .._paths import Batch, Paths, Scheme, Team

PARTS = 16  # Of the last step, of its last part, and so on.
SHOWN = 0.8  # About the share of a fast mode's variance that these parts keep.


class LastStep:
    """`scheme` over `steps` steps, and the same with the last one divided."""

    def __init__(self, scheme: Scheme, steps: int) -> None:
        self._scheme, self._steps = scheme, steps
        depth = math.ceil(math.log(np.clip(scheme.dt * _fastest(scheme), 2, 1e12), PARTS))
        sizes = [scheme.dt / PARTS**k for k in range(1, depth + 1)]
        self._finer = [replace(scheme, dt=dt, noise_dt=dt) for dt in sizes]

    def sample(
        self, team: Team, seed: int, paths: range, compare: Callable[[Block, Block], np.ndarray]
    ) -> np.ndarray:
        """compare(divided, whole) of the final states, with the paths along its last axis."""
        batches, found = Paths(team, lambda numbers: Batch(self._scheme, seed, numbers)), []
        for wave in team.waves(paths):
            batches.start(wave)
            sum(batches.advance(self._steps - 1))
            found += team.collect(batches.map(lambda b: compare(*self._ends(b)), threaded=False))
        return np.concatenate(found, axis=-1)

    def _ends(self, whole: Batch) -> tuple[Block, Block]:
        seed, numbers, draw = whole.seed, whole.numbers, self._steps * self._scheme.draws
        divided, total = whole, np.zeros(())
        for scheme in self._finer:
            before, divided = divided, Batch(scheme, seed, numbers)
            divided.u, divided.index = before.u, before.index * PARTS
            for _ in range(PARTS - (scheme is not self._finer[-1])):
                dW = scheme.model.increments(seed, numbers, range(draw, draw + 1), scheme.dt)
                divided.advance(dW)
                draw, total = draw + 1, total + dW
        whole.advance(total)
        return divided.u, whole.u


def _fastest(scheme: Scheme) -> float:
    """About the largest rate of A, and of the drift at the start."""
    model, pencil = scheme.model, scheme.model.linear.pencil
    slopes = model.terms.jacobian(0.0, Batch(scheme, 0, range(1)).u).values()
    rates = [4 * pencil.K.diagonal() / pencil.M.diagonal(), *slopes]
    largest = max(np.abs(rate[np.isfinite(rate)]).max(initial=0) for rate in rates)
    return float(model.unknowns.comm.allreduce(largest, max))
