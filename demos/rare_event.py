"""How likely is it that a rod ever overheats? A probability near 1e-5, from 8,000 paths.

    dX = 0.1 X'' dt + dW    on an insulated rod, with white noise

Splitting copies the paths that have just warmed and drops those that have cooled. Each path's
weight undoes that favour, so the estimate has no bias. The rod's mean temperature is a Brownian
motion, which gives an exact answer to compare with.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import scipy.stats
import ufl

import sepdes_fenicsx as sx

LIMIT, T, DT = 4.4, 1.0, 0.002
PATHS, STAGES, REPEATS = 1000, 25, 8
TILT = LIMIT / T  # With this much favour, a typical path reaches the limit at about T.


def mean_temperature(u):
    return u * ufl.dx


OBSERVE = {"now": mean_temperature, "passage": sx.FirstPassage(mean_temperature, LIMIT)}


def split(simulation, seed):
    """The paths' passage times, the probability that each stands for, and their histories."""
    paths, rng = simulation.start(PATHS, seed=seed, observe=OBSERVE), np.random.default_rng(seed)
    favour, scale, histories = np.zeros(PATHS), 1.0, np.zeros((PATHS, 1))
    for t in np.linspace(0, T, STAGES + 1)[1:]:
        paths.advance(t)
        now, passage = paths.observe().values()
        new_favour = TILT * np.where(passage <= t, LIMIT, now)  # Beyond the limit, it is settled.
        weights = np.exp(new_favour - favour)
        scale *= weights.mean()
        # Evenly spaced draws scatter less than independent ones.
        draws = (np.arange(PATHS) + rng.random()) / PATHS
        rows = np.searchsorted(np.cumsum(weights) / weights.sum(), draws)
        paths.select(rows)  # A copy keeps its passage time, and gets a noise of its own.
        favour, histories = new_favour[rows], np.column_stack([histories, now])[rows]
    return paths.observe()["passage"], scale * np.exp(-favour) / PATHS, histories


def exact(t):
    """The reflection principle. Steps miss some crossings, as if the limit were a little higher."""
    return 2 * scipy.stats.norm.sf((LIMIT + 0.5826 * DT**0.5) / np.sqrt(t))


problem = sx.Problem(sx.box(1.0, 16), diffusivity=0.1, noise="white")
simulation = sx.Simulation(problem, dt=DT, integrator="convolution")
repeats = [split(simulation, seed) for seed in range(REPEATS)]

times = np.linspace(0.7 * T, T, 7)
estimates = np.array(
    [[shares[passage <= t].sum() for t in times] for passage, shares, _ in repeats]
)
probability, error = estimates.mean(axis=0), estimates.std(axis=0, ddof=1) / REPEATS**0.5
print(f"probability by t = {T:g}: {probability[-1]:.2e} ± {error[-1]:.1e}, exact {exact(T):.2e}")

plain = simulation.ensemble(T, 100, seed=0, every=T / STAGES, observe={"now": mean_temperature})
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
[grey, *_] = left.plot(plain.times, plain.observables["now"].T, "0.7", lw=0.6)
[red, *_] = left.plot(plain.times, repeats[0][2][::10].T, "C3", lw=0.6)
left.axhline(LIMIT, color="k", ls="--")
left.legend([grey, red], ["plain paths", "paths that splitting kept"], loc="lower left")
left.set(xlabel="time", title="mean temperature")
right.semilogy(times, exact(times), "k", label="exact")
right.errorbar(times, probability, 2 * error, fmt="C3o", label="splitting, ± 2 standard errors")
right.legend()
right.set(xlabel="time", title="probability of having reached the limit")
Path("out").mkdir(exist_ok=True)
figure.savefig("out/rare_event.png", dpi=130)
