"""Time to a strong error on example 1, with the stochastic convolution and without.

A study against the exact solution gives the steps that each target needs, by interpolation. Plain
ensembles with those steps are then timed in turns.
"""

import math

import numpy as np

import sepdes_fenicsx as sx
from cases import example1, examples, per_step, row, table

TARGETS, PATHS = (0.01, 0.002, 0.001), 16
LONG, SHORT = [3, 4, 6, 10, 15, 20, 30, 40, 60, 120, 240], [1125, 4500, 9000, 18_000]
BASELINE = "`semi-implicit`"
# The integrator, the backend's tolerance, and the numbers of steps to try.
SCHEMES = {BASELINE: ("semi-implicit", 1e-8, SHORT)} | {
    f"`{name}`, {moments} moments, tol = {tol}": (
        sx.integrator(name, moments=moments),
        float(tol),
        LONG,
    )
    for name, moments in (("convolution", 8), ("etd-rk2", 16))
    for tol in ("1e-4", "1e-8")
}
problem = example1()


def keywords(name):
    integrator, tol, _ = SCHEMES[name]
    return {"integrator": integrator, "backend": sx.backend("auto", tol=tol), "threads": 1}


def steps_needed(name):
    counts = np.array(SCHEMES[name][2])
    options = {"reference": examples.example1_exact, "paths": PATHS, "seed": 1, "progress": False}
    study = sx.convergence(problem, 1.0, 1 / counts, 1 / counts[-1], **options, **keywords(name))
    (errors,) = study.errors.values()
    print(name, *(f"{n}: {error:.2g}" for n, error in zip(counts, errors, strict=True)), sep="  ")
    logs = np.interp(-np.log(TARGETS), -np.log(errors), np.log(counts), np.nan, np.nan)
    return [math.ceil(math.exp(log) - 1e-9) for log in logs]


needed = {name: steps_needed(name) for name in SCHEMES}
print()
table("Error", "Scheme", "Steps", "Seconds per path", "Ratio", "Its range")
for i, target in enumerate(TARGETS):
    steps = {name: counts[i] for name, counts in needed.items()}
    sims = {name: sx.Simulation(problem, 1 / n, **keywords(name)) for name, n in steps.items()}
    # Of the baseline's many steps, the first 500 are timed.
    rounds = np.array(
        [
            [n * per_step(sims[name], 1 / n, min(n, 500), PATHS, 1) for name, n in steps.items()]
            for _ in range(5)
        ]
    )
    ratios = rounds[:, :1] / rounds
    for name, times, own in zip(SCHEMES, rounds.T, ratios.T, strict=True):
        figures = float(np.median(times)) / 1e3, float(np.median(own))
        row(target, name, steps[name], *figures, f"{own.min():.3g} to {own.max():.3g}")
