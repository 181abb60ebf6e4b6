"""Multilevel against plain Monte Carlo, in CPU time on one thread.

The equation is dX = (DΔX − rX) dt + X dW on a rectangle, with smooth noise. Its mean solves the
equation without noise, which gives the exact answer and the true bias of each level. Plain Monte
Carlo always takes setdm1, which has Milstein's mean here and costs less.
"""

import argparse
import functools
import math
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.mesh import create_rectangle

import sepdes_fenicsx as sx

LX, LY, D, RATE, T = 2.0, 1.0, 0.1, 0.5, 1.0
DT, REFINEMENT = T / 2, 4  # Halving the mesh width and quartering the step both quarter the bias.
EXACT = 2 * LY * (LX / np.pi) ** 2 * np.exp(-(D * (np.pi / LX) ** 2 + RATE) * T)
NOISE = sx.noise("gaussian-spectrum", gamma=1.0, lengths=0.8, modes=4)
TIMED_SECONDS = 4.0  # Plain Monte Carlo runs at least half this long, and is then extrapolated.


def problem(level, noise=NOISE):
    return sx.Problem(
        create_rectangle(MPI.COMM_SELF, [[0, 0], [LX, LY]], [4 << level, 2 << level]),
        diffusivity=D,
        drift=lambda u: -RATE * u,
        noise=noise,
        noise_coefficient=noise and (lambda u: u),
        initial=lambda x: np.cos(np.pi * x[0] / LX),
    )


def moment(u, x):
    return u * (LX / 2 - x[0]) * ufl.dx


def simulation(level, noise=NOISE):
    return sx.Simulation(problem(level, noise), DT / REFINEMENT**level, threads=1)


@functools.cache
def true_bias(level):
    run = simulation(level, None).run(T, every=T, observe={"moment": moment})
    return abs(run.observables["moment"][-1] - EXACT)


@functools.cache
def seconds_per_path(level):
    """Of an ensemble of full blocks, without its set-up."""
    plain, paths, spent = simulation(level), 16, 0.0
    while spent < TIMED_SECONDS / 2:
        paths, started = 2 * paths, time.process_time()
        quiet = {"progress": False, "check": False}
        plain.ensemble(T, paths, seed=2, every=T, observe={"moment": moment}, **quiet)
        spent = time.process_time() - started
    return spent / paths, paths


def compare(title, level, paths, seconds):
    each, timed = seconds_per_path(level)
    print(
        f"Plain, {title}: {paths:.0f} paths on level {level}, {each * paths:.0f} s (extrapolated "
        f"from {timed} paths), {each * paths / seconds:.1f} times as long"
    )


def benchmark(integrator, rmse):
    options = {"T": T, "observable": moment, "dt": DT, "refinement": REFINEMENT, "seed": 1}
    options |= {"integrator": integrator, "threads": 1, "progress": False}
    sx.multilevel(problem, rmse=1.0, **options)  # Compiles the forms for both sides.
    started = time.process_time()
    result = sx.multilevel(problem, rmse=rmse, **options)
    seconds = time.process_time() - started
    print(f"\nMultilevel with {integrator}: {seconds:.1f} s with all set-up", result, sep="\n")
    print(f"Exact mean {EXACT:.6g}, error {result.mean - EXACT:.2g}, requested rmse {rmse:g}")

    finest = len(result.levels) - 1
    # The finest level has few paths, and the one before has nearly the same variance.
    variance = result.levels[-2].plain_variance
    compare("at the same bias and variance", finest, variance / result.standard_error**2, seconds)

    # No user knows the true bias, so this is the most that plain Monte Carlo could hope for.
    room = {level: rmse**2 - true_bias(level) ** 2 for level in range(finest + 1)}
    work = {k: result.levels[k].cost / r if r > 0 else math.inf for k, r in room.items()}
    best = min(work, key=work.__getitem__)
    compare("on its best level for this rmse", best, variance / room[best], seconds)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rmse", type=float, default=2.5e-3)
    for name in ("setdm1", "milstein"):
        benchmark(name, parser.parse_args().rmse)
