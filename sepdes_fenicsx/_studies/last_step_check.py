"""Estimates the error of too long a step by taking the last step again in ever shorter parts.

A step damps the noise in every mode that decays within it. Halving it may change nothing, so that
the results seem to have converged. But such modes remember no more than the last step.
"""

import copy
import math
from dataclasses import replace

import numpy as np

from .._discretization import DrawnSegment, JoinedSegments
from .._stepping import PathState, PathStepper, Scheme, make_stepper

PARTS = 16  # Of the last step, of its last part, and so on.
SHOWN = 0.8  # About the share of a fast mode's variance that these parts keep.


class LastStepCheck:
    """Divides a scheme's last step, down to the fastest time scale of its equation."""

    def __init__(self, scheme: Scheme) -> None:
        self._scheme = scheme
        depth = math.ceil(math.log(np.clip(scheme.first_dt * _fastest(scheme), 2, 1e12), PARTS))
        sizes = [scheme.first_dt / PARTS**k for k in range(1, depth + 1)]
        self._finer = [replace(scheme, dt=dt, noise_dt=dt) for dt in sizes]

    def ends(self, start: PathStepper) -> tuple[PathStepper, PathStepper]:
        """The paths at the end, with the last step divided and whole, from the paths before it."""
        seed, numbers = start.seed, start.numbers
        draw = self._scheme.grid.noise_span(0, start.index + 1).stop
        whole = make_stepper(self._scheme, seed, numbers)
        whole.restore(copy.deepcopy(start.state()))
        divided, total, parts = start, np.zeros(()), list[DrawnSegment]()
        for scheme in self._finer:
            state = PathState(numbers, divided.index * PARTS, divided.u, {}, divided.tracked)
            divided = make_stepper(scheme, seed, numbers, state)
            for _ in range(PARTS - (scheme is not self._finer[-1])):
                span = range(draw, draw + 1)
                parts.append(
                    DrawnSegment(scheme.model.increments, seed, numbers, span, scheme.first_dt)
                )
                divided.advance(dW := parts[-1].dW(), parts[-1])
                draw, total = draw + 1, total + dW
        whole.advance(total, JoinedSegments(parts))
        return divided, whole


def _fastest(scheme: Scheme) -> float:
    """About the largest rate of A, and of the drift at the start."""
    model = scheme.model
    slopes = model.terms.jacobian(0.0, make_stepper(scheme, 0, range(1)).u).values()
    rates = list(slopes)
    for pencil in (group.balanced(scheme.first_dt) for group in model.linear.groups):
        rates.append(
            4 * pencil.K.diagonal() / pencil.M.diagonal()
            if pencil.sparse
            else np.array([pencil.range.decay])
        )
    largest = max(np.abs(rate[np.isfinite(rate)]).max(initial=0) for rate in rates)
    return float(model.unknowns.comm.allreduce(largest, max))
