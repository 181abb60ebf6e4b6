"""Time to equal error on example 1, against py-pde's compiled Euler–Maruyama solver.

Each side takes the cheapest of its grids and steps that meets the target, measured against the
exact solution on its own Brownian paths. Compilation and set-up are left out.
"""

import itertools

import numba
import numpy as np
import pde

import sepdes_fenicsx as sx
from cases import TOL, examples, per_step, row, seconds, simulation, table

TARGETS, PATHS = (0.03, 0.01), 32
MODES = 12  # For the timed runs. The rest hold two millionths of the solution's variance.
K = np.arange(MODES)
LAPLACIAN = np.pi**2 * np.add.outer(K**2, K**2)
ROOT = np.where(LAPLACIAN > 0, np.exp(-LAPLACIAN * examples.LENGTH**2 / (4 * np.pi)), 0)


@numba.njit
def normals(seed, steps):
    """Seeds the generator of compiled code, and draws from it as the solver does."""
    np.random.seed(seed)
    return np.random.standard_normal((steps, MODES, MODES))


def cosines(grid):
    return np.where(K, np.sqrt(2), 1) * np.cos(np.pi * np.outer(grid.axes_coords[0], K))


class Example1(pde.SDEBase):
    use_noise_variance, use_noise_realization = False, True

    def evolution_rate(self, state, t=0):
        return state.laplace("auto_periodic_neumann") - examples.DECAY * state

    def make_evolution_rate(self, state, backend):
        laplace = state.grid.make_operator("laplace", "auto_periodic_neumann", backend=backend)
        decay = examples.DECAY
        return lambda u, t=0: laplace(u) - decay * u

    def make_noise_realization(self, state, backend):
        e = cosines(state.grid)
        return lambda u, t: e @ (ROOT * np.random.standard_normal((MODES, MODES))) @ e.T


def theirs(cells, steps):
    """The error, and the seconds per path."""
    grid = pde.CartesianGrid([[0, 1]] * 2, cells)
    solver = pde.EulerSolver(Example1(), backend="numba", adaptive=False)
    stepper = solver.make_stepper(pde.ScalarField(grid), dt=1 / steps)

    def solve(seed):
        normals(seed, 0)
        stepper(state := pde.ScalarField(grid), 0.0, 1.0)
        return state.data

    # The exact amplitudes: their means given the increments, and an independent remainder.
    rate, e = LAPLACIAN + examples.DECAY, cosines(grid)
    decay = np.exp(-rate * np.arange(steps)[::-1, None, None] / steps)
    weights = decay * -np.expm1(-rate / steps) / rate * np.sqrt(steps)
    remainder = np.sum(ROOT**2 * (-np.expm1(-2 * rate) / (2 * rate) - np.sum(weights**2, axis=0)))
    squares = [
        np.mean((solve(p) - e @ (ROOT * np.sum(weights * normals(p, steps), axis=0)) @ e.T) ** 2)
        for p in range(PATHS)
    ]
    return float(np.sqrt(np.mean(squares) + remainder)), seconds(lambda: solve(0), 5)


def ours(cells, name, options, counts, discretization):
    problem, integrator = examples.example1(cells), sx.integrator(name, **options)
    keywords = {"integrator": integrator, "discretization": discretization}
    words = [name, *(f"{value} {key}" for key, value in options.items()), discretization]
    study = sx.convergence(
        problem,
        T=1.0,
        dts=[1 / steps for steps in counts],
        reference_dt=1 / counts[-1],
        reference=examples.example1_exact,
        paths=PATHS,
        seed=1,
        progress=False,
        backend=sx.backend("auto", tol=TOL),
        **keywords,
    )
    for steps, error in zip(counts, *study.errors.values(), strict=True):
        sim = simulation(examples.example1(cells, modes=MODES), dt=1 / steps, **keywords)
        time = 1e-3 * steps * per_step(sim, 1 / steps, 50, paths=128)
        yield ", ".join(words), cells, steps, float(error), time


LONG, SHORT = [6, 8, 10, 12, 15, 20, 30, 40, 120], [320, 480, 640, 960, 1280, 1920, 3840]
METHODS = [("semi-implicit", {}, SHORT, "lumped")] + [
    ("convolution", {"moments": moments}, LONG, discretization)
    for moments, discretization in itertools.product((4, 8), ("lumped", "fem"))
]
found = {
    "ours": [run for n in (10, 14, 20, 28) for method in METHODS for run in ours(n, *method)],
    # Explicit Euler is stable below a step of a quarter of the squared mesh width.
    "py-pde": [
        ("explicit Euler", n, k * n * n, *theirs(n, k * n * n))
        for n, k in itertools.product((8, 12, 16, 24), (5, 8))
    ],
}
table("Target error", "Code", "Method", "Cells", "Steps", "Error", "ms per path")
found["ours without moments"] = [run for run in found["ours"] if "moments" not in run[0]]
for target, (name, runs) in itertools.product(TARGETS, found.items()):
    method, cells, steps, error, time = min((r for r in runs if r[3] <= target), key=lambda r: r[4])
    row(target, name, method, f"{cells} × {cells}", steps, error, 1e3 * time)
