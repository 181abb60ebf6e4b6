"""The problems that are measured, and how."""

import inspect
import sys
import time
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import mesh as dm

import sepdes_fenicsx as sx

sys.path.append(str(Path(__file__).parents[1] / "demos" / "paper"))
import examples

CELLS, TOL = 150, 1e-6
warnings.filterwarnings("ignore", "The step is too long")  # Some cases time such steps on purpose.


def unstructured(cells, dim):
    """A box whose simplices have jittered vertices, with transport and Matérn noise."""
    create = dm.create_unit_square if dim == 2 else dm.create_unit_cube
    mesh = create(MPI.COMM_SELF, *[cells] * dim)
    x = mesh.geometry.x[:, :dim]
    inner = (x > 1e-9) & (x < 1 - 1e-9)
    x += inner * np.random.default_rng(0).uniform(-0.15, 0.15, x.shape) / cells
    return sx.Problem(
        mesh,
        diffusivity=0.05,
        velocity=(1.0, 0.0, 0.0)[:dim],
        drift=lambda u: -u / (1 + abs(u)),
        noise_coefficient=lambda u: u,
        noise=sx.noise("matern", length=0.05),
        boundary={examples.left: sx.Dirichlet(1.0)},
        initial=1.0,
    )


def example1(comm=MPI.COMM_SELF):
    return examples.example1(CELLS, comm)


def example2(comm=MPI.COMM_SELF):
    return examples.example2(examples.square(CELLS, comm), CELLS)


# The problem, the keywords of its Simulation, and the steps to time.
CASES = {
    "example 1, setdm1": (example1, {"dt": 1 / 100}, 20),
    "example 1, semi-implicit": (example1, {"dt": 1 / 100, "integrator": "semi-implicit"}, 100),
    "example 2, setdm1": (example2, {"dt": 1 / 1600, "discretization": "fv"}, 100),
    "2D Matérn": (lambda: unstructured(150, 2), {"dt": 1 / 100}, 10),
    "3D Matérn": (lambda: unstructured(28, 3), {"dt": 1 / 100, "discretization": "lumped"}, 10),
}


def simulation(problem, backend="auto", tol=TOL, **keywords):
    return sx.Simulation(problem, backend=sx.backend(backend, tol=tol), **{"threads": 1} | keywords)


def seconds(work, repeats=3):
    """The least wall time of a few calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def per_step(sim, dt, steps, paths=32, repeats=3):
    """Milliseconds per path and step of a whole call, without the set-up and the default check."""
    has_check = "check" in inspect.signature(sim.ensemble).parameters  # The release has none.
    unchecked = {"check": False} if has_check else {}

    def work():
        sim.ensemble(T=steps * dt, paths=paths, seed=1, progress=False, **unchecked)

    return 1e3 * seconds(work, repeats) / (steps * paths)


def one_step(sim, dt, paths, repeats=1):
    """The same of a step by hand. The one before bears the default check."""
    live = sim.start(paths, seed=1)
    live.advance(dt)
    return 1e3 * seconds(lambda: live.advance(live.t + dt), repeats) / paths


def table(*columns):
    print("| " + " | ".join(columns) + " |\n" + "|---" * len(columns) + "|", flush=True)


def row(*cells):
    words = (
        f"{float(f'{cell:.3g}'):g}" if isinstance(cell, float) else str(cell) for cell in cells
    )
    print("| " + " | ".join(words) + " |", flush=True)


def spread(values):
    """The median and the range."""
    low, median, high = (f"{float(f'{x:.3g}'):g}" for x in np.percentile(values, [0, 50, 100]))
    return f"{median} ({low}–{high})"
