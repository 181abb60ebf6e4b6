"""What the races against Diffrax share: one core for everybody, and times taken in turns."""

import os
import time

if hasattr(os, "sched_setaffinity"):  # JAX starts a thread for each core that it finds.
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import diffrax
import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


class KnownPath(diffrax.AbstractPath):
    """Brownian motions on [0, t1], from their increments and Lévy areas in equal steps."""

    increments: jax.Array
    areas: jax.Array
    t1: float
    t0 = 0.0

    def evaluate(self, t0, t1=None, left=True, use_levy=False):
        step = jax.numpy.round(t0 / self.t1 * len(self.increments)).astype(int)
        if use_levy:
            return diffrax.SpaceTimeLevyArea(t1 - t0, self.increments[step], self.areas[step])
        return self.increments[step]


def solve(terms, solver, u, T, steps):
    """Diffrax at its fastest: fixed steps, no derivatives, and only the end is kept."""
    options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps, "throw": False}
    return diffrax.diffeqsolve(diffrax.MultiTerm(*terms), solver, 0, T, T / steps, u, **options).ys[
        0
    ]


def in_turns(works, rounds):
    """CPU seconds, rounds × works. A first round, which compiles, does not count."""
    times = np.empty((rounds + 1, len(works)))
    for i, j in np.ndindex(times.shape):
        start = time.process_time()
        works[j]()
        times[i, j] = time.process_time() - start
    return times[1:]
